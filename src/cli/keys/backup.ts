// keys export and keys restore
import { EversealError, invalidArgument } from '../../errors.js'
import { parseDocument } from '../../keys/document.js'
import type { KeyInfo } from '../../keys/keyset.js'
import { internalsOf } from '../../keys/keyset.js'
import { onlyReads } from '../../keys/lifecycle.js'
import { readText } from '../../keys/stored.js'
import { MAX_FILE_BYTES } from '../../keys/stores/file.js'
import { utf8 } from '../../platform/bytes.js'
import { formatList } from '../database/layout.js'
import type { OutputFlags } from '../flags.js'
import { openInput, readAll } from '../input.js'
import { prepareOutput } from '../output.js'
import { decodeSavedText } from '../saved-text.js'
import { deployStep, formatNext, printKeyset } from './listing.js'
import { findKeyset, type KeysFlags, openProject } from './project.js'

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
  const keyset = await findKeyset(flags)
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
