// A MongoDB database, from a URL or a caller's `Db`. It sends bare commands, so that none of a client's
// defaults can weaken a read or a write.
import { EversealError, invalidArgument } from '../../errors.js'
import { retry } from '../../retry.js'
import { ask, CONNECT_TIMEOUT_MS, loadDriver, type Waits, waitFor } from '../sql/connection.js'
import { databaseError, malformedUrl } from '../sql/errors.js'
import { checkClear } from '../sql/url.js'
import { Element, TYPE } from './element.js'
import { Values } from './values.js'

export type Command = Readonly<Record<string, unknown>>
// biome-ignore lint/suspicious/noExplicitAny: each command has a reply of its own
export type Reply = Record<string, any>

export interface Session {
  readonly id: { readonly id: object }
  startTransaction(options: object): void
  commitTransaction(): Promise<unknown>
  endSession(): Promise<void>
}

interface Client {
  readonly options: Readonly<{ autoEncryption?: object; tls?: boolean; directConnection?: boolean }>
  db(name?: string): Db
  startSession(options: object): Session
  close(): Promise<void>
}

export interface Db {
  readonly databaseName: string
  readonly client: Client
  command(command: Command, options: object): Promise<Reply>
}

export function isMongo(db: unknown): boolean {
  if (typeof db === 'string') return /^mongodb(\+srv)?:\/\//.test(db.trim())
  const { databaseName, command, client } = Object(db)
  return typeof databaseName === 'string' && typeof command === 'function' && Boolean(client)
}

/** The driver's own list of what a change of primary or a shutdown causes. */
const PASSING_CODES = [6, 7, 89, 91, 134, 189, 262, 9001, 10107, 11600, 11602, 13435, 13436]
const STEPPED_DOWN = { code: 189, codeName: 'PrimarySteppedDown' }
const SNAPSHOT_CODES = [239, 246]

/** What is kept of a driver's error. A server's message may quote values, so only its code is. */
export class Failure extends Error {
  /** Its name, where the server gave one. */
  readonly code: string
  /** Undefined unless the server answered. */
  readonly number: number | undefined
  readonly mayPass: boolean

  constructor(error: Reply, command: string) {
    const { code, codeName, name = '', message } = error
    const number = typeof code === 'number' ? code : undefined
    const said = number === undefined ? name : (codeName ?? `error ${number}`)
    super(number === undefined ? message : `${said}, in answer to ${command}`)
    this.code = said
    this.number = number
    this.mayPass = number
      ? PASSING_CODES.includes(number)
      : /Network|PoolCleared|ServerSelection/.test(name)
  }
}

/** The server has refused to write one document. */
export class Refused extends Failure {}

export const DUPLICATE_KEY = 11000

export const DURABLY = { w: 'majority', wtimeout: 60_000 }

/** For as long as an election may take. A search for a server has waited so long already. */
export const untilElected = <T>(attempt: () => Promise<T>): Promise<T> =>
  retry(attempt, {
    ifError: (error) =>
      error instanceof Failure && error.mayPass && !/ServerSelection/.test(error.code),
    pauseMs: () => 500,
    timeoutMs: CONNECT_TIMEOUT_MS,
  })

const HOW = {
  ...{ readPreference: 'primary', raw: false, fieldsAsRaw: {}, checkKeys: false },
  ...{ ignoreUndefined: true, promoteValues: true, promoteLongs: true, useBigInt64: false },
}

interface Sending {
  readonly session?: Session | undefined
  readonly isAdmin?: boolean | undefined
  /** Options of the driver's. */
  readonly how?: object
}

async function connectTo(url: string): Promise<Db> {
  checkClear(url)
  if (!/\/\/[^/?]*\/[^?]/.test(url))
    throw invalidArgument('db must name its database, as in mongodb://host/shop.')
  const { MongoClient } = await loadDriver<{ MongoClient: new (url: string) => Client }>('mongodb')
  let db: Db
  try {
    db = new MongoClient(url).db()
  } catch (error) {
    throw malformedUrl(error as Error, url)
  }
  if (/[?&]tls\w+=/i.test(url) && !db.client.options.tls)
    throw invalidArgument('db has options for TLS, and would connect without it. Add tls=true.')
  return db
}

export class Server {
  readonly name: string
  kind: 'standalone' | 'replica set' | 'sharded' = 'standalone'
  values!: Values
  /** The moment that reads are of. It is taken away once the server no longer has that. */
  moment: object | undefined
  readonly #db: Db
  readonly #url: string | undefined
  readonly #waits: Waits

  private constructor(db: Db, url: string | undefined, waits: Waits) {
    this.name = db.databaseName
    this.#db = db
    this.#url = url
    this.#waits = waits
  }

  /** For what `isMongo` takes. `advice` ends the message of a failure. */
  static async open(given: unknown, waits: Waits, advice?: string): Promise<Server> {
    const url = typeof given === 'string' ? given.trim() : undefined
    let server: Server | undefined
    try {
      const db = url ? await connectTo(url) : (given as Db)
      if (db.client.options.autoEncryption)
        throw invalidArgument(
          'db has autoEncryption, which hides what is stored. Use a client without it.',
        )
      server = new Server(db, url, waits)
      await server.#meet()
      return server
    } catch (error) {
      await server?.close()
      throw databaseError(error, url, advice)
    }
  }

