// What a write must determine about its row where a value is bound to the row's key, or is under its
// tenant's keyset. A value that was sealed for another row than it lands in could never be read.
import type { GuardedColumn } from './column.js'
import type { Target } from './in-row.js'
import type { PlainColumn, Scope } from './plain.js'
import type { Predicate } from './predicate.js'
import type { Run } from './run.js'

export type { Target }

/** What a statement gives to one row. `undefined` is nothing, and an SQL expression is any object. */
export interface Given<H> {
  valueFor(leader: GuardedColumn<H>): unknown
  cellOf(plain: PlainColumn<H>): unknown
}

function spelt<H>(source: GuardedColumn<H>, plain: PlainColumn<H>, cell: unknown): string {
  const text = plain.spell(cell)
  if (text !== undefined) return text
  if (plain === source.needs.tenant) {
    throw source.error(
      `under the keyset of the tenant that ${plain.title} names, so a write must give that column a value, spelt as the database will keep it.`,
    )
  }
  throw source.error(
    `and bound to its row, so a write must give ${plain.title} a value, spelt as the database will keep it. An id that the database generates is known too late: make it in the application, for example with crypto.randomUUID().`,
  )
}

const hasValue = <H>(row: Given<H>, { leader }: GuardedColumn<H>): boolean =>
  row.valueFor(leader) != null

export class RowRules<H> {
  /** The encrypted columns whose values depend on other cells. */
  readonly sources: readonly GuardedColumn<H>[]
  readonly #hasOtherUniqueKeys: boolean

  constructor(encrypted: readonly GuardedColumn<H>[], hasOtherUniqueKeys: boolean) {
    this.sources = encrypted.filter(({ isBound }) => isBound)
    this.#hasOtherUniqueKeys = hasOtherUniqueKeys
  }

  /** Those cells. */
  get bindings(): PlainColumn<H>[] {
    return [...new Set(this.sources.flatMap(({ needs }) => needs.bindings))]
  }

