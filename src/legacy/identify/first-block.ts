// Whether the block that a reading takes for the IV is one, and how much a guessed IV makes it
// resemble what people store.
//
// CBC and CFB need only the block before to decrypt a block. So where no IV is stored, a reading
// that takes the first block for one gives all the rest of the text, and looks right.
import { concat } from '../../platform/bytes.js'
import { toHex } from '../../platform/encoding.js'
import { isAscii, printableText } from '../engine/blob.js'

/** Of AES, in bytes. */
export const BLOCK = 16

export interface FirstBlock {
  readonly stored: Uint8Array
  /** In CBC only. */
  readonly decrypted: Uint8Array | undefined
  /** The text after it begins in the middle of a character. */
  readonly splitsCharacter: boolean
}

/** A real IV is called ciphertext only on evidence that has a chance of 2^-16, by one of five tests. */
const CONVINCING_BITS = 16

/** Bytes of text tend to agree in their top bit, in their top three, and altogether. */
const TOP_BITS = [1, 3, 8]

/** Whether this is UTF-8 that has lost its start. Latin-1 may begin alike, but does not go on so. */
export function beginsMidCharacter(bytes: Uint8Array): boolean {
  const start = bytes.findIndex((byte) => byte >> 6 !== 0b10)
  const rest = bytes.subarray(start)
  return start >= 1 && start <= 3 && !isAscii(rest) && printableText(rest) !== undefined
}

/** Whether the bytes are text up to `length`, but for a character that is cut there, and not after. */
export function turnsToNoise(bytes: Uint8Array, length: number): boolean {
  const isTextTo = (end: number): boolean =>
    [0, 1, 2, 3].some((cut) => printableText(bytes.subarray(0, end - cut)) !== undefined)
  return isTextTo(length) && !isTextTo(bytes.length)
}

/** Text or zeros, which ciphertext is not. One block of DES in 256 is ASCII by chance. */
export function isPlainlyIv({ stored }: FirstBlock): boolean {
  return stored.length < BLOCK ? stored.every((byte) => byte === 0) : isAscii(stored)
}

/** A repeated block is no new evidence: some writers store the same IV in every row. */
export function distinct(blocks: readonly FirstBlock[]): FirstBlock[] {
  return [...new Map(blocks.map((block) => [toHex(block.stored), block])).values()]
}

/** If the block is ciphertext, this is its plaintext XOR a constant. */
export function masked({ stored, decrypted }: FirstBlock): Uint8Array {
  return decrypted ?? stored
}

/** Chernoff's bound: so many hits, each with a chance of 2^-bits, have a chance of 2^-result at most. */
function surprise(hits: readonly boolean[], bits: number): number {
  const count = hits.filter(Boolean).length
  const share = count / hits.length
  const chance = 2 ** -bits
  if (!(share > chance)) return 0
  const misses = hits.length - count
  const ofMisses = misses === 0 ? 0 : misses * Math.log2((1 - share) / (1 - chance))
  return count * (Math.log2(share) + bits) + ofMisses
}

/** The XOR of each block with the next, in which a constant cancels out. */
function differences(blocks: readonly Uint8Array[]): number[][] {
  return blocks
    .slice(1)
    .map((block, i) => [...block].map((byte, j) => byte ^ (blocks[i]?.[j] ?? 0)))
}

/** An IV, however it was chosen, has nothing to do with the key, and so decrypts to noise. */
function surpriseOfDecrypted(blocks: readonly Uint8Array[]): number {
  const changes = differences(blocks).flat()
  const bytes = blocks.flatMap((block) => [...block])
  return Math.max(
    ...TOP_BITS.map((bits) =>
      surprise(
        changes.map((byte) => byte >> (8 - bits) === 0),
        bits,
      ),
    ),
    surprise(
      bytes.map((byte) => byte < 0x80),
      1,
    ),
    // Only some rows of a column may lack their IV.
    surprise(blocks.map(isAscii), blocks[0]?.length ?? 0),
  )
}