  async #meet(): Promise<void> {
    const how = { promoteLongs: false }
    const { setName, isreplicaset, msg, topologyVersion } = await this.run({ hello: 1 }, { how })
    if (setName || isreplicaset) this.kind = 'replica set'
    if (msg === 'isdbgrid') this.kind = 'sharded'
    const binary = await this.inSession(async ({ id }) => id.id)
    this.values = new Values({
      objectId: topologyVersion.processId,
      long: topologyVersion.counter,
      binary,
    })
  }

  async close(): Promise<void> {
    if (this.#url) await waitFor(this.#db.client.close(), this.#waits).catch(() => {})
  }

  readonly fail = (error: unknown): never => {
    throw databaseError(error, this.#url)
  }

  /** Throws a `Failure`, as do the other methods. */
  send<T>(what: string, call: () => Promise<T>): Promise<T> {
    return ask(call, this.#waits).catch((error) => {
      throw error instanceof EversealError ? error : new Failure(error, what)
    })
  }

  run(command: Command, { session, isAdmin, how }: Sending = {}): Promise<Reply> {
    const db = isAdmin ? this.#db.client.db('admin') : this.#db
    const options = { ...HOW, ...how, session }
    return this.send(Object.keys(command)[0] as string, () => db.command(command, options))
  }

  /** Gives the number of documents that it matched. Outside a transaction, they are then durable. */
  async write(command: Command, transaction?: Session): Promise<number> {
    const writeConcern = transaction ? undefined : DURABLY
    const {
      n,
      writeErrors = [],
      writeConcernError,
    } = await this.run({ ...command, writeConcern }, { session: transaction })
    if (writeErrors[0]) throw new Refused(writeErrors[0], 'a write')
    if (writeConcernError) throw new Failure(writeConcernError, 'a write')
    return n
  }

  /** Ending it rolls back its transaction. */
  async inSession<T>(use: (session: Session) => Promise<T>): Promise<T> {
    const session = this.#db.client.startSession({ causalConsistency: false })
    return use(session).finally(() => waitFor(session.endSession(), this.#waits).catch(() => {}))
  }

  /** A driver that knows the whole set reaches another member only just after that has stepped down. */
  isPrimary(): Promise<boolean> {
    return untilElected(async () => {
      const isPrimary = (await this.run({ hello: 1 })).isWritablePrimary === true
      if (isPrimary || this.#db.client.options.directConnection) return isPrimary
      throw new Failure(STEPPED_DOWN, 'hello')
    })
  }

  /** The documents of a command that opens a cursor. */
  async *batches(
    command: Command,
    { session, isAdmin }: Sending = {},
  ): AsyncGenerator<readonly Element[]> {
    const own = session ?? this.#db.client.startSession({ causalConsistency: false })
    const sending = { session: own, isAdmin, how: { raw: true } }
    let open: { id: bigint; collection: string } | undefined
    try {
      for (let next = command; ; next = { getMore: open.id, collection: open.collection }) {
        const cursor = new Element(TYPE.object, (await this.run(next, sending)).cursor)
        const id = BigInt(cursor.get('id')?.digits as string)
        const collection = cursor.get('ns')?.text?.replace(/^[^.]*\./, '') as string
        open = id === 0n ? undefined : { id, collection }
        yield (cursor.get('firstBatch') ?? (cursor.get('nextBatch') as Element)).children
        if (open === undefined) return
      }
    } finally {
      if (open)
        await this.run({ killCursors: open.collection, cursors: [open.id] }, sending).catch(
          () => {},
        )
      if (session === undefined) await own.endSession()
    }
  }

  async all(command: Command, sending?: Sending): Promise<Element[]> {
    const found: (readonly Element[])[] = []
    for await (const batch of this.batches(command, sending)) found.push(batch)
    return found.flat()
  }

  /** For what the server says of itself. */
  async listed(command: Command, sending?: Sending): Promise<Reply[]> {
    return (await untilElected(() => this.all(command, sending))).map(({ json }) =>
      JSON.parse(json),
    )
  }

  atMoment(command: Command): Command {
    if (this.moment === undefined) return command
    return { ...command, readConcern: { level: 'snapshot', atClusterTime: this.moment } }
  }

  /** Reads documents, at the `moment` while that lasts. */
  read(command: Command): Promise<Element[]> {
    return untilElected(() => this.all(this.atMoment(command))).catch((error) => {
      if (!this.moment || !SNAPSHOT_CODES.includes(error.number)) throw error
      this.moment = undefined
      return this.read(command)
    })
  }

  async count(collection: string, filter: Command, hint?: Command): Promise<number> {
    const pipeline = [{ $match: filter }, { $count: 'n' }]
    const [found] = await this.read({ aggregate: collection, pipeline, cursor: {}, hint })
    return Number(found?.get('n')?.digits ?? 0)
  }

  /** Its entry in the catalogue. */
  async describe(collection: string): Promise<Element | undefined> {
    return (
      await untilElected(() => this.all({ listCollections: 1, filter: { name: collection } }))
    )[0]
  }
}
