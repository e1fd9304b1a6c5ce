// Runs a query: it waits for what the statement needs, and decrypts the result. Drizzle writes a
// statement only when it is run, so this follows each builder from its database to that point.
import { perform, runAsync, runSync, type Task } from '../../task.js'
import { waitForKeysets, wrapMethods } from '../freshness.js'
import { Ambient, Run } from '../run.js'
import type { Dialect, Query } from './internals.js'
import { openResult, selectStored } from './results.js'
import { builds, type Host } from './scope.js'
import type { Shape } from './tables.js'

const STARTS = ['select', 'selectDistinct', 'selectDistinctOn', 'insert', 'update', 'delete']
const STEPS = [...STARTS, 'with', '$count', 'from', 'values', 'set', 'findMany', 'findFirst']
const WITH_ROWS = ['execute', 'all', 'get', 'sync']
/** These give the driver's own result. */
const WITHOUT_ROWS = ['run', 'values']

/** A builder changes in place, and its caller may go on to make another query of it meanwhile. */
function builderOf(
  queries: readonly Query[],
  host: Host,
  opens: boolean,
): <T>(run: Run, call: () => T, mayRead?: boolean) => [T, Shape[]] {
  const configs = queries.map(({ config }) => config && { ...config })
  return (run, call, mayRead = true) => {
    const later = queries.map(({ config }) => config)
    const relational: Shape[] = []
    try {
      const shapes = queries.map((query, i) => {
        if (configs[i]) query.config = { ...configs[i] }
        return opens ? selectStored(host.dialect, query) : undefined
      })
      const state = {
        run,
        queries,
        host: mayRead ? host : undefined,
        relational: opens ? relational : undefined,
      }
      const result = builds.during(state, call)
      return [result, shapes.map((shape) => shape ?? (relational.shift() as Shape))]
    } finally {
      for (const [i, query] of queries.entries()) if (configs[i]) query.config = later[i] as object
    }
  }
}

/** Of one query, or of a batch, which has a result for each. */
function* running(
  queries: Query | readonly Query[],
  host: Host,
  call: () => unknown,
  opens = true,
): Task<unknown> {
  const [run, isBatch] = [new Run(), Array.isArray(queries)]
  const build = builderOf(isBatch ? (queries as Query[]) : [queries as Query], host, opens)
  let shapes: Shape[] = []
  yield* waitForKeysets()
  const result = yield* run.replay(() => {
    const built = build(run, call, !isBatch)
    shapes = built[1]
    return built[0]
  })
  for (const [i, shape] of shapes.entries())
    yield* openResult(run, shape, isBatch ? (result as unknown[])[i] : result)
  return result
}

/** Its statement is made once, so nothing can be read for it. */
function prepared(query: Query, host: Host, prepare: () => unknown): object {
  const [statement, [shape]] = builderOf([query], host, true)(new Run(), prepare, false)
  const inside = new Ambient<true>()
  function* execute(call: () => unknown, opens: boolean): Task<unknown> {
    const once = (): unknown => inside.during(true, call)
    yield* waitForKeysets()
    const result = yield* perform({ sync: once, async: async () => once() })
    if (opens) yield* openResult(new Run(), shape, result)
    return result
  }
  const runner = host.isSync ? runSync : runAsync
  // A synchronous `execute` only gives an object that later calls one of the others.
  for (const name of [...WITH_ROWS.slice(host.isSync ? 1 : 0), ...WITHOUT_ROWS]) {
    wrapMethods(statement as object, [name], (call) =>
      inside.current ? call() : runner(execute(call, WITH_ROWS.includes(name))),
    )
  }
  wrapMethods(statement as object, ['iterator'], async function* (call) {
    for await (const row of call() as AsyncIterable<unknown>) {
      await runAsync(openResult(new Run(), shape, row))
      yield row
    }
  })
  return statement as object
}

interface Streamed {
  prepare(): Streamed
  iterator(values: unknown): AsyncIterable<unknown>
}

function followQuery(query: Query, host: Host): void {
  // Drizzle's ways to run a query call one another.
  const isInside = (): boolean => builds.current?.queries.includes(query) === true
  const { then } = query
  // biome-ignore lint/suspicious/noThenProperty: it is awaitable already
  query.then = (resolve, reject) => {
    const call = () => new Promise((...settle) => void then.call(query, ...settle))
    return runAsync(running(query, host, call)).then(resolve, reject)
  }
  for (const name of [...WITH_ROWS, ...WITHOUT_ROWS]) {
    const runner = host.isSync && name !== 'execute' ? runSync : runAsync
    wrapMethods(query, [name], (call) =>
      isInside() ? call() : runner(running(query, host, call, WITH_ROWS.includes(name))),
    )
  }
  wrapMethods(query, ['prepare'], (call) => (isInside() ? call() : prepared(query, host, call)))
  // As before Drizzle 1, whose own goes past `prepare`.
  const streamed = query as Partial<Streamed>
  if (streamed.iterator) {
    streamed.iterator = async function* (values) {
      yield* (query as unknown as Streamed).prepare().iterator(values)
    }
  }
}

function follow(builder: object, steps: readonly string[], host: Host): void {
  wrapMethods(builder, steps, (call) => {
    const next = call() as Query
    if (typeof next.then === 'function') followQuery(next, host)
    else follow(next, STEPS, host)
    return next
  })
}

interface Database {
  readonly resultKind?: string
  readonly query?: Record<string, object>
  select: Host['select']
  batch?(queries: readonly Query[]): Promise<unknown>
  transaction(work: (tx: Database) => unknown, config?: unknown): unknown
}

export function followQueries(given: object, dialect: Dialect): void {
  const db = given as Database
  const { resultKind, query = {}, batch, transaction } = db
  const host: Host = { dialect, isSync: resultKind === 'sync', select: db.select.bind(db) }
  follow(db, [...STARTS, 'with', '$count'], host)
  for (const table of Object.values(query)) follow(table, STEPS, host)
  if (batch) db.batch = (all) => runAsync(running(all, host, () => batch.call(db, all)))
  db.transaction = (work, config) =>
    transaction.call(
      db,
      (tx) => {
        followQueries(tx, dialect)
        return work(tx)
      },
      config,
    )
}
