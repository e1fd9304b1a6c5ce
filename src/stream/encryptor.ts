// Encrypts a stream, piece by piece.
import { readOptions } from '../arguments.js'
import { CHUNK_LENGTH } from '../envelope/index.js'
import type { ChunkCipher, Door, EncryptOptions } from '../keyring/door.js'
import { NO_BYTES } from '../platform/bytes.js'
import { runAsync, type Task } from '../task.js'
import { Chunker } from './chunker.js'
import { type Allocate, type Codec, FLOW_OPTIONS, Flow, type FlowOptions } from './flow.js'

/** The options for encrypting a stream or a file. */
export interface EncryptStreamOptions extends Omit<EncryptOptions, 'output' | 'pad'>, FlowOptions {}

const OPTIONS = ['context', 'suite', 'cost', 'metadata', 'limits', ...FLOW_OPTIONS]

export function encryption(door: Door, options: EncryptStreamOptions | undefined): Flow {
  const { signal: _signal, onProgress: _onProgress, ...sealing } = readOptions(options, OPTIONS)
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
