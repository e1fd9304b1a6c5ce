// The document that an upsert inserts. The server gives it the values that the filter asks for.
import { isDeepStrictEqual } from 'node:util'
import { type Container, overlap } from '../../stores/mongodb/paths.js'
import { conditionsOf, valuesOf } from './scope.js'
import { guardedAt, type Shape } from './shape.js'
import { type Guarded, isOperators } from './values.js'
import type { Written } from './writes.js'

/** The keys that a filter gives one value each. */
const seedsOf = (filter: Container): [key: string, value: unknown][] =>
  conditionsOf(filter).flatMap(([key, condition]): [string, unknown][] => {
    const isAll = isOperators(condition) && '$all' in condition
    const [value, ...others] = valuesOf(isAll ? { $in: condition.$all } : condition) ?? []
    const isOne = value !== undefined && others.every((other) => isDeepStrictEqual(other, value))
    return isOne ? [[key, value]] : []
  })

/** What `$setOnInsert` must add, since the filter that is sent no longer has it. `changed` are the update's keys. */
export function seeded(filter: Container, changed: readonly string[], table: Written): Container {
  const { guard, written } = table
  const fields: Container = {}
  const sought = new Set<Guarded>()
  for (const [key, value] of seedsOf(filter)) {
    const [found] = guardedAt(written, key)
    if (found === undefined) continue
    if (value !== null && !found.column.isPlain) sought.add(found.column.source)
    if (!arrayAround(key, written) && !changed.some((one) => overlap(one, key))) fields[key] = value
  }
  // The filter finds its document under any key, but only a unique index stops two from being inserted at once.
  guard.checkAnyConflict((source) => sought.has(source))
  return fields
}

/** The key of the outermost array with guarded fields that a key leads into. */
function arrayAround(key: string, written: Shape): string | undefined {
  return [...key.matchAll(/\./g)]
    .map(({ index }) => key.slice(0, index))
    .find((start) =>
      guardedAt(written, start).some(({ at, rest }) => at === 'above' && rest[0] === '*'),
    )
}

/**
 * An upsert must not insert a token without its value, or an object in place of an array, which is
 * what the server makes of a key that leads into one. `changed` are the keys of the sealed update.
 */
export function checkInserted(filter: Container, changed: readonly string[], written: Shape): void {
  const unchanged = seedsOf(filter)
    .map(([key]) => arrayAround(key, written) ?? key)
    .filter((key) => !changed.some((one) => overlap(one, key)))
  // The server itself refuses $ and $[] where there is no array.
  const entered = changed.flatMap((key) =>
    key.includes('$') ? [] : (arrayAround(key, written) ?? []),
  )
  for (const key of [...unchanged, ...entered])
    for (const { column } of guardedAt(written, key))
      throw column.source.error(
        `so this upsert must set "${column.index ? column.source.name : key}" as a whole. Or find the document first, and update it.`,
      )
}
