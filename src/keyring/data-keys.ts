// From a secret to its root, and from the root to a data key: the one that the next envelope is sealed
// with, or the one that opens a stored envelope.
import type { SealingKey } from '../envelope/crypt.js'
import {
  checkStoredCost,
  descriptorOf,
  type Envelope,
  EPOCH_LENGTH,
  SUITE_OFFSET,
  sharedHeader,
} from '../envelope/format.js'
import { advised, EversealError } from '../errors.js'
import type { KeyCache } from '../kdf/cache.js'
import {
  decodeParams,
  derivation,
  encodeParams,
  type PasswordKdf,
  SALT_LENGTH,
} from '../kdf/password-kdfs.js'
import { deriveEpochKey, ROOT_LENGTH } from '../kdf/schedule.js'
import type { Limits } from '../limits.js'
import { copyOf, matchesAt, NO_BYTES } from '../platform/bytes.js'
import { toBase64Url } from '../platform/encoding.js'
import { randomBytes, type Workspace } from '../platform/index.js'
import type { WorkingSuite } from '../suites/registry.js'
import type { Task } from '../task.js'
import type { Target } from './policy.js'
import { checkHeld, type HeldSecret, type Secrets } from './secrets.js'

/** `keep` caches a root until it expires, and `pin` for the keyring's life. */
export type Retention = 'keep' | 'pin'

/** The root of one secret under one set of KDF parameters. For a key, that is the key itself. */
export class RootSource {
  readonly secret: HeldSecret
  /** Whether it can be had without a slow step. */
  readonly isAtHand: boolean
  readonly #kdf: PasswordKdf | undefined
  readonly #params: Uint8Array
  readonly #cache: KeyCache
  readonly #name: string

  /** The cost in `params` has been checked against the ceilings. */
  constructor(secret: HeldSecret, suite: WorkingSuite, params: Uint8Array, cache: KeyCache) {
    this.secret = secret
    this.#kdf = suite.passwordKdf
    this.#params = params
    this.#cache = cache
    this.#name = this.#kdf ? `${secret.fingerprint()} ${suite.kdf} ${toBase64Url(params)}` : ''
    this.isAtHand = this.#kdf ? cache.roots.has(this.#name) : secret.pair === undefined
  }

