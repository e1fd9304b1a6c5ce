// A keyset as it is stored, and the strict reading of its text. SUITES.md specifies it.
// Nothing that this file returns is authenticated yet.
import { isRecord } from '../arguments.js'
import { isKeyId } from '../envelope/index.js'
import { EversealError } from '../errors.js'
import { endOfString } from '../exact.js'

const VERSIONS = ['keyset/1', 'keyset/2']

/** Room for some 15,000 keys. */
const MAX_TEXT_LENGTH = 2 ** 22
export const MAX_WRAPPINGS = 16
export const MAX_WRAPPED_BYTES = 6144
export const REFRESH_MS = { min: 10, max: 7 * 86_400_000 }

/**
 * Where a key is in its life. A `staged` key is new and only decrypts, the `primary` key also
 * encrypts, and an `enabled` key only decrypts. A `disabled` key is kept but not used, and of a
 * `destroyed` key only the id is left.
 */
export type KeyState = 'staged' | 'primary' | 'enabled' | 'disabled' | 'destroyed'
const STATES: readonly unknown[] = ['staged', 'primary', 'enabled', 'disabled', 'destroyed']

/** Says which of an application's keysets is meant. */
export interface Scope {
  /** The keyset's `name` option, if it has one. */
  readonly name: string | undefined
  /** The id of the tenant that the keyset belongs to, if any. */
  readonly tenant: string | undefined
}

export interface KeyEntry {
  readonly id: string
  readonly state: KeyState
  /** Set for a key that only makes tokens. It is never staged or the primary. */
  readonly use?: 'index' | undefined
  readonly created: string
  /** When it got its state. */
  readonly changed: string
  /** When it was last added or enabled, which is when processes could begin to read with it. */
  readonly published: string
}

export interface Wrapping {
  readonly wrapper: string
  /** The wrapped document key, in base64url. */
  readonly key: string
}

/** What every wrapping is bound to. */
export interface Identity extends Scope {
  readonly id: string
  /** Counts the document keys that the keyset has had. */
  readonly generation: number
}

export interface Header extends Identity {
  readonly revision: number
  /** Null where processes get changes only by being deployed. */
  readonly refreshMs: number | null
  readonly fingerprint: string
  /** When the document key was made. */
  readonly wrapped: string
  readonly keys: readonly KeyEntry[]
  readonly wrappings: readonly Wrapping[]
}

export interface KeysetDocument extends Header {
  /** An envelope of the secrets, which authenticates all the other fields. */
  readonly sealed: string
}

export interface Tombstone extends Scope {
  /** Of the keyset that it replaced, to find that in backups and in a service's logs. */
  readonly id: string
  readonly shredded: string
}

type Check = (value: unknown) => boolean

const matches =
  (pattern: RegExp): Check =>
  (value) =>
    typeof value === 'string' && pattern.test(value)

/** A name, a tenant or a wrapper's id. These are shown in messages, so they hold no controls. */
export const isLabel: Check = matches(/^[^\p{Cc}\p{Cs}]{1,255}$/u)
export const isFingerprint: Check = matches(/^evfp\.[\w-]{43}$/)

const isKeysetId: Check = matches(/^[\w-]{22}$/)
const isOptionalLabel: Check = (value) => value === undefined || isLabel(value)
const isCount: Check = (value) => Number.isSafeInteger(value) && (value as number) >= 1
const isDate: Check = (value) =>
  matches(/^\d{4}-/)(value) && new Date(value as string).toJSON() === value

function isInterval(value: unknown): boolean {
  const { min, max } = REFRESH_MS
  return value === null || (isCount(value) && (value as number) >= min && (value as number) <= max)
}

/** The first field that is wrong, where an unknown one counts as wrong too. */
function faultOf(value: unknown, checks: Record<string, Check>): string | undefined {
  if (!isRecord(value)) return 'it is not a JSON object'
  if (Object.keys(value).some((field) => !Object.hasOwn(checks, field)))
    return 'it has an unknown field'
  const [wrong] = Object.entries(checks).find(([field, check]) => !check(value[field])) ?? []
  return wrong && `its "${wrong}" is missing or wrong`
}

