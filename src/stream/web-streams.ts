// Encryption and decryption as Web streams.
import { doorFor, type KeyringOrSecret } from '../keyring/door.js'
import { type DecryptStreamOptions, decryption } from './decryptor.js'
import { type EncryptStreamOptions, encryption } from './encryptor.js'
import type { Flow } from './flow.js'

type ByteStream = TransformStream<Uint8Array, Uint8Array>
type Controller = TransformStreamDefaultController<Uint8Array>

function toTransformStream(flow: Flow): ByteStream {
  const { signal } = flow
  let onAbort: () => void

  function close(): void {
    signal?.removeEventListener('abort', onAbort)
    flow.close()
  }

  async function pass(step: Promise<Uint8Array>, controller: Controller): Promise<void> {
    try {
      const output = await step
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
 * Encrypts bytes in constant memory.
 *
 * @example
 * await response.body.pipeThrough(encryptStream(keyring)).pipeTo(destination)
 */
export function encryptStream(
  keyring: KeyringOrSecret,
  options?: EncryptStreamOptions,
): ByteStream {
  return toTransformStream(encryption(doorFor(keyring), options))
}

/**
 * Releases each chunk once it is verified. A cut shows only at the end, so the output counts only
 * if the stream finishes without an error.
 */
export function decryptStream(
  keyring: KeyringOrSecret,
  options?: DecryptStreamOptions,
): ByteStream {
  return toTransformStream(decryption(doorFor(keyring), options))
}
