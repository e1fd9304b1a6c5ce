// Sends each argument of an operation to what rewrites it, and refuses what needs plaintext.
import { isRecord } from '../../arguments.js'
import type { Use } from '../guard.js'
import { refuseComparisons, rewriteWhere } from './filters.js'
import { entriesOf, type Input, listOf, mapProperties } from './inputs.js'
import { rewriteUniqueWhere } from './keys.js'
import { isDeclaredColumn, type Model } from './models.js'
import { rewriteWritten } from './writes.js'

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

function rewriteSelection(model: Model, selection: unknown): unknown {
  return mapProperties(selection, (name, args) => {
    const target = name === '_count' ? model : model.relations.get(name)
    return target && isRecord(args) ? rewriteArguments(target, 'findMany', args) : args
  })
}

export function rewriteArguments(model: Model, operation: string, args: Input): Input {
  return mapProperties(args, (argument, value) => {
    if (NEED_PLAINTEXT.has(argument)) refuseEncrypted(model, argument, value)
    switch (argument) {
      case 'where':
        return (BY_UNIQUE_KEY.includes(operation) ? rewriteUniqueWhere : rewriteWhere)(model, value)
      case 'having':
        refuseComparisons(model, value)
        return value
      case 'cursor':
        return rewriteUniqueWhere(model, value)
      case 'select':
      case 'include':
        return rewriteSelection(model, value)
      default:
        return rewriteWritten(model, operation, args, argument)
    }
  }) as Input
}
