// Reads a piece as the application would. All the jobs begin here, so they cannot disagree.
import {
  type ContextParts,
  formOf,
  hasKnownBeginning,
  MAGIC_BASE64,
  type Output,
  type Stored,
} from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { type Parsed, parseJson } from '../../exact.js'
import type { Contents, Opening } from '../../keyring/door.js'
import { fromUtf8 } from '../../platform/encoding.js'
import { type Cell, type Column, isSameCell, type PrimaryKey } from '../../stores/store.js'
import { DETERMINISTIC_SUITE } from '../../suites/registry.js'
import type { Task } from '../../task.js'
import { isJsonString } from './native.js'
import type { Piece } from './pieces.js'
import { asProblem, type Problem, rowProblem } from './report.js'
import type { ColumnTarget, IndexTarget } from './target.js'

interface Opened {
  readonly opening: Opening
  /** What it is to be bound to, and whether it is still bound to the old context. */
  readonly context: ContextParts
  readonly isRebinding: boolean
}

/** The new context comes first, since an earlier run or the application may have moved the row. */
export function* openPiece(
  target: ColumnTarget,
  key: PrimaryKey,
  { stored, leaf, parts }: Piece,
): Task<Opened> {
  const { door, binding, oldBinding, suite } = target
  const { limits } = door
  const ofRow = binding?.contextOf(key, target.keys) ?? []
  const context = leaf ? [...ofRow, leaf.pointer] : ofRow
  try {
    return {
      opening: yield* door.open(stored, { context, limits }, suite, parts),
      context,
      isRebinding: false,
    }
  } catch (error) {
    const mayBeOld = asProblem(error).code === 'AUTH_FAILED' && formOf(stored) !== undefined
    if (oldBinding === undefined || !mayBeOld) throw error
    const opening = yield* door.open(stored, {
      context: oldBinding.contextOf(key, target.keys),
      limits,
    })
    return { opening, context, isRebinding: true }
  }
}

export function isPlaintext(opening: Opening): boolean {
  return opening.kind === 'legacy' && opening.format === 'plaintext'
}

/** The value as the column's field would give it. */
export function interpret(target: ColumnTarget, piece: Piece, opening: Opening): Parsed {
  if (piece.isSpelt && isPlaintext(opening)) return parseJson(piece.stored as string) as Parsed
  const isString = !piece.isNative && isPlaintext(opening) && isJsonString(target, piece.stored)
  const isTyped = opening.kind === 'envelope' || opening.isParsed || isString
  return target.type.read(opening.contents.value, isTyped)
}

/**
 * Whether the old writer encrypted "no value", which the application now stores as NULL. An envelope
 * of `null` stays one, unless the column's type or an index has no room for it.
 */
export function standsForNull(target: ColumnTarget, opening: Opening, value: unknown): boolean {
  if (value !== null) return false
  if (opening.kind === 'legacy') return opening.isParsed
  return target.indexes.length > 0 || !target.type.holds(null)
}

export interface Reading extends Omit<Opened, 'isRebinding'>, Parsed {
  /** What a new envelope should hold, and its form. */
  readonly contents: Contents
  readonly output: Output
  /** Whether it differs from what the application would write today. */
  readonly isStale: boolean
  /** Whether it is in a legacy form that the application still writes. */
  readonly isKept: boolean
  /** Whether it is to become NULL, and not an envelope. */
  readonly isNull: boolean
  /** Why a plain value may not be what it seems. */
  readonly doubt: Problem | undefined
}

/** A deterministic field searches for unpadded envelopes. Metadata is never dropped: its row fails. */
function losesPadding({ suite, deterministic }: ColumnTarget, { envelope }: Contents): boolean {
  if (suite !== DETERMINISTIC_SUITE || !envelope?.header.isPadded) return false
  const isForField = deterministic || !envelope.suite.deterministic
  return isForField && envelope.header.metadata === undefined
}

const isSpeltAsWritten = (stored: Stored): boolean =>
  typeof stored === 'string' ? stored.startsWith(MAGIC_BASE64) : formOf(stored) === 'binary'

/** A writer that differs from the old one, as in its IV, would make every search miss the old rows. */
function* checkFindable({ oldForm }: ColumnTarget, { stored }: Piece, value: unknown): Task<void> {
  if (value === null || !oldForm?.isSearchable) return
  if ((yield* oldForm.forms(value)).some((form) => isSameCell(form, stored))) return
  throw invalidArgument(
    'The deterministic writer gives another text for this value, so a search misses the row. Correct the writer, or do not call it deterministic.',
  )
}

