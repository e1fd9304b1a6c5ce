import { isBytes, isRecord, readOptions } from '../arguments.js'
import { readKeyId } from '../envelope/header.js'
import { invalidArgument } from '../errors.js'
import { SALT_LENGTH } from '../kdf/cost.js'
import { fingerprint } from '../kdf/fingerprint.js'
import { ROOT_LENGTH } from '../kdf/schedule.js'
import { copyOf, utf8 } from '../platform/bytes.js'
import { fromBase64 } from '../platform/encoding.js'
import type { SecretKind } from '../suites/suite.js'
import { isKeyText, parseKeyText, unquote } from './key-text.js'
import { describeMistake } from './mistaken-password.js'

/** Key text from `generateKey`, any other text as a password, 32 raw bytes, or one spelt out. */
export type Secret =
  | string
  | Uint8Array
  | { id?: string | undefined; key: string | Uint8Array }
  | { id?: string | undefined; password: string; salt?: string | Uint8Array | undefined }

/** A checked secret, in memory of our own. */
export interface HeldSecret {
  readonly kind: SecretKind
  readonly id: string | undefined
  readonly material: Uint8Array
  readonly fingerprint: string
  /** A password's pinned salt. */
  readonly salt: Uint8Array | undefined
}

function hold(kind: SecretKind, material: Uint8Array, id?: string, salt?: Uint8Array): HeldSecret {
  return { kind, id, material, salt, fingerprint: fingerprint(kind, material) }
}

export function readSecret(secret: unknown, argument: string): HeldSecret {
  if (isBytes(secret) || (typeof secret === 'string' && isKeyText(secret))) {
    return readKey(secret, undefined, argument)
  }
  if (typeof secret === 'string') {
    const mistake = describeMistake(secret)
    if (mistake === undefined) return hold('password', readPassword(secret, argument))
    throw invalidArgument(
      `${argument} looks like ${mistake}, which is not taken as a password. ` +
        'Use a key from generateKey(), or pass { password } if it really is one.',
    )
  }
  if (!isRecord(secret) || !('key' in secret || 'password' in secret)) {
    throw invalidArgument(
      `${argument} must be key text, a password, 32 bytes, { id?, key } or { id?, password, salt? }.` +
        (secret === undefined ? ' It is undefined: is its environment variable set?' : ''),
    )
  }

  const isKey = 'key' in secret
  const given = readOptions(secret, isKey ? ['id', 'key'] : ['id', 'password', 'salt'], argument)
  const id = given.id === undefined ? undefined : readKeyId(given.id, `${argument}.id`)
  if (isKey) return readKey(given.key, id, `${argument}.key`)
  const salt = readSalt(given.salt, `${argument}.salt`)
  return hold('password', readPassword(given.password, `${argument}.password`), id, salt)
}

function readKey(key: unknown, id: string | undefined, argument: string): HeldSecret {
  if (isBytes(key) && key.length === ROOT_LENGTH) return hold('key', copyOf(key), id)
  if (typeof key !== 'string' || !isKeyText(key)) {
    throw invalidArgument(
      `${argument} must be key text from generateKey(), or exactly ${ROOT_LENGTH} bytes. ` +
        'Decode hex or base64 first, and pass a password or the text of a key file as a string.',
    )
  }
  const parsed = parseKeyText(key, argument)
  if (id === undefined || id === parsed.id) return hold('key', parsed.key, parsed.id)
  throw invalidArgument(`${argument} has an id of its own, "${parsed.id}". Leave out the other.`)
}

export function readPassword(password: unknown, argument: string): Uint8Array {
  if (typeof password !== 'string' || password === '') {
    throw invalidArgument(`${argument} must be a string that is not empty.`)
  }
  // HMAC pads its key with NULs, and UTF-8 turns every lone surrogate into U+FFFD.
  if (password.includes('\0') || !password.isWellFormed()) {
    throw invalidArgument(
      `${argument} has a NUL or a lone surrogate, so it would collide with another password. ` +
        'Pass binary secrets as a 32-byte key.',
    )
  }
  return utf8(password.normalize('NFC'))
}

function readSalt(salt: unknown, argument: string): Uint8Array | undefined {
  if (salt === undefined) return undefined
  const bytes = typeof salt === 'string' ? fromBase64(unquote(salt)) : salt
  if (isBytes(bytes) && bytes.length === SALT_LENGTH) return copyOf(bytes)
  throw invalidArgument(`${argument} must come from generateSalt(), or be ${SALT_LENGTH} bytes.`)
}
