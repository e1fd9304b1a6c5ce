// The slow KDFs and their costs: what one spends, when it is too much, how it is stored, and the
// queue that keeps async derivations from taking all the memory or all the threads.
import { readInteger, readOptions } from '../arguments.js'
import { EversealError, invalidArgument } from '../errors.js'
import { type Limits, limitExceeded, toNfc } from '../limits.js'
import { concat, readUint, uintBytes, utf8 } from '../platform/bytes.js'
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

/**
 * How much work it takes to derive a key from a password. Give the fields of the algorithm in use
 * (PBKDF2, scrypt or Argon2id). Fields that are left out keep their defaults.
 */
export type Cost = Partial<Pbkdf2Cost> | Partial<ScryptCost> | Partial<Argon2Cost>

export const SALT_LENGTH = 16

/** Runs before every derivation. Node would put a default in place of a zero. */
export function checkCost(
  kdf: PasswordKdf,
  cost: CostValues,
  limits: Limits,
  fail: (problem: string) => EversealError,
): void {
  kdf.checkCeiling(cost, limits)
  const flaw = Object.values(cost).includes(0) ? `the ${kdf.name} cost is zero` : kdf.flaw?.(cost)
  if (flaw !== undefined) throw fail(flaw)
}

export function readCost(
  kdf: PasswordKdf,
  given: unknown,
  base: CostValues,
  limits: Limits,
): CostValues {
  const overrides = readOptions(given, Object.keys(kdf.fieldSizes), `cost (for ${kdf.name})`)
  const cost: Record<string, number> = {}
  for (const [field, size] of Object.entries(kdf.fieldSizes)) {
    const value = overrides[field] === undefined ? base[field] : overrides[field]
    cost[field] = readInteger(value, `cost.${field}`, 1, 256 ** size - 1)
  }
  checkCost(kdf, cost, limits, (problem) => invalidArgument(`cost is not usable: ${problem}.`))
  return cost
}

/** True only where `cost` can be raised to `target` without giving up any memory or work. */
export function isWeaker(kdf: PasswordKdf, cost: CostValues, target: CostValues): boolean {
  const memoryGain = kdf.memoryBytes(target) - kdf.memoryBytes(cost)
  const workGain = kdf.work(target) - kdf.work(cost)
  return memoryGain >= 0 && workGain >= 0 && memoryGain + workGain > 0
}

export function paramsLength(kdf: PasswordKdf): number {
  return Object.values(kdf.fieldSizes).reduce((sum, size) => sum + size, SALT_LENGTH)
}

export function encodeParams(kdf: PasswordKdf, cost: CostValues, salt: Uint8Array): Uint8Array {
  const fields = Object.entries(kdf.fieldSizes)
  return concat(...fields.map(([field, size]) => uintBytes(cost[field] as number, size)), salt)
}

export function decodeParams(
  kdf: PasswordKdf,
  params: Uint8Array,
): { cost: CostValues; salt: Uint8Array } {
  const cost: Record<string, number> = {}
  let offset = 0
  for (const [field, size] of Object.entries(kdf.fieldSizes)) {
    cost[field] = readUint(params, offset, size)
    offset += size
  }
  return { cost, salt: params.subarray(offset) }
}

const MEMORY_BUDGET = 512 * 2 ** 20

interface Waiter {
  readonly memoryBytes: number
  readonly admit: () => void
}

// One queue for the process, since all keyrings draw on the same threads and memory. A Set keeps
// arrival order and drops its head in constant time.
const waiting = new Set<Waiter>()
let running = 0
let memoryInUse = 0

function admitWaiting(): void {
  for (const waiter of waiting) {
    const fits =
      running < platform.parallelism() && memoryInUse + waiter.memoryBytes <= MEMORY_BUDGET
    // A derivation larger than the whole budget runs alone.
    if (!fits && running > 0) return
    waiting.delete(waiter)
    running++
    memoryInUse += waiter.memoryBytes
    waiter.admit()
  }
}

function waitForTurn(memoryBytes: number): Promise<void> {
  return new Promise((admit) => {
    waiting.add({ memoryBytes, admit })
    admitWaiting()
  })
}

function endTurn(memoryBytes: number): void {
  running--
  memoryInUse -= memoryBytes
  admitWaiting()
}

/** The caller has checked `cost` against the ceilings. */
export function derivation(kdf: PasswordKdf, input: KdfInput, cost: CostValues): Step<Uint8Array> {
  function failed(cause: unknown): never {
    if (cause instanceof EversealError && cause.code === 'UNSUPPORTED') throw cause
    const message = `${kdf.name} could not run at this cost. Free some memory, or lower the cost.`
    throw new EversealError('LIMIT_EXCEEDED', message, { cause })
  }
  return {
    sync() {
      try {
        return kdf.derive(input, cost).sync()
      } catch (cause) {
        return failed(cause)
      }
    },
    // Not a callback to a helper: webpack's minifier would inline it, and mix up the variables.
    async async() {
      const memoryBytes = kdf.memoryBytes(cost)
      await waitForTurn(memoryBytes)
      try {
        return await kdf.derive(input, cost).async()
      } catch (cause) {
        return failed(cause)
      } finally {
        endTurn(memoryBytes)
      }
    },
  }
}
