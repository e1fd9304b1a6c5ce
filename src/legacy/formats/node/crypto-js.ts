// What the package crypto-js writes.
import { concat, readUint } from '../../../platform/bytes.js'
import { decipher } from '../../../platform/node/foreign.js'
import { type LegacyBlob, partBytes } from '../../engine/blob.js'
import { combinations, format } from '../../engine/format.js'
import { evpKey } from '../../engine/keys.js'
import { choice, digest, knownCipher, withDefault } from '../../engine/options.js'
import { type Fields, reading, type Scheme } from '../../engine/scheme.js'
import { isSalted, splitSalted } from '../frameworks/openssl-enc.js'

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

/** `{ ct, iv, s }`, from the JSON formatter in its manual. The IV is derived, so `iv` adds nothing. */
function splitFormatted(blob: LegacyBlob): Fields | undefined {
  const parts = blob.record('ct')
  const [ciphertext, salt] = [partBytes(parts?.ct, 'base64'), partBytes(parts?.s, 'hex')]
  return ciphertext && salt?.length === 8 ? { ciphertext, salt } : undefined
}

const PADDINGS = { Pkcs7: 'pkcs7', ZeroPadding: 'zero', NoPadding: 'none' } as const

const OPTIONS = {
  cipher: withDefault(choice('AES', 'TripleDES'), 'AES'),
  hasher: withDefault(digest, 'MD5'),
  mode: withDefault(choice('CBC', 'CTR', 'CFB', 'OFB', 'ECB'), 'CBC'),
  padding: withDefault(choice('Pkcs7', 'ZeroPadding', 'NoPadding'), 'Pkcs7'),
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
    ...combinations({ mode: [undefined, 'ECB'], padding: ['ZeroPadding'] }),
    { cipher: 'TripleDES' },
  ],
  read(secret, { cipher, hasher, mode, padding }) {
    const scheme: Scheme = {
      cipher: knownCipher(`${cipher === 'AES' ? 'aes-256' : 'des-ede3'}-${mode.toLowerCase()}`),
      key: evpKey(secret.bytes, hasher),
      // It pads the stream modes too.
      padding: PADDINGS[padding],
      decipher: mode === 'CTR' ? wrappingCtr : undefined,
    }
    return {
      ...reading((blob) => splitSalted(blob) ?? splitFormatted(blob), scheme),
      isMarked: (blob) => isSalted(blob) || splitFormatted(blob) !== undefined,
    }
  },
})
