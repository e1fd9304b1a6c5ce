// Runs a builder's query, once the keysets and the rows that its statement needs are here.
import type { ObjectLiteral, QueryRunner } from 'typeorm'
import { isRecord } from '../../arguments.js'
import { runAsync } from '../../task.js'
import { catchUp } from '../freshness.js'
import { Run } from '../run.js'
import { type Builder, metadataOf, sourceOf } from './internals.js'
import { answerLateConditions, hasLateConditions } from './late.js'
import { openingReturned } from './results.js'
import { guardOf } from './schema.js'
import { runs } from './scope.js'
import { preparedWrite } from './writes.js'

/** Its caller may go on to make another query of it. TypeORM's own `clone` leaves some settings out. */
function asItIs(builder: Builder): Builder {
  const copyOf = <T extends object>(given: T): T =>
    Object.assign(Object.create(Object.getPrototypeOf(given)), given)
  const map: ObjectLiteral = copyOf(builder.expressionMap)
  // TypeORM puts generated values into the caller's own row.
  for (const [name, value] of Object.entries(map))
    if (Array.isArray(value) || (isRecord(value) && name !== 'valuesSet'))
      map[name] = Array.isArray(value) ? [...value] : copyOf(value)
  return Object.assign(copyOf(builder), { expressionMap: map })
}

/** `call` runs the query of the builder that it is given. */
export function runQuery(builder: Builder, call: (builder: Builder) => unknown): unknown {
  const { queryType, returning } = builder.expressionMap
  const metadata = metadataOf(builder)
  const guard = metadata && guardOf(metadata)
  const isWrite = queryType !== 'select'
  const needsRunner = isWrite && Boolean(guard?.rows || (returning && guard?.encrypted.length))
  const wait = catchUp()
  if (runs.has(builder) || !(wait || needsRunner || hasLateConditions(builder)))
    return call(builder)

  const [copy, run, source] = [asItIs(builder), new Run(), sourceOf(builder)]
  let own: QueryRunner | undefined
  function runner(): QueryRunner {
    if (builder.queryRunner) return builder.queryRunner
    own ??= source.createQueryRunner(isWrite ? 'master' : source.defaultReplicationModeForReads())
    return own
  }
  function prepare(): void {
    if (guard?.rows) preparedWrite(copy)
    answerLateConditions(copy)
  }
  runs.set(copy, { run, runner })
  return (async () => {
    try {
      await wait
      await runAsync(run.replay(prepare))
      if (needsRunner) copy.queryRunner = openingReturned(copy, runner())
      // The query takes a connection of its own, and the pool may have only one.
      else await own?.release()
      return await call(copy)
    } finally {
      await own?.release()
    }
  })()
}
