// What every kind of stream is a thin adapter over, and the buffers that its codecs are made of.
import { isBytes, readCallback, readSignal } from '../arguments.js'
import { FLAG_STREAM, FLAGS_OFFSET, formOf, MAX_OVERHEAD } from '../envelope/index.js'
import { invalidArgument } from '../errors.js'
import type { Door } from '../keyring/door.js'

/** How far a stream or a file has come. */
export interface Progress {
  /** How many bytes of input have been taken so far. */
  bytesRead: number
  /** How many bytes of output have been produced so far. */
  bytesWritten: number
  /** The size of the input, which is known only for files. */
  totalBytes: number | undefined
}

export interface FlowOptions {
  /** Stops the work when it is aborted. The call or the stream then fails. */
  signal?: AbortSignal | undefined
  /** Is called after each piece of input. */
  onProgress?: ((progress: Progress) => void) | undefined
}

export const FLOW_OPTIONS = ['signal', 'onProgress']

/** Supplies the array for one call's output. */
export type Allocate = (length: number) => Uint8Array

const allocateFresh: Allocate = (length) => new Uint8Array(length)

/** Turns pieces of input into pieces of output, one call at a time. It keeps no piece that it is given. */
export interface Codec {
  write(piece: Uint8Array, allocate: Allocate): Promise<Uint8Array>
  end(allocate: Allocate): Promise<Uint8Array>
  /** Wipes what it holds. */
  close(): void
}

/** A codec with the checks and reports that all streams share. */
export class Flow {
  readonly signal: AbortSignal | undefined
  totalBytes: number | undefined
  readonly #codec: Codec
  readonly #door: Door
  readonly #onProgress: FlowOptions['onProgress']
  #bytesRead = 0
  #bytesWritten = 0
  #isClosed = false

  constructor(door: Door, codec: Codec, { signal, onProgress }: FlowOptions = {}) {
    this.signal = readSignal(signal)
    this.#door = door
    this.#codec = codec
    this.#onProgress = readCallback(onProgress, 'onProgress')
  }

  async write(piece: unknown, allocate = allocateFresh): Promise<Uint8Array> {
    if (!isBytes(piece)) throw invalidArgument('A stream takes Uint8Arrays. Encode text first.')
    this.#bytesRead += piece.length
    return this.#deliver(() => this.#codec.write(piece, allocate)).catch(this.#fail)
  }

  end(allocate = allocateFresh): Promise<Uint8Array> {
    return this.#deliver(() => this.#codec.end(allocate)).catch(this.#fail)
  }

  close(): void {
    this.#isClosed = true
    this.#codec.close()
  }

  #checkOpen(): void {
    this.signal?.throwIfAborted()
    this.#door.checkAlive()
    if (this.#isClosed) throw invalidArgument('The stream has been closed.')
  }

  /** A stream that its user has closed has not failed. */
  readonly #fail = (error: unknown): Promise<never> =>
    this.#isClosed ? Promise.reject(error) : this.#door.usage.fail(error)

  async #deliver(work: () => Promise<Uint8Array>): Promise<Uint8Array> {
    this.#checkOpen()
    // If it is closed during a wait, a key may still arrive, and the output may come from wiped state.
    const settled = work().finally(() => this.#isClosed && this.#codec.close())
    const output = await untilAborted(settled, this.signal)
    this.#checkOpen()
    this.#bytesWritten += output.length
    const { totalBytes } = this
    this.#onProgress?.({ bytesRead: this.#bytesRead, bytesWritten: this.#bytesWritten, totalBytes })
    return output
  }
}

/** Stops waiting for work that may never end. The work itself goes on unheard. */
export function untilAborted<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (signal === undefined) return work
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason)
    if (signal.aborted) abort()
    signal.addEventListener('abort', abort)
    work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort))
  })
}

/**
 * Cuts pieces of any size into chunks of one size. It always holds the latest chunk back, since
 * only more input shows that a chunk is not the last.
 */
export class Chunker {
  readonly #held: Uint8Array
  #length = 0

  constructor(size: number) {
    this.#held = new Uint8Array(size)
  }

  /** How many chunks `cut` would give. */
  countFor(piece: Uint8Array): number {
    return Math.max(0, Math.ceil((this.#length + piece.length) / this.#held.length) - 1)
  }

  /** Each chunk is a view, good until the next one. */
  *cut(piece: Uint8Array): Generator<Uint8Array> {
    const size = this.#held.length
    let offset = 0
    if (this.#length > 0 && this.#length + piece.length > size) {
      offset = size - this.#length
      this.#held.set(piece.subarray(0, offset), this.#length)
      this.#length = 0
      yield this.#held
    }
    for (; this.#length === 0 && piece.length - offset > size; offset += size) {
      yield piece.subarray(offset, offset + size)
    }
    this.#held.set(piece.subarray(offset), this.#length)
    this.#length += piece.length - offset
  }

  get last(): Uint8Array {
    return this.#held.subarray(0, this.#length)
  }

  wipe(): void {
    this.#held.fill(0)
  }
}

/** Gathers pieces into one array, whose room doubles so that tiny pieces stay cheap. */
export class Collector {
  #room = new Uint8Array(0)
  #length = 0

  get bytes(): Uint8Array {
    return this.#room.subarray(0, this.#length)
  }

  add(piece: Uint8Array): void {
    const length = this.#length + piece.length
    if (length > this.#room.length) {
      const larger = new Uint8Array(Math.max(length, 2 * this.#room.length))
      larger.set(this.bytes)
      this.bytes.fill(0)
      this.#room = larger
    }
    this.#room.set(piece, this.#length)
    this.#length = length
  }

  clear(): void {
    this.bytes.fill(0)
    this.#room = new Uint8Array(0)
    this.#length = 0
  }
}

/** This much of a stream holds all that comes before its first chunk. */
export const HEAD_LENGTH = MAX_OVERHEAD

export function isBinaryStream(head: Uint8Array): boolean {
  return formOf(head) === 'binary' && ((head[FLAGS_OFFSET] ?? 0) & FLAG_STREAM) !== 0
}
