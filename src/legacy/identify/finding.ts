// What one candidate makes of one sample.
import { EversealError } from '../../errors.js'
import { equalBytes, NO_BYTES } from '../../platform/bytes.js'
import { platform } from '../../platform/index.js'
import { runAsync } from '../../task.js'
import { type Attempt, CONVINCING_LENGTH, hasProof, type PlaintextType } from '../engine/format.js'
import type { Deriver } from '../engine/keys.js'
import type { Candidate } from './candidates.js'
import { bytesToChoose, type Content, describe, type Known } from './content.js'
import { BLOCK, beginsMidCharacter, type FirstBlock } from './first-block.js'

const EXCERPT_LENGTH = 256
/** Four bytes that are exactly right say more than twelve that are merely readable. */
const WEIGHT_OF_KNOWN = 3

export interface Finding {
  readonly candidate: Candidate
  readonly sample: number
  readonly isAuthenticated: boolean
  /** Whether a tag shows that the key is right. */
  readonly isProven: boolean
  readonly ciphertextLength: number
  readonly blockLength: number
  /** Whether the sample is ciphertext alone, with no IV or salt. */
  readonly isBare: boolean
  /** As much readable text as a wrong key would be equally unlikely to give, in bytes. */
  readonly evidence: number
  /** In CTR, CFB and OFB, the part of `evidence` that the other two would have given too. */
  readonly sharedEvidence: number | undefined
  /** What the reader returns for it unless it is told otherwise. */
  readonly usualType: PlaintextType
  readonly content: Content
  /** The start of the result, where only its being text speaks for it. */
  readonly excerpt: Uint8Array
  /** The hash of the result. */
  readonly digest: Uint8Array
  /** Set where no tag says that the block taken for the IV is one. */
  readonly firstBlock: FirstBlock | undefined
}

/** A candidate with the samples that it fits. */
export interface Fit {
  readonly candidate: Candidate
  readonly findings: readonly Finding[]
  /** The key is right, but the samples store no IV and it is unknown. */
  readonly lacksIv?: boolean
  /** An IV near the one that it names would have given text too. */
  readonly isIvGuessed?: boolean | undefined
  /** ECB gives these results, and so would CBC with an IV of zeros. */
  readonly mayBeEcb?: boolean
}

/**
 * Among many samples, some of a byte or two will pass for text by chance, so those do not add up.
 * Longer ones count for less where they are a few of many that were `tried`.
 */
export function isConvincing(findings: readonly Pick<Finding, 'evidence'>[], tried = 0): boolean {
  const telling = findings.filter(({ evidence }) => evidence >= CONVINCING_LENGTH / 2)
  const sum = telling.reduce((sum, { evidence }) => sum + evidence, 0)
  return sum - bytesToChoose(tried, findings.length) >= CONVINCING_LENGTH
}

/** Whether there is enough text past the first block to tell CTR, CFB and OFB apart. */
export function isModeShown(findings: readonly Finding[]): boolean {
  return (
    findings.every(({ sharedEvidence }) => sharedEvidence === undefined) ||
    isConvincing(findings.map((one) => ({ evidence: one.evidence - (one.sharedEvidence ?? 0) })))
  )
}

export function knownIn({ findings }: Fit): Finding[] {
  return findings.filter(({ content }) => content.isKnown)
}

/** Whether `other` reads every sample of `fit`, with the same result. */
export function isRepeatedBy(fit: Fit, other: Fit): boolean {
  const digests = new Map(other.findings.map(({ sample, digest }) => [sample, digest]))
  return fit.findings.every(({ sample, digest }) =>
    equalBytes(digest, digests.get(sample) ?? NO_BYTES),
  )
}

/** Wipes what it holds of the plaintext. */
export function wipeFinding({ excerpt, digest, firstBlock }: Finding): void {
  for (const bytes of [excerpt, digest, firstBlock?.decrypted]) bytes?.fill(0)
}

export interface Opening {
  readonly deriver: Deriver
  readonly known: Known | undefined
  /** Set for a candidate that is known to be right, and to give binary data. */
  readonly takesBinary?: boolean
}

export async function tryOpening(
  candidate: Candidate,
  attempt: Attempt,
  sample: number,
  { deriver, known, takesBinary = false }: Opening,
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
  const { ciphertextLength, blockLength = BLOCK, isBare = false } = attempt
  const isAuthenticated = hasProof(reading, attempt)
  const isProven = isAuthenticated && reading.caveat !== 'key unproven'
  const { leadingIv, sharedLength }: Partial<Attempt> = reading.authenticates ? {} : attempt
  // A stream mode has no padding to rule out a wrong key.
  const splitsCharacter =
    leadingIv !== undefined && sharedLength === undefined && beginsMidCharacter(plain.bytes)
  const content = describe(plain, known, isProven || takesBinary)
  const isTold = splitsCharacter || content.isReadable || content.isKnown || takesBinary
  const isFound = isProven || (isTold && ciphertextLength > 0)
  const excerpt = isFound && !isProven ? plain.bytes.slice(0, EXCERPT_LENGTH) : NO_BYTES
  const digest = isFound ? platform.hash('sha256', plain.bytes) : NO_BYTES
  plain.bytes.fill(0)
  if (!isFound) return undefined

  const weight = content.isKnown ? WEIGHT_OF_KNOWN : Number(content.isReadable || splitsCharacter)
  const evidence = weight * ciphertextLength - (content.isKnown ? 0 : content.discount)
  return {
    candidate,
    sample,
    isAuthenticated,
    isProven,
    ciphertextLength,
    blockLength,
    isBare,
    evidence: isProven ? Number.POSITIVE_INFINITY : evidence,
    sharedEvidence: sharedLength && weight * sharedLength,
    usualType: plain.type ?? declaration.plaintext,
    content,
    excerpt,
    digest,
    firstBlock: leadingIv && {
      stored: leadingIv.block,
      decrypted: await runAsync(leadingIv.decrypt(deriver)).finally(() => deriver.wipe()),
      splitsCharacter,
    },
  }
}
