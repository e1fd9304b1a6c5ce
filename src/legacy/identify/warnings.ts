// What the samples leave in doubt about a match, and how to settle it.
import { inDoubt } from './constant-iv.js'
import { type Fit, isModeShown } from './finding.js'
import { distinct } from './first-block.js'
import type { Leftover } from './leftovers.js'

export interface MatchWarning {
  code:
    | 'iv unconfirmed'
    | 'iv repeated'
    | 'iv guessed'
    | 'iv unknown'
    | 'mode unconfirmed'
    | 'padding'
    | 'framing'
  /** What may be wrong, and how to check. */
  message: string
}
type Code = MatchWarning['code']

const CHECK_THE_START = 'Decrypt a value that you know, and check its first 16 bytes.'

const MESSAGES: Record<Code, string> = {
  'iv unconfirmed':
    'The samples cannot show that their first block is an IV. If the writer kept its IV ' +
    `elsewhere, this reader drops the start of every value. ${CHECK_THE_START}`,
  'iv repeated':
    'Different samples begin with the same block. Either the writer stored a constant IV, or it ' +
    `stored none and this reader drops the start of every value. ${CHECK_THE_START}`,
  'iv guessed':
    'No IV is stored, and this one is a guess. A similar IV gives text too, with some characters ' +
    `changed. ${CHECK_THE_START}`,
  'iv unknown':
    'The key is right, but in some or all of the samples the first block is data and not an IV, ' +
    "so reading it as one would drop 16 bytes. Find the constant IV in the writer's code, and " +
    'give it to node-cipheriv with the layout "ct": as "iv", or as "ivFrom" if it is zeros or ' +
    'comes from the key. For a layout with a salt, give "iv" to defineLegacyReader.',
  'mode unconfirmed':
    'The samples are too short to tell CTR, CFB and OFB apart, which differ after the first ' +
    'block. Add a value of 32 bytes or more, or decrypt a long one and check its end.',
  padding:
    "The result seems to end in the writer's padding, which this reader keeps. Decrypt a value " +
    'that you know, and compare its length.',
  framing:
    'The result seems to be wrapped: serialised, led by its length, or encrypted again. This ' +
    'reader keeps the wrapping. Decrypt a value that you know, and compare it.',
}

function ivWarning(fit: Fit): Code | undefined {
  if (fit.isIvGuessed) return 'iv guessed'
  const doubted = inDoubt(fit)
  if (doubted.length === 0) return undefined
  // Copies of one row show nothing.
  const values = new Set(doubted.map(({ excerpt }) => excerpt.join())).size
  const blocks = distinct(doubted.map((one) => one.firstBlock)).length
  return blocks < values ? 'iv repeated' : 'iv unconfirmed'
}

function holds({ findings }: Fit, kind: Leftover['kind']): boolean {
  const found = findings.flatMap(({ leftovers = [] }) =>
    leftovers.filter((one) => one.kind === kind),
  )
  return found.length === findings.length || found.some((one) => !one.mayBeChance)
}

function codesOf(fit: Fit): Code[] {
  if (fit.lacksIv) return ['iv unknown']
  const iv = ivWarning(fit)
  const codes: Code[] = iv === undefined ? [] : [iv]
  if (!isModeShown(fit.findings)) codes.push('mode unconfirmed')
  return [...codes, ...(['padding', 'framing'] as const).filter((kind) => holds(fit, kind))]
}

export function warningsOf(fit: Fit): MatchWarning[] {
  return codesOf(fit).map((code) => ({ code, message: MESSAGES[code] }))
}
