// The entry point everseal/stream on Node, and its Node streams.
import { Transform, type TransformCallback } from 'node:stream'
import { doorFor, type KeyringOrSecret } from '../keyring/door.js'
import {
  type DecryptStreamOptions,
  decryption,
  type EncryptStreamOptions,
  encryption,
} from './codecs.js'
import type { Flow } from './flow.js'

export type { DecryptStreamOptions, EncryptStreamOptions } from './codecs.js'
export { decryptFile, decryptRange, encryptFile, type FileOptions } from './files.js'
export type { Progress } from './flow.js'
export type { RangeOptions, RangeSource } from './range.js'
export { decryptStream, encryptStream } from './web.js'

function pass(work: Promise<Uint8Array>, callback: TransformCallback): void {
  // On the next tick, so that what a listener throws is not swallowed by the promise.
  work.then(
    (output) => process.nextTick(callback, null, output.length > 0 ? output : undefined),
    (error) => process.nextTick(callback, error),
  )
}

function toTransform(flow: Flow): Transform {
  return new Transform({
    signal: flow.signal,
    transform: (piece, _encoding, callback) => pass(flow.write(piece), callback),
    flush: (callback) => pass(flow.end(), callback),
    destroy(error, callback) {
      flow.close()
      callback(error)
    },
  })
}

/**
 * Makes a Node stream that encrypts data of any size in constant memory, with a keyring or one
 * secret.
 *
 * @throws INVALID_ARGUMENT for a bad secret or option, or a deterministic suite.
 * @example
 * await pipeline(createReadStream('dump.sql'), createEncryptStream(keyring), upload)
 */
export function createEncryptStream(
  keyring: KeyringOrSecret,
  options?: EncryptStreamOptions,
): Transform {
  return toTransform(encryption(doorFor(keyring), options))
}

/**
 * Makes a Node stream that decrypts, and releases each chunk once it is verified. A stream that was
 * cut short fails only at its end, so treat the output as complete only once it has finished
 * without an error.
 *
 * @throws INVALID_ARGUMENT for a bad secret or option. The stream itself fails with the errors of
 * `keyring.decrypt`.
 * @example
 * await pipeline(createReadStream('dump.evsl'), createDecryptStream(keyring), destination)
 */
export function createDecryptStream(
  keyring: KeyringOrSecret,
  options?: DecryptStreamOptions,
): Transform {
  return toTransform(decryption(doorFor(keyring), options))
}
