// A job's columns, joined to a table of the database.

import type { BlindIndex } from '../../columns/blind-index.js'
import type { OldColumn } from '../../columns/declaration.js'
import type { Output } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import type { Column, Place, Roles, Store, Table, TableOptions } from '../../stores/store.js'
import type { ColumnJob, TableJob, TenancyJob } from './job.js'

/** The column that a report is about, as the database names it. */
export interface ColumnPlace extends Place {
  /** The column's name. */
  column: string
}

export interface IndexTarget {
  readonly column: Column
  /** Of its cell in a row. */
  readonly position: number
  readonly index: BlindIndex<Output, unknown>
  readonly mayRebuild: boolean
}

interface PartTarget {
  /** What the readers call it. */
  readonly name: string
  readonly column: Column
  /** Of its cell in a row. */
  readonly position: number
}

export interface OldTarget extends OldColumn {
  readonly column: Column
  /** Of its cell in a row. */
  readonly position: number
}

export interface TenancyTarget extends TenancyJob {
  readonly column: Column
  /** Of its cell in a row. */
  readonly position: number
}

/** In a plan, the position of a column that is yet to be added. */
export const MISSING = -1

export interface ColumnTarget extends Omit<ColumnJob, 'indexes' | 'parts' | 'from' | 'tenancy'> {
  readonly place: ColumnPlace
  readonly keys: Table['keys']
  readonly column: Column
  /** Of its cell in a row. */
  readonly position: number
  readonly indexes: readonly IndexTarget[]
  readonly parts: readonly PartTarget[]
  readonly from: OldTarget | undefined
  readonly tenancy: TenancyTarget | undefined
  /** Set once it has that tenant's keys. */
  readonly tenant?: string
}

export interface Target {
  readonly job: TableJob
  readonly table: Table
  readonly columns: readonly ColumnTarget[]
}

/** A document may be of any size, as each of its leaves is a message of its own. */
export function limitsIn(columns: readonly ColumnJob[]): TableOptions['limitsOf'] {
  return (wanted) => {
    const column = columns.find(({ name, paths }) => name === wanted && !paths)
    return (column?.tenancy?.standIn ?? column?.door)?.limits
  }
}

export function rolesIn(columns: readonly ColumnJob[]): Roles[] {
  return columns.map(({ name, indexes, parts, from, tenancy }) => ({
    column: name,
    tokens: indexes.map((index) => index.name),
    beside: [...parts.values(), ...(from ? [from.name] : [])],
    tenant: tenancy?.name,
  }))
}

/** It does not check that the columns suit their settings: `checkFit` does. */
export async function describeTarget(
  store: Store,
  job: TableJob,
  options?: TableOptions,
  isMissing = (_name: string): boolean => false,
): Promise<Target> {
  const names = job.columns
    .flatMap(({ name, indexes }) => [name, ...indexes.map((one) => one.name)])
    .filter((name) => !isMissing(name))
  const others = job.columns.flatMap(({ parts, from, tenancy }) => [
    ...parts.values(),
    // A swap compares these too, so a row that has moved to another tenant is not written.
    ...[from, tenancy].flatMap((one) => one?.name ?? []),
  ])
  const watched = [...new Set([...others, ...(options?.watched ?? [])])]
  const table = await store.table(job.name, names, {
    ...options,
    watched,
    where: job.where,
    roles: rolesIn(job.columns),
    limitsOf: limitsIn(job.columns),
  })
  const find = (name: string, output: Output = 'text'): { position: number; column: Column } => {
    const position = [...names, ...watched].indexOf(name)
    const added = { name, output, width: Number.POSITIVE_INFINITY, isLoose: false, isPadded: false }
    return { position, column: position === MISSING ? added : (table.columns[position] as Column) }
  }
  const columns = job.columns.map((column) => ({
    ...column,
    ...find(column.name, column.output),
    from: column.from && { ...column.from, ...find(column.from.name) },
    tenancy: column.tenancy && { ...column.tenancy, ...find(column.tenancy.name) },
    place: { ...table.place, column: column.name },
    keys: table.keys,
    indexes: column.indexes.map(({ name, indexFor, mayRebuild }) => {
      const found = find(name, isMissing(name) ? indexFor('text').output : undefined)
      return {
        ...found,
        mayRebuild: mayRebuild || isMissing(name),
        index: indexFor(found.column.output),
      }
    }),
    parts: [...column.parts].map(([name, source]) => ({ name, ...find(source) })),
  }))
  return { job, table, columns }
}

