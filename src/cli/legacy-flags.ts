// From the --legacy flags to readers.

import { readChoice } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import type { LegacyReader } from '../keyring/door.js'
import { isPem } from '../keyring/secrets/key-text.js'
import type { Format } from '../legacy/engine/format.js'
import { decodeText } from '../legacy/engine/text.js'
import { type CipherFormat, FORMATS } from '../legacy/formats/index.js'
import { LEGACY_FORMATS, legacyReader } from '../legacy/legacy-reader.js'
import { splitPair } from './flag-values.js'
import type { LegacyFlag } from './flags.js'
import { parseSecretLine, readSecretFile, readVariable } from './secret-sources.js'

type Secret = string | Uint8Array

export async function readLegacySecrets(flags: readonly LegacyFlag[]): Promise<Secret[]> {
  const spelling = flags.findLast(({ name }) => name === 'secret-encoding')?.value
  const encoding = spelling && readChoice(spelling, '--legacy-secret-encoding', ['hex', 'base64'])
  const texts: string[] = []
  for (const { name, value } of flags) {
    if (name === 'secret-env') texts.push(readVariable(value, '--legacy-secret-env'))
    if (name !== 'secret-file') continue
    const text = await readSecretFile(value, '--legacy-secret-file')
    texts.push(isPem(text) ? text : parseSecretLine(text, '--legacy-secret-file'))
  }
  return texts.map((text) => {
    const secret = encoding ? decodeText(text.trim(), encoding) : text
    if (secret === undefined) throw invalidArgument(`The old secret is not valid ${encoding}.`)
    return secret
  })
}

/** One group for each --legacy. Flags that come before any belong to the first. */
function groupByFormat(flags: readonly LegacyFlag[]): LegacyFlag[][] {
  const groups: LegacyFlag[][] = [[]]
  for (const flag of flags) {
    const group = groups.at(-1) as LegacyFlag[]
    if (flag.name === 'legacy' && group.some(({ name }) => name === 'legacy')) groups.push([flag])
    else group.push(flag)
  }
  return groups
}

/** A value is text where the option takes text, and otherwise a number or a boolean. */
function typed(format: Format | undefined, name: string, value: string): unknown {
  if (!/^(\d+|true|false)$/.test(value)) return value
  try {
    const check = format?.options[name]
    check?.(value as never, name)
    return check ? value : JSON.parse(value)
  } catch {
    return /^\d/.test(value) ? Number(value) : value === 'true'
  }
}

function readOptionFlags(
  formatName: string,
  group: readonly LegacyFlag[],
): Record<string, unknown> {
  const format = FORMATS[formatName as CipherFormat] as unknown as Format | undefined
  const options: Record<string, unknown> = Object.create(null)
  for (const flag of group) {
    if (flag.name !== 'option' && flag.name !== 'option-env') continue
    const [path, given] = splitPair(flag.value, `--legacy-${flag.name}`)
    if (flag.name === 'option' && (path === format?.secretOption || path.endsWith('secret'))) {
      throw invalidArgument(
        `${path} is a secret, so it cannot be an argument. Use --legacy-option-env.`,
      )
    }
    const value =
      flag.name === 'option'
        ? typed(format, path, given)
        : readVariable(given, '--legacy-option-env')
    const [outer = '', inner] = path.split('.')
    options[outer] = inner === undefined ? value : { ...(options[outer] as object), [inner]: value }
  }
  return options
}

export async function legacyReadersFrom(
  flags: readonly LegacyFlag[],
  allowUnauthenticated: boolean | undefined,
): Promise<LegacyReader[]> {
  const groups = groupByFormat(flags)
  const secretsOfEach = await Promise.all(groups.map(readLegacySecrets))
  const all = secretsOfEach.flat()
  return groups.flatMap((group, index) => {
    const format = readChoice(
      group.find(({ name }) => name === 'legacy')?.value,
      '--legacy',
      LEGACY_FORMATS,
    )
    const options = { allowUnauthenticated, ...readOptionFlags(format, group) }
    // Naming this format is the consent.
    if (format === 'plaintext')
      return legacyReader(format, { ...options, allowUnauthenticated: true })

    const own = secretsOfEach[index] as Secret[]
    if (own.length === 0 && group.some(({ name }) => name === 'secret-encoding'))
      throw invalidArgument(`--legacy-secret-encoding needs a secret after --legacy ${format}.`)
    const secrets = own.length > 0 || all.length > 1 ? own : all
    if (secrets.length === 0)
      throw invalidArgument(`--legacy ${format} needs a --legacy-secret-env after it.`)
    return secrets.map((secret) => legacyReader(format, { ...options, secret } as never))
  })
}
