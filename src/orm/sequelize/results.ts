// Decrypts rows as they come from the driver, before Sequelize nests them or builds instances.
import { formOfCell } from '../../envelope/index.js'
import { runAsync } from '../../task.js'
import { forDriver } from '../fields.js'
import { openRows, type Row, type Selected } from '../reads.js'
import { Run } from '../run.js'
import type { Attribute, Model, Options, Sequelize } from './internals.js'
import { columnsOf, hasColumn } from './schema.js'
import { AS_STORED, currentRun } from './scope.js'

/** The encrypted columns of a statement's result. */
export interface Results {
  readonly selected: readonly Selected<Attribute>[]
  /** The names of the cells that the application did not ask for. */
  readonly added: readonly string[]
}

type DriverResult = { rows?: Row[] }
type Callback = (error: unknown, result?: DriverResult | DriverResult[]) => void

/** Sequelize passes the same options to the generator of a statement and to the query that runs it. */
const RESULTS = Symbol('encrypted results')

/** PostgreSQL answers in lower case to a name that has no quotes. */
function withLowerCase({ selected, added }: Results): Results {
  const lowered = selected.map(
    ({ key, column, keyOf }): Selected<Attribute> => ({
      key: key.toLowerCase(),
      column,
      keyOf: (plain) => keyOf(plain)?.toLowerCase(),
    }),
  )
  return {
    selected: [...selected, ...lowered],
    added: [...added, ...added.map((name) => name.toLowerCase())],
  }
}

export function expectResults(sequelize: Sequelize, options: Options, results: Results): void {
  const { dialect, quoteIdentifiers } = sequelize.options
  const isLowered = dialect === 'postgres' && quoteIdentifiers === false
  Reflect.set(options, RESULTS, {
    ...(isLowered ? withLowerCase(results) : results),
    run: currentRun(),
  })
}

/** For RETURNING. A list in `options` gains the cells that its encrypted columns need. */
export function returnedBy(model: Model, options: Options): Results {
  const columns = columnsOf(model).filter(({ index }) => !index)
  const listed = Array.isArray(options.returning) ? options.returning : []
  const needed = columns.flatMap(({ name, needs }) => (listed.includes(name) ? needs.all : []))
  const added = [...new Set(needed.map(({ name }) => name))].filter(
    (name) => !listed.includes(name),
  )
  if (added.length > 0) options.returning = [...listed, ...added]
  const selected = columns.map((column) => ({ key: column.name, column, keyOf: nameOf }))
  return { selected, added }
}

const nameOf = ({ name }: { name: string }): string => name

/** Raw SQL may name a column as its attribute does, and a model takes either name. */
function rawRowOf(model: Model, row: Row): Results {
  const keyOf = ({ name, holder: { fieldName } }: { name: string; holder: Attribute }): string =>
    Object.hasOwn(row, name) || hasColumn(model, fieldName) ? name : fieldName
  const selected = returnedBy(model, {}).selected.flatMap(({ column }) => {
    const { fieldName } = column.holder
    const keys = hasColumn(model, fieldName) ? [column.name] : [column.name, fieldName]
    return keys.map((key) => ({ key, column, keyOf }))
  })
  return { selected, added: [] }
}

function open(rows: Row[], { selected, added, run }: Results & { run?: Run }): Promise<void> {
  return runAsync(openRows(run ?? new Run(), rows, selected, { added, toClient: forDriver }))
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
      const rows = [result].flat().flatMap((one) => one?.rows ?? [])
      open(rows, results).then(
        () => done(null, result),
        (failure) => {
          onError(failure)
          done(new Error('A returned value could not be decrypted.'))
        },
      )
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
function forgetCiphertext(error: unknown, { selected }: Results): void {
  const fields = (error as { fields?: Row } | undefined)?.fields
  for (const { key } of selected) delete fields?.[key]
}

export function decryptResults(sequelize: Sequelize): void {
  const { dialect } = sequelize
  dialect.Query = class extends dialect.Query {
    /** SQLite's dialect parses a cell as the column that has its alias for a name, such as one that `from` replaces. */
    override applyParsers(type: string, cell: unknown): unknown {
      return formOfCell(cell) ? cell : super.applyParsers(type, cell)
    }

    /** Each dialect resolves the query's promise with this. */
    override handleSelectQuery(rows: Row[]): unknown {
      const { type, model } = this.options
      // Raw SQL has no noted results, but the rows of a model must hold plaintext all the same.
      const results: Results | undefined =
        Reflect.get(this.options, RESULTS) ?? (model && rawRowOf(model, rows[0] ?? {}))
      if (!results?.selected.length || type !== 'SELECT' || AS_STORED in this.options)
        return super.handleSelectQuery(rows)
      return open(rows, results).then(() => super.handleSelectQuery(rows))
    }

    override async run(sql: string, parameters: unknown): Promise<unknown> {
      const results: Results | undefined = Reflect.get(this.options, RESULTS)
      if (!results?.selected.length || this.options.type === 'SELECT')
        return super.run(sql, parameters)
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
