// How text and bytes cross between a server and this process, so that no setting can alter them.
import { Buffer, isUtf8 } from 'node:buffer'
import { isBytes } from '../../arguments.js'
import { fromHex, toHex } from '../../platform/encoding.js'
import type { Column } from '../store.js'
import { unstableKey } from './errors.js'
import type { SqlColumn, SqlKey } from './layout.js'

/** Short text crosses through this, as a buffer for each value would take longer than its encryption. */
const passage = Buffer.alloc(4096)
const MOST_BYTES_A_UNIT = 3

function leavePassage(length: number, encoding: 'hex' | 'utf8'): string {
  const text = passage.toString(encoding, 0, length)
  Uint8Array.prototype.fill.call(passage, 0, 0, length)
  return text
}

// Servers send and take hex, which no character set, parser or setting of a connection can alter.
export function hexOf(value: string | Uint8Array): string {
  if (typeof value !== 'string') return toHex(value)
  if (MOST_BYTES_A_UNIT * value.length > passage.length) return Buffer.from(value).toString('hex')
  return leavePassage(passage.write(value), 'hex')
}

/** Undefined unless it is the hex of well-formed UTF-8. */
export function textFromHex(selected: unknown): string | undefined {
  const hex = String(selected)
  if (hex.length <= 2 * passage.length) {
    const length = passage.write(hex, 'hex')
    const text = leavePassage(length, 'utf8')
    // Whatever is ill-formed reads as the replacement character.
    if (2 * length === hex.length && !text.includes('\ufffd')) return text
  }
  const bytes = Buffer.from(hex, 'hex')
  const text = 2 * bytes.length === hex.length && isUtf8(bytes) ? bytes.toString() : undefined
  // A small buffer is part of a pool that the whole process shares.
  bytes.fill(0)
  return text
}

const FIRST_HIGH_BYTE = 0x80

export const HIGH_BYTES = Uint8Array.from({ length: 0x80 }, (_, i) => FIRST_HIGH_BYTE + i)

/**
 * Tells UTF-8 that was put into a one-byte character set, as real text there is almost never valid
 * UTF-8. `characters` is what the server makes of `bytes`.
 */
export function garbleTest(characters: string, bytes: Uint8Array): (text: string) => boolean {
  const byteOf = new Map(Array.from(characters, (character, i) => [character, bytes[i]]))
  return (text) => {
    const stored = Uint8Array.from(text, (character) => {
      const code = character.charCodeAt(0)
      return code < FIRST_HIGH_BYTE ? code : (byteOf.get(character) ?? 0xff)
    })
    const isGarbled = stored.some((byte) => byte >= FIRST_HIGH_BYTE) && isUtf8(stored)
    stored.fill(0)
    return isGarbled
  }
}

export const KEY_AS_HEX: Record<Column['output'], Pick<SqlKey, 'encode' | 'decode'>> = {
  text: {
    encode: (part) => (typeof part === 'string' ? hexOf(part) : undefined),
    decode(hex) {
      const text = textFromHex(hex)
      if (text === undefined) throw unstableKey()
      return text
    },
  },
  bytes: {
    encode: (part) =>
      typeof part !== 'string' && 'hex' in part && fromHex(part.hex) ? part.hex : undefined,
    decode: (hex) => ({ hex: String(hex).toLowerCase() }),
  },
}

export function cellAsHex(output: Column['output']): Pick<SqlColumn, 'encode' | 'decode'> {
  const decode = output === 'text' ? textFromHex : (hex: unknown) => fromHex(String(hex))
  return {
    encode: (cell) => (cell == null ? null : hexOf(isBytes(cell) ? cell : String(cell))),
    decode: (hex) => (hex === null ? null : decode(hex)),
  }
}
