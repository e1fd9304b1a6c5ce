import { invalidArgument } from '../../errors.js'
import { fromHex, toHex } from '../../platform/encoding.js'
import {
  type Change,
  type Dialect,
  type Fault,
  inTransaction,
  type KeyColumn,
  type Names,
  qualified,
  quoted,
  type Shape,
  StoredAltered,
  shapeOf,
  unusableType,
  type ValueColumn,
} from './dialect.js'

/** One connection of `pg`, or PGlite. */
export interface PostgresClient {
  query(sql: string, parameters?: unknown[]): Promise<{ rows: object[] }>
  /** PGlite's, which keeps other users of its one connection out. */
  transaction?<T>(work: (client: PostgresClient) => Promise<T>): Promise<T>
}

interface Column {
  readonly name: string
  readonly keyPosition: number
  /** As SQL spells it, quoted by the server. */
  readonly declared: string
  /** Beneath any domains. */
  readonly base: string
  readonly modifier: number
}

const COLUMNS = `
  WITH RECURSIVE typed AS (
    SELECT attname, attnum, format_type(atttypid, atttypmod) AS declared, atttypid AS base, atttypmod AS modifier
    FROM pg_attribute WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped
    UNION ALL
    SELECT attname, attnum, declared, typbasetype, typtypmod
    FROM typed JOIN pg_type ON pg_type.oid = base WHERE typtype = 'd'
  )
  SELECT attname::text AS a, declared AS b, typname::text AS c, modifier::text AS d,
    coalesce(array_position(conkey, attnum), 0)::text AS e
  FROM typed JOIN pg_type ON pg_type.oid = base AND typtype <> 'd'
  LEFT JOIN pg_constraint ON conrelid = to_regclass($1) AND contype = 'p'
  ORDER BY attnum`

const HAZARDS = `
  SELECT row_security_active(oid)::text AS a,
    (relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = pg_class.oid))::text AS b
  FROM pg_class WHERE oid = to_regclass($1)`

const TEXT_TYPES = ['text', 'varchar', 'bpchar', 'citext']
const BINDABLE_TYPES = [...TEXT_TYPES, 'int2', 'int4', 'int8', 'numeric', 'uuid', 'bytea']
/** A length modifier includes the four bytes of the value's own header. */
const MODIFIER_OFFSET = 4

function toKey({ name: given, declared, base }: Column): KeyColumn {
  // Their text depends on the session's settings, and may be rounded.
  if (base.startsWith('float')) throw unusableType('key', given, declared)
  const name = quoted(given)
  const common = { name, isBindable: BINDABLE_TYPES.includes(base) }
  if (base === 'bytea') {
    return {
      ...common,
      select: `encode(t.${name}, 'hex')`,
      bind: (parameter) => `decode(${parameter}, 'hex')`,
      encode: (part) => (part as { hex: string }).hex,
      decode: (hex) => ({ hex: String(hex) }),
    }
  }
  const asText = { ...common, encode: (part: unknown) => part, decode: String }
  // JSON spells times one way whatever the session's settings, and keeps the spaces of a char(n).
  if (base === 'timestamptz') {
    return {
      ...asText,
      select: `to_json(t.${name} AT TIME ZONE 'UTC') #>> '{}'`,
      bind: (parameter) => `(${parameter}::text::timestamp AT TIME ZONE 'UTC')`,
    }
  }
  return {
    ...asText,
    select: ['date', 'timestamp', 'bpchar'].includes(base)
      ? `to_json(t.${name}) #>> '{}'`
      : `t.${name}::text`,
    bind: (parameter) => `${parameter}::text::${declared}`,
  }
}

function toValue({ name: given, declared, base, modifier }: Column, role: string): ValueColumn {
  const name = quoted(given)
  if (base === 'bytea') {
    return {
      name,
      output: 'bytes',
      size: `octet_length(t.${name})`,
      width: Number.POSITIVE_INFINITY,
      select: `encode(t.${name}, 'hex')`,
      bind: (parameter) => `decode(${parameter}, 'hex')`,
      encode: (cell) => (cell == null ? null : toHex(cell as Uint8Array)),
      decode: (hex) => (hex === null ? null : fromHex(String(hex))),
    }
  }
  if (!TEXT_TYPES.includes(base)) throw unusableType(role, given, declared)
  return {
    name,
    output: 'text',
    size: `octet_length(t.${name}::text)`,
    width: modifier > MODIFIER_OFFSET ? modifier - MODIFIER_OFFSET : Number.POSITIVE_INFINITY,
    select: `t.${name}::text`,
    // With no cast, a value that is too long is an error. A cast would cut it.
    bind: (parameter) => parameter,
    encode: (cell) => cell,
    decode: (text) => (text === null ? null : String(text)),
  }
}

