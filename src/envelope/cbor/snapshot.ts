// Copies a value into the few shapes that cbor-x writes faithfully, and refuses whatever would not
// come back equal. Each property is read once, so a getter cannot change it behind the check.
import { Tag } from 'cbor-x/index-no-eval'
import { isBytes, isPrintableName, isRecord } from '../../arguments.js'
import { EversealError, invalidArgument } from '../../errors.js'
import { checkItemCount, checkMessageSize, type Limits } from '../../limits.js'
import { MAX_BIGINT_BYTES, MAX_DEPTH, TAG_DATE, TAG_MAP, TAG_SET } from './profile.js'

const BIGINT_BOUND = 1n << BigInt(8 * MAX_BIGINT_BYTES)

export function snapshot(value: unknown, argument: string, limits: Limits): unknown {
  const copier = new Copier(argument, limits)
  try {
    return copier.copyWhole(value)
  } catch (error) {
    // What a getter or a proxy threw may quote the data.
    throw error instanceof EversealError ? error : copier.refuse('threw an error when it was read')
  }
}

/** The built-in class that made `value`, in any realm. A subclass would come back as its parent. */
function builtInClass(value: object): string | undefined {
  const name = Object.prototype.toString.call(value).slice('[object '.length, -1)
  return Object.getPrototypeOf(value)?.constructor?.name === name ? name : undefined
}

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

  copyWhole(value: unknown): unknown {
    const copied = this.copy(value)
    for (const [view, length] of this.#views) {
      if (view.length !== length) throw this.refuse('has bytes that a getter resized. Copy them')
    }
    return copied
  }

  copy(value: unknown): unknown {
    checkItemCount(++this.#items, this.#limits)
    switch (typeof value) {
      case 'string':
        if (!value.isWellFormed()) throw this.refuse('has a lone surrogate. Use toWellFormed()')
        return this.#counted(value)
      case 'bigint':
        if (value >= -BIGINT_BOUND && value < BIGINT_BOUND) return value
        throw this.refuse(`is a bigint of over ${MAX_BIGINT_BYTES} bytes. Store it as bytes`)
      case 'function':
      case 'symbol':
        throw this.refuse(`is a ${typeof value}. Leave it out`)
      case 'object':
        return value === null ? null : this.#object(value)
      default:
        return value
    }
  }

  refuse(problem: string): EversealError {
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
    if (kind === 'Object' && isRecord(value)) return this.#inside(value, () => this.#record(value))
    if (kind === 'Array') {
      const array = value as unknown[]
      this.#checkProperties(array, array.length)
      return this.#inside(array, () => this.#list(array))
    }
    if (kind !== 'Map' && kind !== 'Set' && kind !== 'Date') {
      throw this.refuse(
        'would not come back as it is. Use a plain object ({ ...value }), an array, a Map, a Set, ' +
          'a Date or a Uint8Array',
      )
    }
    this.#checkProperties(value, 0)
    if (kind === 'Date') return this.#date(value as Date)
    if (kind === 'Map') return this.#inside(value, () => this.#map(value as Map<unknown, unknown>))
    const members = [...(value as Set<unknown>)]
    return this.#inside(value, () => new Tag(this.#list(members), TAG_SET))
  }

  #inside<T>(container: object, copy: () => T): T {
    if (this.#ancestors.includes(container)) throw this.refuse('refers to itself. Break the cycle')
    if (this.#ancestors.push(container) > MAX_DEPTH) {
      throw this.refuse(`is more than ${MAX_DEPTH} levels deep. Flatten it`)
    }
    const copied = copy()
    this.#ancestors.pop()
    return copied
  }

  #at<T>(step: string | number, copy: () => T): T {
    this.#path.push(step)
    const copied = copy()
    this.#path.pop()
    return copied
  }

  #checkProperties(value: object, expected: number): void {
    checkItemCount(expected, this.#limits)
    if (Object.keys(value).length !== expected) {
      throw this.refuse('has holes or extra properties, which would be lost. Remove them')
    }
    this.#checkSymbols(value)
  }

  #checkSymbols(value: object): void {
    for (const symbol of Object.getOwnPropertySymbols(value)) {
      if (!Object.prototype.propertyIsEnumerable.call(value, symbol)) continue
      throw this.refuse('has a symbol as a key, which would be lost. Remove it')
    }
  }

  #list(list: readonly unknown[]): unknown[] {
    return Array.from(list.keys(), (index) =>
      this.#at(index, () => {
        if (!(index in list)) throw this.refuse('is a hole. Put undefined or null there')
        return this.copy(list[index])
      }),
    )
  }

  // cbor-x writes a Map as a plain CBOR map, whatever its keys are called.
  #record(record: Record<string, unknown>): Map<unknown, unknown> {
    this.#checkSymbols(record)
    const copied = new Map<unknown, unknown>()
    for (const key of Object.keys(record)) {
      this.#at(key, () => copied.set(this.copy(key), this.copy(record[key])))
    }
    return copied
  }

  #map(map: Map<unknown, unknown>): Tag {
    const copied = new Map<unknown, unknown>()
    for (const [key, value] of map) {
      this.#at(copied.size, () => copied.set(this.copy(key), this.copy(value)))
    }
    return new Tag(copied, TAG_MAP)
  }

  #date(date: Date): Tag {
    const seconds = date.getTime() / 1000
    if (Math.round(seconds * 1000) === date.getTime()) return new Tag(seconds, TAG_DATE)
    throw this.refuse('is an invalid Date, or too distant to keep its milliseconds. Store a number')
  }
}
