import { isBytes, isRecord, readList, readOptions } from '../arguments.js'
import { readStored } from '../envelope/envelope.js'
import { isEnvelope } from '../envelope/inspect.js'
import { checkStoredSize } from '../envelope/text-form.js'
import { EversealError, invalidArgument } from '../errors.js'
import { DEFAULT_CACHE } from '../kdf/expiring-lru.js'
import { KeyCache } from '../kdf/key-cache.js'
import type { LegacyReader, LegacyTools } from '../keyring/legacy.js'
import type { Encrypted } from '../keyring/types.js'
import { DEFAULT_LIMITS, type Limits, readLimits } from '../limits.js'
import { fromUtf8 } from '../platform/encoding.js'
import { platform } from '../platform/index.js'
import { runAsync } from '../task.js'
import { type Candidate, listCandidates } from './candidates.js'
import { LegacyBlob } from './engine/blob.js'
import { type Attempt, CONVINCING_LENGTH, hasProof } from './engine/format.js'
import { Deriver, SLOW } from './engine/keys.js'
import { createReader } from './engine/reader.js'
import { printableText } from './engine/text.js'
import type { CipherFormat } from './formats/index.js'

/** `proven`: a tag verified. `plausible`: it decrypts to readable text. `shape`: it only parses. */
export type Confidence = 'proven' | 'plausible' | 'shape'

/** A reader configuration that fits. It holds no secret and no plaintext, so it is safe to print. */
export interface Match {
  format: CipherFormat
  confidence: Confidence
  /** For `legacyReader`, beside the secret. */
  options: Record<string, unknown>
  /** Which of the secrets. Undefined for a match by shape. */
  secretIndex: number | undefined
  /** Options that take one of the secrets too, such as a salt, with which one. */
  secretOptions: Record<string, number>
  /** The positions of the samples that it fits. */
  samples: number[]
  /** The reader, ready for a keyring. Undefined for a match by shape. */
  reader: LegacyReader | undefined
}

export interface IdentifyOptions {
  limits?: Partial<Limits> | undefined
}

/** After this many samples of one shape have resisted everything, the rest would too. */
const PATIENCE = 3
const CONFIDENCES: Confidence[] = ['proven', 'plausible', 'shape']

interface Finding {
  readonly candidate: Candidate
  readonly sample: number
  readonly confidence: Confidence
  /** The bytes of ciphertext that a wrong key would have had to turn into text. */
  readonly evidence: number
  readonly isAuthenticated: boolean
  /** Set where the format's default would not do. */
  readonly plaintext?: 'text' | 'bytes' | undefined
}

/**
 * Finds out what wrote the samples, by trying the formats and their common settings. The best match
 * comes first. With no secret, it lists the formats whose shape fits.
 *
 * @example
 * const [best] = await identify(rows.map((row) => row.ssn), [oldPassword])
 */
export async function identify(
  samples: readonly Encrypted[],
  secrets: readonly (string | Uint8Array)[] | string | Uint8Array = [],
  options?: IdentifyOptions,
): Promise<Match[]> {
  const limits = readLimits(readOptions(options, ['limits']).limits, DEFAULT_LIMITS)
  const blobs = readList(samples, 'samples').map((sample) => toBlob(sample, limits))
  if (blobs.length === 0) throw invalidArgument('samples must hold at least one stored value.')
  const list =
    typeof secrets === 'string' || isBytes(secrets) ? [secrets] : readList(secrets, 'secrets')
  const candidates = listCandidates(list as (string | Uint8Array)[])

  const tools = { limits, cache: new KeyCache(DEFAULT_CACHE) }
  const findings: Finding[] = []
  const search: Search = { candidates, findings, tools, failuresByShape: new Map() }
  for (const [sample, blob] of blobs.entries()) {
    if (blob === undefined) continue
    if (list.length === 0) findings.push(...byShape(candidates, blob, sample))
    else findings.push(...(await byOpening(search, blob, sample)))
  }
  tools.cache.clear()
  return summarise(findings)
}

function toBlob(sample: unknown, limits: Limits): LegacyBlob | undefined {
  if (isRecord(sample)) return new LegacyBlob({ ...sample })
  const stored = readStored(sample)
  checkStoredSize(stored, limits)
  return isEnvelope(stored) ? undefined : new LegacyBlob(stored)
}

/** The candidates that can parse the blob. A marker rules the unmarked ones out. */
function fitting(candidates: readonly Candidate[], blob: LegacyBlob): [Candidate, Attempt][] {
  const marked = candidates.filter(({ reading }) => reading.isMarked?.(blob))
  return (marked.length > 0 ? marked : candidates).flatMap((candidate): [Candidate, Attempt][] => {
    const attempt = candidate.reading.parse(blob)
    return attempt === undefined ? [] : [[candidate, attempt]]
  })
}

function byShape(candidates: readonly Candidate[], blob: LegacyBlob, sample: number): Finding[] {
  const firstOfEach = new Map<string, Finding>()
  for (const [candidate, attempt] of fitting(candidates, blob)) {
    if (firstOfEach.has(candidate.format)) continue
    const isAuthenticated = hasProof(candidate.reading, attempt)
    firstOfEach.set(candidate.format, {
      candidate,
      sample,
      confidence: 'shape',
      evidence: Number.POSITIVE_INFINITY,
      isAuthenticated,
    })
  }
  return [...firstOfEach.values()]
}

