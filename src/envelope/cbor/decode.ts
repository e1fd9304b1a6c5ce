// The profile of CBOR that envelopes hold, and its decoding. SUITES.md specifies it. Bytes are held to
// it before cbor-x sees them: left alone, that would run its extensions for any tag, mend invalid
// UTF-8 and drop repeated keys, all without a word.
import { type EversealError, malformed } from '../../errors.js'
import { checkItemCount, checkStringLength, type Limits } from '../../limits.js'
import { copyOf, readUint } from '../../platform/bytes.js'
import { fromUtf8 } from '../../platform/encoding.js'
import { platform, type Workspace } from '../../platform/index.js'
import { once } from '../../platform/once.js'

export const MAX_DEPTH = 64
export const MAX_BIGINT_BYTES = 1024

export const TAG_DATE = 1
const TAG_BIGINT = 2
const TAG_NEGATIVE_BIGINT = 3
export const TAG_SET = 258
export const TAG_MAP = 259

const UNSIGNED = 0
const NEGATIVE = 1
const BYTES = 2
const TEXT = 3
const ARRAY = 4
const MAP = 5
const TAG = 6
const SIMPLE = 7

// Values of the low five bits of an item's first byte.
const FALSE = 20
const ONE_BYTE_ARGUMENT = 24
const HALF_FLOAT = 25
const EIGHT_BYTE_ARGUMENT = 27

/** What the decoder needs to know about checked bytes. */
interface DecodingHints {
  /** Key-value pairs in all maps together. */
  entries: number
  /** Where each tag 259 ends. */
  readonly mapTagEnds: number[]
  /** Text that begins with a BOM: where its content starts, and where its head does. */
  readonly bomTexts: Map<number, number>
  /** Dates whose seconds are an 8-byte integer: where that starts, and its value. */
  readonly longDates: Map<number, number>
}

function notInProfile(problem: string): EversealError {
  return malformed(`its CBOR ${problem}`)
}

const repeatsKey = (): EversealError => notInProfile('repeats a key')

/** A repeated key is the one way in which a caller's value can leave the profile, so a writer words that itself. */
export function checkCbor(bytes: Uint8Array, limits: Limits, repeated = repeatsKey): DecodingHints {
  return new Checker(bytes, limits, repeated).run()
}

