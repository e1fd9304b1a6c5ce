// Values with no stored IV that a reading with one cannot lead to: those of one block, and CTR.

import { concat } from '../../platform/bytes.js'
import { type Candidate, toCandidate } from './candidates.js'
import { LIKELY_ENOUGH, withEachIv } from './constant-iv.js'
import { type Fit, isConvincing, isModeShown, isRepeatedBy, knownIn } from './finding.js'
import { BLOCK } from './first-block.js'
import { extended, findByOpening, type Search } from './search.js'
import { likeness } from './text-likeness.js'

/** There are many IVs to try, so they meet the other samples only if they read one of these. */
const TRIAL_SAMPLES = 8

function isOneBlock({ findings }: Fit): boolean {
  return findings.every(({ isBare, ciphertextLength }) => isBare && ciphertextLength <= BLOCK)
}

/**
 * A lone block under a wrong IV in ASCII is often printable. Where no padding came off it, nothing
 * speaks for a guessed IV, and a reading that needs none must look like something that people store.
 */
export function mayHaveWrongIv(fit: Fit): boolean {
  const { findings, isIvGuessed } = fit
  const unpadded = findings.filter(
    (one) => !one.isProven && one.sharedEvidence === undefined && one.content.length === BLOCK,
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
