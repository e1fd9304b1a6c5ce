// Works out which secret wrote an envelope, and the data key that opens it.
import { checkStoredCost, type Envelope, SUITE_OFFSET } from '../../envelope/format.js'
import { advised, EversealError } from '../../errors.js'
import type { KeyCache } from '../../kdf/key-cache.js'
import { deriveEpochKey } from '../../kdf/schedule.js'
import type { Limits } from '../../limits.js'
import { matchesAt } from '../../platform/bytes.js'
import type { Workspace } from '../../platform/index.js'
import type { Task } from '../../task.js'
import type { HeldSecret } from '../secrets/secret.js'
import type { Secrets } from '../secrets/secrets.js'
import type { Resolver } from './resolver.js'
import { RootSource } from './root.js'

export interface FoundKey {
  readonly author: HeldSecret
  /** Lent by the cache: use it before waiting for anything. */
  readonly dataKey: Uint8Array
  /** Its name in the cache, if it was there already. */
  readonly name: string | undefined
}

/** Gives the key of the first candidate that passes the key check. */
export type Attempt = (candidates: readonly HeldSecret[]) => Task<FoundKey | undefined>

export class KeyFinder {
  readonly #secrets: Secrets
  readonly #cache: KeyCache
  readonly #resolver: Resolver | undefined

  constructor(secrets: Secrets, cache: KeyCache, resolver: Resolver | undefined) {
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
