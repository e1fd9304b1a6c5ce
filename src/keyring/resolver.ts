// The keys that come from `resolveKey`. Everything that can become of an id is decided here:
//
//   asked    resolveKey has been called. Callers share the answer until one of them has tried it.
//   missing  Twice in a row there was no such key, so for a moment it is not asked for again.
//   loaded   ready() fetched it, with no envelope to try it on.
//   doubted  It was loaded, and failed the key check. It stays, as the envelope may be what is
//            damaged, but the next async call that it fails asks again.
//   proven   It has passed a key check, so a failure is the envelope's fault.
import type { Envelope } from '../envelope/format.js'
import { EversealError, invalidArgument } from '../errors.js'
import { type CacheOptions, ExpiringLru } from '../kdf/cache.js'
import type { Limits } from '../limits.js'
import { perform, type Task } from '../task.js'
import { type Attempt, type FoundKey, type KeyResolver, noKey } from './data-keys.js'
import { canOpen, type HeldSecret, readSecret, type Secrets, wipeSecret } from './secrets.js'
import type { ResolveKey } from './types.js'

interface ResolverSettings {
  readonly resolveKey: ResolveKey
  readonly timeoutMs: number
  readonly cache: CacheOptions
  readonly limits: Limits
}

interface CachedKey {
  readonly secret: HeldSecret
  state: 'loaded' | 'doubted' | 'proven'
}

interface Lookup {
  readonly answer: Promise<HeldSecret | undefined>
  readonly askedAt: number
}

const MISSING_MS = 5000

export class Resolver implements KeyResolver {
  readonly capacity: number
  readonly #settings: ResolverSettings
  readonly #asked = new Map<string, Lookup>()
  readonly #misses: ExpiringLru<number>
  readonly #kept: ExpiringLru<CachedKey>
  /** Each ends one wait for resolveKey. */
  readonly #waits = new Set<() => void>()
  #isWiped = false

