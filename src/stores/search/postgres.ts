// Every relation of a PostgreSQL database. Rows are paged by their place on disk, which needs neither
// a key nor, as a cursor would, a transaction.
import { Buffer } from 'node:buffer'
import { type Dialect, quoted } from '../dialect.js'
import { failInDatabase } from '../errors.js'
import type { Content, OpenTransactions } from '../store.js'
import {
  BATCH_BYTES,
  type Listing,
  type Obstacle,
  type Replication,
  type Searcher,
  type SqlRelation,
  whileOpen,
} from './searcher.js'

type Select = (sql: string) => Promise<unknown[][]>

interface Listed {
  readonly oid: string
  readonly schema: string
  readonly table: string
  readonly kind: string
  readonly version: string
  readonly partOf: SqlRelation['partOf'] | null
  /** `type` is beneath any domains, and null unless it is PostgreSQL's own. */
  readonly columns: { name: string; type: string | null }[] | null
  readonly isPopulated: boolean
  readonly isOthers: boolean
  readonly isPermitted: boolean
  readonly isFiltered: boolean
}

interface Server {
  readonly database: string
  readonly hasLargeObjects: boolean
}

const FIRST_USER_OID = 16_384
const BLOCKS_AT_ONCE = 32
const PIECE_BYTES = 4 * BATCH_BYTES
const OBJECTS_AT_ONCE = 100

/** Too short for any envelope, or numbers. Every other type is searched, known or not. */
const TEXTLESS = new Set(
  `bool char int2 int4 int8 float4 float8 numeric money oid uuid date time timetz timestamp
  timestamptz interval inet cidr macaddr macaddr8`.split(/\s+/),
)

// Partitioned tables and composite types store nothing, but a change to them hides what others store.
const RELATIONS = `
  WITH RECURSIVE bases AS (
    SELECT oid, CASE WHEN typnamespace = 'pg_catalog'::regnamespace THEN typname END AS base
    FROM pg_catalog.pg_type WHERE typtype <> 'd'
    UNION ALL
    SELECT domain.oid, base FROM pg_catalog.pg_type AS domain JOIN bases ON bases.oid = typbasetype
  ), attributes AS (
    SELECT attrelid, string_agg(a.xmin::text, ' ' ORDER BY attnum) AS versions,
      json_agg(json_build_object('name', attname, 'type', base) ORDER BY attnum)
        FILTER (WHERE NOT attisdropped) AS columns
    FROM pg_catalog.pg_attribute AS a LEFT JOIN bases ON bases.oid = atttypid
    WHERE attnum > 0 AND attrelid >= ${FIRST_USER_OID} GROUP BY attrelid
  )
  SELECT c.oid::text, nspname AS schema, relname AS table, relkind AS kind, columns,
    concat_ws(' ', c.oid, relfilenode, c.xmin, n.xmin, versions) AS version,
    (SELECT json_build_object('schema', rn.nspname, 'table', r.relname)
      FROM pg_catalog.pg_class AS r JOIN pg_catalog.pg_namespace AS rn ON rn.oid = r.relnamespace
      WHERE c.relispartition AND r.oid = pg_partition_root(c.oid)) AS "partOf",
    relispopulated AS "isPopulated",
    pg_is_other_temp_schema(n.oid) AS "isOthers",
    has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT') AS "isPermitted",
    row_security_active(c.oid) AS "isFiltered"
  FROM pg_catalog.pg_class AS c JOIN pg_catalog.pg_namespace AS n ON n.oid = relnamespace
    LEFT JOIN attributes ON attrelid = c.oid
  WHERE c.oid >= ${FIRST_USER_OID} AND relkind IN ('r', 'm', 'f', 'p', 'c')
  ORDER BY nspname, relname`

const SERVER = `
  SELECT current_database() AS database,
    EXISTS (SELECT FROM pg_catalog.pg_largeobject_metadata) AS "hasLargeObjects"`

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

function asBytes(name: string, type: string | null): string {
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

function obstacleOf(listed: Listed): Obstacle | undefined {
  if (listed.isOthers) return 'temporary'
  if (!listed.isPopulated) return 'unpopulated'
  if (!listed.isPermitted) return 'no permission'
  return listed.isFiltered ? 'row security' : undefined
}

function toRelation(select: Select, database: string, listed: Listed): SqlRelation {
  const { oid, schema, table, kind, version } = listed
  const stored = kind === 'r' || kind === 'm' ? (listed.columns ?? []) : []
  const columns = stored.filter(({ type }) => !TEXTLESS.has(type ?? ''))
  // Partitions and children are listed themselves, with any columns of their own.
  const source = `ONLY ${quoted(schema)}.${quoted(table)} AS t`
  const values = columns.map(({ name, type }) => asBytes(name, type))
  const obstacle = columns.length > 0 ? obstacleOf(listed) : undefined
  return {
    place: { database, schema, table },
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
export function postgresSearcher(query: Dialect['query'], isShared: boolean): Searcher {
  const select: Select = (sql) => query({ sql, parameters: [] })
  async function read<T>(sql: string): Promise<T[]> {
    const rows = await select(`SELECT to_json(found)::text FROM (${sql}) AS found`)
    return rows.map(([json]) => JSON.parse(String(json)))
  }

  async function list(): Promise<Listing> {
    const [{ database, ...server }] = (await read<Server>(SERVER)) as [Server]
    const relations = (await read<Listed>(RELATIONS)).map((one) =>
      toRelation(select, database, one),
    )
    if (server.hasLargeObjects) relations.push(largeObjects(select, database))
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
