import type { ChunkCipher } from '../envelope/chunks.js'
import { CHUNK_LENGTH } from '../envelope/format.js'
import { notAnEnvelope } from '../envelope/lookalike.js'
import { readValue } from '../envelope/payload.js'
import { checkStoredSize, formOf, leadingText } from '../envelope/text-form.js'
import type { UnsealOptions } from '../envelope/unseal.js'
import { invalidArgument } from '../errors.js'
import {
  DECRYPT_OPTIONS,
  type DecryptOptions,
  readDecryptOptions,
} from '../keyring/call-options.js'
import type { KeyringCore } from '../keyring/core.js'
import { checkMessageSize } from '../limits.js'
import { NO_BYTES, utf8 } from '../platform/bytes.js'
import { runAsync } from '../task.js'
import { Chunker } from './chunker.js'
import { Collector } from './collector.js'
import { type Allocate, type Codec, FLOW_OPTIONS, Flow, type FlowOptions } from './flow.js'
import { HEAD_LENGTH, isBinaryStream, openPreamble } from './preamble.js'

export interface DecryptStreamOptions extends DecryptOptions, FlowOptions {}

/** Gives the bytes that stand for a typed value. */
export type ValueRenderer = (value: unknown) => Uint8Array

function refuseValue(): never {
  throw invalidArgument('The envelope holds a typed value, not bytes or text. Use decrypt().')
}

export function decryption(
  core: KeyringCore,
  options: DecryptStreamOptions | undefined,
  render: ValueRenderer = refuseValue,
): Flow {
  const call = readDecryptOptions(options, core.policy, [...DECRYPT_OPTIONS, ...FLOW_OPTIONS])
  return new Flow(core, new Decryptor(core, call, render), options)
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
  readonly #core: KeyringCore
  readonly #call: UnsealOptions
  readonly #render: ValueRenderer
  readonly #gathered = new Collector()
  #chunks: ChunkReader | undefined
  #isJudged = false
  /** Why a stream's header did not open, while a legacy reader may yet claim the whole. */
  #failure: unknown

  constructor(core: KeyringCore, call: UnsealOptions, render: ValueRenderer) {
    this.#core = core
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
    const opened = await this.#core.runAsync(
      this.#core.open(this.#gathered.bytes, this.#call, readValue),
    )
    const { value } = opened
    if ('envelope' in opened && opened.envelope.header.type === 'value') return this.#render(value)
    return typeof value === 'string' ? utf8(value) : (value as Uint8Array)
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
    const hasReaders = this.#core.legacy.length > 0
    if (!isBinaryStream(head)) {
      const isHopeless =
        !hasReaders && formOf(head) === undefined && leadingText(head, 8).length === 8
      if (isHopeless) throw notAnEnvelope(head)
      return undefined
    }
    try {
      const { cipher, bodyStart } = await this.#core.runAsync(
        openPreamble(this.#core, head, this.#call),
      )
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
      checkStoredSize(bytes, limits)
      if (formOf(bytes.subarray(0, 8)) === 'binary')
        checkMessageSize(bytes.length - HEAD_LENGTH, limits)
    } catch (error) {
      throw this.#failure ?? error
    }
  }
}
