// Finds and replaces the leaves of a document in its text, so that all the rest stays as it is spelt.

import type { Place } from '../../columns/paths.js'
import { EversealError } from '../../errors.js'
import { endOfString, parseJson } from '../../exact.js'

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
