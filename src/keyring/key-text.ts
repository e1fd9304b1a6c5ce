// Keys as text, evsk.<id>.<key and checksum>, and the making of new keys and salts. The checksum
// turns a typo into an error.
import { readOptions } from '../arguments.js'
import { GENERATED_ID_LENGTH, isKeyId, readKeyId } from '../envelope/format.js'
import { invalidArgument } from '../errors.js'
import { X_WING_PUBLIC_LENGTH, X_WING_SEED_LENGTH } from '../kdf/key-pairs.js'
import { SALT_LENGTH } from '../kdf/password-kdfs.js'
import { ROOT_LENGTH } from '../kdf/schedule.js'
import { concat, equalBytes, utf8 } from '../platform/bytes.js'
import { fromBase64, toBase64Url } from '../platform/encoding.js'
import { platform, randomBytes } from '../platform/index.js'

const KEY_LENGTHS = { evsk: ROOT_LENGTH, evpk: X_WING_PUBLIC_LENGTH, evpr: X_WING_SEED_LENGTH }
type Prefix = keyof typeof KEY_LENGTHS

const CHECKSUM_LENGTH = 4

export function isKeyText(text: string): boolean {
  return Object.keys(KEY_LENGTHS).some((prefix) => text.includes(`${prefix}.`))
}

/** Drops white space, a BOM, and the quotes that .env files and shells leave behind. */
export function unquote(text: string): string {
  const trimmed = text.trim()
  const quote = trimmed.charAt(0)
  const isQuoted = trimmed.length > 1 && '"\'`'.includes(quote) && trimmed.endsWith(quote)
  return isQuoted ? trimmed.slice(1, -1).trim() : trimmed
}

const PEM_BLOCK = /(-----BEGIN [A-Z ]+-----.*?-----END [A-Z ]+-----)/s

export function isPem(text: string): boolean {
  return text.includes('-----BEGIN')
}

/** Splits at commas and white space, but keeps PEM whole. The list, or each key, may be in quotes. */
export function splitKeyTexts(list: string): string[] {
  const parts = list
    .split(PEM_BLOCK)
    .flatMap((part, i) => (i % 2 === 1 ? part : part.split(/[\s,"'`]+/)))
  return parts.filter((text) => text !== '')
}

function checksum(label: string, key: Uint8Array): Uint8Array {
  return platform.hash('sha256', utf8(label), key).subarray(0, CHECKSUM_LENGTH)
}

interface KeyText {
  readonly prefix: Prefix
  readonly id: string
  readonly key: Uint8Array
}

export function parseKeyText(text: string, argument: string): KeyText {
  const [prefix = '', id, body = '', ...rest] = unquote(text).replace(/\s/g, '').split('.')
  if (rest.length > 0 && splitKeyTexts(text).filter(isKeyText).length > 1) {
    throw invalidArgument(`${argument} holds several keys. Pass them as createKeyring({ keys }).`)
  }
  const bytes = rest.length === 0 ? fromBase64(body) : undefined
  if (Object.hasOwn(KEY_LENGTHS, prefix) && isKeyId(id) && bytes !== undefined) {
    const key = bytes.subarray(0, KEY_LENGTHS[prefix as Prefix])
    const isIntact = equalBytes(bytes.subarray(key.length), checksum(`${prefix}.${id}.`, key))
    if (isIntact) return { prefix: prefix as Prefix, id, key }
  }
  throw invalidArgument(
    `${argument} is a damaged key: its form or its checksum is wrong. ` +
      'Copy it again, with nothing before or after it.',
  )
}

export function formatKeyText(prefix: Prefix, id: string, key: Uint8Array): string {
  const label = `${prefix}.${id}.`
  return label + toBase64Url(concat(key, checksum(label, key)))
}

/** Letters and digits only, so that an id never looks like a command-line option. */
function randomId(): string {
  for (;;) {
    const id = toBase64Url(randomBytes(GENERATED_ID_LENGTH)).slice(0, GENERATED_ID_LENGTH)
    if (!id.includes('-') && !id.includes('_')) return id
  }
}

/** The options of `generateKey` and `generateKeyPair`. */
export interface GenerateKeyOptions {
  /**
   * The key's name, which anyone can read in its envelopes. It has 1 to 64 of the characters
   * `A-Z a-z 0-9 _ -`. The default is four random characters, which is enough for one keyring.
   */
  id?: string | undefined
}

export function readNewId(options: unknown): string {
  const { id = randomId() } = readOptions(options, ['id'])
  return readKeyId(id, 'id')
}

/**
 * Makes a random 256-bit key, as text that you can put in an environment variable.
 *
 * @throws INVALID_ARGUMENT for a bad `id`.
 * @example
 * const key = generateKey({ id: 'v2' }) // 'evsk.v2.…'
 */
export function generateKey(options?: GenerateKeyOptions): string {
  return formatKeyText('evsk', readNewId(options), randomBytes(ROOT_LENGTH))
}

/**
 * Makes a random salt to keep beside a password. Processes that share a salt share one slow key
 * derivation. A salt is not secret.
 *
 * @example
 * const salt = generateSalt() // Do this once, and keep the result in your settings.
 * createKeyring({ keys: [{ password, salt }] })
 */
export function generateSalt(): string {
  return toBase64Url(randomBytes(SALT_LENGTH))
}
