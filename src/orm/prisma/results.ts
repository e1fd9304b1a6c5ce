// Decrypts the rows of a result, and of the relations that came with them.
import type { Stored } from '../../envelope/index.js'
import type { Input } from './inputs.js'
import type { Model } from './models.js'

const WITHOUT_ROWS = ['count', 'aggregate', 'groupBy', 'createMany', 'updateMany', 'deleteMany']

async function decryptRows(model: Model, result: unknown): Promise<unknown> {
  if (typeof result !== 'object' || result === null) return result
  if (Array.isArray(result)) {
    const rows: unknown[] = []
    for (const row of result) rows.push(await decryptRows(model, row))
    return rows
  }
  // A copy, since Prisma may hand one object to several callers whose queries it merged.
  const row: Input = { ...result }
  for (const [name, { field, values }] of model.encrypted) {
    if (!Object.hasOwn(row, name)) continue
    const value = await field.decrypt(row[name] as Stored | null)
    row[name] = value == null ? value : values.toClient(value)
  }
  for (const [name, target] of model.relations) {
    if (Object.hasOwn(row, name)) row[name] = await decryptRows(target, row[name])
  }
  return row
}

export function decryptResult(
  model: Model,
  operation: string,
  dataPath: readonly string[],
  result: unknown,
): unknown {
  if (WITHOUT_ROWS.includes(operation)) return result
  // A fluent call is reported under its first model, and returns rows of its last.
  const relations = dataPath.filter((_, position) => position % 2 === 1)
  const last = relations.reduce((from, name) => from.relations.get(name) as Model, model)
  return decryptRows(last, result)
}
