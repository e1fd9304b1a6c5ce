// Turns one of the driver's operations, or those of a bulk write, into what is sent.
import { isRecord } from '../../arguments.js'
import { keyTextOf } from '../../stores/mongodb/bson.js'
import type { Container } from '../../stores/mongodb/paths.js'
import type { Run } from '../run.js'
import type { Collation } from './collation.js'
import { checkEmpty, checkKey, checkSort } from './expressions.js'
import { rewriteFilter } from './filters.js'
import { type Collections, rewritePipeline } from './pipeline.js'
import { checkPositions } from './positions.js'
import { project } from './projection.js'
import { checkReadable } from './results.js'
import type { Table } from './schema.js'
import { conditionsOf, type Query, valuesOf, withConjuncts } from './scope.js'
import { type Shape, USE } from './shape.js'
import { rewriteUpdate, type Update } from './updates.js'
import { plainOf } from './values.js'
import { sealDocuments } from './writes.js'

/** An operation's arguments and options together, under the names that a bulk write gives them. */
export type Command = Container

/** A collection, as one command sees it. */
export interface Target {
  /** Undefined for a collection with no encrypted field. */
  readonly table: Table | undefined
  readonly find: Query['find']
  named(name: unknown): Target | undefined
}

const DATA = [
  'filter',
  'update',
  'replacement',
  'document',
  'documents',
  'pipeline',
  'projection',
  'arrayFilters',
]

/** It leaves the application's objects alone, and gives the shape of the documents that will come back. */
export function rewriteCommand(
  given: Command,
  target: Target,
  run: Run,
  isWrite: boolean,
): [Command, Shape] {
  const command = { ...given }
  for (const name of DATA) if (command[name] != null) command[name] = plainOf(command[name])
  // Mongoose makes the schema's the collection's default, and leaves it out of some commands.
  const collation = (command.collation as Collation | undefined) ?? target.table?.collation
  const lasts = Boolean(command.tailable)
  const streamOf = ({ table, find }: Partial<Target> = {}): ReturnType<Collections> => ({
    shape: table?.shape ?? [],
    query: {
      run,
      isWrite,
      collation,
      hasOwnCollation: Boolean(collation) && !table?.collation,
      lasts,
      conjuncts: [],
      find,
    },
  })
  const { table } = target
  const { query, shape: stored } = streamOf(target)
  const matched = command.projection
    ? withConjuncts(query, command.filter as Container, stored)
    : query
  let shape = stored

  if (Array.isArray(command.pipeline))
    [command.pipeline, shape] = rewritePipeline(command.pipeline, { query, shape }, (name) =>
      streamOf(target.named(name)),
    )
  checkSort(command.sort, stored)
  if ('key' in command) checkKey(command.key, stored, 'grouping or DISTINCT')
  for (const key of Object.keys({ ...(command.min as Container), ...(command.max as Container) }))
    checkKey(key, stored, 'a range')
  const paths = [command.projection, ...Object.values(command.update ?? {})].filter(isRecord)
  if (table) checkPositions(paths.flatMap(Object.keys), command.filter, table)
  if (command.raw || command.fieldsAsRaw || command.returnKey || command.out) checkEmpty(shape, USE)

  if (table && isRecord(command.replacement)) {
    // The server refuses another _id than the document's own, so a value cannot be bound to the wrong one.
    const [id, ...others] = idsIn(command.filter) ?? []
    const isBound = table.guard.encrypted.some(({ field }) => field.bindRow)
    if (isBound && id !== undefined && others.length === 0)
      command.replacement = { _id: id, ...command.replacement }
  }
  if (table)
    sealDocuments(
      table,
      run,
      [command.document, command.replacement, command.documents].flat() as Container[],
    )
  if (table && command.update) rewriteUpdate(command as unknown as Update, table, stored, query)
  else if (command.filter)
    command.filter = rewriteFilter(command.filter as Container, stored, query)

  const { projection } = command
  if (projection) {
    const fields = Array.isArray(projection)
      ? Object.fromEntries(['_id', ...projection].map((key) => [key, 1]))
      : projection
    ;[command.projection, shape] = project(fields as Container, shape, matched)
  }
  checkReadable(shape)
  return [command, command.explain ? [] : shape]
}

export type Operation = [method: string, command: Command]

/**
 * Which operations of a bulk write may look up their documents. All is sealed before anything is
 * sent, so one cannot if another may insert its document, or give that another tenant.
 */
export function settled(operations: readonly Operation[], { guard }: Table): boolean[] {
  const bindings = guard.rows?.bindings.map(({ name }) => name.split('.')[0]) ?? []
  const all = operations.map(([method, { document, filter, update, upsert }]) => {
    const keys = Object.values(update ?? {}).flatMap((fields) => Object.keys(fields ?? {}))
    const staysPut =
      isRecord(update) && !upsert && !keys.some((key) => bindings.includes(key.split('.')[0]))
    const ids = document ? [(document as Container)._id] : idsIn(plainOf(filter))
    // Undefined stands for any document.
    return {
      ids: new Set(ids?.map(keyTextOf) ?? [undefined]),
      moves: Number(!staysPut && !method.startsWith('delete')),
    }
  })
  const movers = new Map<string | undefined, number>()
  for (const { ids, moves } of all)
    for (const id of ids) movers.set(id, (movers.get(id) ?? 0) + moves)
  const total = all.filter(({ moves }) => moves).length
  return all.map(({ ids, moves }) =>
    ids.has(undefined)
      ? total === moves
      : !movers.get(undefined) && [...ids].every((id) => movers.get(id) === moves),
  )
}

/** Those to which a filter confines `_id`, if it does. */
const idsIn = (filter: unknown): unknown[] | undefined =>
  conditionsOf(filter).flatMap(([key, condition]) =>
    key === '_id' ? [valuesOf(condition)] : [],
  )[0]
