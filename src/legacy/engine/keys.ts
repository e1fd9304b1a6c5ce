// The ways in which old writers got from a secret to a key.
import { malformed } from '../../errors.js'
import { fingerprint } from '../../kdf/cache.js'
import {
  argon2id,
  type CostValues,
  checkCost,
  derivation,
  NODE_SCRYPT,
  type PasswordKdf,
  pbkdf2,
  scrypt,
} from '../../kdf/password-kdfs.js'
import type { LegacyTools } from '../../keyring/door.js'
import type { Limits } from '../../limits.js'
import { concat, NO_BYTES, utf8 } from '../../platform/bytes.js'
import { toBase64Url } from '../../platform/encoding.js'
import { type Argon2Cost, type Digest, type KdfInput, platform } from '../../platform/index.js'
import { bytesToText, hkdf } from '../../platform/node/foreign.js'
import { immediately, perform, type Task } from '../../task.js'

/** Below this many microseconds, a derivation costs less than a trip to another thread. */
export const SLOW = 50

/** The derivations of one attempt on one blob. They are cached only if it succeeds. */
export class Deriver {
  readonly limits: Limits
  readonly #tools: LegacyTools
  readonly #derived = new Map<string, Uint8Array>()
  readonly #handedOut: Uint8Array[] = []

  constructor(tools: LegacyTools) {
    this.limits = tools.limits
    this.#tools = tools
  }

  /** The key is good until `wipe`. */
  *derive(
    kdf: PasswordKdf,
    cost: CostValues,
    input: KdfInput,
    retention: WhenToCache,
  ): Task<Uint8Array> {
    const key = yield* this.#obtain(kdf, cost, input, retention)
    this.#handedOut.push(key)
    return key
  }

  *#obtain(
    kdf: PasswordKdf,
    cost: CostValues,
    input: KdfInput,
    retention: WhenToCache,
  ): Task<Uint8Array> {
    checkCost(kdf, cost, this.limits, malformed)
    const step = derivation(kdf, input, cost)
    if (microseconds(kdf, cost) < SLOW) return step.sync()
    if (retention === 'never') return yield* perform(step)

    const { cache } = this.#tools
    const secret = fingerprint('legacy', input.password)
    const name = [
      secret,
      kdf.name,
      Object.values(cost),
      input.length,
      toBase64Url(input.salt),
    ].join(' ')
    const cached = this.#derived.get(name) ?? cache.legacyKeys.get(name)
    cache.counts[cached === undefined ? 'misses' : 'hits']++
    if (cached !== undefined) return cached

    const key = yield* cache.derive(name, step)
    if (retention === 'always') cache.legacyKeys.keep(name, key)
    else this.#derived.set(name, key)
    return key
  }

  keepDerived(): void {
    for (const [name, key] of this.#derived) this.#tools.cache.legacyKeys.keep(name, key)
  }

  /** It forgets them too, so that no key of zeros is ever handed out or cached. */
  wipe(): void {
    for (const key of this.#handedOut.splice(0)) key.fill(0)
    this.#derived.clear()
  }
}

/** A key from configuration alone is right for the reader, whatever becomes of one blob. */
type WhenToCache = 'always' | 'if it opens' | 'never'

/** Rough, and only for putting attempts in order. */
function microseconds(kdf: PasswordKdf, cost: CostValues): number {
  return kdf.work(cost) * (kdf === argon2id ? 1 : 0.4)
}

export interface KeySource {
  readonly cost: number
  /** `salt` is the blob's, if it has one. */
  get(length: number, salt: Uint8Array | undefined, deriver: Deriver): Task<Uint8Array>
}

function instant(compute: (length: number, salt: Uint8Array | undefined) => Uint8Array): KeySource {
  return { cost: 1, get: (length, salt) => immediately(compute(length, salt)) }
}

/** A key that is known in advance. A cipher with a shorter key takes its start. */
export function fixedKey(key: Uint8Array): KeySource {
  return instant((length) => key.subarray(0, length))
}

export function hashedKey(secret: Uint8Array, digest: Digest): KeySource {
  return fixedKey(platform.hash(digest, secret))
}

/** The characters that spell a hash, taken as the key's bytes. */
export function spelledHashKey(
  secret: Uint8Array,
  digest: Digest,
  spelling: 'hex' | 'base64',
): KeySource {
  return fixedKey(utf8(bytesToText(platform.hash(digest, secret), spelling)))
}

/** Cut or filled with zeros, as PHP and pgcrypto do with a key or an IV. */
export function fitted(bytes: Uint8Array, length: number): Uint8Array {
  return Uint8Array.from({ length }, (_, i) => bytes[i] ?? 0)
}

/** Computes once for each length, where the blob has no salt to make every key differ. */
function salted(
  fixedSalt: Uint8Array | undefined,
  compute: (length: number, salt: Uint8Array) => Uint8Array,
): KeySource {
  const constant = new Map<number, Uint8Array>()
  return instant((length, blobSalt) => {
    if (blobSalt !== undefined) return compute(length, blobSalt)
    const key = constant.get(length) ?? compute(length, fixedSalt ?? NO_BYTES)
    constant.set(length, key)
    return key
  })
}

/** OpenSSL's EVP_BytesToKey, which Node no longer exposes. */
export function evpKey(
  password: Uint8Array,
  digest: Digest,
  fixedSalt?: Uint8Array,
  iterations = 1,
): KeySource {
  const { get } = salted(fixedSalt, (length, salt) => {
    let output: Uint8Array = NO_BYTES
    for (let block: Uint8Array = NO_BYTES; output.length < length; output = concat(output, block)) {
      block = platform.hash(digest, block, password, salt)
      for (let round = 1; round < iterations; round++) block = platform.hash(digest, block)
    }
    return output.subarray(0, length)
  })
  return {
    cost: iterations,
    get(length, salt, deriver) {
      checkCost(pbkdf2(digest), { iterations }, deriver.limits, malformed)
      return get(length, salt, deriver)
    },
  }
}

export function hkdfKey(
  secret: Uint8Array,
  digest: Digest,
  info: Uint8Array,
  fixedSalt?: Uint8Array,
): KeySource {
  return salted(fixedSalt, (length, salt) => hkdf(digest, secret, salt, info, length))
}

function slowKey(
  kdf: PasswordKdf,
  cost: CostValues,
  password: Uint8Array,
  fixedSalt?: Uint8Array,
): KeySource {
  return {
    cost: microseconds(kdf, cost),
    get(length, blobSalt, deriver) {
      const input = { password, salt: blobSalt ?? fixedSalt ?? NO_BYTES, length }
      return deriver.derive(kdf, cost, input, blobSalt === undefined ? 'always' : 'if it opens')
    },
  }
}

export function pbkdf2Key(
  password: Uint8Array,
  digest: Digest,
  iterations: number,
  fixedSalt?: Uint8Array,
): KeySource {
  return slowKey(pbkdf2(digest), { iterations }, password, fixedSalt)
}

export function scryptKey(
  password: Uint8Array,
  fixedSalt?: Uint8Array,
  cost = NODE_SCRYPT,
): KeySource {
  return slowKey(scrypt, cost, password, fixedSalt)
}

export function argon2Key(password: Uint8Array, cost: Argon2Cost): KeySource {
  return slowKey(argon2id, cost, password)
}
