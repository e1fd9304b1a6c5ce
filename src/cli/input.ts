// Reads the command's input, from a file or standard input, and text as editors and shells save it.

import { fstatSync } from 'node:fs'
import { open } from 'node:fs/promises'
import { formOf, readStored } from '../envelope/stored.js'
import { unquote } from '../keyring/key-text.js'
import { checkStringLength, type Limits } from '../limits.js'
import { matchesAt, utf8 } from '../platform/bytes.js'
import { fromUtf8 } from '../platform/encoding.js'
import { platform } from '../platform/index.js'
import { Collector, HEAD_LENGTH } from '../stream/flow.js'
import { readPieces } from '../stream/pump.js'
import { failedTo } from './failure.js'

/** PowerShell writes UTF-16. Without a BOM, it shows as ASCII with every other byte zero. */
function utf16Order(bytes: Uint8Array): 'utf-16le' | 'utf-16be' | undefined {
  const [a, b, c, d] = bytes
  if (matchesAt(bytes, 0, Uint8Array.of(0xff, 0xfe)) || (a && b === 0 && c && d === 0))
    return 'utf-16le'
  if (matchesAt(bytes, 0, Uint8Array.of(0xfe, 0xff)) || (a === 0 && b && c === 0 && d))
    return 'utf-16be'
  return undefined
}

export function decodeUtf16(bytes: Uint8Array): string | undefined {
  const order = utf16Order(bytes)
  try {
    const text = order && new TextDecoder(order, { fatal: true }).decode(bytes)
    return text?.includes('\0') ? undefined : text
  } catch {
    return undefined
  }
}

/** UTF-8 or UTF-16, without its BOM. Undefined for any other encoding, which could only be guessed. */
export function decodeSavedText(bytes: Uint8Array): string | undefined {
  let text = decodeUtf16(bytes) ?? fromUtf8(bytes)
  while (text?.startsWith('\ufeff')) text = text.slice(1)
  return text?.includes('\0') ? undefined : text
}

/** The same, but of a legacy code page it gives the ASCII, with U+FFFD for every other byte. */
export function decodeAsciiOf(bytes: Uint8Array): string | undefined {
  const text = decodeSavedText(bytes)
  if (text !== undefined || bytes.includes(0)) return text
  const unmarked = Buffer.from(bytes)
    .toString('latin1')
    .replace(/^\xef\xbb\xbf/, '')
  return unmarked.replace(/[\x80-\xff]/g, '\ufffd')
}

export function splitLines(text: string): string[] {
  return text.split(/\r*\n|\r/)
}

export interface Input {
  /** Each piece is good until the next is asked for. */
  readonly pieces: AsyncIterable<Uint8Array>
  readonly size: number | undefined
}

export async function openInput(path: string | undefined): Promise<Input> {
  const isStdin = path === undefined || path === '-'
  const fail = failedTo(`read ${isStdin ? 'standard input' : path}`)
  const file = isStdin ? undefined : await open(path).catch(fail)
  const stats = fstatSync(file?.fd ?? 0)
  // Node would present a directory on standard input as an empty stream.
  if (stats.isDirectory())
    fail(Object.assign(new Error('it is a directory'), { syscall: 'read', code: 'EISDIR' }))

  async function* pieces(): AsyncGenerator<Uint8Array> {
    try {
      yield* file === undefined ? process.stdin : readPieces(file)
      await file?.close()
    } catch (error) {
      fail(error)
    }
  }
  return { pieces: pieces(), size: stats.isFile() ? stats.size : undefined }
}

export async function readAll(
  { pieces }: Input,
  checkSize: (bytes: Uint8Array) => void,
): Promise<Uint8Array> {
  const collector = new Collector()
  for await (const piece of pieces) {
    collector.add(piece)
    checkSize(collector.bytes)
  }
  return collector.bytes
}

export interface StoredInput extends Input {
  /** At least the header of a binary envelope or stream, and all of an envelope in text. */
  readonly head: Uint8Array
}

export function inMemory(bytes: Uint8Array): StoredInput {
  async function* pieces(): AsyncGenerator<Uint8Array> {
    yield bytes
  }
  return { head: bytes, pieces: pieces(), size: bytes.length }
}

/** Opens something encrypted. Text is gathered and tidied; binary data is left as it is. */
export async function openStored(path: string | undefined, limits: Limits): Promise<StoredInput> {
  const input = await openInput(path)
  const iterator = input.pieces[Symbol.asyncIterator]()
  const collector = new Collector()
  for (let next = await iterator.next(); !next.done; next = await iterator.next()) {
    collector.add(next.value)
    if (collector.bytes.length >= HEAD_LENGTH) break
  }
  const head = collector.bytes

  async function* pieces(): AsyncGenerator<Uint8Array> {
    yield head
    yield* { [Symbol.asyncIterator]: () => iterator }
  }
  const whole = { head, pieces: pieces(), size: input.size }
  const isWhole = head.length < HEAD_LENGTH
  const start = tidy(head.subarray(0, 1024), false)
  if (formOf(head) === 'binary' || (!isWhole && formOf(start) === undefined)) return whole
  return inMemory(tidy(await readAll(whole, (bytes) => readStored(bytes, limits)), true))
}

/** Undoes UTF-16, and quotes around an envelope. Other quotes may be data. */
function tidy(bytes: Uint8Array, isWhole: boolean): Uint8Array {
  checkStringLength(bytes.length)
  const text = decodeSavedText(bytes)
  if (text === undefined) return bytes
  const bare = isWhole ? unquote(text) : text.trimStart().replace(/^["'`]/, '')
  if (formOf(bare) !== undefined) return utf8(bare)
  const isAscii = platform.utf8Length(text) === text.length
  return isAscii && decodeUtf16(bytes) !== undefined ? utf8(text) : bytes
}
