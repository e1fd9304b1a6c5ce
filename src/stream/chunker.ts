// Cuts a stream into chunks.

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
