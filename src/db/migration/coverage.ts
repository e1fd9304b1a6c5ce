// A migration holds no snapshot, so counts are what shows that its walk passed rows by.
import { EversealError } from '../../errors.js'
import type { Row } from '../store/rows.js'
import type { Store } from '../store/store.js'
import type { Table } from '../store/table.js'
import type { Run } from './run.js'
import type { Walk } from './walk.js'

/**
 * Whether a walk saw fewer rows than there were both before and after it. Bad paging does
 * that, but so does a key that moves behind the walk, or a mix of deletes and inserts.
 */
async function fallsShort(
  table: Table,
  { range, batches }: Walk,
  take: (batch: Row[]) => Promise<'stop' | undefined>,
): Promise<boolean> {
  const before = await table.count(range)
  let seen = 0
  for await (const { rows, passed } of batches(table, before)) {
    if ((await take(rows)) === 'stop') return false
    seen += passed
  }
  return seen < before && seen < (await table.count(range))
}

/** Walks the table, and again if rows may have been missed. It throws rather than leave rows unseen. */
export async function walkAll(store: Store, table: Table, walk: Walk, run: Run): Promise<void> {
  const pass = (): Promise<boolean> =>
    fallsShort(table, walk, async (rows) => {
      await run.process(rows)
      return run.isOver ? 'stop' : undefined
    })
  if (!(await pass())) return
  if (run.lookAgain() && !(await pass())) return

  // Only where nothing moves can bad paging be told from a busy table.
  const { result: isShort } = await store.snapshot([table], () =>
    fallsShort(table, walk, async () => undefined),
  )
  if (!isShort) return
  throw new EversealError(
    'DATABASE_ERROR',
    'Paging finds fewer rows than count(*) does, so some were not migrated. ' +
      "Rebuild the primary key's index, which may be damaged, and run the job again.",
  )
}
