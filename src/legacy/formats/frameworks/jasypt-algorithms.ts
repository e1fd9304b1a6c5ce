// Java's password-based ciphers, by the names that Jasypt is configured with.
import { EversealError, invalidArgument, malformed } from '../../../errors.js'
import { checkCost, pbkdf2 } from '../../../kdf/password-kdfs.js'
import { concat, equalBytes, NO_BYTES } from '../../../platform/bytes.js'
import { type Digest, platform } from '../../../platform/index.js'
import type { ForeignCipher } from '../../../platform/node/foreign.js'
import { immediately } from '../../../task.js'
import { evpKey, type KeySource, pbkdf2Key } from '../../engine/keys.js'
import { knownCipher } from '../../engine/options.js'

export interface Algorithm {
  readonly cipher: ForeignCipher
  /** The others derive their IV after the key. */
  readonly takesIv: boolean
  key(password: Uint8Array, iterations: number, fixedSalt: Uint8Array | undefined): KeySource
}

/** Each half of the salt gives half of the key and IV. */
function halvesKey(
  password: Uint8Array,
  iterations: number,
  fixedSalt: Uint8Array | undefined,
): KeySource {
  function stretch(half: Uint8Array): Uint8Array {
    let hash = half
    for (let round = 0; round < iterations; round++) hash = platform.hash('md5', hash, password)
    return hash
  }

  function derive(salt: Uint8Array): Uint8Array {
    const [first, second] = [salt.subarray(0, 4), salt.subarray(4)]
    return concat(stretch(equalBytes(first, second) ? first.toReversed() : first), stretch(second))
  }

  let constant: Uint8Array | undefined
  return {
    cost: 2 * iterations,
    get(_, salt, deriver) {
      checkCost(pbkdf2('md5'), { iterations }, deriver.limits, malformed)
      if (salt !== undefined) return immediately(derive(salt))
      constant ??= derive(fixedSalt ?? NO_BYTES)
      return immediately(constant)
    },
  }
}

const WITH_AES = /^pbewithhmac(sha(?:1|224|256|384|512))andaes_(128|256)$/

export function algorithmOf(given: string): Algorithm {
  const name = given.toLowerCase()
  if (name === 'pbewithmd5andtripledes')
    return { cipher: knownCipher('des-ede3-cbc'), takesIv: false, key: halvesKey }
  if (name === 'pbewithmd5anddes') {
    return {
      cipher: knownCipher('des-cbc'),
      takesIv: false,
      key: (password, iterations, salt) => evpKey(password, 'md5', salt, iterations),
    }
  }
  const [, digest, bits] = WITH_AES.exec(name) ?? []
  if (digest !== undefined) {
    return {
      cipher: knownCipher(`aes-${bits}-cbc`),
      takesIv: true,
      key: (password, iterations, salt) => pbkdf2Key(password, digest as Digest, iterations, salt),
    }
  }
  const known = 'PBEWithMD5AndDES, PBEWithMD5AndTripleDES or one like PBEWithHMACSHA512AndAES_256'
  if (!name.startsWith('pbewith')) throw invalidArgument(`algorithm must be ${known}.`)
  const message = `"jasypt" reads ${known}. For others, such as Bouncy Castle's, use functionReader.`
  throw new EversealError('UNSUPPORTED', message)
}
