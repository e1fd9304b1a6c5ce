// A keyring's state, and the two steps that every operation is built from: seal and open.

import { isBytes, isRecord } from '../arguments.js'
import { type Envelope, readStored } from '../envelope/envelope.js'
import { notAnEnvelope } from '../envelope/lookalike.js'
import { decodeMetadata, type Metadata } from '../envelope/metadata.js'
import { paddedLength } from '../envelope/padding.js'
import {
  capturePayload,
  type Payload,
  type PayloadReader,
  wipePayload,
} from '../envelope/payload.js'
import { checkSealable, seal } from '../envelope/seal.js'
import { checkStoredSize, decodeStored, formOf, type Stored } from '../envelope/text-form.js'
import { type UnsealOptions, unseal } from '../envelope/unseal.js'
import { EversealError, invalidArgument } from '../errors.js'
import type { KeyCache } from '../kdf/key-cache.js'
import { checkMessageSize, type Limits } from '../limits.js'
import { copyOf } from '../platform/bytes.js'
import { runAsync, type Task } from '../task.js'
import type { EncryptCall } from './call-options.js'
import { type FoundKey, KeyFinder } from './key-finder.js'
import {
  type ClaimingReader,
  collectClaims,
  type LegacyParts,
  type LegacyResult,
  type NamedClaim,
  openAuthenticated,
  openLegacy,
} from './legacy.js'
import type { Policy } from './policy.js'
import type { Resolver } from './resolver.js'
import type { HeldSecret } from './secret.js'
import { Writers } from './writers.js'

export interface CoreParts {
  readonly secrets: readonly HeldSecret[]
  readonly policy: Policy
  readonly cache: KeyCache
  /** True where other keyrings use the cache too, so that nothing may stay in it for good. */
  readonly cacheIsShared: boolean
  readonly legacy: readonly ClaimingReader[]
  readonly resolver: Resolver | undefined
}

export interface OpenedEnvelope<T> {
  readonly value: T
  /** It may be in the scratch space: read what is needed before the next call or wait. */
  readonly envelope: Envelope
  readonly secret: HeldSecret
  readonly metadata: Metadata | undefined
}

export class KeyringCore {
  readonly secrets: readonly HeldSecret[]
  readonly policy: Policy
  readonly cache: KeyCache
  readonly legacy: readonly ClaimingReader[]
  readonly resolver: Resolver | undefined
  readonly finder: KeyFinder
  readonly writers: Writers
  readonly #cacheIsShared: boolean
  #derivedKeys: WeakRef<Uint8Array>[] = []
  #isDestroyed = false

  constructor({ secrets, policy, cache, cacheIsShared, legacy, resolver }: CoreParts) {
    this.secrets = secrets
    this.policy = policy
    this.cache = cache
    this.#cacheIsShared = cacheIsShared
    this.legacy = legacy
    this.resolver = resolver
    this.finder = new KeyFinder(secrets, cache, resolver)
    this.writers = new Writers(secrets[0], policy, cache, cacheIsShared)
  }

  // Checked after every wait too: a key wiped in the meantime is a key of zeros.
  readonly checkAlive = (): void => {
    if (this.#isDestroyed) throw invalidArgument('This keyring was destroyed. Create a new one.')
  }

  runAsync<T>(task: Task<T>): Promise<T> {
    return runAsync(task, this.checkAlive)
  }

  *seal(given: Payload, call: EncryptCall): Task<Stored> {
    let payload = given
    try {
      this.checkAlive()
      checkSealable(call.target.suite, payload, call)
      const length = paddedLength(payload.length, call.pad)
      const writer = this.writers.get(call.target)
      let key = writer.keyFor(length)
      if (key === undefined) {
        payload = capturePayload(payload)
        key = yield* writer.obtainKey(length)
      }
      return yield* seal(key, payload, call)
    } finally {
      wipePayload(payload)
    }
  }

  *open<T>(
    input: unknown,
    call: UnsealOptions,
    read: PayloadReader<T>,
  ): Task<OpenedEnvelope<T> | LegacyResult> {
    this.checkAlive()
    const { limits } = call
    const blob = this.readBlob(input, limits)
    const form = isRecord(blob) ? undefined : formOf(blob)
    if (form === undefined) {
      return yield* openLegacy(this.requireClaims(blob), { limits, cache: this.cache })
    }

    // For legacy readers, should it prove to be no envelope. Binary input has a copy in `envelope`.
    const kept = form !== 'binary' && isBytes(blob) && this.legacy.length > 0 ? copyOf(blob) : blob
    let envelope: Envelope | undefined
    let found: FoundKey
    try {
      envelope = this.policy.admit(decodeStored(blob as Stored, form))
      checkMessageSize(envelope.paddedLength, limits)
      found = this.finder.recent(envelope, limits) ?? (yield* this.finder.find(envelope, limits))
    } catch (error) {
      const original =
        form === 'binary' && envelope ? envelope.space.view(0, envelope.length) : kept
      return yield* this.#openLookalike(original, limits, error)
    }
    const value = yield* unseal(envelope, found.dataKey, call, read)
    const metadata = decodeMetadata(envelope.space, envelope.header)
    return { value, envelope, secret: found.secret, metadata }
  }

  readBlob(input: unknown, limits: Limits): Stored | LegacyParts {
    if (this.legacy.length > 0 && isRecord(input)) return input
    const stored = readStored(input)
    checkStoredSize(stored, limits)
    return stored
  }

  /** Throws if no reader knows the blob. */
  requireClaims(blob: Stored | LegacyParts): NamedClaim[] {
    const claims = collectClaims(this.legacy, blob)
    if (claims.length > 0) return claims
    if (!isRecord(blob)) throw notAnEnvelope(blob)
    throw new EversealError(
      'NOT_AN_ENVELOPE',
      'The input is an object, and no legacy reader knows its fields. Pass the stored value itself.',
    )
  }

  /** For a key that something outside has derived. Held weakly, as its owner may be short-lived. */
  wipeOnDestroy(key: Uint8Array): Uint8Array {
    if (this.#derivedKeys.length % 1024 === 0)
      this.#derivedKeys = this.#derivedKeys.filter((held) => held.deref())
    this.#derivedKeys.push(new WeakRef(key))
    return key
  }

  destroy(): void {
    this.#isDestroyed = true
    for (const held of this.#derivedKeys) held.deref()?.fill(0)
    for (const secret of this.secrets) secret.material.fill(0)
    this.writers.wipe()
    this.resolver?.wipe()
    if (!this.#cacheIsShared) this.cache.clear()
  }

  /** A legacy blob can begin with our magic by chance. Only a tag is proof enough of that. */
  *#openLookalike(
    blob: Stored | LegacyParts,
    limits: Limits,
    failure: unknown,
  ): Task<LegacyResult> {
    this.checkAlive()
    const claims = collectClaims(this.legacy, blob)
    const result = yield* openAuthenticated(claims, { limits, cache: this.cache })
    if (result === undefined) throw failure
    return result
  }
}