/** Lets `use` see the reading, and then wipes it. */
export function* withReading<T>(
  target: ColumnTarget,
  key: PrimaryKey,
  piece: Piece,
  use: (reading: Reading) => Task<T>,
): Task<T> {
  const { door, column, suite, deterministic } = target
  const opened = yield* openPiece(target, key, piece)
  const { opening, context } = opened
  let { contents } = opening
  try {
    const parsed = interpret(target, piece, opening)
    const isNull = standsForNull(target, opening, parsed.value)
    const sealed = isNull ? null : target.toSealed(parsed.value)
    if (!Object.is(sealed, contents.value)) contents = door.withValue(contents, sealed)
    const isParsedValue = opening.kind === 'legacy' && contents.type === 'value' && !isNull
    if (isParsedValue && deterministic) {
      throw invalidArgument(
        'The parsed value is neither text nor bytes, so a deterministic column needs a type for it. Declare one.',
      )
    }
    if (losesPadding(target, contents)) contents = { ...contents, envelope: undefined }

    // A search compares the stored form, so where nothing else fixes that, it stays.
    const ownForm = typeof piece.stored === 'string' ? 'text' : 'bytes'
    const keepsForm = column.isLoose && opening.kind === 'envelope'
    const output = target.output ?? (keepsForm ? ownForm : column.output)
    const isKept = target.oldForm !== undefined && opening.kind === 'legacy'
    const isStale =
      opening.kind === 'legacy' ||
      // Neither a search beside legacy rows nor the database's check knows another spelling.
      (target.output !== undefined && !isSpeltAsWritten(piece.stored)) ||
      isNull ||
      opening.isStale ||
      opened.isRebinding ||
      contents !== opening.contents ||
      (target.output ?? ownForm) !== ownForm ||
      !isPaddedTo(contents, target.pad) ||
      // A change of the column's type leaves envelopes in spellings that open, but match no search.
      (deterministic &&
        suite !== undefined &&
        !isSameCell(piece.stored, yield* door.encrypt(sealed, { context, output, suite })))
    const doubt =
      opening.kind === 'legacy'
        ? suspicionOf(
            opening.format,
            opening.isParsed ? piece.stored : opening.contents.value,
            column,
          )
        : undefined
    if (isKept && !isPlaintext(opening) && !piece.leaf)
      yield* checkFindable(target, piece, parsed.value)
    // Spelt out, as V8 is slow to add properties to a spread, and this runs for every value.
    return yield* use({
      opening,
      context,
      value: parsed.value,
      isExact: parsed.isExact,
      contents,
      output,
      isStale: isStale && !isKept,
      isKept,
      isNull,
      doubt,
    })
  } finally {
    opening.contents.plaintext.fill(0)
    contents.plaintext.fill(0)
  }
}

export function isPaddedTo({ envelope }: Contents, pad: number | undefined): boolean {
  return (
    pad === undefined || (envelope?.header.isPadded === true && envelope.paddedLength % pad === 0)
  )
}

export interface TokenCheck {
  /** What the row should hold. */
  readonly token: Cell
  /** Which of the keys that make tokens made the one that it does hold, or -1. */
  readonly keyPosition: number
  readonly problem: Problem | undefined
}

export function checkToken(
  { index, column, mayRebuild }: IndexTarget,
  { value, isKept }: Pick<Reading, 'value' | 'isKept'>,
  stored: Cell,
): TokenCheck {
  if (value === null) return { token: null, keyPosition: -1, problem: undefined }
  const tokens = index.tokens(value)
  const keyPosition = tokens.findIndex((token) => isSameCell(token, stored))
  const isEmpty = stored === null || (stored as Stored | undefined)?.length === 0
  // A process from before the index may have changed a kept value, and left its token.
  if (keyPosition >= 0 || isEmpty || mayRebuild || isKept)
    return { token: tokens[0], keyPosition, problem: undefined }
  // Settings that differ from the application's would silently make every row unfindable.
  const problem = rowProblem(
    'INDEX_DIFFERS',
    `The value is readable, but its token in "${column.name}" does not match it. Either code without everseal has changed one of them, as after a roll-back, or these index settings or keys are not the application's.`,
    {
      remedy: 'allow rebuild',
      text: 'If they are right, migrate with rebuildIndexes, or for one column index.rebuild.',
    },
  )
  return { token: tokens[0], keyPosition, problem }
}