  /** Gives a copy, for the caller to wipe. */
  *obtain(): Task<Uint8Array> {
    const { material, pair } = this.secret
    let root: Uint8Array
    if (pair !== undefined) root = yield* pair.decapsulate(this.#params)
    else if (this.#kdf === undefined) root = copyOf(material)
    else root = this.#cache.roots.get(this.#name) ?? (yield* this.#derive(this.#kdf))
    // Afterwards, since the secret may be wiped while a derivation waits for its turn.
    checkHeld(this.secret)
    return root
  }

  #derive(kdf: PasswordKdf): Task<Uint8Array> {
    const { cost, salt } = decodeParams(kdf, this.#params)
    const input = { password: this.secret.material, salt, length: ROOT_LENGTH }
    return this.#cache.derive(this.#name, derivation(kdf, input, cost))
  }

  /** Caches a root that has proved right. */
  remember(root: Uint8Array, retention: Retention): void {
    if (this.#kdf !== undefined) this.#cache.roots[retention](this.#name, root)
  }
}

// Within these, random 96-bit nonces collide with a chance below 2^-48.
const EPOCH_MESSAGES = 2 ** 24
const EPOCH_BYTES = 2 ** 36

/** Writes with one secret, suite and cost, and draws a new epoch whenever one is used up. */
export class Writer {
  readonly #suite: WorkingSuite
  readonly #params: Uint8Array
  readonly #source: RootSource
  readonly #retention: Retention
  #root: Uint8Array | undefined
  #epoch: SealingKey | undefined
  #messages = 0
  #bytes = 0

  constructor(secret: HeldSecret, target: Target, cache: KeyCache, retention: Retention) {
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
    const { secret } = this.#source
    if (secret.pair !== undefined) {
      // No root is kept, so that a writer cannot read back what it wrote.
      const { root, params } = yield* secret.pair.encapsulate()
      checkHeld(secret)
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
    const epoch = suite.deterministic ? new Uint8Array(EPOCH_LENGTH) : randomBytes(EPOCH_LENGTH)
    const descriptor = descriptorOf(suite.id, id, params, epoch)
    const { keyCheck, dataKey } = deriveEpochKey(root, descriptor, suite.keyLength)
    return { suite, header: sharedHeader(descriptor, keyCheck), dataKey }
  }
}

export interface FoundKey {
  readonly author: HeldSecret
  /** Lent by the cache: use it before waiting for anything. */
  readonly dataKey: Uint8Array
  /** Its name in the cache, if it was there already. */
  readonly name: string | undefined
}

/** Gives the key of the first candidate that passes the key check. */
export type Attempt = (candidates: readonly HeldSecret[]) => Task<FoundKey | undefined>

/** Takes over the search for a key id that none of the keyring's own secrets has. */
export interface KeyResolver {
  find(id: string, envelope: Envelope, secrets: Secrets, attempt: Attempt): Task<FoundKey>
}

/** Works out which secret wrote an envelope, and the data key that opens it. */
export class KeyFinder {
  readonly #secrets: Secrets
  readonly #cache: KeyCache
  readonly #resolver: KeyResolver | undefined

  constructor(secrets: Secrets, cache: KeyCache, resolver: KeyResolver | undefined) {
    this.#secrets = secrets
    this.#cache = cache
    this.#resolver = resolver
  }

  /** `space` holds the envelope's bytes. */
  *find(space: Workspace, envelope: Envelope, limits: Limits): Task<FoundKey> {
    checkStoredCost(envelope, limits)
    const { keyId, keyCheckStart } = envelope.header
    const own = this.#secrets.candidates(envelope)
    // The key check is left out of the name, because a map does not compare in constant time.
    const epoch = space.readBase64Url(SUITE_OFFSET, keyCheckStart)
    const attempt: Attempt = (candidates) => this.#attempt(space, envelope, epoch, candidates)
    if (this.#resolver !== undefined && keyId !== undefined && own[0]?.id !== keyId) {
      return yield* this.#resolver.find(keyId, envelope, this.#secrets, attempt)
    }

    const found = yield* attempt(own)
    if (found === undefined) throw noKey(envelope, this.#secrets, own.length > 0)
    return found
  }

  /** Tries the cached epochs, then every root that is at hand, before it pays for any. */
  *#attempt(
    space: Workspace,
    { suite, header }: Envelope,
    epoch: string,
    candidates: readonly HeldSecret[],
  ): Task<FoundKey | undefined> {
    const cache = this.#cache
    for (const author of candidates) {
      const name = author.fingerprint() + epoch
      const key = cache.epochs.get(name)
      if (key === undefined || !matchesAt(space.bytes, header.keyCheckStart, key.keyCheck)) continue
      cache.counts.hits++
      return { author, dataKey: key.dataKey, name }
    }

    if (candidates.length > 0) cache.counts.misses++
    const sources = candidates.map((secret) => new RootSource(secret, suite, header.params, cache))
    for (const source of sources.sort((a, b) => Number(b.isAtHand) - Number(a.isAtHand))) {
      const root = yield* source.obtain()
      const descriptor = space.view(SUITE_OFFSET, header.keyCheckStart)
      const { keyCheck, dataKey } = deriveEpochKey(root, descriptor, suite.keyLength)
      const isRight = matchesAt(space.bytes, header.keyCheckStart, keyCheck)
      if (isRight) source.remember(root, 'keep')
      else dataKey.fill(0)
      root.fill(0)
      if (!isRight) continue
      const author = source.secret
      // A key pair's epoch is never seen twice.
      if (!author.pair) cache.epochs.set(author.fingerprint() + epoch, { keyCheck, dataKey })
      return { author, dataKey, name: undefined }
    }
    return undefined
  }
}

export function noKey(envelope: Envelope, secrets: Secrets, hasTried: boolean): EversealError {
  const { keyId } = envelope.header
  const { id: suiteId, secret: kind } = envelope.suite
  const wanted = keyId === undefined ? `${kind} that wrote it` : `${kind} with the id "${keyId}"`
  if (hasTried) {
    return new EversealError(
      'WRONG_KEY',
      `This is not the ${wanted}, or the envelope's header is damaged. ` +
        `Check that the ${kind} is the one that it was encrypted with.`,
    )
  }
  const fitsId = (id: string | undefined): boolean => !id || !keyId || id === keyId
  if (secrets.all.some((secret) => secret.kind === kind && fitsId(secret.id))) {
    const message = `There is only a public key for this envelope, and it cannot decrypt. Use the private key${keyId ? ` "${keyId}"` : ''}.`
    return new EversealError('UNKNOWN_KEY', message)
  }
  const problem = `The envelope (suite ${suiteId}) needs the ${wanted}.`
  const reason = secrets.withheld?.get(keyId)
  if (reason) return new EversealError('UNKNOWN_KEY', `${problem} ${reason}`)
  return advised('UNKNOWN_KEY', problem, { remedy: 'add key', text: 'Add it to the keyring.' })
}