  constructor(settings: ResolverSettings) {
    const { max, ttlMs } = settings.cache
    this.capacity = max
    this.#settings = settings
    const briefly = { max, ttlMs: Math.min(ttlMs, MISSING_MS) }
    this.#misses = new ExpiringLru(briefly, { renewOnUse: false })
    // Use does not renew an entry, so that a key withdrawn at its source stops working. Nor is one
    // wiped when it expires, as a derivation may still be reading it.
    const onDrop = ({ secret }: CachedKey): void => void (this.#isWiped && wipeSecret(secret))
    this.#kept = new ExpiringLru(settings.cache, { renewOnUse: false, onDrop })
  }

  *find(id: string, envelope: Envelope, secrets: Secrets, attempt: Attempt): Task<FoundKey> {
    const own = secrets.candidates(envelope)
    const fitting = (secret: HeldSecret | undefined): HeldSecret[] =>
      secret && canOpen(secret, envelope.suite) ? [secret] : []
    const failure = (secret: HeldSecret | undefined): EversealError =>
      secret && !canOpen(secret, envelope.suite)
        ? unfit(id, secret, envelope)
        : noKey(envelope, secrets, secret !== undefined || own.length > 0)

    const kept = this.#kept.get(id)
    const found = yield* attempt([...fitting(kept?.secret), ...own])
    if (found !== undefined) {
      if (kept?.secret === found.author) kept.state = 'proven'
      return found
    }
    if (kept !== undefined && kept.state !== 'doubted') {
      if (kept.state === 'loaded') kept.state = 'doubted'
      throw failure(kept.secret)
    }

    const cannotWait = (): EversealError => (kept ? failure(kept.secret) : notLoaded(id))
    const isMissing = (this.#misses.get(id) ?? 0) > 1
    let lookup: Lookup | undefined
    try {
      const answer = yield* perform({
        sync() {
          throw cannotWait()
        },
        async: async () => {
          lookup = isMissing ? undefined : this.#join(id)
          return lookup?.answer
        },
      })
      const proven = yield* attempt(fitting(answer))
      if (proven === undefined) throw failure(answer)
      this.#kept.set(id, { secret: proven.author, state: 'proven' })
      return proven
    } finally {
      this.#close(id, lookup)
    }
  }

  /** Fetches a key afresh, for sync calls to find. Returns false if there is none. */
  async load(id: string): Promise<boolean> {
    const lookup = this.#join(id)
    const secret = await lookup.answer.finally(() => this.#close(id, lookup))
    if (secret === undefined || this.#isWiped) return false
    const earlier = this.#kept.get(id)
    const isProven =
      earlier?.state === 'proven' && earlier.secret.fingerprint() === secret.fingerprint()
    this.#kept.set(id, { secret, state: isProven ? 'proven' : 'loaded' })
    return true
  }

  /** Callers who are waiting resume at once, and find the keyring destroyed. */
  wipe(): void {
    this.#isWiped = true
    this.#kept.clear()
    for (const end of this.#waits) end()
    for (const { answer } of this.#asked.values())
      answer.then((secret) => secret && wipeSecret(secret)).catch(() => {})
  }

  #join(id: string): Lookup {
    const now = performance.now()
    const open = this.#asked.get(id)
    // The time-out may never fire: a serverless runtime drops the timers of a finished request.
    if (open !== undefined && now - open.askedAt < this.#settings.timeoutMs) return open
    const lookup = { answer: this.#ask(id), askedAt: now }
    this.#asked.set(id, lookup)
    return lookup
  }

  #close(id: string, lookup: Lookup | undefined): void {
    if (this.#asked.get(id) === lookup) this.#asked.delete(id)
  }

  async #ask(id: string): Promise<HeldSecret | undefined> {
    const given = await this.#callInTime(id).catch((cause) => {
      const message = `resolveKey failed for the key "${id}". See this error's cause, and try again.`
      throw new EversealError('UNKNOWN_KEY', message, { cause })
    })
    if (this.#isWiped) return undefined
    const isMiss = given === undefined || given === null
    const misses = this.#misses.get(id) ?? 0
    if (isMiss || misses > 0) this.#misses.set(id, isMiss ? misses + 1 : 0)
    if (isMiss) return undefined

    const secret = readSecret(given, 'The result of resolveKey', this.#settings.limits)
    if (secret.id === undefined || secret.id === id) return secret
    throw invalidArgument(`resolveKey was asked for the key "${id}", but gave "${secret.id}".`)
  }

  async #callInTime(id: string): Promise<unknown> {
    const { resolveKey, timeoutMs } = this.#settings
    let end = (): void => {}
    const deadline = new Promise((resolve, reject) => {
      const message = `resolveKey did not answer within resolveTimeoutMs (${timeoutMs}).`
      const timer = setTimeout(() => reject(new DOMException(message, 'TimeoutError')), timeoutMs)
      end = () => resolve(clearTimeout(timer))
    })
    this.#waits.add(end)
    try {
      return await Promise.race([resolveKey(id), deadline])
    } finally {
      this.#waits.delete(end)
      end()
    }
  }
}

function notLoaded(id: string): EversealError {
  return new EversealError(
    'UNKNOWN_KEY',
    `The key "${id}" is not loaded, and a sync call cannot wait for resolveKey. Use the ` +
      `async form, or first await keyring.ready({ keyIds: ['${id}'] }).`,
  )
}

function unfit(id: string, { kind, pair }: HeldSecret, { suite }: Envelope): EversealError {
  const given = pair?.isPrivate === false ? 'public key' : kind
  return new EversealError(
    'UNKNOWN_KEY',
    `resolveKey gave a ${given} for "${id}", but suite ${suite.id} takes a ${suite.secret}. ` +
      'A string other than key text is a password; give a raw key as bytes, or as { key, encoding }.',
  )
}
