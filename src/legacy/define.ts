// The engine, offered for in-house layouts.
import { isRecord, readOptions } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { checkCost, NODE_SCRYPT, scrypt } from '../kdf/password-kdfs.js'
import type { LegacyReader } from '../keyring/door.js'
import { HIGHEST_LIMITS } from '../limits.js'
import { NO_BYTES } from '../platform/bytes.js'
import { platform } from '../platform/index.js'
import { accepts } from '../platform/node/foreign.js'
import { LegacyBlob } from './engine/blob.js'
import {
  evpKey,
  fixedKey,
  hashedKey,
  type KeySource,
  pbkdf2Key,
  scryptKey,
  spelledHashKey,
} from './engine/keys.js'
import {
  entriesOf,
  FIELD_NAMES,
  joined,
  type Layout,
  type Splitter,
  separated,
} from './engine/layout.js'
import {
  type Checked,
  checkOptions,
  choice,
  cipher,
  data,
  digest,
  group,
  integer,
  iterations,
  length,
  type Option,
  optional,
  text,
  withDefault,
} from './engine/options.js'
import { createReader } from './engine/reader.js'
import { type Mac, reading } from './engine/scheme.js'
import { type KeyEncoding, readLegacySecret, type SecretOption } from './engine/secret.js'
import { type CommonReaderOptions, SHARED_OPTIONS } from './engine/shared-options.js'
import { ENCODINGS, type Encoding } from './engine/text.js'

/** How the cipher's key comes from the secret. `salt` is for a constant one that blobs do not carry. */
export type KeyRecipe =
  | { from: 'secret'; encoding?: KeyEncoding }
  | { from: 'hash'; digest: string; spelling?: 'hex' | 'base64' }
  | { from: 'evp'; digest: string; salt?: string | Uint8Array }
  | { from: 'pbkdf2'; digest: string; iterations: number; salt?: string | Uint8Array }
  | { from: 'scrypt'; logN?: number; r?: number; p?: number; salt?: string | Uint8Array }

export interface LegacyDefinition extends CommonReaderOptions, SecretOption {
  /** The name that `open` reports. */
  format: string
  /** An OpenSSL name, such as `aes-256-gcm`. */
  cipher: string
  key: KeyRecipe
  /** The fields in their stored order, with their lengths in bytes. The ciphertext's is `'any'`. */
  layout: Layout
  /** Default `'bytes'`. */
  encoding?: 'bytes' | Encoding | undefined
  /** Between fields that were encoded one by one. */
  separator?: string | undefined
  /** Text in front of every blob. It counts as the format's marker. */
  prefix?: string | undefined
  /** A constant IV. Without this or an `iv` field, the KDF gives the IV after the key. */
  iv?: Uint8Array | undefined
  aad?: string | Uint8Array | undefined
  /** An HMAC over all the other fields' bytes, in order. */
  mac?: { digest: string; key: string | Uint8Array } | undefined
}

const layout: Option<Layout> = (given, name) => {
  const sizes = Object.entries(readOptions(given, FIELD_NAMES, name)).map(([field, size]) => {
    if (field !== 'ciphertext') return [field, length(size as number, `${name}.${field}`)]
    return [field, choice('any')(size as 'any', `${name}.${field}`)]
  })
  const checked: Layout = Object.fromEntries(sizes)
  if (checked.ciphertext === undefined) throw invalidArgument(`${name} needs ciphertext: 'any'.`)
  return checked
}

const SCHEMA = {
  format: text,
  secret: readLegacySecret,
  cipher,
  key: (given: unknown): unknown => given,
  layout,
  encoding: withDefault(choice('bytes', ...ENCODINGS), 'bytes'),
  separator: optional(text),
  prefix: withDefault(text, ''),
  iv: optional(data),
  aad: optional(data),
  mac: optional(group({ digest, key: data })),
  ...SHARED_OPTIONS,
}
type Definition = Checked<typeof SCHEMA>