function isListOf(checks: Record<string, Check>, max = Number.POSITIVE_INFINITY): Check {
  return (list) =>
    Array.isArray(list) &&
    list.length >= 1 &&
    list.length <= max &&
    list.every((item) => faultOf(item, checks) === undefined)
}

const KEY: Record<keyof KeyEntry, Check> = {
  id: isKeyId,
  state: (value) => STATES.includes(value),
  use: (value) => value === undefined || value === 'index',
  created: isDate,
  changed: isDate,
  published: isDate,
}

function areKeys(value: unknown): boolean {
  if (!isListOf(KEY)(value)) return false
  const keys = value as KeyEntry[]
  const hasOnePrimary = keys.filter(({ state }) => state === 'primary').length === 1
  if (keys.some(({ use, state }) => use && (state === 'staged' || state === 'primary')))
    return false
  return hasOnePrimary && new Set(keys.map(({ id }) => id)).size === keys.length
}

const WRAPPING: Record<keyof Wrapping, Check> = {
  wrapper: isLabel,
  key: matches(new RegExp(`^[\\w-]{2,${(MAX_WRAPPED_BYTES * 4) / 3}}$`)),
}

/** In the order in which they are written. */
const DOCUMENT: Record<keyof KeysetDocument, Check> = {
  id: isKeysetId,
  name: isOptionalLabel,
  tenant: isOptionalLabel,
  generation: isCount,
  revision: isCount,
  refreshMs: isInterval,
  fingerprint: isFingerprint,
  wrapped: isDate,
  keys: areKeys,
  wrappings: isListOf(WRAPPING, MAX_WRAPPINGS),
  sealed: matches(/^EVSL[\w-]+$/),
}

const TOMBSTONE: Record<keyof Tombstone, Check> = {
  id: isKeysetId,
  name: isOptionalLabel,
  tenant: isLabel,
  shredded: isDate,
}

export function damaged(problem: string): EversealError {
  return new EversealError(
    'MALFORMED',
    `The keyset is damaged: ${problem}. Restore it from a backup, and never edit it by hand.`,
  )
}

export function parseJsonQuietly(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    // Its message quotes the text, which may be a secret that was put there by mistake.
    return undefined
  }
}

function countFields(json: string): number {
  let count = 0
  for (let i = 0; i < json.length; i++) {
    if (json[i] === '"') i = endOfString(json, i) - 1
    else if (json[i] === ':') count++
  }
  return count
}

function tooLarge(): EversealError {
  return new EversealError('LIMIT_EXCEEDED', 'A keyset holds at most 4 MiB of text.')
}

/** Only a keyset with an index key is of the second, so that earlier releases read all others. */
function versionOf(document: KeysetDocument | Tombstone): string | undefined {
  return VERSIONS[Number('keys' in document && document.keys.some(({ use }) => use))]
}

export function parseDocument(text: string): KeysetDocument | Tombstone {
  if (text.length > MAX_TEXT_LENGTH) throw tooLarge()
  const json = parseJsonQuietly(text.trim())
  if (!isRecord(json)) throw damaged('it is not a JSON object')
  const { everseal: version, ...fields } = json
  if (!matches(/^keyset\/\d+$/)(version)) throw damaged('it does not say that it is a keyset')
  if (!VERSIONS.includes(version as string))
    throw new EversealError('UNSUPPORTED', 'The keyset is of a newer version. Update everseal.')
  const fault = faultOf(fields, 'shredded' in fields ? TOMBSTONE : DOCUMENT)
  if (fault !== undefined) throw damaged(fault)
  const document = fields as unknown as KeysetDocument | Tombstone
  if (version !== versionOf(document)) throw damaged('its version does not fit its keys')
  // JSON.parse takes the last of two, and a person who reviews the text may take the first.
  if (countFields(text) !== countFields(JSON.stringify(json))) throw damaged('it repeats a field')
  return document
}

export function formatDocument(document: KeysetDocument | Tombstone): string {
  const order = Object.keys('shredded' in document ? TOMBSTONE : DOCUMENT)
  const fields = order.map((field) => [field, Reflect.get(document, field)])
  return `${JSON.stringify({ everseal: versionOf(document), ...Object.fromEntries(fields) }, null, 2)}\n`
}
