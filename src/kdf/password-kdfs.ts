// The slow KDFs: what a cost is made of, what it spends, and when it is too much.
import { invalidArgument } from '../errors.js'
import { type Limits, limitExceeded, toNfc } from '../limits.js'
import { utf8 } from '../platform/bytes.js'
import {
  type Argon2Cost,
  type Digest,
  type KdfInput,
  type Pbkdf2Cost,
  platform,
  type ScryptCost,
} from '../platform/index.js'
import type { Step } from '../task.js'

export type CostValues = Readonly<Record<string, number>>

export interface PasswordKdf<Cost extends CostValues = CostValues> {
  readonly name: string
  /** The cost's fields in their stored order, each with its size in bytes. */
  readonly fieldSizes: Readonly<Record<string, number>>
  readonly defaultCost: Cost
  memoryBytes(cost: Cost): number
  /** Grows with running time. Comparable only between costs of one KDF. */
  work(cost: Cost): number
  checkCeiling(cost: Cost, limits: Limits): void
  /** What makes a cost meaningless to this KDF, other than a zero. */
  flaw?(cost: Cost): string | undefined
  derive(input: KdfInput, cost: Cost): Step<Uint8Array>
}

/** The bytes that a password enters a KDF as. */
export function readPassword(password: unknown, argument: string, limits: Limits): Uint8Array {
  if (typeof password !== 'string' || password === '') {
    throw invalidArgument(`${argument} must be a string that is not empty.`)
  }
  // HMAC pads its key with NULs, and UTF-8 turns every lone surrogate into U+FFFD.
  if (password.includes('\0') || !password.isWellFormed()) {
    throw invalidArgument(
      `${argument} has a NUL or a lone surrogate, so it would collide with another password. ` +
        'Pass binary secrets as a 32-byte key.',
    )
  }
  return utf8(toNfc(password, limits))
}

export function pbkdf2(digest: Digest): PasswordKdf<Pbkdf2Cost> {
  return {
    name: `pbkdf2-${digest}`,
    fieldSizes: { iterations: 4 },
    defaultCost: { iterations: 600_000 },
    memoryBytes: () => 0,
    work: (cost) => cost.iterations,
    checkCeiling({ iterations }, limits) {
      if (iterations <= limits.maxPbkdf2Iterations) return
      throw limitExceeded(limits, 'maxPbkdf2Iterations', `PBKDF2 with ${iterations} iterations`)
    },
    derive: (input, cost) => platform.pbkdf2(input, cost, digest),
  }
}

export const scrypt: PasswordKdf<ScryptCost> = {
  name: 'scrypt',
  fieldSizes: { logN: 1, r: 1, p: 1 },
  defaultCost: { logN: 17, r: 8, p: 1 },
  memoryBytes: ({ logN, r }) => 128 * 2 ** logN * r,
  work: ({ logN, r, p }) => 2 ** logN * r * p,
  checkCeiling(cost, limits) {
    if (scrypt.work(cost) <= limits.maxScryptWork) return
    const subject = `scrypt with N = 2^${cost.logN}, r = ${cost.r}, p = ${cost.p}`
    throw limitExceeded(limits, 'maxScryptWork', subject)
  },
  flaw: ({ logN, r }) => (logN >= 16 * r ? 'scrypt needs logN below 16 × r' : undefined),
  derive: (input, cost) => platform.scrypt(input, cost),
}

export const argon2id: PasswordKdf<Argon2Cost> = {
  name: 'argon2id',
  fieldSizes: { memoryKiB: 4, passes: 1, lanes: 1 },
  defaultCost: { memoryKiB: 65_536, passes: 3, lanes: 1 },
  memoryBytes: (cost) => cost.memoryKiB * 1024,
  work: (cost) => cost.memoryKiB * cost.passes,
  checkCeiling(cost, limits) {
    const subject = `Argon2 with ${cost.memoryKiB} KiB and ${cost.passes} passes`
    if (cost.memoryKiB > limits.maxArgon2MemoryKiB) {
      throw limitExceeded(limits, 'maxArgon2MemoryKiB', subject)
    }
    if (argon2id.work(cost) > limits.maxArgon2WorkKiB) {
      throw limitExceeded(limits, 'maxArgon2WorkKiB', subject)
    }
  },
  flaw: ({ memoryKiB, lanes }) =>
    memoryKiB < 8 * lanes ? 'Argon2 needs at least 8 KiB for each lane' : undefined,
  derive: (input, cost) => platform.argon2(input, cost),
}

/** What `crypto.scrypt` does when it is given no options. */
export const NODE_SCRYPT: ScryptCost = { logN: 14, r: 8, p: 1 }
