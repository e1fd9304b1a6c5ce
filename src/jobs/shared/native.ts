// Which of a database's own types a column's declared type reads, and which it writes as plaintext.
import { isSpelt, type TypeName, VALUE_TYPES } from '../../columns/value-types.js'
import { EversealError } from '../../errors.js'
import { type Cell, isNative, type Native, NOT_JSON } from '../../stores/store.js'
import type { ColumnTarget } from './target.js'

const SPECIMENS: Partial<Record<Native['type'], unknown>> = {
  number: 0,
  boolean: true,
  date: new Date(0),
  json: {},
}

/** A type reads the values that it holds, as it does in the Mongoose adapter. */
const readersOf = (type: Native['type']): TypeName[] =>
  (Object.keys(VALUE_TYPES) as TypeName[]).filter((name) =>
    VALUE_TYPES[name].holds(SPECIMENS[type]),
  )

/** A quote inside a string is escaped, so no string can look like this. */
const NOT_JSON_INSIDE = `{${JSON.stringify(NOT_JSON)}:`

export function checkIsJson(text: string, pointer = ''): void {
  if (!text.includes(NOT_JSON_INSIDE) && !pointer.includes(NOT_JSON)) return
  throw new EversealError(
    'MALFORMED',
    'The value holds something that JSON lacks, such as a date or an id, and would lose its type. Convert that, or declare its fields one by one.',
  )
}

/** The text that the declared type reads it from. */
export function spellNative({ type, text }: Native, typeName: TypeName | undefined): string {
  if (!VALUE_TYPES[typeName ?? 'text'].holds(SPECIMENS[type])) {
    const [wanted] = readersOf(type)
    throw new EversealError(
      'MALFORMED',
      wanted
        ? `The stored value has a type of its own, which the column's does not read. Convert it, or declare a type such as '${wanted}'.`
        : 'The stored value has a type that no column reads, such as an id, or is ill-formed text. Convert it to text.',
    )
  }
  checkIsJson(text)
  return text
}

/** Where JSON is kept as it is, plain text is a string, and not the spelling of something else. */
export function isJsonString(
  { typeName, column }: Pick<ColumnTarget, 'typeName'> & Partial<Pick<ColumnTarget, 'column'>>,
  cell: Cell,
): boolean {
  return typeName === 'json' && column?.isSchemaless === true && typeof cell === 'string'
}

/** The plain cell for a value, if the column keeps it with its own type. */
export function toNative(
  { typeName, column, type }: ColumnTarget,
  value: unknown,
): Native | string | undefined {
  if (!column.isSchemaless || !isSpelt(type)) return undefined
  if (typeof value === 'string') return value
  if (typeName === 'date') return { type: 'date', text: (value as Date).toISOString() }
  if (typeof value === 'object') return { type: 'json', text: type.spell(value) as string }
  return { type: typeof value as Native['type'], text: Object.is(value, -0) ? '-0' : String(value) }
}

export const textIn = <T>(cell: T | Native): T | string => (isNative(cell) ? cell.text : cell)

/** As a tenant or a part. */
export const idIn = (cell: Cell): Cell => (isNative(cell) ? cell.id : cell)
