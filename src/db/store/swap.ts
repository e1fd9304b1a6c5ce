// Compare-and-swap. The comparing is done here and not in SQL, since statements end up in logs and
// an old cell may be plaintext, or give it away.
import { decodeRow } from './clauses.js'
import type { Dialect, LockPolicy, Steps } from './dialect.js'
import { StoredAltered } from './errors.js'
import type { Layout } from './layout.js'
import { areSameCells, type Cell, type Change, isSameCell, type SwapResult } from './rows.js'

type Found = Map<string, readonly Cell[]>

/** Keys must match exactly: one that is merely equal would give another context. */
const idOf = ({ key }: Pick<Change, 'key'>): string => JSON.stringify(key)

/** Gives no result for a row that is locked. It throws `StoredAltered` if one does not read back. */
export function* swapSteps(
  dialect: Dialect,
  layout: Layout,
  changes: readonly Change[],
  lock: LockPolicy,
): Steps<Map<Change, SwapResult>> {
  function* find(within: Layout, some: readonly Change[], policy?: LockPolicy): Steps<Found> {
    const found: Found = new Map()
    if (some.length === 0) return found
    for (const statement of dialect.lookUp(
      within,
      some.map(({ key }) => key),
      policy,
    )) {
      for (const selected of yield statement) {
        const row = decodeRow(layout, selected)
        found.set(idOf(row), row.cells)
      }
    }
    return found
  }

  function isUnchangedIn(found: Found, change: Change): boolean {
    const cells = found.get(idOf(change))
    return cells !== undefined && areSameCells(cells, change.before)
  }

  function isKeptIn(found: Found, change: Change): boolean {
    const { after } = change
    const isKept = (cell: Cell, i: number): boolean | undefined =>
      isSameCell(cell, after[i]) || layout.columns[i]?.keeps?.(after[i], cell)
    return found.get(idOf(change))?.every(isKept) === true
  }

  const held = yield* find(layout, changes, lock)
  // A row that was skipped is locked if it is still there to be read.
  const skipped = yield* find(
    layout,
    changes.filter((change) => lock === 'give way' && !held.has(idOf(change))),
  )
  const due = changes.filter((change) => isUnchangedIn(held, change))
  for (const [positions, group] of byChangedCells(due)) {
    for (const statement of dialect.update(layout, positions, group)) yield statement
  }
  // A trigger or a lenient mode may have stored something else than it was given. A trigger may
  // also take the row out of the filter, which is no fault.
  const stored = yield* find({ ...layout, filter: [] }, due)
  if (!due.every((change) => isKeptIn(stored, change))) throw new StoredAltered()

  const written = new Set(due)
  const settled = changes.filter((change) => !isUnchangedIn(skipped, change))
  return new Map(settled.map((change) => [change, written.has(change) ? 'written' : 'changed']))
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
