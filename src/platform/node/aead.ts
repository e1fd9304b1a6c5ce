// The authenticated ciphers on Node, and the choice of what runs each.
import {
  type CipherCCM,
  type CipherCCMTypes,
  createCipheriv,
  createDecipheriv,
  type DecipherCCM,
  getCiphers,
} from 'node:crypto'
import { EversealError } from '../../errors.js'
import { once } from '../once.js'
import type { Aead, AeadMode } from '../types.js'
import { chachaInPlace } from './libsodium.js'
import { inJavaScript } from './optional.js'
import { givesBlocksAtOnce, opensslSiv } from './siv.js'

/** Node allocates each call's output, so a large message goes through in slices. */
const SLICE_LENGTH = 2 ** 20

/** OpenSSL's CCM skips the tag when its input is a null pointer, as an empty array's may be. */
export function backed(bytes: Uint8Array): Uint8Array {
  return bytes.length > 0 ? bytes : new Uint8Array(new ArrayBuffer(1), 0, 0)
}

const ciphers = once(getCiphers)

/** Other runtimes' node:crypto lacks some of them. */
export const hasCipher = (name: string): boolean => ciphers().includes(name)
export const hasSiv = once(givesBlocksAtOnce)

/** Chooses on first use, since a program needs few of the suites. */
function chosenLater(choose: () => Aead): Aead {
  const chosen = once(choose)
  return {
    seal: (key, nonce, aad, input, output) => chosen().seal(key, nonce, aad, input, output),
    open: (key, nonce, aad, input, output) => chosen().open(key, nonce, aad, input, output),
  }
}

export const aesSiv = chosenLater(() => (hasSiv() ? opensslSiv : inJavaScript.aesSiv))

export function aead(mode: AeadMode, keyLength: number, tagLength: number): Aead {
  const isChaCha = mode === 'chacha20-poly1305'
  const name = isChaCha ? mode : `aes-${keyLength * 8}-${mode}`
  const general = chosenLater(() =>
    hasCipher(name) ? openSslAead(name, mode, tagLength) : inJavaScript.aead(mode, tagLength),
  )
  return isChaCha && tagLength === 16 ? { ...general, direct: chachaInPlace } : general
}

function openSslAead(name: string, mode: AeadMode, authTagLength: number): Aead {
  // CCM has the most demanding interface, and the other modes accept the same calls.
  const algorithm = name as CipherCCMTypes
  const options = { authTagLength }
  // CCM takes its whole input in one call.
  const sliceLength = mode === 'ccm' ? Number.POSITIVE_INFINITY : SLICE_LENGTH

  function orRefused<T>(create: () => T): T {
    try {
      return create()
    } catch (cause) {
      const message = `This runtime's node:crypto refuses ${name}. Use another suite or runtime.`
      throw new EversealError('UNSUPPORTED', message, { cause })
    }
  }

  /** Takes as much of `input` as `length` says. It throws for a wrong tag. */
  function transform(
    state: CipherCCM | DecipherCCM,
    aad: Uint8Array,
    input: Uint8Array,
    length: number,
    output: Uint8Array,
  ): void {
    state.setAAD(aad, { plaintextLength: length })
    let read = 0
    let written = 0
    do {
      const end = Math.min(read + sliceLength, length)
      const slice = end - read === input.length ? input : input.subarray(read, end)
      written = move(state.update(backed(slice)), output, written)
      read = end
    } while (read < length)
    move(state.final(), output, written)
  }

  return {
    seal(key, nonce, aad, plain, sealed) {
      const cipher = orRefused(() => createCipheriv(algorithm, key, nonce, options))
      transform(cipher, aad, plain, plain.length, sealed)
      sealed.set(cipher.getAuthTag(), plain.length)
    },

    open(key, nonce, aad, sealed, plain) {
      const decipher = orRefused(() => createDecipheriv(algorithm, key, nonce, options))
      decipher.setAuthTag(sealed.subarray(plain.length))
      try {
        transform(decipher, aad, sealed, plain.length, plain)
        return true
      } catch {
        plain.fill(0)
        return false
      }
    },
  }
}

/** What is transferred to a closed port is freed at once. Node 20 has no other call for that. */
let closedPort: InstanceType<typeof MessageChannel>['port1'] | undefined

/** For less, the transfer costs more than it saves. */
const WORTH_FREEING = 2 ** 16

/**
 * Left to the garbage collector, the cipher's outputs pile up for tens of megabytes, all of it fresh
 * memory. After this call each is freed once it is copied, and the next takes its place. It is for
 * the command, since not every host of the library has a `MessageChannel`.
 */
export function freeOutputsAtOnce(): void {
  closedPort ??= new MessageChannel().port1
  closedPort.close()
}

/** Copies a piece to `offset`, wipes it, and returns where it ends. */
function move(piece: Uint8Array, output: Uint8Array, offset: number): number {
  const { length } = piece
  if (length === 0) return offset
  output.set(piece, offset)
  piece.fill(0)
  if (length >= WORTH_FREEING && length === piece.buffer.byteLength)
    closedPort?.postMessage(undefined, [piece.buffer as ArrayBuffer])
  return offset + length
}
