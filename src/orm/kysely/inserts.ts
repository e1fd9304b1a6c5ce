// The rows of an insert, an insert from a select, and the conflict clause.
import type { ColumnUpdateNode, InsertQueryNode, OnConflictNode, ValuesNode } from 'kysely'
import type { Write } from '../guard.js'
import { type Cells, givenBy, guardOf, proposedIn, sealed, sealSet } from './cells.js'
import { guardedIn, Level, type Source } from './names.js'
import {
  columnNode,
  constantIn,
  flat,
  is,
  mapChildren,
  type Node,
  parameter,
  sketchOf,
  tableNode,
  where,
} from './nodes.js'
import { append, fieldsFrom, isNull } from './outputs.js'
import { walkBranch } from './selects.js'
import type { Guarded } from './tables.js'

const DEFAULT: Node = { kind: 'DefaultInsertValueNode' }

interface Inserted {
  readonly names: readonly string[]
  readonly values: Node | undefined
}

function sealRows(
  given: ValuesNode,
  rows: readonly Cells[],
  names: readonly string[],
  source: Source,
  level: Level,
  kind: Write,
): Inserted {
  const targets = guardOf(source)?.rows?.ofInsert(
    level.statement.run,
    rows.map((row) => givenBy(row)),
  )
  const cells = rows.map((row, i) => sealed(row, source, level, kind, targets?.[i]))
  const all = [...new Set([...names, ...cells.flatMap((row) => [...row.keys()])])]
  const values = rows.map((row, i) => ({
    kind: 'ValueListNode',
    values: all.map((name) => {
      const node = row.get(name) ?? DEFAULT
      return cells[i]?.get(name) ?? (is(node, 'ValueNode') ? node : level.plain(node))
    }),
  }))
  return { names: all, values: { ...given, values } as Node }
}

/** The database copies stored values as they are. */
function copy(given: Node, names: readonly string[], source: Source, level: Level): Inserted {
  const { statement } = level
  const guard = guardOf(source)
  const { node, branches } = walkBranch(given, level)
  const fields = fieldsFrom(statement, branches)
  const isListed = ({ name }: Guarded): boolean => names.includes(name)
  const written = guard?.needs(isListed) ?? []
  const [first] = names.length === 0 ? (guard?.encrypted ?? []) : written
  if (first && (names.length === 0 || branches.some(({ isOpen }) => isOpen))) throw first.badCopy()

  const all = [...names]
  for (const [i, field] of fields.entries()) {
    const column = guardedIn(field)
    if (column && !written.some(({ name }) => name === names[i])) throw column.source.badCopy()
  }
  for (const column of written) {
    const at = names.indexOf(column.leader.name)
    const [from, own] = [fields[at], fields[names.indexOf(column.name)]]
    const isAllNull = (name: string): boolean =>
      !names.includes(name) ||
      branches.every(({ items }) => isNull(items[names.indexOf(name)] ?? { node }))
    if (isAllNull(column.leader.name) && isAllNull(column.name)) continue
    if (from?.column && column.isBound) throw column.source.apartFromRow('an insert from a select')
    if (!from?.column || from.column.index || !column.takesCellsOf(from.column.field))
      throw column.source.badCopy()
    if (own === undefined) {
      append(statement, branches, at, column.name)
      all.push(column.name)
    } else if (
      own !== from &&
      (from.row === undefined || own.row !== from.row || own.holder !== column.name)
    )
      throw column.source.badCopy()
  }
  return { names: all, values: node }
}

