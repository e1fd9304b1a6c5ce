// What Laravel's encrypter writes.
import { NO_BYTES, utf8 } from '../../../platform/bytes.js'
import { decodeText, type LegacyBlob, parseJsonObject, printableText } from '../../engine/blob.js'
import { format } from '../../engine/format.js'
import { fixedKey } from '../../engine/keys.js'
import { knownCipher } from '../../engine/options.js'
import { attempt, decodeFields, type Mac } from '../../engine/scheme.js'

const KEY_PREFIX = 'base64:'

function payloadOf(
  blob: LegacyBlob,
): { iv: string; value: string; mac: unknown; tag: unknown } | undefined {
  if (!blob.startsWith('eyJ')) return undefined
  const { iv, value, mac, tag } =
    parseJsonObject(printableText(blob.bytes('base64') ?? NO_BYTES)) ?? {}
  const isLaravel = typeof iv === 'string' && typeof value === 'string' && mac !== undefined
  return isLaravel ? { iv, value, mac, tag } : undefined
}

/** Base64 of `{ iv, value, mac, tag }`. A tag means GCM; otherwise it is CBC with a MAC. */
export const laravel = format({
  plaintext: 'text',
  options: {},
  read(secret) {
    const isEncoded = (secret.text ?? printableText(secret.bytes))?.startsWith(KEY_PREFIX)
    const key = secret.key([32, 16], isEncoded ? 'base64' : 'utf8', KEY_PREFIX)
    const gcm = { cipher: knownCipher(`aes-${key.length * 8}-gcm`), key: fixedKey(key) }
    const cbc = { cipher: knownCipher(`aes-${key.length * 8}-cbc`), key: fixedKey(key) }
    return {
      authenticates: true,
      isMarked: (blob) => blob.startsWith('eyJpdiI6I') || payloadOf(blob) !== undefined,
      parse(blob) {
        const payload = payloadOf(blob)
        if (payload === undefined) return undefined
        const { iv, value, tag } = payload
        const fields = decodeFields([iv, value], { iv: 'any', ciphertext: 'any' }, 'base64')
        if (fields === undefined) return undefined
        if (tag) return attempt({ ...fields, tag: decodeText(tag, 'base64') }, gcm)
        const mac: Mac = { digest: 'sha256', length: 32, key, covers: () => [utf8(iv + value)] }
        return attempt({ ...fields, mac: decodeText(payload.mac, 'hex') }, { ...cbc, mac })
      },
    }
  },
})
