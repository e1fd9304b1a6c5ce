// Sends one request of a client, with the further queries that it takes, and decrypts its result.
import { EversealError } from '../../errors.js'
import { runAsync } from '../../task.js'
import { catchUp } from '../freshness.js'
import { onlyAsync, Run } from '../run.js'
import { rewriteArguments } from './arguments.js'
import { filtersAmong, keyFilters, type Search, tokenFilters } from './filters.js'
import { asPlain, type Input, isAbsent, listOf } from './inputs.js'
import { encryptedKeyParts, toOrdinaryFilter, toStableKeys, toStoredKey } from './keys.js'
import { encryptedIn, isDeclaredColumn, type Model } from './models.js'
import { type Added, openResult, type Sender, withNeeds } from './results.js'
import { unsupportedClient } from './schema.js'
import { currentRun, type FindMany, rewrites } from './scope.js'

export interface Request {
  readonly model?: string | undefined
  readonly action: string
  readonly args?: unknown
  /** `['select', 'posts']` for the fluent call `user.findUnique().posts()`. */
  readonly dataPath: readonly string[]
  readonly transaction?: { kind: string }
  /** These two belong to `count` and the other aggregates. */
  readonly argsMapper?: unknown
  readonly unpacker?: unknown
}

export type Execute = (request: Request) => Promise<unknown>

const FIND_FIRST: Readonly<Record<string, string>> = {
  findUnique: 'findFirst',
  findUniqueOrThrow: 'findFirstOrThrow',
}
const READS = /^(find|count|aggregate|groupBy)/
/** Below the lowest of Prisma's limits on parameters, which is 999 on SQLite. */
const TOKENS_IN_A_QUERY = 900

/** Changes a filter in place, from a list of tokens to the ids of the rows that have them. */
async function replaceWithIds(filter: Input, findMany: FindMany): Promise<void> {
  const { model, column, isNegated, size, tokens } = tokenFilters.get(filter) as Search
  const id = [...model.fields.values()].find(({ isId }) => isId)?.name
  const all = tokens()
  if (id === undefined || all.length === size) return

  // A value's tokens go together, or a migration could move its row between two queries.
  const step = TOKENS_IN_A_QUERY - (TOKENS_IN_A_QUERY % (all.length / size))
  const { name } = column.holder
  const ids: unknown[] = []
  for (let start = 0; start < all.length; start += step) {
    const where = { [name]: { in: all.slice(start, start + step) } }
    for (const row of await findMany(model, { where, select: { [id]: true } })) ids.push(row[id])
  }
  // One token stays, so that the answer for NULL is still unknown.
  const found = { OR: [{ [id]: { in: ids } }, { [name]: { in: all.slice(0, 1) } }] }
  delete filter[name]
  Object.assign(filter, isNegated ? { NOT: found } : found)
}

/**
 * A rotation multiplies a list's tokens, which can take a statement past the limit on parameters.
 * Prisma then sends nothing, and a read can still be answered by the ids of the matching rows.
 */
async function executeAnyLength(
  request: Request,
  execute: Execute,
  findMany: FindMany | undefined,
): Promise<unknown> {
  try {
    return await execute(request)
  } catch (error) {
    if ((error as Input | undefined)?.code !== 'P2029') throw error
    if (filtersAmong(keyFilters, request.args).length > 0) {
      throw new EversealError(
        'LIMIT_EXCEEDED',
        'A filter on an encrypted column matches more rows than Prisma can name in one statement. Narrow it.',
      )
    }
    const filters = filtersAmong(tokenFilters, request.args)
    if (filters.length === 0) throw error
    if (!findMany || !READS.test(request.action)) {
      throw new EversealError(
        'LIMIT_EXCEEDED',
        'A list of encrypted values has one token for each key, and these are more than one statement can take. Find the rows first, and use their ids.',
      )
    }
    for (const filter of filters) await replaceWithIds(filter, findMany)
    return execute(request)
  }
}

