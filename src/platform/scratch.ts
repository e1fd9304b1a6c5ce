// The memory in which short messages are put together.
import { platform, type Workspace } from './index.js'

export function allocate(length: number): Workspace {
  return platform.wrap(new Uint8Array(length))
}

/**
 * Reuses one buffer, because allocating costs more than encrypting a short field. It has one holder
 * at a time: a call that starts during that holder's wait or callback gets memory of its own.
 * The buffer moves into the cipher's own memory once there is such a thing.
 */
export class Scratch {
  readonly #capacity: number
  #buffer: Workspace | undefined
  #isTaken = false

  constructor(capacity: number) {
    this.#capacity = capacity
  }

  take(length: number): Workspace {
    if (this.#isTaken || length > this.#capacity) return allocate(length)
    if (this.#buffer?.address === undefined)
      this.#buffer =
        platform.cipherMemory(this.#capacity) ?? this.#buffer ?? allocate(this.#capacity)
    this.#isTaken = true
    return this.#buffer
  }

  /** All that was taken as `space`, in an array that outlives its release. */
  keep(space: Workspace, length: number): Uint8Array {
    return space === this.#buffer ? space.bytes.slice(0, length) : space.bytes
  }

  release(space: Workspace): void {
    if (space === this.#buffer) this.#isTaken = false
  }
}
