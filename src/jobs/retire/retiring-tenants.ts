// One key of each of many tenants, so that a single scan can prove them all unused.
import { doorOf, type Keyring } from '../../keyring/door.js'
import { toHex } from '../../platform/encoding.js'
import type { ColumnPlace } from '../shared/target.js'
import type { TenantKeys } from '../shared/tenants.js'
import { type KeyNeed, needOf, type RetireReport, type Unseen } from './retire.js'
import { type Judge, type Needers, RetiringKey, remember } from './retiring-key.js'
import type { Trace } from './traces.js'

/** The tenants that have one and the same key, as when it was imported into each. */
interface Sharers {
  readonly keyId: string
  readonly tenants: [string, ...string[]]
}

export class RetiringTenants implements Judge {
  readonly #keys: TenantKeys
  /** By tenant. */
  readonly #keyIds: ReadonlyMap<string, string>
  readonly #needs = new Map<string, Map<string, Omit<KeyNeed, 'message'>>>()
  readonly #unseen = new Map<string, Unseen>()
  /** By the id that a trace may name. Trying every tenant's key on every envelope would take for ever. */
  readonly #byId = new Map<string | undefined, Set<Sharers>>()
  readonly #checkers = new WeakMap<Keyring, RetiringKey>()
  readonly #verdicts = new Map<string, Needers>()

  constructor(keys: TenantKeys, keyIds: ReadonlyMap<string, string>) {
    this.#keys = keys
    this.#keyIds = keyIds
  }

  /** It must come before the scan. */
  async prepare(): Promise<void> {
    const bySecret = new Map<string, Sharers>()
    const enter = async ([tenant, keyId]: [string, string]): Promise<void> => {
      const keyring = await this.#keys.of(tenant)
      if (keyring === 'shredded' || keyring instanceof Error) {
        const message = `The tenant's key "${keyId}" could not be had, so nothing was checked against it.`
        this.#unseen.set(tenant, { code: 'UNKNOWN_KEY', message })
        return
      }
      const key = doorOf(keyring)
        .macKeys('index', '')
        .find((one) => one.keyId === keyId)
      const wasNameless = this.#keys.tenants.wasNameless(keyring, keyId)
      const secret = `${keyId} ${wasNameless} ${key ? toHex(key.mac()) : tenant}`
      const known = bySecret.get(secret)
      if (known) return void known.tenants.push(tenant)
      const sharers: Sharers = { keyId, tenants: [tenant] }
      bySecret.set(secret, sharers)
      for (const id of wasNameless ? [keyId, undefined] : [keyId])
        this.#byId.set(id, (this.#byId.get(id) ?? new Set<Sharers>()).add(sharers))
    }
    await Promise.all([...this.#keyIds].map(enter))
  }

  async whoNeeds(trace: Trace): Promise<Needers> {
    const candidates = this.#byId.get(trace.keyId)
    if (candidates === undefined) return []
    const header = trace.kind === 'envelope' ? trace.header : undefined
    const known = header && this.#verdicts.get(header)
    if (known) return known
    const needers: Needers[number][] = []
    for (const sharers of candidates) {
      const verdict = await ((await this.#checkerOf(sharers))?.isNeededBy(trace) ?? 'maybe')
      if (verdict !== 'no') for (const tenant of sharers.tenants) needers.push([tenant, verdict])
    }
    if (header) remember(this.#verdicts, header, needers)
    return needers
  }

  async #checkerOf({ keyId, tenants }: Sharers): Promise<RetiringKey | undefined> {
    const keyring = await this.#keys.of(tenants[0])
    if (keyring === 'shredded' || keyring instanceof Error) return undefined
    if (!this.#checkers.has(keyring))
      this.#checkers.set(keyring, new RetiringKey(doorOf(keyring), keyId, true))
    return this.#checkers.get(keyring)
  }

  /** For each value and token that the scan finds under one of its tenant's keys. */
  readonly see = (
    tenant: string,
    keyId: string,
    kind: KeyNeed['kind'],
    { schema, table, column }: ColumnPlace,
  ): void => {
    if (this.#keyIds.get(tenant) !== keyId) return
    const name = JSON.stringify([schema, table, column])
    const needs = this.#needs.get(tenant) ?? new Map<string, Omit<KeyNeed, 'message'>>()
    const need = needs.get(name) ?? { kind, schema, table, column, rows: 0 }
    this.#needs.set(tenant, needs.set(name, need))
    need.rows++
  }

  /** Apart from what a search finds. */
  knownOf(tenant: string): Omit<RetireReport, 'proved'> {
    const unseen = this.#unseen.get(tenant)
    return {
      keyId: this.#keyIds.get(tenant) as string,
      needs: [...(this.#needs.get(tenant)?.values() ?? [])].map((need) => needOf(need)),
      unseen: unseen ? [unseen] : [],
    }
  }
}
