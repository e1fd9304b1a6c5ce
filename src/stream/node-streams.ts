// Encryption and decryption as Node streams.
import { Transform, type TransformCallback } from 'node:stream'
import { doorFor, type KeyringOrSecret } from '../keyring/door.js'
import { type DecryptStreamOptions, decryption } from './decryptor.js'
import { type EncryptStreamOptions, encryption } from './encryptor.js'
import type { Flow } from './flow.js'

function pass(step: Promise<Uint8Array>, callback: TransformCallback): void {
  // On the next tick, so that what a listener throws is not swallowed by the promise.
  step.then(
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
 * `encryptStream` as a Node stream.
 *
 * @example
 * await pipeline(dump.stdout, createEncryptStream(keyring), upload)
 */
export function createEncryptStream(
  keyring: KeyringOrSecret,
  options?: EncryptStreamOptions,
): Transform {
  return toTransform(encryption(doorFor(keyring), options))
}

/** `decryptStream` as a Node stream. Its output counts only if it finishes without an error. */
export function createDecryptStream(
  keyring: KeyringOrSecret,
  options?: DecryptStreamOptions,
): Transform {
  return toTransform(decryption(doorFor(keyring), options))
}
