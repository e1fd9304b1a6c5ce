// Moves text in and out of bytes by way of Buffer.
import { Buffer, isUtf8 } from 'node:buffer'
import type { Workspace } from '../types.js'

const SHORT_TEXT = 24

/** Node's decoders read only the low byte of a character, so they would take "Ł" for "A". */
function isAscii(text: string): boolean {
  return Buffer.byteLength(text) === text.length
}

export class BufferWorkspace implements Workspace {
  readonly bytes: Uint8Array
  readonly address: number | undefined
  readonly #memory: ArrayBufferLike
  readonly #offset: number
  readonly #buffer: Buffer

  constructor(bytes: Uint8Array, address?: number) {
    this.address = address
    this.bytes = bytes
    this.#memory = bytes.buffer
    this.#offset = bytes.byteOffset
    this.#buffer = Buffer.from(this.#memory, this.#offset, bytes.length)
  }

  view(start: number, end: number): Uint8Array {
    return new Uint8Array(this.#memory, this.#offset + start, end - start)
  }

  writeUtf8(text: string, start: number): number {
    // A label or an id is copied here sooner than the call into Node returns.
    if (text.length <= SHORT_TEXT) {
      let i = 0
      for (; i < text.length && text.charCodeAt(i) < 0x80; i++)
        this.bytes[start + i] = text.charCodeAt(i)
      if (i === text.length) return i
    }
    return this.#buffer.write(text, start)
  }

  readUtf8(start: number, end: number): string | undefined {
    const text = this.#buffer.toString('utf8', start, end)
    // Invalid bytes decode to U+FFFD, so text without one needs no second look.
    return !text.includes('\ufffd') || isUtf8(this.view(start, end)) ? text : undefined
  }

  // Node skips foreign characters or stops at them. Either way, too few bytes come out.
  writeBase64(text: string): boolean {
    if (text.length % 4 === 1 || !isAscii(text)) return false
    return this.#buffer.write(text, 'base64url') === Math.floor((text.length * 3) / 4)
  }

  writeHex(text: string): boolean {
    return isAscii(text) && this.#buffer.write(text, 'hex') * 2 === text.length
  }

  readHex(start: number, end: number): string {
    return this.#buffer.toString('hex', start, end)
  }

  readBase64Url(start: number, end: number): string {
    return this.#buffer.toString('base64url', start, end)
  }
}
