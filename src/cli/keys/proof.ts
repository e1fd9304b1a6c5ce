// The proof of "scan --retire", for the commands that take a key away.
import { scan } from '../../db/migration/scan.js'
import type { RetireReport } from '../../db/retire/report.js'
import { type DatabaseFlags, type Declared, paceOptions } from '../database/options.js'
import { RowLog, withRowProgress } from '../database/row-report.js'
import { lendIfDisabled } from './project.js'

export async function prove(
  id: string,
  declared: Declared,
  flags: DatabaseFlags,
): Promise<RetireReport> {
  const { onFailure, close } = new RowLog(flags)
  const options = { ...declared, ...paceOptions(flags), onFailure, retire: id }
  lendIfDisabled(declared.columns, id)
  const report = await withRowProgress((progress) => scan({ ...options, ...progress })).finally(
    close,
  )
  return report.retire
}
