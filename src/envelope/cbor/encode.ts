// From a value to CBOR of the profile.
import type { Encoder, Tag } from 'cbor-x/index-no-eval'
import { isBytes, isPrintableName, isRecord } from '../../arguments.js'
import { EversealError, invalidArgument } from '../../errors.js'
import { checkItemCount, checkMessageSize, type Limits } from '../../limits.js'
import { copyOf } from '../../platform/bytes.js'
import { platform } from '../../platform/index.js'
import { once } from '../../platform/once.js'
import { checkCbor, MAX_BIGINT_BYTES, MAX_DEPTH, TAG_DATE, TAG_MAP, TAG_SET } from './decode.js'

const encoder = once(
  () =>
    new (platform.cbor().Encoder)({
      useRecords: false,
      mapsAsObjects: false,
      tagUint8Array: false,
    }),
)

const tagged = (value: unknown, tag: number): Tag => new (platform.cbor().Tag)(value, tag)

/** cbor-x knows an array by its constructor, and in Next.js's edge runtime `Array` is a proxy for that. */
const asArray = (list: unknown[]): unknown[] =>
  list.constructor === Array ? list : Object.assign(list, { constructor: Array })

/** The most that cbor-x's shared buffer may keep after a call. */
const RETAINED_BYTES = 2 ** 20

export function encodeCbor(value: unknown, argument: string, limits: Limits): Uint8Array {
  const shared = encode(new Copier(argument, limits).snapshot(value), argument)
  try {
    checkMessageSize(shared.length, limits)
    checkCbor(shared, limits, () =>
      invalidArgument(`${argument} has a Map with two equal keys. Merge them.`),
    )
    return copyOf(shared)
  } finally {
    shared.fill(0)
    if (shared.buffer.byteLength > RETAINED_BYTES) releaseBuffer(shared)
  }
}

function encode(copied: unknown, argument: string): Uint8Array {
  const loaded = encoder()
  try {
    return loaded.encode(copied)
  } catch {
    // A snapshot can fail only by its size: cbor-x reserves three bytes for each character.
    throw new EversealError(
      'LIMIT_EXCEEDED',
      `${argument} is too large to encode in memory. Split it, or use a stream.`,
    )
  }
}

// cbor-x documents useBuffer but leaves it out of its types. The new buffer must be of its own class.
function releaseBuffer(previous: Uint8Array): void {
  const sameClass = previous.constructor as { alloc?(length: number): Uint8Array }
  const small = sameClass.alloc?.(8192) ?? new Uint8Array(8192)
  ;(encoder() as Encoder & { useBuffer(buffer: Uint8Array): void }).useBuffer(small)
}

const BIGINT_BOUND = 1n << BigInt(8 * MAX_BIGINT_BYTES)
const KEPT_CLASSES: unknown[] = ['Object', 'Array', 'Map', 'Set', 'Date']

/** The built-in class that made `value`, in any realm. A subclass would come back as its parent. */
function builtInClass(value: object): string | undefined {
  const name = Object.prototype.toString.call(value).slice('[object '.length, -1)
  return Object.getPrototypeOf(value)?.constructor?.name === name ? name : undefined
}

/**
 * Copies a value into the few shapes that cbor-x writes faithfully, and refuses whatever would not
 * come back equal. Each property is read once, so a getter cannot change it behind the check.
 */
class Copier {
  readonly #argument: string
  readonly #limits: Limits
  readonly #ancestors: object[] = []
  /** For each ancestor, the property name or position being copied. */
  readonly #path: (string | number)[] = []
  /** Bytes are not copied but viewed. Each view is listed with the length that it had. */
  readonly #views = new Map<Uint8Array, number>()
  #items = 0
  #leastBytes = 0

  constructor(argument: string, limits: Limits) {
    this.#argument = argument
    this.#limits = limits
  }

  snapshot(value: unknown): unknown {
    try {
      const copied = this.#copy(value)
      for (const [view, length] of this.#views) {
        if (view.length !== length) throw this.#refuse('has bytes that a getter resized. Copy them')
      }
      return copied
    } catch (error) {
      // What a getter or a proxy threw may quote the data.
      throw error instanceof EversealError ? error : this.#refuse('threw an error when it was read')
    }
  }

