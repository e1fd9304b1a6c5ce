// A stored wrapping that names the key that made it: the name's length, the name, and the ciphertext.
import { concat, utf8 } from '../../platform/bytes.js'
import { fromUtf8 } from '../../platform/encoding.js'
import { notAuthentic } from '../sealing.js'

export interface Named {
  readonly name: string
  readonly ciphertext: Uint8Array
}

/** The name is ASCII, of at most 255 characters. */
export function joinNamed({ name, ciphertext }: Named): Uint8Array {
  return concat(Uint8Array.of(name.length), utf8(name), ciphertext)
}

/** The name is shown in messages, so it is held to `pattern`. */
export function splitNamed(wrapped: Uint8Array, pattern: RegExp): Named {
  const end = 1 + (wrapped[0] ?? 0)
  const name = end < wrapped.length ? fromUtf8(wrapped.subarray(1, end)) : undefined
  if (name === undefined || !pattern.test(name)) throw notAuthentic()
  return { name, ciphertext: wrapped.subarray(end) }
}
