// Tries the candidates on the samples, and spares the work that earlier samples make needless.
import { NO_BYTES } from '../../platform/bytes.js'
import { platform } from '../../platform/index.js'
import type { LegacyBlob } from '../engine/blob.js'
import { type Attempt, hasProof } from '../engine/format.js'
import { type Deriver, SLOW } from '../engine/keys.js'
import type { Candidate, Secrets } from './candidates.js'
import { type Finding, type Fit, isConvincing, tryOpening } from './finding.js'

/** After this many samples of one shape have resisted everything, the rest would too. */
const PATIENCE = 3

export interface Search {
  /** An envelope leaves a gap. */
  readonly blobs: readonly (LegacyBlob | undefined)[]
  readonly secrets: Secrets
  newDeriver(): Deriver
}

/** The candidates that can parse the blob. A marker rules the unmarked ones out. */
function fitting(candidates: readonly Candidate[], blob: LegacyBlob): [Candidate, Attempt][] {
  const marked = candidates.filter(({ reading }) => reading.isMarked?.(blob))
  return (marked.length > 0 ? marked : candidates).flatMap((candidate): [Candidate, Attempt][] => {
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

export function findByShape(candidates: readonly Candidate[], blobs: Search['blobs']): Fit[] {
  return toFits(blobs.flatMap((blob, sample) => (blob ? byShape(candidates, blob, sample) : [])))
}

function byShape(candidates: readonly Candidate[], blob: LegacyBlob, sample: number): Finding[] {
  const firstOfEach = new Map<string, Finding>()
  for (const [candidate, attempt] of fitting(candidates, blob)) {
    if (firstOfEach.has(candidate.format)) continue
    firstOfEach.set(candidate.format, {
      candidate,
      sample,
      confidence: 'shape',
      evidence: Number.POSITIVE_INFINITY,
      isAuthenticated: hasProof(candidate.reading, attempt),
      excerpt: NO_BYTES,
    })
  }
  return [...firstOfEach.values()]
}

/** Rows of one column mostly share a writer, so what has worked is tried before all the rest. */
export async function findByOpening(
  candidates: readonly Candidate[],
  search: Search,
): Promise<Fit[]> {
  const findings: Finding[] = []
  const failuresByShape = new Map<string, number>()

  async function open(blob: LegacyBlob, sample: number): Promise<Finding[]> {
    const known = new Set(findings.map((one) => one.candidate))
    const again = await tryAll(fitting([...known], blob), sample, search)
    if (isConvincing(again.slice(0, 1))) return again

    const others = fitting(candidates, blob).filter(([candidate]) => !known.has(candidate))
    const shape = [...new Set(others.map(([{ format }]) => format))].join()
    const failures = failuresByShape.get(shape) ?? 0
    // The cheap ones are always worth a try.
    const worthTrying = failures < PATIENCE ? others : others.filter(([, { cost }]) => cost < SLOW)
    const fresh = await tryAll(worthTrying, sample, search)
    if (fresh[0]?.confidence === 'proven') return fresh
    failuresByShape.set(shape, failures + 1)
    return [...again, ...fresh]
  }

  for (const [sample, blob] of search.blobs.entries()) {
    if (blob !== undefined) findings.push(...(await open(blob, sample)))
  }
  return toFits(findings)
}

/** The first that is proven, or else all that are plausible. */
async function tryAll(
  pairs: [Candidate, Attempt][],
  sample: number,
  search: Search,
): Promise<Finding[]> {
  const findings: Finding[] = []
  const width = 2 * platform.parallelism()
  for (let start = 0; start < pairs.length; start += width) {
    const batch = pairs.slice(start, start + width)
    for (const finding of await Promise.all(
      batch.map((pair) => tryOpening(...pair, sample, search.newDeriver())),
    )) {
      if (finding?.confidence === 'proven') return [finding]
      if (finding !== undefined) findings.push(finding)
    }
  }
  return findings
}
