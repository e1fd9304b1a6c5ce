// Blind indexes: keyed hashes by which an encrypted column can be searched.
import { isBytes, readChoice, readFlag, readInteger, readName, readOptions } from '../arguments.js'
import { type ContextPart, isKeyId, type Output, readOutput } from '../envelope/index.js'
import { invalidArgument } from '../errors.js'
import { type Door, doorOf, type Keyring, type MacKey } from '../keyring/door.js'
import { type Limits, toNfc } from '../limits.js'
import { copyOf, utf8 } from '../platform/bytes.js'
import { toHex } from '../platform/encoding.js'
import type { StoredAs } from './field.js'

const DIGIT = /\p{Nd}/u

/** Unicode keeps each script's digits in a run from zero to nine, and some runs adjoin. */
function toAsciiDigit(digit: string): number {
  const code = digit.codePointAt(0) as number
  let first = code
  while (DIGIT.test(String.fromCodePoint(first - 1))) first--
  return (code - first) % 10
}

function numerals(text: string, limits: Limits): string {
  const digits = text.match(/\p{Nd}/gu)
  return digits ? digits.map(toAsciiDigit).join('') : toNfc(text.trim(), limits)
}

const lowercase = (text: string, limits: Limits): string => toNfc(text.trim().toLowerCase(), limits)

/** Not every mark: in many scripts those are vowels. */
const ACCENTS = /[\u0300-\u036f]/g

/** Stored tokens depend on these, so they never change. SUITES.md specifies them. */
const NORMALISERS: Record<NormaliserName, (text: string, limits: Limits) => string> = {
  trim: (text, limits) => toNfc(text.trim(), limits),
  lowercase,
  unaccented: (text, limits) =>
    lowercase(text, limits).normalize('NFD').replace(ACCENTS, '').normalize('NFC'),
  digits: (text) => text.replace(/[^0-9]/g, ''),
  numerals,
}

type NormaliserName = 'trim' | 'lowercase' | 'unaccented' | 'digits' | 'numerals'

/**
 * What a blind index does to text before it makes a token. `trim` removes white space from both
 * ends, `lowercase` also lowers the case, and `unaccented` then drops accents too. `numerals` keeps
 * only the digits, of any script, and trims text that has none. `digits` keeps only 0 to 9, so all
 * text without those shares one token.
 */
export type Normaliser = NormaliserName | ((text: string) => string)

function readNormaliser(given: unknown): (text: string, limits: Limits) => string {
  if (given === undefined) return (text) => text
  if (typeof given !== 'function') {
    return NORMALISERS[readChoice(given, 'normalize', Object.keys(NORMALISERS) as NormaliserName[])]
  }
  return (text) => {
    try {
      return given(text)
    } catch {
      // What it threw may quote the value.
      throw invalidArgument('normalize threw an error for a value.')
    }
  }
}

/** The settings of a blind index. Changing one changes the tokens, and so needs a migration. */
export interface BlindIndexOptions<O extends Output = Output> {
  /**
   * Makes different spellings of a text match, as `'lowercase'` does for email addresses. By
   * default the text must match exactly.
   */
  normalize?: Normaliser | undefined
  /**
   * The length of a token in bytes, from 1 to the default of 32. A short token also matches other
   * values, so you must filter the rows after decrypting them.
   */
  bytes?: number | undefined
  /** Whether tokens are hex text, which is the default, or bytes. */
  output?: O | undefined
  /**
   * The id of one of the keyring's index keys. A value then has one token, which a rotation leaves
   * alone, so a unique key on the tokens always holds. By default each key makes tokens of its own.
   */
  key?: string | undefined
}

/**
 * Makes tokens (keyed hashes of values) to store in a second column, so that you can search an
 * encrypted column for equal values.
 */
