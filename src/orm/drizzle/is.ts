// Drizzle's `is` walks a chain of classes each time, and a statement asks it thousands of times.
import { is as isEntity } from 'drizzle-orm'

const answers = new WeakMap<object, WeakMap<object, boolean>>()

/** The same answer, worked out once for each pair of classes. */
export const is = ((value: unknown, type: Parameters<typeof isEntity>[1]): boolean => {
  const prototype = typeof value === 'object' && value !== null && Object.getPrototypeOf(value)
  if (!prototype) return false
  const known = answers.get(type)?.get(prototype)
  if (known !== undefined) return known
  const answer = isEntity(value, type)
  answers.set(type, (answers.get(type) ?? new WeakMap()).set(prototype, answer))
  return answer
}) as typeof isEntity
