// everseal encrypt
import { invalidArgument } from '../../errors.js'
import { doorOf } from '../../keyring/door.js'
import { checkMessageSize } from '../../limits.js'
import { utf8 } from '../../platform/bytes.js'
import { fromUtf8 } from '../../platform/encoding.js'
import { encryption } from '../../stream/codecs.js'
import { kindOfSuite, readSuiteFlag, splitPair } from '../flag-values.js'
import type { OutputFlags, SecretFlags } from '../flags.js'
import { openInput, readAll } from '../input.js'
import { keyringFrom } from '../keyring-flags.js'
import { binaryOnTerminal, prepareOutput } from '../output.js'
import { transfer } from '../transfer.js'

interface Flags extends SecretFlags, OutputFlags {
  text?: boolean
  utf8?: boolean
  suite?: string
  context?: string[]
  metadata?: string[]
}

export async function encrypt(file: string | undefined, flags: Flags): Promise<void> {
  const suite = readSuiteFlag(flags.suite)
  const options = {
    suite,
    context: flags.context,
    metadata:
      flags.metadata &&
      Object.fromEntries(flags.metadata.map((pair) => splitPair(pair, '--metadata'))),
  }
  const kind = kindOfSuite(flags)
  const input = await openInput(file)
  const output = await prepareOutput(flags, false)
  if (output.isTerminal && !flags.text) binaryOnTerminal('Use --text, -o, or a pipe.')

  const keyring = await keyringFrom(flags, { isWriting: true, kind })
  const door = doorOf(keyring)
  const { limits } = door
  const canStream = !door.suiteFor(suite).deterministic
  if (canStream && !flags.text && !flags.utf8) {
    return transfer(input, output, (flow) => encryption(door, { ...options, ...flow }))
  }

  const bytes = await readAll(input, ({ length }) => checkMessageSize(length, limits))
  const value = flags.utf8 ? fromUtf8(bytes) : bytes
  if (value === undefined) throw invalidArgument('The input is not UTF-8. Leave out --utf8.')
  const stored = await keyring.encrypt(value, { ...options, output: flags.text ? 'text' : 'bytes' })
  await output.write((sink) => sink(typeof stored === 'string' ? utf8(`${stored}\n`) : stored))
}
