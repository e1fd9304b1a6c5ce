// Runs a query: it waits for what the statement needs, rewrites it, and decrypts the result.
//
// A plugin's transformQuery cannot wait, and has no connection. Nor can it tell a statement from a
// subquery, or be sure to come after the plugins that rename things. So the statement is rewritten
// once it has its connection, and a plugin that comes before all others decrypts the result.
import type {
  CompiledQuery,
  ConnectionProvider,
  DatabaseConnection,
  DialectAdapter,
  KyselyPlugin,
  QueryExecutor,
  QueryId,
  QueryResult,
  RootOperationNode,
} from 'kysely'
import { invalidArgument } from '../../errors.js'
import { runAsync } from '../../task.js'
import { catchUp } from '../freshness.js'
import { contains, flat, is, isQuery, type Node, sketchOf } from './nodes.js'
import type { Opener } from './results.js'
import { rewrite } from './statement.js'
import type { Send, Tables } from './tables.js'

function notCompiled(): never {
  throw invalidArgument(
    'A query on an encrypted table gets its SQL and parameters only as it runs, so they cannot be read or replaced. Pass it to executeQuery() as it is, and use the option log to see them.',
  )
}

/** Registered, so that either module system's build knows the other's work. */
const PROBE = Symbol.for('everseal.kysely.probe.1')
export const probe = (node: Node): RootOperationNode => ({ ...node, [PROBE]: true }) as never

/** What `compile` gives for a query on a declared table. Sent in any other way, it would store plaintext. */
class Deferred implements CompiledQuery {
  constructor(
    readonly query: RootOperationNode,
    readonly queryId: QueryId,
  ) {}

  get sql(): string {
    return notCompiled()
  }

  get parameters(): readonly unknown[] {
    return notCompiled()
  }
}

/** From Kysely 0.29 on. */
type Options = [options?: { signal?: AbortSignal }]

const mayChangeSchema = (node: Node): boolean =>
  is(node, 'RawNode') ? /\b(alter|create|drop)\b/i.test(sketchOf(flat(node))) : !isQuery(node)

/** prisma-extension-kysely makes a connection for each query. The client of a transaction has no `$connect`. */
function isInPrismaTransaction(connection: DatabaseConnection): boolean {
  const { prisma } = connection as { prisma?: { $connect?: unknown } }
  return prisma !== undefined && prisma.$connect === undefined
}

/** For an instance that is not one of Kysely's own transactions, whose queries wait their turn already. */
export function inOrder(executor: QueryExecutor): QueryExecutor {
  let last: Promise<unknown> = Promise.resolve()
  return executor.withConnectionProvider({
    async provideConnection(consumer, ...rest) {
      // A refresh may need a connection from the same pool. Every query waits, so that none overtakes.
      await catchUp()
      return executor.provideConnection(
        (connection) => {
          if (!isInPrismaTransaction(connection)) return consumer(connection)
          const result = last.then(() => consumer(connection))
          last = result.catch(() => {})
          return result
        },
        ...rest,
      )
    },
  })
}

export class GuardedExecutor implements QueryExecutor {
  constructor(
    private readonly inner: QueryExecutor,
    private readonly tables: Tables,
    /** Whether all its queries wait their turn for one connection. */
    private readonly isPinned: boolean,
  ) {}

  get adapter(): DialectAdapter {
    return this.inner.adapter
  }

  get plugins(): readonly KyselyPlugin[] {
    return this.inner.plugins
  }

  transformQuery<T extends RootOperationNode>(node: T, queryId: QueryId): T {
    return this.inner.transformQuery(node, queryId)
  }

