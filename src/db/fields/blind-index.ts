// Blind indexes: keyed hashes by which an encrypted column can be searched.
import { isBytes, readInteger, readName, readOptions } from '../../arguments.js'
import type { ContextPart } from '../../envelope/index.js'
import { type Output, readOutput } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { type Door, doorOf, type Keyring, type MacKey } from '../../keyring/door.js'
import { copyOf, utf8 } from '../../platform/bytes.js'
import { toHex } from '../../platform/encoding.js'
import type { StoredAs } from './field.js'
import { type Normaliser, readNormaliser } from './normalisers.js'

export type { Normaliser }

export interface BlindIndexOptions<O extends Output = Output> {
  /** Makes spellings of one text match. */
  normalize?: Normaliser | undefined
  /** Cuts the token to this many bytes, so that other values share it. Default 32. */
  bytes?: number | undefined
  /** `'text'` (default) is hex, which every collation compares rightly. */
  output?: O | undefined
}

/** Tokens for a second column, by which an encrypted one can be searched. */
export interface BlindIndex<O extends Output = 'text', T = ContextPart> {
  readonly label: string
  readonly output: O
  /** A token's length, before any hex. */
  readonly bytes: number
  readonly normalize?: Normaliser | undefined
  /** What to store. `null` and `undefined` pass through. */
  token<V extends T | null | undefined>(value: V): V extends null | undefined ? V : StoredAs<O>
  /** The token under each of the keyring's keys: query with IN. */
  tokens(value: T): StoredAs<O>[]
}

export const INDEX_OPTIONS = ['normalize', 'bytes', 'output']

export const FULL_TOKEN_LENGTH = 32

/**
 * A keyed hash of a value, under a key of its own for each label.
 *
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
  const keys = (): readonly [MacKey, ...MacKey[]] => door.macKeys('index', label)
  // A keyring that cannot make tokens is refused now, and not at the first query.
  if (door.hasReadKeys()) keys()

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
    token: (value: unknown) => (value == null ? value : hash(keys()[0], inputOf(value))),
    tokens(value: unknown) {
      const input = inputOf(value)
      return keys().map((key) => hash(key, input))
    },
  }) as BlindIndex<Output, unknown>
}
