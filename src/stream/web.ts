// The Web streams, and the entry point where there are no Node streams and no files.
import { doorFor, type KeyringOrSecret } from '../keyring/door.js'
import {
  type DecryptStreamOptions,
  decryption,
  type EncryptStreamOptions,
  encryption,
} from './codecs.js'
import type { Flow } from './flow.js'

export { decryptRange } from './range.js'

type ByteStream = TransformStream<Uint8Array, Uint8Array>
type Controller = TransformStreamDefaultController<Uint8Array>

function toTransformStream(flow: Flow): ByteStream {
  const { signal } = flow
  let onAbort: () => void

  function close(): void {
    signal?.removeEventListener('abort', onAbort)
    flow.close()
  }

  async function pass(work: Promise<Uint8Array>, controller: Controller): Promise<void> {
    try {
      const output = await work
      if (output.length > 0) controller.enqueue(output)
    } catch (error) {
      close()
      throw error
    }
  }

  const transformer = {
    start(controller: Controller) {
      onAbort = () => {
        controller.error(signal?.reason)
        close()
      }
      if (signal?.aborted) onAbort()
      else signal?.addEventListener('abort', onAbort)
    },
    transform: (piece: Uint8Array, controller: Controller) => pass(flow.write(piece), controller),
    flush: (controller: Controller) => pass(flow.end(), controller).then(close),
    cancel: close,
  }
  return new TransformStream(transformer)
}

/**
 * Makes a Web stream that encrypts data of any size in constant memory, with a keyring or one
 * secret.
 *
 * @throws INVALID_ARGUMENT for a bad secret or option, or a deterministic suite.
 * @example
 * await file.stream().pipeThrough(encryptStream(keyring)).pipeTo(destination)
 */
export function encryptStream(
  keyring: KeyringOrSecret,
  options?: EncryptStreamOptions,
): ByteStream {
  return toTransformStream(encryption(doorFor(keyring), options))
}

/**
 * Makes a Web stream that decrypts, and releases each chunk once it is verified. A stream that was
 * cut short fails only at its end, so treat the output as complete only once it has finished
 * without an error.
 *
 * @throws INVALID_ARGUMENT for a bad secret or option. The stream itself fails with the errors of
 * `keyring.decrypt`.
 * @example
 * await file.stream().pipeThrough(decryptStream(keyring)).pipeTo(destination)
 */
export function decryptStream(
  keyring: KeyringOrSecret,
  options?: DecryptStreamOptions,
): ByteStream {
  return toTransformStream(decryption(doorFor(keyring), options))
}
