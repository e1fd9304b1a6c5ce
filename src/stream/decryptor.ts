// Decrypts a stream, piece by piece.
import { CHUNK_LENGTH, formOf, leadingText, notAnEnvelope, readStored } from '../envelope/index.js'
import { invalidArgument } from '../errors.js'
import {
  type ChunkCipher,
  DECRYPT_OPTIONS,
  type DecryptOptions,
  type Door,
  readDecryptOptions,
  type UnsealOptions,
} from '../keyring/door.js'
import { checkMessageSize } from '../limits.js'
import { NO_BYTES } from '../platform/bytes.js'
import { runAsync } from '../task.js'
import { Chunker } from './chunker.js'
import { Collector } from './collector.js'
import { type Allocate, type Codec, FLOW_OPTIONS, Flow, type FlowOptions } from './flow.js'
import { HEAD_LENGTH, isBinaryStream } from './preamble.js'

/** The options for decrypting a stream or a file. */
export interface DecryptStreamOptions extends DecryptOptions, FlowOptions {}

/** Gives the bytes that stand for a typed value. */
export type ValueRenderer = (value: unknown) => Uint8Array

function refuseValue(): never {
  throw invalidArgument('The envelope holds a typed value, not bytes or text. Use decrypt().')
}

export function decryption(
  door: Door,
  options: DecryptStreamOptions | undefined,
  render: ValueRenderer = refuseValue,
): Flow {
  const call = readDecryptOptions(options, door.limits, [...DECRYPT_OPTIONS, ...FLOW_OPTIONS])
  return new Flow(door, new Decryptor(door, call, render), options)
}

/** The chunks of a stream, released one by one as they verify. */
class ChunkReader implements Codec {
  readonly #cipher: ChunkCipher
  readonly #chunker: Chunker
  #index = 0

  constructor(cipher: ChunkCipher) {
    this.#cipher = cipher
    this.#chunker = new Chunker(CHUNK_LENGTH + cipher.tagLength)
  }

  async write(piece: Uint8Array, allocate: Allocate): Promise<Uint8Array> {
    const output = allocate(this.#chunker.countFor(piece) * CHUNK_LENGTH)
    let offset = 0
    for (const sealed of this.#chunker.cut(piece)) {
      const plain = output.subarray(offset, offset + CHUNK_LENGTH)
      await runAsync(this.#cipher.open(this.#index++, false, sealed, plain))
      offset += CHUNK_LENGTH
    }
    return output
  }

  async end(allocate: Allocate): Promise<Uint8Array> {
    const { last } = this.#chunker
    const output = allocate(this.#cipher.plainLength(this.#index, last.length))
    await runAsync(this.#cipher.open(this.#index, true, last, output))
    return output
  }

  close(): void {
    this.#cipher.wipe()
  }
}

/** Hands a binary stream to a `ChunkReader`. Anything else is gathered, and opened whole. */
class Decryptor implements Codec {
  readonly #door: Door
  readonly #call: UnsealOptions
  readonly #render: ValueRenderer
  readonly #gathered = new Collector()
  #chunks: ChunkReader | undefined
  #isJudged = false
  /** Why a stream's header did not open, while a legacy reader may yet claim the whole. */
  #failure: unknown

  constructor(door: Door, call: UnsealOptions, render: ValueRenderer) {
    this.#door = door
    this.#call = call
    this.#render = render
  }

  async write(piece: Uint8Array, allocate: Allocate): Promise<Uint8Array> {
    if (this.#chunks !== undefined) return this.#chunks.write(piece, allocate)
    this.#gathered.add(piece)
    if (this.#gathered.bytes.length >= HEAD_LENGTH) {
      const output = await this.#beginChunks(allocate)
      if (output !== undefined) return output
    }
    this.#checkSize(this.#gathered.bytes)
    return NO_BYTES
  }

  async end(allocate: Allocate): Promise<Uint8Array> {
    // Less than a head is less than a chunk, so this gives no output yet.
    await this.#beginChunks(allocate)
    if (this.#chunks !== undefined) return this.#chunks.end(allocate)
    const { contents } = await this.#door.run(this.#door.open(this.#gathered.bytes, this.#call))
    if (contents.type !== 'value') return contents.plaintext
    contents.plaintext.fill(0)
    return this.#render(contents.value)
  }

  close(): void {
    this.#chunks?.close()
    this.#gathered.clear()
  }

  /** Judges the input once, and hands what has been gathered over if it is a stream. */
  async #beginChunks(allocate: Allocate): Promise<Uint8Array | undefined> {
    if (this.#isJudged) return undefined
    this.#isJudged = true
    const { bytes } = this.#gathered
    const bodyStart = await this.#judge(bytes)
    if (bodyStart === undefined) return undefined
    const output = await this.write(bytes.subarray(bodyStart), allocate)
    this.#gathered.clear()
    return output
  }

  /** Returns where the chunks begin, if the input is a binary stream. */
  async #judge(head: Uint8Array): Promise<number | undefined> {
    const { hasReaders } = this.#door
    if (!isBinaryStream(head)) {
      const isHopeless =
        !hasReaders && formOf(head) === undefined && leadingText(head, 8).length === 8
      if (isHopeless) throw notAnEnvelope(head)
      return undefined
    }
    try {
      const { cipher, bodyStart } = await this.#door.run(this.#door.openStream(head, this.#call))
      this.#chunks = new ChunkReader(cipher)
      return bodyStart
    } catch (error) {
      if (!hasReaders) throw error
      this.#failure = error
      return undefined
    }
  }

  #checkSize(bytes: Uint8Array): void {
    const { limits } = this.#call
    try {
      readStored(bytes, limits)
      if (formOf(bytes.subarray(0, 8)) === 'binary')
        checkMessageSize(bytes.length - HEAD_LENGTH, limits)
    } catch (error) {
      throw this.#failure ?? error
    }
  }
}
