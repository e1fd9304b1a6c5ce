// An application's own decrypt function, as a reader.
import { isDeepStrictEqual, types } from 'node:util'
import { isBytes, isRecord } from '../arguments.js'
import type { Stored } from '../envelope/index.js'
import { EversealError, invalidArgument } from '../errors.js'
import type { LegacyParts, LegacyReader } from '../keyring/door.js'
import { checkMessageSize, type Limits } from '../limits.js'
import { copyOf, equalBytes } from '../platform/bytes.js'
import { platform } from '../platform/index.js'
import { asBuffer, bytesToText } from '../platform/node/foreign.js'
import { perform, type Task } from '../task.js'
import { toReader, type Value } from './engine/claims.js'
import { CONVINCING_LENGTH } from './engine/format.js'
import {
  type CommonReaderOptions,
  checkOptions,
  checkShared,
  type Option,
  optional,
  ownFormat,
  SHARED_OPTIONS,
  type SharedOptions,
} from './engine/options.js'
import { isPromise, judge, type Origin, quietly, toValue } from './engine/value.js'

/** The options of `functionReader`. */
export interface FunctionReaderOptions<Input = string> extends CommonReaderOptions {
  /** A short name of your choice, which `open` and `scan` report. */
  format: string
  /**
   * Whether `decrypt` always fails for a wrong key and for changed data, because it checks a tag or
   * a MAC. GCM and secretbox do; CBC, CTR and ECB alone do not, and need `allowUnauthenticated`.
   */
  authenticated: boolean
  /**
   * Says whether a stored value is certainly in this format. Only such values go to `decrypt`, and
   * if that fails, no unauthenticated reader tries them. It must not be async.
   */
  matches?: ((stored: Input) => boolean) | undefined
  /**
   * Gets the stored string, bytes (as a Buffer) or record, and returns the value or a promise of
   * it. To refuse, it throws or returns `undefined` or `null`. What it throws is never shown.
   *
   * An `Error`, or its own input, counts as a refusal too. So do an empty result, `false`, `NaN`
   * and, without authentication, text that has U+FFFD, unless you give `validate` to decide.
   */
  decrypt: (stored: Input) => unknown
}

type Blob = Stored | LegacyParts
type Callback = (stored: Blob) => unknown

const callback: Option<Callback> = (given, name) => {
  if (typeof given === 'function') return given
  throw invalidArgument(`${name} must be a function.`)
}

const stated: Option<boolean> = (given, name) => {
  if (typeof given === 'boolean') return given
  throw invalidArgument(
    `${name} must be true if decrypt checks a tag or a MAC, and otherwise false.`,
  )
}

const SCHEMA = {
  format: ownFormat,
  authenticated: stated,
  matches: optional(callback),
  decrypt: callback,
  ...SHARED_OPTIONS,
}

/** Nothing is known of the function, so it is tried after every reader that needs no slow KDF. */
const ASSUMED_COST = 1000

const BLOCK_LENGTH = 16

/** Each call gets a copy, so that a function which decrypts in place harms no other reader. */
function copied<T>(given: T): T {
  if (isBytes(given)) return asBuffer(copyOf(given)) as T
  if (!isRecord(given)) return given
  return Object.fromEntries(Object.entries(given).map(([name, part]) => [name, copied(part)])) as T
}

function call(format: string, decrypt: () => unknown): Task<unknown> {
  return perform({
    sync() {
      const result = quietly(decrypt)
      if (!isPromise(result)) return result
      throw invalidArgument(
        `The reader "${format}" has an async decrypt, which a sync call cannot wait for. Use the async form.`,
      )
    },
    async: () => (async () => decrypt())().catch(() => undefined),
  })
}

const isStored = (value: unknown): value is Stored => typeof value === 'string' || isBytes(value)

const asText = (stored: Stored): string => (isBytes(stored) ? bytesToText(stored, 'utf8') : stored)

function isSameStored(a: unknown, b: unknown): boolean {
  if (!isStored(a) || !isStored(b)) return false
  return isBytes(a) && isBytes(b) ? equalBytes(a, b) : asText(a) === asText(b)
}

