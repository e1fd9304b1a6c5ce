// AES-SIV (RFC 5297) with one associated string, composed from OpenSSL's AES. Node offers no SIV,
// and AES in JavaScript looks up tables by secret indexes. No branch or index here depends on a secret.
import { type Cipher, createCipheriv } from 'node:crypto'
import { checkNotWiped, copyOf, equalBytes, matchesAt, readUint, writeUint } from '../bytes.js'
import type { Aead } from '../types.js'

const BLOCK = 16
const ZEROS = new Uint8Array(BLOCK)

/** Up to here, encrypting the counter blocks costs less than setting up a CTR context. */
const SHORT = 256
const RECENT = 4

const rawAes = (mode: 'cbc' | 'ecb', key: Uint8Array): Cipher =>
  createCipheriv(
    `aes-${key.length * 8}-${mode}`,
    key,
    mode === 'cbc' ? ZEROS : null,
  ).setAutoPadding(false)

export const aesCtr = (key: Uint8Array, counter: Uint8Array, data: Uint8Array): Uint8Array =>
  createCipheriv(`aes-${key.length * 8}-ctr`, key, counter).update(data)

function xorInto(target: Uint8Array, offset: number, source: Uint8Array, length = BLOCK): void {
  for (let i = 0; i < length; i++)
    target[offset + i] = (target[offset + i] as number) ^ (source[i] as number)
}

/** Multiplies by x in GF(2^128). */
function doubled(block: Uint8Array): Uint8Array {
  const result = new Uint8Array(BLOCK)
  let carry = 0
  for (let i = BLOCK - 1; i >= 0; i--) {
    result[i] = ((block[i] as number) << 1) | carry
    carry = (block[i] as number) >> 7
  }
  result[BLOCK - 1] = (result[BLOCK - 1] as number) ^ (-carry & 0x87)
  return result
}

/** Allocating costs more than the AES of a short message, so those share this. It is left wiped. */
const shared = new Uint8Array(SHORT)
const sharedViews = Array.from({ length: SHORT / BLOCK + 1 }, (_, n) =>
  shared.subarray(0, n * BLOCK),
)

function blocksFor(length: number): Uint8Array {
  const count = Math.max(1, Math.ceil(length / BLOCK))
  return sharedViews[count] ?? new Uint8Array(count * BLOCK)
}

/** What is set up once for a key. Its first half makes the tag, and its second half encrypts. */
class SivKey {
  readonly #cbc: Cipher
  readonly #ecb: Cipher
  readonly #ctrKey: Uint8Array
  /** The last block that `#cbc` gave, which it will mix into the next. Undefined during a call. */
  #chain: Uint8Array | undefined
  /** CMAC's two subkeys: for a last block that is whole, and for one that is padded. */
  readonly #wholeSubkey: Uint8Array
  readonly #paddedSubkey: Uint8Array
  /** S2V's state before the associated string, which depends only on the key. */
  readonly #start: Uint8Array
  /** Its states after the last few associated strings. */
  readonly #recent: { aad: Uint8Array; state: Uint8Array }[] = []

  constructor(key: Uint8Array) {
    this.#ctrKey = key.subarray(key.length / 2)
    this.#cbc = rawAes('cbc', key.subarray(0, key.length / 2))
    this.#ecb = rawAes('ecb', this.#ctrKey)
    this.#wholeSubkey = doubled(this.#cbcMac(new Uint8Array(BLOCK)))
    this.#paddedSubkey = doubled(this.#wholeSubkey)
    this.#start = doubled(this.#cmac(ZEROS))
  }

  /** The synthetic IV, from S2V. */
  tag(aad: Uint8Array, plain: Uint8Array): Uint8Array {
    const state = this.#stateAfter(aad)
    if (plain.length >= BLOCK) return this.#cmac(plain, state)
    const padded = new Uint8Array(BLOCK)
    padded.set(plain)
    padded[plain.length] = 0x80
    const tag = this.#cmac(padded, doubled(state))
    padded.fill(0)
    return tag
  }