  #targets(run: Run, rows: readonly Given<H>[]): Target<H>[] {
    const texts = rows.map(() => new Map<PlainColumn<H>, string>())
    for (const source of this.sources) {
      const { bindings, tenant } = source.needs
      for (const [i, row] of rows.entries())
        for (const plain of hasValue(row, source) ? bindings : [])
          texts[i]?.set(plain, spelt(source, plain, row.cellOf(plain)))
      if (tenant)
        run.require(
          source.tenantCache,
          texts.flatMap((row) => row.get(tenant) ?? []),
        )
    }
    return texts.map((row) => ({ run, textOf: (plain) => row.get(plain) as string }))
  }

  ofInsert(run: Run, rows: readonly Given<H>[]): Target<H>[] {
    // MySQL takes a key of 0 as a request to generate one.
    const isNoKey = (plain: PlainColumn<H>, cell: unknown): boolean =>
      this.sources.some(({ needs }) => needs.family === 'mysql' && needs.rowKey.includes(plain)) &&
      plain.kind === 'integer' &&
      plain.spell(cell) === '0'
    const withoutZeros = rows.map(({ valueFor, cellOf }) => ({
      valueFor,
      cellOf: (plain: PlainColumn<H>) =>
        isNoKey(plain, cellOf(plain)) ? undefined : cellOf(plain),
    }))
    return this.#targets(run, withoutZeros)
  }

  /** The update must also have the condition `only`, so that it finds just the row that was sealed for. */
  ofUpdate(
    scope: Scope<H>,
    given: Given<H>,
  ): { target: Target<H>; only: Predicate<GuardedColumn<H>> | undefined } {
    const { run } = scope
    /** Each cell that the row must already have, with a column that needs it. */
    const wanted = new Map<PlainColumn<H>, GuardedColumn<H>>()
    for (const source of this.sources) {
      const { bindings, rowKey } = source.needs
      for (const plain of bindings) {
        const mayChange = !rowKey.includes(plain) && given.valueFor(source.leader) !== undefined
        const isSet = given.cellOf(plain) !== undefined
        if (isSet ? !mayChange : hasValue(given, source)) wanted.set(plain, source)
      }
    }

    const stored = new Map<PlainColumn<H>, unknown>()
    const unknown: PlainColumn<H>[] = []
    for (const [plain, source] of wanted) {
      const pinned = this.#pinnedExactly(scope, source, plain)
      if (pinned === undefined) unknown.push(plain)
      else stored.set(plain, pinned)
    }
    const [source] = wanted.values()
    const tests: Predicate<GuardedColumn<H>>[] = []
    if (source && unknown.length > 0) {
      // All of them, so that one answer serves whatever values the update ends up with.
      const { bindings } = this
      const cells = lookUp(scope, source, unknown, bindings)
      if (cells === undefined) return { target: { run, textOf: undefined }, only: source.never }
      for (const column of unknown) {
        const cell = cells[bindings.indexOf(column)]
        stored.set(column, cell)
        if (cell !== null) tests.push({ op: 'keys', column, isNegated: false, keys: () => [cell] })
      }
    }

    for (const [plain, needing] of wanted) {
      const [cell, before] = [given.cellOf(plain), stored.get(plain)]
      if (cell === undefined || (cell === null && before === null)) continue
      const text = plain.spell(cell)
      if (text === undefined || text !== plain.spell(before)) throw needing.cannotMove(plain)
    }
    const cellOf = (plain: PlainColumn<H>): unknown =>
      stored.has(plain) ? stored.get(plain) : given.cellOf(plain)
    const [target] = this.#targets(run, [{ valueFor: given.valueFor, cellOf }]) as [Target<H>]
    return { target, only: tests.length > 0 ? { op: 'and', of: tests } : undefined }
  }

  /** The cell that every row of an update has, if its condition shows that. Undefined if a look-up will. */
  #pinnedExactly(scope: Scope<H>, source: GuardedColumn<H>, plain: PlainColumn<H>): unknown {
    const isPinned = (column: PlainColumn<H>): boolean => scope.pinned(column)?.length === 1
    const { primaryKey, rowKey } = source.needs
    const isOneRow = primaryKey.length > 0 && primaryKey.every(isPinned)
    if (!isOneRow && (rowKey.includes(plain) || !isPinned(plain))) {
      const tenant = rowKey.includes(plain) ? '' : `, or one tenant by ${plain.title}`
      throw source.error(
        `${source.dependence(plain)}, so this update must name one row by its primary key${tenant}.`,
      )
    }
    // A collation that the schema does not show may let text match a row that is spelt otherwise.
    const isExact = plain.kind !== 'text' || !(plain.isLoose || (isOneRow && scope.read))
    const [value] = (isExact && isPinned(plain) && scope.pinned(plain)) || []
    return plain.spell(value)
  }

  /**
   * An upsert seals its values for the row that it tries to insert, so the row that it finds must be
   * that one, or become it. `key` has the names by which it finds a row, and `replaces` says whether it
   * overwrites a column, and whether with the new row's cell.
   */
  checkUpsert(
    key: readonly string[],
    replaces: (column: { name: string; holder: H }) => 'as inserted' | 'otherwise' | undefined,
  ): void {
    for (const source of this.sources) {
      const { bindings, rowKey, primaryKey, family } = source.needs
      // MySQL takes any unique key for the conflict, whichever one is named.
      const own = this.#hasOtherUniqueKeys ? [] : primaryKey.map(({ name }) => name)
      const isWritten = replaces(source.leader) !== undefined
      for (const plain of bindings) {
        const how = replaces(plain)
        if (!isWritten && how === undefined) continue
        const isInKey = (family === 'mysql' ? own : key).includes(plain.name)
        if (isInKey && !plain.isLoose && how !== 'otherwise') continue
        if (isWritten && how === 'as inserted' && (isInKey || !rowKey.includes(plain))) continue
        const remedy =
          isInKey && plain.isLoose
            ? `must also set ${plain.title} to the value that it inserts, as the row may spell it otherwise`
            : rowKey.includes(plain)
              ? 'must find its row by the primary key alone, and keep that'
              : `must find its row by ${plain.title}, or overwrite that too with every column that is under it`
        throw source.error(
          `${source.dependence(plain)}, so an upsert ${remedy}. Otherwise, find the row first and update it.`,
        )
      }
    }
  }
}

/** The cells of one row of an update, whose rows must agree in `shared`. Undefined if it has no rows. */
function lookUp<H>(
  { run, read }: Scope<H>,
  source: GuardedColumn<H>,
  shared: PlainColumn<H>[],
  columns: PlainColumn<H>[],
): unknown[] | undefined {
  const [plain] = shared as [PlainColumn<H>]
  if (read === undefined) {
    throw source.error(
      `${source.dependence(plain)}, so this update must read ${plain.title} first, which it cannot do here. Run it by itself, or in an interactive transaction.`,
    )
  }
  const [first, ...others] = run.answer(() => read({ columns, isForWrite: true }))
  const positions = shared.map((column) => columns.indexOf(column))
  if (others.every((row) => positions.every((i) => row[i] === first?.[i]))) return first
  throw source.error(
    `${source.dependence(plain)}, and the rows of this update spell ${plain.title} in different ways. Update them one by one.`,
  )
}
