// From what a reader decrypted to the value that the application gets: decode, parse, validate.
import { isBytes } from '../../arguments.js'
import type { Stored } from '../../envelope/index.js'
import { type Advice, advised, EversealError } from '../../errors.js'
import { parseJson } from '../../exact.js'
import { concat, copyOf, utf8 } from '../../platform/bytes.js'
import { bytesToText } from '../../platform/node/foreign.js'
import { printableText } from './blob.js'
import {
  decodeCharset,
  hasControls,
  looksLikeUtf8,
  looksLikeUtf16,
  otherUnicodeOf,
  type TextEncoding,
} from './charsets.js'
import type { Value } from './claims.js'
import { CONVINCING_LENGTH, type Plain, type PlaintextType } from './format.js'
import type { SharedOptions } from './options.js'
import { unpad } from './scheme.js'

/** Why content gives no value. */
export class Refusal {
  /** Completes "its content ...". */
  readonly problem: string
  /** Set where a wrong key could not have led here, so that no other reader should be believed. */
  readonly isCertain: boolean
  readonly advice: Advice | undefined

  constructor(problem: string, { isCertain = false, advice }: Partial<Refusal> = {}) {
    this.problem = problem
    this.isCertain = isCertain
    this.advice = advice
  }
}

/** Where the content came from. */
export interface Origin {
  readonly format: string
  readonly usualType: PlaintextType
  readonly isAuthenticated: boolean
  /** Whether a wrong secret could have given it. */
  readonly mayBeGarbage: boolean
}

const NOT_TEXT = {
  remedy: 'read bytes',
  text: "If it is text in another encoding, set textEncoding. If it is binary, set plaintext: 'bytes'.",
} as const

const IS_UTF16 = {
  remedy: 'give text encoding',
  text: "Set textEncoding: 'utf-16le', or 'utf-8' to take it as it is.",
} as const

const IS_UTF8 =
  "is UTF-8, which textEncoding would garble. For a column with both, set plaintext: 'bytes' and decode in a parse function"

const DECODE_IT = "Set plaintext: 'bytes', and decode it in a parse function"

/** Nearly any bytes are UTF-16LE, and other text that is read so turns mostly into Chinese. */
function rivalOfUtf16(bytes: Uint8Array): string | undefined {
  const rival = otherUnicodeOf(bytes, true) ?? (printableText(bytes) && 'UTF-8')
  return (
    rival &&
    `seems to be ${rival}, which textEncoding would garble. If it really is UTF-16LE, give a validate function that accepts it`
  )
}

/** Zero padding has no check to fail, so it would leave PKCS#7's in the text. */
function hasOtherPadding({ bytes, isZeroPadded }: Plain, encoding: TextEncoding): boolean {
  // In UTF-16, the last byte of a letter such as ł is 01.
  if (!isZeroPadded || (encoding === 'utf-16le' && bytes.at(-1) === 1)) return false
  return bytes.length % 8 === 0 && unpad(bytes, 16) !== undefined
}

function decode(content: Plain | string, origin: Origin, options: SharedOptions): Stored | Refusal {
  const { plaintext, textEncoding, parse, validate } = options
  const isText = textEncoding !== undefined || typeof parse === 'string'
  if (typeof content === 'string') return plaintext === 'bytes' ? utf8(content) : content
  const type = plaintext ?? (isText ? 'text' : (content.type ?? origin.usualType))
  if (type === 'bytes') return copyOf(content.bytes)

  const encoding = textEncoding ?? content.charset ?? 'utf-8'
  const lostHalf = content.isZeroPadded && content.bytes.length % 2 === 1
  const units = lostHalf ? concat(content.bytes, new Uint8Array(1)) : content.bytes
  const isOneByte = textEncoding === 'latin1' || textEncoding === 'windows-1252'
  const mayBeWide = isOneByte || (!textEncoding && !content.charset)
  const isUtf16 = mayBeWide && looksLikeUtf16(units, isOneByte)
  const other = mayBeWide && otherUnicodeOf(units, isOneByte)
  const rival = textEncoding === 'utf-16le' && !validate ? rivalOfUtf16(units) : undefined
  const text = decodeCharset(encoding === 'utf-16le' ? units : content.bytes, encoding)
  if (lostHalf) units.fill(0)

  // A little garbage can look like either, and `validate` is there so that the right key still wins.
  const isCertain = !(origin.mayBeGarbage && validate && units.length < CONVINCING_LENGTH)
  if (isUtf16) return new Refusal('is UTF-16 text', { isCertain, advice: IS_UTF16 })
  if (other) return new Refusal(`is ${other} text. ${DECODE_IT}`, { isCertain })
  if (rival) return new Refusal(rival, { isCertain })
  if (isOneByte && looksLikeUtf8(content.bytes)) return new Refusal(IS_UTF8, { isCertain })
  if (hasOtherPadding(content, encoding)) return new Refusal('has PKCS#7 padding, not zeros')

  // Nearly any bytes are text in the other encodings, so a wrong key would go unnoticed.
  const needsCheck = origin.mayBeGarbage && !validate && (textEncoding ?? 'utf-8') !== 'utf-8'
  if (text !== undefined && !(needsCheck && hasControls(text))) return text
  return new Refusal(`is not ${encoding.toUpperCase()}`, { advice: NOT_TEXT })
}

