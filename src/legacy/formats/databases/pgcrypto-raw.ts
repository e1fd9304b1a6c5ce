// PostgreSQL's encrypt() and encrypt_iv().
import { invalidArgument } from '../../../errors.js'
import { NO_BYTES } from '../../../platform/bytes.js'
import { combinations, format } from '../../engine/format.js'
import { fitted, fixedKey } from '../../engine/keys.js'
import { text, withDefault } from '../../engine/options.js'
import { ivEncoding, spelledIv } from '../row.js'
import { bareReading } from './bare-ciphertext.js'
import { pgcryptoCipher } from './pgcrypto-ciphers.js'

const TYPE = /^(aes|rijndael|3des|des|bf|blowfish|cast5)(?:-(cbc|ecb|cfb))?(?:\/pad:(pkcs|none))?$/

/** OpenSSL's name for the cipher, and the length that pgcrypto fills or cuts a key to. */
function familyOf(name: string, given: number): [family: string, keyLength: number] {
  if (name === '3des') return ['des-ede3', 24]
  if (name === 'des') return ['des', 8]
  if (name === 'cast5') return ['cast5', Math.min(given, 16)]
  if (name === 'bf' || name === 'blowfish') return ['bf', Math.min(given, 56)]
  const length = [16, 24].find((one) => given <= one) ?? 32
  return [`aes-${length * 8}`, length]
}

const OPTIONS = { type: withDefault(text, 'aes'), iv: spelledIv, ivEncoding }

export const pgcryptoRaw = format({
  plaintext: 'text',
  options: OPTIONS,
  guesses: combinations({ type: [undefined, 'aes-ecb', '3des', 'des', 'bf'] }),
  read({ bytes: secret }, { type, iv, ivEncoding: encoding }) {
    const [, name, mode = 'cbc', pad] = TYPE.exec(type.toLowerCase()) ?? []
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
