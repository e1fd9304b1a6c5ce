// Writing statements, and running them in transactions.
import type { TableName } from '../store.js'

export interface Statement {
  readonly sql: string
  readonly parameters: unknown[]
}

/** A transaction's work: it yields statements and gets their rows, so SQLite can run it without a wait. */
export type Transaction<T> = Generator<Statement, T, unknown[][]>

/** With `waitMs`, a lock fails it after that long or sooner, and a failure leaves a snapshot usable. */
export type Query = (statement: Statement, waitMs?: number) => Promise<unknown[][]>

/** Spells a statement's parameter, counting from 1. */
export type Placeholder = (position: number) => string

export function quoted(name: string, quote = '"'): string {
  return quote + name.replaceAll(quote, quote + quote) + quote
}

/** A table's name, with its schema if it has one. */
export function qualified(
  { schema, table }: TableName,
  quote: (name: string) => string = quoted,
): string {
  return schema === undefined ? quote(table) : `${quote(schema)}.${quote(table)}`
}

/** Adds a parameter to the statement being written, and gives its placeholder. */
export type AddParameter = (value: unknown) => string

export type Condition = (add: AddParameter) => string

export function statementOf(
  placeholder: Placeholder,
  write: (add: AddParameter) => string,
): Statement {
  const parameters: unknown[] = []
  return { sql: write((value) => placeholder(parameters.push(value))), parameters }
}

/** A statement without parameters. */
export const plainly = (sql: string): Statement => ({ sql, parameters: [] })

export async function runTransaction<T>(transaction: Transaction<T>, query: Query): Promise<T> {
  let step = transaction.next()
  while (!step.done) step = transaction.next(await query(step.value))
  return step.value
}

export async function inTransaction<T>(
  run: (sql: string) => Promise<unknown>,
  work: () => Promise<T>,
  start = 'START TRANSACTION',
): Promise<T> {
  try {
    // A start that was not waited for may still reach the server.
    await run(start)
    const result = await work()
    await run('COMMIT')
    return result
  } catch (error) {
    await run('ROLLBACK').catch(() => {})
    throw error
  }
}

/** Stands in for a snapshot where no transaction may be held. `stamp` must change with every write. */
export async function isUnchangedBy(
  work: () => Promise<void>,
  stamp: () => Promise<unknown[]>,
): Promise<boolean> {
  const before = String(await stamp())
  await work()
  return before === String(await stamp())
}
