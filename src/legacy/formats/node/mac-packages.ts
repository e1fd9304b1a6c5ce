// What packages with an integrity check of their own write: basic-crypto, @doctormckay/crypto and
// evilcrypt.
import { invalidArgument } from '../../../errors.js'
import { pbkdf2 } from '../../../kdf/password-kdfs.js'
import { equalBytes, matchesAt, utf8 } from '../../../platform/bytes.js'
import { toHex } from '../../../platform/encoding.js'
import { platform } from '../../../platform/index.js'
import { decipher } from '../../../platform/node/foreign.js'
import type { Task } from '../../../task.js'
import type { LegacyBlob } from '../../engine/blob.js'
import { combinations, format, type Plain } from '../../engine/format.js'
import { type Deriver, fixedKey, pbkdf2Key, spelledHashKey } from '../../engine/keys.js'
import { data, flag, integer, knownCipher, optional, withDefault } from '../../engine/options.js'
import {
  attempt,
  decodeFields,
  type Mac,
  type Scheme,
  sliceFields,
  unpad,
} from '../../engine/scheme.js'

const FULL_MAC = 64

const BASIC_OPTIONS = {
  integrity: flag,
  hmacKey: optional(data),
  hmacSize: withDefault(integer(1, 2 ** 31), FULL_MAC),
}

/** `hex(ciphertext)$hex(iv)`, and with `integrity` a MAC over those two texts. */
export const basicCrypto = format({
  plaintext: 'text',
  options: BASIC_OPTIONS,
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

const MAGIC = Uint8Array.of(0xfa, 0xde)
const WITHOUT_MAC = 1
const WITH_MAC = 2
const WAS_A_STRING = 0x01

/** The header is `FA DE`, flags, cipher and the IV's length. */
function marked(blob: LegacyBlob): Uint8Array | undefined {
  const bytes = blob.bytes('bytes')
  if (bytes === undefined || !matchesAt(bytes, 0, MAGIC) || bytes[4] !== 16) return undefined
  return bytes[3] === WITHOUT_MAC || bytes[3] === WITH_MAC ? bytes : undefined
}

/** @doctormckay/crypto. */
export const doctormckayCrypto = format({
  plaintext: 'bytes',
  options: {},
  read(secret) {
    const key = platform.hash('sha256', secret.bytes)
    const cipher = knownCipher('aes-256-ctr')
    return {
      authenticates: true,
      isMarked: (blob) => marked(blob) !== undefined,
      parse(blob) {
        const bytes = marked(blob)
        if (bytes === undefined) return undefined
        const flags = bytes.subarray(2, 3)
        const type = (flags[0] as number) & WAS_A_STRING ? 'text' : 'bytes'
        const mac: Mac = {
          digest: 'sha1',
          length: 20,
          key: key.subarray(0, 16),
          covers: ({ iv, ciphertext }) => [flags, iv as Uint8Array, ciphertext],
        }
        // The MAC does not cover the cipher byte, so anyone can turn the check off.
        const isDowngraded = bytes[3] === WITHOUT_MAC
        const scheme: Scheme = {
          cipher,
          key: fixedKey(key),
          mac: isDowngraded ? undefined : mac,
          finish: (plain) => ({ bytes: plain, type }),
        }
        const layout = {
          header: 5,
          iv: 16,
          ciphertext: 'any',
          mac: scheme.mac?.length ?? 0,
        } as const
        const found = attempt(sliceFields(bytes, layout), scheme)
        return found && { ...found, isDowngraded }
      },
    }
  },
})

const EVILCRYPT_ITERATIONS = 100_000
const CHECK_LENGTHS: Record<number, number> = { 1: 32, 2: 12 }

/** `version ‖ check ‖ ciphertext`. The check is over the plaintext, and is also the KDF's salt. */
export const evilcrypt = format({
  plaintext: 'bytes',
  options: {},
  read(secret) {
    const halves = secret.key([64], 'hex')
    const source = pbkdf2Key(halves.subarray(0, 32), 'sha256', EVILCRYPT_ITERATIONS)
    const checkKey = halves.subarray(32)
    const cipher = knownCipher('aes-256-cbc')

    function* checkOf(version: number, payload: Uint8Array, deriver: Deriver): Task<Uint8Array> {
      if (version === 1) return platform.hash('sha256', payload, checkKey)
      const input = { password: payload, salt: checkKey, length: 12 }
      return yield* deriver.derive(
        pbkdf2('sha256'),
        { iterations: EVILCRYPT_ITERATIONS },
        input,
        'never',
      )
    }

    function* open(
      version: number,
      check: Uint8Array,
      ciphertext: Uint8Array,
      deriver: Deriver,
    ): Task<Plain | undefined> {
      const derived = yield* source.get(64, check, deriver)
      const padded = decipher(cipher, {
        iv: derived.subarray(0, 16),
        key: derived.subarray(32),
        ciphertext,
      })
      if (padded === undefined) return undefined
      // The check runs even after bad padding, so that the two failures take the same time.
      const payload = unpad(padded, cipher.blockLength)
      const isRight = equalBytes(yield* checkOf(version, payload ?? padded, deriver), check)
      if (!isRight || payload === undefined) return undefined
      const first = payload[0] ?? 0
      const prefixLength = version === 1 ? 1 + first : 5 + (first >> 6)
      return prefixLength <= payload.length ? { bytes: payload.subarray(prefixLength) } : undefined
    }

    return {
      authenticates: true,
      parse(blob) {
        const bytes = blob.bytes('bytes')
        const version = bytes?.[0] ?? 0
        const salt = CHECK_LENGTHS[version]
        const fields = salt ? sliceFields(bytes, { header: 1, salt, ciphertext: 'any' }) : undefined
        const length = fields?.ciphertext.length ?? 0
        if (fields === undefined || length === 0 || length % cipher.blockLength !== 0)
          return undefined
        return {
          cost: 3 * source.cost,
          ciphertextLength: length,
          open: (deriver) => open(version, fields.salt as Uint8Array, fields.ciphertext, deriver),
        }
      },
    }
  },
})
