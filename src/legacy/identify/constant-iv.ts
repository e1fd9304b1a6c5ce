// Finds values that store no IV. Most come to light through a second look at each reading that takes
// the first block for one. Those of one block, and CTR, need a search of their own.
import { concat } from '../../platform/bytes.js'
import { isAscii, type LegacyBlob, printableText } from '../engine/blob.js'
import { withoutStoredIv } from '../formats/node/node-cipheriv.js'
import { type Candidate, type Secrets, toCandidate } from './candidates.js'
import {
  type Finding,
  type Fit,
  isConvincing,
  isModeShown,
  isRepeatedBy,
  knownIn,
} from './finding.js'
import {
  areCiphertext,
  BLOCK,
  distinct,
  type FirstBlock,
  isPlainlyIv,
  likeness,
  likenessOfIv,
  masked,
} from './first-block.js'
import { extended, findByOpening, type Search } from './search.js'

const IV_SOURCES = ['zeros', 'key', 'secret', 'secret-md5'].map((ivFrom) => ({ ivFrom }))
const ASCII_ZEROS = '0'.repeat(16)
const TUTORIAL_IVS = [
  { iv: ASCII_ZEROS },
  { iv: '1234567890123456' },
  { iv: '0123456789012345' },
  { iv: '0123456789abcdef' },
  { iv: '0102030405060708' },
  { iv: '1234567891011121' },
  { iv: '000102030405060708090a0b0c0d0e0f', ivEncoding: 'hex' },
  { iv: '0102030405060708090a0b0c0d0e0f10', ivEncoding: 'hex' },
  // Of Triple DES.
  { iv: '12345678' },
  { iv: '01234567' },
  { iv: '0102030405060708', ivEncoding: 'hex' },
  { iv: '1234567890abcdef', ivEncoding: 'hex' },
]

/** A wrong IV in ASCII often gives printable text too, so the text must be this likely, in bits. */
const LIKELY_ENOUGH = 8
/** More bits than any text gives, and fewer than the known value does. */
const CERTAIN = 2 ** 16

/** The findings whose first block may be data. */
export function inDoubt({ findings }: Fit): (Finding & { firstBlock: FirstBlock })[] {
  // Past one block, only CBC and CFB recover from a wrong IV, and no guess has CFB after an IV.
  if (findings.some((one) => one.sharedEvidence !== undefined) && isModeShown(findings)) return []
  return findings.flatMap(({ firstBlock, ...finding }) =>
    firstBlock === undefined || isPlainlyIv(firstBlock) ? [] : [{ ...finding, firstBlock }],
  )
}

/** What comes from a secret is listed before the constants, lest one of them spell that secret. */
function withEachIv(candidate: Candidate, secrets: Secrets): Candidate[] {
  const bare = withoutStoredIv(candidate.options)
  const given = [...secrets.keys()].filter((index) => typeof secrets[index] === 'string')
  const variant = (options: object, secretOptions = {}): Candidate | [] =>
    toCandidate({ ...candidate, options: { ...bare, ...options }, secretOptions }, secrets) ?? []
  return [
    ...IV_SOURCES.map((options) => variant(options)),
    ...given.flatMap((iv) =>
      [{}, { ivEncoding: 'hex' }, { ivEncoding: 'base64' }].map((one) => variant(one, { iv })),
    ),
    ...TUTORIAL_IVS.map((options) => variant(options)),
  ].flat()
}

/** The tutorials' IVs are near so many others that each needs more to speak for it. */
function hasTutorialIv({ options: { iv } }: Candidate): boolean {
  return iv !== undefined && iv !== ASCII_ZEROS
}

/** In bits. */
const RARITY_OF_TUTORIAL_IV = 12

/** A block of DES is so short that a wrong IV, even a random one, often gives text. */
function hasShortIvFromSecret({ candidate: { options }, findings }: Fit): boolean {
  return (options.ivFrom ?? 'zeros') !== 'zeros' && findings.some((one) => one.blockLength < BLOCK)
}

