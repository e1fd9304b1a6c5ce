// The store and the table that jobs see, for any SQL database. store.ts states their promises.

import { readInteger } from '../../arguments.js'
import type { Stored } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { fromHex } from '../../platform/encoding.js'
import type {
  Change,
  Column,
  Doubt,
  Inventory,
  KeyColumn,
  KeyPart,
  KeyRange,
  Place,
  PrimaryKey,
  Row,
  Sampling,
  Store,
  SwapResult,
  Table,
  TableName,
  TableOptions,
  TableSchema,
} from '../store.js'
import type { Connection } from './connection.js'
import { type Description, type Dialect, LOCK_TIMEOUT_MS } from './dialect.js'
import { codeOf, databaseError, failInDatabase, UNCOMMITTED } from './errors.js'
import { SqlInventory } from './inventory.js'
import { type Layout, withBounds } from './layout.js'
import { addUnique, enforce, enforcement, stepsFor } from './planner.js'
import { Reader } from './reader.js'
import { Sampler } from './sampler.js'
import { rulesOf, sideEffectsOf } from './schema.js'
import { nameInFull } from './url.js'
import { Writer } from './writer.js'

const DOUBTS = {
  PARTITION: 'The table is only a part of another. Scan its parent.',
  NO_SNAPSHOT: "The table's engine cannot show all rows as of one moment. Convert it to InnoDB.",
  REPLICA:
    'The server is read-only or takes rows from another, and may lag behind. Scan the primary. If this is the primary now, remove its subscriptions, or run RESET REPLICA ALL.',
  REPLICATION_UNKNOWN:
    'This user cannot see whether the server is a replica. Grant it REPLICATION CLIENT, or in MariaDB REPLICA MONITOR.',
  TRANSACTIONS_UNKNOWN:
    'This connection cannot tell whether a transaction is open, which could yet commit values under any key. It must be able to read pg_locks and pg_stat_activity, to lock rows for reading in MySQL, or to write to a SQLite file.',
  CHANGED:
    'No snapshot could be held on this connection, and the data may have changed. Scan when ' +
    'nothing writes, or pass a pool or a URL (with SQLite, a URL of a database in WAL mode).',
}

function doubtOf<Code extends keyof typeof DOUBTS>(code: Code, more = ''): Doubt<Code> {
  return { code, message: DOUBTS[code] + more }
}

/** A change of schema locks a table for a moment, which should not end even an impatient job. */
const LEAST_READ_WAIT_MS = 1000

function readWaitOf({ lockTimeoutMs = LOCK_TIMEOUT_MS }: TableOptions): number {
  return Math.max(lockTimeoutMs, LEAST_READ_WAIT_MS)
}

export class SqlStore implements Store {
  readonly isShared: boolean
  readonly #db: unknown
  readonly #dialect: Dialect
  readonly #urlSchema: string | undefined

  constructor(db: unknown, { dialect, schema }: Connection, isShared: boolean) {
    this.isShared = isShared
    this.#db = db
    this.#dialect = dialect
    this.#urlSchema = schema
  }