/** The request on what is stored. `findMany` is undefined in a batch, which has no place for a second query. */
function rewrite(model: Model, request: Request, findMany: FindMany | undefined): Request {
  const { action } = request
  const args = (request.args ?? {}) as Input
  const keyParts = encryptedKeyParts(model, args.where)
  const { where, ...rest } = args as { where: Input }

  // A unique lookup takes one value, and a row may be under any of the keys.
  const first = FIND_FIRST[action]
  if (first && keyParts.length > 0) {
    const ordinary = { ...rest, where: toOrdinaryFilter(model, where) }
    return { ...request, action: first, args: rewriteArguments(model, first, ordinary) }
  }
  const looksUp = findMany && ['update', 'delete'].includes(action)
  // A token finds its row in one statement, even if a migration is rewriting the value meanwhile.
  const isByToken = (): boolean =>
    keyParts.every((part) => model.guard.keyFor(part)?.index) && !!toStableKeys(model, where)
  if (looksUp && keyParts.length > 0 && keyParts.every(isDeclaredColumn) && !isByToken()) {
    const findStored = (lookup: Input): Input[] =>
      currentRun().answer(() => onlyAsync(() => findMany(model, lookup)))
    return {
      ...request,
      args: rewriteArguments(model, action, args, toStoredKey(model, where, findStored)),
    }
  }
  return { ...request, args: rewriteArguments(model, action, args) }
}

type Replay = <T>(rewrite: () => T) => Promise<T>

/** Groups by tokens in place of each encrypted field, whose value it takes from any row of the group. */
async function groupBy(
  model: Model,
  request: Request,
  execute: Execute,
  replay: Replay,
): Promise<unknown> {
  const { by, ...args } = request.args as Input
  const fields = listOf(by) as string[]
  const keys = new Map(
    fields
      .flatMap((name) => encryptedIn(model, name) ?? [])
      .map((one) => [one.holder.name, one.groupedAs().holder.name]),
  )
  const plain = fields.filter((name) => !keys.has(name))
  const rewritten = await replay(() => rewriteArguments(model, 'groupBy', { ...args, by: plain }))
  const least = Object.fromEntries([...keys.keys()].map((name) => [name, true]))
  const groups = (await execute({
    ...request,
    args: {
      ...rewritten,
      by: fields.map((name) => keys.get(name) ?? name),
      _min: { ...(args._min as Input), ...least },
    },
  })) as Input[]
  const rows = groups.map(({ _min, ...group }) => {
    const others = { ...(_min as Input) }
    for (const [name, key] of keys) {
      delete group[key]
      group[name] = others[name]
      delete others[name]
    }
    return isAbsent(args._min) ? group : { ...group, _min: others }
  })
  return runAsync(openResult(new Run(), model, rows))
}

const WITHOUT_ROWS = ['count', 'aggregate', 'groupBy', 'createMany', 'updateMany', 'deleteMany']

export async function send(
  models: ReadonlyMap<string, Model>,
  given: Request,
  execute: Execute,
  client: Sender,
): Promise<unknown> {
  const model = models.get(given.model ?? '')
  if (model === undefined) return execute(given)
  if (!Array.isArray(given.dataPath)) throw unsupportedClient()
  const request = { ...given, args: asPlain(given.args) }
  await catchUp()

  const lookup = { action: 'findMany', dataPath: [], argsMapper: undefined, unpacker: undefined }
  const findMany: FindMany | undefined =
    request.transaction?.kind === 'batch'
      ? undefined
      : ({ name }, args) =>
          execute({ ...request, ...lookup, model: name, args }) as Promise<Input[]>
  const queryRaw = (query: string): Promise<Input[]> => {
    const args = { query, parameters: { values: '[]', __prismaRawParameters__: true } }
    const raw = { ...lookup, action: 'queryRaw', model: undefined, args }
    return execute({ ...request, ...raw }) as Promise<Input[]>
  }
  const adapter = model.family === 'postgres' ? client._engineConfig?.adapter : undefined
  const schema = adapter && (adapter.options?.schema ?? 'public')
  const isWrite = !READS.test(request.action)
  const state = { run: new Run(), isWrite, findMany, schema, queryRaw }
  const replay: Replay = (build) => runAsync(state.run.replay(() => rewrites.during(state, build)))
  const by = request.action === 'groupBy' ? listOf((request.args as Input | undefined)?.by) : []
  if (by.some((name) => encryptedIn(model, name as string)))
    return groupBy(model, request, execute, replay)

  const rewritten = await replay(() => rewrite(model, request, findMany))
  if (WITHOUT_ROWS.includes(request.action)) return executeAnyLength(rewritten, execute, findMany)
  const [args, added] = withNeeds(client, model, rewritten.args as Input)
  const result = await executeAnyLength({ ...rewritten, args }, execute, findMany)
  // A fluent call is reported under its first model, and returns rows of its last.
  const relations = request.dataPath.filter((_, position) => position % 2 === 1)
  const last = relations.reduce((from, name) => from.relations.get(name) as Model, model)
  const inLast = relations.reduce(
    (from: Added | undefined, name) => from?.relations.get(name),
    added,
  )
  return runAsync(openResult(state.run, last, result, inLast))
}