  /** A statement of text goes as it is, unless it has a query or a condition from the builder in it. */
  #isGuarded(node: Node): boolean {
    const isBuilt = (one: Node): boolean =>
      isQuery(one) || (is(node, 'RawNode') && is(one, 'BinaryOperationNode'))
    return this.tables.areIn(node) && contains(node, isBuilt)
  }

  compileQuery<R>(node: RootOperationNode, queryId: QueryId): CompiledQuery<R> {
    if (PROBE in node)
      throw invalidArgument('db is protected already. Pass all the tables to one call.')
    return this.#isGuarded(node)
      ? new Deferred(node, queryId)
      : this.inner.compileQuery<R>(node, queryId)
  }

  /** The executor that runs a query as it must be run. */
  #runnerOf(given: CompiledQuery, signal: AbortSignal | undefined): QueryExecutor {
    const { inner, tables, isPinned } = this
    const { query, queryId } = given
    if (!(given instanceof Deferred || this.#isGuarded(query))) return inner

    const compile = (node: Node): CompiledQuery =>
      inner.compileQuery(node as RootOperationNode, queryId)
    if (!(given instanceof Deferred)) {
      const { sql, parameters } = compile(query)
      const isSame = parameters.every((one, i) => Object.is(one, given.parameters[i]))
      if (sql !== given.sql || !isSame) notCompiled()
    }

    let open: Opener | undefined
    async function statementFor(connection: DatabaseConnection): Promise<CompiledQuery> {
      if (isPinned) await catchUp()
      const send: Send = async (node) =>
        (await connection.executeQuery<object>(compile(node))).rows.map(Object.values)
      const [node, opener] = await rewrite(query, tables, send)
      signal?.throwIfAborted()
      open = opener
      return compile(node)
    }
    const provider: ConnectionProvider = {
      provideConnection: (consumer, ...rest) =>
        inner.provideConnection(
          (connection) => consumer(rewriting(connection, statementFor)),
          ...rest,
        ),
    }
    const plugin: KyselyPlugin = {
      transformQuery: ({ node }) => node,
      async transformResult({ result }) {
        if (open && result.rows) await runAsync(open(result.rows))
        return result
      },
    }
    return inner.withPluginAtFront(plugin).withConnectionProvider(provider)
  }

  async executeQuery<R>(query: CompiledQuery<R>, ...rest: Options): Promise<QueryResult<R>> {
    try {
      return await this.#runnerOf(query, rest[0]?.signal).executeQuery(query, ...(rest as []))
    } finally {
      if (mayChangeSchema(query.query)) this.tables.forget()
    }
  }

  stream<R>(
    query: CompiledQuery<R>,
    chunkSize: number,
    ...rest: Options
  ): AsyncIterableIterator<QueryResult<R>> {
    return this.#runnerOf(query, rest[0]?.signal).stream(query, chunkSize, ...(rest as []))
  }

  provideConnection<T>(
    consumer: (connection: DatabaseConnection) => Promise<T>,
    ...rest: []
  ): Promise<T> {
    return this.inner.provideConnection(consumer, ...rest)
  }

  #over(inner: QueryExecutor, isPinned = this.isPinned): QueryExecutor {
    return new GuardedExecutor(inner, this.tables, isPinned)
  }

  withConnectionProvider(provider: ConnectionProvider): QueryExecutor {
    return this.#over(this.inner.withConnectionProvider(provider), true)
  }

  withPlugin(plugin: KyselyPlugin): QueryExecutor {
    return this.#over(this.inner.withPlugin(plugin))
  }

  withPlugins(plugins: readonly KyselyPlugin[]): QueryExecutor {
    return this.#over(this.inner.withPlugins(plugins))
  }

  withPluginAtFront(plugin: KyselyPlugin): QueryExecutor {
    return this.#over(this.inner.withPluginAtFront(plugin))
  }

  withoutPlugins(): QueryExecutor {
    return this.#over(this.inner.withoutPlugins())
  }
}

/** The same connection, which sends what `statementFor` makes in place of what it is given. */
function rewriting(
  connection: DatabaseConnection,
  statementFor: (connection: DatabaseConnection) => Promise<CompiledQuery>,
): DatabaseConnection {
  const own: DatabaseConnection = {
    executeQuery: async (_, ...rest) =>
      connection.executeQuery(await statementFor(connection), ...rest),
    async *streamQuery(_, ...rest) {
      yield* connection.streamQuery(await statementFor(connection), ...rest)
    },
  }
  // Kysely 0.29 has further methods on it, to cancel a query.
  const get = (_: object, name: string): unknown => {
    const member: unknown = Reflect.get(Object.hasOwn(own, name) ? own : connection, name)
    return typeof member === 'function' ? member.bind(connection) : member
  }
  return new Proxy<DatabaseConnection>(own, { get })
}
