// Explains a write that a unique index refused, and finds the row that it collided with.
import { isRow } from './clauses.js'
import type { AddParameter } from './dialect.js'
import type { Layout, UniqueKey } from './layout.js'
import type { Reader } from './reader.js'
import { type Change, isSameCell, type Refusal } from './store.js'

const WHY =
  'A rotation lets duplicates in: one value is stored differently under two keys, or before and ' +
  'after it is encrypted, so the index cannot see that two rows are equal. Merge the rows or ' +
  'change one, and run again.'

export async function refusalOfDuplicate(
  reader: Reader,
  table: Layout,
  { key, before, after }: Change,
  reason: string,
): Promise<Refusal> {
  // The other row may be outside the filter, and is best found through the unique index.
  const layout = { ...table, source: table.unhintedSource ?? table.source, filter: [] }
  const changed = new Map(
    layout.columns.flatMap((column, i) =>
      isSameCell(before[i], after[i])
        ? []
        : [[column.name, (add: AddParameter) => column.bind(add(column.encode(after[i])))]],
    ),
  )

  function collides({ parts, predicate }: UniqueKey, add: AddParameter): string {
    const tests = parts.map(({ name, column, equals }) =>
      equals(
        changed.get(name)?.(add) ??
          `(SELECT ${column} FROM ${layout.source} WHERE ${isRow(layout, key, add)})`,
      ),
    )
    return `${tests.join(' AND ')} AND (${predicate ?? '1 = 1'}) AND NOT (${isRow(layout, key, add)})`
  }

  for (const unique of layout.uniqueKeys) {
    if (!unique.parts.some(({ name }) => changed.has(name))) continue
    // The refusal stands even if the role may not read the index's other columns.
    const others = await reader
      .keys((add) => `${collides(unique, add)} LIMIT 2`, layout)
      .catch(() => [])
    // Several can only mean a partial index whose condition is not known.
    if (others.length !== 1) continue
    const message = `Another row holds the same value, which the unique index "${unique.name}" forbids. ${WHY}`
    return { code: 'DUPLICATE', message, otherKey: others[0] }
  }
  return {
    code: 'DUPLICATE',
    message: `A unique index refused the new value (${reason}), and the other row was not found. The index may cover only a prefix or an expression, or belong to a table that a trigger writes to. ${WHY}`,
  }
}