/** The batch travels as arrays, so no limit on parameters is ever near. */
function swapStatements({ table, keys, value, index }: Shape): {
  update: string
  readBack: string
} {
  const fields = [...keys.map((_, i) => `k${i}`), 'before', 'after', 'token']
  const batch = `unnest(${fields.map((_, i) => `$${i + 1}::text[]`).join(', ')}) WITH ORDINALITY AS v(${fields.join(', ')}, n)`
  const isRow = keys.map((key, i) => `t.${key.name} = ${key.bind(`v.k${i}`)}`).join(' AND ')
  const holds = (column: ValueColumn, field: string): string =>
    `(${column.select}) COLLATE "C" IS NOT DISTINCT FROM v.${field}`
  return {
    update: `UPDATE ${table} AS t
      SET ${value.name} = ${value.bind('v.after')}${index ? `, ${index.name} = ${index.bind('v.token')}` : ''}
      FROM ${batch} WHERE ${isRow} AND ${holds(value, 'before')} RETURNING v.n::text`,
    readBack: `SELECT v.n::text FROM ${table} AS t, ${batch}
      WHERE ${isRow} AND ${holds(value, 'after')}${index ? ` AND ${holds(index, 'token')}` : ''}`,
  }
}

export function postgres(client: PostgresClient, close: () => Promise<void>): Dialect {
  async function query(sql: string, parameters: unknown[]): Promise<unknown[][]> {
    return (await client.query(sql, parameters)).rows.map(Object.values)
  }

  async function describe(names: Names): Promise<Shape | undefined> {
    const table = qualified(names)
    const rows = (await query(COLUMNS, [table])) as [string, string, string, string, string][]
    if (rows.length === 0) return undefined
    const [isFiltered, isInherited] = (await query(HAZARDS, [table]))[0] ?? []
    if (isInherited === 'true') {
      throw invalidArgument(
        `Other tables inherit from "${names.table}", so its key is not unique. Detach them first.`,
      )
    }
    if (isFiltered === 'true') {
      throw invalidArgument(
        `Row-level security could hide rows of "${names.table}". Connect as a role that bypasses it.`,
      )
    }
    const columns = rows.map(([name, declared, base, modifier, position]) => ({
      name,
      declared,
      base,
      modifier: Number(modifier),
      keyPosition: Number(position),
    }))
    return shapeOf(table, columns, names, toKey, toValue)
  }

  async function swap(shape: Shape, changes: readonly Change[]): Promise<boolean[]> {
    const { keys, value, index } = shape
    const parameters = [
      ...keys.map((column, i) => changes.map(({ key }) => column.encode(key[i] ?? ''))),
      changes.map(({ before }) => value.encode(before)),
      changes.map(({ after }) => value.encode(after)),
      changes.map((change) => index?.encode(change.index) ?? null),
    ]
    const { update, readBack } = swapStatements(shape)
    async function write(inside: PostgresClient): Promise<boolean[]> {
      const positions = async (sql: string): Promise<Set<number>> =>
        new Set(
          (await inside.query(sql, parameters)).rows.map(
            (row) => Number(Object.values(row)[0]) - 1,
          ),
        )
      // Deferred triggers too must have run before the values are read back.
      await inside.query('SET CONSTRAINTS ALL IMMEDIATE')
      if (changes.length > 1) await inside.query("SET LOCAL lock_timeout = '20ms'")
      const written = await positions(update)
      const intact = await positions(readBack)
      if ([...written].some((position) => !intact.has(position))) throw new StoredAltered()
      return changes.map((_, position) => written.has(position))
    }
    return client.transaction?.(write) ?? inTransaction(client, () => write(client))
  }

  function faultOf(error: unknown): Fault {
    const code = String((error as { code?: unknown })?.code)
    if (code === '55P03') return 'locked'
    if (code === '40001' || code === '40P01') return 'busy'
    return /^(22|23|27|44|54|P0)/.test(code) ? 'row' : 'other'
  }

  return {
    comparesRows: true,
    parameter: (position) => `$${position}`,
    query,
    describe,
    swap,
    faultOf,
    close,
  }
}