/**
 * The fits whose IV is too weak a guess for a reader: one that changes only a few characters if the
 * writer's was merely like it, and any guess that is `ranked` below such a one.
 */
export function withWeakIv(ranked: readonly Fit[]): Fit[] {
  const guesses = ranked.filter((fit) => fit.isIvGuessed && knownIn(fit).length === 0)
  const first = guesses.findIndex(
    (fit) => hasTutorialIv(fit.candidate) || hasShortIvFromSecret(fit),
  )
  return first < 0 ? [] : guesses.slice(first)
}

interface Trial {
  readonly fit: Fit
  /** The evidence for its IV. */
  readonly bits: number
  /** Whether it gives text for every first block that was in doubt. */
  readonly isComplete: boolean
}

/** Weighs `whole`, which reads the first block as data, against `cut`, which reads it as the IV. */
function weigh(whole: Fit, cut: Fit): Trial {
  const doubted = inDoubt(cut)
  const excerpts = new Map(whole.findings.map(({ sample, excerpt }) => [sample, excerpt]))
  const explained = doubted.filter(({ sample }) => excerpts.has(sample))
  const others = doubted.filter(({ sample }) => !excerpts.has(sample))
  const [first] = explained
  const refuted = { fit: whole, bits: -CERTAIN, isComplete: false }
  // The right IV opens every row that stores none.
  if (first === undefined || areCiphertext(others.map((one) => one.firstBlock))) return refuted

  const { length } = first.firstBlock.stored
  const starts = explained.map(({ sample }) =>
    (excerpts.get(sample) as Uint8Array).subarray(0, length),
  )
  const isComplete = others.length === 0
  if (knownIn(whole).length > 0) return { fit: whole, bits: Number.MAX_VALUE, isComplete }
  // Noise passes for Latin-1 a thousand times as often as for UTF-8.
  const isLenient = whole.findings.every(({ content }) => content.discount > 0)
  if (isLenient && likeness(concat(...starts)) < 2 * LIKELY_ENOUGH) return refuted
  const mask = masked(first.firstBlock).map((byte, i) => byte ^ (starts[0]?.[i] ?? 0))
  if (!isAscii(mask)) {
    // A guess that looks random is right or gives noise. Of many rows, one's noise may be printable.
    const isAlone = !isComplete && distinct(explained.map((one) => one.firstBlock)).length === 1
    const bits = isAlone ? likeness(starts[0] as Uint8Array) : CERTAIN
    return { fit: length < BLOCK ? { ...whole, isIvGuessed: true } : whole, bits, isComplete }
  }

  // The padding of a value shorter than a block confirms the end of the IV.
  const confirmed = Math.max(0, ...whole.findings.map(({ excerpt }) => length - excerpt.length))
  const rests = explained.map(({ excerpt }) => excerpt)
  const rarity = hasTutorialIv(whole.candidate) ? RARITY_OF_TUTORIAL_IV : 0
  const bits = likenessOfIv(mask, starts, rests) + 7 * confirmed - rarity
  return { fit: { ...whole, isIvGuessed: true }, bits, isComplete }
}

async function tryIvs(cut: Fit, search: Search): Promise<Trial[]> {
  if (cut.candidate.format !== 'node-cipheriv' || inDoubt(cut).length === 0) return []
  const trials: Trial[] = []
  for (const candidate of withEachIv(cut.candidate, search.secrets)) {
    const [whole] = await findByOpening([candidate], search)
    if (whole && !trials.some(({ fit }) => isRepeatedBy(whole, fit))) trials.push(weigh(whole, cut))
  }
  return trials.sort((a, b) => b.bits - a.bits)
}

/** pgcrypto's CBC under DES or Blowfish, which no trial covers: encrypt_iv writes the same shape. */
function assumesZeros({ candidate: { format, options }, findings }: Fit): boolean {
  const isOldCipher = /^(3?des|bf|cast5)(-cbc)?$/.test(String(options.type))
  return format === 'pgcrypto-raw' && isOldCipher && findings.every(({ isBare }) => isBare)
}

