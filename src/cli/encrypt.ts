// everseal encrypt and decrypt

import { isDeepStrictEqual, inspect as show } from 'node:util'
import { inspect } from '../envelope/inspect.js'
import { invalidArgument } from '../errors.js'
import { doorOf } from '../keyring/door.js'
import { checkMessageSize, HIGHEST_LIMITS } from '../limits.js'
import { utf8 } from '../platform/bytes.js'
import { fromUtf8 } from '../platform/encoding.js'
import { freeOutputsAtOnce } from '../platform/node/aead.js'
import { decryption, encryption } from '../stream/codecs.js'
import type { Flow, FlowOptions } from '../stream/flow.js'
import { pump } from '../stream/pump.js'
import { BUILT_IN_SUITES, type SecretKind } from '../suites/registry.js'
import { kindOfSuite, readLimitFlags, readSuiteFlag, splitPair } from './flag-values.js'
import type { OutputFlags, SecretFlags } from './flags.js'
import { type Input, openInput, openStored, readAll } from './input.js'
import { keyringFrom } from './keyring.js'
import { binaryOnTerminal, type Destination, prepareOutput } from './output.js'
import { formatBytes, progressBar } from './progress.js'
import { formatJson } from './terminal.js'

/** Moves an input of any size through the flow to its destination. */
async function transfer(
  input: Input,
  output: Destination,
  createFlow: (options: FlowOptions) => Flow,
): Promise<void> {
  freeOutputsAtOnce()
  // A bar would be drawn over the output.
  const bar = output.isTerminal ? undefined : progressBar(formatBytes)
  const flow = createFlow({ onProgress: ({ bytesRead }) => bar?.report(bytesRead, input.size) })
  await output.write((sink) => pump(input.pieces, flow, sink)).finally(bar?.clear)
}

interface EncryptFlags extends SecretFlags, OutputFlags {
  text?: boolean
  utf8?: boolean
  suite?: string
  context?: string[]
  metadata?: string[]
}

export async function encrypt(file: string | undefined, flags: EncryptFlags): Promise<void> {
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

/** Undefined for a legacy blob, or for damage that decrypting will describe. */
function kindOfSecret(head: Uint8Array): SecretKind | undefined {
  try {
    return BUILT_IN_SUITES.get(inspect(head).suite)?.secret
  } catch {
    return undefined
  }
}

/** JSON where that loses nothing, and otherwise as Node shows a value. */
function renderValue(value: unknown): Uint8Array {
  let text: string | undefined
  try {
    if (isDeepStrictEqual(JSON.parse(JSON.stringify(value)), value)) text = formatJson(value)
  } catch {}
  return utf8(
    `${text ?? show(value, { depth: null, maxArrayLength: null, maxStringLength: null })}\n`,
  )
}

export async function decrypt(
  file: string | undefined,
  flags: SecretFlags & OutputFlags & { context?: string[] },
): Promise<void> {
  const options = { context: flags.context }
  const output = await prepareOutput(flags, true)
  // A configured keyring has limits of its own, which decrypting applies.
  const input = await openStored(file, flags.config ? HIGHEST_LIMITS : readLimitFlags(flags.limit))
  const door = doorOf(
    await keyringFrom(flags, { isWriting: false, kind: kindOfSecret(input.head) }),
  )
  await transfer(input, output, (flow) => decryption(door, { ...options, ...flow }, renderValue))
}
