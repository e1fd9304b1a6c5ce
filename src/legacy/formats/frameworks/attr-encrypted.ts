// The Ruby gem attr_encrypted, which keeps a value, its IV and its salt in three columns.
import { isBytes } from '../../../arguments.js'
import { EversealError, invalidArgument } from '../../../errors.js'
import { copyOf, matchesAt, utf8 } from '../../../platform/bytes.js'
import { LegacyBlob } from '../../engine/blob.js'
import { type Attempt, combinations, explained, format, type Plain } from '../../engine/format.js'
import { evpKey, fixedKey, type KeySource, pbkdf2Key } from '../../engine/keys.js'
import {
  type Checked,
  choice,
  cipherOf,
  data,
  flag,
  iterations,
  type LegacySecret,
  optional,
  withDefault,
} from '../../engine/options.js'
import { attempt, type Scheme, sliceFields, tagField } from '../../engine/scheme.js'
import {
  cellOf,
  decodeIv,
  IV_SPELLING,
  ivEncoding,
  type Row,
  refuseOptions,
  rowOf,
  spelledIv,
  UNSEALED_EMPTY,
} from '../shared.js'

/** The parts that each mode needs. */
const COLUMNS = {
  per_attribute_iv: ['iv'],
  per_attribute_iv_and_salt: ['iv', 'salt'],
  single_iv_and_salt: [] as string[],
}

const ENCODED_SALT = '_'.charCodeAt(0)
const MARSHAL_VERSION = Uint8Array.of(4, 8)

const OPTIONS = {
  mode: withDefault(
    choice('per_attribute_iv', 'per_attribute_iv_and_salt', 'single_iv_and_salt'),
    'per_attribute_iv',
  ),
  algorithm: withDefault(cipherOf('gcm', 'cbc'), 'aes-256-gcm'),
  auth_data: optional(data),
  hmac_iterations: optional(iterations),
  iv: spelledIv,
  ivEncoding,
  salt: optional(data),
  insecure_mode: flag,
  v2_gcm_iv: flag,
}

type Options = Checked<typeof OPTIONS>

function checkApplicable(options: Options): void {
  const { mode, algorithm, auth_data, hmac_iterations, iv, salt } = options
  if (options.v2_gcm_iv) {
    const message =
      'Rows from encryptor 2.0.0, which need v2_gcm_iv, are not read. Use functionReader.'
    throw new EversealError('UNSUPPORTED', message)
  }
  if (!algorithm.isAead) refuseOptions({ auth_data }, 'to CBC')
  if (mode !== 'single_iv_and_salt') refuseOptions({ iv, salt }, `to the mode ${mode}`)
  if (iv === undefined) refuseOptions({ salt, ivEncoding: options.ivEncoding }, 'without iv')
  if (mode !== 'per_attribute_iv_and_salt' && salt === undefined)
    refuseOptions({ hmac_iterations }, 'without a salt')
}

/** Before version 2.4, Ruby cut a key or an IV that was too long. */
function cut(bytes: Uint8Array | undefined, length: number): Uint8Array | undefined {
  return bytes !== undefined && bytes.length >= length ? bytes.subarray(0, length) : undefined
}

function keyOf(
  secret: LegacySecret,
  { mode, algorithm, hmac_iterations, iv, salt }: Options,
): KeySource {
  if (mode === 'single_iv_and_salt' && iv === undefined)
    return evpKey(secret.bytes, 'md5', undefined, 2048)
  if (mode === 'per_attribute_iv_and_salt' || salt !== undefined)
    return pbkdf2Key(secret.bytes, 'sha1', hmac_iterations ?? 2000, salt)
  const { keyLength } = algorithm
  return fixedKey(cut(secret.bytes, keyLength) ?? secret.key([keyLength], 'utf8'))
}

function constantIvOf({ iv, ivEncoding: encoding, algorithm }: Options): Scheme['constantIv'] {
  if (iv === undefined) return undefined
  const { ivLength } = algorithm
  const constant = cut(decodeIv(iv, encoding, ivLength), ivLength)
  if (constant !== undefined) return () => constant
  throw invalidArgument(`iv must have ${ivLength} bytes, as ${IV_SPELLING}.`)
}

/** Text stands for its UTF-8. */
function literalBytes(part: unknown): Uint8Array | undefined {
  if (typeof part === 'string') return utf8(part)
  return isBytes(part) ? copyOf(part) : undefined
}

/** Base64, or the bytes themselves where the model turned `encode` off. */
function decoded(cell: LegacyBlob | undefined): Uint8Array | undefined {
  return cell?.bytes('base64') ?? cell?.bytes('bytes')
}

function saltOf(part: unknown): Uint8Array | undefined {
  const bytes = literalBytes(part)
  return bytes?.[0] === ENCODED_SALT ? new LegacyBlob(bytes.subarray(1)).bytes('base64') : bytes
}

/** A short Marshal dump is often valid UTF-8, but it is not the text that was stored. */
function finish(bytes: Uint8Array): Plain {
  return { bytes, type: matchesAt(bytes, 0, MARSHAL_VERSION) ? 'bytes' : 'text' }
}

function examine(
  { value, parts }: Row,
  mode: Options['mode'],
  scheme: Scheme,
): Attempt | string | undefined {
  const { cipher } = scheme
  const needed = COLUMNS[mode]
  if (needed.length > 0 && 'iv' in parts && value.text === '') return UNSEALED_EMPTY
  const fields = sliceFields(decoded(value), { ciphertext: 'any', tag: tagField(cipher) })
  if (fields === undefined) return undefined

  const present = ['iv', 'salt'].filter((name) => (parts[name] ?? null) !== null)
  if (present.join() !== needed.join())
    return `the mode ${mode} takes ${['the value', ...needed].join(' and ')}, no more and no less`
  const iv = cut(decoded(cellOf(parts.iv)), cipher.ivLength)
  if (needed.includes('iv') && !iv) return `its iv is not ${cipher.ivLength} bytes in base64`
  const salt = saltOf(parts.salt)
  if (needed.includes('salt') && !salt) return 'its salt is damaged'
  const aad = literalBytes(parts.auth_data)
  if ('auth_data' in parts && !aad) return 'its auth_data is neither text nor bytes'
  return attempt({ ...fields, iv, salt, aad }, scheme)
}

export const attrEncrypted = format({
  plaintext: 'text',
  options: OPTIONS,
  guesses: [
    ...combinations({
      mode: [undefined, 'per_attribute_iv_and_salt'],
      algorithm: [undefined, 'aes-256-cbc'],
    }),
    { mode: 'single_iv_and_salt', algorithm: 'aes-256-cbc' },
  ],
  read(secret, options) {
    checkApplicable(options)
    const { mode, algorithm: cipher, auth_data: aad } = options
    const scheme = {
      cipher,
      key: keyOf(secret, options),
      constantIv: constantIvOf(options),
      aad,
      finish,
    }
    const known = ['iv', 'salt', ...(cipher.isAead && aad === undefined ? ['auth_data'] : [])]
    return {
      authenticates: cipher.isAead,
      ...explained((blob) => {
        const row = rowOf(blob, 'value', known)
        return typeof row === 'object' ? examine(row, mode, scheme) : row
      }),
    }
  },
})
