// Asks the database what a formula makes of a table's rows, with samples in place of some values.
import { type AddParameter, type Dialect, statementOf } from '../dialect.js'
import { databaseError } from '../errors.js'
import type { Sample, Schema } from '../sql/schema.js'

export interface Evaluation {
  /** Quoted, with its schema. */
  readonly source: string
  readonly table: string
  readonly parameter: Dialect['parameter']
  quote(name: string): string
  bind(sample: Sample, add: AddParameter): string
  /** Whether an error comes from the formula and its values, and not from the connection. */
  isOfFormula(error: unknown): boolean
  /** Whether the last statement got by with what a write would fail on. */
  hasWarned?(): Promise<boolean>
}

export function evaluator(
  query: Dialect['query'],
  { source, table, parameter, quote, bind, isOfFormula, hasWarned }: Evaluation,
): Schema['evaluate'] {
  return async ({ sql, columns }, samples, as) => {
    // A formula of one column needs no rows, and so is judged rightly for an empty table too.
    const needsRows = columns.length > 1
    const statement = statementOf(parameter, (add) => {
      const values = columns.map((column) => {
        const sample = samples.find((one) => one.column === column)
        if (sample === undefined) return quote(column)
        const bound = bind(sample, add)
        const value = needsRows ? `CASE WHEN ${quote(column)} IS NOT NULL THEN ${bound} END` : bound
        return `${value} AS ${quote(column)}`
      })
      const rows = `SELECT ${values.join(', ')}${needsRows ? ` FROM ${source}` : ''}`
      const counted = as === 'condition' ? `CASE WHEN NOT (${sql}) THEN 1 END` : `(${sql})`
      return `SELECT count(*) AS total, count(${counted}) AS counted FROM (${rows}) AS ${quote(table)}`
    })
    try {
      const [[rows, counted] = []] = await query(statement)
      if (await hasWarned?.()) return undefined
      return { rows: Number(rows), refused: as === 'condition' ? Number(counted) : 0 }
    } catch (error) {
      if (isOfFormula(error)) return undefined
      throw databaseError(error)
    }
  }
}
