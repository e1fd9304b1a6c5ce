// Tries the candidates on the samples, and spares the work that earlier samples make needless. With
// no secret, it goes by their shape alone.
import { platform } from '../../platform/index.js'
import { LegacyBlob } from '../engine/blob.js'
import type { Attempt } from '../engine/format.js'
import { SLOW } from '../engine/keys.js'
import type { Candidate, Secrets } from './candidates.js'
import { type Finding, type Fit, isConvincing, isModeShown, knownIn } from './finding.js'
import { BLOCK, turnsToNoise } from './first-block.js'

/** After this many samples of one shape have resisted everything, the rest would too. */
const MAX_FAILURES = 3

export interface Search {
  /** An envelope leaves a gap. */
  readonly blobs: readonly (LegacyBlob | undefined)[]
  readonly secrets: Secrets
  readonly hasKnown: boolean
  open(pair: Pair, sample: number, takesBinary?: boolean): Promise<Finding | undefined>
}

export type Pair = [Candidate, Attempt]

/** The candidates that can parse the blob. A marker rules the unmarked ones out. */
export function fitting(candidates: readonly Candidate[], blob: LegacyBlob): Pair[] {
  const marked = candidates.filter(({ reading }) => reading.isMarked?.(blob))
  return (marked.length > 0 ? marked : candidates).flatMap((candidate): Pair[] => {
    const attempt = candidate.reading.parse(blob)
    return attempt === undefined ? [] : [[candidate, attempt]]
  })
}

function toFits(all: readonly Finding[]): Fit[] {
  return [...new Set(all.map((one) => one.candidate))].map((candidate) => ({
    candidate,
    findings: all.filter((one) => one.candidate === candidate),
  }))
}

/** Rows of one column mostly share a writer, so what has worked is tried before all the rest. */
export async function findByOpening(
  candidates: readonly Candidate[],
  search: Search,
): Promise<Fit[]> {
  const findings: Finding[] = []
  const failuresByShape = new Map<string, number>()

  async function open(blob: LegacyBlob, sample: number): Promise<Finding[]> {
    const worked = new Set(findings.map((one) => one.candidate))
    const again = await tryAll(fitting([...worked], blob), sample, search)
    if (again.some((one) => isConvincing([one]))) return again

    const others = fitting(candidates, blob).filter(([candidate]) => !worked.has(candidate))
    const shape = [...new Set(others.map(([{ format }]) => format))].join()
    const failures = failuresByShape.get(shape) ?? 0
    // The cheap ones are always worth a try.
    const worthTrying =
      failures < MAX_FAILURES ? others : others.filter(([, { cost }]) => cost < SLOW)
    const fresh = await tryAll(worthTrying, sample, search)
    if (fresh[0]?.isProven) return fresh
    failuresByShape.set(shape, failures + 1)
    return [...again, ...fresh]
  }

  for (const [sample, blob] of search.blobs.entries()) {
    if (blob !== undefined) findings.push(...(await open(blob, sample)))
  }
  return toFits(findings)
}

/** Tries a fit on more samples. One that gives a known binary value takes any result. */
export async function extended(fit: Fit, samples: Iterable<number>, search: Search): Promise<Fit> {
  const findings = new Map(fit.findings.map((one) => [one.sample, one]))
  const takesBinary = knownIn(fit).some(({ content }) => content.kind === 'binary')
  for (const sample of takesBinary ? search.blobs.keys() : samples) {
    const blob = findings.has(sample) ? undefined : search.blobs[sample]
    const attempt = blob && fit.candidate.reading.parse(blob)
    const finding = attempt && (await search.open([fit.candidate, attempt], sample, takesBinary))
    if (finding) findings.set(sample, finding)
  }
  return { ...fit, findings: [...findings.values()].sort((a, b) => a.sample - b.sample) }
}

/** Settings that were found late may read the earlier samples of their format too. */
export async function completed(fits: readonly Fit[], search: Search): Promise<Fit[]> {
  const complete: Fit[] = []
  for (const fit of fits) {
    const kin = fits.filter(({ candidate }) => candidate.format === fit.candidate.format)
    const samples = kin.flatMap(({ findings }) => findings.map(({ sample }) => sample))
    const isWorthIt = !fit.lacksIv && isConvincing(fit.findings)
    complete.push(isWorthIt ? await extended(fit, new Set(samples), search) : fit)
  }
  return complete
}

/**
 * CTR, CFB and OFB read one block alike. A sample that turns to noise after that block shows that
 * the fit has the wrong one, which would change the end of values that are only a little longer.
 */
async function hasWrongMode({ candidate, findings }: Fit, search: Search): Promise<boolean> {
  if (isModeShown(findings)) return false
  for (const [sample, blob] of search.blobs.entries()) {
    const attempt = blob && candidate.reading.parse(blob)
    const shared = attempt?.sharedLength ?? Number.POSITIVE_INFINITY
    if (!attempt || attempt.ciphertextLength <= shared) continue
    const { excerpt } = (await search.open([candidate, attempt], sample, true)) ?? {}
    if (excerpt && turnsToNoise(excerpt, shared)) return true
  }
  return false
}

