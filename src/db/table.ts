// One column of one table: reading it by key order, and writing it by compare-and-swap.

import { setTimeout as sleep } from 'node:timers/promises'
import { EversealError, invalidArgument } from '../errors.js'
import type { KeyRange } from './column-options.js'
import { connect, databaseError } from './connect.js'
import {
  type Cell,
  type Change,
  type Dialect,
  type KeyPart,
  type Names,
  type PrimaryKey,
  type Shape,
  StoredAltered,
} from './dialects/dialect.js'

export interface Row {
  readonly key: PrimaryKey
  readonly value: Cell
  readonly index: Cell
}

/** Whether a change was written, found its row changed, or was refused for the reason given. */
export type SwapResult = 'written' | 'changed' | EversealError

const BUSY_TRIES = 6
const PAGE_BYTES = 2 * 2 ** 20

function unstableKey(): EversealError {
  return new EversealError(
    'DATABASE_ERROR',
    'A primary key does not read back as it is stored, so it cannot be paged by.',
  )
}

function fail(error: unknown): never {
  throw databaseError(error)
}

export async function withTable<T>(
  db: unknown,
  names: Names,
  isReadOnly: boolean,
  use: (table: Table) => Promise<T>,
): Promise<T> {
  const dialect = await connect(db, isReadOnly)
  try {
    return await use(await findTable(dialect, names))
  } finally {
    await dialect.close()
  }
}

/** A dot is part of the name if there is such a table, and otherwise follows a schema. */
async function findTable(dialect: Dialect, names: Names): Promise<Table> {
  const dot = names.schema === undefined ? names.table.indexOf('.') : -1
  let shape = await dialect.describe(names).catch(fail)
  if (shape === undefined && dot > 0) {
    shape = await dialect
      .describe({ ...names, schema: names.table.slice(0, dot), table: names.table.slice(dot + 1) })
      .catch(fail)
  }
  if (shape !== undefined) return new Table(dialect, names, shape)
  throw invalidArgument(`There is no table "${names.table}". Check its case and its schema.`)
}

export class Table {
  readonly shape: Shape
  readonly #dialect: Dialect
  readonly #names: Names

  constructor(dialect: Dialect, names: Names, shape: Shape) {
    this.#dialect = dialect
    this.#names = names
    this.shape = shape
  }

  async withIndex(indexColumn: string | undefined): Promise<Table> {
    return indexColumn === this.#names.indexColumn
      ? this
      : findTable(this.#dialect, { ...this.#names, indexColumn })
  }

  /** As many rows as fit in `PAGE_BYTES`, and at least one. */
  async page(range: KeyRange, limit: number): Promise<Row[]> {
    const parameters: unknown[] = []
    const { table, value } = this.shape
    const inOrder = `${this.#within(range, parameters)} ORDER BY ${this.#keyList()}`
    const sizes = await this.#query(
      `SELECT ${value.size} FROM ${table} AS t WHERE ${inOrder} LIMIT ${limit}`,
      parameters,
    )
    let bytes = 0
    const tooMuch = sizes.findIndex(([size]) => {
      bytes += Number(size)
      return bytes > PAGE_BYTES
    })
    const rows = await this.#rows(
      `${inOrder} LIMIT ${tooMuch === -1 ? limit : Math.max(1, tooMuch)}`,
      parameters,
    )

