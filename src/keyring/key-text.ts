// Keys as text: evsk.<id>.<key and checksum>. The checksum turns a typo into an error.
import { readOptions } from '../arguments.js'
import { isKeyId } from '../envelope/format.js'
import { readKeyId } from '../envelope/header.js'
import { GENERATED_ID_LENGTH } from '../envelope/size.js'
import { invalidArgument } from '../errors.js'
import { SALT_LENGTH } from '../kdf/cost.js'
import { ROOT_LENGTH } from '../kdf/schedule.js'
import { concat, equalBytes, utf8 } from '../platform/bytes.js'
import { fromBase64, toBase64Url } from '../platform/encoding.js'
import { platform } from '../platform/index.js'
import { randomBytes } from '../platform/random.js'

const PREFIXES = ['evsk.', 'evpk.', 'evpr.']
const CHECKSUM_LENGTH = 4

export function isKeyText(text: string): boolean {
  return PREFIXES.some((prefix) => text.includes(prefix))
}

/** Drops white space, a BOM, and the quotes that .env files and shells leave behind. */
export function unquote(text: string): string {
  const trimmed = text.trim()
  const quote = trimmed.charAt(0)
  const isQuoted = trimmed.length > 1 && '"\'`'.includes(quote) && trimmed.endsWith(quote)
  return isQuoted ? trimmed.slice(1, -1).trim() : trimmed
}

/** Splits at commas and white space. The whole list, or each key, may be in quotes. */
export function splitKeyTexts(list: string): string[] {
  return list.split(/[\s,"'`]+/).filter((text) => text !== '')
}

function checksum(label: string, key: Uint8Array): Uint8Array {
  return platform.hash('sha256', utf8(label), key).subarray(0, CHECKSUM_LENGTH)
}

export function parseKeyText(text: string, argument: string): { id: string; key: Uint8Array } {
  const [prefix, id, body = '', ...rest] = unquote(text).replace(/\s/g, '').split('.')
  if (rest.length > 0 && splitKeyTexts(text).filter(isKeyText).length > 1) {
    throw invalidArgument(`${argument} holds several keys. Pass them as createKeyring({ keys }).`)
  }
  if (prefix === 'evpk' || prefix === 'evpr') {
    throw invalidArgument(`${argument} is part of a key pair, which this version cannot use.`)
  }
  const bytes = fromBase64(body)
  if (prefix === 'evsk' && isKeyId(id) && rest.length === 0 && bytes !== undefined) {
    const key = bytes.subarray(0, ROOT_LENGTH)
    const isIntact = equalBytes(bytes.subarray(ROOT_LENGTH), checksum(`${prefix}.${id}.`, key))
    if (isIntact) return { id, key }
  }
  throw invalidArgument(
    `${argument} is a damaged key: it is not evsk.<id>.<48 characters> with a valid checksum. ` +
      'Copy it again, with nothing before or after it.',
  )
}

/** Letters and digits only, so that an id never looks like a command-line option. */
function randomId(): string {
  for (;;) {
    const id = toBase64Url(randomBytes(GENERATED_ID_LENGTH)).slice(0, GENERATED_ID_LENGTH)
    if (!id.includes('-') && !id.includes('_')) return id
  }
}

export interface GenerateKeyOptions {
  /** Stored in each envelope, in the clear. The default, 4 random characters, suits one keyring. */
  id?: string | undefined
}

/** A new 256-bit key, as text that is ready for an environment variable. */
export function generateKey(options?: GenerateKeyOptions): string {
  const { id = randomId() } = readOptions(options, ['id'])
  const label = `evsk.${readKeyId(id, 'id')}.`
  const key = randomBytes(ROOT_LENGTH)
  return label + toBase64Url(concat(key, checksum(label, key)))
}

/** A salt to pin beside a password, so that every process shares one derivation. It is no secret. */
export function generateSalt(): string {
  return toBase64Url(randomBytes(SALT_LENGTH))
}
