// The JSON text that mongoose-encryption signs: some fields of a document, with the keys sorted.
import { isBytes, isRecord } from '../../../arguments.js'
import type { LegacyParts } from '../../../keyring/door.js'
import { bytesToText } from '../../../platform/node/foreign.js'
import { quietly } from '../../engine/value.js'

/** MongoDB nests no deeper. */
const MAX_DEPTH = 100

/** An ObjectId gives its hex, a Date its ISO string and a Binary its base64. Bytes are as a Binary. */
export function toJsonValue(value: unknown): unknown {
  if (isBytes(value)) return bytesToText(value, 'base64')
  const { toJSON } = (value ?? {}) as { toJSON?: unknown }
  return typeof toJSON === 'function' ? quietly(() => toJSON.call(value)) : value
}

function sortedJson(given: unknown, depth: number): string | undefined {
  if (depth > MAX_DEPTH) throw new RangeError('The document is nested too deeply.')
  const value = toJsonValue(given)
  if (typeof value !== 'object' || value === null) return JSON.stringify(value)
  if (Array.isArray(value)) return `[${value.map((item) => sortedJson(item, depth + 1) ?? 'null')}]`
  const members = Object.keys(value)
    .sort()
    .flatMap((name) => {
      const json = sortedJson((value as LegacyParts)[name], depth + 1)
      return json === undefined ? [] : `${JSON.stringify(name)}:${json}`
    })
  return `{${members}}`
}

/** A path with dots picks from inside a field. */
function picked(source: unknown, paths: string[][]): LegacyParts {
  const byName = new Map<string, string[][]>()
  for (const [name = '', ...rest] of paths) {
    const rests = byName.get(name) ?? []
    byName.set(name, rests)
    rests.push(rest)
  }
  return Object.fromEntries(
    Array.from(byName, ([name, rests]) => {
      const value = isRecord(source) && Object.hasOwn(source, name) ? source[name] : undefined
      return [name, rests.some((rest) => rest.length === 0) ? value : picked(value, rests)]
    }),
  )
}

/** Undefined for a document that MongoDB could not have held. */
export function signedJson(document: LegacyParts, names: readonly string[]): string | undefined {
  const paths = names.map((name) => name.split('.', MAX_DEPTH))
  return quietly(() => sortedJson(picked(document, paths), 0))
}
