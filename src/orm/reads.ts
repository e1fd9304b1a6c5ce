// Decrypts the rows of a result, each value with the other cells of its row that it needs.
import { located } from '../errors.js'
import { platform } from '../platform/index.js'
import type { Task } from '../task.js'
import type { ColumnInRow } from './in-row.js'
import type { PlainColumn } from './plain.js'
import type { Run } from './run.js'

export type Row = Record<string, unknown>

/** An encrypted column of a result. */
export interface Selected<H> {
  /** Its name in a row. */
  readonly key: string
  readonly column: ColumnInRow<H>
  /** The name that a plain cell of the same table's row has there, if the result has it. */
  keyOf(plain: PlainColumn<H>): string | undefined
}

/** In bytes. PostgreSQL cuts a longer name short, between characters, and MySQL does so later. */
const LONGEST_NAME = 63

/** The database may answer under the beginning of a long name, with which a shorter name may begin too. */
export function keyFor(name: string, row: Row): string | undefined {
  if (Object.hasOwn(row, name)) return name
  const isCut = (key: string): boolean => {
    const [next = ''] = name.slice(key.length)
    return name.startsWith(key) && platform.utf8Length(key + next) > LONGEST_NAME
  }
  return Object.keys(row).filter(isCut).sort().at(-1)
}

const LONGEST_KEY = 100

function failed<H>({ column, keyOf }: Selected<H>, row: Row, error: unknown): unknown {
  const key = column.needs.primaryKey.map((plain) => {
    const text = plain.textOf(row[keyOf(plain) ?? ''])
    return text && `${plain.name} ${JSON.stringify(text.slice(0, LONGEST_KEY))}`
  })
  const where = key.length > 0 && key.every(Boolean) ? ` in the row with ${key.join(' and ')}` : ''
  return located(`The column ${column.title} could not be read${where}.`, error)
}

export interface Opening<H> {
  /** Whether to wait for envelopes too, as a slow KDF deserves. */
  readonly alwaysWaits?: boolean
  /** The names of cells that were selected only for this, and are to be taken out. */
  readonly added?: readonly string[]
  fromDriver?(cell: unknown, column: ColumnInRow<H>): unknown
  /** It does not see NULL. */
  toClient?(value: unknown, column: ColumnInRow<H>): unknown
}

/** Decrypts rows in place. */
export function* openRows<H>(
  run: Run,
  rows: readonly Row[],
  selected: Iterable<Selected<H>>,
  { alwaysWaits = false, added = [], fromDriver, toClient }: Opening<H> = {},
): Task<void> {
  const inRows = (name: string | undefined): string | undefined =>
    name && keyFor(name, rows[0] ?? {})
  for (const [key, one] of new Map([...selected].map((one) => [inRows(one.key), one]))) {
    if (key === undefined) continue
    const { column } = one
    const { tenant, all } = column.needs
    const keys = new Map(all.map((plain) => [plain, inRows(one.keyOf(plain))]))
    if (tenant) {
      const filled = rows.filter((row) => row[key] != null)
      const ids = filled.flatMap((row) => tenant.textOf(row[keys.get(tenant) ?? '']) ?? [])
      yield* run.load(column.tenantCache, ids)
    }
    const unlikeLast = (one: Row, i: number): unknown =>
      one[key] === rows[i - 1]?.[key] ? null : one[key]
    const known = rows.length > 1 ? column.openKnown(() => rows.map(unlikeLast)) : []
    let [row, lastRow]: [Row, Row?] = [{}]
    let lastCell: unknown
    let value: unknown
    const cellOf = (plain: PlainColumn<H>): unknown => row[keys.get(plain) ?? '']
    const isAsBefore = (plain: PlainColumn<H>): boolean =>
      cellOf(plain) === lastRow?.[keys.get(plain) ?? '']
    for (let i = 0; i < rows.length; i++) {
      row = rows[i] as Row
      const given = row[key]
      if (given == null) continue
      try {
        const cell = fromDriver ? fromDriver(given, column) : given
        if (known[i] !== undefined && cell === given) value = known[i]
        // A join repeats a row for each of its children. An object is not shared, as it may be changed.
        else if (
          !lastRow ||
          cell !== lastCell ||
          typeof value === 'object' ||
          !all.every(isAsBefore)
        )
          value = yield* column.open(cell, run, cellOf, alwaysWaits)
        lastRow = row
        lastCell = cell
        row[key] = toClient && value != null ? toClient(value, column) : value
      } catch (error) {
        throw failed(one, row, error)
      }
    }
  }
  for (const key of added.flatMap((name) => inRows(name) ?? []))
    for (const row of rows) delete row[key]
}
