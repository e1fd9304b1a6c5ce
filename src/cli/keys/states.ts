// keys list, add, promote, disable and enable
import type { Keyset } from '../../keys/keyset.js'
import { internalsOf } from '../../keys/keyset.js'
import { primaryOf } from '../../keys/lifecycle.js'
import { formatList } from '../database/layout.js'
import {
  BACK_UP,
  deployStep,
  describeDifference,
  formatDeadline,
  formatNext,
  isPast,
  printKeyset,
} from './listing.js'
import { type KeysFlags, openProject } from './project.js'

function printChange(
  keyset: Keyset,
  flags: KeysFlags,
  id: string,
  ...next: string[]
): Promise<void> {
  const state = keyset.keys.find((key) => key.id === id)?.state
  return printKeyset(keyset, flags, { keyId: id }, (listing) => [
    `The key "${id}" is ${state}.`,
    ...listing,
    formatNext([deployStep(keyset), ...next]),
  ])
}

export async function list(flags: KeysFlags): Promise<void> {
  const { keyset } = await openProject(flags)
  const difference = await internalsOf(keyset).compareWrappers()
  await printKeyset(keyset, flags, { difference }, (listing) => [
    ...listing,
    formatList('"everseal keys rewrap" would:', describeDifference(difference)),
  ])
}

export async function add(flags: KeysFlags & { id?: string }): Promise<void> {
  const { keyset } = await openProject(flags)
  const id = await keyset.add({ id: flags.id })
  await printChange(
    keyset,
    flags,
    id,
    BACK_UP,
    `Once every process has the key, run "everseal keys promote ${id}". Or let "everseal rotate" do all the rest.`,
  )
}

export async function promote(id: string, flags: KeysFlags & { force?: boolean }): Promise<void> {
  const { keyset } = await openProject(flags)
  await keyset.promote(id, { force: flags.force })
  const { settled } = primaryOf(keyset.keys)
  const when = settled && !isPast(settled) ? `From ${formatDeadline(settled)}, run` : 'Run'
  await printChange(keyset, flags, id, `${when} "everseal migrate" to move the data to this key.`)
}

export async function disable(id: string, flags: KeysFlags): Promise<void> {
  const { keyset } = await openProject(flags)
  await keyset.disable(id)
  await printChange(
    keyset,
    flags,
    id,
    `No data was searched, so watch for reads that fail. "everseal scan --retire ${id}" finds what needs the key, and "everseal keys enable ${id}" brings it back.`,
  )
}

export async function enable(id: string, flags: KeysFlags): Promise<void> {
  const { keyset } = await openProject(flags)
  await keyset.enable(id)
  await printChange(keyset, flags, id)
}
