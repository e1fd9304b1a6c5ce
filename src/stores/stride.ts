// How many rows one statement may take on, as learnt from the server's statement timeouts.

/** One slow row, or a busy minute, must not slow the rest of a long job. */
const SUCCESSES_TO_GROW = 64

export class Stride {
  #rows = Number.POSITIVE_INFINITY
  #successes = 0

  get rows(): number {
    return this.#rows
  }

  timedOut(rows: number): void {
    this.#rows = Math.max(1, Math.floor(rows / 2))
    this.#successes = 0
  }

  succeeded(): void {
    if (++this.#successes % SUCCESSES_TO_GROW === 0) this.#rows *= 2
  }
}