/** Among many samples, some of a byte or two will pass for text by chance, so those do not add up. */
function isConvincing(findings: readonly Finding[]): boolean {
  const telling = findings.filter(({ evidence }) => evidence >= CONVINCING_LENGTH / 2)
  return telling.reduce((sum, { evidence }) => sum + evidence, 0) >= CONVINCING_LENGTH
}

interface Search {
  readonly candidates: readonly Candidate[]
  readonly findings: readonly Finding[]
  readonly tools: LegacyTools
  readonly failuresByShape: Map<string, number>
}

/** Rows of one column mostly share a writer, so what has worked is tried before all the rest. */
async function byOpening(search: Search, blob: LegacyBlob, sample: number): Promise<Finding[]> {
  const { candidates, tools, failuresByShape } = search
  const known = new Set(search.findings.map((one) => one.candidate))
  const findings = await tryAll(fitting([...known], blob), sample, tools)
  if (isConvincing(findings.slice(0, 1))) return findings

  const others = fitting(candidates, blob).filter(([candidate]) => !known.has(candidate))
  const shape = [...new Set(others.map(([{ format }]) => format))].join()
  const failures = failuresByShape.get(shape) ?? 0
  // The cheap ones are always worth a try.
  const worthTrying = failures < PATIENCE ? others : others.filter(([, { cost }]) => cost < SLOW)
  const fresh = await tryAll(worthTrying, sample, tools)
  if (fresh[0]?.confidence === 'proven') return fresh
  failuresByShape.set(shape, failures + 1)
  return [...findings, ...fresh]
}

/** The first that is proven, or else all that are plausible. */
async function tryAll(
  pairs: [Candidate, Attempt][],
  sample: number,
  tools: LegacyTools,
): Promise<Finding[]> {
  const findings: Finding[] = []
  const width = 2 * platform.parallelism()
  for (let start = 0; start < pairs.length; start += width) {
    const batch = pairs.slice(start, start + width)
    for (const finding of await Promise.all(
      batch.map((pair) => tryOpening(...pair, sample, tools)),
    )) {
      if (finding?.confidence === 'proven') return [finding]
      if (finding !== undefined) findings.push(finding)
    }
  }
  return findings
}

async function tryOpening(
  candidate: Candidate,
  attempt: Attempt,
  sample: number,
  tools: LegacyTools,
): Promise<Finding | undefined> {
  const deriver = new Deriver(tools)
  const plain = await runAsync(attempt.open(deriver)).catch((error) => {
    if (error instanceof EversealError) return undefined
    throw error
  })
  // Many candidates differ only after their KDF, so here a failure's key is worth keeping too.
  deriver.keepDerived()
  if (plain === undefined) return undefined

  const { reading, declaration } = candidate
  const isAuthenticated = hasProof(reading, attempt)
  const isProven = isAuthenticated && reading.caveat !== 'key unproven'
  const isText = (isProven ? fromUtf8 : printableText)(plain.bytes) !== undefined
  plain.bytes.fill(0)
  if (!isProven && (!isText || attempt.ciphertextLength === 0)) return undefined

  const usual = plain.type ?? declaration.plaintext
  // Asking for text is the only check that an unauthenticated reader has.
  const wanted = isProven && (usual === 'bytes' || !isText) ? 'bytes' : 'text'
  return {
    candidate,
    sample,
    confidence: isProven ? 'proven' : 'plausible',
    evidence: isProven ? Number.POSITIVE_INFINITY : attempt.ciphertextLength,
    isAuthenticated,
    plaintext: wanted === usual ? undefined : wanted,
  }
}

function summarise(findings: readonly Finding[]): Match[] {
  const groups = new Map<Candidate, Finding[]>()
  for (const finding of findings) {
    groups.set(finding.candidate, [...(groups.get(finding.candidate) ?? []), finding])
  }
  const matches = [...groups].filter(([, group]) => isConvincing(group)).map(toMatch)

  // A setting that these samples make no use of is left out.
  const distinct = matches.filter(
    (match, i) => !matches.slice(0, i).some((earlier) => onlyAdds(match, earlier)),
  )
  const rank = (match: Match): number => CONFIDENCES.indexOf(match.confidence)
  return distinct.sort((a, b) => rank(a) - rank(b) || b.samples.length - a.samples.length)
}

function onlyAdds(match: Match, earlier: Match): boolean {
  const scope = ({ format, secretIndex, samples }: Match): string =>
    [format, secretIndex, samples].join(' ')
  const keeps = Object.entries(earlier.options).every(
    ([name, value]) => match.options[name] === value,
  )
  return scope(match) === scope(earlier) && keeps
}

function toMatch([candidate, findings]: [Candidate, Finding[]]): Match {
  const { format, reading, declaration, secretIndex, secretOptions } = candidate
  const weakest = CONFIDENCES.findLast((level) => findings.some((one) => one.confidence === level))
  const plaintext = findings.find((one) => one.plaintext !== undefined)?.plaintext
  const allowUnauthenticated = findings.some((one) => !one.isAuthenticated)
  const shared = { plaintext, allowUnauthenticated, validate: undefined }
  return {
    format,
    confidence: weakest as Confidence,
    options: {
      ...structuredClone(candidate.options),
      ...(plaintext && { plaintext }),
      ...(allowUnauthenticated && { allowUnauthenticated }),
    },
    secretIndex,
    secretOptions: { ...secretOptions },
    samples: findings.map((one) => one.sample),
    reader:
      secretIndex === undefined
        ? undefined
        : createReader(format, reading, declaration.plaintext, shared),
  }
}
