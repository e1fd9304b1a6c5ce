// Has the guard check each table when a database first meets it.
import { SQL, sql, type Table } from 'drizzle-orm'
import {
  columnsOf,
  type Dialect,
  fieldOf,
  identityOf,
  originalNameOf,
  partsOf,
  schemaOf,
} from './internals.js'
import { is } from './is.js'
import { constraintsOf, type Guard, guardedAmong, guardOf } from './tables.js'
import { checkSchemaText } from './text.js'

/** A column with a length or a direction after it is not. */
const isComputed = (part: unknown): boolean => is(part, SQL) && !fieldOf(partsOf(part)[0])

function checkConstraints(dialect: Dialect, table: Table): void {
  const { checks, indexes, policies = [], foreignKeys } = constraintsOf(table)
  const referenced = foreignKeys.flatMap((key) => key.reference().foreignColumns)
  const key = guardedAmong(dialect, referenced)
  if (key) throw key.refusal('a primary or foreign key')

  const expressions = [
    ...checks.map(({ value }) => value),
    ...indexes.flatMap(({ config }) => [config.where, ...config.columns.filter(isComputed)]),
    ...policies.flatMap(({ using, withCheck }) => [using, withCheck]),
    ...Object.values(columnsOf(table)).map(({ generated }) =>
      typeof generated?.as === 'function' ? generated.as() : generated?.as,
    ),
  ]
  for (const one of expressions)
    if (one) checkSchemaText(dialect, typeof one === 'string' ? sql.raw(one) : one, table)
}

/** What a database has been told about its tables. */
interface Known {
  readonly checked: WeakSet<object>
  /** By `schema.table`, each different definition of it. */
  readonly definitions: Map<string, Map<string, Guard>>
}

const knownTo = new WeakMap<Dialect, Known>()

export function checkedGuardOf(dialect: Dialect, table: Table): Guard {
  const guard = guardOf(dialect, table)
  const known: Known = knownTo.get(dialect) ?? { checked: new WeakSet(), definitions: new Map() }
  if (known.checked.has(identityOf(table))) return guard
  guard.checkSchema()
  checkConstraints(dialect, table)

  const name = `${schemaOf(table)}.${originalNameOf(table)}`
  const definitions = known.definitions.get(name) ?? new Map<string, Guard>()
  for (const other of definitions.values()) {
    guard.checkAgrees(other, 'another table object')
    other.checkAgrees(guard, 'another table object')
  }
  known.definitions.set(name, definitions.set(JSON.stringify(guard.signatures), guard))
  known.checked.add(identityOf(table))
  knownTo.set(dialect, known)
  return guard
}