/** With the values of its SET sealed for the row that the insert brings. */
function upsertSet(
  updates: readonly ColumnUpdateNode[],
  key: readonly string[],
  rows: readonly Cells[],
  source: Source,
  level: Level,
): ColumnUpdateNode[] {
  const rules = guardOf(source)?.rows
  const [only] = rows.length === 1 ? rows : []
  return sealSet(updates, [source], level, (set) => {
    rules?.checkUpsert(key, ({ name }) => {
      const [given, inserted] = [set.get(name), only?.get(name)]
      if (given === undefined) return undefined
      const constant = constantIn(given)
      const isSame = constant && inserted && constant.value === constantIn(inserted)?.value
      return isSame || proposedIn(given, name, source, level) ? 'as inserted' : 'otherwise'
    })
    const values = new Map([...set].filter(([, node]) => constantIn(node)))
    return rules?.ofInsert(level.statement.run, [givenBy(values, only ?? new Map())])[0]
  })
}

function conflictKey(
  { columns, constraint }: OnConflictNode,
  source: Source,
  level: Level,
): readonly string[] | undefined {
  if (columns)
    return columns.map(({ column: { name } }) => level.fieldIn(source, name)?.key ?? name)
  return constraint && source.table?.keys.get(constraint.name)
}

/** All that an insert writes. Its table is the level's one source. */
export function sealInsert(
  node: InsertQueryNode,
  source: Source,
  level: Level,
): Partial<Record<keyof InsertQueryNode, unknown>> {
  const { values, onConflict, onDuplicateKey, orAction } = node
  const guard = guardOf(source)
  const names = (node.columns ?? []).map(
    ({ column: { name } }) => level.fieldIn(source, name)?.key ?? name,
  )
  const rows = is(values, 'ValuesNode')
    ? values.values.map((row): Cells => {
        const nodes = is(row, 'ValueListNode') ? row.values : row.values.map(parameter)
        return new Map(nodes.map((one, i) => [names[i] as string, one]))
      })
    : undefined

  const hasValue = (column: Guarded): boolean =>
    rows?.some((row) => givenBy(row).valueFor(column.leader) != null) ??
    names.includes(column.leader.name)
  const key = onConflict && conflictKey(onConflict, source, level)
  const ignores = node.ignore || orAction?.action === 'ignore'
  if (
    ignores ||
    node.replace ||
    orAction?.action === 'replace' ||
    onDuplicateKey ||
    (onConflict && !key && !onConflict.indexExpression)
  )
    guard?.checkAnyConflict(hasValue)
  const isConflict = (one: Node): boolean =>
    is(one, 'RawNode') && /conflict|duplicate/i.test(sketchOf(flat(one)))
  if (guard && node.endModifiers?.some(isConflict))
    throw guard.encrypted[0]?.error(
      'so an upsert on its table needs onConflict() or onDuplicateKeyUpdate().',
    )

  // What is inserted cannot name the table's own columns, unless it is a branch of MERGE.
  const around = level.outer as Level
  let inserted: Inserted = { names, values }
  if (rows && is(values, 'ValuesNode'))
    inserted = sealRows(
      values,
      rows,
      names,
      source,
      around,
      ignores ? 'insert or ignore' : 'insert',
    )
  else if (values) inserted = copy(values, names, source, around)

  const upsert = new Level(level.statement, around)
  upsert.isUpsert = true
  upsert.sources.push(source)
  upsert.add({ ...source, name: 'excluded', qualifier: tableNode('excluded'), table: undefined })
  const setOf = (updates: readonly ColumnUpdateNode[]): ColumnUpdateNode[] =>
    upsertSet(updates, key ?? [], rows ?? [], source, upsert)
  const found = key && guard?.conflictKeys(key)
  const isReplaced = found?.some((name, i) => name !== key?.[i]) || (found && onConflict?.columns)
  return {
    columns: node.columns && inserted.names.map(columnNode),
    values: inserted.values,
    onDuplicateKey: onDuplicateKey && { ...onDuplicateKey, updates: setOf(onDuplicateKey.updates) },
    onConflict:
      onConflict &&
      mapChildren(onConflict, level.plain, {
        columns: isReplaced ? found?.map(columnNode) : onConflict.columns,
        updates: onConflict.updates && setOf(onConflict.updates),
        updateWhere: onConflict.updateWhere && where(upsert.filter(onConflict.updateWhere.where)),
      }),
  }
}
