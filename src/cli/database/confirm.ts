// The question before columns are decrypted for good.
import type { Job } from '../../jobs/shared/job.js'
import { openTargets } from '../../jobs/shared/target.js'
import { withStore } from '../../stores/open.js'
import { confirm } from '../prompt.js'
import { escapeControls } from '../terminal.js'
import { formatHeading, nameColumns } from './layout.js'

/** It connects first, so as to name the database as that names itself. */
export async function confirmDecrypting(url: string, { tables, isFiltered }: Job): Promise<void> {
  const targets = await withStore(url, 'read', (store) => openTargets(store, tables))
  const places = targets.flatMap(({ columns }) => columns.map(({ place }) => place))
  const rows = isFiltered ? ' in the rows that --where picks' : ''
  await confirm(
    [
      formatHeading(url, places),
      '',
      `These columns will be decrypted${rows}, and stored as plaintext:`,
      ...nameColumns(places).map((name) => `  ${escapeControls(name)}`),
      '',
    ].join('\n'),
    '--to-plaintext asks first, and there is no terminal. Pass --yes to go on.',
  )
}
