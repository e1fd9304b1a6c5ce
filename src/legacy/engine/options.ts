// A reader's options: each is a function that checks what was given, and so also carries its type.
// First come those that formats choose from, and then the secret and the rest that every reader takes.
import {
  isBytes,
  readCallback,
  readChoice,
  readFlag,
  readInteger,
  readOptions,
} from '../../arguments.js'
import { advised, EversealError, invalidArgument } from '../../errors.js'
import { copyOf, NO_BYTES, utf8 } from '../../platform/bytes.js'
import type { Digest } from '../../platform/index.js'
import {
  type ForeignCipher,
  findCipher,
  isInNode,
  readDigest,
} from '../../platform/node/foreign.js'
import { type NodeRsaKey, rsaKey } from '../../platform/node/rsa.js'
import { decodeText, ENCODINGS, type Encoding, printableText } from './blob.js'
import { TEXT_ENCODINGS, type TextEncoding } from './charsets.js'

export type Option<Given, Checked = Given> = (given: Given, name: string) => Checked

/** Declare one as a constant of its own: written inline, TypeScript infers it too late to use. */
export type Schema = Record<string, Option<never, unknown>>

type GivenOf<S extends Schema> = { [Name in keyof S]: Parameters<S[Name]>[0] }
type OptionalNames<T> = { [Name in keyof T]: undefined extends T[Name] ? Name : never }[keyof T]
type WithOptional<T> = Partial<Pick<T, OptionalNames<T>>> & Omit<T, OptionalNames<T>>

export type Given<S extends Schema> = WithOptional<GivenOf<S>>
export type Checked<S extends Schema> = { [Name in keyof S]: ReturnType<S[Name]> }

export function checkOptions<S extends Schema>(
  schema: S,
  given: unknown,
  name: string,
): Checked<S> {
  const options = readOptions(given, Object.keys(schema), name)
  const checked = Object.entries(schema).map(([field, check]) => [
    field,
    check(options[field] as never, `${name}.${field}`),
  ])
  return Object.fromEntries(checked)
}

export function optional<G, C>(option: Option<G, C>): Option<G | undefined, C | undefined> {
  return (given, name) => (given === undefined ? undefined : option(given, name))
}

export function withDefault<G, C>(
  option: Option<G, C>,
  usual: NoInfer<G>,
): Option<G | undefined, C> {
  return (given, name) => option(given === undefined ? usual : given, name)
}

export function group<S extends Schema>(schema: S): Option<Given<S> | undefined, Checked<S>> {
  return (given, name) => checkOptions(schema, given, name)
}

export function choice<const T extends string>(...choices: T[]): Option<T> {
  return (given, name) => readChoice(given, name, choices)
}

export function integer(min: number, max: number): Option<number> {
  return (given, name) => readInteger(given, name, min, max)
}

export const flag: Option<boolean | undefined, boolean> = readFlag

export const text: Option<string> = (given, name) => {
  if (typeof given === 'string') return given
  throw invalidArgument(`${name} must be a string.`)
}

/** A string stands for its UTF-8, never normalised. */
export const data: Option<string | Uint8Array, Uint8Array> = (given, name) => {
  if (typeof given === 'string') return utf8(given)
  if (isBytes(given)) return copyOf(given)
  throw invalidArgument(`${name} must be a string or a Uint8Array.`)
}

export const digest: Option<string, Digest> = (given, name) => readDigest(text(given, name), name)

/** The number in mcrypt's names is the size of a block, and not of the key. */
const WIDE_RIJNDAEL = /rijndael[-_]?(192|256)/i

export const cipher: Option<string, ForeignCipher> = (given, name) => {
  const wanted = text(given, name)
  const found = findCipher(wanted)
  if (found !== undefined) return found
  if (isInNode(wanted))
    throw new EversealError('UNSUPPORTED', `This runtime has no ${wanted}. Use Node.`)
  if (WIDE_RIJNDAEL.test(wanted)) {
    throw new EversealError(
      'UNSUPPORTED',
      'Rijndael with blocks of 24 or 32 bytes is not AES, and Node does not have it. ' +
        'Give functionReader a function that decrypts it with a package that does.',
    )
  }
  if (/rijndael/i.test(wanted)) {
    throw invalidArgument(
      `Rijndael with blocks of 16 bytes is AES. Set ${name} by the size of the key, as in aes-256-cbc.`,
    )
  }
  throw invalidArgument(
    `${name} must be a cipher that this Node can use, such as aes-256-cbc. ` +
      'Old ones like RC4, Blowfish and CAST5 need node --openssl-legacy-provider.',
  )
}

