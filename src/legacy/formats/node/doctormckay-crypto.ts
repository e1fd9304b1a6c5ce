// What @doctormckay/crypto writes.
import { matchesAt } from '../../../platform/bytes.js'
import { platform } from '../../../platform/index.js'
import type { LegacyBlob } from '../../engine/blob.js'
import { format } from '../../engine/format.js'
import { fixedKey } from '../../engine/keys.js'
import { sliceFields } from '../../engine/layout.js'
import { knownCipher } from '../../engine/options.js'
import { attempt, type Mac, type Scheme } from '../../engine/scheme.js'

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
