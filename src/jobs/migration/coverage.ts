// Takes a run through a table. It holds no snapshot, so counts are what shows that its walk passed rows by.
import { EversealError } from '../../errors.js'
import type { Row, Store, Table } from '../../stores/store.js'
import type { Converted, Run } from './run.js'
import type { Walk, WalkStep } from './walk.js'

/**
 * Whether a walk saw fewer rows than there were both before and after it. Bad paging does
 * that, but so does a key that moves behind the walk, or a mix of deletes and inserts.
 */
async function fallsShort(
  table: Table,
  { range, batches }: Walk,
  take: (step: WalkStep) => Promise<'stop' | undefined>,
): Promise<boolean> {
  const before = await table.count(range)
  let seen = 0
  for await (const step of batches(table, before)) {
    if ((await take(step)) === 'stop') return false
    seen += step.passed
  }
  return seen < before && seen < (await table.count(range))
}

/** Converts the next batch while the server writes this one. Statements still go one at a time. */
function overlapping(run: Run): (step: WalkStep) => Promise<'stop' | undefined> {
  let ahead: { rows: Row[]; converted: Promise<Converted> } | undefined
  return async ({ rows, peek }) => {
    const converted = await (ahead?.rows === rows ? ahead.converted : run.convert(rows))
    const next = run.mayOverlap ? await peek() : undefined
    ahead = next && { rows: next, converted: run.convert(next) }
    // Neither may outlive a failure of the other. That of the conversion is thrown in its own turn.
    const [written] = await Promise.allSettled([run.write(converted), ahead?.converted])
    if (written.status === 'rejected') throw written.reason
    return run.isOver ? 'stop' : undefined
  }
}

/** Walks the table, and again if rows may have been missed. It throws rather than leave rows unseen. */
export async function walkAll(store: Store, table: Table, walk: Walk, run: Run): Promise<void> {
  const pass = (): Promise<boolean> => fallsShort(table, walk, overlapping(run))
  if (!(await pass())) return
  if (run.lookAgain() && !(await pass())) return

  // Only where nothing moves can bad paging be told from a busy table.
  const { result: isShort } = await store.snapshot([table], () =>
    fallsShort(table, walk, async () => undefined),
  )
  if (!isShort) return
  throw new EversealError(
    'DATABASE_ERROR',
    'Paging finds fewer rows than the database counts, so some were not migrated. ' +
      "Rebuild the primary key's index, which may be damaged, and run the job again.",
  )
}
