// Takes a message of the AWS Encryption SDK apart. It does no cryptography, and trusts no length.
import { equalBytes, NO_BYTES, readUint } from '../../../platform/bytes.js'
import type { Digest } from '../../../platform/index.js'
import type { Curve } from '../../../platform/node/foreign.js'

export const IV_LENGTH = 12
export const TAG_LENGTH = 16

const SINGLE_BLOCK = 1
const FRAMED = 2
const FINAL_FRAME = 0xffffffff

/** Four reserved bytes and the IV's length, in version 1. */
const RESERVED = Uint8Array.of(0, 0, 0, 0, IV_LENGTH)

export interface Suite {
  readonly id: number
  readonly version: 1 | 2
  readonly keyLength: number
  readonly digest?: Digest
  readonly curve?: Curve
}

const SUITES: readonly Suite[] = [
  { id: 0x0014, version: 1, keyLength: 16 },
  { id: 0x0046, version: 1, keyLength: 24 },
  { id: 0x0078, version: 1, keyLength: 32 },
  { id: 0x0114, version: 1, keyLength: 16, digest: 'sha256' },
  { id: 0x0146, version: 1, keyLength: 24, digest: 'sha256' },
  { id: 0x0178, version: 1, keyLength: 32, digest: 'sha256' },
  { id: 0x0214, version: 1, keyLength: 16, digest: 'sha256', curve: 'P-256' },
  { id: 0x0346, version: 1, keyLength: 24, digest: 'sha384', curve: 'P-384' },
  { id: 0x0378, version: 1, keyLength: 32, digest: 'sha384', curve: 'P-384' },
  { id: 0x0478, version: 2, keyLength: 32, digest: 'sha512' },
  { id: 0x0578, version: 2, keyLength: 32, digest: 'sha512', curve: 'P-384' },
]

export type Pair = readonly [name: Uint8Array, value: Uint8Array]

export interface KeyEntry {
  readonly provider: Uint8Array
  readonly info: Uint8Array
  readonly wrapped: Uint8Array
}

export interface Header {
  readonly suite: Suite
  readonly messageId: Uint8Array
  /** The encryption context as it is stored, and its pairs. */
  readonly context: Uint8Array
  readonly pairs: readonly Pair[]
  readonly keys: readonly KeyEntry[]
  /** Zero where the body is a single block. */
  readonly frameLength: number
  /** Empty in version 1. */
  readonly commitment: Uint8Array
  readonly covered: Uint8Array
  readonly iv: Uint8Array
  readonly tag: Uint8Array
}

export interface Frame {
  readonly kind: 'Frame' | 'Final Frame' | 'Single Block'
  readonly number: number
  readonly iv: Uint8Array
  readonly ciphertext: Uint8Array
  readonly tag: Uint8Array
}

export interface Message extends Header {
  readonly frameCount: number
  readonly plaintextLength: number
  /** Read anew each time, as a list of tiny frames would take many times the message's size. */
  frames(): Iterable<Frame>
  readonly signed: Uint8Array
  readonly signature: Uint8Array
}

/** Past the end it gives nothing and zeros, so a caller checks `isPastEnd` once. */
class Cursor {
  readonly #bytes: Uint8Array
  offset: number

  constructor(bytes: Uint8Array, offset = 0) {
    this.#bytes = bytes
    this.offset = offset
  }

  get isPastEnd(): boolean {
    return this.offset > this.#bytes.length
  }

  get isAtEnd(): boolean {
    return this.offset === this.#bytes.length
  }

  take(length: number): Uint8Array {
    const start = this.offset
    this.offset += length
    return this.isPastEnd ? NO_BYTES : this.#bytes.subarray(start, this.offset)
  }

  uint(size: number): number {
    const bytes = this.take(size)
    return readUint(bytes, 0, bytes.length)
  }

  field(): Uint8Array {
    return this.take(this.uint(2))
  }

  list<T>(readItem: () => T): T[] {
    const items: T[] = []
    for (let left = this.uint(2); left > 0 && !this.isPastEnd; left--) items.push(readItem())
    return items
  }

  /** Everything so far. */
  behind(): Uint8Array {
    return this.#bytes.subarray(0, this.offset)
  }
}

