// What is said of the fits: the settings that turn their results into values, what the samples leave
// in doubt, and which are offered in what order.
import type { CommonReaderOptions } from '../engine/options.js'
import { inDoubt } from './constant-iv.js'
import type { Kind, Leftover } from './content.js'
import {
  type Finding,
  type Fit,
  isConvincing,
  isModeShown,
  isRepeatedBy,
  knownIn,
} from './finding.js'
import { distinct, likeness } from './first-block.js'

export type Settings = Pick<CommonReaderOptions, 'plaintext' | 'textEncoding' | 'parse'>

/** What a reader for each kind can read. The narrower come first. */
const READS: Record<Exclude<Kind, 'ascii' | 'binary'>, Kind[]> = {
  usual: ['usual', 'ascii'],
  latin1: ['latin1', 'ascii'],
  'windows-1252': ['windows-1252', 'latin1', 'ascii'],
  'utf-16le': ['utf-16le'],
}
type TextKind = keyof typeof READS

function readAs(kind: TextKind, findings: readonly Finding[]): Finding[] {
  return findings.filter(
    ({ content }) => content.length === 0 || READS[kind].includes(content.kind),
  )
}

/** The encoding of the known value, or else the one that reads the most. */
function likeliestKind(findings: readonly Finding[]): TextKind {
  const score = (kind: TextKind): number =>
    readAs(kind, findings).reduce(
      (sum, one) => sum + (one.content.isKnown ? findings.length : 1),
      0,
    )
  return (Object.keys(READS) as TextKind[]).reduce((a, b) => (score(b) > score(a) ? b : a))
}

function isBinary(findings: readonly Finding[]): boolean {
  return findings.some(
    ({ isProven, content }) => isProven || (content.isKnown && content.kind === 'binary'),
  )
}

/** Without a tag, a reader must ask for text, and so reads only the samples of one encoding. */
export function inOneEncoding(fit: Fit): Fit {
  const { findings, lacksIv } = fit
  if (lacksIv || isBinary(findings)) return fit
  return { ...fit, findings: readAs(likeliestKind(findings), findings) }
}

/** A known value that had to be parsed calls for a reader that parses, and that reads no others. */
export function withOneParser(fit: Fit): Fit {
  const needed = knownIn(fit).find(({ content }) => content.parsed?.isNeeded)?.content.parsed?.by
  if (needed === undefined) return fit
  return { ...fit, findings: fit.findings.filter(({ content }) => content.parsed?.by === needed) }
}

/** A few bytes of binary data are Latin-1 by chance, and a tag says nothing about that. */
function isTextShown(kind: TextKind, findings: readonly Finding[]): boolean {
  if (kind === 'usual' || findings.some((one) => !one.isProven || one.content.isKnown)) return true
  return isConvincing(
    findings.map((one) => ({ evidence: one.ciphertextLength - one.content.discount })),
  )
}

export function settingsOf({ findings, lacksIv }: Fit): Settings {
  const kind = lacksIv ? 'usual' : likeliestKind(findings)
  const isAllText = readAs(kind, findings).length === findings.length
  const isText = lacksIv || (isAllText && isTextShown(kind, findings))
  const parsers = new Set(findings.map(({ content }) => content.parsed?.by))
  const isShown =
    findings.every(({ content }) => !content.parsed?.mayBeText) ||
    findings.some(({ content }) => content.parsed?.isNeeded)
  const [parser] = parsers.size === 1 && isShown && !lacksIv ? parsers : []
  const parse = parser === 'json' && !isText ? undefined : parser

  const isUsually = (type: string): boolean => findings.every((one) => one.usualType === type)
  if (!isText)
    return {
      ...(parse && { parse }),
      ...((parse || !isUsually('bytes')) && { plaintext: 'bytes' }),
    }
  // With a tag, bytes need no check. Without one, asking for text is the only check there is.
  if (!parse && isUsually('bytes') && findings.every((one) => one.isProven)) return {}
  if (kind !== 'usual') return { textEncoding: kind, ...(parse && { parse }) }
  if (parse) return { parse }
  return isUsually('text') ? {} : { plaintext: 'text' }
}

/** A doubt about a match that the samples could not settle. */
export interface MatchWarning {
  /** The kind of doubt. Its `message` says how to settle it. */
  code:
    | 'iv unconfirmed'
    | 'iv repeated'
    | 'iv guessed'
    | 'iv unknown'
    | 'mode unconfirmed'
    | 'encoding guessed'
    | 'known value differs'
    | 'padding'
    | 'framing'
  /** What may be wrong, and how to check, in words for a person. */
  message: string
}
type Code = MatchWarning['code']

const CHECK_THE_START = 'A known value settles this.'

const MESSAGES: Record<Code, string> = {
  'iv unconfirmed':
    'The samples cannot show that their first block is an IV. If the writer kept its IV ' +
    `elsewhere, this reader drops the start of every value. ${CHECK_THE_START}`,
  'iv repeated':
    'Different samples begin with the same block. Either the writer stored a constant IV, or it ' +
    `stored none and this reader drops the start of every value. ${CHECK_THE_START}`,
  'iv guessed':
    'No IV is stored, and this one is a guess. A similar IV gives text too, with some characters ' +
    `changed. ${CHECK_THE_START} If no reader is offered, you can also give the IV from the ` +
    "writer's code as another secret.",
  'iv unknown':
    'The key is right, but in some or all of the samples the first block is data and not an IV, ' +
    'so reading it as one would drop 16 bytes, or 8 with DES. If another column holds the IV, ' +
    'give it as a part. ' +
    "Otherwise, find the constant IV in the writer's code, and give it to node-cipheriv " +
    'with the layout "ct": as "iv", or as "ivFrom" if it is zeros or comes from the key. For a ' +
    'layout with a salt, give "iv" to defineLegacyReader.',
  'mode unconfirmed':
    'The samples are too short to show the mode. CTR, CFB and OFB read the first block alike, and ' +
    'so do ECB and CBC with an IV of zeros. Add a value of 32 bytes or more.',
  'encoding guessed':
    'The text has one byte for each character, and a code page other than this one may be ' +
    'meant. A known value with an accent settles this.',
  'known value differs':
    'It opens samples, but none of them to the known value, so it is not offered. Check that ' +
    'the value is exact and whole, and that its row is among the samples.',
  padding:
    "The result seems to end in the writer's padding, which this reader keeps. A known value " +
    'whose length is no multiple of 8 bytes settles this.',
  framing:
    'The result seems to be wrapped: serialised, led by its length, or encrypted again. This ' +
    'reader keeps the wrapping. If your application wrote it so, a known value settles this.',
}

