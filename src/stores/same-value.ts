// Whether a column that stores values in a form of its own has kept the one that it was given.

import { isDeepStrictEqual } from 'node:util'
import type { Cell } from './store.js'
import { JSON_SCALAR } from './store.js'

const isNested = (value: unknown): value is object => typeof value === 'object' && value !== null

type JsonChange = [path: (string | number)[], json: string]

/** The smallest parts of a document that must be replaced to give another, each with its new text. */
export function jsonChanges(before: string, after: string): JsonChange[] {
  // Tagged, a number keeps its spelling.
  const parse = (json: string): unknown =>
    JSON.parse(
      json.replace(JSON_SCALAR, (scalar, _, whole) =>
        whole === undefined ? `"s${scalar.slice(1)}` : `"n${scalar}"`,
      ),
    )
  const spell = (value: unknown): string =>
    JSON.stringify(value).replace(JSON_SCALAR, (tagged) =>
      tagged[1] === 's' ? `"${tagged.slice(2)}` : tagged.slice(2, -1),
    )
  const shapeOf = (value: unknown): unknown =>
    isNested(value) ? [Array.isArray(value), Object.keys(value).sort()] : value

  function changes(old: unknown, value: unknown, path: JsonChange[0]): JsonChange[] {
    if (!isDeepStrictEqual(shapeOf(old), shapeOf(value))) return [[path, spell(value)]]
    if (!isNested(value)) return []
    return Object.entries(value).flatMap(([name, inner], i) =>
      changes(Object(old)[name], inner, [...path, Array.isArray(value) ? i : name.slice(1)]),
    )
  }
  return changes(parse(before), parse(after), [])
}

/** Whether SQLite turned text into a number that is spelt the same way. */
export function isSameNumber(given: Cell, stored: Cell): boolean {
  if (typeof stored === 'bigint') return given === String(stored)
  return typeof stored === 'number' && (given === String(stored) || given === `${stored}.0`)
}
