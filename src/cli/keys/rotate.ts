// rotate: its flags, its checks, and the work on the database that its steps call for.

import { invalidArgument } from '../../errors.js'
import { JournalWriter } from '../../jobs/migrate/journal.js'
import { migrate } from '../../jobs/migrate/migrate.js'
import { type PlanReport, plan } from '../../jobs/plan/plan.js'
import { doorOf, readNewId } from '../../keyring/door.js'
import type { Keyset } from '../../keys/keyset.js'
import { primaryOf } from '../../keys/lifecycle.js'
import { checkWritable } from '../../keys/stored.js'
import { isAsymmetric } from '../../suites/registry.js'
import { formatItem } from '../database/layout.js'
import {
  type ConsentFlags,
  consentOptions,
  type DatabaseFlags,
  lockTimeoutMs,
  paceOptions,
} from '../database/options.js'
import { RowLog, reportWait, withRowProgress } from '../database/row-report.js'
import { EXIT, failedTo } from '../failure.js'
import { confirm } from '../prompt.js'
import { type CopyFlags, checkNotCopy } from './copy.js'
import { columnsUnder, internalsOf, openProject } from './project.js'
import { proverOf } from './proof.js'
import { Rotation } from './rotation.js'
import { announceResuming, announceStep, printOutcome } from './rotation-report.js'

export interface RotateFlags extends DatabaseFlags, ConsentFlags, CopyFlags {
  id?: string
  journal?: string
  yes?: boolean
  deployed?: string
}

function readRevision(flag: string | undefined): number | undefined {
  if (flag === undefined) return undefined
  if (/^\d+$/.test(flag)) return Number(flag)
  throw invalidArgument('--deployed takes the revision that "everseal rotate" asked you to deploy.')
}

function checkKeyset(keyset: Keyset): void {
  checkWritable(internalsOf(keyset).source)
  if (!isAsymmetric(doorOf(keyset.keyring).suiteFor().secret)) return
  throw invalidArgument(
    'The primary key is a key pair, which rotate would replace with a secret key. Whoever writes with its public key could not follow. To move to a new pair, rotate by hand, with the keys in EVERSEAL_KEYS.',
  )
}

/** What would stop `migrate` or the proof, though the plan is ready. */
function checkRows({ columns }: PlanReport, { journal }: RotateFlags): void {
  if (columns.every(({ rows }) => rows === 0)) {
    throw invalidArgument(
      'The declared tables are empty, so this may be the wrong database, and no proof could be had. If it is the right one, use "everseal keys add", "promote" and "disable".',
    )
  }
  if (journal === undefined && columns.some(({ legacy }) => legacy > 0)) {
    throw invalidArgument(
      'Some rows are plaintext, or in a legacy format. Give --journal FILE, so that converting them can be undone.',
    )
  }
}

/** Waiting brings a new key only to processes that read the same store. */
async function confirmShared(keyset: Keyset): Promise<void> {
  const { localPath } = internalsOf(keyset).source.store
  if (localPath === undefined || primaryOf(keyset.keys).settled === undefined) return
  const warning = `Every process must read this very file: ${localPath}. One that has a copy, as from git or an image, never gets the new key, and could read no migrated row. If any has, set refreshMs: false.`
  await confirm(
    `${formatItem(warning, '')}\n`,
    `${warning} There is no terminal to ask on. Pass --yes to go on.`,
  )
}

export async function rotate(flags: RotateFlags): Promise<void> {
  const { journal } = flags
  const id = flags.id === undefined ? undefined : readNewId({ id: flags.id })
  const deployed = readRevision(flags.deployed)
  const locks = { lockTimeoutMs: lockTimeoutMs(flags), onWait: reportWait }
  const project = await openProject(flags)
  const { keyset } = project
  const declared = await columnsUnder(project, flags)
  checkKeyset(keyset)
  const { caveats, outwaitTransactions, prove } = await proverOf(keyset, declared, flags)
  const common = {
    ...{ ...declared, ...paceOptions(flags), ...consentOptions(flags) },
    rebuildIndexes: flags.indexRebuild,
    // The keyset knows which key is the newer, whatever their ids suggest.
    allowOlderKey: true,
  }

  const rotation = new Rotation(keyset, {
    id,
    deployed,
    async onStep(step) {
      // Before each, since a fresh copy differs only once the keyset has changed.
      await checkNotCopy(keyset, declared.db)
      await announceStep(step, flags)
    },
    async beforeChanges(report) {
      checkRows(report, flags)
      if (!flags.yes) await confirmShared(keyset)
      if (journal === undefined) return
      const opening = JournalWriter.open(journal, doorOf(keyset.keyring))
      await (await opening.catch(failedTo(`write ${journal}`))).close()
    },
    plan: () => withRowProgress((progress) => plan({ ...common, ...progress })),
    async migrate() {
      await outwaitTransactions()
      const { onFailure, close } = new RowLog(flags)
      const options = { ...common, ...locks, journal, onFailure }
      return withRowProgress((progress) => migrate({ ...options, ...progress }))
        .catch(failedTo(`write ${journal}`))
        .finally(close)
    },
    prove,
  })
  if (rotation.resumed) await announceResuming(rotation.resumed, flags)
  const outcome = await rotation.run()
  if (!outcome.done) process.exitCode = EXIT.data
  await printOutcome(
    { ...outcome, caveats: outcome.done ? caveats : [] },
    keyset,
    declared.db,
    flags,
  )
}
