import { generateKey } from '../../keyring/key-text.js'
import { utf8 } from '../../platform/bytes.js'
import type { OutputFlags } from '../flags.js'
import { prepareOutput } from '../output.js'
import { formatJson } from '../terminal.js'

export async function keygen(flags: OutputFlags & { id?: string; json?: boolean }): Promise<void> {
  const key = generateKey({ id: flags.id })
  const text = flags.json ? formatJson({ id: key.split('.')[1], key }) : key
  const output = await prepareOutput(flags, true)
  await output.write((sink) => sink(utf8(`${text}\n`)))
}
