// The keys of the tenants that a job meets. It holds no more of them than their cache does.
import type { DeclaredColumn, Tenancy } from '../../columns/declaration.js'
import { type EversealError, located } from '../../errors.js'
import { ExpiringLru } from '../../kdf/cache.js'
import type { Keyring } from '../../keyring/door.js'
import { type AsIf, internalsOfTenants, type TenantInternals } from '../../keys/tenants.js'
import { asProblem } from './report.js'

/** Narrows a job to the tenants that a rotation is working on. */
export interface TenantChoice {
  /** It is asked for each row, with `undefined` for one that names no tenant. */
  takes(tenant: string | undefined): boolean
  /** By tenant. */
  readonly asIf?: ReadonlyMap<string, AsIf> | undefined
}

/** Each may take a connection to the store, and call a key service. */
const TENANTS_AT_ONCE = 8

/** A tenant that is out of reach must not cost a timeout in every batch. */
const FAILURES = { max: 10_000, ttlMs: 60_000 }

export type InTurn = <T>(work: () => Promise<T>) => Promise<T>

/** Runs the work for only a few tenants at a time. */
export function inTurns(): InTurn {
  const lanes: Promise<unknown>[] = []
  let count = 0
  return (work) => {
    const lane = count++ % TENANTS_AT_ONCE
    const result = (lanes[lane] ?? Promise.resolve()).then(work)
    lanes[lane] = result.catch(() => {})
    return result
  }
}

export class TenantKeys {
  readonly choice: TenantChoice | undefined
  readonly tenants: TenantInternals
  readonly #signal: AbortSignal | undefined
  readonly #standIn: Keyring
  readonly #failures = new ExpiringLru<EversealError>(FAILURES, { renewOnUse: false })
  readonly #inTurn = inTurns()

  constructor(tenants: unknown, choice: TenantChoice | undefined, signal: AbortSignal | undefined) {
    this.choice = choice
    this.tenants = internalsOfTenants(tenants)
    this.#signal = signal
    this.#standIn = this.tenants.standIn()
  }

  /** For the limits and lengths of a column's values. What it seals must never be stored. */
  standInFor(tenancy: Tenancy): DeclaredColumn {
    return tenancy.under(this.#standIn)
  }

  /** Good for one batch of rows. */
  of(id: string): Promise<Keyring | 'shredded' | EversealError> {
    return this.#inTurn(async () => {
      const known = this.#failures.get(id)
      if (known) return known
      this.#signal?.throwIfAborted()
      try {
        return await this.tenants.keysOf(id, this.choice?.asIf?.get(id))
      } catch (error) {
        if (this.tenants.isShredded(id)) return 'shredded'
        // It is not named, as a column that was declared by mistake may hold anything.
        const failure = located("The row's tenant has no keys at hand.", asProblem(error))
        this.#failures.set(id, failure as EversealError)
        return failure as EversealError
      }
    })
  }
}