/** For a writer that offered only some ciphers. */
export function cipherOf(...modes: string[]): Option<string, ForeignCipher> {
  return (given, name) => {
    const found = cipher(given, name)
    if (modes.includes(found.mode) && found.name !== 'chacha20-poly1305') return found
    throw invalidArgument(`${name} must be a cipher in one of the modes: ${modes.join(', ')}.`)
  }
}

export function knownCipher(name: string): ForeignCipher {
  return cipher(name, name)
}

export const encoding: Option<Encoding> = choice(...ENCODINGS)
export const length: Option<number> = integer(0, 4096)
export const tagLength: Option<number> = integer(4, 16)
export const iterations: Option<number> = integer(1, 2 ** 31 - 1)

export type RsaPrivateKey = Pick<NodeRsaKey, 'modulus' | 'unwrapWith'>

export type KeyEncoding = 'utf8' | Encoding

/** A reader's secret, in the forms that old writers used it in. It is never normalised. */
export interface LegacySecret {
  /** The bytes given, or the string's UTF-8. */
  readonly bytes: Uint8Array
  /** Undefined if bytes were given. */
  readonly text: string | undefined
  /** A key used as it is. A string is decoded, after `prefix`; bytes of a fitting length are not. */
  key(lengths: readonly number[], encoding: KeyEncoding, prefix?: string): Uint8Array
  rsaKey(passphrase: string | undefined): RsaPrivateKey
}

type GivenSecret = string | Uint8Array | undefined

export interface SecretOption {
  /**
   * The key or password, exactly as the old code was given it. `undefined`, as from a variable that
   * is not set, is an error. A function is called on first use, so that a build, which has no
   * secrets, can load the module.
   */
  secret: GivenSecret | (() => GivenSecret)
}

export type SecretSource = LegacySecret | (() => LegacySecret)

export function readSecretOption(given: unknown, name: string): SecretSource {
  if (typeof given !== 'function') return readLegacySecret(given, name)
  return () => readLegacySecret(given(), name)
}

export function readLegacySecret(given: unknown, name: string): LegacySecret {
  if (given === undefined) {
    throw invalidArgument(`${name} is undefined: is its environment variable set?`)
  }
  const bytes = data(given as string, name)
  const text = typeof given === 'string' ? given : undefined
  return {
    bytes,
    text,

    key(lengths, encoding, prefix = '') {
      const isReady = encoding === 'utf8' || (text === undefined && lengths.includes(bytes.length))
      const spelt = (text ?? printableText(bytes) ?? '').trim()
      const key = isReady
        ? bytes
        : decodeText(spelt.startsWith(prefix) ? spelt.slice(prefix.length) : spelt, encoding)
      if (key !== undefined && lengths.includes(key.length)) return key
      const spelling = encoding === 'utf8' ? 'text' : `${prefix && `"${prefix}" and `}${encoding}`
      throw invalidArgument(
        `${name} must be a key of ${lengths.join(' or ')} bytes, as ${spelling} or a Uint8Array.`,
      )
    },

    rsaKey(passphrase) {
      const key = rsaKey(text ?? printableText(bytes) ?? '', passphrase)
      if (key?.isPrivate) return key
      throw invalidArgument(
        `${name} must be an RSA private key in PEM, with its passphrase if any.`,
      )
    },
  }
}

/** Fits every format and opens nothing, so that a format can be asked about shape alone. */
export const NO_SECRET: LegacySecret = {
  bytes: NO_BYTES,
  text: '',
  key: (lengths) => new Uint8Array(lengths[0] ?? 0),
  rsaKey: () => ({ modulus: new Uint8Array(256), unwrapWith: () => undefined }),
}

// biome-ignore lint/suspicious/noExplicitAny: the reader's other options decide what the value is
type Unchecked = any