/** A short part of a record, such as an id, may well equal the true value. */
function isEcho(result: unknown, blob: Blob): boolean {
  if (!isRecord(blob)) return isSameStored(result, blob)
  const long = Object.values(blob).filter((part) => isStored(part) && part.length >= BLOCK_LENGTH)
  const echoes = [blob.value, ...long]
  return isDeepStrictEqual(result, blob) || echoes.some((part) => isSameStored(result, part))
}

/** What many functions return when they fail, though it could be a value too. */
function isBlank(result: unknown): boolean {
  return result === false || Number.isNaN(result) || (isStored(result) && result.length === 0)
}

/** What hand-written functions return, rather than throw, when they fail or have the wrong key. */
function isSignOfFailure(
  result: unknown,
  blob: Blob,
  origin: Origin,
  isValidated: boolean,
): boolean {
  if (result === undefined || result === null || result instanceof Error) return true
  if (isEcho(result, blob)) return true
  if (!origin.mayBeGarbage || isValidated) return false
  return isBlank(result) || (typeof result === 'string' && result.includes('\ufffd'))
}

/** Taken as proven, it would let `migrate` blank a whole column under a wrong key, with no journal. */
function blankResult(format: string): EversealError {
  return new EversealError(
    'AUTH_FAILED',
    `The decrypt of "${format}" returned an empty result, false or NaN, as many do when they fail. Make it throw then. If your data has such values, give a validate that accepts them.`,
  )
}

function resultToValue(
  result: unknown,
  origin: Origin,
  options: SharedOptions,
  limits: Limits,
): Value | undefined {
  if (isBytes(result)) {
    checkMessageSize(result.length, limits)
    return toValue({ bytes: result }, origin, options)
  }
  const isText = typeof result === 'string'
  const unusable = (['textEncoding', 'parse', 'plaintext'] as const).find(
    (name) => options[name] !== undefined && (!isText || name === 'textEncoding'),
  )
  if (unusable) {
    throw invalidArgument(
      `The decrypt of "${origin.format}" returned ${isText ? 'a string' : 'a parsed value'}, so leave ${unusable} out.`,
    )
  }
  if (!isText) return judge({ value: result, isParsed: true }, origin, options)
  checkMessageSize(platform.utf8Length(result), limits)
  return toValue(result, origin, options)
}

/**
 * Makes a reader for any format from the function that decrypts it today. If that function is
 * async, sync calls cannot read its values.
 *
 * @throws INVALID_ARGUMENT for a bad option.
 * @example
 * createKeyring({ keys, legacy: [functionReader({ format: 'ours', authenticated: true, decrypt })] })
 */
export function functionReader<Input = string>(
  options: FunctionReaderOptions<Input>,
): LegacyReader {
  const checked = checkOptions(SCHEMA, options, 'functionReader')
  const { format, authenticated, matches, decrypt, validate } = checked
  checkShared(format, authenticated, checked)
  const origin: Origin = {
    format,
    usualType: 'bytes',
    isAuthenticated: authenticated,
    mayBeGarbage: !authenticated,
  }

  function isMatch(blob: Blob): boolean {
    const answer = quietly(() => matches?.(copied(blob)))
    if (!isPromise(answer)) return Boolean(answer)
    throw invalidArgument(`The matches of "${format}" must not be async.`)
  }

  return toReader(format, (given) => {
    const blob = copied(given)
    const marked = isMatch(blob)
    if (matches !== undefined && !marked) return undefined
    const isShort = !isRecord(blob) && blob.length < 2 * CONVINCING_LENGTH
    return {
      proof: authenticated ? 'authenticated' : 'unauthenticated',
      marked,
      doubt: isShort && !marked && validate === undefined ? 'short' : undefined,
      cost: ASSUMED_COST,
      *open({ limits }) {
        const returned = yield* call(format, () => decrypt(copied(blob)))
        // WebCrypto gives its bytes so.
        const result = types.isArrayBuffer(returned) ? new Uint8Array(returned) : returned
        if (isSignOfFailure(result, blob, origin, validate !== undefined)) return undefined
        if (isBlank(result) && validate === undefined) throw blankResult(format)
        return resultToValue(result, origin, checked, limits)
      },
    }
  })
}
