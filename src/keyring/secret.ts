// Reads one secret, in any of the forms that a caller may give it.
import { isBytes, isRecord, readChoice, readName, readOptions } from '../arguments.js'
import { readKeyId } from '../envelope/format.js'
import { advised, invalidArgument } from '../errors.js'
import { fingerprint } from '../kdf/cache.js'
import { type KeyPair, RSA_MODULUS_BITS, rsaPair, xWingPair } from '../kdf/key-pairs.js'
import { readPassword, SALT_LENGTH } from '../kdf/password-kdfs.js'
import { ROOT_LENGTH } from '../kdf/schedule.js'
import type { Limits } from '../limits.js'
import { copyOf, failAsWiped, NO_BYTES, readUint } from '../platform/bytes.js'
import { fromBase64, fromHex, fromUtf8 } from '../platform/encoding.js'
import { platform } from '../platform/index.js'
import type { SecretKind } from '../suites/registry.js'
import { isKeyText, isPem, parseKeyText, unquote } from './key-text.js'

/** Node's `KeyObject`, described so that other runtimes need none of Node's types. */
export interface KeyObjectLike {
  readonly type: 'secret' | 'public' | 'private'
  export(...args: never[]): unknown
}

/**
 * What encrypts and decrypts: a key from `generateKey` or `generateKeyPair`, an RSA key, 32 raw
 * bytes, or a password. A string that does not look like a key is taken as a password. The object
 * forms say which kind you mean, and can give it an id.
 */
export type Secret =
  | string
  | Uint8Array
  | KeyObjectLike
  | {
      /** The name that envelopes know this secret by. Anyone can read it. */
      id?: string | undefined
      /** A generated key, 32 raw bytes, or an RSA key as PEM or a `KeyObject`. */
      key: string | Uint8Array | KeyObjectLike
      /** Unlocks an RSA private key whose PEM is encrypted. */
      passphrase?: string | undefined
    }
  | {
      /** The name that envelopes know this secret by. Anyone can read it. */
      id?: string | undefined
      /** A raw key of 32 bytes, written as text. `undefined` is an error. */
      key: string | undefined
      /** How the text of `key` is encoded. */
      encoding: 'hex' | 'base64'
    }
  | {
      /** The name that envelopes know this secret by. Anyone can read it. */
      id?: string | undefined
      /** This is taken as a password, even if it looks like a key. */
      password: string
      /** A fixed salt from `generateSalt`. By default each keyring draws its own. */
      salt?: string | Uint8Array | undefined
    }

/** A checked secret, in memory of our own. */
export interface HeldSecret {
  readonly kind: SecretKind
  readonly id: string | undefined
  /** For an RSA key, only its modulus. */
  readonly material: Uint8Array
  /** Made on first use: it needs random bytes, which a Worker cannot draw while it loads. */
  fingerprint(): string
  /** A password's pinned salt. */
  readonly salt: Uint8Array | undefined
  readonly pair: KeyPair | undefined
  /** A raw key comes without an id, so it may have written before it was given this one. */
  readonly isRaw: boolean
}

function hold(
  kind: SecretKind,
  material: Uint8Array,
  id?: string,
  { salt, pair, isRaw = false }: Partial<HeldSecret> = {},
): HeldSecret {
  let known: string | undefined
  const own = (): string => (known ??= fingerprint(kind, material))
  return { kind, id, material, salt, pair, isRaw, fingerprint: own }
}

/** A raw key may be all zeros, so unlike a derived key, a secret does not show that it was wiped. */
const wiped = new WeakSet<Uint8Array>()

export function wipeSecret({ material }: HeldSecret): void {
  wiped.add(material.fill(0))
}

export function checkHeld({ material }: HeldSecret): void {
  if (wiped.has(material)) failAsWiped()
}

function isKeyObject(value: unknown): value is KeyObjectLike {
  return Object.prototype.toString.call(value) === '[object KeyObject]'
}

