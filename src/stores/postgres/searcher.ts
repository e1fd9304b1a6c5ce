// Every relation of a PostgreSQL database. Rows are paged by their place on disk, which needs neither
// a key nor, as a cursor would, a transaction.

import { Buffer } from 'node:buffer'
import { failInDatabase } from '../sql/errors.js'
import {
  BATCH_BYTES,
  type Listing,
  type Obstacle,
  type Replication,
  type Searcher,
  type SqlRelation,
  whileOpen,
} from '../sql/inventory.js'
import { plainly, type Query, qualified, quoted } from '../sql/statements.js'
import type { Content, OpenTransactions } from '../store.js'
import { type CatalogueRelation, readRelations } from './catalogue.js'

type Select = (sql: string) => Promise<unknown[][]>

const BLOCKS_AT_ONCE = 32
const PIECE_BYTES = 4 * BATCH_BYTES
const OBJECTS_AT_ONCE = 100

/** Too short for any envelope, or numbers. Every other type is searched, known or not. */
const TEXTLESS = new Set(
  `bool char int2 int4 int8 float4 float8 numeric money oid uuid date time timetz timestamp
  timestamptz interval inet cidr macaddr macaddr8`.split(/\s+/),
)

const WITH_LARGE_OBJECTS =
  'SELECT current_database()::text WHERE EXISTS (SELECT FROM pg_catalog.pg_largeobject_metadata)'

// Every transaction locks its own id, even before it writes, and any role may see that. Autovacuum has no user.
const OPEN = `
  SELECT virtualxid, concat('session ', pid, ' of ', usename) AS name
  FROM pg_catalog.pg_locks JOIN pg_catalog.pg_stat_activity USING (pid)
  WHERE virtualxid = virtualtransaction AND datname = current_database()
    AND usesysid IS NOT NULL AND pid <> pg_backend_pid() ORDER BY pid`

const PREPARED = `
  SELECT transaction::text, concat('the prepared transaction ', transaction, ' of ', owner) AS name
  FROM pg_catalog.pg_prepared_xacts WHERE database = current_database() ORDER BY prepared`

const REPLICATION = `
  SELECT CASE WHEN pg_is_in_recovery() THEN 'standby'
    WHEN EXISTS (SELECT FROM pg_catalog.pg_subscription_rel) THEN 'has a source' ELSE 'none' END`

// Bytes inside an array or a composite are spelt as this says. It lasts to the transaction's end.
const BYTES_AS_HEX = "(SELECT set_config('bytea_output', 'hex', true)) IS NOT NULL"

const bytesOf = (hex: unknown): Uint8Array | null =>
  hex === null ? null : Buffer.from(String(hex), 'hex')

function asBytes(name: string, type: string): string {
  const value = `t.${quoted(name)}`
  if (type === 'bytea') return `${value}::bytea`
  if (type === 'bit' || type === 'varbit') return `varbit_send(${value})`
  // concat uses the type's own output, where a cast to text could be anyone's function.
  return `convert_to(pg_catalog.concat(${value}), getdatabaseencoding())`
}

async function* inPieces(
  select: Select,
  sqlFor: (offset: number) => string,
): AsyncGenerator<Uint8Array> {
  for (let offset = 0; ; offset += PIECE_BYTES) {
    const piece = bytesOf((await select(sqlFor(offset)))[0]?.[0] ?? null)
    if (piece !== null) yield piece
    if (piece?.length !== PIECE_BYTES) return
  }
}

/** Splits `[place, size]` pairs into runs that fit a batch. A row that fits none is a run of its own. */
function* runsOf(sized: unknown[][]): Generator<{ first: unknown; last: unknown; bytes: number }> {
  let run: { first: unknown; last: unknown; bytes: number } | undefined
  for (const [place, size] of sized) {
    if (run && run.bytes + Number(size) > BATCH_BYTES) {
      yield run
      run = undefined
    }
    run = { first: run?.first ?? place, last: place, bytes: (run?.bytes ?? 0) + Number(size) }
  }
  if (run) yield run
}

