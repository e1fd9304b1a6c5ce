// The keyset that a command works on, and how it is shown.
import type { KeyInfo, Keyset } from '../../keys/keyset.js'
import type { WrapperDifference } from '../../keys/wrapping.js'
import { type Config, keysetOf, loadProjectConfig, unopenedBy } from '../config.js'
import { formatList, printReport, type Sections } from '../database/report.js'
import { formatDuration } from '../progress.js'
import { escapeControls, formatTable } from '../terminal.js'

export interface KeysFlags {
  config?: string
  json?: boolean
}

export interface Project {
  readonly config: Config
  readonly keyset: Keyset
}

export function loadKeysConfig({ config }: KeysFlags, command = 'keys'): Promise<Config> {
  return loadProjectConfig(
    config,
    `Write one as "everseal ${command} --help" shows, or give --config.`,
  )
}

/** Its keyset may not be open. */
async function loadProject(flags: KeysFlags): Promise<Project> {
  const config = await loadKeysConfig(flags)
  return { config, keyset: await keysetOf(config) }
}

/** A config that awaits `openKeyset` cannot load while the store has no keyset that it accepts. */
export async function findProject(
  flags: KeysFlags,
): Promise<Partial<Project> & { keyset: Keyset }> {
  try {
    return await loadProject(flags)
  } catch (error) {
    const keyset = unopenedBy(error)
    if (keyset === undefined) throw error
    return { keyset }
  }
}

export async function openProject(flags: KeysFlags): Promise<Project> {
  const project = await loadProject(flags)
  await project.keyset.ready()
  return project
}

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

function noteOn({ state, use, settled }: KeyInfo): string {
  if (use) return 'index key'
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
