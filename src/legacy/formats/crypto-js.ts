import { concat, readUint } from '../../platform/bytes.js'
import { decipher } from '../../platform/node/foreign.js'
import { combinations, format } from '../engine/format.js'
import { evpKey } from '../engine/keys.js'
import { choice, digest, knownCipher, withDefault } from '../engine/options.js'
import { reading, type Scheme } from '../engine/scheme.js'
import { isSalted, splitSalted } from './openssl-enc.js'

/** Its counter wraps within its low 32 bits, where OpenSSL's would carry into the rest. */
export const wrappingCtr: NonNullable<Scheme['decipher']> = (cipher, input) => {
  const { iv, ciphertext } = input
  const wrapsAt = (2 ** 32 - readUint(iv, iv.length - 4, 4)) * iv.length
  const before = decipher(cipher, { ...input, ciphertext: ciphertext.subarray(0, wrapsAt) })
  const wrapped = concat(iv.subarray(0, -4), new Uint8Array(4))
  const after = decipher(cipher, {
    ...input,
    iv: wrapped,
    ciphertext: ciphertext.subarray(wrapsAt),
  })
  return before && after && concat(before, after)
}

const OPTIONS = {
  cipher: withDefault(choice('AES', 'TripleDES'), 'AES'),
  hasher: withDefault(digest, 'MD5'),
  mode: withDefault(choice('CBC', 'CTR', 'CFB', 'OFB', 'ECB'), 'CBC'),
  padding: withDefault(choice('Pkcs7', 'NoPadding'), 'Pkcs7'),
}

/** `CryptoJS.AES.encrypt(message, passphrase).toString()`. */
export const cryptoJs = format({
  plaintext: 'text',
  options: OPTIONS,
  guesses: [
    ...combinations({
      hasher: [undefined, 'SHA256'],
      mode: [undefined, 'ECB', 'CTR', 'CFB', 'OFB'],
    }),
    ...combinations({ mode: ['CTR', 'CFB', 'OFB'], padding: ['NoPadding'] }),
    { cipher: 'TripleDES' },
  ],
  read(secret, { cipher, hasher, mode, padding }) {
    const scheme: Scheme = {
      cipher: knownCipher(`${cipher === 'AES' ? 'aes-256' : 'des-ede3'}-${mode.toLowerCase()}`),
      key: evpKey(secret.bytes, hasher),
      // It pads the stream modes too.
      padded: padding === 'Pkcs7',
      decipher: mode === 'CTR' ? wrappingCtr : undefined,
    }
    return { ...reading(splitSalted, scheme), isMarked: isSalted }
  },
})
