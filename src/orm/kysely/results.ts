// Decrypts the rows of a result, and the JSON objects inside them.
import { isRecord } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import { fromHex, toHex } from '../../platform/encoding.js'
import type { Task } from '../../task.js'
import { forDriver } from '../fields.js'
import { keyFor, type Opening, openRows, type Row, type Selected } from '../reads.js'
import { type Field, guardedIn, type Statement } from './names.js'
import { keyBeside } from './outputs.js'

export type Opener = (rows: readonly Row[]) => Task<void>

const IN_ROW: Opening<string> = { toClient: forDriver }

/** Values inside JSON are as the database would have put them there. */
const IN_JSON: Opening<string> = {
  fromDriver: (cell, { field }) =>
    field.output === 'bytes' && typeof cell === 'string' && cell.startsWith('\\x')
      ? fromHex(cell.slice(2))
      : cell,
  toClient(value) {
    if (value instanceof Date) return value.toISOString()
    return value instanceof Uint8Array ? `\\x${toHex(value)}` : value
  },
}

/** An empty one is what a query has put in place of NULL. */
const objectsIn = (value: unknown): Row[] =>
  [value]
    .flat(Number.POSITIVE_INFINITY)
    .filter((one): one is Row => isRecord(one) && Object.keys(one).length > 0)

/** Some drivers give JSON as text, and the application then expects text. */
function* openJson(rows: readonly Row[], key: string, open: Opener): Task<void> {
  const values = rows.map((row) => (typeof row[key] === 'string' ? JSON.parse(row[key]) : row[key]))
  yield* open(values.flatMap(objectsIn))
  for (const [i, row] of rows.entries())
    if (typeof row[key] === 'string') row[key] = JSON.stringify(values[i])
}

/** It selects the other cells that the values need, so the statement is complete only after this. */
export function openerOf(all: readonly Field[], statement: Statement, opening = IN_ROW): Opener {
  const { run, added, tables } = statement
  // Of two columns with one name, a row has the later.
  const fields = [...new Map(all.map((field) => [field.key, field])).values()].filter(guardedIn)
  const selected = fields.flatMap((field): Selected<string>[] => {
    const { column, key } = field
    if (!column || column.index) return []
    if (opening === IN_JSON && column.storage === 'bytes' && tables.family !== 'postgres')
      throw column.error(
        'and is stored as bytes, which this database cannot put into JSON. Use a join.',
      )
    const keys = new Map(column.needs.all.map(({ holder }) => [holder, field.keyOf(holder)]))
    return [
      { key, column, keyOf: ({ holder }) => keys.get(holder) ?? keyBeside(all, field, holder) },
    ]
  })
  const nested = fields.flatMap(({ key, packed }) =>
    packed ? [[key, openerOf(packed, statement, IN_JSON)] as const] : [],
  )

  return function* (rows) {
    const [first] = rows
    if (first === undefined) return
    const missing = fields.find(({ key }) => keyFor(key, first) === undefined)
    if (missing) {
      throw invalidArgument(
        `The result has no column "${missing.key}" to decrypt. If the driver renames columns, use Kysely's CamelCasePlugin instead.`,
      )
    }
    yield* openRows(run, rows, selected, { added, ...opening })
    for (const [key, open] of nested) yield* openJson(rows, keyFor(key, first) as string, open)
    for (const { name, key } of fields.filter((field) => field.name !== field.key)) {
      for (const row of rows) {
        row[name] = row[key]
        delete row[key]
      }
    }
  }
}
