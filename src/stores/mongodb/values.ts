// From BSON to the values that a driver sends as the very same, and from an `_id` to its text and back.
import { Buffer } from 'node:buffer'
import { EversealError, invalidArgument } from '../../errors.js'
import type { PrimaryKey } from '../store.js'
import { keyTextOf, UUID_SUBTYPE } from './bson.js'
import { Element, TYPE } from './element.js'

type Class = new (...parts: unknown[]) => object

/** A value of each of these types, from the driver that is in use. */
export interface Specimens {
  readonly objectId: object
  readonly long: object
  readonly binary: object
}

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/
const OBJECT_ID = /^[\da-f]{24}$/
const OLD_BINARY = 2

const unsendable = (): EversealError =>
  new EversealError(
    'UNSUPPORTED',
    'An _id or a value has something that the driver cannot send as it is, such as ill-formed text, a repeated name or a deprecated type. Replace that.',
  )

/** A driver refuses the values of another copy of itself, and a caller's `Db` does not lead to its module. */
export class Values {
  readonly #specimens: Specimens

  constructor(specimens: Specimens) {
    this.#specimens = specimens
  }

  #make(type: keyof Specimens, ...parts: unknown[]): object {
    return new (this.#specimens[type].constructor as Class)(...parts)
  }

  /** With the tag and the public properties of one of the driver's other classes. */
  #like(tag: string, properties: object, base = this.#specimens.long): object {
    return Object.assign(Object.create(base, { _bsontype: { value: tag } }), properties)
  }

  /** `ofChild` gives the values inside an object or an array. */
  of(
    element: Element,
    ofChild = (child: Element, _at: number): unknown => this.of(child),
  ): unknown {
    const { type, bytes, children, text } = element
    const long = (): object => this.#make('long', bytes.readInt32LE(0), bytes.readInt32LE(4))
    if (text !== undefined) return text
    switch (type) {
      case TYPE.null:
        return null
      case TYPE.boolean:
        return bytes[0] !== 0
      case TYPE.int:
        return bytes.readInt32LE()
      case TYPE.long:
        return long()
      case TYPE.double:
        return this.#like('Double', { value: bytes.readDoubleLE() })
      case TYPE.decimal:
        return this.#like('Decimal128', { bytes })
      case TYPE.timestamp:
        return this.#like('Timestamp', {}, long())
      case TYPE.minKey:
      case TYPE.maxKey:
        return this.#like(type === TYPE.minKey ? 'MinKey' : 'MaxKey', {})
      case TYPE.objectId:
        return this.#make('objectId', bytes.toString('hex'))
      case TYPE.binary:
        return this.#make('binary', bytes.subarray(bytes[4] === OLD_BINARY ? 9 : 5), bytes[4])
      case TYPE.regex: {
        const [pattern, options] = bytes.toString().split('\0')
        return this.#like('BSONRegExp', { pattern, options })
      }
      case TYPE.code:
        return this.#like('Code', { code: this.of(new Element(TYPE.string, bytes)) })
      case TYPE.array:
        return children.map(ofChild)
    }
    if (type === TYPE.object && element.hasSoundNames)
      return new Map(children.map((child, i) => [child.name, ofChild(child, i)]))
    const date = type === TYPE.date ? dateOf(element) : undefined
    if (date) return date
    throw unsendable()
  }

  /** The text that an application binds a value to, or knows a tenant by. */
  idOf(element: Element): string | undefined {
    const { type, text, digits } = element
    if (type === TYPE.double) return keyTextOf(Number(digits))
    const mayHaveText = [TYPE.int, TYPE.long, TYPE.objectId, TYPE.binary].some(
      (one) => one === type,
    )
    return mayHaveText ? keyTextOf(this.of(element)) : text
  }

  /** A filter's text may stand for an id, a number or a boolean, as it would in SQL. */
  meaningsOf(value: unknown): unknown[] {
    if (typeof value !== 'string') return [value]
    const isInteger =
      /^(0|-?[1-9]\d*)$/.test(value) && BigInt.asIntN(64, BigInt(value)) === BigInt(value)
    const uuid = Buffer.from(value.replaceAll('-', ''), 'hex')
    return [
      value,
      ...(isInteger ? [BigInt(value)] : []),
      ...(OBJECT_ID.test(value) ? [this.#make('objectId', value)] : []),
      ...(UUID.test(value) ? [this.#make('binary', uuid, UUID_SUBTYPE)] : []),
      ...(value === 'true' || value === 'false' ? [value === 'true'] : []),
    ]
  }
}

/** Undefined beyond the range of a Date. */
export function dateOf({ bytes }: Element): Date | undefined {
  const date = new Date(Number(bytes.readBigInt64LE()))
  return Number.isNaN(date.getTime()) ? undefined : date
}

/** The common types are spelt as mongosh takes them. Journals keep these, so they never change. */
export function keyOf(id: Element): PrimaryKey {
  const { type, bytes, text, digits } = id
  if (text !== undefined) return [JSON.stringify(text)]
  if (type === TYPE.int) return [digits as string]
  if (type === TYPE.long) return [`Long("${digits}")`]
  if (type === TYPE.objectId) return [`ObjectId("${bytes.toString('hex')}")`]
  const hex = Buffer.from(id.exact).toString('hex')
  const uuid = /^051000000004(.{8})(.{4})(.{4})(.{4})(.{12})$/.exec(hex)?.slice(1).join('-')
  return [uuid ? `UUID("${uuid}")` : `BSON("${hex}")`]
}

function parseKey(key: string): Element {
  const sized = (size: number, write: (bytes: Buffer) => void): Buffer => {
    const bytes = Buffer.alloc(size)
    write(bytes)
    return bytes
  }
  const [, kind, inside = ''] = /^(\w+)\("(.*)"\)$/.exec(key) ?? []
  const fromHex = (head: string): Element =>
    Element.fromExact(Buffer.from(head + inside.replaceAll('-', ''), 'hex'))
  if (kind === 'Long')
    return new Element(
      TYPE.long,
      sized(8, (to) => to.writeBigInt64LE(BigInt(inside))),
    )
  if (kind) return fromHex(kind === 'ObjectId' ? '07' : kind === 'UUID' ? '051000000004' : '')
  if (!key.startsWith('"'))
    return new Element(
      TYPE.int,
      sized(4, (to) => to.writeInt32LE(Number(key))),
    )
  const text = Buffer.from(`${JSON.parse(key)}\0`)
  return new Element(
    TYPE.string,
    Buffer.concat([sized(4, (to) => to.writeInt32LE(text.length)), text]),
  )
}

/** Undefined for the key of another kind of database. */
export function idIn([part, ...more]: PrimaryKey): Element | undefined {
  if (typeof part !== 'string' || more.length > 0) return undefined
  try {
    const id = parseKey(part)
    return keyOf(id)[0] === part ? id : undefined
  } catch {
    return undefined
  }
}

export function boundIn(key: PrimaryKey): Element {
  const id = idIn(key)
  if (id === undefined)
    throw invalidArgument('range must come from splitRanges(), for this database.')
  return id
}