function ivWarning(fit: Fit): Code | undefined {
  // A whole value has its start, and with its padding it fills the block that an IV changes.
  if (knownIn(fit).length > 0) return undefined
  if (fit.isIvGuessed) return 'iv guessed'
  const doubted = inDoubt(fit)
  if (doubted.length === 0) return undefined
  // Copies of one row show nothing.
  const values = new Set(doubted.map(({ excerpt }) => excerpt.join())).size
  const blocks = distinct(doubted.map((one) => one.firstBlock)).length
  return blocks < values ? 'iv repeated' : 'iv unconfirmed'
}

/** Whether the reader that is offered would leave this in its results. */
function leavesBehind(fit: Fit, kind: Leftover['kind']): boolean {
  const { parse } = settingsOf(fit)
  const leftoversOf = ({ content }: Finding): Leftover[] =>
    ((parse && content.parsed) || content).leftovers.filter((one) => one.kind === kind)
  // A value that fills its blocks may have needed no padding.
  const settles = ({ content }: Finding): boolean => kind === 'framing' || content.length % 8 !== 0
  if (knownIn(fit).some(settles)) return false
  const found = fit.findings.flatMap(leftoversOf)
  return found.length === fit.findings.length || found.some((one) => !one.mayBeChance)
}

function isEncodingGuessed(fit: Fit): boolean {
  const { textEncoding = 'utf-8' } = settingsOf(fit)
  return (
    !textEncoding.startsWith('utf') && knownIn(fit).every((one) => one.content.kind === 'ascii')
  )
}

function codesOf(fit: Fit): Code[] {
  if (fit.lacksIv) return ['iv unknown']
  const iv = ivWarning(fit)
  const codes: Code[] = iv === undefined ? [] : [iv]
  if (fit.mayBeEcb || !isModeShown(fit.findings)) codes.push('mode unconfirmed')
  if (isEncodingGuessed(fit)) codes.push('encoding guessed')
  return [...codes, ...(['padding', 'framing'] as const).filter((kind) => leavesBehind(fit, kind))]
}

/** `isRefuted`: there is a known value, and no fit gives it. */
export function warningsOf(fit: Fit, isRefuted: boolean): MatchWarning[] {
  const codes: Code[] = isRefuted ? ['known value differs', ...codesOf(fit)] : codesOf(fit)
  return codes.map((code) => ({ code, message: MESSAGES[code] }))
}

/** The bytes of ciphertext that it turns into results. A block that it takes for an IV is not one. */
function explainedBy({ findings, lacksIv }: Fit): number {
  return lacksIv ? -1 : findings.reduce((sum, one) => sum + one.ciphertextLength, 0)
}

const isAllProven = ({ findings }: Fit): boolean => findings.every((one) => one.isProven)

/** What speaks for a fit, the weightiest first. */
function meritsOf(fit: Fit): number[] {
  const { findings, candidate } = fit
  return [
    explainedBy(fit),
    findings.length,
    Number(isAllProven(fit)),
    Number(!leavesBehind(fit, 'padding')),
    // This decides between readings that give different text, as two IVs do.
    findings.reduce((sum, { excerpt }) => sum + likeness(excerpt), 0),
    -Object.keys({ ...candidate.options, ...candidate.secretOptions }).length,
  ]
}

/** Whether `fit` adds nothing to one that is ranked above it. */
function isOutdone(fit: Fit, better: Fit): boolean {
  const samples = new Set(better.findings.map(({ sample }) => sample))
  if (better.lacksIv || !fit.findings.every(({ sample }) => samples.has(sample))) return false
  if (isAllProven(fit) && !isAllProven(better)) return false
  return (
    explainedBy(better) > explainedBy(fit) ||
    (leavesBehind(fit, 'padding') && !leavesBehind(better, 'padding')) ||
    (better.candidate.format === fit.candidate.format && isRepeatedBy(fit, better))
  )
}

/** Where some fits give the known value, those that read its sample as anything else are wrong. */
function uncontradicted(fits: readonly Fit[]): Fit[] {
  const samples = new Set(fits.flatMap(knownIn).map(({ sample }) => sample))
  return fits.filter(
    (fit) => knownIn(fit).length > 0 || !fit.findings.some(({ sample }) => samples.has(sample)),
  )
}

export function ranked(fits: readonly Fit[]): Fit[] {
  const sorted = uncontradicted(fits)
    .map((fit) => ({ fit, merits: meritsOf(fit) }))
    .sort((a, b) => b.merits.map((merit, i) => merit - (a.merits[i] as number)).find(Boolean) ?? 0)
  const offered: Fit[] = []
  for (const { fit } of sorted) {
    if (!offered.some((better) => isOutdone(fit, better))) offered.push(fit)
  }
  return offered
}
