// The statements that read or write a batch of rows. It travels as one parameter for each column, so no
// limit on parameters is ever near.
import { andFilter, compared, selectList } from '../clauses.js'
import {
  type AddParameter,
  type LockPolicy,
  quoted,
  type Statement,
  statementOf,
} from '../dialect.js'
import type { Layout, SqlColumn, Versions } from '../layout.js'
import type { Change, KeyPart, PrimaryKey } from '../store.js'

/** A name, and a value for each row. No value may hold a semicolon or be a dash, as hex and envelopes never do. */
type Field = readonly [name: string, values: readonly unknown[]]

export const parameter = (position: number): string => `$${position}`

/**
 * The batch as `v`, with each row's number as `n`, joined to the table. Both ends handle a plain list
 * faster than an array's literal. It begins with a separator, or one empty value would be taken for none.
 */
function joined(
  layout: Layout,
  keys: readonly PrimaryKey[],
  more: readonly Field[],
  add: AddParameter,
): string {
  const keyFields = layout.keys.map(
    (column, i): Field => [`k${i}`, keys.map((key) => column.encode(key[i] as KeyPart))],
  )
  const fields = [...keyFields, ...more]
  const lists = fields.map(([, values]) => `;${values.map((value) => value ?? '-').join(';')}`)
  // The subquery hides the batch's size, or the planner would scan a middling table for every batch.
  const arrays = lists.map((list) => `(SELECT (string_to_array(${add(list)}, ';', '-'))[2:])`)
  const names = fields.map(([name]) => name)
  const isRow = layout.keys.map((key, i) => compared(key, '=', `v.k${i}`)).join(' AND ')
  return `unnest(${arrays.join(', ')}) WITH ORDINALITY AS v(${names.join(', ')}, n) WHERE ${isRow}`
}

export function lookUp(
  layout: Layout,
  keys: readonly PrimaryKey[],
  lock?: LockPolicy,
): Statement[] {
  // The weaker lock lets foreign keys be checked. But the update may need the stronger, and one
  // who waits must not do so with the weaker in hand.
  const locking = lock ? ` FOR ${lock === 'wait' ? 'UPDATE' : 'NO KEY UPDATE'} OF t` : ''
  const skipping = lock === 'give way' ? ' SKIP LOCKED' : ''
  const select = `SELECT ${selectList(layout)} FROM ${layout.source}`
  return [
    statementOf(
      parameter,
      (add) =>
        `${select}, ${joined(layout, keys, [], add)}${andFilter(layout, add)}${locking}${skipping}`,
    ),
  ]
}

function updating(
  layout: Layout,
  positions: readonly number[],
  changes: readonly Change[],
  more: readonly Field[],
  add: AddParameter,
): string {
  const columnAt = (position: number): SqlColumn => layout.columns[position] as SqlColumn
  const cells = positions.map(
    (at): Field => [`c${at}`, changes.map(({ after }) => columnAt(at).encode(after[at]))],
  )
  const assignments = positions.map(
    (at) => `${quoted(columnAt(at).name)} = ${columnAt(at).bind(`v.c${at}`)}`,
  )
  const keys = changes.map(({ key }) => key)
  const batch = joined(layout, keys, [...cells, ...more], add)
  return `UPDATE ${layout.source} SET ${assignments.join(', ')} FROM ${batch}`
}

export function update(
  layout: Layout,
  positions: readonly number[],
  changes: readonly Change[],
): Statement[] {
  return [statementOf(parameter, (add) => updating(layout, positions, changes, [], add))]
}

export function updateVersions(
  layout: Layout,
  positions: readonly number[],
  changes: readonly Change[],
): Statement {
  const { select, stillHold } = layout.versions as Versions
  const versions: Field = ['version', changes.map(({ version }) => version)]
  const cells = layout.columns.map((column, i) => `${column.select} AS c${i}`).join(', ')
  return statementOf(
    parameter,
    (add) =>
      `${updating(layout, positions, changes, [versions], add)} AND ${select} = v.version ` +
      `AND ${stillHold(add)}${andFilter(layout, add)} RETURNING v.n::text AS n, ${cells}`,
  )
}
