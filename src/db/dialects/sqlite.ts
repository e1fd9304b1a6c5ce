import { isBytes } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import { copyOf } from '../../platform/bytes.js'
import { fromHex, toHex } from '../../platform/encoding.js'
import {
  type Change,
  type Dialect,
  type Fault,
  type KeyColumn,
  type KeyPart,
  type Names,
  quoted,
  type Shape,
  shapeOf,
  type ValueColumn,
} from './dialect.js'
import { RowStatements } from './one-by-one.js'

interface Statement {
  raw(): Statement
  safeIntegers(): Statement
  all(parameters: unknown[]): unknown[][]
  run(parameters: unknown[]): { changes: number }
}

/** A database of better-sqlite3. */
export interface SqliteClient {
  prepare(sql: string): Statement
  transaction<T>(work: () => T): { immediate(): T }
}

interface Column {
  readonly name: string
  readonly keyPosition: number
  readonly type: string
  readonly collation: string | undefined
}

const KEY_COLLATIONS = `SELECT part.name, part.coll
  FROM pragma_index_list(?, ?) AS list, pragma_index_xinfo(list.name, ?) AS part
  WHERE list.origin = 'pk' AND part.key`

function encodeKey(part: KeyPart): unknown {
  if (typeof part === 'string') return part
  if ('hex' in part) return fromHex(part.hex)
  return 'integer' in part ? BigInt(part.integer) : part.real
}

function toKey(column: Column): KeyColumn {
  const name = quoted(column.name)
  // Any other column turns the text of an integer back into the integer, exactly.
  const isUntyped = /^(|.*BLOB.*|ANY)$/i.test(column.type)
  return {
    name: column.collation ? `${name} COLLATE ${quoted(column.collation)}` : name,
    isBindable: true,
    select: `t.${name}`,
    bind: (parameter) => parameter,
    encode: encodeKey,
    decode(value) {
      if (isBytes(value)) return { hex: toHex(value) }
      if (typeof value === 'number') return { real: value }
      return typeof value === 'bigint' && isUntyped ? { integer: String(value) } : String(value)
    },
  }
}

function toValue(column: Column): ValueColumn {
  const name = quoted(column.name)
  return {
    name,
    output: /BLOB|BINARY/i.test(column.type) ? 'bytes' : 'text',
    isLoose: true,
    size: `length(t.${name})`,
    // SQLite does not enforce a declared length.
    width: Number.POSITIVE_INFINITY,
    select: `t.${name}`,
    bind: (parameter) => parameter,
    encode: (cell) => cell ?? null,
    decode(value) {
      if (isBytes(value)) return copyOf(value)
      return typeof value === 'string' || value === null ? value : undefined
    },
  }
}

export function sqlite(client: SqliteClient, close: () => Promise<void>): Dialect {
  const reader = (sql: string): Statement => client.prepare(sql).raw().safeIntegers()

  async function query(sql: string, parameters: unknown[]): Promise<unknown[][]> {
    // The driver is synchronous, and a long run must not starve the event loop.
    await new Promise(setImmediate)
    return reader(sql).all(parameters)
  }

  async function describe(names: Names): Promise<Shape | undefined> {
    const schema = names.schema ?? 'main'
    const schemas = await query('SELECT 1 FROM pragma_database_list WHERE name = ?', [schema])
    if (schemas.length === 0) return undefined
    const rows = await query('SELECT name, type, pk FROM pragma_table_info(?, ?)', [
      names.table,
      schema,
    ])
    if (rows.length === 0) return undefined
    const collations = new Map(
      (await query(KEY_COLLATIONS, [names.table, schema, schema])) as [string, string][],
    )
    const columns = rows.map(([name, type, position]) => ({
      name: String(name),
      type: String(type),
      collation: collations.get(String(name)),
      keyPosition: Number(position),
    }))
    const shape = shapeOf(
      `${quoted(schema)}.${quoted(names.table)}`,
      columns,
      names,
      toKey,
      toValue,
    )

    const isKeyless = shape.keys.map(({ name }) => `${name} IS NULL`).join(' OR ')
    if ((await query(`SELECT 1 FROM ${shape.table} WHERE ${isKeyless} LIMIT 1`, [])).length > 0) {
      throw invalidArgument(
        `Some rows of "${names.table}" have NULL in their primary key. Give them a key.`,
      )
    }
    return shape
  }

  async function swap(shape: Shape, changes: readonly Change[]): Promise<boolean[]> {
    // Without OR ABORT, a constraint's own ON CONFLICT REPLACE would delete the other row.
    const statements = new RowStatements(
      shape,
      `${shape.value.select} = ? COLLATE BINARY`,
      'UPDATE OR ABORT',
    )
    const [update, readBack] = [client.prepare(statements.update), reader(statements.readBack)]

    function write(change: Change): boolean {
      if (update.run(statements.updateParameters(change)).changes === 0) return false
      statements.checkStored(change, readBack.all(statements.keyParameters(change))[0])
      return true
    }
    return client.transaction(() => changes.map(write)).immediate()
  }

  function faultOf(error: unknown): Fault {
    const code = String((error as { code?: unknown })?.code)
    if (/^SQLITE_(BUSY|LOCKED)/.test(code)) return 'busy'
    return /^SQLITE_(CONSTRAINT|TOOBIG)/.test(code) ? 'row' : 'other'
  }

  return { comparesRows: true, parameter: () => '?', query, describe, swap, faultOf, close }
}
