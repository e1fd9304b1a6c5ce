// The keyset that a command works on, and the columns that are encrypted with it.
import { invalidArgument } from '../../errors.js'
import { INTERNALS, type Internals, type KeyInfo, type Keyset } from '../../keys/keyset.js'
import {
  type Config,
  keyringOfColumns,
  keysetOf,
  loadProjectConfig,
  ownerOf,
  unopenedBy,
} from '../config.js'
import { type DatabaseFlags, type Declared, declaredIn } from '../database/options.js'

export interface KeysFlags {
  config?: string
  json?: boolean
}

export interface Project {
  readonly config: Config
  readonly keyset: Keyset
}

export function internalsOf(keyset: Keyset): Internals {
  return Reflect.get(keyset, INTERNALS)()
}

/** How long a key's state takes to reach every process. Undefined where only a deployment brings it. */
export function waitOf({ settled, changed }: KeyInfo): number | undefined {
  return settled && settled.getTime() - changed.getTime()
}

/** Its keyset may not be open. */
export async function loadProject(flags: KeysFlags): Promise<Project> {
  const advice = 'Write one as "everseal keys --help" shows, or give --config.'
  const config = await loadProjectConfig(flags.config, advice)
  return { config, keyset: await keysetOf(config) }
}

/** A config that awaits `openKeyset` cannot load while the store has no keyset that it accepts. */
export async function findKeyset(flags: KeysFlags): Promise<Keyset> {
  try {
    return (await loadProject(flags)).keyset
  } catch (error) {
    const keyset = unopenedBy(error)
    if (keyset === undefined) throw error
    return keyset
  }
}

export async function openProject(flags: KeysFlags): Promise<Project> {
  const project = await loadProject(flags)
  await project.keyset.ready()
  return project
}

/** Another keyring may have another key under the same id, so a proof on it would be void. */
export async function columnsUnder(
  { config, keyset }: Project,
  flags: DatabaseFlags,
): Promise<Declared> {
  const declared = await declaredIn(config, flags)
  if (keyringOfColumns(declared.columns) === keyset.keyring) return declared
  throw invalidArgument(
    `The columns in ${config.path} are not on the keyring of its keyset, so they prove nothing about its keys. Export the result of defineKeyset(), and give defineColumns() its keyring.`,
  )
}

/** Without the key itself, a scan could not judge index tokens, or envelopes that have no id. */
export function lendIfDisabled(columns: object, id: string | undefined): void {
  const keyset = ownerOf(keyringOfColumns(columns))
  const key = keyset?.keys.find((one) => one.id === id)
  if (keyset && key?.state === 'disabled') internalsOf(keyset).lendDisabled(key.id)
}
