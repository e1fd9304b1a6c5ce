// Encrypts and decrypts a stream, piece by piece.
import { readOptions } from '../arguments.js'
import { CHUNK_LENGTH, formOf, leadingText, notAnEnvelope, readStored } from '../envelope/index.js'
import { invalidArgument } from '../errors.js'
import {
  type ChunkCipher,
  DECRYPT_OPTIONS,
  type DecryptOptions,
  type Door,
  type EncryptOptions,
  readDecryptOptions,
  type UnsealOptions,
} from '../keyring/door.js'
import { checkMessageSize } from '../limits.js'
import { NO_BYTES } from '../platform/bytes.js'
import { runAsync, type Task } from '../task.js'
import {
  type Allocate,
  Chunker,
  type Codec,
  Collector,
  FLOW_OPTIONS,
  Flow,
  type FlowOptions,
  HEAD_LENGTH,
  isBinaryStream,
} from './flow.js'

/** The options for encrypting a stream or a file. */
export interface EncryptStreamOptions extends Omit<EncryptOptions, 'output' | 'pad'>, FlowOptions {}

const ENCRYPT_OPTIONS = ['context', 'suite', 'cost', 'metadata', 'limits', ...FLOW_OPTIONS]

export function encryption(door: Door, options: EncryptStreamOptions | undefined): Flow {
  const {
    signal: _signal,
    onProgress: _onProgress,
    ...sealing
  } = readOptions(options, ENCRYPT_OPTIONS)
  const beginning = door.beginStream(sealing)
  return new Flow(door, new Encryptor(() => door.run(beginning)), options)
}

type Begin = () => Promise<{ preamble: Uint8Array; cipher: ChunkCipher }>

class Encryptor implements Codec {
  readonly #begin: Begin
  readonly #chunker = new Chunker(CHUNK_LENGTH)
  #cipher: ChunkCipher | undefined
  /** Goes out with the first chunk. */
  #preamble: Uint8Array = NO_BYTES
  #index = 0

  constructor(begin: Begin) {
    this.#begin = begin
  }

  async write(piece: Uint8Array, allocate: Allocate): Promise<Uint8Array> {
    const cipher = this.#cipher ?? (await this.#start())
    const length = this.#chunker.countFor(piece) * (CHUNK_LENGTH + cipher.tagLength)
    return runAsync(this.#seal(cipher, this.#chunker.cut(piece), false, length, allocate))
  }

  async end(allocate: Allocate): Promise<Uint8Array> {
    const cipher = this.#cipher ?? (await this.#start())
    const { last } = this.#chunker
    return runAsync(this.#seal(cipher, [last], true, last.length + cipher.tagLength, allocate))
  }

  close(): void {
    this.#cipher?.wipe()
    this.#chunker.wipe()
  }

  async #start(): Promise<ChunkCipher> {
    const { preamble, cipher } = await this.#begin()
    this.#preamble = preamble
    this.#cipher = cipher
    return cipher
  }

  *#seal(
    cipher: ChunkCipher,
    chunks: Iterable<Uint8Array>,
    isLast: boolean,
    length: number,
    allocate: Allocate,
  ): Task<Uint8Array> {
    let offset = length > 0 ? this.#preamble.length : 0
    const output = allocate(offset + length)
    if (offset > 0) {
      output.set(this.#preamble)
      this.#preamble = NO_BYTES
    }
    for (const chunk of chunks) {
      const end = offset + chunk.length + cipher.tagLength
      yield* cipher.seal(this.#index++, isLast, chunk, output.subarray(offset, end))
      offset = end
    }
    return output
  }
}

/** The options for decrypting a stream or a file. */
export interface DecryptStreamOptions extends DecryptOptions, FlowOptions {}

/** Gives the bytes that stand for a typed value. */
type ValueRenderer = (value: unknown) => Uint8Array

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