  #copy(value: unknown): unknown {
    checkItemCount(++this.#items, this.#limits)
    switch (typeof value) {
      case 'string':
        if (!value.isWellFormed()) throw this.#refuse('has a lone surrogate. Use toWellFormed()')
        return this.#counted(value)
      case 'bigint':
        if (value >= -BIGINT_BOUND && value < BIGINT_BOUND) return value
        throw this.#refuse(`is a bigint of over ${MAX_BIGINT_BYTES} bytes. Store it as bytes`)
      case 'function':
      case 'symbol':
        throw this.#refuse(`is a ${typeof value}. Leave it out`)
      case 'object':
        return value === null ? null : this.#object(value)
      default:
        return value
    }
  }

  #refuse(problem: string): EversealError {
    const steps = this.#path.map((step) => {
      if (typeof step === 'number') return `[${step}]`
      return isPrintableName(step) ? `.${step}` : '[…]'
    })
    return invalidArgument(`${this.#argument}${steps.join('')} ${problem}.`)
  }

  #counted<T extends string | Uint8Array>(value: T): T {
    this.#leastBytes += value.length
    checkMessageSize(this.#leastBytes, this.#limits)
    return value
  }

  #object(value: object): unknown {
    if (isBytes(value)) {
      const view = new Uint8Array(value.buffer, value.byteOffset, value.length)
      this.#views.set(view, view.length)
      return this.#counted(view)
    }
    const kind = builtInClass(value)
    if (!KEPT_CLASSES.includes(kind) || (kind === 'Object' && !isRecord(value))) {
      throw this.#refuse(
        'would not come back as it is. Use a plain object ({ ...value }), an array, a Map, a Set, ' +
          'a Date or a Uint8Array',
      )
    }
    this.#checkProperties(value, kind)
    if (kind === 'Date') return this.#date(value as Date)

    if (this.#ancestors.includes(value)) throw this.#refuse('refers to itself. Break the cycle')
    if (this.#ancestors.push(value) > MAX_DEPTH) {
      throw this.#refuse(`is more than ${MAX_DEPTH} levels deep. Flatten it`)
    }
    const copied = this.#container(value, kind)
    this.#ancestors.pop()
    return copied
  }

  #checkProperties(value: object, kind: string | undefined): void {
    const expected = kind === 'Array' ? (value as unknown[]).length : 0
    checkItemCount(expected, this.#limits)
    if (kind !== 'Object' && Object.keys(value).length !== expected) {
      throw this.#refuse('has holes or extra properties, which would be lost. Remove them')
    }
    for (const symbol of Object.getOwnPropertySymbols(value)) {
      if (!Object.prototype.propertyIsEnumerable.call(value, symbol)) continue
      throw this.#refuse('has a symbol as a key, which would be lost. Remove it')
    }
  }

  #container(value: object, kind: string | undefined): unknown {
    if (kind === 'Array') return this.#list(value as unknown[])
    if (kind === 'Set') return tagged(this.#list([...(value as Set<unknown>)]), TAG_SET)
    // cbor-x writes a Map as a plain CBOR map, whatever its keys are called.
    const copied = new Map<unknown, unknown>()
    if (kind === 'Map') {
      for (const [key, item] of value as Map<unknown, unknown>) {
        this.#at(copied.size, () => copied.set(this.#copy(key), this.#copy(item)))
      }
      return tagged(copied, TAG_MAP)
    }
    for (const key of Object.keys(value)) {
      this.#at(key, () => copied.set(this.#copy(key), this.#copy(Reflect.get(value, key))))
    }
    return copied
  }

  #list(list: readonly unknown[]): unknown[] {
    const copied = Array.from(list.keys(), (index) =>
      this.#at(index, () => {
        if (!(index in list)) throw this.#refuse('is a hole. Put undefined or null there')
        return this.#copy(list[index])
      }),
    )
    return asArray(copied)
  }

  #at<T>(step: string | number, copy: () => T): T {
    this.#path.push(step)
    const copied = copy()
    this.#path.pop()
    return copied
  }

  #date(date: Date): Tag {
    const seconds = date.getTime() / 1000
    if (Math.round(seconds * 1000) === date.getTime()) return tagged(seconds, TAG_DATE)
    throw this.#refuse(
      'is an invalid Date, or too distant to keep its milliseconds. Store a number',
    )
  }
}
