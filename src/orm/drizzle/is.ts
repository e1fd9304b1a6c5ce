// Drizzle's `is` walks a chain of classes each time, and a statement asks it thousands of times.
import { is as isEntity } from 'drizzle-orm'

const byPrototype = new WeakMap<object, Map<object, boolean>>()
/** Several questions in a row are mostly about one value. */
let lastPrototype: unknown
let answers = new Map<object, boolean>()

/** The same answer, worked out once for each pair of classes. */
export const is = ((value: unknown, type: Parameters<typeof isEntity>[1]): boolean => {
  const prototype = typeof value === 'object' && value !== null && Object.getPrototypeOf(value)
  if (!prototype) return false
  if (prototype !== lastPrototype) {
    lastPrototype = prototype
    const found = byPrototype.get(prototype)
    answers = found ?? new Map()
    if (!found) byPrototype.set(prototype, answers)
  }
  const known = answers.get(type)
  if (known !== undefined) return known
  const answer = isEntity(value, type)
  answers.set(type, answer)
  return answer
}) as typeof isEntity
