// Provides the key that the next envelope is sealed with.
import type { SealingKey } from '../../envelope/crypt.js'
import { EPOCH_LENGTH, LENGTH_FIELD, MAGIC } from '../../envelope/format.js'
import type { KeyCache } from '../../kdf/key-cache.js'
import { encodeParams, SALT_LENGTH } from '../../kdf/password-kdfs.js'
import { deriveEpochKey } from '../../kdf/schedule.js'
import { concat, NO_BYTES, uintBytes, utf8 } from '../../platform/bytes.js'
import { randomBytes } from '../../platform/random.js'
import type { WorkingSuite } from '../../suites/suite.js'
import type { Task } from '../../task.js'
import type { HeldSecret } from '../secrets/secret.js'
import type { Target } from './policy.js'
import { RootSource } from './root.js'

// Within these, random 96-bit nonces collide with a chance below 2^-48.
const EPOCH_MESSAGES = 2 ** 24
const EPOCH_BYTES = 2 ** 36

/** Writes with one secret, suite and cost, and draws a new epoch whenever one is used up. */
export class Writer {
  readonly #suite: WorkingSuite
  readonly #params: Uint8Array
  readonly #source: RootSource
  readonly #retention: 'keep' | 'pin'
  #root: Uint8Array | undefined
  #epoch: SealingKey | undefined
  #messages = 0
  #bytes = 0

  constructor(secret: HeldSecret, target: Target, cache: KeyCache, retention: 'keep' | 'pin') {
    const { suite, cost } = target
    const kdf = suite.passwordKdf
    this.#suite = suite
    this.#params = kdf ? encodeParams(kdf, cost, secret.salt ?? randomBytes(SALT_LENGTH)) : NO_BYTES
    this.#source = new RootSource(secret, suite, this.#params, cache)
    this.#retention = retention
  }

  /** The key for one message of `length` bytes, to be used at once. Undefined if it needs `obtainKey`. */
  keyFor(length: number): SealingKey | undefined {
    if (this.#root === undefined) return undefined
    const isUsedUp = this.#messages >= EPOCH_MESSAGES || this.#bytes + length > EPOCH_BYTES
    if (this.#epoch === undefined || (isUsedUp && !this.#suite.deterministic)) {
      this.#epoch?.dataKey.fill(0)
      this.#epoch = this.#newEpoch(this.#root, this.#params)
      this.#messages = 0
      this.#bytes = 0
    }
    this.#messages += 1
    this.#bytes += length
    return this.#epoch
  }

  *obtainKey(length: number): Task<SealingKey> {
    const { pair } = this.#source.secret
    if (pair !== undefined) {
      // No root is kept, so that a writer cannot read back what it wrote.
      const { root, params } = yield* pair.encapsulate()
      const key = this.#newEpoch(root, params)
      root.fill(0)
      return key
    }
    if (this.#root === undefined) {
      const root = yield* this.#source.obtain()
      this.#source.remember(root, this.#retention)
      // Another call may have got here during the wait.
      if (this.#root === undefined) this.#root = root
      else root.fill(0)
    }
    return this.keyFor(length) as SealingKey
  }

  wipe(): void {
    this.#root?.fill(0)
    this.#epoch?.dataKey.fill(0)
    this.#root = undefined
    this.#epoch = undefined
  }

  #newEpoch(root: Uint8Array, params: Uint8Array): SealingKey {
    const suite = this.#suite
    const { id = '' } = this.#source.secret
    const descriptor = concat(
      Uint8Array.of(suite.id, id.length),
      utf8(id),
      uintBytes(params.length, LENGTH_FIELD),
      params,
      suite.deterministic ? new Uint8Array(EPOCH_LENGTH) : randomBytes(EPOCH_LENGTH),
    )
    const { keyCheck, dataKey } = deriveEpochKey(root, descriptor, suite.keyLength)
    const noFlags = Uint8Array.of(0)
    return { suite, header: concat(MAGIC, noFlags, descriptor, keyCheck), dataKey }
  }
}
