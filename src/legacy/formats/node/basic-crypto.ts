// What the package basic-crypto writes.
import { invalidArgument } from '../../../errors.js'
import { equalBytes, utf8 } from '../../../platform/bytes.js'
import { toHex } from '../../../platform/encoding.js'
import { platform } from '../../../platform/index.js'
import { combinations, format } from '../../engine/format.js'
import { spelledHashKey } from '../../engine/keys.js'
import { decodeFields } from '../../engine/layout.js'
import { data, flag, integer, knownCipher, optional, withDefault } from '../../engine/options.js'
import { attempt } from '../../engine/scheme.js'

const FULL_MAC = 64

const OPTIONS = {
  integrity: flag,
  hmacKey: optional(data),
  hmacSize: withDefault(integer(1, 2 ** 31), FULL_MAC),
}

/** `hex(ciphertext)$hex(iv)`, and with `integrity` a MAC over those two texts. */
export const basicCrypto = format({
  plaintext: 'text',
  options: OPTIONS,
  guesses: [...combinations({ integrity: [true], hmacSize: [undefined, 32, 16] }), {}],
  secretOption: 'hmacKey',
  read(secret, { integrity, hmacKey, hmacSize }) {
    if (integrity && hmacKey === undefined) throw invalidArgument('integrity needs hmacKey.')
    const scheme = {
      cipher: knownCipher('aes-256-ctr'),
      key: spelledHashKey(secret.bytes, 'sha256', 'base64'),
    }
    const macLength = Math.min(hmacSize, FULL_MAC)

    // Compared as text, since it may have an odd number of hex digits.
    function isMacRight(covered: string, mac: string): boolean {
      const expected = toHex(platform.hmac('sha256', hmacKey as Uint8Array, utf8(covered)))
      return equalBytes(utf8(expected.slice(0, macLength)), utf8(mac))
    }

    return {
      authenticates: integrity,
      // The MAC has a key of its own.
      caveat: 'key unproven',
      parse({ text = '' }) {
        const [ciphertext = '', iv = '', mac = '', ...rest] = text.toLowerCase().split('$', 4)
        const found = attempt(
          decodeFields([ciphertext, iv], { ciphertext: 'any', iv: 16 }, 'hex'),
          scheme,
        )
        if (found === undefined || rest.length > 0) return undefined
        if (!integrity) return found
        return {
          ...found,
          *open(deriver) {
            return isMacRight(ciphertext + iv, mac) ? yield* found.open(deriver) : undefined
          },
        }
      },
    }
  },
})
