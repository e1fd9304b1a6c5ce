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
import type { KeySecrets } from './sealing.js'

const isRaw = (secret: string): boolean => /^[0-9a-f]{64}$/.test(secret)

type Usable = { id: string; key: string; encoding?: 'hex' }

/** For a keyring: the primary key, and then the others that read, newest first. */
export function usableSecrets(keys: readonly KeyEntry[], secrets: KeySecrets): Usable[] {
  const readers = keys.filter(({ state }) => state === 'staged' || state === 'enabled').reverse()
  return [...keys.filter(({ state }) => state === 'primary'), ...readers].flatMap(({ id }) => {
    return splitKeyTexts(secrets.get(id) as string).map(
      (key): Usable => (isRaw(key) ? { id, key, encoding: 'hex' } : { id, key }),
    )
  })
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
export function keyringOf(keys: readonly Usable[], options: KeyringOptions): Keyring {
  const keyring = createKeyring({ ...options, keys: () => [] })
  doorOf(keyring).replaceKeys(keys, new Map())
  return keyring
}

/** Throws unless a keyring can be made of them that reads what each has written. */
export function checkReadable(keys: readonly Usable[], options: KeyringOptions): void {
  keyringOf(keys, options).destroy()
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
