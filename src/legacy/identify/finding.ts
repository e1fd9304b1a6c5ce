// What one candidate makes of one sample.
import { EversealError } from '../../errors.js'
import { NO_BYTES } from '../../platform/bytes.js'
import { fromUtf8 } from '../../platform/encoding.js'
import { runAsync } from '../../task.js'
import { type Attempt, CONVINCING_LENGTH, hasProof, type PlaintextType } from '../engine/format.js'
import type { Deriver } from '../engine/keys.js'
import { printableText } from '../engine/text.js'
import type { Candidate } from './candidates.js'
import { beginsMidCharacter, type FirstBlock } from './first-block.js'
import { findLeftovers, type Leftover } from './leftovers.js'

/**
 * `proven`: a tag verified, and there is no warning. `plausible`: it decrypts to readable text, or
 * has a tag and a warning. `shape`: it parses, and there is no reader.
 */
export type Confidence = 'proven' | 'plausible' | 'shape'
export const CONFIDENCES: Confidence[] = ['proven', 'plausible', 'shape']

const EXCERPT_LENGTH = 256

export interface Finding {
  readonly candidate: Candidate
  readonly sample: number
  readonly confidence: Confidence
  /** The bytes of ciphertext that a wrong key would have had to turn into text. */
  readonly evidence: number
  readonly isAuthenticated: boolean
  /** The start of the result, where only its being text speaks for it. */
  readonly excerpt: Uint8Array
  /** Set where the format's default would not do. */
  readonly plaintext?: PlaintextType | undefined
  /** Set where no tag says that the block taken for the IV is one. */
  readonly firstBlock?: FirstBlock | undefined
  /** The part of `evidence` that another stream mode would have given too. */
  readonly sharedLength?: number | undefined
  readonly leftovers?: readonly Leftover[]
}

/** A candidate with the samples that it fits. */
export interface Fit {
  readonly candidate: Candidate
  readonly findings: readonly Finding[]
  /** The key is right, but the samples store no IV and it is unknown. */
  readonly lacksIv?: boolean
  /** An IV near the one that it names would have given text too. */
  readonly isIvGuessed?: boolean
}

/** Among many samples, some of a byte or two will pass for text by chance, so those do not add up. */
export function isConvincing(findings: readonly Pick<Finding, 'evidence'>[]): boolean {
  const telling = findings.filter(({ evidence }) => evidence >= CONVINCING_LENGTH / 2)
  return telling.reduce((sum, { evidence }) => sum + evidence, 0) >= CONVINCING_LENGTH
}

/** Whether there is enough text past the first block to tell CTR, CFB and OFB apart. */
export function isModeShown(findings: readonly Finding[]): boolean {
  return (
    findings.every(({ sharedLength }) => sharedLength === undefined) ||
    isConvincing(findings.map((one) => ({ evidence: one.evidence - (one.sharedLength ?? 0) })))
  )
}

/** Wipes what it holds of the plaintext. */
export function forget({ excerpt, firstBlock }: Finding): void {
  excerpt.fill(0)
  firstBlock?.decrypted?.fill(0)
}

export async function tryOpening(
  candidate: Candidate,
  attempt: Attempt,
  sample: number,
  deriver: Deriver,
): Promise<Finding | undefined> {
  const plain = await runAsync(attempt.open(deriver)).catch((error) => {
    if (error instanceof EversealError) return undefined
    throw error
  })
  // Many candidates differ only after their KDF, so here a failure's key is worth keeping too.
  deriver.keepDerived()
  deriver.wipe()
  if (plain === undefined) return undefined

  const { reading, declaration } = candidate
  const isAuthenticated = hasProof(reading, attempt)
  const isProven = isAuthenticated && reading.caveat !== 'key unproven'
  const isText = (isProven ? fromUtf8 : printableText)(plain.bytes) !== undefined
  const { leadingIv, sharedLength }: Partial<Attempt> = reading.authenticates ? {} : attempt
  // A stream mode has no padding to rule out a wrong key.
  const splitsCharacter =
    leadingIv !== undefined && sharedLength === undefined && beginsMidCharacter(plain.bytes)
  const isFound = isProven || splitsCharacter || (isText && attempt.ciphertextLength > 0)
  const leftovers = isFound ? findLeftovers(plain.bytes) : []
  const excerpt = isFound && !isProven ? plain.bytes.slice(0, EXCERPT_LENGTH) : NO_BYTES
  plain.bytes.fill(0)
  if (!isFound) return undefined

  const usual = plain.type ?? declaration.plaintext
  // Asking for text is the only check that an unauthenticated reader has.
  const wanted = isProven && (usual === 'bytes' || !isText) ? 'bytes' : 'text'
  return {
    candidate,
    sample,
    confidence: isProven ? 'proven' : 'plausible',
    evidence: isProven ? Number.POSITIVE_INFINITY : attempt.ciphertextLength,
    isAuthenticated,
    excerpt,
    plaintext: wanted === usual ? undefined : wanted,
    firstBlock: leadingIv && {
      stored: leadingIv.block,
      decrypted: await runAsync(leadingIv.decrypt(deriver)).finally(() => deriver.wipe()),
      splitsCharacter,
    },
    sharedLength,
    leftovers,
  }
}
