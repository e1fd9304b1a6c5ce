// How the commands show a keyset.

import type { KeyInfo, Keyset } from '../../keys/keyset.js'
import type { WrapperDifference } from '../../keys/wrapping.js'
import { formatList, printReport, type Sections } from '../database/layout.js'
import { formatDuration } from '../progress-bar.js'
import { escapeControls, formatTable } from '../terminal.js'
import type { KeysFlags } from './project.js'

export function formatTime(time: Date): string {
  return time.toISOString().replace(/\.\d+/, '')
}

/** Rounded up, so that the wait is over at the time that is shown. */
export function formatDeadline(time: Date, now = Date.now()): string {
  const left = formatDuration(Math.max(0, time.getTime() - now) / 1000)
  return `${formatTime(new Date(Math.ceil(time.getTime() / 1000) * 1000))} (in ${left})`
}

export function isPast(time: Date): boolean {
  return time.getTime() <= Date.now()
}

export function quoted(ids: readonly string[]): string {
  return escapeControls(ids.map((id) => `"${id}"`).join(', '))
}

function noteOn({ state, settled }: KeyInfo): string {
  if (state !== 'staged') return ''
  if (settled === undefined) return 'can be promoted with --force, once it is deployed'
  return `can be promoted ${isPast(settled) ? 'now' : `from ${formatDeadline(settled)}`}`
}

function describeKeyset({ keys, revision, fingerprint, wrappers, wrappedAt }: Keyset): Sections {
  const rows = keys.map((key) => [
    ...[key.id, key.state, formatTime(key.created), formatTime(key.changed)],
    noteOn(key),
  ])
  return [
    formatTable([['key', 'state', 'created', 'changed', ''], ...rows]),
    formatTable([
      ['Revision', revision],
      ['Fingerprint', fingerprint],
      ['Wrappers', `${quoted(wrappers)}, since ${formatTime(wrappedAt)}`],
    ]),
  ]
}

export function describeDifference({ added, dropped, unchecked }: WrapperDifference): string[] {
  return [
    ...added.map((id) => `Add ${quoted([id])}, which is only in the config.`),
    ...dropped.map((id) => `Drop ${quoted([id])}, which no wrapper in the config opens.`),
    ...unchecked.map(
      (id) => `Replace ${quoted([id])} with the config's, which could not be shown to be the same.`,
    ),
  ]
}

export function formatNext(steps: readonly (string | false | undefined)[]): string | false {
  return formatList('What is left to do:', steps.filter(Boolean) as string[])
}

export const BACK_UP = 'Back up the keyset with "everseal keys export -o FILE".'

/** For a keyset that no process reads from its store. */
export function deployStep({ keys, revision }: Keyset): string | false {
  return keys[0]?.settled === undefined && `Deploy revision ${revision} of the keyset everywhere.`
}

/** Prints the keyset as it now is. `more` goes into the JSON, and `describe` gives it in words. */
export function printKeyset(
  keyset: Keyset,
  flags: KeysFlags,
  more: object,
  describe: (keyset: Sections) => Sections,
): Promise<void> {
  const { revision, fingerprint, wrappers, wrappedAt } = keyset
  const keys = keyset.keys.map((key) => ({ ...key, settled: key.settled ?? null }))
  const report = { ...more, revision, fingerprint, wrappers, wrappedAt, keys }
  return printReport(report, flags, () => describe(describeKeyset(keyset)))
}
