// The keyset that a command works on, and the columns that are encrypted with it.
import type { Keyset } from '../../keys/keyset.js'
import { type Config, keysetOf, loadProjectConfig, unopenedBy } from '../config.js'

export interface KeysFlags {
  config?: string
  json?: boolean
}

export interface Project {
  readonly config: Config
  readonly keyset: Keyset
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