export async function openTargets(
  store: Store,
  jobs: readonly TableJob[],
  optionsOf?: (table: string) => TableOptions,
): Promise<Target[]> {
  const targets: Target[] = []
  for (const job of jobs) {
    const target = await describeTarget(store, job, optionsOf?.(job.name.table))
    checkFit(target)
    targets.push(target)
  }
  checkDistinct(targets)
  return targets
}

/** Under two names, one column could get two sets of settings. */
export function checkDistinct(targets: readonly Target[]): void {
  const names = targets.map(({ table: { place } }) => `"${place.table}" in "${place.schema}"`)
  const repeated = names.find((name, i) => names.indexOf(name) !== i)
  if (repeated === undefined) return
  throw invalidArgument(
    `The table ${repeated} is declared under two names. Declare it once, and keep each column's label.`,
  )
}

export function checkFit({ table, columns }: Target): void {
  for (const column of columns) {
    column.binding?.check(table.keys)
    column.oldBinding?.check(table.keys)
    if (!column.column.isSchemaless) column.oldForm?.checkSpelling()
    const problem =
      misfitOfKey(table, column) ??
      misfitOf(column) ??
      misfitOfOld(column) ??
      misfitOfTenancy(column.tenancy?.column) ??
      column.indexes.map(misfitOfIndex).find(Boolean) ??
      column.parts.map(misfitOfPart).find(Boolean)
    if (problem) throw invalidArgument(`In the table "${column.place.table}", ${problem}`)
  }
}

/** Nothing says which of several unique keys the application binds its rows to. */
function misfitOfKey(
  { keys, rivalKeys }: Table,
  { binding, name }: ColumnTarget,
): string | undefined {
  if (!binding?.bindRow || rivalKeys.length === 0) return undefined
  const all = [keys.map((key) => key.name), ...rivalKeys].map((key) => `(${key.join(', ')})`)
  return `the column "${name}" could be bound to any of the unique keys ${all.join(' and ')}. Make the one that the application passes the primary key.`
}

function misfitOfOutput({ name, output, isLoose }: Column, declared: Output): string | undefined {
  if (isLoose || output === declared) return undefined
  return `the column "${name}" holds ${output}, and is declared to get ${declared}. Set its output to '${output}', or change its type.`
}

function misfitOf({ column, paths, output }: ColumnTarget): string | undefined {
  const { name, holds } = column
  // Padding suits only tokens, which all have one length.
  if (column.isPadded)
    return `the column "${name}" is of type binary, which pads its values. Change it to a type of variable length.`
  if (holds === 'json' && paths === undefined)
    return `the column "${name}" is of type json, which cannot hold an envelope. Change it to text, or declare its paths.`
  return output && misfitOfOutput(column, output)
}

/** Without a type, its values would be sealed as the text that the database spells them in. */
function misfitOfOld({ from, name, typeName }: ColumnTarget): string | undefined {
  if (!from || typeName || (from.column.holds === undefined && from.column.output === 'text'))
    return undefined
  return `the column "${from.name}" does not hold text. Declare the type of "${name}", which replaces it.`
}

function misfitOfTenancy(column: Column | undefined): string | undefined {
  if (!column || (column.isBindable && (column.output === 'text' || column.isLoose)))
    return undefined
  return `the column "${column.name}" cannot name a tenant. Only text, integers and UUIDs can.`
}

export function tokenWidthOf({ bytes, output }: BlindIndex<Output, unknown>): number {
  return bytes * (output === 'text' ? 2 : 1)
}

function misfitOfPart({ column }: PartTarget): string | undefined {
  if (column.isBindable) return undefined
  return `the column "${column.name}" cannot be a part, as an application could not spell it the same way. Only text, bytes, integers and UUIDs can.`
}

function misfitOfIndex({ column, index }: IndexTarget): string | undefined {
  const needed = tokenWidthOf(index)
  if (column.holds !== undefined)
    return `the index column "${column.name}" is neither text nor binary. Change its type.`
  if (needed > column.width)
    return `the index column "${column.name}" holds ${column.width}, and a token needs ${needed}. Widen it.`
  return misfitOfOutput(column, index.output)
}
