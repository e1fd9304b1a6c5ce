// What Lockbox took over from CipherSweet: a key for each column, and numbers stored in binary.
import { concat } from '../../../platform/bytes.js'
import { hkdf } from '../../../platform/node/foreign.js'
import type { Plain } from '../../engine/format.js'

const FIELD_KEY_LABEL = 0xb4

export function fieldKey(master: Uint8Array, table: Uint8Array, field: Uint8Array): Uint8Array {
  const info = concat(new Uint8Array(32).fill(FIELD_KEY_LABEL), field)
  return hkdf('sha384', master, table, info, 32)
}

/** Tab is the first character that text has. */
const FIRST_OF_TEXT = 9

/** A binary number or boolean is often valid UTF-8, and must not come back as a string of NULs. */
export function typed(bytes: Uint8Array, binaryLengths: readonly number[]): Plain {
  const isBinary =
    binaryLengths.includes(bytes.length) && bytes.some((byte) => byte < FIRST_OF_TEXT)
  return { bytes, type: isBinary ? 'bytes' : 'text' }
}
