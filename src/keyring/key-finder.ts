// Works out which secret wrote an envelope, and the data key that opens it.
import type { Envelope } from '../envelope/envelope.js'
import { SUITE_OFFSET } from '../envelope/format.js'
import { EversealError } from '../errors.js'
import type { KeyCache } from '../kdf/key-cache.js'
import { deriveEpochKey } from '../kdf/schedule.js'
import type { Limits } from '../limits.js'
import { copyOf, matchesAt } from '../platform/bytes.js'
import type { Suite } from '../suites/suite.js'
import { perform, type Task } from '../task.js'
import type { Resolver } from './resolver.js'
import { RootSource } from './root.js'
import type { HeldSecret } from './secret.js'

export interface FoundKey {
  readonly secret: HeldSecret
  /** Lent by the cache: use it before waiting for anything. */
  readonly dataKey: Uint8Array
}

/** The last epoch read. Rows written together share one, so most reads need no lookup of ours. */
interface RecentEpoch {
  /** The header from its suite byte through its key check. */
  readonly bytes: Uint8Array
  readonly name: string
  readonly secret: HeldSecret
  /** The ceilings that its cost has passed. */
  readonly limits: Limits
}

export class KeyFinder {
  readonly #secrets: readonly HeldSecret[]
  readonly #byId = new Map<string | undefined, HeldSecret[]>()
  readonly #cache: KeyCache
  readonly #resolver: Resolver | undefined
  #recent: RecentEpoch | undefined

  constructor(secrets: readonly HeldSecret[], cache: KeyCache, resolver: Resolver | undefined) {
    this.#secrets = secrets
    this.#cache = cache
    this.#resolver = resolver
    for (const secret of secrets) {
      this.#byId.set(secret.id, [...(this.#byId.get(secret.id) ?? []), secret])
    }
  }

  /** The keyring's own secrets that may have written the envelope. */
  candidates({ keyId, suite }: Envelope): HeldSecret[] {
    const ofKind = (secrets: readonly HeldSecret[] = []): HeldSecret[] =>
      secrets.filter((secret) => canOpen(secret, suite))
    if (keyId === undefined) return ofKind(this.#secrets)
    const named = ofKind(this.#byId.get(keyId))
    return named.length > 0 ? named : ofKind(this.#byId.get(undefined))
  }

  /** The fast path: undefined unless the envelope is of the same epoch as the last one. */
  recent(envelope: Envelope, limits: Limits): FoundKey | undefined {
    const recent = this.#recent
    if (recent === undefined || recent.limits !== limits) return undefined
    if (!matchesAt(envelope.space.bytes, SUITE_OFFSET, recent.bytes)) return undefined
    const key = this.#cache.epochs.get(recent.name)
    if (key === undefined) return undefined
    this.#cache.counts.hits++
    return { secret: recent.secret, dataKey: key.dataKey }
  }

  *find(envelope: Envelope, limits: Limits): Task<FoundKey> {
    envelope.checkCost(limits)
    const { keyId } = envelope
    const own = this.candidates(envelope)
    if (this.#resolver !== undefined && keyId !== undefined && own[0]?.id !== keyId) {
      return yield* this.#findResolving(envelope, own, this.#resolver, keyId)
    }
    const found = this.#fromEpochs(envelope, own, limits) ?? (yield* this.#fromRoots(envelope, own))
    if (found === undefined) throw this.#explainMiss(envelope, own.length)
    return found
  }

  *#findResolving(
    envelope: Envelope,
    own: readonly HeldSecret[],
    resolver: Resolver,
    id: string,
  ): Task<FoundKey> {
    let resolved = resolver.cached(id)
    let untried = own
    if (resolved === undefined) {
      const found = this.#fromEpochs(envelope, own) ?? (yield* this.#fromRoots(envelope, own))
      if (found !== undefined) return found
      envelope.detach()
      resolved = yield* perform(resolver.fetch(id))
      if (resolved === undefined) throw this.#explainMiss(envelope, own.length)
      resolver.beginTrial(id, resolved)
      untried = []
    }

    const fits = canOpen(resolved, envelope.suite)
    const candidates = fits ? [resolved, ...untried] : untried
    let found: FoundKey | undefined
    try {
      found =
        this.#fromEpochs(envelope, candidates) ?? (yield* this.#fromRoots(envelope, candidates))
    } finally {
      resolver.endTrial(id, resolved, found?.secret === resolved)
    }
    if (found !== undefined) return found
    if (fits) throw noKey(envelope, candidates.length)
    throw new EversealError(
      'UNKNOWN_KEY',
      `resolveKey gave a ${resolved.pair?.isPrivate === false ? 'public key' : resolved.kind} for "${id}", but suite ${envelope.suite.id} takes a ` +
        `${envelope.suite.secret}. A string other than key text is a password; give raw keys as bytes.`,
    )
  }

  #explainMiss(envelope: Envelope, tried: number): EversealError {
    const { keyId, suite } = envelope
    const hasPublicHalf = this.#secrets.some(
      ({ kind, id }) =>
        kind === suite.secret && (keyId === undefined || id === undefined || id === keyId),
    )
    if (tried > 0 || !hasPublicHalf) return noKey(envelope, tried)
    const message = `There is only a public key for this envelope, and it cannot decrypt. Use the private key${keyId ? ` "${keyId}"` : ''}.`
    return new EversealError('UNKNOWN_KEY', message)
  }

