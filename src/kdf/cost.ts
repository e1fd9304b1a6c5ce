// A KDF's cost as callers give it and as envelopes store it.
import { readInteger, readOptions } from '../arguments.js'
import { type EversealError, invalidArgument } from '../errors.js'
import type { Limits } from '../limits.js'
import { concat, readUint, uintBytes } from '../platform/bytes.js'
import type { Argon2Cost, Pbkdf2Cost, ScryptCost } from '../platform/index.js'
import type { CostValues, PasswordKdf } from './password-kdfs.js'

/** What a password suite spends on each derivation. Fields left out keep their defaults. */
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
