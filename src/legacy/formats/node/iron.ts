// What @hapi/iron and iron-session write.
import { equalBytes, utf8 } from '../../../platform/bytes.js'
import { fromUtf8 } from '../../../platform/encoding.js'
import { platform } from '../../../platform/index.js'
import { parseJson } from '../../engine/blob.js'
import { format } from '../../engine/format.js'
import { fixedKey, type KeySource, pbkdf2Key } from '../../engine/keys.js'
import {
  cipherOf,
  data,
  flag,
  group,
  iterations,
  optional,
  withDefault,
} from '../../engine/options.js'
import { attempt, decodeFields } from '../../engine/scheme.js'
import { CLOCK_SKEW_SECONDS, expired } from '../shared.js'

const MARKER = 'Fe26.2*'
const SESSION_SUFFIX = '~2'
const once = withDefault(iterations, 1)

/** A password given as bytes was the key itself, and left the salt empty. */
function keyOf(password: Uint8Array, salt: string, count: number): KeySource {
  return salt === '' ? fixedKey(password) : pbkdf2Key(password, 'sha1', count)
}

const OPTIONS = {
  encryption: group({
    algorithm: withDefault(cipherOf('cbc', 'ctr'), 'aes-256-cbc'),
    iterations: once,
  }),
  integrity: group({ iterations: once, secret: optional(data) }),
  enforceExpiry: flag,
}

/** `Fe26.2*id*salt*iv*ciphertext*expiry*MAC salt*MAC`. The salts are used as text. */
export const iron = format({
  plaintext: 'text',
  options: OPTIONS,
  guesses: [{}, { encryption: { algorithm: 'aes-128-ctr' } }],
  read: (secret, { encryption, integrity, enforceExpiry }) => ({
    authenticates: true,
    caveat: integrity.secret && 'key unproven',
    isMarked: (blob) => blob.startsWith(MARKER),
    parse({ text }) {
      if (!text?.startsWith(MARKER)) return undefined
      const parts = (
        text.endsWith(SESSION_SUFFIX) ? text.slice(0, -SESSION_SUFFIX.length) : text
      ).split('*', 9)
      const [, , salt = '', iv = '', ciphertext = '', expiry = '', macSalt = '', mac = ''] = parts
      const fields = decodeFields(
        [iv, ciphertext, mac],
        { iv: 16, ciphertext: 'any', mac: 32 },
        'base64url',
      )
      if (parts.length !== 8 || fields === undefined) return undefined
      const key = keyOf(secret.bytes, salt, encryption.iterations)
      const body = attempt({ ...fields, salt: utf8(salt) }, { cipher: encryption.algorithm, key })
      const macPassword = integrity.secret ?? secret.bytes

      return (
        body && {
          ...body,
          *open(deriver) {
            const source = keyOf(macPassword, macSalt, integrity.iterations)
            const macKey = yield* source.get(
              macSalt ? 32 : macPassword.length,
              utf8(macSalt),
              deriver,
            )
            const expected = platform.hmac('sha256', macKey, utf8(parts.slice(0, 6).join('*')))
            if (!equalBytes(expected, fields.mac as Uint8Array)) return undefined
            if (
              enforceExpiry &&
              expiry !== '' &&
              !(Number(expiry) > Date.now() - CLOCK_SKEW_SECONDS * 1000)
            ) {
              throw expired('iron', 'enforceExpiry')
            }
            // The MAC has a key of its own, so JSON is what shows that the cipher's was right.
            const plain = yield* body.open(deriver)
            return plain && parseJson(fromUtf8(plain.bytes)) !== undefined ? plain : undefined
          },
        }
      )
    },
  }),
})
