// The table of keysets: reading a row and swapping it, outside the application's transactions and with
// errors of our own.

import { setImmediate as yieldTurn } from 'node:timers/promises'
import { EversealError, invalidArgument } from '../../errors.js'
import { retry } from '../../retry.js'
import { isMongo } from '../../stores/mongodb/server.js'
import { connect, isInTransaction, isServerConnection } from '../../stores/open.js'
import {
  creationOf,
  type Dialect,
  KEYSET_KEY,
  type KeysetSql,
  LOCK_POLL_MS,
  LOCK_TIMEOUT_MS,
} from '../../stores/sql/dialect.js'
import { failInDatabase } from '../../stores/sql/errors.js'
import {
  plainly,
  qualified,
  type Statement,
  statementOf,
  type Transaction,
} from '../../stores/sql/statements.js'
import { nameInFull } from '../../stores/sql/url.js'
import type { Place, TableName } from '../../stores/store.js'
import type { Scope } from '../document.js'
import { serviceError } from '../service.js'
import type { Call, Keysets } from './database.js'
import { failedTo, labelsOf, unusable } from './rows.js'
import type { InDatabase, StoreRequest } from './store.js'

const LOCK_WAIT_MS = 1000

/** An embedded database gives NULL, as it has no clock but ours. */
const timeIn = (cell: unknown): number => (cell === null ? Date.now() : Math.floor(Number(cell)))

class KeysetTable implements Keysets {
  readonly #dialect: Dialect
  readonly #sql: KeysetSql
  readonly #name: TableName
  readonly #source: string
  readonly #isFromUrl: boolean

  constructor(dialect: Dialect, name: TableName, isFromUrl: boolean) {
    this.#dialect = dialect
    this.#sql = dialect.keysets
    this.#name = name
    this.#source = qualified(name, dialect.keysets.quote)
    this.#isFromUrl = isFromUrl
  }

