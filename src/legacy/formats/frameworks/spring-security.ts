// The encryptors of Spring Security, which Spring Cloud Config uses too.
import { EversealError, invalidArgument } from '../../../errors.js'
import { decodeText, LegacyBlob, printableText } from '../../engine/blob.js'
import { type Attempt, combinations, format, type LeadingIv } from '../../engine/format.js'
import { pbkdf2Key } from '../../engine/keys.js'
import { choice, knownCipher, optional, text } from '../../engine/options.js'
import { joined, reading, tagField } from '../../engine/scheme.js'

const CONFIG_PREFIX = '{cipher}'
const IV_LENGTH = 16

const OLD_KEY = { digest: 'sha1', iterations: 1024 } as const
const NEW_KEY = { digest: 'sha256', iterations: 600_000 } as const

const ENCRYPTORS = {
  text: { mode: 'cbc', carrier: 'hex', ...OLD_KEY },
  delux: { mode: 'gcm', carrier: 'hex', ...OLD_KEY },
  standard: { mode: 'cbc', carrier: 'bytes', ...OLD_KEY },
  stronger: { mode: 'gcm', carrier: 'bytes', ...OLD_KEY },
  queryableText: { mode: 'cbc', carrier: 'hex', ...OLD_KEY },
  AesCbcBytesEncryptor: { mode: 'cbc', carrier: 'bytes', ...NEW_KEY },
  AesGcmBytesEncryptor: { mode: 'gcm', carrier: 'bytes', ...NEW_KEY },
} as const

function unwrap(blob: LegacyBlob): LegacyBlob {
  const { text = '' } = blob
  return text.startsWith(CONFIG_PREFIX) ? new LegacyBlob(text.slice(CONFIG_PREFIX.length)) : blob
}

/** Read as `text`, a value from `queryableText` would open well, but without its first block. */
function unlessQueryable(attempt: Attempt): Attempt {
  return {
    ...attempt,
    *open(deriver) {
      const plain = yield* attempt.open(deriver)
      const first = plain && (yield* (attempt.leadingIv as LeadingIv).decrypt(deriver))
      if (first === undefined || printableText(first) === undefined) return plain
      throw new EversealError(
        'AUTH_FAILED',
        'The input opens as "spring-security", but what should be its IV decrypts to text. ' +
          "Set encryptor to the method that wrote it, which is probably 'queryableText'.",
      )
    },
  }
}

const OPTIONS = {
  salt: text,
  encryptor: optional(
    choice(
      'text',
      'delux',
      'standard',
      'stronger',
      'queryableText',
      'AesCbcBytesEncryptor',
      'AesGcmBytesEncryptor',
    ),
  ),
}

export const springSecurity = format({
  plaintext: 'text',
  options: OPTIONS,
  guesses: combinations({
    encryptor: [
      undefined,
      'delux',
      'queryableText',
      'standard',
      'stronger',
      'AesGcmBytesEncryptor',
      'AesCbcBytesEncryptor',
    ],
  }),
  secretOption: 'salt',
  read(secret, { salt: spelt, encryptor }) {
    const salt = decodeText(spelt, 'hex')
    if (salt === undefined) throw invalidArgument('salt must be the hex that the writer was given.')
    const { mode, carrier, digest, iterations } = ENCRYPTORS[encryptor ?? 'text']
    const cipher = knownCipher(`aes-256-${mode}`)
    const split = joined(carrier, {
      iv: encryptor === 'queryableText' ? 0 : IV_LENGTH,
      ciphertext: 'any',
      tag: tagField(cipher),
    })
    const plain = reading((blob) => split(unwrap(blob)), {
      cipher,
      key: pbkdf2Key(secret.bytes, digest, iterations, salt),
      constantIv: () => new Uint8Array(IV_LENGTH),
      finish: (bytes) => ({ bytes, type: carrier === 'hex' ? 'text' : 'bytes' }),
    })
    return {
      ...plain,
      isMarked: (blob) => blob.startsWith(CONFIG_PREFIX),
      parse(blob) {
        const found = plain.parse(blob)
        return found && encryptor === undefined ? unlessQueryable(found) : found
      },
    }
  },
})