  async table(
    name: TableName,
    columns: readonly string[],
    options: TableOptions = {},
  ): Promise<SqlTable> {
    const [{ schema, table }, usual] = [name, this.#urlSchema]
    if (schema !== undefined && usual !== undefined && schema !== usual) {
      throw invalidArgument(
        `The schema is given as "${schema}", and as "${usual}" in the URL. Leave one out.`,
      )
    }
    const description = await this.#describe(name, readWaitOf(options))
    if (description === undefined)
      throw invalidArgument(
        `There is no table "${table}". Check its case and its schema. ${UNCOMMITTED}`,
      )
    const layout = await description.layout(columns, options).catch(failInDatabase)
    return new SqlTable(this.#dialect, description, withBounds(layout, options), options)
  }

  async hasColumn(table: TableName, column: string): Promise<boolean> {
    const description = await this.#describe(table, LOCK_TIMEOUT_MS)
    return description?.columns.some(({ name }) => name === column) === true
  }

  /** A dot is part of the name if there is such a table, and otherwise follows a schema. */
  async #describe({ schema, table }: TableName, waitMs: number): Promise<Description | undefined> {
    const describe = (name: TableName): Promise<Description | undefined> =>
      this.#dialect.describe(name, waitMs).catch(failInDatabase)
    const found = await describe({ schema: schema ?? this.#urlSchema, table })
    const dot = schema === undefined ? table.indexOf('.') : -1
    if (found !== undefined || dot <= 0) return found
    return describe({ schema: table.slice(0, dot), table: table.slice(dot + 1) })
  }

  nameOf({ database }: Place): string {
    return nameInFull(this.#db, database)
  }

  async replication(): ReturnType<Store['replication']> {
    const replication = await this.#dialect.searcher.replication().catch(failInDatabase)
    if (replication === 'none') return undefined
    return doubtOf(replication === 'unknown' ? 'REPLICATION_UNKNOWN' : 'REPLICA')
  }

  async *openTransactions(tables: readonly Place[]): ReturnType<Store['openTransactions']> {
    try {
      yield* this.#dialect.searcher.openTransactions(tables)
      return undefined
    } catch (error) {
      return doubtOf('TRANSACTIONS_UNKNOWN', ` The reason given: ${codeOf(error)}.`)
    }
  }

  inventory(tables: readonly Table[]): Promise<Inventory> {
    const schemas = [this.#urlSchema ?? [], ...tables.map(({ place }) => place.schema)].flat()
    return SqlInventory.take(this.#dialect.query, this.#dialect.searcher, schemas)
  }

  async snapshot<T>(
    tables: readonly SqlTable[],
    work: () => Promise<T>,
    inventory?: SqlInventory,
  ): Promise<{ result: T; doubt: Doubt<'CHANGED'> | undefined }> {
    const sources = [...tables.map(({ layout }) => layout), ...(inventory?.sources ?? [])]
    let outcome: Promise<T> | undefined
    const isConsistent = await this.#dialect
      .snapshot(sources, async () => {
        outcome = work()
        await outcome
      })
      .catch(async (error) => {
        // An error of the work's own, such as an abort, is not the database's.
        await outcome
        throw databaseError(error)
      })
    const result = await (outcome as Promise<T>)
    return { result, doubt: isConsistent ? undefined : doubtOf('CHANGED') }
  }
}

export class SqlTable implements Table {
  readonly layout: Layout
  readonly place: Place
  readonly keys: readonly KeyColumn[]
  readonly rivalKeys: Table['rivalKeys']
  readonly columns: readonly Column[]
  readonly limitation: Table['limitation']
  readonly remains: string
  readonly writeRefusal: string | undefined
  readonly #description: Description
  readonly #reader: Reader
  readonly #writer: Writer

  constructor(dialect: Dialect, description: Description, layout: Layout, options: TableOptions) {
    const { anyType, onWait, lockTimeoutMs = LOCK_TIMEOUT_MS } = options
    readInteger(lockTimeoutMs, 'lockTimeoutMs', 0, 2 ** 31 - 1)
    this.layout = layout
    this.place = layout.place
    this.keys = layout.keys.map(({ name, isBindable }) => ({ name, isBindable, spell: spellKey }))
    this.rivalKeys = layout.rivalKeys
    this.columns = layout.columns
    this.limitation = layout.limitation && doubtOf(layout.limitation)
    this.remains = layout.remains
    this.writeRefusal = anyType
      ? 'A table that was opened with anyType can only be read.'
      : layout.writeRefusal
    this.#description = description
    this.#reader = new Reader(dialect, layout, readWaitOf(options))
    this.#writer = new Writer(dialect, layout, this.#reader, { lockTimeoutMs, onWait })
  }

  page(range: KeyRange, limit: number): Promise<Row[]> {
    return this.#reader.page(range, limit)
  }

  row(key: PrimaryKey): Promise<Row | undefined> {
    return this.#reader.row(key)
  }

  count(range: KeyRange): Promise<number> {
    return this.#reader.count(range)
  }

  keyAt(after: PrimaryKey | undefined, position: number): Promise<PrimaryKey | undefined> {
    return this.#reader.keyAt(after, position)
  }

  sampleEnvelopes(position: number, limit: number, how: Sampling = {}): Promise<Row[]> {
    return this.#reader.sampleEnvelopes(position, limit, how)
  }

  samplePages(limit: number): AsyncIterable<Row[]> {
    return new Sampler(this.#reader, this.layout, limit).pages()
  }

  async swap(changes: readonly Change[]): Promise<SwapResult[]> {
    if (changes.length > 0 && this.writeRefusal) throw invalidArgument(this.writeRefusal)
    return this.#writer.swap(changes)
  }

  async schema(): Promise<TableSchema> {
    const schema = await this.#description.schema().catch(failInDatabase)
    return {
      column: (name) => rulesOf(schema, name),
      sideEffects: (columns) => sideEffectsOf(schema, this.place.table, columns),
      addUnique: (columns, like) => addUnique(schema, columns, like),
      enforce: (column, output) => enforce(schema, this.place.table, column, output),
      enforcement: (column) => enforcement(schema, column).catch(failInDatabase),
      stepsFor: (needs) => stepsFor(schema, needs).catch(failInDatabase),
    }
  }
}

function spellKey(part: KeyPart): Stored {
  if (typeof part === 'string') return part
  if ('hex' in part) return fromHex(part.hex) as Uint8Array
  if ('integer' in part) return part.integer
  if (Number.isSafeInteger(part.real)) return String(part.real)
  throw invalidArgument('A value cannot be bound to a key that is a fraction.')
}
