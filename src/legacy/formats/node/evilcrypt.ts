// What the package evilcrypt writes.
import { pbkdf2 } from '../../../kdf/password-kdfs.js'
import { equalBytes } from '../../../platform/bytes.js'
import { platform } from '../../../platform/index.js'
import { decipher } from '../../../platform/node/foreign.js'
import type { Task } from '../../../task.js'
import { format, type Plain } from '../../engine/format.js'
import { type Deriver, pbkdf2Key } from '../../engine/keys.js'
import { sliceFields } from '../../engine/layout.js'
import { knownCipher } from '../../engine/options.js'
import { unpad } from '../../engine/scheme.js'

const ITERATIONS = 100_000
const CHECK_LENGTHS: Record<number, number> = { 1: 32, 2: 12 }

/** `version ‖ check ‖ ciphertext`. The check is over the plaintext, and is also the KDF's salt. */
export const evilcrypt = format({
  plaintext: 'bytes',
  options: {},
  read(secret) {
    const halves = secret.key([64], 'hex')
    const source = pbkdf2Key(halves.subarray(0, 32), 'sha256', ITERATIONS)
    const checkKey = halves.subarray(32)
    const cipher = knownCipher('aes-256-cbc')

    function* checkOf(version: number, payload: Uint8Array, deriver: Deriver): Task<Uint8Array> {
      if (version === 1) return platform.hash('sha256', payload, checkKey)
      const input = { password: payload, salt: checkKey, length: 12 }
      return yield* deriver.derive(pbkdf2('sha256'), { iterations: ITERATIONS }, input, 'never')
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
