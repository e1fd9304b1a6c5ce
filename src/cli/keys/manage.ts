// The keys commands, apart from destroy and rewrap.
import { indexKeysOf } from '../../columns/declaration.js'
import { EversealError, invalidArgument } from '../../errors.js'
import { generateKey } from '../../keyring/door.js'
import { parseDocument } from '../../keys/document.js'
import {
  type CreateKeysetOptions,
  internalsOf,
  type KeyInfo,
  type Keyset,
} from '../../keys/keyset.js'
import { onlyReads, primaryOf } from '../../keys/lifecycle.js'
import { readText } from '../../keys/stored.js'
import { MAX_FILE_BYTES } from '../../keys/stores/file.js'
import { utf8 } from '../../platform/bytes.js'
import { type Config, findColumns } from '../config.js'
import { formatList } from '../database/report.js'
import type { OutputFlags } from '../flags.js'
import { decodeSavedText, openInput, readAll } from '../input.js'
import { prepareOutput } from '../output.js'
import {
  BACK_UP,
  deployStep,
  describeDifference,
  findProject,
  formatDeadline,
  formatNext,
  isPast,
  type KeysFlags,
  openProject,
  printKeyset,
} from './project.js'
import { adviseOnTable } from './schema-tools.js'

interface InitFlags extends KeysFlags {
  import?: boolean
  fresh?: boolean
}

function keysToImport(flags: InitFlags): CreateKeysetOptions | undefined {
  const keys = flags.fresh ? undefined : process.env.EVERSEAL_KEYS
  const indexKeys = process.env.EVERSEAL_INDEX_KEYS
  if (keys && flags.import) return { keys, ...(indexKeys && { indexKeys }) }
  if (flags.import) throw invalidArgument('--import takes EVERSEAL_KEYS, which is not set.')
  if (!keys) return undefined
  throw invalidArgument(
    'EVERSEAL_KEYS is set, and a new keyset could not read what those keys wrote. Pass --import to take them in, or --fresh if no data of this keyset needs them.',
  )
}

async function indexKeysIn(config: Config | undefined): Promise<string[]> {
  const columns = config && (await findColumns(config))
  return columns ? indexKeysOf(columns) : []
}

export async function init(flags: InitFlags): Promise<void> {
  const { keyset, config } = await findProject(flags)
  const named = await indexKeysIn(config)
  // Beside imported keys, a new index key could stand in for one that has made tokens already.
  const fresh = named.length > 0 ? { indexKeys: named.map((id) => generateKey({ id })) } : {}
  await internalsOf(keyset).create(keysToImport(flags) ?? fresh)
  const missing = named.filter((id) => !keyset.keys.some((key) => key.use && key.id === id))
  const table = await adviseOnTable(keyset, flags)
  await printKeyset(keyset, flags, { table }, (listing) => [
    'The keyset was made.',
    ...listing,
    formatNext([
      ...(table?.advice.map(({ message }) => message) ?? []),
      ...missing.map(
        (id) =>
          `The declaration names the index key "${id}", which EVERSEAL_INDEX_KEYS did not have. If it has made no tokens yet, run "everseal keys add --index --id ${id}". If it has, delete this unused keyset, and import the key.`,
      ),
      'Keep the fingerprint with your settings, and with your recovery key.',
      keyset.wrappers.length === 1 &&
        'Add a second wrapper to the config, such as a recovery key, and run "everseal keys rewrap".',
      flags.import && 'Take EVERSEAL_KEYS away once every process uses the keyset.',
      'Back up the keyset, now and after every change, with "everseal keys export -o FILE". Without it, no wrapper can bring your data back.',
    ]),
  ])
}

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

export async function add(flags: KeysFlags & { id?: string; index?: boolean }): Promise<void> {
  const { keyset } = await openProject(flags)
  const id = await keyset.add({ id: flags.id, use: flags.index ? 'index' : undefined })
  await printChange(
    keyset,
    flags,
    id,
    BACK_UP,
    flags.index
      ? `Name it in a blind index, as in indexes: { email_index: { key: '${id}' } }.`
      : `Once every process has the key, run "everseal keys promote ${id}". Or let "everseal rotate" do all the rest.`,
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
  const { keyset, config } = await openProject(flags)
  const isIndexKey = keyset.keys.some((key) => key.use && key.id === id)
  if (isIndexKey && (await indexKeysIn(config)).includes(id))
    throw invalidArgument(
      `A declared index makes its tokens with the key "${id}", so its writes and searches would fail. Replace that index with another, and deploy that first.`,
    )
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

export async function exportKeyset(flags: KeysFlags & OutputFlags): Promise<void> {
  const output = await prepareOutput(flags, true)
  const { keyset } = await openProject(flags)
  await output.write((sink) => sink(utf8(keyset.export())))
  if (output.isStandard) return
  await printKeyset(keyset, flags, {}, () => [
    `Revision ${keyset.revision} of the keyset is in ${flags.output}. Its keys are sealed, so keep a wrapper's key too.`,
  ])
}

async function readSaved(path: string): Promise<string> {
  const bytes = await readAll(await openInput(path), ({ length }) => {
    if (length > MAX_FILE_BYTES)
      throw new EversealError('LIMIT_EXCEEDED', `${path} is too large to be a keyset.`)
  })
  const text = decodeSavedText(bytes)
  if (text === undefined) throw invalidArgument(`${path} is neither UTF-8 nor UTF-16.`)
  return text
}

export async function restore(path: string, flags: KeysFlags & { force?: boolean }): Promise<void> {
  const saved = await readSaved(path)
  const { keyset } = await findProject(flags)
  const before = await readText(internalsOf(keyset).source)
  await keyset.restore(saved, { force: flags.force })

  const stored = before === undefined ? undefined : parseDocument(before)
  const earlier = stored && 'keys' in stored ? stored.keys : []
  const isBack = ({ id, state }: KeyInfo): boolean =>
    earlier.find((key) => key.id === id)?.state !== state
  const back = keyset.keys.filter(isBack)
  const restored = before !== keyset.export()
  await printKeyset(keyset, flags, { restored }, (listing) => [
    restored ? 'The keyset was restored.' : 'The store had all of it already.',
    formatList(
      'These keys are back:',
      back.map(({ id, state }) => `"${id}", as ${state}.`),
    ),
    ...listing,
    restored &&
      formatNext([
        deployStep(keyset),
        'If a process still refuses the keyset after its next refresh, restore what it exports too, and then restart it.',
        keyset.keys.some(onlyReads) && 'Run "everseal rotate" to bring the data under one key.',
        'Save the result with "everseal keys export".',
      ]),
  ])
}