/** Leaves out the fits that a longer sample shows to have the wrong mode. */
export async function inRightMode(fits: readonly Fit[], search: Search): Promise<Fit[]> {
  const kept: Fit[] = []
  for (const fit of fits) if (!(await hasWrongMode(fit, search))) kept.push(fit)
  return kept
}

const keepsPadding = ({ content }: Finding): boolean =>
  content.leftovers.some(({ kind, mayBeChance }) => kind === 'padding' && !mayBeChance)

/** A tag verifies whether or not the reader takes the padding off, so look for one that does. */
async function unpadded(proven: Finding, pairs: Pair[], search: Search): Promise<Finding> {
  const kin = pairs.filter(([{ format }]) => format === proven.candidate.format)
  for (const pair of keepsPadding(proven) ? kin : []) {
    const finding = await search.open(pair, proven.sample)
    if (finding?.isProven && !keepsPadding(finding)) return finding
  }
  return proven
}

/** All that are quick count as equal, and so keep the order of the formats. */
const costOf = ([, { cost }]: Pair): number => Math.max(cost, SLOW - 1)

/** The first that is proven, or else all that are plausible. A right key spares the dearer ones. */
async function tryAll(pairs: Pair[], sample: number, search: Search): Promise<Finding[]> {
  const findings: Finding[] = []
  const width = 2 * platform.parallelism()
  let waiting = pairs.toSorted((a, b) => costOf(a) - costOf(b))
  while (waiting.length > 0) {
    const batch = waiting.splice(0, width)
    const results = await Promise.all(batch.map((pair) => search.open(pair, sample)))
    for (const [i, finding] of results.entries()) {
      if (finding === undefined) continue
      if (finding.isProven) return [await unpadded(finding, pairs, search)]
      findings.push(finding)
      if (finding.evidence >= BLOCK)
        waiting = waiting.filter((pair) => costOf(pair) <= costOf(batch[i] as Pair))
    }
  }
  return findings
}

export interface Shape {
  readonly candidate: Candidate
  readonly samples: number[]
  readonly hasMarker: boolean
  readonly particularity: number
}

const isHex = (text: string): boolean => /^[\da-f]+$/i.test(text)

/** How much the candidate asks of a blob, as shown by the near copies that it refuses. */
function particularityOf({ reading }: Candidate, attempt: Attempt, blob: LegacyBlob): number {
  const lengthOf = (copy: string | Uint8Array): number | undefined =>
    reading.parse(new LegacyBlob(copy))?.ciphertextLength
  const { text } = blob
  const bytes = text === undefined ? blob.bytes('bytes') : undefined
  let copies: (string | Uint8Array)[] = []
  if (bytes) copies = [bytes.map((byte, i) => (i < 2 ? ~byte : byte)), bytes.subarray(0, -1)]
  if (text)
    copies = [
      (text.startsWith('a') ? 'bb' : 'aa') + text.slice(2),
      text.slice(0, 8) + text.slice(4),
    ]
  const [needsItsStart, needsItsLength] = copies.map((copy) => lengthOf(copy) === undefined)
  // Hex is valid base64, but base64 is next to never valid hex.
  const misreadsHex =
    text !== undefined &&
    isHex(text) &&
    lengthOf(`${text.slice(0, -1)}w`) === attempt.ciphertextLength
  return (needsItsStart ? 2 : 0) + (needsItsLength ? 1 : 0) - (misreadsHex ? 4 : 0)
}

/** The formats that can parse the samples, the most particular first. */
export function findByShape(candidates: readonly Candidate[], blobs: Search['blobs']): Shape[] {
  const shapes = new Map<Candidate, Shape>()
  for (const [sample, blob] of blobs.entries()) {
    if (blob === undefined) continue
    for (const [candidate, attempt] of fitting(candidates, blob)) {
      const shape = shapes.get(candidate) ?? {
        candidate,
        samples: [],
        hasMarker: candidate.reading.isMarked?.(blob) ?? false,
        particularity: particularityOf(candidate, attempt, blob),
      }
      shape.samples.push(sample)
      shapes.set(candidate, shape)
    }
  }
  const settings = ({ candidate }: Shape): number => Object.keys(candidate.options).length
  const ranked = candidates
    .flatMap((candidate) => shapes.get(candidate) ?? [])
    .sort(
      (a, b) =>
        Number(b.hasMarker) - Number(a.hasMarker) ||
        Number(a.particularity < 0) - Number(b.particularity < 0) ||
        b.samples.length - a.samples.length ||
        b.particularity - a.particularity ||
        settings(a) - settings(b),
    )
  const firstOfEach = new Map<string, Shape>()
  for (const shape of ranked) {
    if (!firstOfEach.has(shape.candidate.format)) firstOfEach.set(shape.candidate.format, shape)
  }
  return [...firstOfEach.values()]
}
