// How much bytes resemble what people store. It only chooses between readings that all give text.
import { concat } from '../../platform/bytes.js'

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
