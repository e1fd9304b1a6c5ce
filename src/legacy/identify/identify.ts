// Finds out what wrote some values: checks the arguments, runs the searches, and words the matches.
import { isBytes, isRecord, readList, readName, readOptions } from '../../arguments.js'
import { isEnvelope, readStored } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { DEFAULT_CACHE, KeyCache } from '../../kdf/cache.js'
import type { Encrypted, LegacyReader } from '../../keyring/door.js'
import { DEFAULT_LIMITS, type Limits, readLimits } from '../../limits.js'
import { LegacyBlob } from '../engine/blob.js'
import { Deriver } from '../engine/keys.js'
import { checkOptions, SHARED_OPTIONS } from '../engine/options.js'
import { createReader } from '../engine/reader.js'
import type { CipherFormat } from '../formats/index.js'
import { listCandidates, type Names, type Secrets } from './candidates.js'
import {
  findBare,
  mayHaveWrongIv,
  withConstantIvs,
  withEcbDoubts,
  withWeakIv,
} from './constant-iv.js'
import type { Known } from './content.js'
import {
  type Finding,
  type Fit,
  isConvincing,
  knownIn,
  tryOpening,
  wipeFinding,
} from './finding.js'
import {
  completed,
  findByOpening,
  findByShape,
  inRightMode,
  type Search,
  type Shape,
} from './search.js'
import {
  inOneEncoding,
  type MatchWarning,
  ranked,
  settingsOf,
  warningsOf,
  withOneParser,
} from './verdict.js'

/**
 * A format, with its settings, that fits the samples. It shows no secret and no plaintext, so it is
 * safe to print.
 */
export interface Match {
  /** The format's name, for `legacyReader`. */
  format: CipherFormat
  /**
   * How far you can trust the match.
   *
   * - `proven`: an authentication tag verified, and there is no warning.
   * - `confirmed`: there is no tag, but it gives the `known` value, and there is no warning.
   * - `plausible`: it gives readable text, or there is a warning.
   * - `shape`: the samples look like this format, but there is no reader.
   */
  confidence: 'proven' | 'confirmed' | 'plausible' | 'shape'
  /** The options to give to `legacyReader`, along with the secret. */
  options: Record<string, unknown>
  /** The position of the secret that it uses, or `undefined` if you gave none. */
  secretIndex: number | undefined
  /**
   * Options whose value is another of your secrets, such as a salt, each with that secret's
   * position.
   */
  secretOptions: Record<string, number>
  /** The positions of the samples that it fits. */
  samples: number[]
  /**
   * Whether a sample has a sign of this format, such as a prefix, that would not be there by
   * chance.
   */
  hasMarker: boolean
  /** Whether it decrypts one of the samples to the `known` value. */
  givesKnown: boolean
  /** What the samples leave in doubt. Settle each before you rewrite any data. */
  warnings: MatchWarning[]
  /** A reader that is ready for a keyring, or `undefined` if `confidence` is `'shape'`. */
  reader: LegacyReader | undefined
}

/** The options of `identify`. */
export interface IdentifyOptions {
  /** The name of the samples' table, for formats that derive keys from names. It needs `column`. */
  table?: string | undefined
  /** The name of the samples' column. It needs `table`. */
  column?: string | undefined
  /**
   * The whole plaintext of one of the samples, to confirm a match. If no match decrypts to it, none
   * is given a reader.
   */
  known?: string | Uint8Array | undefined
  /** Changes the limits on size and cost. Those left out keep their defaults. */
  limits?: Partial<Limits> | undefined
}

