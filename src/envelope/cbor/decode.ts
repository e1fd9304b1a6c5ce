// From CBOR of the profile to a value.

import type { Limits } from '../../limits.js'
import { copyOf } from '../../platform/bytes.js'
import { fromUtf8 } from '../../platform/encoding.js'
import { platform } from '../../platform/index.js'
import { once } from '../../platform/once.js'
import { checkCbor, notInProfile, REPEATED_KEY, type Survey } from './profile.js'

// As objects, cbor-x would rename a "__proto__" key.
const decoder = once(
  () => new (platform.cbor().Decoder)({ useRecords: false, mapsAsObjects: false }),
)

const TEXT_TO_BYTES = 0x20
const DOUBLE = 0xfb

/** Overwrites parts of `bytes`. The result shares no memory with them. */
export function decodeCbor(bytes: Uint8Array, limits: Limits): unknown {
  const survey = checkCbor(bytes, limits)
  disguise(bytes, survey)
  let entries = 0

  function rebuildEntries(map: Map<unknown, unknown>): Map<unknown, unknown> {
    const rebuilt = new Map<unknown, unknown>()
    for (const [key, value] of map) rebuilt.set(rebuild(key), rebuild(value))
    entries += rebuilt.size
    return rebuilt
  }

  function rebuild(item: unknown): unknown {
    if (typeof item !== 'object' || item === null) return item
    if (Array.isArray(item)) return item.map(rebuild)
    if (item instanceof Map) return Object.fromEntries(rebuildEntries(item))
    if (item instanceof platform.cbor().Tag) return rebuildEntries(item.value)
    if (item instanceof Set) return new Set([...item].map(rebuild))
    if (item instanceof Date) {
      if (Number.isNaN(item.getTime())) throw notInProfile('has a date out of range')
      return item
    }
    const view = item as Uint8Array
    return survey.bomTexts.has(view.byteOffset - bytes.byteOffset) ? fromUtf8(view) : copyOf(view)
  }

  const value = rebuild(decoder().decode(bytes))
  if (entries !== survey.entries) throw notInProfile(REPEATED_KEY)
  return value
}

/**
 * cbor-x would lose three things, so it is shown something that it keeps: tag 259 becomes 260, which
 * it hands back as a `Tag`; text with a leading BOM becomes a byte string; and a date's 8-byte integer
 * becomes a double, which is exact for every date that JavaScript can hold.
 */
function disguise(bytes: Uint8Array, { mapTagEnds, bomTexts, longDates }: Survey): void {
  for (const end of mapTagEnds) bytes[end - 1] = (bytes[end - 1] as number) + 1
  for (const head of bomTexts.values()) bytes[head] = (bytes[head] as number) - TEXT_TO_BYTES
  for (const [head, seconds] of longDates) {
    bytes[head] = DOUBLE
    new DataView(bytes.buffer, bytes.byteOffset).setFloat64(head + 1, seconds)
  }
}