/** A stored IV may be a counter or hold a time. Those change in a few places, or in top bits too. */
function surpriseOfStored(blocks: readonly Uint8Array[]): number {
  const changes = differences(blocks)
  const [first = []] = changes
  const places = [...first.keys()].filter((j) => changes.some((change) => change[j] !== 0))
  if (places.length <= first.length / 2 || changes.flat().some((byte) => byte >= 0x80)) return 0
  return changes.length * first.length
}

/** Whether the blocks show that they, or some of them, are ciphertext under a constant IV. */
export function areCiphertext(all: readonly FirstBlock[]): boolean {
  const blocks = distinct(all.filter((block) => !isPlainlyIv(block)))
  if (blocks.some((block) => block.splitsCharacter)) return true
  const measure = blocks[0]?.decrypted === undefined ? surpriseOfStored : surpriseOfDecrypted
  return measure(blocks.map(masked)) >= CONVINCING_BITS
}

const LETTERS = 'etaoinsrhldcumfpgwybvkxjqz'

function isDigit(byte: number): boolean {
  return byte >= 0x30 && byte <= 0x39
}

/** Rough shares of the bytes in names, addresses, numbers and JSON. */
function usualShare(byte: number): number {
  const character = String.fromCharCode(byte)
  const rank = byte < 0x80 ? LETTERS.indexOf(character.toLowerCase()) : -1
  if (rank >= 0) return (byte >= 0x61 ? 0.055 : 0.012) * 0.9 ** rank
  if (character === ' ') return 0.06
  if (/[\d."-]/.test(character)) return 0.018
  if (/[,:@/_+{]/.test(character) || byte >= 0x80) return 0.005
  return byte < 0x20 ? 0.0001 : 0.0005
}

const USUAL = Array.from({ length: 256 }, (_, byte) => usualShare(byte))

/** The same for the IVs that people make up, which are mostly digits, hex or words. */
const IN_AN_IV = USUAL.map((share, byte) => share / 2 + (isDigit(byte) ? 0.04 : 0.001))

/** In bits, how much likelier the bytes are as text than as random ASCII. */
export function likeness(bytes: Uint8Array): number {
  return bytes.reduce((sum, byte) => sum + Math.log2(128 * (USUAL[byte] as number)), 0)
}

/** The usual shares, moved up to half of the way towards those of `texts`. */
function sharesLike(texts: readonly Uint8Array[]): number[] {
  const bytes = concat(...texts)
  const shares = [...USUAL]
  for (const byte of bytes) shares[byte] = (shares[byte] as number) + 1 / Math.max(16, bytes.length)
  return shares
}

/**
 * In bits, how much likelier it is that `iv`, which gave the first blocks `starts`, is right than
 * that some other ASCII is. `rests` is the text after those blocks, which no IV changes.
 */
export function likenessOfIv(
  iv: Uint8Array,
  starts: readonly Uint8Array[],
  rests: readonly Uint8Array[],
): number {
  const shares = sharesLike(rests)
  return iv.reduce((bits, guess, place) => {
    // A byte that several rows have in this place counts once.
    const bytes = new Set(starts.map((start) => start[place] as number))
    let oddsAgainst = 0
    for (let rival = 0; rival < 0x80; rival++) {
      let odds = IN_AN_IV[rival] as number
      for (const byte of bytes)
        odds *= (shares[byte ^ guess ^ rival] as number) / (shares[byte] as number)
      oddsAgainst += odds
    }
    // One unusual place, such as a capital, must not outweigh all the others.
    // Nor does a place for digits count against it, though letters are more usual.
    const mostAgainst = bytes.size > 2 && [...bytes].every(isDigit) ? 0 : 10
    return bits - Math.min(mostAgainst, Math.log2(oddsAgainst))
  }, 0)
}