function readSuite(cursor: Cursor): Suite | undefined {
  const version = cursor.uint(1)
  if (version === 1 && cursor.uint(1) !== 0x80) return undefined
  const id = cursor.uint(2)
  return SUITES.find((suite) => suite.id === id && suite.version === version)
}

/** In version 2, the high byte of the first count: that of the context's pairs, or of the keys. */
const FIRST_COUNT = 37

/** Version 2 has only three fixed bytes, which a large table of other ciphertext would hit. */
export function startsLikeMessage(bytes: Uint8Array): boolean {
  const suite = readSuite(new Cursor(bytes))
  return suite !== undefined && (suite.version === 1 || !bytes[FIRST_COUNT])
}

function readPairs(context: Uint8Array): Pair[] | undefined {
  if (context.length === 0) return []
  const cursor = new Cursor(context)
  const pairs = cursor.list((): Pair => [cursor.field(), cursor.field()])
  return cursor.isAtEnd ? pairs : undefined
}

function readHeader(cursor: Cursor): Header | undefined {
  const suite = readSuite(cursor)
  if (suite === undefined) return undefined
  const isOld = suite.version === 1
  const messageId = cursor.take(isOld ? 16 : 32)
  const context = cursor.field()
  const pairs = readPairs(context)
  const keys = cursor.list(() => ({
    provider: cursor.field(),
    info: cursor.field(),
    wrapped: cursor.field(),
  }))
  const contentType = cursor.uint(1)
  if (isOld && !equalBytes(cursor.take(RESERVED.length), RESERVED)) return undefined
  const frameLength = cursor.uint(4)
  const commitment = cursor.take(isOld ? 0 : 32)
  const covered = cursor.behind()
  const iv = isOld ? cursor.take(IV_LENGTH) : new Uint8Array(IV_LENGTH)
  const tag = cursor.take(TAG_LENGTH)
  if (contentType !== (frameLength === 0 ? SINGLE_BLOCK : FRAMED)) return undefined
  if (pairs === undefined || keys.length === 0) return undefined
  return { suite, messageId, context, pairs, keys, frameLength, commitment, covered, iv, tag }
}

function readFrame(cursor: Cursor, number: number, frameLength: number): Frame | undefined {
  let kind: Frame['kind'] = 'Single Block'
  if (frameLength > 0) {
    const first = cursor.uint(4)
    kind = first === FINAL_FRAME ? 'Final Frame' : 'Frame'
    if ((kind === 'Frame' ? first : cursor.uint(4)) !== number) return undefined
  }
  const iv = cursor.take(IV_LENGTH)
  const length = kind === 'Frame' ? frameLength : cursor.uint(kind === 'Final Frame' ? 4 : 8)
  if (kind === 'Final Frame' && length > frameLength) return undefined
  const frame = { kind, number, iv, ciphertext: cursor.take(length), tag: cursor.take(TAG_LENGTH) }
  return cursor.isPastEnd ? undefined : frame
}

/** Stops after the last frame, or before a damaged one. */
function* readFrames(cursor: Cursor, frameLength: number): Generator<Frame> {
  for (let number = 1; ; number++) {
    const frame = readFrame(cursor, number, frameLength)
    if (frame !== undefined) yield frame
    if (frame?.kind !== 'Frame') return
  }
}

/** Undefined unless the bytes are one whole message and no more. */
export function readMessage(bytes: Uint8Array): Message | undefined {
  const cursor = new Cursor(bytes)
  const header = readHeader(cursor)
  if (header === undefined) return undefined
  const bodyStart = cursor.offset
  let last: Frame | undefined
  let plaintextLength = 0
  for (last of readFrames(cursor, header.frameLength)) plaintextLength += last.ciphertext.length
  const signed = cursor.behind()
  const signature = header.suite.curve ? cursor.field() : NO_BYTES
  if (last === undefined || last.kind === 'Frame' || !cursor.isAtEnd) return undefined
  const frames = (): Iterable<Frame> => readFrames(new Cursor(bytes, bodyStart), header.frameLength)
  return { ...header, frameCount: last.number, plaintextLength, frames, signed, signature }
}
