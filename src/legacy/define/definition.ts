// What `defineLegacyReader` takes, and the check of each property on its own.
import { readOptions } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import { FIELD_NAMES, type FieldName, type Layout } from '../engine/layout.js'
import {
  type Checked,
  checkOptions,
  choice,
  cipher,
  data,
  digest,
  encoding,
  group,
  length,
  type Option,
  optional,
  text,
  withDefault,
} from '../engine/options.js'
import { PADDINGS, type Padding } from '../engine/scheme.js'
import { type KeyEncoding, readSecretOption, type SecretOption } from '../engine/secret.js'
import { type CommonReaderOptions, ownFormat, SHARED_OPTIONS } from '../engine/shared-options.js'
import { ENCODINGS, type Encoding } from '../engine/text.js'

/** How the cipher's key comes from the secret. `salt` is for a constant one that blobs do not carry. */
export type KeyRecipe =
  | {
      from: 'secret'
      encoding?: KeyEncoding
      /** `'zeros'` fills a short key with zeros and cuts a long one, as PHP does. */
      fit?: 'zeros'
    }
  | { from: 'hash'; digest: string; spelling?: 'hex' | 'base64' }
  | { from: 'evp'; digest: string; iterations?: number; salt?: string | Uint8Array }
  | { from: 'pbkdf2'; digest: string; iterations: number; salt?: string | Uint8Array }
  | { from: 'scrypt'; logN?: number; r?: number; p?: number; salt?: string | Uint8Array }
  | {
      from: 'hkdf'
      digest: string
      encoding?: KeyEncoding
      info?: string | Uint8Array
      salt?: string | Uint8Array
    }

/** The property that holds a field, and how it is spelt if that differs from the rest. */
export type PartSource = string | { name: string; encoding?: 'utf8' | Encoding | undefined }

export interface LegacyDefinition extends CommonReaderOptions, SecretOption {
  /** The name that `open` reports. */
  format: string
  /** An OpenSSL name such as `aes-256-gcm`, or `xchacha20-poly1305`, `xsalsa20-poly1305` or `xchacha20`. */
  cipher: string
  key: KeyRecipe
  /** The fields in their stored order, with their lengths in bytes. The ciphertext's is `'any'`. */
  layout: Layout
  /** For fields that are kept in a record or in JSON. The other fields are with the ciphertext. */
  parts?: { [Name in FieldName]?: PartSource } | undefined
  /** Default `'bytes'`. */
  encoding?: 'bytes' | Encoding | undefined
  /** A second layer of encoding, around the whole blob. */
  outerEncoding?: Encoding | undefined
  /** A second layer around the ciphertext alone, as PHP's `openssl_encrypt` adds by default. */
  ciphertextEncoding?: Encoding | undefined
  /** Between fields that were encoded one by one. */
  separator?: string | undefined
  /** Text in front of every blob. It counts as the format's marker. */
  prefix?: string | undefined
  /** What is taken off the end. Default: `'pkcs7'` in CBC and ECB, and otherwise `'none'`. */
  padding?: Padding | undefined
  /** A constant IV. Without this or an `iv` field, the KDF gives the IV after the key. */
  iv?: Uint8Array | undefined
  aad?: string | Uint8Array | undefined
  /** An HMAC over all the other fields' bytes, in order. */
  mac?: { digest: string; key: string | Uint8Array } | undefined
}

/** A value for each of some of the fields, in the order given. */
function byField<G, C>(option: Option<G, C>): Option<unknown, { [Name in FieldName]?: C }> {
  return (given, name) =>
    Object.fromEntries(
      Object.entries(readOptions(given, FIELD_NAMES, name)).map(([field, value]) => [
        field,
        option(value as G, `${name}.${field}`),
      ]),
    )
}

const sizes = byField((size: number | 'any', name) => (size === 'any' ? size : length(size, name)))

const layout: Option<Layout> = (given, name) => {
  const checked = sizes(given, name)
  if (checked.ciphertext === 'any') return checked
  throw invalidArgument(`${name} needs ciphertext: 'any'.`)
}

const PART = { name: text, encoding: optional(choice('utf8', ...ENCODINGS)) }

const part: Option<PartSource, Checked<typeof PART>> = (given, name) =>
  checkOptions(PART, typeof given === 'string' ? { name: given } : given, name)

export const DEFINITION = {
  format: ownFormat,
  secret: readSecretOption,
  cipher,
  key: (given: unknown): unknown => given,
  layout,
  parts: optional(byField(part)),
  encoding: withDefault(choice('bytes', ...ENCODINGS), 'bytes'),
  outerEncoding: optional(encoding),
  ciphertextEncoding: optional(encoding),
  separator: optional(text),
  prefix: withDefault(text, ''),
  padding: optional(choice(...PADDINGS)),
  iv: optional(data),
  aad: optional(data),
  mac: optional(group({ digest, key: data })),
  ...SHARED_OPTIONS,
}

export type Definition = Checked<typeof DEFINITION>
