// A key's secret as a keyset keeps it: key text, PEM, or the hex of a raw key.
import { isBytes, isRecord } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import {
  createKeyring,
  doorOf,
  isPem,
  type Keyring,
  type KeyringOptions,
  splitKeyTexts,
  unquote,
} from '../keyring/door.js'
import { fromBase64, toHex } from '../platform/encoding.js'
import type { KeyEntry } from './document.js'
import { isReading, onlyReads, primaryOf } from './lifecycle.js'
import type { KeySecrets } from './sealing.js'

const isRaw = (secret: string): boolean => /^[0-9a-f]{64}$/.test(secret)

type Usable = { id: string; key: string; encoding?: 'hex' }

interface UsableSecrets {
  /** The primary key, and then the others that read, newest first. */
  readonly keys: readonly Usable[]
  readonly indexKeys: readonly Usable[]
}

export function usableSecrets(keys: readonly KeyEntry[], secrets: KeySecrets): UsableSecrets {
  const secretsOf = ({ id }: KeyEntry): Usable[] =>
    splitKeyTexts(secrets.get(id) as string).map((key) =>
      isRaw(key) ? { id, key, encoding: 'hex' } : { id, key },
    )
  return {
    keys: [primaryOf(keys), ...keys.filter(onlyReads).reverse()].flatMap(secretsOf),
    indexKeys: keys.filter((key) => key.use && isReading(key)).flatMap(secretsOf),
  }
}

/** Two histories may have given one id to different keys. Both then read, and the first writes. */
export function joinSecrets(first = '', second = ''): string {
  return includesSecret(first, second)
    ? first
    : [...new Set(splitKeyTexts(`${first},${second}`))].join(',')
}

export function includesSecret(whole = '', part = ''): boolean {
  return whole === part || splitKeyTexts(part).every((key) => splitKeyTexts(whole).includes(key))
}

/** Made as the keyset's own is. */
export function keyringOf({ keys, indexKeys }: UsableSecrets, options: KeyringOptions): Keyring {
  const keyring = createKeyring({ ...options, keys: () => [] })
  doorOf(keyring).replaceKeys(keys, { indexKeys, withheld: new Map() })
  return keyring
}

/** Throws unless a keyring can be made of them that reads what each has written. */
export function checkReadable(secrets: UsableSecrets, options: KeyringOptions): void {
  keyringOf(secrets, options).destroy()
  const { keys } = secrets
  const hasPrivate = keys.some(({ key }) => /^evpr\.|PRIVATE KEY-----/.test(key))
  const hasSymmetric = keys.some(({ key }) => isRaw(key) || key.startsWith('evsk.'))
  if (!hasPrivate || !hasSymmetric || options.accept !== undefined) return
  throw invalidArgument(
    'A keyset that mixes a private key with other keys needs keyring.accept. List the suites of both kinds there, in every process, first.',
  )
}

/** The first block, without what a variable or a file had around it. */
function tidyPem(text: string): string {
  const lines = text.split(/(?:\\[rn]|[\r\n])+/).map((line) => line.trim())
  return splitKeyTexts(lines.join('\n')).find(isPem) as string
}

/** The keyring has checked `given` already. */
function spell(given: unknown, argument: string): string {
  const { key, encoding, passphrase } = isRecord(given) ? given : { key: given }
  if (isBytes(key) && key.length === 32) return toHex(key)
  if (typeof key === 'string' && encoding === 'hex') return unquote(key).toLowerCase()
  if (typeof key === 'string' && encoding) return toHex(fromBase64(unquote(key)) as Uint8Array)
  if (typeof key === 'string' && passphrase === undefined)
    return isPem(key) ? tidyPem(key) : unquote(key).replace(/\s/g, '')
  throw invalidArgument(
    `${argument} cannot go into a keyset, which holds keys and unlocked PEM text. Migrate its data to a key first.`,
  )
}

/** Reads keys as `createKeyring` takes them. The first is the one that writes. */
export function importSecrets(keys: unknown): KeySecrets {
  const keyring = createKeyring({ keys: keys as string })
  const ids = doorOf(keyring).keys()
  keyring.destroy()
  const list: unknown[] = typeof keys === 'string' ? splitKeyTexts(keys) : (keys as unknown[])

  const texts = new Map<string, Set<string>>()
  for (const { keyId, keyIndex } of ids) {
    const argument = `keys[${keyIndex}]`
    if (keyId === undefined) {
      throw invalidArgument(
        `${argument} has no id, and every key in a keyset needs one. Pass a key as { id, key }: it still opens what it wrote without one. A password cannot be imported.`,
      )
    }
    texts.set(keyId, (texts.get(keyId) ?? new Set<string>()).add(spell(list[keyIndex], argument)))
  }
  // Only the halves of a pair share an id. A raw key also opens all that its key text does.
  return new Map([...texts].map(([id, all]) => [id, [...all].find(isRaw) ?? [...all].join(',')]))
}
