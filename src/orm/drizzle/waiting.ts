// Has a query wait for overdue keysets. Drizzle writes a statement only when it is run, so this
// follows each builder from its database to that point.
import { catchUp, hasKeysets, waitBefore, wrapMethods } from '../freshness.js'

const STARTS = ['select', 'selectDistinct', 'selectDistinctOn', 'insert', 'update', 'delete']
const STEPS = [...STARTS, 'with', '$count', 'from', 'values', 'set', 'findMany', 'findFirst']
const RUNS = ['execute', 'all', 'get', 'run', 'values']

interface Query {
  config?: object
  then(resolve: (value: unknown) => unknown, reject?: (error: unknown) => unknown): unknown
}

/** A builder changes in place, and its caller may go on to make another query of it meanwhile. */
function runAfter(wait: Promise<unknown>, query: Query, run: () => unknown): Promise<unknown> {
  const config = { ...query.config }
  return wait.then(() => {
    const later = query.config
    if (later) query.config = config
    try {
      return run()
    } finally {
      if (later) query.config = later
    }
  })
}

function waitInQuery(query: Query, isSync: boolean): void {
  const { then } = query
  // biome-ignore lint/suspicious/noThenProperty: it is awaitable already
  query.then = (resolve, reject) => {
    const wait = catchUp()
    if (wait === undefined) return then.call(query, resolve, reject)
    return runAfter(wait, query, () => new Promise(then.bind(query))).then(resolve, reject)
  }
  if (isSync) return
  wrapMethods(query, RUNS, (call) => {
    const wait = catchUp()
    return wait ? runAfter(wait, query, call) : call()
  })
  wrapMethods(query, ['prepare'], (call) => {
    const prepared = call() as object
    waitBefore(prepared, RUNS)
    return prepared
  })
}

function follow(builder: object, steps: readonly string[], isSync: boolean): void {
  wrapMethods(builder, steps, (call) => {
    const next = call() as Query
    if (!hasKeysets()) return next
    if (typeof next.then === 'function') waitInQuery(next, isSync)
    else follow(next, STEPS, isSync)
    return next
  })
}

export function waitForKeysets(db: object): void {
  const { resultKind, query = {} } = db as { resultKind?: string; query?: Record<string, object> }
  const isSync = resultKind === 'sync'
  follow(db, [...STARTS, 'with', '$count'], isSync)
  for (const table of Object.values(query)) follow(table, STEPS, isSync)
  waitBefore(db, ['batch'])

  const owner = db as { transaction(work: (tx: object) => unknown, config?: unknown): unknown }
  const { transaction } = owner
  owner.transaction = (work, config) =>
    transaction.call(
      db,
      (tx) => {
        waitForKeysets(tx)
        return work(tx)
      },
      config,
    )
}
