// What SQL's plain cipher functions write: ciphertext alone, under an IV that is kept elsewhere.
import { EversealError, invalidArgument } from '../../../errors.js'
import { NO_BYTES } from '../../../platform/bytes.js'
import { type ForeignCipher, findCipher } from '../../../platform/node/foreign.js'
import type { LegacyBlob } from '../../engine/blob.js'
import { combinations, explained, format, type Reading } from '../../engine/format.js'
import { fitted, fixedKey } from '../../engine/keys.js'
import { knownCipher, optional, text, withDefault } from '../../engine/options.js'
import { attempt, type Scheme } from '../../engine/scheme.js'
import { decodeIv, IV_SPELLING, ivEncoding, refuseOptions, rowOf, spelledIv } from '../shared.js'

interface OutsideIv {
  /** Of the option, and of the part. */
  readonly name: string
  readonly constant: string | Uint8Array | undefined
  readonly encoding: Parameters<typeof decodeIv>[1]
  /** The IV that the server makes of its argument, or of none. Undefined where it would refuse. */
  fit(given?: Uint8Array): Uint8Array | undefined
}

/** Text as short as one DES block is not decoded by chance, but only if it makes whole blocks. */
function ciphertextOf(blob: LegacyBlob, { cipher }: Scheme): Uint8Array | undefined {
  for (const carrier of ['bytes', 'hex', 'base64'] as const) {
    const bytes = blob.bytes(carrier)
    if (bytes !== undefined && bytes.length % cipher.blockLength === 0) return bytes
  }
  return undefined
}

function bareReading(scheme: Scheme, iv: OutsideIv): Reading {
  const { name, constant, encoding } = iv
  const { ivLength } = scheme.cipher
  if (ivLength === 0) refuseOptions({ [name]: constant, ivEncoding: encoding }, 'to ECB')

  function read(given: unknown): Uint8Array | undefined {
    const bytes = decodeIv(given, encoding, ivLength)
    return bytes && iv.fit(bytes)
  }

  const wanted = `an IV for this cipher, as ${IV_SPELLING}`
  const usual = constant === undefined ? iv.fit() : read(constant)
  if (constant !== undefined && usual === undefined)
    throw invalidArgument(`${name} must be ${wanted}.`)

  return {
    authenticates: false,
    ...explained((blob) => {
      const row = rowOf(blob, 'data', ivLength === 0 ? [] : [name])
      if (typeof row !== 'object') return row
      const ciphertext = ciphertextOf(row.value, scheme)
      if (ciphertext === undefined) return undefined
      if (name in row.parts) {
        if (constant !== undefined) return `it has a part ${name}, and the reader a constant one`
        const own = read(row.parts[name])
        return own ? attempt({ ciphertext, iv: own }, scheme) : `its ${name} is not ${wanted}`
      }
      if (usual === undefined) return `this mode needs ${name}, as an option or as a part`
      return attempt({ ciphertext }, { ...scheme, constantIv: () => usual })
    }),
  }
}

const MYSQL_MODE = /^aes-(128|192|256)-(ecb|cbc|ctr|ofb|cfb(1|8|128))$/

/** The server wraps a secret of any length around the key, with XOR. */
function folded(secret: Uint8Array, length: number): Uint8Array {
  const key = new Uint8Array(length)
  for (const [i, byte] of secret.entries()) key[i % length] = (key[i % length] as number) ^ byte
  return key
}

const MYSQL_OPTIONS = {
  block_encryption_mode: withDefault(text, 'aes-128-ecb'),
  init_vector: spelledIv,
  ivEncoding,
  kdf_name: optional(text),
}

/** AES_ENCRYPT() of MySQL and MariaDB. */
export const mysqlAes = format({
  plaintext: 'text',
  options: MYSQL_OPTIONS,
  guesses: combinations({ block_encryption_mode: [undefined, 'aes-256-ecb'] }),
  read(secret, { block_encryption_mode, init_vector, ivEncoding: encoding, kdf_name }) {
    if (kdf_name !== undefined) {
      const message =
        'Keys that AES_ENCRYPT derives with kdf_name are not read. Use functionReader.'
      throw new EversealError('UNSUPPORTED', message)
    }
    const mode = block_encryption_mode.toLowerCase()
    if (!MYSQL_MODE.test(mode))
      throw invalidArgument("block_encryption_mode must be the server's, such as aes-256-cbc.")
    const cipher = knownCipher(mode.replace('cfb128', 'cfb'))
    const { ivLength, keyLength } = cipher
    return bareReading(
      { cipher, key: fixedKey(folded(secret.bytes, keyLength)) },
      {
        name: 'init_vector',
        constant: init_vector,
        encoding,
        fit: (given = NO_BYTES) =>
          given.length < ivLength ? undefined : given.subarray(0, ivLength),
      },
    )
  },
})

const BEHIND_A_FLAG: Record<string, string> = { bf: 'Blowfish', cast5: 'CAST5' }

/** `family` is the start of an OpenSSL name, such as `aes-128`. */
export function pgcryptoCipher(family: string, mode: string): ForeignCipher {
  const name = `${family}-${mode}`
  const title = BEHIND_A_FLAG[family]
  if (title === undefined || findCipher(name) !== undefined) return knownCipher(name)
  throw new EversealError(
    'UNSUPPORTED',
    `The cipher is ${title}, which needs Node to be started with --openssl-legacy-provider.`,
  )
}

const PGCRYPTO_TYPE =
  /^(aes|rijndael|3des|des|bf|blowfish|cast5)(?:-(cbc|ecb|cfb))?(?:\/pad:(pkcs|none))?$/

/** OpenSSL's name for the cipher, and the length that pgcrypto fills or cuts a key to. */
function familyOf(name: string, given: number): [family: string, keyLength: number] {
  if (name === '3des') return ['des-ede3', 24]
  if (name === 'des') return ['des', 8]
  if (name === 'cast5') return ['cast5', Math.min(given, 16)]
  if (name === 'bf' || name === 'blowfish') return ['bf', Math.min(given, 56)]
  const length = [16, 24].find((one) => given <= one) ?? 32
  return [`aes-${length * 8}`, length]
}

const PGCRYPTO_OPTIONS = { type: withDefault(text, 'aes'), iv: spelledIv, ivEncoding }

/** PostgreSQL's encrypt() and encrypt_iv(). */
export const pgcryptoRaw = format({
  plaintext: 'text',
  options: PGCRYPTO_OPTIONS,
  guesses: combinations({ type: [undefined, 'aes-ecb', '3des', 'des', 'bf'] }),
  read({ bytes: secret }, { type, iv, ivEncoding: encoding }) {
    const [, name, mode = 'cbc', pad] = PGCRYPTO_TYPE.exec(type.toLowerCase()) ?? []
    const [family, keyLength] = familyOf(name ?? '', secret.length)
    if (name === undefined || (mode === 'cfb' && !family.startsWith('aes'))) {
      throw invalidArgument(
        'type must be the last argument of encrypt(), such as aes, aes-ecb or 3des-cbc/pad:none. ' +
          "It has no key size: the secret's length chooses that.",
      )
    }
    const cipher = { ...pgcryptoCipher(family, mode), keyLength }
    return bareReading(
      {
        cipher,
        key: fixedKey(fitted(secret, keyLength)),
        padding: pad === 'none' ? pad : undefined,
      },
      {
        name: 'iv',
        constant: iv,
        encoding,
        fit: (given = NO_BYTES) => fitted(given, cipher.ivLength),
      },
    )
  },
})
