// What the samples leave in doubt about a match, and how to settle it.
import { inDoubt } from './constant-iv.js'
import { type Finding, type Fit, isModeShown, knownIn } from './finding.js'
import { distinct } from './first-block.js'
import type { Leftover } from './leftovers.js'
import { settingsOf } from './settings.js'

/** A doubt about a match that the samples could not settle. */
export interface MatchWarning {
  /** The kind of doubt. docs/legacy/identify.md says how to settle each. */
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
    'so reading it as one would drop 16 bytes. If another column holds the IV, give it as a ' +
    "part. Otherwise, find the constant IV in the writer's code, and give it to node-cipheriv " +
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
export function holds(fit: Fit, kind: Leftover['kind']): boolean {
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
  return [...codes, ...(['padding', 'framing'] as const).filter((kind) => holds(fit, kind))]
}

/** `isRefuted`: there is a known value, and no fit gives it. */
export function warningsOf(fit: Fit, isRefuted: boolean): MatchWarning[] {
  const codes: Code[] = isRefuted ? ['known value differs', ...codesOf(fit)] : codesOf(fit)
  return codes.map((code) => ({ code, message: MESSAGES[code] }))
}