    // Text that is not UTF-8 comes back mended, and would then find another place in the order.
    const mended = rows.filter(({ key }) =>
      key.some((part) => typeof part === 'string' && part.includes('\ufffd')),
    )
    for (const { key } of mended) if ((await this.row(key)) === undefined) throw unstableKey()
    if (rows.length > 0 && JSON.stringify(rows.at(-1)?.key) === JSON.stringify(range.after))
      throw unstableKey()
    return rows
  }

  async row(key: PrimaryKey): Promise<Row | undefined> {
    if (key.length !== this.shape.keys.length) return undefined
    const parameters: unknown[] = []
    const terms = key.map((_, i) => this.#term(key, i, '=', parameters))
    return (await this.#rows(terms.join(' AND '), parameters))[0]
  }

  async count(range: KeyRange): Promise<number> {
    const parameters: unknown[] = []
    const sql = `SELECT count(*) FROM ${this.shape.table} AS t WHERE ${this.#within(range, parameters)}`
    return Number((await this.#query(sql, parameters))[0]?.[0])
  }

  /** The key of the `position`th row after `after`, counting from 1. */
  async keyAt(after: PrimaryKey | undefined, position: number): Promise<PrimaryKey | undefined> {
    const parameters: unknown[] = []
    const condition = `${this.#within({ after }, parameters)} ORDER BY ${this.#keyList()} LIMIT 1 OFFSET ${position - 1}`
    const [row] = await this.#select(this.shape.keys, condition, parameters)
    return row && this.#keyOf(row)
  }

  /** A row that is locked, or that the database refuses, does not keep the rest of the batch from being written. */
  async swap(changes: readonly Change[]): Promise<SwapResult[]> {
    if (changes.length === 0) return []
    try {
      const written = await this.#patiently(() => this.#dialect.swap(this.shape, changes))
      return written.map((isWritten) => (isWritten ? 'written' : 'changed'))
    } catch (error) {
      const fault = error instanceof StoredAltered ? 'row' : this.#dialect.faultOf(error)
      if (fault !== 'row' && fault !== 'locked') throw databaseError(error)
      if (changes.length === 1) return [refusal(error)]
      const half = changes.length >> 1
      return [
        ...(await this.swap(changes.slice(0, half))),
        ...(await this.swap(changes.slice(half))),
      ]
    }
  }

  async #rows(condition: string, parameters: unknown[]): Promise<Row[]> {
    const { keys, value, index } = this.shape
    const columns = [...keys, value, ...(index ? [index] : [])]
    const rows = await this.#select(columns, condition, parameters)
    return rows.map((row) => ({
      key: this.#keyOf(row),
      value: value.decode(row[keys.length]),
      index: index?.decode(row[keys.length + 1]),
    }))
  }

  #select(
    columns: readonly { select: string }[],
    condition: string,
    parameters: unknown[],
  ): Promise<unknown[][]> {
    const list = columns.map(({ select }, i) => `${select} AS c${i}`).join(', ')
    return this.#query(
      `SELECT ${list} FROM ${this.shape.table} AS t WHERE ${condition}`,
      parameters,
    )
  }

  #keyOf(row: unknown[]): PrimaryKey {
    return this.shape.keys.map((column, i) => column.decode(row[i]))
  }

  #query(sql: string, parameters: unknown[]): Promise<unknown[][]> {
    return this.#patiently(() => this.#dialect.query(sql, parameters)).catch(fail)
  }

  async #patiently<T>(work: () => Promise<T>): Promise<T> {
    for (let tries = 1; ; tries++) {
      try {
        return await work()
      } catch (error) {
        if (tries === BUSY_TRIES || this.#dialect.faultOf(error) !== 'busy') throw error
        await sleep(25 * 2 ** tries * (1 + Math.random()))
      }
    }
  }

  #keyList(): string {
    return this.shape.keys.map(({ name }) => `t.${name}`).join(', ')
  }

  #within({ after, through }: KeyRange, parameters: unknown[]): string {
    const lower = after ? this.#compare(after, '>', parameters) : '1 = 1'
    return through ? `${lower} AND ${this.#compare(through, '<=', parameters)}` : lower
  }

  #compare(key: PrimaryKey, operator: '>' | '<=', parameters: unknown[]): string {
    if (key.length !== this.shape.keys.length)
      throw invalidArgument("range does not fit this table's key.")
    if (this.#dialect.comparesRows) {
      return `(${this.#keyList()}) ${operator} (${key.map((_, i) => this.#bound(key, i, parameters)).join(', ')})`
    }
    const alternatives = key.map((_, last) => {
      const strict = last === key.length - 1 ? operator : operator.charAt(0)
      return key
        .slice(0, last + 1)
        .map((_, i) => this.#term(key, i, i < last ? '=' : strict, parameters))
        .join(' AND ')
    })
    return `(${alternatives.join(' OR ')})`
  }

  #term(key: PrimaryKey, i: number, operator: string, parameters: unknown[]): string {
    return `t.${this.shape.keys[i]?.name} ${operator} ${this.#bound(key, i, parameters)}`
  }

  #bound(key: PrimaryKey, i: number, parameters: unknown[]): string | undefined {
    const column = this.shape.keys[i]
    return column?.bind(this.#dialect.parameter(parameters.push(column.encode(key[i] as KeyPart))))
  }
}

/** Gives the code and not the message, which may quote the row. */
function refusal(error: unknown): EversealError {
  const { code, constraint } = error as { code?: string; constraint?: string }
  const message =
    error instanceof StoredAltered
      ? "The database would have stored something else than it was given. Check the column's type and triggers."
      : `The database refused the new value (${[code, constraint].filter(Boolean).join(', ')}). Check its constraints, locks and limits.`
  return new EversealError('DATABASE_ERROR', message)
}
