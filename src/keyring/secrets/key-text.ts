// Keys as text: evsk.<id>.<key and checksum>. The checksum turns a typo into an error.
import { isKeyId } from '../../envelope/format.js'
import { invalidArgument } from '../../errors.js'
import { X_WING_PUBLIC_LENGTH, X_WING_SEED_LENGTH } from '../../kdf/key-pairs.js'
import { ROOT_LENGTH } from '../../kdf/schedule.js'
import { equalBytes, utf8 } from '../../platform/bytes.js'
import { fromBase64 } from '../../platform/encoding.js'
import { platform } from '../../platform/index.js'

const KEY_LENGTHS = { evsk: ROOT_LENGTH, evpk: X_WING_PUBLIC_LENGTH, evpr: X_WING_SEED_LENGTH }
export type Prefix = keyof typeof KEY_LENGTHS

const CHECKSUM_LENGTH = 4

export function isKeyText(text: string): boolean {
  return Object.keys(KEY_LENGTHS).some((prefix) => text.includes(`${prefix}.`))
}

/** Drops white space, a BOM, and the quotes that .env files and shells leave behind. */
export function unquote(text: string): string {
  const trimmed = text.trim()
  const quote = trimmed.charAt(0)
  const isQuoted = trimmed.length > 1 && '"\'`'.includes(quote) && trimmed.endsWith(quote)
  return isQuoted ? trimmed.slice(1, -1).trim() : trimmed
}

const PEM_BLOCK = /(-----BEGIN [A-Z ]+-----.*?-----END [A-Z ]+-----)/s

export function isPem(text: string): boolean {
  return text.includes('-----BEGIN')
}

/** Splits at commas and white space, but keeps PEM whole. The list, or each key, may be in quotes. */
export function splitKeyTexts(list: string): string[] {
  const parts = list
    .split(PEM_BLOCK)
    .flatMap((part, i) => (i % 2 === 1 ? part : part.split(/[\s,"'`]+/)))
  return parts.filter((text) => text !== '')
}

export function checksum(label: string, key: Uint8Array): Uint8Array {
  return platform.hash('sha256', utf8(label), key).subarray(0, CHECKSUM_LENGTH)
}

export interface KeyText {
  readonly prefix: Prefix
  readonly id: string
  readonly key: Uint8Array
}

export function parseKeyText(text: string, argument: string): KeyText {
  const [prefix = '', id, body = '', ...rest] = unquote(text).replace(/\s/g, '').split('.')
  if (rest.length > 0 && splitKeyTexts(text).filter(isKeyText).length > 1) {
    throw invalidArgument(`${argument} holds several keys. Pass them as createKeyring({ keys }).`)
  }
  const bytes = fromBase64(body)
  if (
    Object.hasOwn(KEY_LENGTHS, prefix) &&
    isKeyId(id) &&
    rest.length === 0 &&
    bytes !== undefined
  ) {
    const key = bytes.subarray(0, KEY_LENGTHS[prefix as Prefix])
    const isIntact = equalBytes(bytes.subarray(key.length), checksum(`${prefix}.${id}.`, key))
    if (isIntact) return { prefix: prefix as Prefix, id, key }
  }
  throw invalidArgument(
    `${argument} is a damaged key: its form or its checksum is wrong. ` +
      'Copy it again, with nothing before or after it.',
  )
}
