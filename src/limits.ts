// The ceilings on what an input can make us spend, and the checks against them.
import { readInteger, readOptions } from './arguments.js'
import { advised, EversealError } from './errors.js'

/**
 * Limits on the time and memory that one input can use. They apply to encrypting and decrypting
 * alike, and a call that would pass one fails with LIMIT_EXCEEDED.
 */
export interface Limits {
  /**
   * The most bytes of plaintext and padding in one value that is held in memory. The default is 256
   * MiB, and it can be raised to 1 GiB.
   */
  maxMessageBytes: number
  /** The most elements, keys and containers in one value. The default is 2,097,152. */
  maxValueItems: number
  /** The most iterations of PBKDF2. The default is 5,000,000. */
  maxPbkdf2Iterations: number
  /** The highest N × r × p for scrypt. The default is 4,194,304, which allows 512 MiB. */
  maxScryptWork: number
  /** The most memory for Argon2, in KiB. The default is 524,288, which is 512 MiB. */
  maxArgon2MemoryKiB: number
  /** The highest product of Argon2's memory in KiB and its passes. The default is 1,048,576. */
  maxArgon2WorkKiB: number
  /** The highest cost of a stored bcrypt hash. Each step doubles the work. The default is 16. */
  maxBcryptCost?: number
  /**
   * The most Unicode combining marks in a row, in a password or in text that a blind index
   * normalises. The default is 256. The time to normalise a run grows with the square of its
   * length.
   */
  maxCombiningMarks?: number
}

export const DEFAULT_LIMITS: Readonly<Required<Limits>> = {
  maxMessageBytes: 2 ** 28,
  maxValueItems: 2 ** 21,
  maxPbkdf2Iterations: 5_000_000,
  maxScryptWork: 2 ** 22,
  maxArgon2MemoryKiB: 2 ** 19,
  maxArgon2WorkKiB: 2 ** 20,
  maxBcryptCost: 16,
  maxCombiningMarks: 256,
}

/** Past these, the engine or a primitive would give out before our own check. */
export const HIGHEST_LIMITS: Readonly<Required<Limits>> = {
  maxMessageBytes: 2 ** 30,
  maxValueItems: 2 ** 24,
  maxPbkdf2Iterations: 2 ** 31 - 1,
  maxScryptWork: 2 ** 30,
  maxArgon2MemoryKiB: 2 ** 22 - 1,
  maxArgon2WorkKiB: 2 ** 30,
  maxBcryptCost: 31,
  maxCombiningMarks: 2 ** 20,
}

const LIMIT_NAMES = Object.keys(DEFAULT_LIMITS) as (keyof Limits)[]

export function readLimits(given: unknown, base: Limits): Limits {
  if (given === undefined) return base
  const overrides = readOptions(given, LIMIT_NAMES, 'limits')
  const limits = { ...base }
  for (const name of LIMIT_NAMES) {
    const value = overrides[name]
    if (value === undefined) continue
    limits[name] = readInteger(value, `limits.${name}`, 1, HIGHEST_LIMITS[name])
  }
  return limits
}

export function limitExceeded(limits: Limits, name: keyof Limits, subject: string): EversealError {
  return advised('LIMIT_EXCEEDED', `${subject} is over limits.${name} (${limits[name]}).`, {
    remedy: 'raise limit',
    subject: name,
    text: `If you trust the input, raise it with { limits: { ${name} } } on the call or the keyring, for readers as well as writers.`,
  })
}

export function checkMessageSize(length: number, limits: Limits): void {
  if (length > limits.maxMessageBytes) throw limitExceeded(limits, 'maxMessageBytes', 'The message')
}

export function checkItemCount(count: number, limits: Limits): void {
  if (count > limits.maxValueItems) throw limitExceeded(limits, 'maxValueItems', 'The value')
}

/** Normalising sorts each run of combining marks, in a time that grows with its square. */
export function toNfc(text: string, limits: Limits): string {
  const { maxCombiningMarks = DEFAULT_LIMITS.maxCombiningMarks } = limits
  const longRun = `(?<!\\p{M})\\p{M}{${maxCombiningMarks + 1}}`
  if (text.length > maxCombiningMarks && new RegExp(longRun, 'u').test(text)) {
    throw limitExceeded(limits, 'maxCombiningMarks', 'A run of combining marks')
  }
  return text.normalize('NFC')
}

/** V8's longest string, the shortest among the engines. */
export const MAX_STRING_LENGTH = 2 ** 29 - 24

export function checkStringLength(length: number): void {
  if (length <= MAX_STRING_LENGTH) return
  throw new EversealError(
    'LIMIT_EXCEEDED',
    `The text is longer than a JavaScript string can be (${MAX_STRING_LENGTH}). Use bytes instead.`,
  )
}