  async checkNotStandby(): Promise<void> {
    if ((await this.#dialect.searcher.replication()) !== 'standby') return
    throw serviceError(
      "The keyset's server is read-only or a replica, and may lag behind. Give sqlStore the primary. If this is the primary of the keyset's table, set allowReplica.",
      true,
    )
  }

  /** The server's time comes with it, if there is a row. */
  async read(scope: Scope): Promise<{ text: string | undefined; time: number | undefined }> {
    const rows = await this.#query(this.#select(scope)).catch((error) => {
      if (!this.#sql.isMissingTable(error)) throw error
      return []
    })
    const text = this.#documentIn(rows, scope)
    if (text === undefined) await this.#inspect()
    return { text, time: rows[0] && timeIn(rows[0].at(-1)) }
  }

  async tenants(name = ''): Promise<string[]> {
    const { encode, decode, bindLabel, select } = this.#sql
    // Any list could be short, so the table is always inspected.
    if (!(await this.#inspect())) return []
    const rows = await this.#query(
      statementOf(
        this.#dialect.parameter,
        (add) =>
          `SELECT ${select('name')}, ${select('tenant')} FROM ${this.#source} WHERE name = ${bindLabel(add(encode(name)))} LIMIT ${Number.MAX_SAFE_INTEGER}`,
      ),
    )
    return rows
      .map((row) => row.map(decode))
      .flatMap(([found, tenant]) => (found === name && tenant !== '' ? (tenant as string) : []))
  }

  async now(): Promise<number> {
    const [row] = await this.#query(plainly(`SELECT ${this.#sql.now ?? 'NULL'} LIMIT 1`))
    return timeIn(row?.[0])
  }

  async swap(expected: string | undefined, next: string, request: StoreRequest): Promise<boolean> {
    if (expected === undefined && !(await this.#inspect())) await this.#create()
    try {
      return await this.#dialect.transact(this.#write(expected, next, request), LOCK_WAIT_MS, true)
    } catch (error) {
      if (this.#sql.isMissingTable(error as object) && !(await this.#inspect())) return false
      if (this.#dialect.faultOf(error) !== 'duplicate') throw error
      if ((await this.read(request)).text !== undefined) return false
      throw unusable('The table takes this name or tenant for another. Give it an exact collation.')
    }
  }

  *#write(expected: string | undefined, next: string, request: StoreRequest): Transaction<boolean> {
    const { encode, bindLabel, bindDocument, rowLock } = this.#sql
    // The primary key decides between two inserts. In MariaDB, locking the gap would deadlock them.
    const lock = expected === undefined ? '' : rowLock
    if (this.#documentIn(yield this.#select(request, lock), request) !== expected) return false
    yield statementOf(this.#dialect.parameter, (add) => {
      const document = bindDocument(add(encode(next)))
      const [name, tenant] = labelsOf(request).map((label) => bindLabel(add(encode(label))))
      return expected === undefined
        ? `INSERT INTO ${this.#source} (document, name, tenant) VALUES (${document}, ${name}, ${tenant})`
        : `UPDATE ${this.#source} SET document = ${document} WHERE name = ${name} AND tenant = ${tenant}`
    })
    if (this.#documentIn(yield this.#select(request), request) !== next)
      throw unusable(
        "The table did not keep what it was given. Check its columns' types, triggers and policies.",
      )
    request.signal.throwIfAborted()
    return true
  }

  #query(statement: Statement): Promise<unknown[][]> {
    return this.#dialect.query(statement, LOCK_WAIT_MS)
  }

  #select(scope: Scope, lock = ''): Statement {
    const { encode, bindLabel, select, now = 'NULL' } = this.#sql
    const columns = ['name', 'tenant', 'document'].map(select).join(', ')
    return statementOf(this.#dialect.parameter, (add) => {
      const [name, tenant] = labelsOf(scope).map((label) => bindLabel(add(encode(label))))
      // MariaDB's sql_select_limit applies only where there is no LIMIT.
      return `SELECT ${columns}, ${now} AS now FROM ${this.#source} WHERE name = ${name} AND tenant = ${tenant} LIMIT 2${lock}`
    })
  }

  /** A table that was made by hand may compare loosely, so the labels are compared here too. */
  #documentIn(rows: unknown[][], scope: Scope): string | undefined {
    if (rows.length > 1) throw unusable('The table has several rows for this keyset.')
    const [name, tenant, document] = rows[0]?.map(this.#sql.decode) ?? []
    const wanted = labelsOf(scope)
    if (name !== wanted[0] || tenant !== wanted[1]) return undefined
    if (typeof document !== 'string') throw unusable('Its column "document" does not hold text.')
    return document
  }

  /** Says whether the table exists. It throws if a keyset could be hidden in it, or lost from it. */
  async #inspect(): Promise<boolean> {
    const description = await this.#dialect.describe(this.#name, LOCK_TIMEOUT_MS)
    if (description === undefined) return this.#checkMissing().then(() => false)
    const { keys, limitation } = await description.layout(['document'], {}).catch((error) => {
      throw error instanceof EversealError ? unusable(error.message) : error
    })
    if (
      keys
        .map(({ name }) => name)
        .sort()
        .join(', ') !== KEYSET_KEY
    )
      throw unusable(`The table needs the primary key (${KEYSET_KEY}).`)
    if (limitation === 'NO_SNAPSHOT')
      throw unusable("The table's engine has no transactions. Convert it to InnoDB.")
    return true
  }

  async #checkMissing(): Promise<void> {
    const outOfReach = this.#sql.outOfReach?.(this.#name)
    if (outOfReach && (await this.#query(outOfReach)).length > 0)
      throw unusable("The table's schema is not attached, or this role lacks USAGE on it.")
    const { isInMemory } = this.#sql
    if (isInMemory && this.#isFromUrl && (await this.#query(plainly(isInMemory))).length > 0)
      throw invalidArgument('db names no file, so SQLite would forget the keyset at once.')
  }

  async #create(): Promise<void> {
    const create = creationOf(this.#sql, this.#name)
    await this.#query(plainly(create)).catch(async (error) => {
      // In PostgreSQL, the slower of two who make it at once fails.
      if (!(await this.#inspect())) throw error
    })
  }
}

export const isOfKind = (db: unknown): boolean => !isMongo(db)

/** How long a lock or a transaction is waited for. It is under the default timeout, so as to say why. */
const PATIENCE_MS = 5000

/** It waits for the application's transaction, and for the locks of others. */
function connected<T>(call: Call, work: (keysets: KeysetTable) => Promise<T>): Promise<T> {
  const { db, table, action, signal } = call
  let mayPass = false
  async function attempt(): Promise<T> {
    // PGlite works in microtasks, so in a new turn no BEGIN of the application's is on its way.
    await yieldTurn()
    signal.throwIfAborted()
    mayPass = isInTransaction(db)
    if (mayPass) {
      throw serviceError(
        `The keyset could not be ${action}, as db is inside a transaction. Await it outside of that.`,
        true,
      )
    }
    // Even to read, SQLite must be able to roll back what a killed writer left.
    const { dialect, schema } = await connect(db, false, { signal, advice: '' })
    try {
      const name = { ...table, schema: table.schema ?? schema }
      return await work(new KeysetTable(dialect, name, typeof db === 'string'))
    } catch (error) {
      mayPass = ['busy', 'locked'].includes(dialect.faultOf(error))
      throw error
    } finally {
      await dialect.close()
    }
  }
  const pauseMs = (): number => LOCK_POLL_MS
  return retry(attempt, { ifError: () => mayPass, pauseMs, timeoutMs: PATIENCE_MS, signal })
}

export async function withKeysets<T>(
  call: Call,
  work: (keysets: KeysetTable) => Promise<T>,
): Promise<T> {
  // Its driver queues statements, so ours could land after a BEGIN, whatever was checked before.
  if (isServerConnection(call.db)) {
    throw invalidArgument(
      'sqlStore needs a pool or a URL. On a single connection, a refresh in the background could run inside one of your transactions.',
    )
  }
  return connected(call, work).catch(failedTo(call))
}

export async function locate(
  db: unknown,
  table: TableName,
  other: unknown,
  placeOfTable: () => Promise<Place>,
): ReturnType<InDatabase['locate']> {
  const [own, theirs] = [db, other].map((one) => (typeof one === 'string' ? one.trim() : one))
  // In MariaDB and MySQL a schema is a database of its own, so one `db` reaches several.
  const isMysql = typeof own === 'string' && /^(mysql|mariadb):/.test(own)
  const name = nameInFull(own, isMysql ? table.schema : undefined) || undefined
  if (own !== theirs) return { name, isInside: false }
  if (typeof own === 'string' && !isMysql) return { name, isInside: true }
  const { database } = await placeOfTable()
  const { dialect, schema } = await connect(own, true)
  const describing = dialect.describe({ ...table, schema: table.schema ?? schema }, LOCK_TIMEOUT_MS)
  const found = await describing.catch(failInDatabase).finally(dialect.close)
  return { name, isInside: found?.place.database === database }
}
