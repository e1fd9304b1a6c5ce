// Guards a collection beneath Mongoose. Every command of a model passes there after it is cast, whatever
// middleware ran, so all that is above sees plaintext and nothing is encrypted twice.
import { isRecord } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import type { Container } from '../../stores/mongodb/paths.js'
import { runAsync, type Task } from '../../task.js'
import { waitForKeysets } from '../freshness.js'
import { Run } from '../run.js'
import { type Command, type Operation, rewriteCommand, settled, type Target } from './commands.js'
import { type Open, OpeningCursor, OpeningStream } from './cursors.js'
import { checkEmpty } from './expressions.js'
import { rewriteFilter } from './filters.js'
import type { ChangeStream, Collection, Cursor, Method } from './internals.js'
import { Opener } from './results.js'
import { describe, type Member, type Table } from './schema.js'
import { guardedAt, type Shape, USE, under } from './shape.js'
import { plainOf } from './values.js'

/** The arguments of each method, before its options. */
const PARAMETERS: Record<string, readonly string[]> = {
  insertOne: ['document'],
  insertMany: ['documents'],
  find: ['filter'],
  findOne: ['filter'],
  count: ['filter'],
  countDocuments: ['filter'],
  distinct: ['key', 'filter'],
  aggregate: ['pipeline'],
  updateOne: ['filter', 'update'],
  updateMany: ['filter', 'update'],
  findOneAndUpdate: ['filter', 'update'],
  replaceOne: ['filter', 'replacement'],
  findOneAndReplace: ['filter', 'replacement'],
  deleteOne: ['filter'],
  deleteMany: ['filter'],
  findOneAndDelete: ['filter'],
}
const isWrite = (method: string): boolean => /insert|update|replace|delete/i.test(method)

/** Registered, so that both module systems' builds use one guard. */
const GUARD = Symbol.for('everseal.mongoose.collection.1')

export const guardOf = (collection: Collection | undefined): CollectionGuard | undefined =>
  collection && Reflect.get(collection, GUARD)

/** Mongoose calls a method again once it has a connection, and nothing may be encrypted twice. */
const sentOptions = new WeakSet<object>()

export class CollectionGuard {
  readonly #collection: Collection
  #members: readonly Member[] = []
  #table: Table | undefined

  /** A collection with no encrypted field needs a guard too, as its pipelines may reach one that has. */
  constructor(collection: Collection) {
    this.#collection = collection
    Object.defineProperty(collection, GUARD, { value: this })
    this.#replace('aggregate', (...given) => this.#cursor('aggregate', given))
  }

  #replace(method: string, guarded: (...given: never[]) => unknown): void {
    const value: Method = (...given) =>
      given.some((one) => sentOptions.has(one as object))
        ? this.#original(method, given)
        : guarded(...(given as never[]))
    Object.defineProperty(this.#collection, method, { value, writable: true, configurable: true })
  }

  #original(method: string, given: readonly unknown[]): unknown {
    return Object.getPrototypeOf(this.#collection)[method].apply(this.#collection, given)
  }

