// What a keyring has read, written and failed at. It decides nothing, and outlives a change of secrets.
import type { Envelope } from '../envelope/format.js'
import { type ErrorCode, EversealError } from '../errors.js'
import { andThen, orElse, type Task } from '../task.js'
import type { ClaimBlob, LegacyReader, LegacyResult } from './legacy-hook.js'
import type { HeldSecret, Secrets } from './secrets.js'
import type { CacheStats, KeyringStats } from './types.js'

interface Tally {
  reads: number
  writes: number
}

/** Each name becomes a series in somebody's monitoring, and `resolveKey` may know any number of ids. */
const MAX_RESOLVED_IDS = 100
/** Like `keys[0]`, it cannot be an id. */
const OTHERS = '(other)'

function add<Name>(counts: Map<Name, number>, name: Name, more: number): void {
  counts.set(name, (counts.get(name) ?? 0) + more)
}

export class Usage {
  readonly #byName = new Map<string, Tally>()
  readonly #ofOwn = new WeakMap<HeldSecret, Tally>()
  readonly #formats = new Map<string, number>()
  readonly #failures = new Map<ErrorCode, number>()
  #resolvedIds = 0

  /** A key is listed before its first use, so that an unused one shows as zero. */
  enrol({ all }: Secrets): void {
    for (const [i, secret] of all.entries())
      this.#ofOwn.set(secret, this.#named(secret.id ?? `keys[${i}]`))
  }

  /** `legacy` is made of `readers`. The result also counts what they open. */
  counting(legacy: ClaimBlob | undefined, readers: readonly LegacyReader[]): ClaimBlob | undefined {
    if (legacy === undefined) return undefined
    for (const { format } of readers) add(this.#formats, format, 0)
    const count = <Result extends LegacyResult | undefined>(result: Result): Result => {
      if (result !== undefined) add(this.#formats, result.format, 1)
      return result
    }
    return (...given) => {
      const claims = legacy(...given)
      return (
        claims && {
          hasTag: claims.hasTag,
          open: (tools) => andThen(claims.open(tools), count),
          openByTag: (tools) => andThen(claims.openByTag(tools), count),
        }
      )
    }
  }

  /** For an envelope that has passed its key check. */
  read(author: HeldSecret, { header }: Envelope): void {
    // Anyone can write to a public key, under any id.
    const tally = this.#ofOwn.get(author) ?? this.#resolved(author.pair ? undefined : header.keyId)
    tally.reads++
  }

  wrote({ writer }: Secrets): void {
    ;(this.#ofOwn.get(writer as HeldSecret) as Tally).writes++
  }

  /** Counts an error, and throws it on. */
  readonly fail = (error: unknown): never => {
    if (error instanceof EversealError) add(this.#failures, error.code, 1)
    throw error
  }

  /** Counts the failure of a whole call, whether it comes at once or after a wait. */
  watch<T>(begin: () => Task<T>): Task<T> {
    try {
      return orElse(begin(), this.fail)
    } catch (error) {
      return this.fail(error)
    }
  }

  report(): Omit<KeyringStats, keyof CacheStats> {
    const byKey = (kind: keyof Tally): Record<string, number> =>
      Object.fromEntries([...this.#byName].map(([name, tally]) => [name, tally[kind]]))
    return {
      reads: byKey('reads'),
      writes: byKey('writes'),
      legacyReads: Object.fromEntries(this.#formats),
      failures: Object.fromEntries(this.#failures),
    }
  }

  #resolved(id: string | undefined): Tally {
    const hasName = id && (this.#byName.has(id) || this.#resolvedIds++ < MAX_RESOLVED_IDS)
    return this.#named(hasName ? id : OTHERS)
  }

  #named(name: string): Tally {
    const tally = this.#byName.get(name) ?? { reads: 0, writes: 0 }
    this.#byName.set(name, tally)
    return tally
  }
}
