import { isBytes, isRecord, readList, readOptions } from '../arguments.js'
import { isEnvelope, readStored } from '../envelope/index.js'
import { invalidArgument } from '../errors.js'
import { DEFAULT_CACHE } from '../kdf/expiring-lru.js'
import { KeyCache } from '../kdf/key-cache.js'
import type { Encrypted, LegacyReader } from '../keyring/door.js'
import { DEFAULT_LIMITS, type Limits, readLimits } from '../limits.js'
import { LegacyBlob } from './engine/blob.js'
import { Deriver } from './engine/keys.js'
import { checkOptions } from './engine/options.js'
import { createReader } from './engine/reader.js'
import { SHARED_OPTIONS } from './engine/shared-options.js'
import type { CipherFormat } from './formats/index.js'
import { listCandidates, type Secrets } from './identify/candidates.js'
import { withConstantIvs } from './identify/constant-iv.js'
import { CONFIDENCES, type Confidence, type Fit, forget, isConvincing } from './identify/finding.js'
import { findByOpening, findByShape } from './identify/search.js'
import { likeness } from './identify/text-likeness.js'
import { type MatchWarning, warningsOf } from './identify/warnings.js'

/** A reader configuration that fits. It holds no secret and no plaintext, so it is safe to print. */
export interface Match {
  format: CipherFormat
  confidence: Confidence
  /** For `legacyReader`, beside the secret. */
  options: Record<string, unknown>
  /** Which of the secrets. Undefined if none was given. */
  secretIndex: number | undefined
  /** Options that take one of the secrets too, such as a salt, with which one. */
  secretOptions: Record<string, number>
  /** The positions of the samples that it fits. */
  samples: number[]
  /** What the samples leave in doubt. Settle each before you rewrite any data. */
  warnings: MatchWarning[]
  /** The reader, ready for a keyring. Undefined for a match by shape. */
  reader: LegacyReader | undefined
}

export interface IdentifyOptions {
  limits?: Partial<Limits> | undefined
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
  const candidates = listCandidates(list as Secrets)
  if (list.length === 0) return summarise(findByShape(candidates, blobs))

  const tools = { limits, cache: new KeyCache(DEFAULT_CACHE) }
  const search = { blobs, secrets: list as Secrets, newDeriver: () => new Deriver(tools) }
  const found = await findByOpening(candidates, search)
  const fits = await withConstantIvs(found, search)
  const matches = summarise(fits)
  tools.cache.clear()
  for (const finding of [...found, ...fits].flatMap(({ findings }) => findings)) forget(finding)
  return matches
}

function toBlob(sample: unknown, limits: Limits): LegacyBlob | undefined {
  if (isRecord(sample)) return new LegacyBlob({ ...sample })
  const stored = readStored(sample, limits)
  return isEnvelope(stored) ? undefined : new LegacyBlob(stored)
}

function summarise(fits: readonly Fit[]): Match[] {
  const all = fits
    .filter(({ findings }) => isConvincing(findings))
    .map((fit) => ({ match: toMatch(fit), likeness: likenessOf(fit), fit }))

  // A setting that these samples make no use of is left out.
  const distinct = all.filter(
    ({ match }, i) => !all.slice(0, i).some((earlier) => onlyAdds(match, earlier.match)),
  )
  distinct.sort(
    (a, b) =>
      rankOf(a.fit) - rankOf(b.fit) ||
      b.match.samples.length - a.match.samples.length ||
      b.likeness - a.likeness,
  )
  return distinct.map(({ match }) => match)
}

/** The position in CONFIDENCES of its weakest finding. */
function rankOf({ findings, lacksIv }: Fit): number {
  if (lacksIv) return CONFIDENCES.indexOf('shape')
  return findings.reduce((rank, one) => Math.max(rank, CONFIDENCES.indexOf(one.confidence)), 0)
}

/** Decides between readings that give different text, as CTR and CFB do after one block. */
function likenessOf({ findings }: Fit): number {
  return findings.reduce((sum, { excerpt }) => sum + likeness(excerpt), 0)
}

function onlyAdds(match: Match, earlier: Match): boolean {
  const scope = ({ format, secretIndex, samples }: Match): string =>
    [format, secretIndex, samples].join(' ')
  const keeps = Object.entries(earlier.options).every(
    ([name, value]) => match.options[name] === value,
  )
  return scope(match) === scope(earlier) && keeps
}

function toMatch(fit: Fit): Match {
  const { findings, candidate, lacksIv } = fit
  const { format, reading, declaration, secretIndex, secretOptions } = candidate
  const warnings = warningsOf(fit)
  const weakest = CONFIDENCES[rankOf(fit)] as Confidence
  const plaintext = findings.find((one) => one.plaintext !== undefined)?.plaintext
  // Without the consent, options that would lose data make no reader.
  const allowUnauthenticated = !lacksIv && findings.some((one) => !one.isAuthenticated)
  const shared = checkOptions(SHARED_OPTIONS, { plaintext, allowUnauthenticated }, format)
  return {
    format,
    confidence: weakest === 'proven' && warnings.length > 0 ? 'plausible' : weakest,
    options: {
      ...structuredClone(candidate.options),
      ...(plaintext && { plaintext }),
      ...(allowUnauthenticated && { allowUnauthenticated }),
    },
    secretIndex,
    secretOptions: { ...secretOptions },
    samples: findings.map((one) => one.sample),
    warnings,
    reader:
      weakest === 'shape'
        ? undefined
        : createReader(format, reading, declaration.plaintext, shared),
  }
}