/** Says whether a decrypted value is one that the application could have written. */
type Validator = (value: Unchecked) => boolean

/** Turns the decrypted text, or bytes, into the value that it stands for. */
type Parser = 'json' | 'php' | ((decrypted: Unchecked) => unknown)

/** The options that every reader takes. */
export interface CommonReaderOptions {
  /**
   * Whether a decrypted value is returned as a string or as bytes. The default depends on the
   * format. With `'text'`, bytes that are not valid text are refused.
   */
  plaintext?: 'text' | 'bytes' | undefined
  /**
   * How the old code turned its text into bytes. The default is `'utf-8'`, and .NET's
   * `Encoding.Unicode` is `'utf-16le'`. MySQL's `latin1` is `'windows-1252'`. For UTF-16BE (Java's
   * `UTF-16`, and MySQL's `utf16` and `ucs2`) or UTF-32, set `plaintext: 'bytes'` and decode in
   * `parse`.
   *
   * Text that seems to be in another encoding is refused, unless you set `'utf-8'` yourself.
   * Outside UTF-8, a reader with neither a tag nor `validate` also refuses control characters other
   * than tabs and line breaks, since a wrong key would seldom be noticed otherwise.
   */
  textEncoding?: TextEncoding | 'utf8' | 'utf16le' | undefined
  /**
   * Turns the decrypted text back into the value that it stood for. Use `'json'`, `'php'` for the
   * scalars of `serialize()`, or a function. If that throws or returns `undefined`, the value is
   * refused. By default nothing is parsed. A function must be sync, and gets bytes if the reader
   * gives bytes. With `'php'`, an integer beyond 2⁵³ becomes a `bigint`.
   */
  parse?: Parser | undefined
  /**
   * Allows a format that cannot detect changed data or a wrong key, such as plain CBC or plaintext.
   * Such formats are refused without it, and others are not affected.
   */
  allowUnauthenticated?: boolean | undefined
  /**
   * Checks each value after `parse`, and refuses it unless you return `true`. Use it to catch a
   * wrong key in a format that cannot detect one itself.
   *
   * Without it, such a reader may have decrypted too little to be believed: nothing at all, fewer
   * than 12 bytes from a value with no IV, or, in a `functionReader` without `matches`, a stored
   * value shorter than 24. If the `plaintext` reader would take that value too, the call fails.
   */
  validate?: Validator | undefined
}

const textEncoding: Option<string, TextEncoding> = (given, name) => {
  const spelt = text(given, name)
    .toLowerCase()
    .replace(/^utf-?/, 'utf-')
  return choice(...TEXT_ENCODINGS)(spelt as TextEncoding, name)
}

const parse: Option<Parser> = (given, name) => {
  if (typeof given === 'function' || given === 'json' || given === 'php') return given
  throw invalidArgument(`${name} must be 'json', 'php' or a function.`)
}

export const SHARED_OPTIONS = {
  plaintext: optional(choice('text', 'bytes')),
  textEncoding: optional(textEncoding),
  parse: optional(parse),
  allowUnauthenticated: flag,
  validate: readCallback<Validator>,
}

export type SharedOptions = Checked<typeof SHARED_OPTIONS>

export const CONSENT = {
  remedy: 'allow unauthenticated',
  text: 'Pass allowUnauthenticated: true to read it all the same.',
} as const

/** Refuses options that contradict each other, or that lack the consent which the format needs. */
export function checkShared(format: string, authenticates: boolean, options: SharedOptions): void {
  if (options.plaintext === 'bytes' && (options.textEncoding || options.parse === 'json'))
    throw invalidArgument("textEncoding and parse: 'json' are for text, so leave plaintext out.")
  if (authenticates || options.allowUnauthenticated) return
  const problem = `"${format}" cannot authenticate with these options, so changed data or a wrong key may go unnoticed.`
  throw advised('INVALID_ARGUMENT', problem, CONSENT)
}

/** The name of a format that the application defines. */
export const ownFormat: Option<string> = (given, name) => {
  const isName = typeof given === 'string' && /^[\w.@/-]{1,64}$/.test(given)
  if (isName && given !== 'everseal' && given !== 'plaintext') return given
  throw invalidArgument(`${name} must be a short name of your own, without spaces.`)
}