  /** Every value of a column has the same associated data, which is no secret. */
  #stateAfter(aad: Uint8Array): Uint8Array {
    for (const known of this.#recent) if (equalBytes(known.aad, aad)) return known.state
    const state = this.#cmac(aad)
    xorInto(state, 0, this.#start)
    if (aad.length <= SHORT && this.#recent.unshift({ aad: copyOf(aad), state }) > RECENT)
      this.#recent.pop()
    return state
  }

  /** CTR, in place. */
  crypt(tag: Uint8Array, data: Uint8Array): void {
    const counter = tag.slice()
    counter[8] = (tag[8] as number) & 0x7f
    counter[12] = (tag[12] as number) & 0x7f
    if (data.length > SHORT) {
      const output = aesCtr(this.#ctrKey, counter, data)
      data.set(output)
      output.fill(0)
      return
    }
    const counters = blocksFor(data.length)
    for (let at = 0; at < counters.length; at += BLOCK) {
      counters.set(counter, at)
      // With bit 31 cleared, a carry never leaves the last four bytes.
      writeUint(counter, 12, 4, readUint(counter, 12, 4) + 1)
    }
    const stream = this.#ecb.update(counters)
    xorInto(data, 0, stream, data.length)
    stream.fill(0)
    counters.fill(0)
  }

  /** CMAC (RFC 4493) of `message`, after `ending` has been XORed into its last 16 bytes. */
  #cmac(message: Uint8Array, ending?: Uint8Array): Uint8Array {
    const blocks = blocksFor(message.length)
    try {
      blocks.set(message)
      if (ending) xorInto(blocks, message.length - BLOCK, ending)
      const isWhole = message.length === blocks.length
      if (!isWhole) blocks.fill(0, message.length)[message.length] = 0x80
      xorInto(blocks, blocks.length - BLOCK, isWhole ? this.#wholeSubkey : this.#paddedSubkey)
      return this.#cbcMac(blocks)
    } finally {
      blocks.fill(0)
    }
  }

  /** As if from an IV of zeros: the chain is mixed in twice, and so cancels out. */
  #cbcMac(blocks: Uint8Array): Uint8Array {
    // If a call was cut short the chain is unknown, and one block of output shows it again.
    const chain = this.#chain ?? this.#cbc.update(ZEROS)
    this.#chain = undefined
    xorInto(blocks, 0, chain)
    const output = this.#cbc.update(blocks)
    const mac = new Uint8Array(BLOCK)
    for (let i = 0; i < BLOCK; i++) chain[i] = mac[i] = output[blocks.length - BLOCK + i] as number
    output.fill(0)
    this.#chain = chain
    return mac
  }
}

/**
 * By the key's array, which is never given other contents, except zeros when it is wiped. OpenSSL's
 * copies of a wiped key are never used again, but last until the array has been collected.
 */
const contexts = new WeakMap<Uint8Array, SivKey>()

function contextOf(key: Uint8Array): SivKey {
  checkNotWiped(key)
  const known = contexts.get(key)
  if (known !== undefined) return known
  const made = new SivKey(key)
  contexts.set(key, made)
  return made
}

/** Some imitations of node:crypto hold output back until `final`, which is never called here. */
export function givesBlocksAtOnce(): boolean {
  const key = new Uint8Array(32)
  try {
    return (
      rawAes('cbc', key).update(ZEROS).length === BLOCK &&
      rawAes('ecb', key).update(ZEROS).length === BLOCK &&
      aesCtr(key, ZEROS, new Uint8Array(BLOCK + 1)).length === BLOCK + 1
    )
  } catch {
    return false
  }
}

export const opensslSiv: Aead = {
  seal(key, _nonce, aad, plain, sealed) {
    const context = contextOf(key)
    const tag = context.tag(aad, plain)
    const body = sealed.subarray(BLOCK)
    body.set(plain)
    context.crypt(tag, body)
    sealed.set(tag)
  },

  open(key, _nonce, aad, sealed, plain) {
    const context = contextOf(key)
    const tag = new Uint8Array(BLOCK)
    for (let i = 0; i < BLOCK; i++) tag[i] = sealed[i] as number
    plain.set(sealed.subarray(BLOCK))
    context.crypt(tag, plain)
    if (matchesAt(tag, 0, context.tag(aad, plain))) return true
    plain.fill(0)
    return false
  },
}
