// Decrypts rows as they come from the driver, before Sequelize nests them or builds instances.
import { forDriver } from '../fields.js'
import { openRows, type Row } from '../guard.js'
import type { Model, Options, Sequelize } from './internals.js'
import { columnsOf, type Guarded, hasColumn } from './schema.js'

type Results = ReadonlyMap<string, Guarded>
type DriverResult = { rows?: Row[] }
type Callback = (error: unknown, result?: DriverResult | DriverResult[]) => void

/** Sequelize passes the same options to the generator of a statement and to the query that runs it. */
const RESULTS = Symbol('encrypted results')

/** Notes which names in the statement's result are those of encrypted columns. */
export function expectResults(sequelize: Sequelize, options: Options, selected: Results): void {
  const { dialect, quoteIdentifiers } = sequelize.options
  const results = new Map([...selected].filter(([, { index }]) => !index))
  if (dialect === 'postgres' && quoteIdentifiers === false)
    for (const [name, column] of [...results]) results.set(name.toLowerCase(), column)
  Reflect.set(options, RESULTS, results)
}

export function wholeRowOf(model: Model): Results {
  return new Map(columnsOf(model).map(({ source }) => [source.name, source]))
}

/** Raw SQL may name a column as its attribute does, and a model takes either name. */
function rawRowOf(model: Model): Results {
  const results = new Map(wholeRowOf(model))
  for (const column of [...results.values()]) {
    const { fieldName } = column.holder
    if (!hasColumn(model, fieldName)) results.set(fieldName, column)
  }
  return results
}

const open = (cell: unknown, column: Guarded): unknown => forDriver(column.open(cell))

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
        for (const one of [result].flat()) openRows(one?.rows ?? [], results, open)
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
      const { type, model } = this.options
      // Raw SQL has no noted results, but the rows of a model must hold plaintext all the same.
      const results: Results | undefined =
        Reflect.get(this.options, RESULTS) ?? (model && rawRowOf(model))
      if (results && type === 'SELECT') openRows(rows, results, open)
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
