// New keys and salts.
import { readOptions } from '../../arguments.js'
import { GENERATED_ID_LENGTH, readKeyId } from '../../envelope/format.js'
import { SALT_LENGTH } from '../../kdf/password-kdfs.js'
import { ROOT_LENGTH } from '../../kdf/schedule.js'
import { concat } from '../../platform/bytes.js'
import { toBase64Url } from '../../platform/encoding.js'
import { randomBytes } from '../../platform/random.js'
import { checksum, type Prefix } from './key-text.js'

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
