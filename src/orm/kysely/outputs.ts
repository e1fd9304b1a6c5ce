// What a query selects or returns, and the cells that are added to that for a search or a decryption.
import type { SelectionNode } from 'kysely'
import {
  type Field,
  guardedAmong,
  guardedIn,
  type Level,
  refuseAny,
  type Statement,
  type Term,
} from './names.js'
import { bare, constantIn, is, type Node, parameter, selection } from './nodes.js'

export interface Item extends Term {
  readonly name: string
  readonly key: string
  /** Its place among the selections, unless a star brings it. */
  readonly place?: number
}

/** One select of a union, a RETURNING, or a JSON object. */
export interface Branch {
  readonly items: readonly Item[]
  readonly isOpen: boolean
  add(key: string, node: Node): void
}

export interface Selected extends Branch {
  /** It grows until the walk is over. */
  readonly selections: SelectionNode[]
}

function isStar({ selection: given }: SelectionNode): boolean {
  const node = bare(given)
  return is(is(node, 'ReferenceNode') ? node.column : node, 'SelectAllNode')
}

export function selectedBy(given: readonly SelectionNode[], level: Level): Selected {
  const items: Item[] = []
  let isOpen = false
  const selections = given.map((one, place): SelectionNode => {
    const { selection: node } = one
    const inner = bare(is(node, 'AliasNode') ? node.node : node)
    const column = is(inner, 'ReferenceNode') ? inner.column : inner
    if (isStar(one)) {
      const table = is(inner, 'ReferenceNode') && inner.table
      const sources = table ? level.sourcesNamed(table) : level.sources
      // Such as `old.*` in RETURNING.
      if (sources.length === 0)
        refuseAny([level.wholeRow(node, level.sources)], 'an SQL expression')
      isOpen ||= sources.length === 0 || sources.some((source) => source.isOpen)
      for (const source of sources)
        for (const field of source.fields)
          items.push({ name: field.name, key: field.key, ...level.termOf(source, field) })
      return one
    }

    const term = level.term(is(node, 'AliasNode') ? node.node : node)
    const named = is(node, 'AliasNode') ? node.alias : is(column, 'ColumnNode') && column.column
    const name = named && is(named, 'IdentifierNode') ? named.name : ''
    const guarded = guardedIn(term)
    if (guarded && (name === '' || term.isWholeRow)) throw guarded.refusal('an SQL expression')
    // Text may hold any number of columns.
    isOpen ||= is(node, 'RawNode') && name === ''
    items.push({ ...term, name, key: name, place })
    if (guarded) return selection(term.node, name)
    const sent = is(node, 'AliasNode') ? { ...node, node: term.node } : term.node
    return { ...one, selection: sent as SelectionNode['selection'] }
  })
  return { items, isOpen, selections, add: (key, node) => selections.push(selection(node, key)) }
}

/** Where positions count, a star must not bring the cells that are added to a subquery. */
export function spellOutStars({ items, isOpen, selections }: Selected): void {
  const mayGrow = (item: Item): boolean =>
    item.place === undefined && !item.source?.table && !!guardedIn(item)
  if (isOpen || !items.some(mayGrow) || !selections.some(isStar)) return
  const spelt = items.map(({ node, key, place }) =>
    place === undefined ? selection(node, key) : (selections[place] as SelectionNode),
  )
  selections.splice(0, selections.length, ...spelt)
}

export const isNull = ({ node }: Term): boolean => constantIn(node)?.value === null

/** Selects one more cell of the row that the items at `place` come from, and gives its key. */
export function append(
  { added }: Statement,
  branches: readonly Branch[],
  place: number,
  holder: string,
): string {
  const key = `everseal_${added.length}`
  added.push(key)
  const column = guardedAmong(branches.map(({ items }) => items[place] as Item))
  for (const { items, add } of branches) {
    const item = items[place] as Item
    const node = isNull(item) ? { ...parameter(null), immediate: true } : item.beside?.(holder)
    if (node === undefined) throw column?.lacksCell(holder, 'this expression')
    add(key, node)
  }
  return key
}

/** The key of a cell that is there already. Of two with one key, a row has the later. */
export function keyBeside(
  fields: readonly Field[],
  { row }: Field,
  holder: string,
): string | undefined {
  const isIt = (one: Field | undefined): boolean =>
    row !== undefined && one?.row === row && one.holder === holder
  return fields.find((one) => isIt(one) && isIt(fields.findLast(({ key }) => key === one.key)))?.key
}

/** Every row of a union is read as its first select's. */
function checkUnion(branches: readonly Branch[]): void {
  for (const { items } of branches) {
    for (const [i, item] of items.entries()) {
      const column = guardedIn(item)
      const fits = (other: Branch): boolean => {
        const partner = other.items[i]
        return !other.isOpen && !!partner && (partner.column === column || isNull(partner))
      }
      if (column && !branches.every(fits)) throw column.unfitUnion()
    }
  }
}

export function fieldsFrom(statement: Statement, branches: readonly Branch[]): Field[] {
  if (branches.length > 1) checkUnion(branches)
  const [{ items, isOpen }] = branches as [Branch]
  const appended = new Map<string, string>()
  const fields = items.map(({ name, key, packed, holder }, i): Field => {
    const all = branches.map((branch) => branch.items[i])
    const isOneCell = all.every((one) => one?.row !== undefined && one.holder === holder)
    const row = isOneCell && !isOpen ? all.map((one) => one?.row).join('+') : undefined
    const field: Field = {
      name,
      key,
      packed,
      holder,
      row,
      column: all.find((one) => one?.column)?.column,
      keyOf(other) {
        const id = `${row ?? `#${i}`} ${other}`
        const found =
          keyBeside(fields, field, other) ??
          appended.get(id) ??
          append(statement, branches, i, other)
        appended.set(id, found)
        return found
      },
    }
    return field
  })
  return fields
}