  /** Given `limits`, a hit becomes the recent epoch. A resolved key's must not, as it would never expire. */
  #fromEpochs(
    envelope: Envelope,
    candidates: readonly HeldSecret[],
    limits?: Limits,
  ): FoundKey | undefined {
    const { space, header } = envelope
    for (const secret of candidates) {
      const name = epochName(secret, envelope)
      const key = this.#cache.epochs.get(name)
      if (key === undefined || !matchesAt(space.bytes, header.keyCheckStart, key.keyCheck)) continue
      this.#cache.counts.hits++
      if (limits !== undefined) {
        this.#recent = {
          bytes: copyOf(space.view(SUITE_OFFSET, header.keyCheckEnd)),
          name,
          secret,
          limits,
        }
      }
      return { secret, dataKey: key.dataKey }
    }
    return undefined
  }

  /** Tries every root that is at hand before it pays for any. */
  *#fromRoots(envelope: Envelope, candidates: readonly HeldSecret[]): Task<FoundKey | undefined> {
    if (candidates.length > 0) this.#cache.counts.misses++
    const params = copyOf(envelope.params)
    const costly: [HeldSecret, RootSource][] = []
    for (const secret of candidates) {
      const source = new RootSource(secret, envelope.suite, params, this.#cache)
      const root = source.known()
      const found = root && this.#tryRoot(envelope, secret, root)
      if (found !== undefined) return found
      if (root === undefined) costly.push([secret, source])
    }
    for (const [secret, source] of costly) {
      envelope.detach()
      const root = yield* source.obtain()
      const found = this.#tryRoot(envelope, secret, root)
      if (found === undefined) continue
      source.remember(root, 'keep')
      return found
    }
    return undefined
  }

  #tryRoot(envelope: Envelope, secret: HeldSecret, root: Uint8Array): FoundKey | undefined {
    const key = deriveEpochKey(root, envelope.descriptor, envelope.suite.keyLength)
    if (!matchesAt(envelope.space.bytes, envelope.header.keyCheckStart, key.keyCheck)) {
      key.dataKey.fill(0)
      return undefined
    }
    // A key pair's epoch is never seen twice.
    if (secret.pair === undefined) this.#cache.epochs.set(epochName(secret, envelope), key)
    return { secret, dataKey: key.dataKey }
  }
}

function canOpen({ kind, pair }: HeldSecret, suite: Suite): boolean {
  return kind === suite.secret && pair?.isPrivate !== false
}

// The key check is left out of the name, because a map does not compare in constant time.
function epochName(secret: HeldSecret, { space, header }: Envelope): string {
  return secret.fingerprint + space.readBase64Url(SUITE_OFFSET, header.keyCheckStart)
}

function noKey({ keyId, suite }: Envelope, tried: number): EversealError {
  const wanted =
    keyId === undefined ? `${suite.secret} that wrote it` : `${suite.secret} with the id "${keyId}"`
  if (tried === 0) {
    const message = `The envelope (suite ${suite.id}) needs the ${wanted}. Add it to the keyring.`
    return new EversealError('UNKNOWN_KEY', message)
  }
  return new EversealError(
    'WRONG_KEY',
    `This is not the ${wanted}, or the envelope's header is damaged. ` +
      `Check that the ${suite.secret} is the one that it was encrypted with.`,
  )
}
