// Splits a cell into the pieces that are encrypted: the whole of it, or the leaves of a document.
// Leaves are found and replaced in the text, so that all the rest stays as it is spelt.

import { isBytes } from '../../arguments.js'
import type { Place } from '../../columns/document.js'
import { partsFor } from '../../columns/parts.js'
import { AS_IT_IS } from '../../columns/value-types.js'
import { formOf, MAGIC_BASE64, type Stored } from '../../envelope/index.js'
import { EversealError, invalidArgument } from '../../errors.js'
import { endOfString, parseJson } from '../../exact.js'
import type { LegacyParts } from '../../keyring/door.js'
import { type Cell, type Column, isOversize, type Row } from '../../stores/store.js'
import type { ColumnTarget } from './target.js'

/** A whole cell, or one leaf of a document. */
export interface Piece {
  readonly stored: Stored
  readonly leaf?: Leaf
  /** Whether `stored` is the JSON text of a leaf that is not a string. */
  readonly isSpelt?: boolean
  /** What the readers get with it, from other columns. */
  readonly parts?: LegacyParts | undefined
}

export function piecesOf(
  target: Pick<ColumnTarget, 'type' | 'paths' | 'position' | 'parts' | 'indexes'> & {
    column?: Column
  },
  { cells }: Pick<Row, 'cells'>,
): Piece[] {
  const { type, paths, position, parts, indexes, column } = target
  const cell = cells[position]
  if (cell === null) return []
  if (isOversize(cell)) throw cell
  // These go into the journal with it.
  for (const { position } of indexes) if (isOversize(cells[position])) throw cells[position]
  for (const { position } of parts) if (isOversize(cells[position])) throw cells[position]
  if (cell === undefined) {
    throw invalidArgument(
      column?.whyUnreadable ?? 'The value is ill-formed text. Make it valid text.',
    )
  }
  const isNumber = typeof cell === 'number' || typeof cell === 'bigint'
  if (isNumber && type === AS_IT_IS)
    throw invalidArgument(
      'The value is a number. Make it text, or declare the column with its type.',
    )
  const stored = isNumber ? String(cell) : cell
  if (paths === undefined) {
    if (parts.length === 0) return [{ stored }]
    const beside = parts.map(({ name, position }) => [name, cells[position]] as const)
    return [{ stored, parts: partsFor(stored, beside) }]
  }
  if (typeof stored !== 'string')
    throw invalidArgument('The document is stored as bytes. Make it text.')
  return findLeaves(stored, paths).map((leaf) => {
    const json = stored.slice(leaf.start, leaf.end)
    return json.startsWith('"')
      ? { stored: JSON.parse(json), leaf }
      : { stored: json, leaf, isSpelt: true }
  })
}

export interface Leaf {
  readonly pointer: string
  readonly start: number
  readonly end: number
}

/** Where the next token begins, past white space and the commas and colons of valid JSON. */
function nextToken(json: string, from: number): number {
  let position = from
  while (position < json.length && ' \t\r\n,:'.includes(json[position] as string)) position++
  return position
}

function endOfValue(json: string, start: number): number {
  let position = start
  let depth = 0
  do {
    const character = json[position] as string
    position = character === '"' ? endOfString(json, position) : position + 1
    if ('[{'.includes(character)) depth++
    else if (']}'.includes(character)) depth--
  } while (depth > 0 || /[\w.+-]/.test(json.charAt(position)))
  return position
}

/** In the order of the text. A leaf that is null is left out, and a repeated name counts each time. */
export function findLeaves(json: string, root: Place): Leaf[] {
  if (parseJson(json) === undefined)
    throw new EversealError(
      'MALFORMED',
      'The column is declared with paths, and the value is not JSON.',
    )
  const leaves: Leaf[] = []

  function visit(start: number, place: Place | undefined): number {
    const opener = json[start] as string
    if (place === undefined || place.isLeaf || !'[{'.includes(opener)) {
      const end = endOfValue(json, start)
      if (place?.isLeaf && opener !== 'n') leaves.push({ pointer: place.pointer, start, end })
      else if (opener === '"') place?.checkString(JSON.parse(json.slice(start, end)))
      return end
    }
    if (opener === '[') place.checkArray()
    let position = nextToken(json, start + 1)
    for (let index = 0; !']}'.includes(json[position] as string); index++) {
      let name = String(index)
      if (opener === '{') {
        const end = endOfString(json, position)
        name = JSON.parse(json.slice(position, end))
        position = nextToken(json, end)
      }
      position = nextToken(json, visit(position, place.child(name)))
    }
    return position + 1
  }

  visit(nextToken(json, 0), root)
  return leaves
}

/** Each replacement is JSON text. */
export function replaceLeaves(json: string, replacements: ReadonlyMap<Leaf, string>): string {
  let result = ''
  let position = 0
  for (const [{ start, end }, text] of replacements) {
    result += json.slice(position, start) + text
    position = end
  }
  return result + json.slice(position)
}

/** Whether a cell is an envelope, or a document with one in it. */
export function hasEnvelope(cell: Cell): boolean {
  if (typeof cell === 'string' && cell.includes(`"${MAGIC_BASE64}`)) return true
  return (typeof cell === 'string' || isBytes(cell)) && formOf(cell) !== undefined
}