export const KEY_FIELDS = ['id', 'key', 'encoding', 'passphrase']

export function readSecret(secret: unknown, argument: string, limits: Limits): HeldSecret {
  const isKey =
    typeof secret === 'string'
      ? isKeyText(secret) || isPem(secret)
      : isBytes(secret) || isKeyObject(secret)
  if (isKey) return readKey({ key: secret }, undefined, argument)
  if (typeof secret === 'string') {
    const mistake = describeMistake(secret)
    if (mistake === undefined) return hold('password', readPassword(secret, argument, limits))
    const problem = `${argument} looks like ${mistake}, which is not taken as a password.`
    throw advised('INVALID_ARGUMENT', problem, {
      remedy: 'generate key',
      text: 'Use a key from generateKey(), or pass { password } if it really is one.',
    })
  }
  if (!isRecord(secret) || !('key' in secret || 'password' in secret)) {
    throw invalidArgument(
      `${argument} must be key text, PEM, a password, 32 bytes, { id?, key } or { id?, password, salt? }.${ifUnset(secret)}`,
    )
  }

  const given = readOptions(
    secret,
    'key' in secret ? KEY_FIELDS : ['id', 'password', 'salt'],
    argument,
  )
  const id = given.id === undefined ? undefined : readKeyId(given.id, `${argument}.id`)
  if ('key' in given) return readKey(decoded(given, argument), id, `${argument}.key`)
  const salt = readSalt(given.salt, `${argument}.salt`)
  const password = readPassword(given.password, `${argument}.password`, limits)
  return hold('password', password, id, { salt })
}

function decoded(given: Record<string, unknown>, argument: string): Record<string, unknown> {
  if (given.encoding === undefined) return given
  const encoding = readChoice(given.encoding, `${argument}.encoding`, ['hex', 'base64'])
  const text = typeof given.key === 'string' ? unquote(given.key) : ''
  const key = encoding === 'hex' ? fromHex(text) : fromBase64(text)
  if (key?.length === ROOT_LENGTH) return { ...given, key }
  throw invalidArgument(
    `${argument}.key must be exactly ${ROOT_LENGTH} bytes in ${encoding}.${ifUnset(given.key)}`,
  )
}

export function ifUnset(given: unknown): string {
  return given === undefined ? ' It is undefined: is its environment variable set?' : ''
}

function readKey(
  { key: given, passphrase }: Record<string, unknown>,
  id: string | undefined,
  argument: string,
): HeldSecret {
  const key = isKeyObject(given) && given.type === 'secret' ? given.export() : given
  const text = isBytes(key) && key.length !== ROOT_LENGTH ? fromUtf8(key) : key
  if (isKeyObject(key) || (typeof text === 'string' && isPem(text)))
    return readRsaKey(text, passphrase, id, argument)
  if (passphrase !== undefined)
    throw invalidArgument(`${argument} is not PEM, so it takes no passphrase.`)

  if (isBytes(key) && key.length === ROOT_LENGTH)
    return hold('key', copyOf(key), id, { isRaw: true })
  if (typeof key !== 'string' || !isKeyText(key)) {
    throw invalidArgument(
      `${argument} must be key text from generateKey(), an RSA key, or exactly ${ROOT_LENGTH} bytes. ` +
        "For a key in hex or base64, add encoding: 'hex' or 'base64'. Pass the text of a key file as a string.",
    )
  }
  const parsed = parseKeyText(key, argument)
  if (id !== undefined && id !== parsed.id) {
    throw invalidArgument(`${argument} has an id of its own, "${parsed.id}". Leave out the other.`)
  }
  if (parsed.prefix === 'evsk') return hold('key', parsed.key, parsed.id)
  return hold('key pair', parsed.key, parsed.id, { pair: xWingPair(parsed.key) })
}

