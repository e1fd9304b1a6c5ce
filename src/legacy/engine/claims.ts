// How a keyring's readers are asked about a blob, and in what order they are believed.
import { isDeepStrictEqual } from 'node:util'
import { isBytes } from '../../arguments.js'
import type { Stored } from '../../envelope/index.js'
import { advised, type ErrorCode, EversealError } from '../../errors.js'
import {
  COMBINE,
  type Combine,
  type LegacyParts,
  type LegacyReader,
  type LegacyResult,
  type LegacyTools,
} from '../../keyring/door.js'
import { equalBytes, utf8 } from '../../platform/bytes.js'
import type { Task } from '../../task.js'

/** Registered, so that readers from the CommonJS and the ESM build work together. */
const CLAIM = Symbol.for('everseal.legacy.claim')

/** What a format's tag leaves open. */
export type Caveat = 'key unproven' | 'forgeable'

/** A reader's offer to open one blob, made from its shape alone. */
export interface Claim {
  /** `none` is a reader that takes anything as it is. */
  readonly proof: 'authenticated' | 'unauthenticated' | 'none'
  readonly caveat?: Caveat | undefined
  /** Whether the blob has a marker that other data would not have by chance. */
  readonly marked: boolean
  /** Why a blob with the marker cannot be opened, where its shape alone shows that. */
  readonly nearMiss?: string | undefined
  /** Set where so little is decrypted that unrelated data would often pass. */
  readonly doubt?: 'empty' | 'short' | undefined
  /** Rough microseconds for one attempt. */
  readonly cost: number
  /** Gives undefined for a blob that does not open, whatever the reason. */
  open(tools: LegacyTools): Task<Value | undefined>
}

export type Value = Pick<LegacyResult, 'value' | 'isParsed'>

/**
 * Copies what it needs of the blob, since the claim may be opened after a wait. A string says why
 * a blob of nearly the right shape is not claimed.
 */
type MakeClaim = (blob: Stored | LegacyParts) => Claim | string | undefined

interface NamedClaim {
  readonly format: string
  readonly claim: Claim
}

export function toReader(format: string, claim: MakeClaim): LegacyReader {
  const reader = { format, [CLAIM]: claim, [COMBINE]: combine }
  return reader
}

const combine: Combine = (readers) => (blob, nearMisses) => {
  const claims = collectClaims(readers, blob, nearMisses)
  if (claims.length === 0) return undefined
  return {
    hasTag: withProof(claims, 'authenticated').length > 0,
    open: (tools) => openLegacy(claims, tools),
    openByTag: (tools) => openAuthenticated(claims, tools),
  }
}

/** Marked claims first, then cheap ones, and otherwise in the order of the readers. */
function collectClaims(
  readers: readonly LegacyReader[],
  blob: Stored | LegacyParts,
  nearMisses?: string[],
): NamedClaim[] {
  const claims: NamedClaim[] = []
  for (const reader of readers) {
    const claim = (reader as LegacyReader & { [CLAIM]: MakeClaim })[CLAIM](blob)
    const { format } = reader
    if (typeof claim === 'object') claims.push({ format, claim })
    else if (claim) nearMisses?.push(`It has the shape of "${format}", but ${claim}.`)
  }
  return claims.sort(
    ({ claim: a }, { claim: b }) => Number(b.marked) - Number(a.marked) || a.cost - b.cost,
  )
}

function withProof(claims: readonly NamedClaim[], proof: Claim['proof']): NamedClaim[] {
  return claims.filter(({ claim }) => claim.proof === proof)
}

/** What one reader will not do, the next may. */
const OUT_OF_REACH: readonly ErrorCode[] = ['LIMIT_EXCEEDED', 'UNSUPPORTED']

/** The first claim whose tag verifies. */
function* openAuthenticated(
  claims: readonly NamedClaim[],
  tools: LegacyTools,
): Task<LegacyResult | undefined> {
  let refusal: EversealError | undefined
  for (const { format, claim } of withProof(claims, 'authenticated')) {
    try {
      const opened = yield* claim.open(tools)
      if (opened === undefined) continue
      const { caveat } = claim
      return {
        kind: 'legacy',
        value: opened.value,
        isParsed: opened.isParsed,
        format,
        authenticated: caveat !== 'forgeable',
        isKeyProven: caveat !== 'key unproven',
      }
    } catch (error) {
      if (!(error instanceof EversealError) || !OUT_OF_REACH.includes(error.code)) throw error
      refusal ??= error
    }
  }
  if (refusal !== undefined) throw refusal
  return undefined
}

/** Nothing proves one of these right, so all are tried, and those that accept must agree. */
function* openUnproven(
  claims: readonly NamedClaim[],
  tools: LegacyTools,
): Task<LegacyResult | undefined> {
  let accepted = yield* accepting(withProof(claims, 'unauthenticated'), tools)
  // Reading a whole blob as an IV tests nothing, so any other reading is likelier.
  const tested = accepted.filter(({ claim }) => claim.doubt !== 'empty')
  if (tested.length > 0) accepted = tested
  if (accepted.every(({ claim }) => claim.doubt !== undefined)) {
    accepted.push(...(yield* accepting(withProof(claims, 'none'), tools)).slice(0, 1))
  }

  const [first] = accepted
  if (first === undefined) return undefined
  const { value, isParsed, format } = first
  const rival = accepted.find((other) => other !== first && !isSame(other, first))
  if (rival === undefined)
    return { kind: 'legacy', value, isParsed, format, authenticated: false, isKeyProven: false }
  throw new EversealError(
    'AUTH_FAILED',
    `The legacy readers "${format}" and "${rival.format}" both accept the input, with different ` +
      'results, and neither can authenticate it. Give them a "validate" function, or remove one.',
  )
}

function* accepting(
  claims: readonly NamedClaim[],
  tools: LegacyTools,
): Task<(NamedClaim & Value)[]> {
  const accepted = []
  for (const { format, claim } of claims) {
    const opened = yield* claim.open(tools)
    // V8 is slow to add properties to a spread.
    if (opened !== undefined) accepted.push({ format, claim, ...opened })
  }
  return accepted
}

/** Text and its UTF-8 count as the same result. */
function isSame(...pair: [Value, Value]): boolean {
  const [a, b] = pair.map(({ value }) => (typeof value === 'string' ? utf8(value) : value))
  if (pair[0].isParsed !== pair[1].isParsed) return false
  return isBytes(a) && isBytes(b) ? equalBytes(a, b) : isDeepStrictEqual(a, b)
}

function* openLegacy(claims: readonly NamedClaim[], tools: LegacyTools): Task<LegacyResult> {
  // A marker settles what the blob is: if its readers fail, a weaker reading would hide the damage.
  const isMarked = claims.some(({ claim }) => claim.marked)
  const weaker = isMarked ? claims.filter(({ claim }) => claim.marked) : claims
  const result = (yield* openAuthenticated(claims, tools)) ?? (yield* openUnproven(weaker, tools))
  if (result !== undefined) return result

  const nearest = weaker.find(({ claim }) => claim.nearMiss)
  if (nearest && weaker.every(({ claim }) => claim.nearMiss)) {
    const message = `The input has the shape of "${nearest.format}", but ${nearest.claim.nearMiss}.`
    throw new EversealError('AUTH_FAILED', message)
  }
  const formats = [...new Set(weaker.map(({ format }) => `"${format}"`))].join(', ')
  throw advised('AUTH_FAILED', `The input has the shape of ${formats}, but does not open.`, {
    remedy: 'identify',
    text: "Check the reader's secret and options (identify() can find them), and that the data is unchanged.",
  })
}
