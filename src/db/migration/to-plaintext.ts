// The way out: a value goes back to the plain form that its column would have held.
import { isBytes } from '../../arguments.js'
import { formOf, hasKnownBeginning, type Stored } from '../../envelope/index.js'
import { EversealError, invalidArgument } from '../../errors.js'
import { parseJson } from '../../exact.js'
import type { Opening } from '../../keyring/door.js'
import { copyOf, utf8 } from '../../platform/bytes.js'
import type { Task } from '../../task.js'
import { AS_IT_IS } from '../fields/value-types.js'
import { isSameCell, type Row } from '../store/rows.js'
import { type Direction, INEXACT } from './convert.js'
import { asProblem, type Problem } from './failures.js'
import { interpret, isPlaintext, openPart, type Part } from './read.js'
import { suspicionOf } from './suspicion.js'
import type { ColumnTarget } from './target.js'

const AMBIGUOUS: Problem = {
  code: 'LOOKS_ENCRYPTED',
  message:
    'The plain value would itself be taken for an encrypted one, and decrypted again. Restore it by hand.',
}

/** Spells the value, and makes sure that the result reads back as the same. */
function toCell({ declared, column }: ColumnTarget, { leaf }: Part, value: unknown): Stored {
  const type = declared?.sealer.type ?? AS_IT_IS
  if (!type.holds(value)) throw invalidArgument(`The value is not ${type.description}.`)
  const [no, yes] = column.booleans ?? ['0', '1']
  let cell = type.spell(value)
  if (declared?.typeName === 'boolean') cell = value ? yes : no
  if (declared?.typeName === 'date' && column.lacksZones)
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
  const takesText = column.isLoose && declared?.sealer.output !== 'bytes'
  return column.output === 'bytes' && !takesText ? utf8(cell) : cell
}

function* wouldOpen({ door }: ColumnTarget, plain: Stored): Task<boolean> {
  if (formOf(plain) !== undefined) return true
  try {
    return door.hasReaders && (yield* door.decrypt(plain, [])).format !== 'plaintext'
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
  part: Part,
): Task<Opening | undefined> {
  try {
    const { opening } = yield* openPart(target, key, part)
    if (!isPlaintext(opening)) return opening
    opening.contents.plaintext.fill(0)
  } catch (error) {
    if (asProblem(error).code !== 'NOT_AN_ENVELOPE' || isMarkedAsEncrypted(part.stored)) throw error
  }
  return undefined
}

/** It leaves tokens as they are, so that searches go on working until their columns are dropped. */
export function toPlaintext(confirmPlaintext: boolean): Direction {
  return function* (target, row, part) {
    const opening = yield* openUnlessPlain(target, row, part)
    // Whoever is told that all is plain will drop the secret that such a value needs.
    if (opening === undefined)
      return confirmPlaintext ? {} : { problem: suspicionOf('plaintext', part.stored) }
    try {
      const { value, isExact } = interpret(target, part, opening)
      if (!isExact) return { problem: INEXACT }
      const stored = toCell(target, part, value)
      if (yield* wouldOpen(target, part.leaf && typeof value === 'string' ? value : stored))
        return { problem: AMBIGUOUS }
      const isUnproven = opening.kind === 'legacy' && !opening.isKeyProven
      return { replacement: { stored, source: { kind: opening.kind, isUnproven } } }
    } finally {
      opening.contents.plaintext.fill(0)
    }
  }
}
