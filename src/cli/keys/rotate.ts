// everseal rotate: its options from the flags, and what it says as it goes and at its end.
import { declarationOf } from '../../columns/declaration.js'
import { invalidArgument } from '../../errors.js'
import {
  type RotateReport,
  rotate as rotateKeyset,
  sharedFileWarning,
} from '../../jobs/rotate/rotate.js'
import {
  type RotateTenantsReport,
  type RotateTenantsStep,
  rotateTenants,
} from '../../jobs/rotate/rotate-tenants.js'
import type { RotateStep, RotateStop } from '../../jobs/rotate/rotation.js'
import type { KeyInfo, Keyset } from '../../keys/keyset.js'
import { describeMigration } from '../database/migrate.js'
import {
  type ConsentFlags,
  type DatabaseFlags,
  declaredIn,
  lockTimeoutMs,
  paceOptions,
  transactionOptions,
} from '../database/options.js'
import { describePlan } from '../database/plan.js'
import {
  formatCaveats,
  formatList,
  formatProse,
  plural,
  printReport,
  RowLog,
  reportWait,
  type Sections,
} from '../database/report.js'
import { describeVerdict } from '../database/scan.js'
import { EXIT, failedTo } from '../failure.js'
import { print } from '../output.js'
import { confirm } from '../prompt.js'
import { notify } from '../terminal.js'
import {
  BACK_UP,
  deployStep,
  formatDeadline,
  formatNext,
  formatTime,
  loadKeysConfig,
  openProject,
  printKeyset,
  quoted,
} from './project.js'
import { byMessage, describeFailures, inJson, nameTenants } from './tenants.js'

interface Flags extends DatabaseFlags, ConsentFlags {
  id?: string
  journal?: string
  yes?: boolean
  confirmNames?: string
  deployed?: string
  tenant?: string[]
  allTenants?: boolean
  confirmEmpty?: boolean
}

async function say(line: string, { json }: Flags): Promise<void> {
  if (json) notify(line)
  else await print(formatProse(line))
}

function describeStep(step: RotateStep): string {
  switch (step.name) {
    case 'resume':
      return `Going on with the rotation to "${step.key.id}", which was added at ${formatTime(step.key.created)}. If that key may have leaked, stop, run "everseal keys add", and rotate again.`
    case 'check':
      return 'Checking the declared columns.'
    case 'warn':
      return step.caveat.message
    case 'add':
      return '1/7 Adding a key.'
    case 'wait': {
      const [number, verb] = step.key.state === 'staged' ? [2, 'reads'] : [4, 'writes']
      return `${number}/7 Waiting until ${formatDeadline(step.until)}, when every process ${verb} with "${step.key.id}".`
    }
    case 'promote':
      return `3/7 Promoting "${step.key.id}".`
    case 'migrate':
      return `5/7 Migrating the columns to "${step.key.id}".`
    case 'prove':
      return `6/7 Proving that nothing in the database needs "${step.key.id}".`
    case 'disable':
      return `7/7 Disabling "${step.key.id}".`
  }
}

function describeStop(stop: RotateStop, keyset: Keyset, url: string, flags: Flags): Sections {
  const again = 'Deal with the above, and run "everseal rotate" again.'
  if (stop.reason === 'plan') return [...describePlan(stop.plan, url, flags), formatNext([again])]
  if (stop.reason === 'proof') return [...describeVerdict(stop.retire), formatNext([again])]
  if (stop.reason === 'migration') return [formatNext([again])]
  return [
    'Processes get this keyset only by deployment, so waiting would not bring it to them.',
    formatNext([
      deployStep(keyset),
      `Once no process has an earlier one, run "everseal rotate --deployed ${keyset.revision}".`,
    ]),
  ]
}

function describeEnd(
  { keyId, isNewKey, retired, caveats }: RotateReport,
  keyset: Keyset,
  hasTenants: boolean,
): Sections {
  const idsOf = (wanted: KeyInfo['state']): string[] =>
    keyset.keys.filter(({ state, use }) => !use && state === wanted).map(({ id }) => id)
  const data = hasTenants ? 'The data that has no tenant' : 'The data'
  const result = `${data} is under "${keyId}"${retired.length > 0 ? `. Disabled: ${quoted(retired)}` : ''}.`
  return [
    formatCaveats(caveats, 'What the proof does not cover:'),
    formatProse(
      isNewKey
        ? `Done. ${result}`
        : `This run finished an earlier rotation, and made no new key. ${result}`,
    ),
    formatNext([
      hasTenants && 'No tenant got a new key. For that, run "everseal rotate --all-tenants".',
      !isNewKey &&
        `If you want a new key, as when "${keyId}" may have leaked, run "everseal rotate" again.`,
      deployStep(keyset),
      ...idsOf('enabled').map(
        (id) => `The newer key "${id}" still reads. The next rotation retires it.`,
      ),
      ...idsOf('disabled').map(
        (id) =>
          `If a read or an undo needs "${id}", run "everseal keys enable ${id}". Once no backup or journal can need it, run "everseal keys destroy ${id}".`,
      ),
      BACK_UP,
    ]),
  ]
}

function printOutcome(
  report: RotateReport,
  keyset: Keyset,
  { db: url, columns }: { db: string; columns: object },
  flags: Flags,
): Promise<void> {
  const { stop, migration } = report
  return printKeyset(keyset, flags, report, () => {
    const sections = [
      ...(migration ? describeMigration(migration, url, flags) : []),
      ...(stop
        ? ['The rotation has stopped before its end.', ...describeStop(stop, keyset, url, flags)]
        : describeEnd(report, keyset, declarationOf(columns).tenants !== undefined)),
    ]
    // An empty line sets it apart from the steps.
    return sections.with(0, `\n${sections[0]}`)
  })
}

