// Gathers input that must be whole before it can be opened.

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
