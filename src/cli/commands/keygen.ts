// everseal keygen

import { generateKeyPair } from '../../keyring/generate-pair.js'
import { generateKey, parseKeyText } from '../../keyring/key-text.js'
import { utf8 } from '../../platform/bytes.js'
import type { OutputFlags } from '../flags.js'
import { prepareOutput, print } from '../output.js'
import { formatJson } from '../terminal.js'

interface Flags extends OutputFlags {
  id?: string
  pair?: boolean
  json?: boolean
}

export async function keygen(flags: Flags): Promise<void> {
  const output = await prepareOutput(flags, true)
  const options = { id: flags.id }
  const pair = flags.pair ? generateKeyPair(options) : undefined
  const secret = pair?.privateKey ?? generateKey(options)
  const { id } = parseKeyText(secret, 'The new key')

  let text = pair ? `${pair.publicKey}\n${secret}` : secret
  if (flags.json) text = formatJson(pair ? { id, ...pair } : { id, key: secret })
  await output.write((sink) => sink(utf8(`${text}\n`)))
  // The public half is there to be handed out.
  if (pair && !output.isStandard) await print(pair.publicKey)
  if (process.stderr.isTTY) {
    const advice = output.isStandard ? 'Save' : 'Keep a copy of'
    process.stderr.write(
      `${advice} this ${pair ? 'private key' : 'key'} somewhere safe before you use it. ` +
        'If it is lost, so is the data.\n',
    )
  }
}
