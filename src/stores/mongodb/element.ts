// BSON as the server sent it. A driver's objects would lose the order of names such as "2" and "1",
// the width of a number, and whatever is ill-formed.
import { Buffer } from 'node:buffer'
import { EversealError } from '../../errors.js'
import { parseNumber } from '../../exact.js'
import { platform } from '../../platform/index.js'
import { NOT_JSON } from '../store.js'

/** As bsonspec.org numbers them. */
export const TYPE = {
  ...{ double: 1, string: 2, object: 3, array: 4, binary: 5, undefined: 6, objectId: 7 },
  ...{ boolean: 8, date: 9, null: 10, regex: 11, pointer: 12, code: 13, symbol: 14, scoped: 15 },
  ...{ int: 16, timestamp: 17, long: 18, decimal: 19, maxKey: 127, minKey: 255 },
} as const

const FIXED_SIZES: Readonly<Record<number, number>> = {
  ...{ [TYPE.double]: 8, [TYPE.date]: 8, [TYPE.timestamp]: 8, [TYPE.long]: 8 },
  ...{ [TYPE.undefined]: 0, [TYPE.null]: 0, [TYPE.minKey]: 0, [TYPE.maxKey]: 0 },
  ...{ [TYPE.boolean]: 1, [TYPE.int]: 4, [TYPE.objectId]: 12, [TYPE.decimal]: 16 },
}

/** What the length at the start of a value leaves out. */
const UNCOUNTED: Readonly<Record<number, number>> = {
  ...{ [TYPE.object]: 0, [TYPE.array]: 0, [TYPE.scoped]: 0 },
  ...{ [TYPE.string]: 4, [TYPE.code]: 4, [TYPE.symbol]: 4, [TYPE.binary]: 5, [TYPE.pointer]: 16 },
}

/** The server sends only whole values, but a range's key may have been damaged on its way. */
function endOf(bytes: Buffer, type: number, start: number): number {
  const length = (): number => (start + 4 <= bytes.length ? bytes.readUInt32LE(start) : Number.NaN)
  const end =
    type === TYPE.regex
      ? bytes.indexOf(0, bytes.indexOf(0, start) + 1) + 1
      : start + (FIXED_SIZES[type] ?? length() + (UNCOUNTED[type] as number))
  if (end >= start && end <= bytes.length) return end
  throw new EversealError('MALFORMED', 'A BSON value is damaged.')
}

const DECIMAL_BIAS = 6176

/** The text of a double where that is the same number, as that is what a declared type reads. */
function spellDecimal(bytes: Buffer): string | undefined {
  const bits = (bytes.readBigUInt64LE(8) << 64n) | bytes.readBigUInt64LE(0)
  // Infinity, NaN, or a coefficient out of range.
  if (((bits >> 125n) & 3n) === 3n) return undefined
  const exponent = Number((bits >> 113n) & 0x3fffn) - DECIMAL_BIAS
  const text = `${bits >> 127n ? '-' : ''}${BigInt.asUintN(113, bits)}e${exponent}`
  const parsed = parseNumber(text)
  return parsed?.isExact ? String(parsed.value) : text
}

export class Element {
  readonly type: number
  /** Of the value alone. */
  readonly bytes: Buffer
  /** Undefined if it is ill-formed. */
  readonly name: string | undefined
  #children: Element[] | undefined

  constructor(type: number, bytes: Uint8Array, name?: string) {
    this.type = type
    this.bytes = Buffer.isBuffer(bytes)
      ? bytes
      : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length)
    this.name = name
  }

  static fromExact(exact: Uint8Array): Element {
    const [type, bytes] = [exact[0] as number, Buffer.from(exact.subarray(1))]
    return new Element(type, bytes.subarray(0, endOf(bytes, type, 0)))
  }

  /** Its type and then its value. */
  get exact(): Uint8Array {
    return Buffer.concat([Uint8Array.of(this.type), this.bytes])
  }

  get isNull(): boolean {
    return this.type === TYPE.null || this.type === TYPE.undefined
  }

  get isContainer(): boolean {
    return this.type === TYPE.object || this.type === TYPE.array
  }

  /** Whether each child can be told by its name. */
  get hasSoundNames(): boolean {
    const names = new Set(this.children.map(({ name }) => name))
    return (
      this.type === TYPE.array || (!names.has(undefined) && names.size === this.children.length)
    )
  }

  get children(): readonly Element[] {
    if (this.#children) return this.#children
    if (!this.isContainer) return []
    const [{ bytes }, children] = [this, [] as Element[]]
    const space = platform.wrap(bytes)
    for (let at = 4; at < bytes.length - 1; ) {
      const [type, start] = [bytes[at] as number, bytes.indexOf(0, at + 1) + 1 || bytes.length]
      const name = space.readUtf8(at + 1, start - 1)
      at = endOf(bytes, type, start)
      children.push(new Element(type, bytes.subarray(start, at), name))
    }
    this.#children = children
    return children
  }

  get(name: string): Element | undefined {
    return this.children.find((child) => child.name === name)
  }

  /** For a well-formed string. */
  get text(): string | undefined {
    const { type, bytes } = this
    return type === TYPE.string ? platform.wrap(bytes).readUtf8(4, bytes.length - 1) : undefined
  }

  /** The spelling of a number of any type, with all its digits. */
  get digits(): string | undefined {
    const { type, bytes } = this
    if (type === TYPE.int) return String(bytes.readInt32LE())
    if (type === TYPE.long) return String(bytes.readBigInt64LE())
    if (type === TYPE.decimal) return spellDecimal(bytes)
    if (type !== TYPE.double) return undefined
    return Object.is(bytes.readDoubleLE(), -0) ? '-0' : String(bytes.readDoubleLE())
  }

  /** What JSON lacks is given in base64, so that a search for envelopes sees into it. */
  get json(): string {
    const { type, children, text, digits } = this
    if (type === TYPE.null) return 'null'
    if (type === TYPE.boolean) return String(this.bytes[0] !== 0)
    if (text !== undefined) return JSON.stringify(text)
    if (type !== TYPE.decimal && Number.isFinite(Number(digits))) return digits as string
    if (type === TYPE.array) return `[${children.map(({ json }) => json)}]`
    if (type === TYPE.object && this.hasSoundNames)
      return `{${children.map(({ name, json }) => `${JSON.stringify(name)}:${json}`)}}`
    return JSON.stringify({ [NOT_JSON]: this.bytes.toString('base64') })
  }
}
