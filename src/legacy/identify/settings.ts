// The options that turn a fit's results into values: plaintext, textEncoding and parse.
import type { CommonReaderOptions } from '../engine/shared-options.js'
import type { Kind } from './content.js'
import { type Finding, type Fit, isConvincing } from './finding.js'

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
  const [parser] = parsers.size === 1 && !lacksIv ? parsers : []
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