/**
 * The plaintext reader takes anything, another system's ciphertext included. Encrypting that as if
 * it were the value would hide it behind a valid envelope.
 */
export function suspicionOf(format: string, value: unknown, column?: Column): Problem | undefined {
  if (format !== 'plaintext') return undefined
  if (typeof value === 'string' && column?.isGarbled?.(value)) {
    const problem =
      "The value looks like UTF-8 that was kept in a one-byte character set, and would be encrypted with the wrong characters. Convert the column's character set first."
    const text = 'If those characters are right, set confirmPlaintext.'
    return rowProblem('GARBLED', problem, { remedy: 'allow plaintext', text })
  }
  if (!looksEncrypted(value as Stored)) return undefined
  return rowProblem(
    'LOOKS_ENCRYPTED',
    'No reader opens the value, and it looks like ciphertext. A reader may be missing, or have the wrong secret.',
    {
      remedy: 'allow plaintext',
      text: 'If it is plain, set confirmPlaintext.',
    },
  )
}

const EXAMINED_LENGTH = 2048
const SHORTEST_CIPHERTEXT = 16

function isRandomLooking(word: string): boolean {
  if (/^([0-9a-f]+|[0-9A-F]+)$/.test(word)) return word.length >= (/\D/.test(word) ? 16 : 32)
  const count = (pattern: RegExp): number => word.match(pattern)?.length ?? 0
  // In base64, about two characters in five are capitals. In words, far fewer are.
  return (
    word.length >= 20 && count(/[A-Z]/g) >= word.length / 7 && count(/[a-z]/g) >= word.length / 7
  )
}

/** The marks of OpenPGP's armor, and of base64 that ends in padding. */
const ENCODED = /^-----BEGIN PGP MESSAGE|^(?:[\w+/-]{4}){5,}[\w+/-]{2}[\w+/=-]=$/

/** Eight bytes in padded base64, as DES and Blowfish make of a short value. */
const ONE_SHORT_BLOCK = /^[\w+/-]{10}[AEIMQUYcgkosw048]=$/

/** The escape format of a binary column spells half of all bytes in octal. */
function isEscapedBinary(text: string): boolean {
  return (text.match(/\\[23][0-7]{2}/g)?.length ?? 0) >= Math.max(3, text.length / 16)
}

/** Raw bytes in a latin1 column: half are beyond ASCII, and unlike accents, many of those are signs. */
function isLatin1Noise(text: string): boolean {
  const high = text.replace(/\p{ASCII}/gu, '')
  const isWindows1252 = /^[\x80-\xffŒœŠšŸŽžƒˆ˜–—‘’‚“”„†‡•…‰‹›€™]*$/.test(high)
  return (
    isWindows1252 && high.length >= text.length / 4 && /[^\p{Lu}\p{Ll}\s€–—‘’“”„«»…]/u.test(high)
  )
}

function looksEncrypted(value: Stored): boolean {
  const whole = typeof value === 'string' ? value : fromUtf8(value)
  if (whole === undefined) return value.length >= SHORTEST_CIPHERTEXT
  const text = whole.trim().slice(0, EXAMINED_LENGTH)
  if (whole.length >= SHORTEST_CIPHERTEXT && isLatin1Noise(whole.slice(0, EXAMINED_LENGTH)))
    return true
  if (text.length < SHORTEST_CIPHERTEXT) return ONE_SHORT_BLOCK.test(text)
  if (hasKnownBeginning(text) || ENCODED.test(text) || isEscapedBinary(text)) return true
  // The digits and exponent of a double would pass for hex.
  if (/^-?\d+\.\d{1,17}(e[+-]?\d{1,3})?$/.test(text)) return false
  if (/\p{Cc}/u.test(text.replace(/\s/g, '')) || /"(hmac|ct|iv|ciphertext|authTag)":/.test(text))
    return true
  const isProse = !text.startsWith('{') && text.includes(' ')
  return (
    !isProse &&
    text
      .replace(/^(\\x|0x)/, '')
      .split(/[^\w+/-]+/)
      .some(isRandomLooking)
  )
}
