// How every adapter searches an encrypted column for equal values.
import { type BlindIndex, FULL_TOKEN_LENGTH } from '../columns/blind-index.js'
import { BLIND_SPOT } from '../columns/field.js'
import type { Output, Stored } from '../envelope/index.js'
import { invalidArgument } from '../errors.js'
import { type AnyField, forDriver, indexesOf, isDocument } from './codec.js'

/** How to find the rows that have one of some values. */
export interface Search {
  /** The index column to compare, as the database names it. Undefined for the field's own. */
  readonly index: string | undefined
  /** Under every key. The caller deals with NULL. */
  tokens(values: readonly unknown[]): Stored[]
}

/** A named normaliser says which spellings are the same value. A function may keep only a part of it. */
function indexForEquality(field: AnyField): [string, BlindIndex<Output, unknown>] | undefined {
  const whole = indexesOf(field).filter(
    ([, { bytes, normalize }]) => bytes === FULL_TOKEN_LENGTH && typeof normalize !== 'function',
  )
  const exact = whole.find(([, { normalize }]) => normalize === undefined)
  const agree = whole.every(([, { normalize }]) => normalize === whole[0]?.[1].normalize)
  return exact ?? (agree ? whole[0] : undefined)
}

const BLIND_SPOTS = {
  readers:
    'has legacy readers, so a search could miss rows that are not migrated yet. Take them away once "everseal scan --check" passes.',
  resolver:
    'has a keyring with resolveKey, so a search could miss rows under the keys that it loads.',
}

/** It throws where equality would give other rows than it does on plaintext. */
export function searchOf(field: AnyField, column: string): Search {
  const [index, source] = field.deterministic ? [undefined, field] : (indexForEquality(field) ?? [])
  if (source === undefined) {
    let advice = 'Make it deterministic, or declare a blind index for it.'
    if (isDocument(field)) advice = 'Keep what you search by in a column of its own.'
    else if (indexesOf(field).length > 0) {
      advice =
        'Its blind indexes are truncated, have a normalize function, or differ on what is equal. Filter on the column of one, with its tokens().'
    }
    throw invalidArgument(
      `The column ${column} is encrypted, and has no index for equality. ${advice}`,
    )
  }
  const blindSpot = field[BLIND_SPOT]
  if (blindSpot !== undefined) {
    throw invalidArgument(
      `The column ${column} ${BLIND_SPOTS[blindSpot]} To search the other rows alone, use matches() or an index's tokens().`,
    )
  }
  return {
    index,
    tokens: (values) => values.flatMap((value) => source.tokens(value)).map(forDriver),
  }
}