function beginsLikeText(fit: Fit): boolean {
  const starts = fit.findings.map(({ excerpt }) => excerpt.subarray(0, BLOCK / 2))
  return knownIn(fit).length > 0 || likeness(concat(...starts)) > 0
}

function withoutIv({ candidate }: Fit, findings: readonly Finding[]): Fit {
  const isOurs = candidate.format === 'node-cipheriv'
  const options = isOurs ? withoutStoredIv(candidate.options) : candidate.options
  return { candidate: { ...candidate, options }, findings, lacksIv: true }
}

/**
 * Adds the readings under a constant IV that explain the first block. A reading that would drop
 * that block is left out, or marked as lacking its IV.
 */
export async function withConstantIvs(fits: readonly Fit[], search: Search): Promise<Fit[]> {
  const wholes: Fit[] = []
  const disbelieved: Fit[] = []
  const reported = new Set<number>()
  const storeNoIv = new Set<number>()
  for (const fit of fits) {
    for (const [i, trial] of (await tryIvs(fit, search)).entries()) {
      const isBelieved = i === 0 && trial.bits >= LIKELY_ENOUGH
      for (const { sample } of trial.fit.findings) {
        if (isBelieved) reported.add(sample)
        if (isBelieved || trial.isComplete) storeNoIv.add(sample)
      }
      if (isBelieved) wholes.push(trial.fit)
      else disbelieved.push(trial.fit)
    }
  }

  for (const { sample } of besideLoneBlocks(fits, search.blobs)) storeNoIv.add(sample)

  // Several formats share a layout, so what is learnt of a sample holds for them all.
  const others = fits.flatMap((fit) => {
    // A format whose IV is always zeros has made one of the same guesses.
    const twin = wholes.find((whole) => isRepeatedBy(fit, whole))
    if (twin !== undefined) return { ...fit, isIvGuessed: twin.isIvGuessed }
    const isChained = fit.findings.some((one) => one.ciphertextLength > one.blockLength)
    if (isChained && disbelieved.some((whole) => isRepeatedBy(fit, whole))) return []
    if (assumesZeros(fit)) return beginsLikeText(fit) ? { ...fit, isIvGuessed: true } : []
    const doubted = inDoubt(fit)
    const dropsData =
      doubted.some(({ sample }) => storeNoIv.has(sample)) ||
      areCiphertext(doubted.map((one) => one.firstBlock))
    if (!dropsData) return fit
    const unread = fit.findings.filter(({ sample }) => !reported.has(sample))
    for (const { sample } of unread) reported.add(sample)
    return withoutIv(fit, unread)
  })
  return [...wholes, ...others]
}

/** A name for the spelling and the length of a blob, less `cut` bytes. Undefined for mere text. */
function shapeOf(blob: LegacyBlob | undefined, cut = 0): string | undefined {
  const bytes = blob?.bytes('bytes')
  if (!blob || !bytes || printableText(bytes) !== undefined) return undefined
  const { text } = blob
  const length = bytes.length - cut
  if (text === undefined) return `${length} bytes`
  if (blob.bytes('hex')) return `${length} in hex`
  // A word of 22 letters would pass for a block in base64 without its padding.
  return text.length % 4 === 0 ? `${length} in base64` : undefined
}

/**
 * The findings whose first block is shown to be data by a sample that would be an IV with nothing
 * after it. CBC with its padding writes no such thing, so that is a short value, and the longer values
 * that are spelt like it have no IV in them either.
 */