function describeTenantsStep(step: RotateTenantsStep): string {
  const tenants = plural(step.tenants.length, 'tenant')
  switch (step.name) {
    case 'resume':
      return `Going on with the unfinished rotation of ${nameTenants(step.tenants)}. If its new keys may have leaked, rotate again afterwards.`
    case 'check':
      return `Checking the rows of ${tenants}.`
    case 'warn':
      return step.caveat.message
    case 'add':
      return `1/7 Adding a key for ${tenants}.`
    case 'wait': {
      const [number, verb] = step.state === 'staged' ? [2, 'reads'] : [4, 'writes']
      return `${number}/7 Waiting until ${formatDeadline(step.until)}, when every process ${verb} with the new keys.`
    }
    case 'promote':
      return `3/7 Promoting the new key of ${tenants}.`
    case 'migrate':
      return `5/7 Migrating the rows of ${tenants}.`
    case 'prove':
      return `6/7 Proving that nothing in the database needs an older key of ${tenants}.`
    case 'disable':
      return `7/7 Disabling an older key of ${tenants}.`
  }
}

function describeTenants(report: RotateTenantsReport, url: string, flags: Flags): Sections {
  const { done, tenants, failures, shredded, plan, migration, caveats } = report
  const stopped = tenants.filter((one) => !one.done)
  const obstacles = stopped.flatMap(({ tenant, retire }) =>
    [...(retire?.needs ?? []), ...(retire?.unseen ?? [])].map(
      ({ message }) => [tenant, message] as const,
    ),
  )
  const resumed = tenants.filter((one) => one.done && !one.isNewKey).map(({ tenant }) => tenant)
  const left = [...stopped, ...failures].map(({ tenant }) => tenant)
  const counts = `${plural(tenants.length - stopped.length, 'tenant')} rotated, ${stopped.length} stopped, ${failures.length} failed, ${shredded.length} shredded.`
  const sections = [
    ...(plan ? describePlan(plan, url, flags) : []),
    ...(migration ? describeMigration(migration, url, flags) : []),
    formatList(
      'These tenants keep an older key, which is not proved to be unused:',
      byMessage(obstacles),
    ),
    describeFailures(failures),
    formatCaveats(caveats, 'What the proof does not cover:'),
    `${done ? 'Done.' : 'The rotation has stopped before its end.'} ${counts}`,
    formatNext([
      !done &&
        `Deal with the above, and run "everseal rotate" again, with --tenant for each of ${nameTenants(left)}. --json lists them all.`,
      resumed.length > 0 &&
        `This run made no new key for ${nameTenants(resumed)}. If you want one, as after a leak, rotate again.`,
      migration && "Back up the tenants' store.",
    ]),
  ].filter(Boolean)
  // An empty line sets it apart from the steps.
  return sections.with(0, `\n${sections[0]}`)
}

function readRevision(flag: string | undefined): number | undefined {
  if (flag === undefined) return undefined
  if (/^\d+$/.test(flag)) return Number(flag)
  throw invalidArgument('--deployed takes the revision that "everseal rotate" asked you to deploy.')
}

export async function rotate(flags: Flags): Promise<void> {
  const { journal, confirmNames, confirmPlaintext, allowSideEffects } = flags
  const { onFailure, onProgress, flush } = new RowLog(flags)
  const options = {
    ...{ ...paceOptions(flags), ...transactionOptions(flags), onFailure, onProgress },
    ...{ keyId: flags.id, journal, confirmNames },
    ...{ confirmPlaintext, allowSideEffects, rebuildIndexes: flags.indexRebuild },
    ...{ lockTimeoutMs: lockTimeoutMs(flags), onWait: reportWait },
  }
  const deployed = readRevision(flags.deployed)
  const tenants = flags.allTenants ? 'all' : flags.tenant
  if (flags.confirmEmpty && tenants === undefined)
    throw invalidArgument('--confirm-empty needs --tenant or --all-tenants.')

  async function askShared(path: string): Promise<true> {
    const warning = sharedFileWarning(path)
    flush()
    await confirm(
      `${formatProse(warning)}\n`,
      `${warning} There is no terminal to ask on. Pass --yes to go on.`,
    )
    return true
  }

  function tell(line: string): Promise<void> {
    flush()
    return say(line, flags)
  }

  async function finish<R extends { done: boolean }>(work: Promise<R>): Promise<R> {
    const report = await work.catch(failedTo(`write ${journal}`)).finally(flush)
    if (!report.done) process.exitCode = EXIT.data
    return report
  }

  const common = { ...options, confirmShared: flags.yes || askShared }
  if (tenants !== undefined) {
    const declared = await declaredIn(await loadKeysConfig(flags, 'tenants'), flags)
    const onStep = (step: RotateTenantsStep): Promise<void> => tell(describeTenantsStep(step))
    const { confirmEmpty } = flags
    const report = await finish(
      rotateTenants({ ...common, ...declared, tenants, confirmEmpty, onStep }),
    )
    return printReport(inJson(report), flags, () => describeTenants(report, declared.db, flags))
  }

  const { config, keyset } = await openProject(flags)
  const declared = await declaredIn(config, flags)
  const onStep = (step: RotateStep): Promise<void> => tell(describeStep(step))
  const report = await finish(rotateKeyset({ ...common, ...declared, keyset, deployed, onStep }))
  await printOutcome(report, keyset, declared, flags)
}
