// The store that jobs see, for MongoDB. ../store.ts states its promises.
import { invalidArgument } from '../../errors.js'
import { whileOpen } from '../inventory.js'
import { codeOf } from '../sql/errors.js'
import { failure } from '../sql/inventory.js'
import { nameInFull } from '../sql/url.js'
import type { Doubt, Inventory, Place, Store, Table, TableName, TableOptions } from '../store.js'
import { inventoryOf } from './inventory.js'
import type { Server } from './server.js'
import { MongoTable } from './table.js'

const MAJORITY_WAIT_MS = 10_000

/** Finished commands, and the storage engine's calls. Only those show `$merge`, or a command that is under way. */
const WRITE_COUNTS = [
  { $collStats: { latencyStats: {}, storageStats: {} } },
  {
    $project: {
      counts: [
        '$latencyStats.writes.ops',
        ...['insert calls', 'update calls', 'modify', 'remove calls'].map(
          (name) => `$storageStats.wiredTiger.cursor.${name}`,
        ),
      ],
    },
  },
]

const NOT_PRIMARY =
  'The server is not the primary of its replica set, and may lag behind. Connect to the set, without directConnection.'

const changed = (message: string): Doubt<'CHANGED'> => ({ code: 'CHANGED', message })

export class MongoStore implements Store {
  readonly isShared = false
  readonly #db: unknown
  readonly #server: Server

  constructor(db: unknown, server: Server) {
    this.#db = db
    this.#server = server
  }

  async table(
    { schema, table }: TableName,
    columns: readonly string[],
    options: TableOptions = {},
  ): Promise<Table> {
    const server = this.#server
    if (schema !== undefined && schema !== server.name)
      throw invalidArgument(
        `The schema is given as "${schema}", and db is the database "${server.name}". Leave the schema out.`,
      )
    const entry = await server.describe(table).catch(server.fail)
    const type = entry?.get('type')?.text
    if (type === undefined)
      throw invalidArgument(
        `There is no collection "${table}" in "${server.name}". Check its case, and whether its model gives it a plural.`,
      )
    if (type !== 'collection')
      throw invalidArgument(
        `"${table}" is a ${type === 'view' ? type : 'time series'}, whose documents cannot be rewritten one by one.`,
      )
    const isCapped = entry?.get('options')?.get('capped')?.json === 'true'
    const refusal = isCapped
      ? `"${table}" is capped, so longer values would push its oldest documents out. Let the old values age out, or copy the documents to an ordinary collection.`
      : (await this.replication())?.message
    return new MongoTable(server, table, columns, options, refusal)
  }

  /** Any field may be in a collection. */
  async hasColumn({ schema = this.#server.name, table }: TableName): Promise<boolean> {
    const server = this.#server
    return schema !== server.name || (await server.describe(table).catch(server.fail)) !== undefined
  }

  nameOf({ database }: Place): string {
    return nameInFull(this.#db, database)
  }

  async replication(): ReturnType<Store['replication']> {
    const isPrimary = await this.#server.isPrimary().catch(this.#server.fail)
    return isPrimary ? undefined : { code: 'REPLICA', message: NOT_PRIMARY }
  }

  /** An idle transaction does not say what it has written, so each one counts. So does a write that is under way. */
  async *openTransactions(): ReturnType<Store['openTransactions']> {
    const server = this.#server
    const writes = [
      'insert',
      'update',
      'findAndModify',
      'bulkWrite',
      'pipeline.$merge',
      'pipeline.$out',
    ]
    const isWrite = [
      { op: { $in: ['insert', 'update'] } },
      ...writes.map((name) => ({ [`command.${name}`]: { $exists: true } })),
    ]
    const isHere = {
      $in: [{ $first: { $split: ['$ns', '.'] } }, [{ $literal: server.name }, 'admin']],
    }
    const pipeline = [
      { $currentOp: { allUsers: true, idleSessions: true } },
      { $match: { $or: [{ transaction: { $exists: true } }, { $or: isWrite, $expr: isHere }] } },
      { $project: { opid: 1, client: 1, 'lsid.id': 1, 'transaction.parameters.txnNumber': 1 } },
    ]
    const list = async (): Promise<string[][]> =>
      (await server.listed({ aggregate: 1, pipeline, cursor: {} }, { isAdmin: true })).map(
        ({ opid, client, lsid, transaction }) =>
          transaction
            ? [JSON.stringify([lsid, transaction]), `a transaction from ${client}`]
            : [String(opid), `the write with opid ${opid}, from ${client}`],
      )
    try {
      yield* whileOpen(list)
      return undefined
    } catch (error) {
      const message = `This user cannot tell whether a transaction is open, which could yet commit values under any key. Grant it the action inprog, which the role clusterMonitor has. The reason given: ${codeOf(error)}.`
      return { code: 'TRANSACTIONS_UNKNOWN', message }
    }
  }

  inventory(tables: readonly Table[]): Promise<Inventory> {
    return inventoryOf(this.#server, tables)
  }

  async snapshot<T>(
    tables: readonly Table[],
    work: () => Promise<T>,
    inventory?: Inventory,
  ): Promise<{ result: T; doubt: Doubt<'CHANGED'> | undefined }> {
    const server = this.#server
    const names = (inventory?.relations ?? tables).map(({ place }) => place.table)
    const begin =
      server.kind === 'standalone'
        ? this.#watchWrites(names)
        : this.#holdMoment((tables[0] as Table).place.table)
    const end = await begin.catch((error) => async () => this.#cannotTell(error))
    try {
      const result = await work()
      return { result, doubt: await end().catch((error) => this.#cannotTell(error)) }
    } finally {
      server.moment = undefined
    }
  }

  #cannotTell(error: unknown): Doubt<'CHANGED'> {
    const need =
      this.#server.kind === 'standalone'
        ? 'This user must have the action collStats.'
        : 'The primary must reach a majority of its members.'
    return changed(
      `The data may have changed during the scan. ${need} The reason given: ${codeOf(error)}.`,
    )
  }

  /** A snapshot has only what a majority has. A linearizable read waits for that to be everything, on a true primary. */
  async #holdMoment(collection: string): Promise<() => Promise<Doubt<'CHANGED'> | undefined>> {
    const server = this.#server
    const { operationTime } = await server.run({
      ...{ find: collection, filter: { _id: null }, projection: { _id: 1 }, singleBatch: true },
      ...{ readConcern: { level: 'linearizable' }, maxTimeMS: MAJORITY_WAIT_MS },
    })
    server.moment = operationTime
    return async () =>
      server.moment
        ? undefined
        : changed(
            'The server gave up its snapshot before the scan was done. Raise its minSnapshotHistoryWindowInSeconds above the time that a scan takes, and scan again.',
          )
  }

  /** A standalone server has no snapshots, but counts the writes to each collection since it started. */
  async #watchWrites(
    collections: readonly string[],
  ): Promise<() => Promise<Doubt<'CHANGED'> | undefined>> {
    const server = this.#server
    async function look(): Promise<string> {
      const counts: unknown[] = [(await server.run({ hello: 1 })).topologyVersion.processId]
      for (const aggregate of collections) {
        const [stats] = await server.listed({ aggregate, pipeline: WRITE_COUNTS, cursor: {} })
        if (stats?.counts.includes(null) !== false) throw failure('no count of writes')
        counts.push(stats.counts)
      }
      return counts.join()
    }
    const before = await look()
    return async () =>
      (await look()) === before
        ? undefined
        : changed(
            'Something wrote during the scan, and a standalone server has no snapshots. Scan when nothing writes, or make it a replica set, which needs only one member.',
          )
  }
}