export interface BlindIndex<O extends Output = 'text', T = ContextPart> {
  /** The name that the index's key is derived from. */
  readonly label: string
  /** Whether its tokens are hex text or bytes. */
  readonly output: O
  /** The length of a token in bytes. As hex, it has twice as many characters. */
  readonly bytes: number
  /** What is done to text before it is hashed, if anything. */
  readonly normalize?: Normaliser | undefined
  /** The id of the index key that makes its tokens, if it names one. */
  readonly key?: string | undefined
  /**
   * Returns the token to store beside a value. `null` and `undefined` are returned as they are.
   *
   * @throws INVALID_ARGUMENT for a value of the wrong type.
   */
  token<V extends T | null | undefined>(value: V): V extends null | undefined ? V : StoredAs<O>
  /**
   * Returns the value's token under each of the keyring's keys. Search for all of them with `IN`,
   * so that the query also works while you change keys.
   *
   * @throws INVALID_ARGUMENT for `null`, or a value of the wrong type.
   */
  tokens(value: T): StoredAs<O>[]
}

export type AnyIndex = BlindIndex<Output, unknown> & { readonly filled?: boolean }

export const INDEX_OPTIONS = ['normalize', 'bytes', 'output', 'key']

export const FULL_TOKEN_LENGTH = 32

/** Whether tokens are equal just where values are. A function may keep only a part of a value. */
export const isWhole = ({ bytes, normalize }: BlindIndex<Output, unknown>): boolean =>
  bytes === FULL_TOKEN_LENGTH && typeof normalize !== 'function'

/**
 * Makes a blind index, whose tokens let you search an encrypted column for equal values. Different
 * labels give unrelated tokens, so choose the label once and keep it.
 *
 * @throws INVALID_ARGUMENT for a bad option, or a keyring that does not encrypt with a symmetric
 * key.
 * @example
 * const byEmail = createBlindIndex(keyring, 'users.email', { normalize: 'lowercase' })
 * await db.query('SELECT * FROM users WHERE email_index = ANY($1)', [byEmail.tokens(email)])
 */
export function createBlindIndex<O extends Output = 'text'>(
  keyring: Keyring,
  label: string,
  options?: BlindIndexOptions<O>,
): BlindIndex<O> {
  const given = readOptions(options, INDEX_OPTIONS)
  return blindIndexOf(doorOf(keyring), readName(label, 'label'), given) as BlindIndex<O>
}

/** `spell` turns a column's typed value into text or bytes. */
export function blindIndexOf(
  door: Door,
  label: string,
  given: Readonly<Record<string, unknown>>,
  spell: (value: unknown) => unknown = (value) => value,
): BlindIndex<Output, unknown> {
  const normalise = readNormaliser(given.normalize)
  const length = readInteger(given.bytes ?? FULL_TOKEN_LENGTH, 'bytes', 1, FULL_TOKEN_LENGTH)
  const output = readOutput(given.output)
  const keyId = given.key
  if (keyId !== undefined && !isKeyId(keyId))
    throw invalidArgument('key must be the id of an index key. Never pass the key itself.')
  const keys = (): readonly [MacKey, ...MacKey[]] => door.macKeys('index', label, keyId)
  // A keyring that cannot make tokens is refused now, and not at the first query. But the command
  // must be able to load a config in order to add a keyset's index key.
  if (door.hasReadKeys() && !(keyId && door.keeper)) keys()

  function inputOf(typed: unknown): Uint8Array {
    const value = typed == null ? typed : spell(typed)
    if (isBytes(value)) return value
    const isInteger = typeof value === 'bigint' || Number.isSafeInteger(value)
    const isText = typeof value === 'string' || isInteger
    const text = isText ? normalise(String(value), door.limits) : undefined
    if (typeof text === 'string' && text.isWellFormed()) return utf8(text)
    throw invalidArgument(
      'A blind index takes well-formed text, bytes or an integer. For NULL, use IS NULL.',
    )
  }

  function hash(key: MacKey, input: Uint8Array): string | Uint8Array {
    const token = key.mac(input).subarray(0, length)
    return output === 'text' ? toHex(token) : copyOf(token)
  }

  return Object.freeze({
    label,
    output,
    bytes: length,
    normalize: given.normalize as Normaliser | undefined,
    ...(keyId && { key: keyId }),
    ...(readFlag(given.filled, 'filled') && { filled: true }),
    token: (value: unknown) => (value == null ? value : hash(keys()[0], inputOf(value))),
    tokens(value: unknown) {
      const input = inputOf(value)
      return keys().map((key) => hash(key, input))
    },
  }) as BlindIndex<Output, unknown>
}
