// What the package node-ciphers writes.
import { NO_BYTES } from '../../../platform/bytes.js'
import { ENCODINGS, type LegacyBlob, partBytes } from '../../engine/blob.js'
import { combinations, type DeclaredBy, format } from '../../engine/format.js'
import { fixedKey } from '../../engine/keys.js'
import { choice, cipher, encoding, optional, tagLength, withDefault } from '../../engine/options.js'
import { attempt, type Fields, misfitOf, type Scheme } from '../../engine/scheme.js'

const hexUnlessSaid = withDefault(encoding, 'hex')
const OPTIONS = {
  algorithm: cipher,
  key: withDefault(choice('utf8', ...ENCODINGS), 'utf8'),
  encryptOutput: hexUnlessSaid,
  iv: hexUnlessSaid,
  authTag: hexUnlessSaid,
  authTagLength: optional(tagLength),
}

/** A record states its own tag length, which is believed only down to here. */
const SHORTEST_STATED_TAG = 12

/** `{ data, iv, authTag?, authTagLength? }`. The record does not say which cipher wrote it. */
function nodeCiphers(families: string[], modes: string[]): DeclaredBy<typeof OPTIONS> {
  const algorithms = modes.flatMap((mode) => families.map((family) => `${family}-${mode}`))
  const allBase64 = { encryptOutput: 'base64', iv: 'base64', authTag: 'base64' } as const
  const inHex = combinations({ algorithm: algorithms, key: [undefined, 'hex', 'base64'] })
  return format({
    plaintext: 'text',
    options: OPTIONS,
    guesses: [...inHex, ...inHex.map((guess) => ({ ...guess, ...allBase64 }))],
    read(secret, options) {
      const { algorithm } = options
      const key = fixedKey(secret.key([algorithm.keyLength], options.key))
      function split(blob: LegacyBlob): [Fields | undefined, Scheme] {
        const parts = blob.record('data')
        const ciphertext = partBytes(parts?.data, options.encryptOutput)
        const iv = algorithm.ivLength === 0 ? NO_BYTES : partBytes(parts?.iv, options.iv)
        const tag = partBytes(parts?.authTag, options.authTag)
        const { authTagLength: own } = parts ?? {}
        const stated = typeof own === 'number' ? Math.max(SHORTEST_STATED_TAG, own) : 16
        const tagLength = options.authTagLength ?? stated
        return [ciphertext && iv && { ciphertext, iv, tag }, { cipher: algorithm, key, tagLength }]
      }
      return {
        authenticates: algorithm.isAead,
        parse: (blob) => attempt(...split(blob)),
        nearMiss: (blob) => misfitOf(...split(blob)),
      }
    },
  })
}

const MODES = ['cbc', 'cfb', 'cfb8', 'cfb1', 'ofb', 'ecb']

export const nodeCiphersAes = nodeCiphers(
  ['aes-256', 'aes-192', 'aes-128'],
  ['gcm', 'ccm', 'ctr', ...MODES],
)
export const nodeCiphersDes = nodeCiphers(['des-ede3', 'des-ede'], MODES)
