// Compare-and-swap. The comparing is done here and not in SQL, since statements end up in logs and
// an old cell may be plaintext, or give it away.
import { areSameCells, type Cell, type Change, isSameCell, type SwapResult } from '../store.js'
import { decodeRow } from './clauses.js'
import type { Dialect, LockPolicy } from './dialect.js'
import type { Layout } from './layout.js'
import type { Transaction } from './statements.js'

/** Thrown inside a transaction, to roll it back. */
export class StoredAltered extends Error {}

type Found = Map<string, readonly Cell[]>

/** Keys must match exactly: one that is merely equal would give another context. */
const idOf = ({ key }: Pick<Change, 'key'>): string => JSON.stringify(key)

/** Gives no result for a row that is locked. It throws `StoredAltered` if one does not read back. */
export function* swapRows(
  dialect: Dialect,
  layout: Layout,
  changes: readonly Change[],
  lock: LockPolicy,
): Transaction<Map<Change, SwapResult>> {
  function* find(within: Layout, some: readonly Change[], policy?: LockPolicy): Transaction<Found> {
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
  if (!due.every((change) => isKept(layout, change, stored.get(idOf(change)))))
    throw new StoredAltered()

  const written = new Set(due)
  const settled = changes.filter((change) => !isUnchangedIn(skipped, change))
  return new Map(settled.map((change) => [change, written.has(change) ? 'written' : 'changed']))
}

/**
 * Writes the rows that have kept their version, and so their cells, without reading them first. It gives
 * no result for the others, and cannot skip a locked row. It throws `StoredAltered` as `swapRows` does.
 */
export function* swapByVersion(
  dialect: Dialect,
  layout: Layout,
  changes: readonly Change[],
): Transaction<Change[]> {
  const written: Change[] = []
  for (const [positions, group] of byChangedCells(changes)) {
    const statement = dialect.updateVersions?.(layout, positions, group)
    for (const selected of statement ? yield statement : []) {
      const change = group[Number(selected[0]) - 1] as Change
      const stored = layout.columns.map((column, i) => column.decode(selected[1 + i]))
      if (!isKept(layout, change, stored)) throw new StoredAltered()
      written.push(change)
    }
  }
  return written
}

function isKept({ columns }: Layout, { after }: Change, stored?: readonly Cell[]): boolean {
  const isSame = (cell: Cell, i: number): boolean | undefined =>
    isSameCell(cell, after[i]) || columns[i]?.keeps?.(after[i], cell)
  return stored?.every(isSame) === true
}

function byChangedCells(changes: readonly Change[]): Iterable<[positions: number[], Change[]]> {
  const groups = new Map<string, [number[], Change[]]>()
  for (const change of changes) {
    const { before, after } = change
    let marks = ''
    for (let i = 0; i < after.length; i++) marks += isSameCell(before[i], after[i]) ? '-' : 'x'
    if (!marks.includes('x')) continue
    if (!groups.has(marks))
      groups.set(marks, [[...after.keys()].filter((i) => marks[i] === 'x'), []])
    groups.get(marks)?.[1].push(change)
  }
  return groups.values()
}
