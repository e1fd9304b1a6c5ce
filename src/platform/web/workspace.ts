// Moves text in and out of bytes without Buffer.
import { utf8 } from '../bytes.js'
import type { Workspace } from '../types.js'

const BASE64URL = 'ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_'
const HEX = '0123456789abcdef'

/** From a character code to its value, or to -1. */
function valuesOf(...alphabets: string[]): Int8Array {
  const values = new Int8Array(128).fill(-1)
  for (const alphabet of alphabets) {
    for (let i = 0; i < alphabet.length; i++) values[alphabet.charCodeAt(i)] = i
  }
  return values
}

const BASE64_VALUES = valuesOf(BASE64URL, `${BASE64URL.slice(0, -2)}+/`)
const HEX_VALUES = valuesOf(HEX, HEX.toUpperCase())

// Jest's jsdom has neither. There the URI functions stand in, as they escape text as strict UTF-8.
const encoder = typeof TextEncoder === 'function' ? new TextEncoder() : undefined
const decoder =
  typeof TextDecoder === 'function'
    ? new TextDecoder('utf-8', { fatal: true, ignoreBOM: true })
    : undefined

/** Returns the number of bytes written. The caller has made room. */
function encodeUtf8Into(text: string, target: Uint8Array): number {
  if (encoder !== undefined) return encoder.encodeInto(text, target).written
  const bytes = utf8(text)
  target.set(bytes)
  return bytes.fill(0).length
}

/** Keeps a leading BOM, and throws for invalid UTF-8. */
export function decodeUtf8(bytes: Uint8Array): string {
  if (decoder !== undefined) return decoder.decode(bytes)
  const escaped = Array.from(bytes, (byte) => `%${byte.toString(16).padStart(2, '0')}`)
  return decodeURIComponent(escaped.join(''))
}

export function utf8Length(text: string): number {
  let length = text.length
  for (let i = 0; i < text.length; i++) {
    const unit = text.charCodeAt(i)
    const isSurrogate = unit >> 11 === 0x1b
    if (unit >= 0x80) length += unit < 0x800 || isSurrogate ? 1 : 2
  }
  return length
}

export class PlainWorkspace implements Workspace {
  readonly bytes: Uint8Array

  constructor(bytes: Uint8Array) {
    this.bytes = bytes
  }

  view(start: number, end: number): Uint8Array {
    return new Uint8Array(this.bytes.buffer, this.bytes.byteOffset + start, end - start)
  }

  writeUtf8(text: string, start: number): number {
    return encodeUtf8Into(text, this.bytes.subarray(start))
  }

  readUtf8(start: number, end: number): string | undefined {
    try {
      return decodeUtf8(this.view(start, end))
    } catch {
      return undefined
    }
  }

  writeBase64(text: string): boolean {
    return text.length % 4 !== 1 && this.#writeDigits(text, BASE64_VALUES, 6)
  }

  writeHex(text: string): boolean {
    return text.length % 2 === 0 && this.#writeDigits(text, HEX_VALUES, 4)
  }

  readBase64Url(start: number, end: number): string {
    return this.#readDigits(start, end, BASE64URL, 6)
  }

  readHex(start: number, end: number): string {
    return this.#readDigits(start, end, HEX, 4)
  }

  #writeDigits(text: string, values: Int8Array, bitsEach: number): boolean {
    for (let i = 0, written = 0, held = 0, bits = 0; i < text.length; i++) {
      const value = values[text.charCodeAt(i)] ?? -1
      if (value < 0) return false
      held = (held << bitsEach) | value
      bits += bitsEach
      if (bits < 8) continue
      bits -= 8
      this.bytes[written++] = held >> bits
    }
    return true
  }

  #readDigits(start: number, end: number, alphabet: string, bitsEach: number): string {
    const digits = new Uint8Array(Math.ceil(((end - start) * 8) / bitsEach))
    for (let i = 0, next = start, held = 0, bits = 0; i < digits.length; i++) {
      if (bits < bitsEach) {
        held = (held << 8) | (next < end ? (this.bytes[next++] as number) : 0)
        bits += 8
      }
      bits -= bitsEach
      digits[i] = alphabet.charCodeAt((held >> bits) & (alphabet.length - 1))
    }
    return decodeUtf8(digits)
  }
}
