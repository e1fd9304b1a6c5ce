// The table of keysets, on one connection: reading a row, and swapping it.

import { EversealError, invalidArgument } from '../../errors.js'
import { type Dialect, type Statement, type Steps, statementOf } from '../../stores/dialect.js'
import type { Layout } from '../../stores/layout.js'
import type { TableName } from '../../stores/store.js'
import type { Scope } from '../document.js'
import { serviceError } from '../service.js'
import { creationOf, SPELLINGS, type Spelling, sourceOf } from './sql-spelling.js'
import type { StoreRequest } from './store.js'

const LOCK_WAIT_MS = 1000

const NOW: Partial<Record<Dialect['family'], string>> = {
  postgres: 'SELECT (1000 * extract(epoch FROM clock_timestamp()))::text',
  mysql: 'SELECT 1000 * UNIX_TIMESTAMP(NOW(3)) LIMIT 1',
}

const unusable = (problem: string): EversealError => new EversealError('DATABASE_ERROR', problem)

const plainly = (sql: string): Statement => ({ sql, parameters: [] })

/** A name and a tenant are never empty, and a primary key cannot hold NULL. */
const labelsOf = ({ name = '', tenant = '' }: Scope): [string, string] => [name, tenant]

export class KeysetTable {
  readonly #dialect: Dialect
  readonly #spelling: Spelling
  readonly #name: TableName
  readonly #source: string
  readonly #isFromUrl: boolean

  constructor(dialect: Dialect, name: TableName, isFromUrl: boolean) {
    this.#dialect = dialect
    this.#spelling = SPELLINGS[dialect.family]
    this.#name = name
    this.#source = sourceOf(this.#spelling, name)
    this.#isFromUrl = isFromUrl
  }

  /** What a standby holds may be of any age, and would pass for a successful refresh. */
  async checkNotStandby(): Promise<void> {
    if ((await this.#dialect.searcher.replication()) !== 'standby') return
    throw serviceError(
      "The keyset's server is read-only or a replica, and may lag behind. Give sqlStore the primary. If this is the primary of the keyset's table, set allowReplica.",
      true,
    )
  }

  async read(scope: Scope): Promise<string | undefined> {
    const rows = await this.#query(this.#select(scope)).catch((error) => {
      if (!this.#spelling.isMissingTable(error)) throw error
      return []
    })
    const text = this.#documentIn(rows, scope)
    if (text === undefined) await this.#inspect()
    return text
  }

  /** The server's time. An embedded database has no clock but ours. */
  async now(): Promise<number> {
    const sql = NOW[this.#dialect.family]
    return sql ? Math.floor(Number((await this.#query(plainly(sql)))[0]?.[0])) : Date.now()
  }

  async swap(expected: string | undefined, next: string, request: StoreRequest): Promise<boolean> {
    if (expected === undefined && !(await this.#inspect())) await this.#create()
    try {
      return await this.#dialect.transact(this.#write(expected, next, request), LOCK_WAIT_MS, true)
    } catch (error) {
      if (this.#spelling.isMissingTable(error as object) && !(await this.#inspect())) return false
      if (this.#dialect.faultOf(error) !== 'duplicate') throw error
      if ((await this.read(request)) !== undefined) return false
      throw unusable('The table takes this name or tenant for another. Give it an exact collation.')
    }
  }

  *#write(expected: string | undefined, next: string, request: StoreRequest): Steps<boolean> {
    const { encode, bindLabel, bindDocument, rowLock } = this.#spelling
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
    const { encode, bindLabel, select } = this.#spelling
    const columns = ['name', 'tenant', 'document'].map(select).join(', ')
    return statementOf(this.#dialect.parameter, (add) => {
      const [name, tenant] = labelsOf(scope).map((label) => bindLabel(add(encode(label))))
      // MariaDB's sql_select_limit applies only where there is no LIMIT.
      return `SELECT ${columns} FROM ${this.#source} WHERE name = ${name} AND tenant = ${tenant} LIMIT 2${lock}`
    })
  }

  /** A table that was made by hand may compare loosely, so the labels are compared here too. */
  #documentIn(rows: unknown[][], scope: Scope): string | undefined {
    if (rows.length > 1) throw unusable('The table has several rows for this keyset.')
    const [name, tenant, document] = rows[0]?.map(this.#spelling.decode) ?? []
    const wanted = labelsOf(scope)
    if (name !== wanted[0] || tenant !== wanted[1]) return undefined
    if (typeof document !== 'string') throw unusable('Its column "document" does not hold text.')
    return document
  }

  /** Says whether the table exists. It throws if a keyset could be hidden in it, or lost from it. */
  async #inspect(): Promise<boolean> {
    const layout = await this.#dialect.describe(this.#name, ['document']).catch((error) => {
      throw error instanceof EversealError ? unusable(error.message) : error
    })
    await (layout === undefined ? this.#checkMissing() : checkLayout(layout))
    return layout !== undefined
  }

  async #checkMissing(): Promise<void> {
    const outOfReach = this.#spelling.outOfReach(this.#name)
    if (outOfReach && (await this.#query(outOfReach)).length > 0)
      throw unusable("The table's schema is not attached, or this role lacks USAGE on it.")
    if (this.#dialect.family !== 'sqlite' || !this.#isFromUrl) return
    const files = await this.#query(plainly("SELECT 1 FROM pragma_database_list WHERE file <> ''"))
    if (files.length === 0)
      throw invalidArgument('db names no file, so SQLite would forget the keyset at once.')
  }

  async #create(): Promise<void> {
    const create = creationOf(this.#spelling, this.#name)
    await this.#query(plainly(create)).catch(async (error) => {
      // In PostgreSQL, the slower of two who make it at once fails.
      if (!(await this.#inspect())) throw error
    })
  }
}

function checkLayout({ keys, limitation }: Layout): void {
  if (String(keys.map(({ name }) => name).sort()) !== 'name,tenant')
    throw unusable('The table needs the primary key (name, tenant).')
  if (limitation === 'NO_SNAPSHOT')
    throw unusable("The table's engine has no transactions. Convert it to InnoDB.")
}
