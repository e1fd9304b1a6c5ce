// Keeps a connection's other ways to the database from going around the guards of its collections.
import { isRecord } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import { wrapMethods } from '../freshness.js'
import { CollectionGuard, guardOf } from './collection.js'
import type { Collection, Connection, Method, Model } from './internals.js'

const GUARDED = Symbol.for('everseal.mongoose.connection.1')

export const guarded = (collection: Collection): CollectionGuard =>
  guardOf(collection) ?? new CollectionGuard(collection)

/** Every string in a pipeline, since any of them may name a collection. */
const stringsIn = (value: unknown): unknown[] =>
  Array.isArray(value) || isRecord(value) ? Object.values(value).flatMap(stringsIn) : [value]

export function guardConnection(connection: Connection): void {
  if (Object.hasOwn(connection, GUARDED)) return
  Object.defineProperty(connection, GUARDED, { value: true })
  for (const collection of Object.values(connection.collections)) guarded(collection)

  function refuse(method: string, names: readonly unknown[]): void {
    const name = names.find(
      (one) =>
        typeof one === 'string' &&
        Object.hasOwn(connection.collections, one) &&
        guardOf(connection.collections[one])?.table,
    )
    if (name === undefined) return
    throw invalidArgument(
      `The collection ${name} has encrypted fields, which connection.${method}() would not see. Use its model's ${method}().`,
    )
  }

  const own = connection as unknown as Record<
    'bulkWrite' | 'collection' | 'aggregate' | 'watch',
    Method
  >
  const { bulkWrite } = own
  own.bulkWrite = async (operations, options) => {
    const models = (operations as { model: Model | string }[]).map(({ model }) =>
      typeof model === 'string' ? connection.models[model] : model,
    )
    const found = models.find((model) => guardOf(model?.collection)?.table)
    if (found)
      throw invalidArgument(
        `The model ${found.modelName} has encrypted fields, which connection.bulkWrite() would not see. Use its own bulkWrite().`,
      )
    return bulkWrite.call(connection, operations, options)
  }
  wrapMethods(connection, ['collection'], (call) => {
    const collection = call() as Collection
    guarded(collection)
    return collection
  })
  wrapMethods(connection, ['watch'], (call) => {
    refuse('watch', Object.keys(connection.collections))
    return call()
  })
  wrapMethods(connection, ['aggregate'], (call) => {
    const aggregate = call() as { pipeline(): unknown }
    wrapMethods(aggregate, ['exec', 'cursor'], (run) => {
      refuse('aggregate', stringsIn(aggregate.pipeline()))
      return run()
    })
    return aggregate
  })
}