function keyOf(definition: Definition): KeySource {
  const { key: given, secret, cipher, layout } = definition
  const name = 'definition.key'
  const from = choice('secret', 'hash', 'evp', 'pbkdf2', 'scrypt')
  const salt = optional(data)
  const kind = from((isRecord(given) ? given.from : undefined) as 'hash', `${name}.from`)

  if (kind === 'evp') {
    const recipe = checkOptions({ from, digest, salt }, given, name)
    return evpKey(secret.bytes, recipe.digest, recipe.salt)
  }
  if (kind === 'pbkdf2') {
    const recipe = checkOptions({ from, digest, iterations, salt }, given, name)
    return pbkdf2Key(secret.bytes, recipe.digest, recipe.iterations, recipe.salt)
  }
  if (kind === 'scrypt') {
    const part = (usual: number): Option<number | undefined, number> =>
      withDefault(integer(1, 255), usual)
    const schema = {
      from,
      salt,
      logN: part(NODE_SCRYPT.logN),
      r: part(NODE_SCRYPT.r),
      p: part(NODE_SCRYPT.p),
    }
    const { logN, r, p, salt: constant } = checkOptions(schema, given, name)
    checkCost(scrypt, { logN, r, p }, HIGHEST_LIMITS, (problem) =>
      invalidArgument(`${name}: ${problem}.`),
    )
    return scryptKey(secret.bytes, constant, { logN, r, p })
  }

  if (cipher.ivLength > 0 && !layout.iv && definition.iv === undefined) {
    throw invalidArgument(
      'The cipher needs an IV. Add an iv field to the layout, or a constant iv.',
    )
  }
  if (kind === 'secret') {
    const encoding = withDefault(choice('utf8', ...ENCODINGS), 'utf8')
    return fixedKey(
      secret.key([cipher.keyLength], checkOptions({ from, encoding }, given, name).encoding),
    )
  }
  const recipe = checkOptions(
    { from, digest, spelling: optional(choice('hex', 'base64')) },
    given,
    name,
  )
  if (
    platform.hash(recipe.digest).length * (recipe.spelling === 'hex' ? 2 : 1) <
    cipher.keyLength
  ) {
    throw invalidArgument(`${name}.digest is too short for the cipher's key.`)
  }
  return recipe.spelling
    ? spelledHashKey(secret.bytes, recipe.digest, recipe.spelling)
    : hashedKey(secret.bytes, recipe.digest)
}

function macOf({ mac, layout }: Definition): Mac | undefined {
  if (mac === undefined && !layout.mac) return undefined
  const size = Number(layout.mac)
  if (mac === undefined || !(size >= 8 && size <= platform.hash(mac.digest).length)) {
    throw invalidArgument('mac and a mac field, of 8 bytes up to the whole digest, go together.')
  }
  const covered = entriesOf(layout).filter(([name]) => name !== 'mac')
  return {
    ...mac,
    length: size,
    covers: (fields) => covered.map(([name]) => fields[name] ?? NO_BYTES),
  }
}

function splitterOf({ layout, encoding, separator, prefix, iv }: Definition): Splitter {
  if (encoding === 'bytes' && (separator !== undefined || prefix !== '')) {
    throw invalidArgument('separator and prefix are for text. Give an encoding, or a header field.')
  }
  const whole = joined(encoding, layout)
  const afterPrefix: Splitter = (blob) =>
    blob.text?.startsWith(prefix)
      ? whole(new LegacyBlob(blob.text.slice(prefix.length)))
      : undefined
  let split = prefix === '' ? whole : afterPrefix
  if (separator !== undefined) split = separated(separator, encoding as Encoding, layout, prefix)
  return (blob) => {
    const fields = split(blob)
    return fields && { iv, ...fields }
  }
}

/**
 * A reader for a layout of your own.
 *
 * @example
 * defineLegacyReader({
 *   format: 'ours', secret, cipher: 'aes-256-gcm', encoding: 'base64',
 *   key: { from: 'pbkdf2', digest: 'sha512', iterations: 2145 },
 *   layout: { salt: 64, iv: 16, tag: 16, ciphertext: 'any' },
 * })
 */
export function defineLegacyReader(definition: LegacyDefinition): LegacyReader {
  const checked = checkOptions(SCHEMA, definition, 'definition')
  const { format, cipher, layout, prefix, aad } = checked
  if (!/^[\w.@/-]{1,64}$/.test(format) || format === 'everseal' || format === 'plaintext') {
    throw invalidArgument('definition.format must be a short name of your own, without spaces.')
  }
  if (checked.iv !== undefined && layout.iv)
    throw invalidArgument('Give a constant iv or an iv field, not both.')
  const ivLength = checked.iv?.length ?? (Number(layout.iv) || cipher.ivLength)
  if (!accepts(cipher, ivLength, 16))
    throw invalidArgument(`${cipher.name} takes no IV of ${ivLength} bytes.`)
  if (cipher.isAead !== Boolean(layout.tag)) {
    throw invalidArgument('The layout must have a tag field if, and only if, the cipher has a tag.')
  }
  const scheme = {
    cipher,
    key: keyOf(checked),
    tagLength: Number(layout.tag),
    aad,
    mac: macOf(checked),
  }
  const blobs = {
    ...reading(splitterOf(checked), scheme),
    // A MAC under a key of its own says nothing of the cipher's.
    caveat: cipher.isAead ? undefined : ('key unproven' as const),
    isMarked: (blob: LegacyBlob) => prefix !== '' && blob.startsWith(prefix),
  }
  return createReader(format, blobs, 'text', checked)
}