function fromJson(text: string): unknown {
  const parsed = parseJson(text.replace(/^\ufeff/, ''))
  if (parsed === undefined) return new Refusal('is not JSON')
  if (parsed.isExact) return parsed.value
  const problem =
    'has a number with more digits than JavaScript keeps. Give parse a function that keeps them'
  return new Refusal(problem, { isCertain: true })
}

/** Of PHP's serialize(). A string comes as its bytes, since PHP does not say what encoding it has. */
type PhpScalar = Uint8Array | number | bigint | boolean | null

const SPECIAL_DOUBLES: Record<string, number> = { INF: Infinity, '-INF': -Infinity, NAN: NaN }

function isPhpCompound(bytes: Uint8Array): boolean {
  return /^[aOCE]:\d+:["{]/.test(bytesToText(bytes.subarray(0, 16), 'latin1'))
}

/** Undefined for anything but exactly one scalar. */
export function readPhpScalar(bytes: Uint8Array): PhpScalar | undefined {
  const text = bytesToText(bytes, 'latin1')
  const [opening, length] = /^s:(\d+):"/.exec(text) ?? []
  if (opening !== undefined) {
    const end = opening.length + Number(length)
    return text.slice(end) === '";' ? bytes.subarray(opening.length, end) : undefined
  }
  if (text === 'N;') return null
  if (/^b:[01];$/.test(text)) return text === 'b:1;'
  const digits = text.slice(2, -1)
  if (/^i:-?\d{1,19};$/.test(text))
    return Number.isSafeInteger(Number(digits)) ? Number(digits) : BigInt(digits)
  if (!/^d:(-?INF|NAN|-?\d+(\.\d+)?(E[+-]?\d+)?);$/.test(text)) return undefined
  return SPECIAL_DOUBLES[digits] ?? Number(digits)
}

function fromPhp(content: Plain | string, origin: Origin, options: SharedOptions): unknown {
  const bytes = typeof content === 'string' ? utf8(content) : content.bytes
  const scalar = readPhpScalar(bytes)
  const own = typeof content === 'string' ? { ...options, textEncoding: undefined } : options
  if (isBytes(scalar)) return decode({ bytes: scalar }, origin, own)
  if (scalar !== undefined) return scalar
  if (!isPhpCompound(bytes)) return new Refusal('is not serialised by PHP')
  return new Refusal('is a PHP array or object. Give parse a function that reads those', {
    isCertain: true,
  })
}

/** A callback that throws, as JSON.parse does, has said no. Its error may quote the plaintext. */
export function quietly<T>(callback: () => T): T | undefined {
  try {
    return callback()
  } catch {
    return undefined
  }
}

/** Any rejection is dropped, as nobody will wait for it, and it may quote the plaintext. */
export function isPromise(value: unknown): value is PromiseLike<unknown> {
  if (typeof (value as PromiseLike<unknown> | undefined)?.then !== 'function') return false
  Promise.resolve(value).catch(() => {})
  return true
}

function parsed(content: Plain | string, origin: Origin, options: SharedOptions): unknown {
  const { parse } = options
  if (parse === 'php') return fromPhp(content, origin, options)
  const decoded = decode(content, origin, options)
  if (parse === undefined || decoded instanceof Refusal) return decoded
  if (parse === 'json') return fromJson(decoded as string)
  const value = quietly(() => parse(decoded))
  if (isPromise(value)) return new Refusal('needs a "parse" that is not async', { isCertain: true })
  return value === undefined ? new Refusal('was refused by "parse"') : value
}

/** Undefined where the content may just as well be another reader's. */
export function toValue(
  content: Plain | string,
  origin: Origin,
  options: SharedOptions,
): Value | undefined {
  const value = parsed(content, origin, options)
  return judge({ value, isParsed: options.parse !== undefined }, origin, options)
}

export function judge(
  found: Value,
  origin: Origin,
  { validate }: SharedOptions,
): Value | undefined {
  const { value } = found
  if (value instanceof Refusal) return refuse(value, origin)
  const verdict: unknown = validate === undefined || quietly(() => validate(value))
  if (!isPromise(verdict) && verdict === true) return found
  return refuse(new Refusal('was refused by "validate"'), origin)
}

function refuse({ problem, isCertain, advice }: Refusal, origin: Origin): undefined {
  const { format, isAuthenticated, mayBeGarbage } = origin
  // A tag settles whose blob this is, so no weaker reader may have it.
  if (!isAuthenticated && !isCertain) return undefined
  const start = isAuthenticated ? `is authentic "${format}"` : `opens as "${format}"`
  const doubt = mayBeGarbage && !isCertain ? ' The secret may be wrong.' : ''
  const message = `The input ${start}, but its content ${problem}.${doubt}`
  throw advice ? advised('AUTH_FAILED', message, advice) : new EversealError('AUTH_FAILED', message)
}
