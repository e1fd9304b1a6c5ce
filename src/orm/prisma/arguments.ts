// Walks an operation's arguments, at any depth, and refuses what needs plaintext.
import { isRecord } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import type { Use } from '../guard.js'
import {
  filtersAmong,
  grownFilters,
  keyFilters,
  refuseComparisons,
  rewriteWhere,
} from './filters.js'
import { entriesOf, type Input, listOf, mapProperties, withConditions } from './inputs.js'
import { rewriteUniqueWhere } from './keys.js'
import { isDeclaredColumn, type Model } from './models.js'
import { rewriteWrite } from './writes.js'

const BY_UNIQUE_KEY = ['findUnique', 'findUniqueOrThrow', 'update', 'upsert', 'delete']
const NEED_PLAINTEXT = new Map<string, Use>([
  ['orderBy', 'ordering'],
  ...['distinct', 'by', 'having'].map((name) => [name, 'grouping or DISTINCT'] as const),
  ...['_min', '_max', '_sum', '_avg'].map((name) => [name, 'an aggregate'] as const),
])

/** These arguments name fields as strings or as keys, in lists and through relations. */
function refuseEncrypted(model: Model, argument: string, given: unknown): void {
  const use = NEED_PLAINTEXT.get(argument) as Use
  for (const item of listOf(given)) {
    if (typeof item === 'string') refuseEncrypted(model, argument, { [item]: true })
    if (!isRecord(item)) continue
    for (const [name, value] of entriesOf(item)) {
      // Counting sees only whether a value is NULL.
      const counts = isRecord(value) && Object.keys(value).join() === '_count'
      if (name === '_count' || counts || value === false) continue
      const [column, target] = [model.guarded.get(name), model.relations.get(name)]
      if (column && (!column.index || isDeclaredColumn(column))) throw column.refusal(use)
      if (target) refuseEncrypted(target, argument, value)
      else if (name === '_relevance') refuseEncrypted(model, argument, (value as Input)?.fields)
      else if (!model.fields.has(name) && typeof value === 'object') {
        refuseEncrypted(model, argument, value)
      }
    }
  }
}

const listsKeys = (node: unknown): boolean => filtersAmong(keyFilters, node).length > 0

/** One that is joined to the rest by AND alone may be cut up. */
const hidesGrownList = (where: unknown): boolean =>
  listOf(where)
    .filter(isRecord)
    .some(({ AND, ...rest }) => hidesGrownList(AND) || filtersAmong(grownFilters, rest).length > 0)

/** Prisma works these out in the statement that finds their rows. */
const countsIn = ({ select, include }: Input): unknown[] =>
  [select, include].map((selection) => (selection as Input | undefined)?._count)

/** In place of an operation. Such a relation may take no `where`, which `inOneStatement` needs. */
const TO_ONE = 'to one'

function rewriteSelection(model: Model, selection: unknown): unknown {
  return mapProperties(selection, (name, args) => {
    const target = name === '_count' ? model : model.relations.get(name)
    if (!target || !isRecord(args)) return args
    const isToOne = model.fields.get(name)?.isList === false
    const rewritten = rewriteArguments(target, isToOne ? TO_ONE : 'findMany', args)
    if (isToOne && listsKeys(countsIn(rewritten))) {
      throw invalidArgument(
        `A _count under ${model.name}.${name} cannot use a pattern or a range on an encrypted column. Ask for it in a query on ${target.name}.`,
      )
    }
    return rewritten
  })
}

/**
 * Prisma 7 cuts a long list in pieces and joins their results, which gives wrong rows where the list is
 * under a NOT or in a relation's filter. It does not while the outermost filter has a negation.
 */
function inOneStatement(model: Model, args: Input): Input {
  const counts = countsIn(args)
  if (!listsKeys([args.where, counts]) && !hidesGrownList([args.where, { counts }])) return args
  const [name] = [...model.primaryKey, ...[...model.uniqueKeys.values()].flat()]
  return withConditions(args, [{ [name as string]: { notIn: [] } }])
}

/** `where` stands in for the rewritten filter, if the caller has that already. */
export function rewriteArguments(
  model: Model,
  operation: string,
  args: Input,
  where?: Input,
): Input {
  const checked = mapProperties(args, (argument, value) => {
    if (NEED_PLAINTEXT.has(argument)) refuseEncrypted(model, argument, value)
    if (argument === 'having') refuseComparisons(model, value)
    if (argument === 'cursor') return rewriteUniqueWhere(model, value)
    return argument === 'select' || argument === 'include' ? rewriteSelection(model, value) : value
  }) as Input
  const rewriteFilter = BY_UNIQUE_KEY.includes(operation) ? rewriteUniqueWhere : rewriteWhere
  const filterOf = (_: Model, given: unknown): unknown => where ?? rewriteFilter(model, given)
  const rewritten = rewriteWrite(model, operation, checked, filterOf)
  return operation === TO_ONE && !rewritten.where ? rewritten : inOneStatement(model, rewritten)
}