export async function identify(
  samples: readonly Encrypted[],
  secrets: readonly (string | Uint8Array)[] | string | Uint8Array = [],
  options?: IdentifyOptions,
): Promise<Match[]> {
  const given = readOptions(options, ['table', 'column', 'known', 'limits'])
  const limits = readLimits(given.limits, DEFAULT_LIMITS)
  const blobs = readList(samples, 'samples').map((sample) => toBlob(sample, limits))
  if (blobs.length === 0) throw invalidArgument('samples must hold at least one stored value.')
  const list = (
    typeof secrets === 'string' || isBytes(secrets) ? [secrets] : readList(secrets, 'secrets')
  ) as Secrets
  const known = readKnown(given.known, list)
  const candidates = listCandidates(list, blobs, readNames(given.table, given.column))
  if (list.length === 0) return findByShape(candidates, blobs).map(shapeMatch)

  const tools = { limits, cache: new KeyCache(DEFAULT_CACHE) }
  const findings: Finding[] = []
  const search: Search = {
    blobs,
    secrets: list,
    hasKnown: known !== undefined,
    async open(pair, sample, takesBinary = false) {
      const deriver = new Deriver(tools)
      const finding = await tryOpening(...pair, sample, { deriver, known, takesBinary })
      if (finding !== undefined) findings.push(finding)
      return finding
    },
  }
  try {
    const opened = await withConstantIvs(await findByOpening(candidates, search), search)
    const found = await completed(
      [...opened, ...(await findBare(candidates, opened, search))],
      search,
    )
    const convincing = found
      .map(withOneParser)
      .map(inOneEncoding)
      .filter(
        (fit) => isConvincing(fit.findings, blobs.filter(Boolean).length) && !mayHaveWrongIv(fit),
      )
    const fits = ranked(withEcbDoubts(await inRightMode(convincing, search)))
    const isRefuted = search.hasKnown && fits.flatMap(knownIn).length === 0
    const weak = withWeakIv(fits)
    return fits.map((fit) => toMatch(fit, blobs, isRefuted, weak.includes(fit)))
  } finally {
    tools.cache.clear()
    findings.forEach(wipeFinding)
  }
}

function readNames(table: unknown, column: unknown): Names | undefined {
  if (table === undefined && column === undefined) return undefined
  return [readName(table, 'table'), readName(column, 'column')]
}

function readKnown(known: unknown, secrets: Secrets): Known | undefined {
  if (known === undefined) return undefined
  if (!(typeof known === 'string' || isBytes(known)) || known.length === 0)
    throw invalidArgument('known must be a string or a Uint8Array, and not empty.')
  if (secrets.length === 0)
    throw invalidArgument('A known value can be checked only with a secret.')
  return known
}

function toBlob(sample: unknown, limits: Limits): LegacyBlob | undefined {
  if (isRecord(sample)) return new LegacyBlob({ ...sample })
  const stored = readStored(sample, limits)
  return isEnvelope(stored) ? undefined : new LegacyBlob(stored)
}

function shapeMatch({ candidate, samples, hasMarker }: Shape): Match {
  return {
    format: candidate.format,
    confidence: 'shape',
    options: structuredClone(candidate.options),
    secretIndex: undefined,
    secretOptions: {},
    samples,
    hasMarker,
    givesKnown: false,
    warnings: [],
    reader: undefined,
  }
}

function confidenceOf(fit: Fit, warnings: readonly MatchWarning[]): Match['confidence'] {
  if (warnings.length > 0) return 'plausible'
  if (fit.findings.every(({ isProven }) => isProven)) return 'proven'
  return knownIn(fit).length > 0 ? 'confirmed' : 'plausible'
}

function toMatch(fit: Fit, blobs: Search['blobs'], isRefuted: boolean, isIvWeak: boolean): Match {
  const { findings, candidate, lacksIv } = fit
  const { format, reading, declaration, secretIndex, secretOptions } = candidate
  const warnings = warningsOf(fit, isRefuted)
  const hasReader = !lacksIv && !isRefuted && !isIvWeak
  // Without the consent, options that would lose data make no reader.
  const allowUnauthenticated = hasReader && findings.some((one) => !one.isAuthenticated)
  const shared = { ...settingsOf(fit), ...(allowUnauthenticated && { allowUnauthenticated }) }
  const samples = findings.map((one) => one.sample)
  const checked = checkOptions(SHARED_OPTIONS, shared, format)
  return {
    format,
    confidence: hasReader ? confidenceOf(fit, warnings) : 'shape',
    options: { ...structuredClone(candidate.options), ...shared },
    secretIndex,
    secretOptions: { ...secretOptions },
    samples,
    hasMarker: samples.some((sample) => reading.isMarked?.(blobs[sample] as LegacyBlob)),
    givesKnown: knownIn(fit).length > 0,
    warnings,
    reader: hasReader ? createReader(format, reading, declaration.plaintext, checked) : undefined,
  }
}
