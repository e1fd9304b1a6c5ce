// What rotate says as it goes, and at its end.
import type { Caveat } from '../../jobs/shared/report.js'
import type { KeyInfo, Keyset } from '../../keys/keyset.js'
import { describeMigration } from '../commands/migrate.js'
import { describePlan } from '../commands/plan.js'
import { describeVerdict } from '../commands/scan.js'
import { formatCaveats, formatItem, type Sections } from '../database/layout.js'
import { notify } from '../notices.js'
import { print } from '../output.js'
import {
  BACK_UP,
  deployStep,
  formatDeadline,
  formatNext,
  formatTime,
  printKeyset,
  quoted,
} from './listing.js'
import type { RotateFlags } from './rotate.js'
import type { Outcome, Step, Stop } from './rotation.js'

type Report = Outcome & { readonly caveats: readonly Caveat[] }

const prose = (text: string): string => formatItem(text, '')

async function say(line: string, { json }: RotateFlags): Promise<void> {
  if (json) notify(line)
  else await print(prose(line))
}

function describeStep(step: Step): string {
  switch (step.name) {
    case 'check':
      return 'Checking the declared columns.'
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

export function announceStep(step: Step, flags: RotateFlags): Promise<void> {
  return say(describeStep(step), flags)
}

export function announceResuming({ id, created }: KeyInfo, flags: RotateFlags): Promise<void> {
  return say(
    `Going on with the rotation to "${id}", which was added at ${formatTime(created)}. If that key may have leaked, stop, run "everseal keys add", and rotate again.`,
    flags,
  )
}

function describeStop(stop: Stop, keyset: Keyset, url: string, flags: RotateFlags): Sections {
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

function describeEnd({ keyId, isNewKey, retired, caveats }: Report, keyset: Keyset): Sections {
  const idsOf = (wanted: KeyInfo['state']): string[] =>
    keyset.keys.filter(({ state }) => state === wanted).map(({ id }) => id)
  const result = `The data is under "${keyId}"${retired.length > 0 ? `. Disabled: ${quoted(retired)}` : ''}.`
  return [
    formatCaveats(caveats, 'What the proof does not cover:'),
    prose(
      isNewKey
        ? `Done. ${result}`
        : `This run finished an earlier rotation, and made no new key. ${result}`,
    ),
    formatNext([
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

export function printOutcome(
  report: Report,
  keyset: Keyset,
  url: string,
  flags: RotateFlags,
): Promise<void> {
  const { stop, migration } = report
  return printKeyset(keyset, flags, report, () => {
    const sections = [
      ...(migration ? describeMigration(migration, url, flags) : []),
      ...(stop
        ? ['The rotation has stopped before its end.', ...describeStop(stop, keyset, url, flags)]
        : describeEnd(report, keyset)),
    ]
    // An empty line sets it apart from the steps.
    return sections.with(0, `\n${sections[0]}`)
  })
}
