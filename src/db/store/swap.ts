// Compare-and-swap. The comparing is done here and not in SQL, since statements end up in logs and
// an old cell may be plaintext, or give it away.
import { decodeRow } from './clauses.js'
import type { Dialect, LockPolicy, Steps } from './dialect.js'
import { StoredAltered } from './errors.js'
import type { Layout } from './layout.js'
import { areSameCells, type Change, isSameCell } from './rows.js'

/** Says which changes it wrote. It throws `StoredAltered` if one does not read back. */
export function* swapSteps(
  dialect: Dialect,
  layout: Layout,
  changes: readonly Change[],
  lock: LockPolicy,
): Steps<boolean[]> {
  /** Keys must match exactly too: one that is merely equal would give another context. */
  function* holding(some: readonly Change[], side: 'before' | 'after'): Steps<Change[]> {
    const byKey = new Map(some.map((change) => [JSON.stringify(change.key), change]))
    const keys = some.map(({ key }) => key)
    const found: Change[] = []
    // A trigger may take a row out of the filter as it is written.
    const statements =
      side === 'before'
        ? dialect.lookUp(layout, keys, lock)
        : dialect.lookUp({ ...layout, filter: [] }, keys)
    for (const statement of statements) {
      for (const selected of yield statement) {
        const { key, cells } = decodeRow(layout, selected)
        const change = byKey.get(JSON.stringify(key))
        if (change && areSameCells(cells, change[side])) found.push(change)
      }
    }
    return found
  }

  const due = yield* holding(changes, 'before')
  for (const [positions, group] of byChangedCells(due)) {
    for (const statement of dialect.update(layout, positions, group)) yield statement
  }
  // A trigger or a lenient mode may have stored something else than it was given.
  if (due.length > 0 && (yield* holding(due, 'after')).length !== due.length)
    throw new StoredAltered()
  const written = new Set(due)
  return changes.map((change) => written.has(change))
}

function byChangedCells(changes: readonly Change[]): Iterable<[positions: number[], Change[]]> {
  const groups = new Map<string, [number[], Change[]]>()
  for (const change of changes) {
    const positions = [...change.after.keys()].filter(
      (i) => !isSameCell(change.before[i], change.after[i]),
    )
    if (positions.length === 0) continue
    const group = groups.get(String(positions)) ?? [positions, []]
    groups.set(String(positions), group)
    group[1].push(change)
  }
  return groups.values()
}
