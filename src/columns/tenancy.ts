// Columns whose rows are each under the keyset of the tenant that the row names.
import { isRecord } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { type Door, doorOf, type Keyring } from '../keyring/door.js'

/** An integer stands for its decimal text, so `42`, `42n` and `'42'` are one tenant. */
export type TenantId = string | number | bigint

/** What `createTenants` returned. */
export interface TenantKeyrings {
  keyring(id: TenantId): Promise<Keyring>
}

/** Registered, so that a declaration can use tenants from either module system's build. */
export const TENANTS = Symbol.for('everseal.tenants.1')

/** What an adapter needs of tenants, beside their public methods. */
export interface TenantCache {
  /** The keyring, if the cache has one that still works. It throws for a tenant that is known to be shredded. */
  cached(id: string): Keyring | undefined
  /** As `keyring`, but it refuses a store that could wait for a connection which its caller holds. */
  loadApart(id: string): Promise<Keyring>
}

export function cacheOf(tenants: unknown): TenantCache {
  if (isRecord(tenants) && TENANTS in tenants) return (tenants[TENANTS] as () => TenantCache)()
  throw invalidArgument(
    'A column with tenant needs the option tenants, from createTenants() in this version of everseal.',
  )
}

/** For a column before its tenant is known. It makes the tokens of index keys, and nothing else. */
export function withoutTenant(door: Door, label: string): Door {
  function refuse(): never {
    throw invalidArgument(
      `The field "${label}" has a key for each tenant. Use the field that forTenant(id) gives.`,
    )
  }
  const macKeys: Door['macKeys'] = (purpose, scope, indexKey) =>
    indexKey === undefined ? refuse() : door.macKeys(purpose, scope, indexKey)
  const closed = {
    encrypt: refuse,
    decrypt: refuse,
    readBack: refuse,
    open: refuse,
    reseal: refuse,
  }
  return Object.assign(Object.create(door), closed, {
    ...{ checkKey: refuse, searchForms: refuse, macKeys },
    hasReadKeys: () => false,
  })
}

/** The tenant's keys, with the readers and the index keys of `shared`, which is the column's own door. */
export function forTenant(shared: Door, keyring: Keyring): Door {
  const own = doorOf(keyring)
  // Which forms a column holds must be known before any tenant is, as searches and schemas depend on it.
  if (own.hasReaders)
    throw invalidArgument(
      "With tenant in a declaration, list legacy readers on the column, and not on the tenants' keyrings.",
    )
  const door = own.withReaders(shared.readers, 'legacy', shared.usage)
  const macKeys: Door['macKeys'] = (purpose, scope, indexKey) =>
    (indexKey === undefined ? door : shared).macKeys(purpose, scope, indexKey)
  return Object.assign(Object.create(door), { macKeys })
}
