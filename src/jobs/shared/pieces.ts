// Splits a cell into the pieces that are encrypted: the whole of it, or the leaves of a document.
// Leaves are found and replaced in the text, so that all the rest stays as it is spelt.

import { isBytes } from '../../arguments.js'
import type { Place } from '../../columns/document.js'
import { partsFor } from '../../columns/parts.js'
import { AS_IT_IS } from '../../columns/value-types.js'
import { formOfCell, MAGIC_BASE64, type Stored } from '../../envelope/index.js'
import { EversealError, invalidArgument } from '../../errors.js'
import { endOfString, parseJson } from '../../exact.js'
import type { LegacyParts } from '../../keyring/door.js'
import { copyOf, utf8 } from '../../platform/bytes.js'
import {
  type Cell,
  type Column,
  cellAt,
  isList,
  isNative,
  isOversize,
  type Row,
} from '../../stores/store.js'
import { checkIsJson, idIn, spellNative, textIn } from './native.js'
import type { ColumnTarget } from './target.js'

/** A whole cell, or one leaf of a document. */
export interface Piece {
  readonly stored: Stored
  readonly leaf?: Leaf
  /** Whether `stored` is the JSON text of a leaf that is not a string. */
  readonly isSpelt?: boolean
  /** Whether `stored` only spells a cell of another type. */
  readonly isNative?: boolean
  /** What the readers get with it, from other columns. */
  readonly parts?: LegacyParts | undefined
}

type Cells = Pick<Row, 'cells'>
type Placed = Pick<
  ColumnTarget,
  'type' | 'typeName' | 'paths' | 'position' | 'parts' | 'indexes'
> & {
  readonly column?: Column
  readonly from?: { readonly position: number } | undefined
}

/** For a column inside an array, the row as each element sees it. Undefined for any other. */
export function elementsOf<R extends Cells>(target: Placed, row: R): R[] | undefined {
  if (!row.cells.some(isList)) return undefined
  const own = [target, target.from ?? target, ...target.indexes]
  const list = own.map(({ position }) => row.cells[position]).find(isList)
  return list?.map((_, i) => ({ ...row, cells: row.cells.map((cell) => cellAt(cell, i)) }))
}

export function piecesOf(target: Placed, row: Cells): Piece[] {
  const { type, typeName, paths, position, parts, indexes, column } = target
  const { cells } = row
  const cell = cells[position]
  if (cell === null) return []
  if (isList(cell))
    return (elementsOf(target, row) as Cells[]).flatMap((one) => piecesOf(target, one))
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
  const isDocument = paths && isNative(cell) && cell.type === 'json'
  const spelt = isNative(cell) && !isDocument ? spellNative(cell, typeName) : textIn(cell)
  const stored = isNumber ? String(cell) : (spelt as Stored)
  if (paths === undefined) {
    if (parts.length === 0) return [{ stored, isNative: isNative(cell) }]
    const beside = parts.map(({ name, position }) => [name, idIn(cells[position])] as const)
    return [{ stored, isNative: isNative(cell), parts: partsFor(stored, beside) }]
  }
  if (typeof stored !== 'string')
    throw invalidArgument('The document is stored as bytes. Make it text.')
  return findLeaves(stored, paths).map((leaf) => {
    const json = stored.slice(leaf.start, leaf.end)
    if (isDocument) checkIsJson(json, leaf.pointer)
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

/** Copies of all that a cell holds, to be searched as it is stored. */
export function bytesIn(cell: Cell): Uint8Array[] {
  if (isList(cell)) return cell.flatMap(bytesIn)
  return cell === null ? [] : [isBytes(cell) ? copyOf(cell) : utf8(String(textIn(cell)))]
}

/** Whether a cell is an envelope, or a document with one in it. */
export function hasEnvelope(cell: Cell): boolean {
  if (isList(cell)) return cell.some(hasEnvelope)
  if (isNative(cell)) return hasEnvelope(cell.text)
  if (typeof cell === 'string' && cell.includes(`"${MAGIC_BASE64}`)) return true
  return formOfCell(cell) !== undefined
}