  /** A model that is defined again takes the place of the earlier one. */
  join(member: Member): void {
    if (this.#members.some(({ model }) => model === member.model)) return
    const members = [
      ...this.#members.filter(({ model }) => model.modelName !== member.model.modelName),
      member,
    ]
    describe(members, false)
    if (this.#members.length === 0) this.#guardAll()
    this.#members = members
    this.#table = undefined
  }

  get table(): Table | undefined {
    if (this.#members.length > 0) this.#table ??= describe(this.#members, true)
    return this.#table
  }

  #guardAll(): void {
    for (const method of Object.keys(PARAMETERS)) {
      const isCursor = method === 'find' || method === 'aggregate'
      this.#replace(method, (...given) =>
        isCursor ? this.#cursor(method, given) : this.#once(method, given),
      )
    }
    this.#replace('bulkWrite', (operations, options) => this.#bulkWrite(operations, options))
    this.#replace('watch', (pipeline, options) => this.#watch(pipeline, options))
    for (const name of ['initializeOrderedBulkOp', 'initializeUnorderedBulkOp'])
      this.#replace(name, () => {
        throw invalidArgument(
          `The collection ${this.#collection.name} has encrypted fields, so use bulkWrite() for ${name}().`,
        )
      })
  }

  /** The last argument is the options. */
  #call(method: string, ...given: unknown[]): Promise<unknown> {
    const options = { ...(given.pop() as Container) }
    sentOptions.add(options)
    return this.#original(method, [...given, options]) as Promise<unknown>
  }

  target({ session, readPreference, readConcern, collation, maxTimeMS }: Command): Target {
    const shared = { session, readPreference, readConcern, collation, maxTimeMS }
    return {
      table: this.table,
      find: async (filter, options) =>
        ((await this.#call('find', filter, { ...shared, ...options })) as Cursor).toArray(),
      named: (name) => guardOf(this.#collection.conn.collections[String(name)])?.target(shared),
    }
  }

  #giveIds({ document, documents }: Command): void {
    for (const one of [document, documents].flat())
      if (isRecord(one)) one._id ??= this.table?.newId()
  }

  *#rewrite(method: string, command: Command, run: Run, target: Target): Task<[Command, Shape]> {
    this.#giveIds(command)
    yield* waitForKeysets()
    return yield* run.replay(() => rewriteCommand(command, target, run, isWrite(method)))
  }

  #opening(
    { promoteBuffers }: Command,
    open: (opener: Opener, documents: Container[]) => Task<void>,
  ): Open {
    const Binary = promoteBuffers ? undefined : this.#collection.conn.base.mongo.Binary
    // Each batch has a run of its own, as a cursor may outlast a tenant's keyring.
    function* task(documents: Container[]): Task<void> {
      yield* waitForKeysets()
      yield* open(new Opener(new Run(), Binary), documents)
    }
    return (documents) => runAsync(task(documents))
  }

  async #send(
    method: string,
    given: readonly unknown[],
    more?: Container,
  ): Promise<[unknown, Open]> {
    const names = PARAMETERS[method] as readonly string[]
    const named = Object.fromEntries(names.map((name, i) => [name, given[i]]))
    const command = { ...(given[names.length] as Container), ...more, ...named }
    const [rewritten, shape] = await runAsync(
      this.#rewrite(method, command, new Run(), this.target(command)),
    )
    const options = Object.fromEntries(
      Object.entries(rewritten).filter(([name]) => !names.includes(name)),
    )
    try {
      const result = await this.#call(method, ...names.map((name) => rewritten[name]), options)
      return [
        result,
        this.#opening(command, (opener, documents) => opener.documents(documents, shape)),
      ]
    } catch (error) {
      throw this.#renamed(error)
    }
  }

  /** Applications tell which field was a duplicate by these names. */
  #renamed(error: unknown): unknown {
    for (const keys of ['keyPattern', 'keyValue']
      .map((name) => Reflect.get(Object(error), name))
      .filter(isRecord)) {
      for (const [key, value] of Object.entries(keys)) {
        const [found] = guardedAt(this.table?.shape ?? [], key)
        delete keys[key]
        keys[found?.column.index ? found.column.source.name.replaceAll('.*', '') : key] = value
      }
    }
    return error
  }

  async #once(method: string, given: readonly unknown[]): Promise<unknown> {
    const [result, open] = await this.#send(method, given)
    const options = given[PARAMETERS[method]?.length as number] as Container | undefined
    const isWrapped = method !== 'findOne' && options?.includeResultMetadata
    const document = isWrapped ? (result as Container).value : result
    if (method.startsWith('findOne') && document) await open([document as Container])
    return result
  }

  #cursor(method: string, given: readonly unknown[]): unknown {
    if (!this.#members.length && !mayJoin(given[0])) return this.#original(method, given)
    return new OpeningCursor((more) => {
      if (
        method === 'aggregate' &&
        ['sort', 'projection', 'limit', 'skip'].some((name) => name in more)
      )
        throw invalidArgument(
          'With encrypted fields, all stages must be in the pipeline that aggregate() is given.',
        )
      return this.#send(method, given, more) as Promise<[Cursor, Open]>
    })
  }

  async #bulkWrite(
    operations: readonly Record<string, Command>[],
    options: Command = {},
  ): Promise<unknown> {
    const all = operations.map((operation): Operation => {
      const [method, given] = Object.entries(operation)[0] as Operation
      // The driver takes an insert's document by itself too.
      return [method, method === 'insertOne' && !given.document ? { document: given } : given]
    })
    for (const [, command] of all) this.#giveIds(command)
    const mayLookUp = settled(all, this.table as Table)
    const sealed: Record<string, Command>[] = []
    for (const [i, [method, command]] of all.entries()) {
      const target = this.target({ ...options, collation: command.collation })
      const own = mayLookUp[i] ? target : { ...target, find: undefined }
      sealed.push({ [method]: (await runAsync(this.#rewrite(method, command, new Run(), own)))[0] })
    }
    return this.#call('bulkWrite', sealed, options)
  }

  #watch(pipeline: readonly Container[] = [], options: Command = {}): OpeningStream {
    const { shape, guard } = this.table as Table
    const whole = ['fullDocument', 'fullDocumentBeforeChange'].flatMap((name) =>
      under([name], shape),
    )
    const all = [...whole, ...under(['updateDescription', 'updatedFields'], shape)]
    const ofTenant = guard.encrypted.find(({ needs }) => needs.tenant)
    if (ofTenant && (options.fullDocument ?? 'default') === 'default')
      throw ofTenant.apartFromRow('a change stream without the option fullDocument')
    const stages = plainOf(pipeline).map((stage) => {
      if (!stage.$match) checkEmpty(all, USE)
      const query = { run: new Run(), isWrite: false, lasts: true, conjuncts: [] }
      return { ...stage, $match: rewriteFilter(stage.$match as Container, all, query) }
    })
    const open = this.#opening(options, function* (opener, changes) {
      for (const { updateDescription, fullDocument, documentKey } of changes as Record<
        string,
        Container | undefined
      >[]) {
        if (!updateDescription) continue
        yield* opener.changes(updateDescription.updatedFields as Container, shape, {
          ...fullDocument,
          ...documentKey,
        })
        updateDescription.removedFields = (updateDescription.removedFields as string[]).filter(
          (key) => !guardedAt(shape, key).some(({ at, isHidden }) => at === 'field' && isHidden),
        )
      }
      yield* opener.documents(changes, whole)
    })
    return new OpeningStream(this.#call('watch', stages, options) as unknown as ChangeStream, open)
  }
}

/** Whether a pipeline has a stage that names another collection. */
const mayJoin = (pipeline: unknown): boolean =>
  Array.isArray(pipeline) &&
  pipeline.some((stage) =>
    Object.keys(plainOf(stage)).some((name) =>
      /^\$(lookup|graphLookup|unionWith|facet|out|merge)$/.test(name),
    ),
  )
