// The commands that need no key: keygen, inspect and suites.

import { existsSync } from 'node:fs'
import { inspect as readHeader } from '../envelope/inspect.js'
import { formOf } from '../envelope/stored.js'
import { generateKeyPair } from '../keyring/generate-pair.js'
import { generateKey, parseKeyText } from '../keyring/key-text.js'
import { HIGHEST_LIMITS } from '../limits.js'
import { utf8 } from '../platform/bytes.js'
import { platform } from '../platform/index.js'
import { DEFAULT_SUITE, type Suite, suites } from '../suites/registry.js'
import type { OutputFlags } from './flags.js'
import { inMemory, openStored, type StoredInput } from './input.js'
import { prepareOutput, print } from './output.js'
import { formatJson, formatTable } from './terminal.js'

interface KeygenFlags extends OutputFlags {
  id?: string
  pair?: boolean
  json?: boolean
}

export async function keygen(flags: KeygenFlags): Promise<void> {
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

async function sizeOf({ size, pieces }: StoredInput): Promise<number> {
  if (size !== undefined) return size
  let counted = 0
  for await (const piece of pieces) counted += piece.length
  return counted
}

export async function inspect(file: string | undefined, flags: { json?: boolean }): Promise<void> {
  const isValue = file !== undefined && formOf(file) !== undefined && !existsSync(file)
  const input = isValue ? inMemory(utf8(file)) : await openStored(file, HIGHEST_LIMITS)
  const info = readHeader(input.head)
  if (formOf(input.head) === 'binary') info.size = await sizeOf(input)
  if (flags.json) return print(formatJson(info))

  const cost = Object.entries(info.cost ?? {}).map(([name, value]) => `${name}=${value}`)
  const rows = [
    ['suite', `${info.suite} (${info.suiteName ?? "an application's own"})`],
    ['key id', info.keyId ?? '(none)'],
    ['holds', `${info.stream ? 'a stream of ' : ''}${info.type}${info.padded ? ', padded' : ''}`],
    ['cost', info.cost && cost.join(' ')],
    ['salt', info.salt],
    ['epoch', info.epoch],
    ['metadata', info.metadata && formatJson(info.metadata)],
    ['size', `${info.size} bytes`],
  ]
  await print(formatTable(rows.filter(([, value]) => value !== undefined)))
}

/** What runs the suite's cipher here, and its Argon2id if it has that. */
function backEndOf({ cipher, kdf }: Suite): string {
  const { chacha20Poly1305, aesGcm, aesSiv, argon2id } = platform.backEnds()
  const ofCipher =
    { 'aes-256-gcm': aesGcm, 'aes-256-siv': aesSiv }[cipher as string] ?? chacha20Poly1305
  return kdf === 'argon2id' ? `${ofCipher}, Argon2id: ${argon2id}` : ofCipher
}

export function listSuites(flags: { json?: boolean }): Promise<void> {
  const listed = suites.map((suite) => ({ ...suite, backEnd: backEndOf(suite) }))
  if (flags.json) return print(formatJson(listed))
  const rows = listed.map(({ id, name, secret, deterministic, backEnd }) => {
    const note = DEFAULT_SUITE[secret] === id ? 'the default for its secret' : ''
    return [id, name, secret, deterministic ? 'deterministic' : note, backEnd]
  })
  return print(formatTable([['suite', 'name', 'secret', '', 'back end'], ...rows]))
}
