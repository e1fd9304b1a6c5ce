import { readInteger } from '../arguments.js'
import { malformed } from '../errors.js'
import { HIGHEST_LIMITS } from '../limits.js'

const MARKER = 0x80

export function readPad(pad: unknown): number | undefined {
  return pad === undefined ? undefined : readInteger(pad, 'pad', 1, HIGHEST_LIMITS.maxMessageBytes)
}

/** The marker always takes a byte, so a whole multiple grows by a whole block. */
export function paddedLength(length: number, pad: number | undefined): number {
  return pad === undefined ? length : Math.ceil((length + 1) / pad) * pad
}

export function writePadding(bytes: Uint8Array, start: number, end: number): void {
  bytes[start] = MARKER
  bytes.fill(0, start + 1, end)
}

/** Returns where the padding begins. It runs only on authenticated plaintext. */
export function findPadding(bytes: Uint8Array, start: number, end: number): number {
  let position = end - 1
  while (position >= start && bytes[position] === 0) position--
  if (position < start || bytes[position] !== MARKER) throw malformed('its padding is missing')
  return position
}