function readRsaKey(
  source: unknown,
  passphrase: unknown,
  id: string | undefined,
  argument: string,
): HeldSecret {
  // An environment variable often holds PEM in quotes, or with its line breaks spelt out.
  const tidy =
    typeof source === 'string'
      ? unquote(source)
          .replace(/(\\r)?\\n|\r\n?/g, '\n')
          .replace(/^[ \t]+/gm, '')
      : source
  const key = platform.rsaKey(
    tidy,
    passphrase === undefined ? undefined : readName(passphrase, 'passphrase'),
  )
  if (key === undefined) {
    throw advised('INVALID_ARGUMENT', `${argument} is not an RSA key, or is locked.`, {
      remedy: 'give passphrase',
      text: 'For a locked one, pass { key, passphrase }.',
    })
  }
  const bits = 8 * key.modulus.length - (Math.clz32(key.modulus[0] ?? 0) - 24)
  const { min, max } = RSA_MODULUS_BITS
  if (bits < min || bits > max)
    throw invalidArgument(`${argument} has ${bits} bits. Use an RSA key of ${min} to ${max}.`)
  // An exponent of 1 would leave the root in the clear, and an even one could not be undone.
  const isOdd = (key.exponent.at(-1) ?? 0) % 2 === 1
  if (!isOdd || readUint(key.exponent, 0, key.exponent.length) < 3) {
    throw invalidArgument(`${argument} has an unsafe public exponent. Make a new RSA key.`)
  }
  return hold('RSA key', copyOf(key.modulus), id, { pair: rsaPair(key) })
}

function readSalt(salt: unknown, argument: string): Uint8Array | undefined {
  if (salt === undefined) return undefined
  const bytes = typeof salt === 'string' ? fromBase64(unquote(salt)) : salt
  if (isBytes(bytes) && bytes.length === SALT_LENGTH) return copyOf(bytes)
  throw invalidArgument(`${argument} must come from generateSalt(), or be ${SALT_LENGTH} bytes.`)
}

// Text that would work as a password but was surely meant as something else. A public key taken as
// a password would protect nothing, and a damaged key would write data that the real one cannot open.
const MISTAKES: readonly [RegExp, string][] = [
  [/BEGIN [A-Z ]*KEY|END [A-Z ]*KEY--/, 'damaged or encoded PEM'],
  [/^(MII[\w+/]{200}|MIG[\w+/]{150}|MFkwEw|MHYwEA|MCowBQ|MC4CAQ)/, 'a DER key in base64'],
  [/^(308[12][0-9a-f]{300}|3059301306|302a3005)/i, 'a DER key in hex'],
  [/^[\w-]{1627}$/, 'a damaged everseal key'],
  [/\\?"kty\\?"\s*:/, 'a JWK'],
  [/(ssh-(rsa|dss|ed25519)|ecdsa-sha2-nistp\d+)\S{0,40}\s+AAAA/, 'an SSH key'],
  [/---- BEGIN SSH2|PuTTY-User-Key-File/, 'an SSH key'],
  [/\bage1[a-z0-9]{58}|AGE-(SECRET-KEY|PLUGIN)-/i, 'an age key'],
  [/\bev(sk|pk|pr)\W?[\w-]{0,64}\W?[\w-]{40}/i, 'a damaged everseal key'],
  [/^["']?([\w-]{0,4}\.)?[\w-]{1,64}\.([\w-]{48}|[\w-]{1627})["']?$/, 'a damaged everseal key'],
]

/** Long enough to reach the telling part of each, and short enough to bound the patterns' time. */
const EXAMINED_LENGTH = 8192

function describeMistake(text: string): string | undefined {
  const start = text.trim().slice(0, EXAMINED_LENGTH)
  const compact = start.replace(/\\[rn]|[\s"']/g, '')
  // A Kubernetes secret, for one, holds its key in base64.
  const decoded = fromBase64(compact.slice(0, Math.min(400, compact.length & ~3))) ?? NO_BYTES
  const readings = [start, compact, fromUtf8(decoded) ?? '']
  return MISTAKES.find(([pattern]) => readings.some((reading) => pattern.test(reading)))?.[1]
}
