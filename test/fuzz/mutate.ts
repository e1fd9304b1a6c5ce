// Seeded mutations. FUZZ_SEED and FUZZ_SCALE change which, and how many.
import { expect } from 'vitest'
import { EversealError } from '../../src/index.js'
import { SEED } from '../support/helpers.js'

const seed = Number(process.env.FUZZ_SEED ?? SEED)
const scale = Number(process.env.FUZZ_SCALE ?? 1)

/** Gives integers below a bound, from a xorshift generator. */
export function randomFrom(label) {
  let state =
    [...`${seed}${label}`].reduce((hash, unit) => Math.imul(hash, 31) + unit.charCodeAt(0), 7) || 1
  const below = (bound) => {
    state ^= state << 13
    state ^= state >>> 17
    state ^= state << 5
    return (state >>> 0) % Math.max(1, bound)
  }
  const pick = (list) => list[below(list.length)]
  return { below, pick, bytes: (length) => Buffer.from(Array.from({ length }, () => below(256))) }
}

const EDGE_BYTES = [
  0, 1, 0x17, 0x18, 0x1b, 0x1f, 0x40, 0x7f, 0x80, 0x84, 0x9f, 0xbf, 0xc2, 0xd9, 0xf9, 0xff,
]
const TOKENS = [
  ...'$.:*,=|"\\{}[] \n\0-_+/09aA',
  '\\x',
  '0x',
  '==',
  '\ufeff',
  '\r\n',
  'é',
  '🔐',
  'null',
  '1e999',
  '99999999999',
  '__proto__',
]

export function mutateBytes(random, original) {
  let bytes = Buffer.from(original)
  for (let steps = 1 + random.below(3); steps > 0; steps--) {
    // Headers are short, and would otherwise seldom be hit.
    const at = random.below(random.below(2) ? bytes.length : Math.min(bytes.length, 64))
    const [before, after] = [bytes.subarray(0, at), bytes.subarray(at)]
    const span = 1 + random.below(random.pick([1, 4, 40]))
    const parts = random.pick([
      () => [before, Buffer.of(after[0] ^ (1 << random.below(8))), after.subarray(1)],
      () => [before, Buffer.alloc(span, random.pick(EDGE_BYTES)), after.subarray(span)],
      () => [before, random.bytes(span), after],
      () => [before, Buffer.from(random.pick(TOKENS)), after.subarray(random.below(2))],
      () => [before, after.subarray(span)],
      () => [before, after.subarray(0, span), after],
      () => [before],
    ])()
    bytes = Buffer.concat(parts)
  }
  return bytes
}

export const mutateText = (random, text) =>
  mutateBytes(random, text).toString(random.pick(['utf8', 'utf8', 'latin1']))

const ODD_VALUES = [
  null,
  undefined,
  0,
  -1,
  1e21,
  true,
  '',
  'x',
  [],
  {},
  [[]],
  { data: [256, -1] },
  { p: '', h: {} },
  { toString: 1 },
]

/** Changes one place in parsed JSON, or in a record. */
export function mutateTree(random, tree) {
  if (typeof tree === 'string' && random.below(3)) return mutateText(random, tree)
  if (typeof tree !== 'object' || tree === null || tree instanceof Uint8Array || !random.below(8))
    return random.pick(ODD_VALUES)
  const copy = Array.isArray(tree) ? [...tree] : { ...tree }
  const name = random.pick(Object.keys(copy)) ?? 0
  return Object.assign(copy, { [name]: mutateTree(random, copy[name]) })
}

/** Runs `attempt` on generated inputs. It may return, having checked its result, or throw our error. */
export async function fuzz(label, runs, generate, attempt) {
  const random = randomFrom(label)
  let refused = 0
  for (let run = 0; run < runs * scale; run++) {
    const input = generate(random)
    try {
      await attempt(input)
    } catch (error) {
      refused++
      if (error instanceof EversealError) continue
      const shown =
        input instanceof Uint8Array
          ? `hex ${Buffer.from(input).toString('hex')}`
          : JSON.stringify(input)
      throw new Error(`Seed ${seed}, run ${run}, input ${shown?.slice(0, 3000)}`, { cause: error })
    }
  }
  expect(refused).toBeGreaterThan(0)
}

/** As `fuzz`, for a reader that refuses nothing. */
export function always(label, runs, generate, check) {
  const random = randomFrom(label)
  for (let run = 0; run < runs * scale; run++) {
    const input = generate(random)
    try {
      check(input)
    } catch (cause) {
      throw new Error(`Run ${run}, input ${JSON.stringify(input).slice(0, 3000)}`, { cause })
    }
  }
}

/** Low enough that a mutated cost is refused, and not waited for. */
export const LOW_LIMITS = {
  maxPbkdf2Iterations: 4000,
  maxScryptWork: 2 ** 13,
  maxArgon2WorkKiB: 1024,
}
