// Decrypts rows as they come from the driver, before Sequelize nests them or builds instances.
import type { Stored } from '../../envelope/index.js'
import { forDriver } from '../codec.js'
import { type Column, columnsOf, hasColumn } from './columns.js'
import type { Model, Options, Row, Sequelize } from './internals.js'

type Results = ReadonlyMap<string, Column>
type DriverResult = { rows?: Row[] }
type Callback = (error: unknown, result?: DriverResult | DriverResult[]) => void

/** Sequelize passes the same options to the generator of a statement and to the query that runs it. */
const RESULTS = Symbol('encrypted results')
const POSTGRES_NAME_LENGTH = 63

/** Notes which names in the statement's result are those of encrypted columns. */
export function expectResults(sequelize: Sequelize, options: Options, selected: Results): void {
  const results = new Map(selected)
  if (sequelize.options.dialect === 'postgres') {
    for (const [name, column] of selected) {
      results.set(Buffer.from(name).toString('utf8', 0, POSTGRES_NAME_LENGTH), column)
      if (sequelize.options.quoteIdentifiers === false) results.set(name.toLowerCase(), column)
    }
  }
  Reflect.set(options, RESULTS, results)
}

export function wholeRowOf(model: Model): Results {
  return new Map(columnsOf(model).map((column) => [column.name, column]))
}

/** Raw SQL may name a column as its attribute does, and an instance takes either name. */
function instanceRowOf(model: Model): Results {
  const results = new Map(wholeRowOf(model))
  for (const column of columnsOf(model)) {
    const { fieldName } = column.attribute
    if (!hasColumn(model, fieldName)) results.set(fieldName, column)
  }
  return results
}

function openRows(rows: Row[], results: Results): void {
  for (const row of rows) {
    for (const [name, { field }] of results)
      if (row[name] != null) row[name] = forDriver(field.decryptSync(row[name] as Stored) as Stored)
  }
}

/** For RETURNING, whose rows Sequelize copies straight into instances. Only PostgreSQL has it. */
function decrypting(
  connection: object,
  results: Results,
  onError: (error: unknown) => void,
): object {
  function query(...args: unknown[]): unknown {
    const done = args.pop() as Callback
    const opened: Callback = (error, result) => {
      if (error) return done(error)
      try {
        for (const one of [result].flat()) openRows(one?.rows ?? [], results)
      } catch (failure) {
        onError(failure)
        return done(new Error('A returned value could not be decrypted.'))
      }
      done(null, result)
    }
    return Reflect.apply(Reflect.get(connection, 'query'), connection, [...args, opened])
  }
  return new Proxy(connection, {
    get: (target, key) => (key === 'query' ? query : Reflect.get(target, key)),
  })
}

/**
 * When findOrCreate loses a race, it compares the value in the database's complaint with its filter,
 * and quotes both if they differ. Without the ciphertext it looks for the row again.
 */
function forgetCiphertext(error: unknown, results: Results): void {
  const fields = (error as { fields?: Row } | undefined)?.fields
  for (const name of results.keys()) delete fields?.[name]
}

export function decryptResults(sequelize: Sequelize): void {
  const { dialect } = sequelize
  dialect.Query = class extends dialect.Query {
    override handleSelectQuery(rows: Row[]): unknown {
      const { type, model, raw } = this.options
      // Raw SQL has no noted results, but instances of a model must hold plaintext all the same.
      const results: Results | undefined =
        Reflect.get(this.options, RESULTS) ?? (model && !raw ? instanceRowOf(model) : undefined)
      if (results && type === 'SELECT') openRows(rows, results)
      return super.handleSelectQuery(rows)
    }

    override async run(sql: string, parameters: unknown): Promise<unknown> {
      const results: Results | undefined = Reflect.get(this.options, RESULTS)
      if (!results?.size || this.options.type === 'SELECT') return super.run(sql, parameters)
      const failures: unknown[] = []
      if (sequelize.options.dialect === 'postgres')
        this.connection = decrypting(this.connection, results, (error) => failures.push(error))
      try {
        return await super.run(sql, parameters)
      } catch (error) {
        if (this.options.exception) forgetCiphertext(error, results)
        throw failures[0] ?? error
      }
    }
  }
}