class Checker {
  readonly #space: Workspace
  readonly #limits: Limits
  readonly #repeated: () => EversealError
  readonly #hints: DecodingHints = {
    entries: 0,
    mapTagEnds: [],
    bomTexts: new Map(),
    longDates: new Map(),
  }
  #position = 0
  #items = 0

  constructor(bytes: Uint8Array, limits: Limits, repeated: () => EversealError) {
    this.#space = platform.wrap(bytes)
    this.#limits = limits
    this.#repeated = repeated
  }

  run(): DecodingHints {
    this.#item(0)
    if (this.#position < this.#space.bytes.length) throw notInProfile('has trailing bytes')
    return this.#hints
  }

  /** `depth` counts the containers around the item. */
  #item(depth: number, tag?: number): void {
    const start = this.#position
    const initial = readUint(this.#space.bytes, this.#take(1), 1)
    const major = initial >> 5
    const minor = initial & 0x1f
    const argument = this.#argument(minor)

    if (tag !== undefined && !fitsTag(tag, major, minor, argument)) {
      throw notInProfile('has an unknown tag, or a tag on the wrong type')
    }
    if (major === TAG) {
      if (argument === TAG_MAP) this.#hints.mapTagEnds.push(this.#position)
      this.#item(depth, argument)
      return
    }
    checkItemCount(++this.#items, this.#limits)

    if (tag === TAG_DATE && major !== SIMPLE && minor === EIGHT_BYTE_ARGUMENT)
      this.#hints.longDates.set(start, major === NEGATIVE ? -1 - argument : argument)
    else if (major === BYTES) this.#take(argument)
    else if (major === TEXT) this.#text(start, argument)
    else if (major === ARRAY || major === MAP) this.#container(major, argument, depth + 1, tag)
    else if (major === SIMPLE && (minor < FALSE || minor === ONE_BYTE_ARGUMENT)) {
      throw notInProfile('has an unknown simple value')
    }
  }

  #argument(minor: number): number {
    if (minor < ONE_BYTE_ARGUMENT) return minor
    if (minor > EIGHT_BYTE_ARGUMENT) throw notInProfile('has an indefinite or reserved length')
    const size = 2 ** (minor - ONE_BYTE_ARGUMENT)
    return readUint(this.#space.bytes, this.#take(size), size)
  }

  #text(headStart: number, length: number): void {
    const start = this.#take(length)
    checkStringLength(length)
    const text = this.#space.readUtf8(start, start + length)
    if (text === undefined) throw notInProfile('has text that is not UTF-8')
    if (text.startsWith('\ufeff')) this.#hints.bomTexts.set(start, headStart)
  }

  #container(major: number, count: number, depth: number, tag: number | undefined): void {
    if (depth > MAX_DEPTH) throw notInProfile(`is more than ${MAX_DEPTH} levels deep`)
    if (count > this.#space.bytes.length - this.#position) throw notInProfile('ends too soon')
    if (major === MAP) this.#map(count, depth, tag === TAG_MAP)
    else for (let i = 0; i < count; i++) this.#item(depth)
  }

  #map(count: number, depth: number, anyKeys: boolean): void {
    this.#hints.entries += count
    // A repeated primitive key shows after decoding, as a missing entry. Equal objects would not.
    const objectKeys = new Set<string>()
    for (let i = 0; i < count; i++) {
      const start = this.#position
      this.#item(depth)
      const major = readUint(this.#space.bytes, start, 1) >> 5
      if (major !== TEXT && !anyKeys) throw notInProfile('has an object key that is not text')
      if (major === BYTES || (major >= ARRAY && major <= TAG)) {
        const digest = platform.hash('sha256', this.#space.view(start, this.#position)).join()
        if (objectKeys.has(digest)) throw this.#repeated()
        objectKeys.add(digest)
      }
      this.#item(depth)
    }
  }

  /** Moves on by `length` bytes, and returns where they start. */
  #take(length: number): number {
    const start = this.#position
    if (length > this.#space.bytes.length - start) throw notInProfile('ends too soon')
    this.#position += length
    return start
  }
}

function fitsTag(tag: number, major: number, minor: number, argument: number): boolean {
  switch (tag) {
    case TAG_DATE:
      return major === UNSIGNED || major === NEGATIVE || (major === SIMPLE && minor >= HALF_FLOAT)
    case TAG_BIGINT:
    case TAG_NEGATIVE_BIGINT:
      return major === BYTES && argument <= MAX_BIGINT_BYTES
    case TAG_SET:
      return major === ARRAY
    case TAG_MAP:
      return major === MAP
    default:
      return false
  }
}

// As objects, cbor-x would rename a "__proto__" key.
const decoder = once(
  () => new (platform.cbor().Decoder)({ useRecords: false, mapsAsObjects: false }),
)

/** Overwrites parts of `bytes`. The result shares no memory with them. */
export function decodeCbor(bytes: Uint8Array, limits: Limits): unknown {
  const hints = checkCbor(bytes, limits)
  disguise(bytes, hints)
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
    return hints.bomTexts.has(view.byteOffset - bytes.byteOffset) ? fromUtf8(view) : copyOf(view)
  }

  const value = rebuild(decoder().decode(bytes))
  if (entries !== hints.entries) throw repeatsKey()
  return value
}

const TEXT_TO_BYTES = 0x20
const DOUBLE = 0xfb

/**
 * cbor-x would lose three things, so it is shown something that it keeps: tag 259 becomes 260, which
 * it hands back as a `Tag`; text with a leading BOM becomes a byte string; and a date's 8-byte integer
 * becomes a double, which is exact for every date that JavaScript can hold.
 */
function disguise(bytes: Uint8Array, { mapTagEnds, bomTexts, longDates }: DecodingHints): void {
  for (const end of mapTagEnds) bytes[end - 1] = (bytes[end - 1] as number) + 1
  for (const head of bomTexts.values()) bytes[head] = (bytes[head] as number) - TEXT_TO_BYTES
  for (const [head, seconds] of longDates) {
    bytes[head] = DOUBLE
    new DataView(bytes.buffer, bytes.byteOffset).setFloat64(head + 1, seconds)
  }
}
