// What every kind of stream is a thin adapter over.
import { isBytes, readCallback, readSignal } from '../arguments.js'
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
    this.#checkOpen()
    this.#bytesRead += piece.length
    return this.#release(await untilAborted(this.#codec.write(piece, allocate), this.signal))
  }

  async end(allocate = allocateFresh): Promise<Uint8Array> {
    this.#checkOpen()
    return this.#release(await untilAborted(this.#codec.end(allocate), this.signal))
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

  #release(output: Uint8Array): Uint8Array {
    // If it was closed during a wait, the output may come from wiped state.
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
