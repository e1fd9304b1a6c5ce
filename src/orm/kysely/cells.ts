// What a write gives to one row, and the cells that are sent for it.
import type { ColumnUpdateNode } from 'kysely'
import { VALUE_TYPES } from '../../columns/value-types.js'
import type { TableGuard, Write } from '../guard.js'
import type { Given, Target } from '../writes.js'
import { argumentOf, argumentsOf, referenceIn } from './conditions.js'
import type { Level, Source } from './names.js'
import {
  constantIn,
  is,
  type Node,
  parameter,
  raw,
  reference,
  sketchOf,
  tableNode,
} from './nodes.js'
import type { Guarded } from './tables.js'

/** By the names of its columns in the database. */
export type Cells = ReadonlyMap<string, Node>

export const guardOf = ({ table }: Source): TableGuard<string> | undefined => table?.guard

const isDefault = (node: Node): boolean => is(node, 'RawNode') && /^default$/i.test(sketchOf(node))

/** An SQL expression stays a node. */
function valueIn(node: Node | undefined): unknown {
  if (node === undefined || is(node, 'DefaultInsertValueNode')) return undefined
  const constant = constantIn(node)
  return constant ? (constant.value ?? null) : node
}

export const givenBy = (values: Cells, cells = values): Given<string> => ({
  valueFor: ({ name }) => valueIn(values.get(name)),
  cellOf: ({ name }) => valueIn(cells.get(name)),
})

const holdsJson = ({ field }: Guarded): boolean =>
  field.type === 'json' || field.paths !== undefined

/** Kysely leaves it to the application to turn JSON into text, so a string is that text. */
function parsed(column: Guarded, value: unknown): unknown {
  if (typeof value !== 'string' || !holdsJson(column)) return value
  try {
    const read = VALUE_TYPES.json.read(value, false)
    if (read.isExact) return read.value
  } catch {
    // Its message could quote the value.
  }
  throw column.source.error('and takes an object, or JSON text whose numbers JavaScript can hold.')
}

/** How an upsert names a column of the row that it tried to insert, if `node` names this one so. */
export function proposedIn(
  node: Node,
  holder: string,
  source: Source,
  level: Level,
): ((name: string) => Node) | undefined {
  if (!level.isUpsert) return undefined
  const inValues = argumentOf(node, 'values')
  const named = referenceIn(inValues ?? node, level)
  if (!named || !is(named.column, 'ColumnNode')) return undefined
  if (level.fieldIn(source, named.column.column.name)?.key !== holder) return undefined
  if (inValues) return (name) => raw(['values(', ')'], reference(undefined, name))
  const isExcluded = named.table?.table.identifier.name.toLowerCase() === 'excluded'
  return isExcluded ? (name) => reference(tableNode('excluded'), name) : undefined
}

/** Setting a column to itself is how MySQL is told to do nothing. */
export function isKept(node: Node, holder: string, source: Source, level: Level): boolean {
  const named = referenceIn(node, level)
  const term = named && level.resolve(named)
  return term?.source === source && term.holder === holder
}

function cellFor(
  column: Guarded,
  given: Node,
  source: Source,
  level: Level,
  kind: Write,
  target?: Target<string>,
): Node {
  const { leader, name } = column
  const constant = isDefault(given) ? { value: null } : constantIn(given)
  if (constant) {
    const { value = null } = constant
    // The old column gets what the application always gave it.
    const cell = column.seal(column.isPlain ? value : parsed(column, value), kind, target)
    const needsText = column.isPlain
      ? holdsJson(column) && typeof cell !== 'string'
      : column.storage === 'document'
    return parameter(needsText && cell != null ? JSON.stringify(cell) : cell)
  }
  const proposed = proposedIn(given, leader.name, source, level)
  if (proposed) return proposed(name)
  if (isKept(given, leader.name, source, level)) return reference(source.qualifier, name)
  const [first = given, second = given, third] = argumentsOf(given, 'coalesce')
  const preferred = proposedIn(first, leader.name, source, level)
  // Not coalesce() for each cell, as a value may have no token.
  if (preferred && !third && !column.source.isBound && isKept(second, leader.name, source, level)) {
    const cells = [preferred(leader.name), preferred(name), reference(source.qualifier, name)]
    return raw(['case when ', ' is not null then ', ' else ', ' end'], ...cells)
  }
  const { column: from, beside, node } = level.term(given)
  if (from && !from.index && beside && column.takesCellsOf(from.field))
    return column.index ? beside(name) : node
  throw leader.refusal('an SQL expression')
}

/** The cells that the guard fills. The others are sent as they were given. */
export function sealed(
  row: Cells,
  source: Source,
  level: Level,
  kind: Write,
  target?: Target<string>,
): Cells {
  const filled = guardOf(source)?.filledBy(({ name }) => valueIn(row.get(name)), kind) ?? []
  const cellOf = (column: Guarded): Node =>
    cellFor(column, row.get(column.leader.name) as Node, source, level, kind, target)
  return new Map(filled.map((column) => [column.name, cellOf(column)]))
}

/** The SET of an update or an upsert. `targetOf` gives the row that a table's new values are sealed for. */
export function sealSet(
  updates: readonly ColumnUpdateNode[],
  sources: readonly Source[],
  level: Level,
  targetOf: (row: Cells, source: Source) => Target<string> | undefined,
): ColumnUpdateNode[] {
  const guarded = sources.filter(guardOf)
  const placed = updates.map((update) => {
    const named = is(update.column, 'ColumnNode')
      ? reference(undefined, update.column.column.name)
      : referenceIn(update.column, level)
    if (!named || !is(named.column, 'ColumnNode')) {
      const [column] = guarded.flatMap((source) => guardOf(source)?.encrypted ?? [])
      if (column) throw column.error('so an update of its table must name each column by itself.')
      return { update }
    }
    const { name } = named.column.column
    const among = named.table ? level.sourcesNamed(named.table) : sources
    const source = among.find((one) => guarded.includes(one) && level.fieldIn(one, name))
    return { update, source, key: source && level.fieldIn(source, name)?.key }
  })

  const replaced = new Map<ColumnUpdateNode, ColumnUpdateNode[]>()
  for (const source of guarded) {
    const own = placed.filter((one) => one.source === source)
    const row = new Map(own.map(({ key, update }) => [key as string, update.value]))
    const changes = new Map([...row].filter(([key, node]) => !isKept(node, key, source, level)))
    const cells = sealed(row, source, level, 'update', targetOf(changes, source))
    const qualifier = sources.length > 1 ? source.qualifier : undefined
    for (const { key, update } of own) {
      const led = guardOf(source)?.written.filter(({ leader }) => leader.name === key) ?? []
      const sent = led.map(({ name }): ColumnUpdateNode => {
        const value = cells.get(name) ?? level.plain(update.value)
        return { kind: 'ColumnUpdateNode', column: reference(qualifier, name), value }
      })
      if (sent.length > 0 || cells.has(key as string)) replaced.set(update, sent)
    }
  }
  // In their order, as an assignment in MySQL sees those before it.
  return updates.flatMap(
    (update) => replaced.get(update) ?? { ...update, value: level.plain(update.value) },
  )
}
