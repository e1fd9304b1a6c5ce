// AES_ENCRYPT() of MySQL and MariaDB.
import { EversealError, invalidArgument } from '../../../errors.js'
import { NO_BYTES } from '../../../platform/bytes.js'
import { combinations, format } from '../../engine/format.js'
import { fixedKey } from '../../engine/keys.js'
import { knownCipher, optional, text, withDefault } from '../../engine/options.js'
import { ivEncoding, spelledIv } from '../row.js'
import { bareReading } from './bare-ciphertext.js'

const MODE = /^aes-(128|192|256)-(ecb|cbc|ctr|ofb|cfb(1|8|128))$/

/** The server wraps a secret of any length around the key, with XOR. */
function folded(secret: Uint8Array, length: number): Uint8Array {
  const key = new Uint8Array(length)
  for (const [i, byte] of secret.entries()) key[i % length] = (key[i % length] as number) ^ byte
  return key
}

const OPTIONS = {
  block_encryption_mode: withDefault(text, 'aes-128-ecb'),
  init_vector: spelledIv,
  ivEncoding,
  kdf_name: optional(text),
}

export const mysqlAes = format({
  plaintext: 'text',
  options: OPTIONS,
  guesses: combinations({ block_encryption_mode: [undefined, 'aes-256-ecb'] }),
  read(secret, { block_encryption_mode, init_vector, ivEncoding: encoding, kdf_name }) {
    if (kdf_name !== undefined) {
      const message =
        'Keys that AES_ENCRYPT derives with kdf_name are not read. Use functionReader.'
      throw new EversealError('UNSUPPORTED', message)
    }
    const mode = block_encryption_mode.toLowerCase()
    if (!MODE.test(mode))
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
