// Lets callers who want the same thing at the same time share one call.
import { ageOf, type Moment, now } from './clock.js'

export class Sharing<T> {
  readonly #running = new Map<string, { result: Promise<T>; startedAt: Moment }>()
  readonly #maxAgeMs: number

  /** An older call is not joined, since a serverless runtime may have dropped it, timers and all. */
  constructor(maxAgeMs: number) {
    this.#maxAgeMs = maxAgeMs
  }

  run(name: string, start: () => Promise<T>): Promise<T> {
    const running = this.#running.get(name)
    if (running !== undefined && ageOf(running.startedAt) < this.#maxAgeMs) return running.result
    const result: Promise<T> = start().finally(() => {
      if (this.#running.get(name)?.result === result) this.#running.delete(name)
    })
    this.#running.set(name, { result, startedAt: now() })
    return result
  }
}