async function* rowsOf(
  select: Select,
  oid: string,
  source: string,
  values: readonly string[],
): AsyncGenerator<Content[][]> {
  const from = (condition: string): string =>
    `FROM ${source} WHERE ${BYTES_AS_HEX} AND ${condition}`
  const size = values.map((value) => `coalesce(octet_length(${value})::int8, 0)`).join(' + ')
  const cells = values.map((value, i) => `encode(${value}, 'hex') AS c${i}`).join(', ')
  const [blocks] = await select(
    `SELECT (pg_relation_size(${oid}::oid) / current_setting('block_size')::int8)::text`,
  )
  for (let block = 0; block < Number(blocks?.[0]); block += BLOCKS_AT_ONCE) {
    const inBlocks = `t.ctid >= '(${block},0)' AND t.ctid < '(${block + BLOCKS_AT_ONCE},0)'`
    const sized = await select(
      `SELECT t.ctid::text AS place, (${size})::text AS size ${from(inBlocks)} ORDER BY t.ctid`,
    )
    for (const { first, last, bytes } of runsOf(sized)) {
      if (bytes <= BATCH_BYTES) {
        const rows = await select(
          `SELECT ${cells} ${from(`t.ctid BETWEEN '${first}' AND '${last}'`)}`,
        )
        yield rows.map((row) => row.map(bytesOf))
        continue
      }
      const piece = (value: string, offset: number): string =>
        `SELECT encode(substr(${value}, ${offset + 1}, ${PIECE_BYTES}), 'hex') ${from(`t.ctid = '${first}'`)}`
      yield [values.map((value) => inPieces(select, (offset) => piece(value, offset)))]
    }
  }
}

function obstacleOf(listed: CatalogueRelation): Obstacle | undefined {
  if (listed.isOthers) return 'temporary'
  if (!listed.isPopulated) return 'unpopulated'
  if (!listed.isPermitted) return 'no permission'
  return listed.isFiltered ? 'row security' : undefined
}

function toRelation(select: Select, listed: CatalogueRelation): SqlRelation {
  const { oid, place, kind, version } = listed
  const stored = kind === 'r' || kind === 'm' ? listed.columns : []
  const columns = stored
    .map(({ name, base, isBuiltIn }) => ({ name, type: isBuiltIn ? base : '' }))
    .filter(({ type }) => !TEXTLESS.has(type))
  // Partitions and children are listed themselves, with any columns of their own.
  const source = `ONLY ${qualified(place)} AS t`
  const values = columns.map(({ name, type }) => asBytes(name, type))
  const obstacle = columns.length > 0 ? obstacleOf(listed) : undefined
  return {
    place,
    source,
    columns: columns.map(({ name }) => name),
    partOf: listed.partOf ?? undefined,
    version,
    obstacle: kind === 'f' ? 'foreign' : obstacle,
    rows: () => rowsOf(select, oid, source, values),
  }
}

/** Each object is a row of one cell. Only a superuser may read the table that holds their pages. */
function largeObjects(select: Select, database: string): SqlRelation {
  const source = 'pg_catalog.pg_largeobject_metadata AS t'
  const piece = (oid: unknown, offset: number): string =>
    `SELECT encode(lo_get(${oid}::oid, ${offset}, ${PIECE_BYTES}), 'hex')`
  async function* rows(): AsyncGenerator<Content[][]> {
    for (let after: unknown = 0; after !== undefined; ) {
      const objects = await select(
        `SELECT t.oid::text FROM ${source} WHERE t.oid > ${after}::oid ORDER BY t.oid LIMIT ${OBJECTS_AT_ONCE}`,
      )
      yield objects.map(([oid]) => [inPieces(select, (offset) => piece(oid, offset))])
      after = objects.at(-1)?.[0]
    }
  }
  return {
    place: { database, schema: 'pg_catalog', table: 'pg_largeobject' },
    source,
    changesIn: 'pg_catalog.pg_largeobject AS t',
    columns: ['data'],
    version: '',
    obstacle: undefined,
    rows,
  }
}

/** On a connection that is shared with the application, a snapshot holds no transaction. */
export function searcherOf(query: Query, isShared: boolean): Searcher {
  const select: Select = (sql) => query(plainly(sql))

  async function list(): Promise<Listing> {
    const [withObjects] = await select(WITH_LARGE_OBJECTS)
    const relations = (await readRelations(query)).map((one) => toRelation(select, one))
    if (withObjects) relations.push(largeObjects(select, String(withObjects[0])))
    return { relations }
  }

  /** In this order, since one that is open may end by being prepared. */
  async function* openTransactions(): AsyncGenerator<OpenTransactions> {
    yield* whileOpen(() => select(OPEN))
    yield* whileOpen(() => select(PREPARED), true)
  }

  const replication = async (): Promise<Replication> =>
    (await select(REPLICATION))[0]?.[0] as Replication

  /** Rolling back also lets go of the table's locks, of which the server has room for only so many. */
  async function isolate<T>(work: () => Promise<T>): Promise<T> {
    if (isShared) return work()
    const run = (sql: string): Promise<unknown> => select(sql).catch(failInDatabase)
    await run('SAVEPOINT everseal')
    return work().finally(async () => {
      await run('ROLLBACK TO everseal')
      await run('RELEASE everseal')
    })
  }

  return { list, isolate, openTransactions, replication }
}
