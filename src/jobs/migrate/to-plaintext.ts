// The way out: a value goes back to the plain form that its column would have held.
import { isDeepStrictEqual } from 'node:util'
import { isBytes } from '../../arguments.js'
import { formOf, hasKnownBeginning, type Stored } from '../../envelope/index.js'
import { EversealError, invalidArgument } from '../../errors.js'
import { parseJson } from '../../exact.js'
import type { Decryption, LegacyParts, Opening } from '../../keyring/door.js'
import { copyOf, utf8 } from '../../platform/bytes.js'
import { isSameCell, type Native, type Row } from '../../stores/store.js'
import type { Task } from '../../task.js'
import { INEXACT } from '../shared/drift.js'
import { textIn, toNative } from '../shared/native.js'
import type { Piece } from '../shared/pieces.js'
import { interpret, isPlaintext, openPiece, standsForNull, suspicionOf } from '../shared/read.js'
import { asProblem, type Problem, rowProblem } from '../shared/report.js'
import type { ColumnTarget } from '../shared/target.js'
import { byPiece, type Direction, type PieceDirection } from './convert.js'

export const AMBIGUOUS: Problem = {
  code: 'LOOKS_ENCRYPTED',
  message:
    'A reader would decrypt or parse the plain value, so the application would read something else. It stays encrypted: remove that reader, and run again.',
}

const SHUT_WITH_PARTS = rowProblem('LOOKS_ENCRYPTED', 'No reader opens the value with its parts.', {
  remedy: 'allow plaintext',
  text: 'If an earlier run decrypted it, set confirmPlaintext.',
})

/** Spells the value, and makes sure that the result reads back as the same. */
export function toCell(
  target: ColumnTarget,
  { leaf }: Pick<Piece, 'leaf'>,
  value: unknown,
): Stored | Native {
  const { column, type, typeName, output } = target
  if (!type.holds(value)) throw invalidArgument(`The value is not ${type.description}.`)
  const native = toNative(target, value)
  if (native !== undefined) return native
  const [no, yes] = column.booleans ?? ['0', '1']
  let cell = type.spell(value)
  if (typeName === 'boolean') cell = value ? yes : no
  if (typeName === 'date' && column.lacksZones)
    cell = (cell as string).replace(/T(.*?)(?:\.000)?Z/, ' $1')
  if (typeof cell !== 'string' && !isBytes(cell))
    throw invalidArgument(
      'The value is neither text nor bytes, so it has no plain form. Declare the type of its column.',
    )
  if (isBytes(cell) && column.output === 'text' && !column.isLoose)
    throw invalidArgument(
      'The value is bytes, and the column holds text. Change it to a binary type.',
    )

  const readBack = leaf ? parseJson(cell as string)?.value : type.read(cell, isBytes(cell)).value
  if (!isSameCell(type.spell(readBack) as Stored, type.spell(value) as Stored))
    throw new EversealError(
      'AUTH_FAILED',
      'The plain value does not read back as the encrypted one.',
    )
  if (isBytes(cell)) return copyOf(cell)
  const takesText = column.isLoose && output !== 'bytes'
  return column.output === 'bytes' && !takesText ? utf8(cell) : cell
}

const bytesOf = (stored: Stored): Uint8Array => (isBytes(stored) ? stored : utf8(stored))

/** The plaintext reader changes what it is given, if it has `parse` or `textEncoding`. */
function isReadAsItIs(
  target: ColumnTarget,
  plain: Stored,
  value: unknown,
  read: Decryption,
): boolean {
  if (read.format !== 'plaintext') return false
  if (!read.isTyped) return isSameCell(bytesOf(read.value as Stored), bytesOf(plain))
  return isDeepStrictEqual(target.type.read(read.value, true).value, value)
}

/** A reading that fails does no such harm, since it shows. */
export function* wouldBeMisread(
  target: ColumnTarget,
  plain: Stored,
  value: unknown,
  parts?: LegacyParts,
): Task<boolean> {
  const { door } = target
  if (formOf(plain) !== undefined) return true
  try {
    return (
      door.hasReaders && !isReadAsItIs(target, plain, value, yield* door.decrypt(plain, [], parts))
    )
  } catch (error) {
    return !asProblem(error)
  }
}

/** One in a thousand random byte strings begins like a mangled envelope, so in bytes only words count. */
function isMarkedAsEncrypted(stored: Stored): boolean {
  const isBinary = isBytes(stored) && !/[ -~]/.test(String.fromCharCode(stored[0] ?? 0))
  return !isBinary && hasKnownBeginning(stored)
}

/** Undefined for a value that is plain already. An earlier run needed no reader to make it so. */
function* openUnlessPlain(
  target: ColumnTarget,
  { key }: Row,
  piece: Piece,
): Task<Opening | undefined> {
  try {
    const { opening } = yield* openPiece(target, key, piece)
    if (!isPlaintext(opening)) return opening
    opening.contents.plaintext.fill(0)
  } catch (error) {
    const { code } = asProblem(error)
    // The parts that an earlier run left behind make readers try a plain value.
    const mayBePlain =
      code === 'NOT_AN_ENVELOPE' || (code === 'AUTH_FAILED' && piece.parts && !formOf(piece.stored))
    if (!mayBePlain || isMarkedAsEncrypted(piece.stored)) throw error
  }
  return undefined
}

/** It leaves parts and tokens as they are, so that searches go on working until their columns are dropped. */
export function toPlaintext(confirmPlaintext: boolean): Direction {
  const change: PieceDirection = function* (target, row, piece) {
    const opening = yield* openUnlessPlain(target, row, piece)
    // Whoever is told that all is plain will drop the secret that such a value needs.
    if (opening === undefined) {
      if (confirmPlaintext || piece.stored.length === 0) return {}
      return { problem: piece.parts ? SHUT_WITH_PARTS : suspicionOf('plaintext', piece.stored) }
    }
    try {
      const { value, isExact } = interpret(target, piece, opening)
      if (!isExact) return { problem: INEXACT }
      const isUnproven = opening.kind === 'legacy' && !opening.isKeyProven
      const source = { kind: opening.kind, isUnproven }
      if (standsForNull(target, opening, value)) return { replacement: { stored: null, source } }
      const stored = toCell(target, piece, value)
      const plain = piece.leaf && typeof value === 'string' ? value : textIn(stored)
      // It will be read with its parts for as long as they stay, and then without them.
      const isAmbiguous =
        (yield* wouldBeMisread(target, plain, value)) ||
        (piece.parts &&
          plain.length > 0 &&
          (yield* wouldBeMisread(target, plain, value, piece.parts)))
      return isAmbiguous ? { problem: AMBIGUOUS } : { replacement: { stored, source } }
    } finally {
      opening.contents.plaintext.fill(0)
    }
  }
  return (target, row) => byPiece(change, target, row)
}
