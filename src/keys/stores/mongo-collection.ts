// The collection of keysets. Only what a majority of the members has counts, as a failover loses the rest.
import { invalidArgument } from '../../errors.js'
import type { Element } from '../../stores/mongodb/element.js'
import {
  type Command,
  type Db,
  DUPLICATE_KEY,
  Failure,
  isMongo,
  Server,
  untilElected,
} from '../../stores/mongodb/server.js'
import { nameInFull } from '../../stores/sql/url.js'
import type { TableName } from '../../stores/store.js'
import type { Scope } from '../document.js'
import { serviceError } from '../service.js'
import type { Call, Keysets } from './database.js'
import { failedTo, labelsOf, unusable } from './rows.js'
import type { InDatabase } from './store.js'

export const isOfKind = isMongo

/** A collection that was restored by hand may compare loosely. */
const EXACTLY = { collation: { locale: 'simple' } }

function idOf(scope: Scope): Command {
  const [name, tenant] = labelsOf(scope)
  return { name, tenant }
}

function keysetsIn(server: Server, collection: string): Keysets {
  function find(filter: Command, projection?: Command): Promise<Element[]> {
    const readConcern = { level: 'majority' }
    return untilElected(() =>
      server.all({ find: collection, filter, projection, readConcern, ...EXACTLY }),
    )
  }

  async function read(scope: Scope): ReturnType<Keysets['read']> {
    const [found] = await find({ _id: idOf(scope) })
    const text = found?.get('document')?.text
    if (found && text === undefined) throw unusable('Its field "document" does not hold text.')
    return { text, time: undefined }
  }

  async function create(document: string, scope: Scope): Promise<boolean> {
    const options = (await server.describe(collection))?.get('options')
    if (
      ['capped', 'timeseries', 'expireAfterSeconds', 'collation'].some((one) => options?.get(one))
    )
      throw unusable(
        'The collection could drop a keyset, or take one for another. Make it without capped, timeseries, expireAfterSeconds and collation.',
      )
    try {
      await server.write({ insert: collection, documents: [{ _id: idOf(scope), document }] })
      return true
    } catch (error) {
      if (error instanceof Failure && error.number === DUPLICATE_KEY) return false
      throw error
    }
  }

  return {
    read,
    async checkNotStandby() {
      if (await server.isPrimary()) return
      throw serviceError(
        "The keyset's server is not the primary of its replica set, and may lag behind. Connect to the set, without directConnection.",
        true,
      )
    },
    async tenants(name = '') {
      const found = await find({ '_id.name': name }, { _id: 1 })
      return found.flatMap((one) => one.get('_id')?.get('tenant')?.text || [])
    },
    now: async () => Number((await server.run({ hello: 1 })).localTime),
    async swap(expected, next, scope) {
      if (expected === undefined) return create(next, scope)
      const update = {
        q: { _id: idOf(scope), document: expected },
        u: { $set: { document: next } },
        ...EXACTLY,
      }
      return (await server.write({ update: collection, updates: [update] })) === 1
    },
  }
}

export async function withKeysets<T>(
  call: Call,
  work: (keysets: Keysets) => Promise<T>,
): Promise<T> {
  const { db, table, signal } = call
  if (!isMongo(db))
    throw invalidArgument(
      "mongoStore's db must be a mongodb:// or mongodb+srv:// URL, or a Db of mongodb.",
    )
  const server = await Server.open(db, { signal }, '').catch(failedTo(call))
  return work(keysetsIn(server, table.table))
    .catch(failedTo(call))
    .finally(() => server.close())
}

export async function locate(
  db: unknown,
  _table: TableName,
  other: unknown,
): ReturnType<InDatabase['locate']> {
  if (typeof db === 'string')
    return {
      name: nameInFull(db),
      isInside: typeof other === 'string' && db.trim() === other.trim(),
    }
  // A client makes a new Db at each call.
  const [own, theirs] = [db, other] as Db[]
  return {
    name: undefined,
    isInside: own?.client === theirs?.client && own?.databaseName === theirs?.databaseName,
  }
}
