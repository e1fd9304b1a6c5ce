// Reads a secret in any of the forms that a caller may give it, and a keyring's list of them.
import { isBytes, isRecord, readChoice, readName, readOptions } from '../arguments.js'
import { type Envelope, readKeyId } from '../envelope/format.js'
import { advised, invalidArgument } from '../errors.js'
import { fingerprint } from '../kdf/cache.js'
import { type KeyPair, RSA_MODULUS_BITS, rsaPair, xWingPair } from '../kdf/key-pairs.js'
import { readPassword, SALT_LENGTH } from '../kdf/password-kdfs.js'
import { ROOT_LENGTH } from '../kdf/schedule.js'
import type { Limits } from '../limits.js'
import { copyOf, equalBytes, failAsWiped, NO_BYTES, readUint } from '../platform/bytes.js'
import { fromBase64, fromHex, fromUtf8 } from '../platform/encoding.js'
import { platform } from '../platform/index.js'
import type { SecretKind, Suite } from '../suites/registry.js'
import type { Task } from '../task.js'
import { isKeyText, isPem, parseKeyText, splitKeyTexts, unquote } from './key-text.js'
import type { KeyObjectLike } from './types.js'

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

  const fields = 'key' in secret ? KEY_FIELDS : ['id', 'password', 'salt']
  const given = readOptions(secret, fields, argument)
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

function ifUnset(given: unknown): string {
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
  const unlock = passphrase === undefined ? undefined : readName(passphrase, 'passphrase')
  const key = platform.rsaKey(tidy, unlock)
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

/** Why a key is not among a keyring's secrets, by its id. */
export type Withheld = ReadonlyMap<string | undefined, string | undefined>

/** A keyring's secrets. The value never changes: a keyring with other secrets gets a new one. */
export class Secrets {
  readonly all: readonly HeldSecret[]
  /** The one that writes. Undefined for a keyring that only reads. */
  readonly writer: HeldSecret | undefined
  readonly withheld: Withheld | undefined
  /** They make the tokens of the indexes that name them, and do nothing else. */
  readonly indexKeys: readonly HeldSecret[]
  readonly #byId = new Map<string | undefined, HeldSecret[]>()

  constructor(all: readonly HeldSecret[], withheld?: Withheld, indexKeys: HeldSecret[] = []) {
    this.withheld = withheld
    this.indexKeys = indexKeys
    this.all = Object.freeze([...all])
    this.writer = all[0]
    for (const secret of all) this.#byId.set(secret.id, [...this.withId(secret.id), secret])
  }

  withId(id: string | undefined): readonly HeldSecret[] {
    return this.#byId.get(id) ?? []
  }

  /** Those that may have written the envelope, and can open it. */
  candidates({ header: { keyId }, suite }: Envelope): HeldSecret[] {
    const fits = (secret: HeldSecret): boolean => canOpen(secret, suite)
    if (keyId === undefined) return this.all.filter(fits)
    const named = this.withId(keyId).filter(fits)
    return named.length > 0 ? named : this.withId(undefined).filter(fits)
  }
}

export function canOpen({ kind, pair }: HeldSecret, suite: Suite): boolean {
  return kind === suite.secret && pair?.isPrivate !== false
}

/** A keyring's secrets, as a caller gives them. */
export interface GivenSecrets {
  readonly keys: unknown
  readonly indexKeys: unknown
  /** Only a keyset has this. */
  readonly withheld?: Withheld | undefined
}

export function readSecrets({ keys, indexKeys, withheld }: GivenSecrets, limits: Limits): Secrets {
  const isKeyset = withheld !== undefined
  const all = readKeyList(keys, 'keys', limits, isKeyset)
  const forIndexes = readKeyList(indexKeys, 'indexKeys', limits, isKeyset)
  for (const [i, secret] of forIndexes.entries()) {
    if (secret.kind !== 'key' || secret.id === undefined)
      throw invalidArgument(`indexKeys[${i}] must be a key with an id, as from generateKey().`)
    if (all.some((other) => other.id === secret.id || isSameSecret(other, secret)))
      throw invalidArgument(
        `indexKeys[${i}], or its id, is in keys too. An index key never encrypts.`,
      )
  }
  return new Secrets(all, withheld, forIndexes)
}

/**
 * Makes sure that no id stands for two secrets. Only a keyset may give two keys one id: it was
 * merged from histories that both had it.
 */
function readKeyList(
  keys: unknown,
  argument: string,
  limits: Limits,
  isKeyset: boolean,
): HeldSecret[] {
  const read = (secret: unknown, i: number): HeldSecret =>
    readSecret(secret, `${argument}[${i}]`, limits)
  const given = new Secrets(Array.from(listOf(keys, argument), read))
  return given.all.map((secret) => {
    const sharedId = (): Error =>
      invalidArgument(
        `${argument} has two different secrets with the id "${secret.id}". Keep one of them.`,
      )
    const twins = secret.id === undefined ? [] : given.withId(secret.id)
    const mayShare = isKeyset && twins.every(({ kind }) => kind === 'key')
    if (!mayShare && !twins.every((twin) => isSameSecret(twin, secret))) throw sharedId()
    if (secret.pair === undefined || twins.length < 2) return secret
    const halves = twins.map(({ pair }) => pair as KeyPair)
    return { ...secret, pair: checkedAgainst(secret.pair, halves, sharedId) }
  })
}

/** The halves of a key pair count as one. Only their id shows that without loading suite 7. */
export function isSameSecret(a: HeldSecret, b: HeldSecret): boolean {
  const areHalves =
    a.kind === 'key pair' && b.kind === a.kind && a.pair?.isPrivate !== b.pair?.isPrivate
  return areHalves ? a.id === b.id : a.kind === b.kind && equalBytes(a.material, b.material)
}

/** Before each use, makes sure that `twins` are halves of the same pair. That may need suite 7 loaded. */
function checkedAgainst(pair: KeyPair, twins: readonly KeyPair[], mismatch: () => Error): KeyPair {
  function* publicKey(): Task<Uint8Array> {
    const own = yield* pair.publicKey()
    for (const twin of twins) if (!equalBytes(own, yield* twin.publicKey())) throw mismatch()
    return own
  }
  return {
    isPrivate: pair.isPrivate,
    publicKey,
    *encapsulate() {
      yield* publicKey()
      return yield* pair.encapsulate()
    },
    *decapsulate(params) {
      yield* publicKey()
      return yield* pair.decapsulate(params)
    },
  }
}

function listOf(keys: unknown, argument: string): readonly unknown[] {
  if (Array.isArray(keys)) return keys
  if (typeof keys !== 'string') {
    throw invalidArgument(
      `${argument} must be an array of secrets, or one string of key texts.${ifUnset(keys)}`,
    )
  }
  const texts = splitKeyTexts(keys)
  const stray = texts.findIndex((text) => !isKeyText(text) && !isPem(text))
  if (stray === -1) return texts
  throw invalidArgument(
    `${argument}[${stray}] is not key text, and a string of keys holds only keys from generateKey(). ` +
      "For 32 bytes in hex or base64, pass [{ key, encoding: 'hex' }], or 'base64'.",
  )
}
