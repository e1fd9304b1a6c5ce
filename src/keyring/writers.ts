import type { KeyCache } from '../kdf/key-cache.js'
import { nameOf, type Policy, type Target } from './policy.js'
import type { HeldSecret } from './secret.js'
import { Writer } from './writer.js'

/** Bounds what a stream of distinct per-call costs can leave behind. */
const MAX_OTHER_WRITERS = 32

/** A keyring's writers: its usual one, and one for each other suite or cost that calls ask for. */
export class Writers {
  readonly #secret: HeldSecret | undefined
  readonly #policy: Policy
  readonly #cache: KeyCache
  readonly #cacheIsShared: boolean
  readonly #others = new Map<string, Writer>()
  #usual: Writer | undefined

  constructor(
    secret: HeldSecret | undefined,
    policy: Policy,
    cache: KeyCache,
    cacheIsShared: boolean,
  ) {
    this.#secret = secret
    this.#policy = policy
    this.#cache = cache
    this.#cacheIsShared = cacheIsShared
  }

  /** The policy gives out a target only where there is a secret to write with. */
  get(target: Target): Writer {
    const secret = this.#secret as HeldSecret
    if (target === this.#policy.usual) {
      // Its root is pinned, so that a keyring never pays twice to read what it wrote.
      this.#usual ??= new Writer(secret, target, this.#cache, this.#cacheIsShared ? 'keep' : 'pin')
      return this.#usual
    }
    const name = nameOf(target)
    const writer = this.#others.get(name) ?? new Writer(secret, target, this.#cache, 'keep')
    this.#others.set(name, writer)
    // The oldest is dropped unwiped, as a call may still be waiting on it.
    const [oldest] = this.#others.keys()
    if (this.#others.size > MAX_OTHER_WRITERS) this.#others.delete(oldest as string)
    return writer
  }

  wipe(): void {
    this.#usual?.wipe()
    for (const writer of this.#others.values()) writer.wipe()
  }
}