function besideLoneBlocks(fits: readonly Fit[], blobs: Search['blobs']): Finding[] {
  const convincing = fits.filter(({ findings }) => isConvincing(findings))
  const opened = new Set(convincing.flatMap(({ findings }) => findings.map(({ sample }) => sample)))
  return convincing.flatMap((fit) => {
    if (knownIn(fit).length > 0) return []
    const strays = blobs.filter(
      (blob, sample) => blob && !opened.has(sample) && !fit.candidate.reading.parse(blob),
    )
    const shapes = new Set(strays.flatMap((blob) => shapeOf(blob) ?? []))
    return fit.findings.filter(
      ({ sample, ciphertextLength, firstBlock }) =>
        firstBlock?.decrypted &&
        !isPlainlyIv(firstBlock) &&
        shapes.has(shapeOf(blobs[sample], ciphertextLength) ?? ''),
    )
  })
}

/** There are many IVs to try, so they meet the other samples only if they read one of these. */
const TRIAL_SAMPLES = 8

function isOneBlock({ findings }: Fit): boolean {
  return findings.every((one) => one.isBare && one.ciphertextLength <= one.blockLength)
}

/**
 * A lone block under a wrong IV in ASCII is often printable. Where no padding came off it, nothing
 * speaks for a guessed IV, and a reading that needs none must look like something that people store.
 */
export function mayHaveWrongIv(fit: Fit): boolean {
  const { findings, isIvGuessed } = fit
  const unpadded = findings.filter(
    (one) =>
      !one.isProven && one.sharedEvidence === undefined && one.content.length === one.blockLength,
  )
  if (!isOneBlock(fit) || knownIn(fit).length > 0 || 2 * unpadded.length <= findings.length)
    return false
  const bits = likeness(concat(...unpadded.map(({ excerpt }) => excerpt)))
  return isIvGuessed === true || bits < LIKELY_ENOUGH * unpadded.length
}

function withoutIvs(candidate: Candidate, { secrets }: Search): Candidate[] {
  const { format, options } = candidate
  if (format !== 'node-cipheriv' || options.layout !== 'iv|ct') return []
  if (options.algorithm !== 'aes-256-ctr') return withEachIv(candidate, secrets)
  // With no padding to check, every further IV is another chance for garbage to pass.
  return ['zeros', 'key'].flatMap(
    (ivFrom) =>
      toCandidate({ ...candidate, options: { ...options, layout: 'ct', ivFrom } }, secrets) ?? [],
  )
}

/** Runs only where `fits` leave something to explain. */
export async function findBare(
  candidates: readonly Candidate[],
  fits: readonly Fit[],
  search: Search,
): Promise<Fit[]> {
  const { blobs, hasKnown } = search
  const settled = fits.filter(
    (fit) =>
      isConvincing(fit.findings, blobs.length) && !isOneBlock(fit) && isModeShown(fit.findings),
  )
  if (settled.some((fit) => !hasKnown || knownIn(fit).length > 0)) return []

  const bare = candidates.flatMap((candidate) => withoutIvs(candidate, search))
  let places = hasKnown ? blobs.length : TRIAL_SAMPLES
  const few = blobs.map((blob) =>
    blob && places > 0 && bare.some(({ reading }) => reading.parse(blob)) && places--
      ? blob
      : undefined,
  )
  const found: Fit[] = []
  for (const trial of await findByOpening(bare, { ...search, blobs: few })) {
    const fit = await extended(trial, blobs.keys(), search)
    const isCtr = fit.candidate.options.algorithm === 'aes-256-ctr'
    if (isCtr || isOneBlock(fit) || knownIn(fit).length > 0)
      found.push({ ...fit, isIvGuessed: !isCtr })
  }
  return found
}

/** ECB and CBC with an IV of zeros differ only from the second block on. */
export function withEcbDoubts(fits: readonly Fit[]): Fit[] {
  const ecb = fits.filter(
    (fit) => isOneBlock(fit) && /\becb\b/i.test(Object.values(fit.candidate.options).join()),
  )
  return fits.map((fit) =>
    ecb.some((other) => isRepeatedBy(fit, other)) ? { ...fit, mayBeEcb: true } : fit,
  )
}
