// Joins declared columns to a table as it will be once the plan's steps are taken.
import { EversealError, invalidArgument } from '../../errors.js'
import type { Column, Store, TableSchema } from '../../stores/store.js'
import type { ColumnJob, TableJob } from '../shared/job.js'
import type { Problem } from '../shared/report.js'
import {
  type ColumnTarget,
  checkFit,
  describeTarget,
  rolesIn,
  type Target,
} from '../shared/target.js'
import { besideInUniqueKeys } from './unique.js'

export interface PlannedTable {
  readonly job: TableJob
  /** By the names of the declared columns that no step can make fit. */
  readonly problems: ReadonlyMap<string, Problem>
  /** Of the others, if there are any. */
  readonly found?: { readonly schema: TableSchema; readonly target: Target }
}

function asFinding(error: unknown): Problem {
  if (error instanceof EversealError && ['INVALID_ARGUMENT', 'UNSUPPORTED'].includes(error.code))
    return { code: error.code, message: error.message }
  throw error
}

function altered(schema: TableSchema, column: Column): Column {
  const { holds, ...rest } = column
  const isLoose = schema.column(column.name)?.staysLoose === true
  return { ...rest, isLoose, isPadded: false, width: Number.POSITIVE_INFINITY }
}

async function describe(store: Store, schema: TableSchema, job: TableJob): Promise<Target> {
  const mayBeAdded = job.columns.flatMap(({ name, from, indexes }) => [
    ...(from ? [name] : []),
    ...indexes.map((index) => index.name),
  ])
  const isMissing = (name: string): boolean => mayBeAdded.includes(name) && !schema.column(name)
  const options = { anyType: true, watched: besideInUniqueKeys(schema, job.columns) }
  const { table, columns } = await describeTarget(store, job, options, isMissing)
  const toTarget = (target: ColumnTarget): ColumnTarget => ({
    ...target,
    column: altered(schema, target.column),
    indexes: target.indexes.map((index) => ({ ...index, column: altered(schema, index.column) })),
  })
  return { job, table, columns: columns.map(toTarget) }
}

async function checkColumn(
  store: Store,
  schema: TableSchema,
  job: TableJob,
  one: ColumnJob,
): Promise<void> {
  const generated = [one, ...one.indexes].find(({ name }) => schema.column(name)?.isGenerated)
  if (generated) {
    throw invalidArgument(
      `The column "${generated.name}" is generated, so nothing can be written to it. Make it an ordinary column.`,
    )
  }
  checkFit(await describe(store, schema, { ...job, columns: [one] }))
}

export async function openForPlan(store: Store, job: TableJob): Promise<PlannedTable> {
  const problems = new Map<string, Problem>()
  try {
    const table = await store.table(job.name, [], { roles: rolesIn(job.columns) })
    if (table.writeRefusal) throw invalidArgument(table.writeRefusal)
    const schema = await table.schema()
    for (const column of job.columns) {
      await checkColumn(store, schema, job, column).catch((error) => {
        problems.set(column.name, asFinding(error))
      })
    }
    const columns = job.columns.filter(({ name }) => !problems.has(name))
    if (columns.length === 0) return { job, problems }
    const target = await describe(store, schema, { ...job, columns })
    return { job, problems, found: { schema, target } }
  } catch (error) {
    const problem = asFinding(error)
    return { job, problems: new Map(job.columns.map(({ name }) => [name, problem])) }
  }
}
