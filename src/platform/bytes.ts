// Small operations on byte arrays.
import { invalidArgument } from '../errors.js'

export const NO_BYTES = new Uint8Array(0)

/** The same memory, as @noble takes it: it refuses a Buffer of another realm, such as Jest's jsdom has. */
export function inThisRealm(bytes: Uint8Array): Uint8Array {
  const { buffer, byteOffset, length } = bytes
  return bytes instanceof Uint8Array ? bytes : new Uint8Array(buffer, byteOffset, length)
}

/** A plain array with a buffer of its own. `Buffer#slice` would share memory instead. */
export function copyOf(bytes: Uint8Array): Uint8Array {
  return new Uint8Array(bytes)
}

export function concat(...parts: Uint8Array[]): Uint8Array {
  const joined = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0))
  let offset = 0
  for (const part of parts) {
    joined.set(part, offset)
    offset += part.length
  }
  return joined
}

/** Whether `expected` stands in `bytes` at `offset`. Takes the same time wherever they differ. */
export function matchesAt(bytes: Uint8Array, offset: number, expected: Uint8Array): boolean {
  if (offset + expected.length > bytes.length) return false
  let difference = 0
  for (let i = 0; i < expected.length; i++) {
    difference |= (bytes[offset + i] as number) ^ (expected[i] as number)
  }
  return difference === 0
}

/** Constant-time for arrays of one length. */
export function equalBytes(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && matchesAt(a, 0, b)
}

/**
 * For a derived key. Wiping leaves zeros, which any cipher would take for a key, and which no
 * derivation gives. For all but one key in 2³², it reads four bytes and takes the same time.
 */
export function checkNotWiped(key: Uint8Array): void {
  const start = (key[0] as number) | (key[1] as number) | (key[2] as number) | (key[3] as number)
  if (start === 0 && key.every((byte) => byte === 0)) failAsWiped()
}

export function failAsWiped(): never {
  throw invalidArgument('The key has been wiped: its keyring was destroyed, or its stream closed.')
}

/** Big-endian. The caller has checked the bounds. */
export function readUint(bytes: Uint8Array, offset: number, size: number): number {
  let value = 0
  for (let i = 0; i < size; i++) value = value * 256 + (bytes[offset + i] as number)
  return value
}

export function writeUint(bytes: Uint8Array, offset: number, size: number, value: number): void {
  let rest = value
  for (let i = size - 1; i >= 0; i--) {
    bytes[offset + i] = rest & 0xff
    rest = Math.floor(rest / 256)
  }
}

export function uintBytes(value: number, size: number): Uint8Array {
  const bytes = new Uint8Array(size)
  writeUint(bytes, 0, size, value)
  return bytes
}

// Jest's jsdom has no TextEncoder. There the URI functions stand in, as they escape text as UTF-8.
const encoder = typeof TextEncoder === 'function' ? new TextEncoder() : undefined

/** A lone surrogate becomes U+FFFD. */
export function utf8(text: string): Uint8Array {
  if (encoder !== undefined) return encoder.encode(text)
  const oneCharacterPerByte = encodeURIComponent(text.toWellFormed()).replace(/%../g, (escaped) =>
    String.fromCharCode(Number.parseInt(escaped.slice(1), 16)),
  )
  return Uint8Array.from(oneCharacterPerByte, (character) => character.charCodeAt(0))
}
