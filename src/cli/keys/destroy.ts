// keys destroy

import { invalidArgument } from '../../errors.js'
import type { RetireReport } from '../../jobs/retire/retire.js'
import { proverOf } from '../../jobs/rotate/prover.js'
import type { Caveat } from '../../jobs/shared/report.js'
import { internalsOf } from '../../keys/keyset.js'
import { checkDestroyable, checkNoneWrites, findKey, primaryOf } from '../../keys/lifecycle.js'
import { serviceError } from '../../keys/service.js'
import { checkWritable, timeAt } from '../../keys/stored.js'
import { findColumns } from '../config.js'
import {
  type DatabaseFlags,
  declaredIn,
  paceOptions,
  transactionOptions,
} from '../database/options.js'
import { formatCaveats, formatHeading, formatProse, RowLog } from '../database/report.js'
import { describeVerdict } from '../database/scan.js'
import { EXIT } from '../failure.js'
import { confirm } from '../prompt.js'
import { deployStep, formatNext, openProject, type Project, printKeyset } from './project.js'

interface Flags extends DatabaseFlags {
  confirmNames?: string
  yes?: boolean
  force?: boolean
  /** False for --no-database. */
  database: boolean
}

const WARNING =
  'Whatever needs the key will be lost for good, be it in a backup of the database, a journal, a file or a queue.'

/** Undefined with --no-database. */
async function proofFor(
  id: string,
  project: Project,
  flags: Flags,
): Promise<{ heading: string; retire: RetireReport; caveats: readonly Caveat[] } | undefined> {
  const { path } = project.config
  if ((await findColumns(project.config)) === undefined) {
    if (!flags.database) return undefined
    throw invalidArgument(
      `${path} declares no columns, so nothing can prove that the key is unused. Export them, or if this keyset serves no database, pass --no-database.`,
    )
  }
  if (!flags.database)
    throw invalidArgument(
      `${path} declares columns, which must be checked. Leave out --no-database.`,
    )
  const declared = await declaredIn(project.config, flags)
  const log = new RowLog(flags)
  const { onFailure, onProgress } = log
  const scan = {
    ...declared,
    ...paceOptions(flags),
    ...transactionOptions(flags),
    onFailure,
    onProgress,
  }
  const { prove, caveats } = await proverOf(project.keyset, scan, flags.confirmNames)
  const retire = await log.during(() => prove(id))
  return { heading: formatHeading(declared.db, []), retire, caveats }
}

export async function destroy(id: string, flags: Flags): Promise<void> {
  const project = await openProject(flags)
  const { keyset } = project
  const { keys, revision } = keyset
  const [key, primary] = [findKey(keys, id), primaryOf(keys)]
  if (key.state === 'destroyed') {
    const outcome = { keyId: id, destroyed: true }
    return printKeyset(keyset, flags, outcome, () => [`The key "${id}" was destroyed already.`])
  }
  checkDestroyable(key)
  const { source } = internalsOf(keyset)
  checkWritable(source)
  // A proof shows one moment, so the wait comes first, and even after a promotion that was forced.
  if (!flags.force) checkNoneWrites(primary.id, primary.settled, await timeAt(source))

  const { heading, retire, caveats = [] } = (await proofFor(id, project, flags)) ?? {}
  const verdict = retire ? [heading, ...describeVerdict(retire)] : ['No database was searched.']
  if (retire?.proved === false) {
    process.exitCode = EXIT.data
    const advice = `Nothing was destroyed. To read or migrate what needs the key, run "everseal keys enable ${id}" first.`
    const outcome = { keyId: id, destroyed: false, retire }
    return printKeyset(keyset, flags, outcome, () => [...verdict, formatProse(advice)])
  }

  const findings = [...verdict, formatCaveats(caveats)]
  if (!flags.yes) {
    const question = [...findings, formatProse(`The key "${id}" will be destroyed. ${WARNING}`)]
    await confirm(
      `${question.filter(Boolean).join('\n\n')}\n`,
      `${WARNING} There is no terminal to ask on. Pass --yes to go on.`,
    )
  }
  if (!(await internalsOf(keyset).ifAt(revision, (keys) => keys.destroy(id, { force: true }))))
    throw serviceError('The keyset changed meanwhile, so nothing was destroyed. Try again.', true)
  await printKeyset(keyset, flags, { keyId: id, destroyed: true, retire, caveats }, () => [
    ...(flags.yes ? findings : []),
    `The key "${id}" is destroyed.`,
    formatNext([
      deployStep(keyset),
      'Earlier backups of the keyset, and its history in git, still hold the key. Keep one for as long as any backup or journal needs the key, and then delete them.',
    ]),
  ])
}
