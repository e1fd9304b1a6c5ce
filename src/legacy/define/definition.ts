// What `defineLegacyReader` takes, and the check of each property on its own.
import { readOptions } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import { ENCODINGS, type Encoding } from '../engine/blob.js'
import {
  type Checked,
  type CommonReaderOptions,
  checkOptions,
  choice,
  cipher,
  data,
  digest,
  encoding,
  group,
  type KeyEncoding,
  length,
  type Option,
  optional,
  ownFormat,
  readSecretOption,
  type SecretOption,
  SHARED_OPTIONS,
  text,
  withDefault,
} from '../engine/options.js'
import {
  FIELD_NAMES,
  type FieldName,
  type Layout,
  PADDINGS,
  type Padding,
} from '../engine/scheme.js'

/** Says how the old code turned its secret into the cipher's key. */
export type KeyRecipe =
  | {
      /** The secret itself is the key. */
      from: 'secret'
      /** How the secret's text is decoded to bytes. The default is `'utf8'`. */
      encoding?: KeyEncoding
      /** Fills a short key with zeros and cuts a long one, as PHP does. */
      fit?: 'zeros'
    }
  | {
      /** The key is the start of the secret's hash. */
      from: 'hash'
      /** The name of the hash, such as `'sha256'`. */
      digest: string
      /** Takes the key from the hash's hex or base64 text, instead of from its bytes. */
      spelling?: 'hex' | 'base64'
    }
  | {
      /**
       * The key comes from OpenSSL's `EVP_BytesToKey`, or Java's `PBEWithMD5AndDES`.
       * `limits.maxPbkdf2Iterations` bounds its iterations.
       */
      from: 'evp'
      /** The name of the hash, such as `'md5'`. */
      digest: string
      /** The number of iterations. The default is 1. */
      iterations?: number
      /** A constant salt. If the layout has a salt, this one is ignored, with a warning. */
      salt?: string | Uint8Array
    }
  | {
      /** The key comes from PBKDF2. */
      from: 'pbkdf2'
      /** The name of the hash, such as `'sha256'`. */
      digest: string
      /** The number of iterations. */
      iterations: number
      /** A constant salt. If the layout has a salt, this one is ignored, with a warning. */
      salt?: string | Uint8Array
    }
  | {
      /** The key comes from scrypt. */
      from: 'scrypt'
      /** Sets N to 2 to this power. The default is 14, as in Node. */
      logN?: number
      /** The block size. The default is 8. */
      r?: number
      /** The parallelism. The default is 1. */
      p?: number
      /** A constant salt. If the layout has a salt, this one is ignored, with a warning. */
      salt?: string | Uint8Array
    }
  | {
      /** The key comes from HKDF. */
      from: 'hkdf'
      /** The name of the hash, such as `'sha256'`. */
      digest: string
      /** How the secret's text is decoded to bytes. The default is `'utf8'`. */
      encoding?: KeyEncoding
      /** HKDF's `info`, which is empty by default. */
      info?: string | Uint8Array
      /** A constant salt. If the layout has a salt, this one is ignored, with a warning. */
      salt?: string | Uint8Array
    }

/** The name of the property that holds a field, with its encoding if that differs from the rest. */
type PartSource =
  | string
  | {
      /** The name of the property. */
      name: string
      /** How this property is encoded. The default is the definition's `encoding`. */
      encoding?: 'utf8' | Encoding | undefined
    }

/** Describes how old values were encrypted and stored, for `defineLegacyReader`. */
export interface LegacyDefinition extends CommonReaderOptions, SecretOption {
  /** A short name of your choice, which `open` and `scan` report. */
  format: string
  /**
   * The cipher's name in OpenSSL, such as `aes-256-gcm`, or one of `xchacha20-poly1305`,
   * `xsalsa20-poly1305` and `xchacha20`.
   */
  cipher: string
  /** How the cipher's key comes from the secret. */
  key: KeyRecipe
  /**
   * The fields in their stored order, with their lengths in bytes. The ciphertext's length is
   * `'any'`. A `salt` or an `aad` that has a property of its own in `parts` may be `'any'` too. The
   * `header` is skipped.
   */
  layout: Layout
  /**
   * For values that are records or JSON, this names the property that holds each field. Fields that
   * it does not name are stored with the ciphertext.
   *
   * A part that is bytes of the field's length is the field itself, and any other is decoded. Bytes
   * for a field of the length `'any'` are decoded only if the part has its own `encoding`.
   */
  parts?: { [Name in FieldName]?: PartSource } | undefined
  /** How the stored value is encoded. The default is `'bytes'`, which means not at all. */
  encoding?: 'bytes' | Encoding | undefined
  /** A second layer of encoding around the whole value, if there is one. */
  outerEncoding?: Encoding | undefined
  /**
   * A second layer of encoding around the ciphertext alone, as PHP's `openssl_encrypt` adds by
   * default.
   */
  ciphertextEncoding?: Encoding | undefined
  /** The text between fields that were encoded one by one, such as `':'`. */
  separator?: string | undefined
  /**
   * The text that every stored value begins with. A value that has it is taken to be in this
   * format.
   */
  prefix?: string | undefined
  /**
   * The padding to remove. The default is `'pkcs7'` for CBC and ECB, and otherwise `'none'`.
   * mcrypt, .NET's `PaddingMode.Zeros` and crypto-js's `ZeroPadding` write `'zero'`. With that,
   * text that ends in PKCS#7 padding is refused.
   */
  padding?: Padding | undefined
  /**
   * A constant IV. With neither this nor an `iv` in the layout, the IV is derived after the key.
   */
  iv?: Uint8Array | undefined
  /**
   * Constant associated data that the writer gave to the cipher. If the layout has an `aad` too, a
   * value with other data there is refused.
   */
  aad?: string | Uint8Array | undefined
  /** An HMAC that covers the bytes of all the other fields, in order. */
  mac?:
    | {
        /** The name of the HMAC's hash, such as `'sha256'`. */
        digest: string
        /** The HMAC's key. */
        key: string | Uint8Array
      }
    | undefined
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
