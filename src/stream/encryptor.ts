import type { ChunkCipher } from '../envelope/chunks.js'
import { CHUNK_LENGTH } from '../envelope/format.js'
import { beginStream, tooMuchForDeterminism } from '../envelope/seal.js'
import {
  type EncryptCall,
  type EncryptOptions,
  readEncryptOptions,
} from '../keyring/call-options.js'
import type { KeyringCore } from '../keyring/core.js'
import { NO_BYTES } from '../platform/bytes.js'
import { runAsync, type Task } from '../task.js'
import { Chunker } from './chunker.js'
import { type Allocate, type Codec, FLOW_OPTIONS, Flow, type FlowOptions } from './flow.js'

export interface EncryptStreamOptions extends Omit<EncryptOptions, 'output' | 'pad'>, FlowOptions {}

const OPTIONS = ['context', 'suite', 'cost', 'metadata', 'limits', ...FLOW_OPTIONS]

export function encryption(core: KeyringCore, options: EncryptStreamOptions | undefined): Flow {
  const call = readEncryptOptions(options, core.policy, OPTIONS)
  if (call.target.suite.deterministic) throw tooMuchForDeterminism(call.target.suite)
  return new Flow(core, new Encryptor(core, call), options)
}

class Encryptor implements Codec {
  readonly #core: KeyringCore
  readonly #call: EncryptCall
  readonly #chunker = new Chunker(CHUNK_LENGTH)
  #cipher: ChunkCipher | undefined
  /** Goes out with the first chunk. */
  #preamble: Uint8Array = NO_BYTES
  #index = 0

  constructor(core: KeyringCore, call: EncryptCall) {
    this.#core = core
    this.#call = call
  }

  async write(piece: Uint8Array, allocate: Allocate): Promise<Uint8Array> {
    const cipher = this.#cipher ?? (await this.#core.runAsync(this.#begin()))
    const length = this.#chunker.countFor(piece) * (CHUNK_LENGTH + cipher.tagLength)
    return runAsync(this.#seal(cipher, this.#chunker.cut(piece), false, length, allocate))
  }

  async end(allocate: Allocate): Promise<Uint8Array> {
    const cipher = this.#cipher ?? (await this.#core.runAsync(this.#begin()))
    const { last } = this.#chunker
    return runAsync(this.#seal(cipher, [last], true, last.length + cipher.tagLength, allocate))
  }

  close(): void {
    this.#cipher?.wipe()
    this.#chunker.wipe()
  }

  *#begin(): Task<ChunkCipher> {
    // The chunks are under a key of their own, so they take nothing from the epoch's bytes.
    const key = yield* this.#core.writers.get(this.#call.target).obtainKey(0)
    const { preamble, cipher } = beginStream(key, this.#call)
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
