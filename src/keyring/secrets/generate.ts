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

export interface GenerateKeyOptions {
  /** Stored in each envelope, in the clear. The default, 4 random characters, suits one keyring. */
  id?: string | undefined
}

export function readNewId(options: unknown): string {
  const { id = randomId() } = readOptions(options, ['id'])
  return readKeyId(id, 'id')
}

/** A new 256-bit key, as text that is ready for an environment variable. */
export function generateKey(options?: GenerateKeyOptions): string {
  return formatKeyText('evsk', readNewId(options), randomBytes(ROOT_LENGTH))
}

/** A salt to pin beside a password, so that every process shares one derivation. It is no secret. */
export function generateSalt(): string {
  return toBase64Url(randomBytes(SALT_LENGTH))
}
