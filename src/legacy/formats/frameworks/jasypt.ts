// Jasypt's string encryptors: salt, IV and ciphertext, perhaps inside ENC(…), under one of Java's
// password-based ciphers.
import { EversealError, invalidArgument, malformed } from '../../../errors.js'
import { checkCost, pbkdf2 } from '../../../kdf/password-kdfs.js'
import { concat, equalBytes, NO_BYTES } from '../../../platform/bytes.js'
import { type Digest, platform } from '../../../platform/index.js'
import type { ForeignCipher } from '../../../platform/node/foreign.js'
import { immediately } from '../../../task.js'
import { LegacyBlob } from '../../engine/blob.js'
import { combinations, format } from '../../engine/format.js'
import { evpKey, type KeySource, pbkdf2Key } from '../../engine/keys.js'
import {
  type Checked,
  choice,
  data,
  iterations,
  knownCipher,
  optional,
  text,
  withDefault,
} from '../../engine/options.js'
import { type Fields, joined, reading } from '../../engine/scheme.js'
import { refuseOptions } from '../shared.js'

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

function algorithmOf(given: string): Algorithm {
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

const WRAPPER = 'ENC('

function unwrap(blob: LegacyBlob): LegacyBlob {
  const { text = '' } = blob
  const isWrapped = text.startsWith(WRAPPER) && text.endsWith(')')
  return isWrapped ? new LegacyBlob(text.slice(WRAPPER.length, -1)) : blob
}

const OPTIONS = {
  algorithm: withDefault(text, 'PBEWithMD5AndDES'),
  keyObtentionIterations: withDefault(iterations, 1000),
  stringOutputType: withDefault(choice('base64', 'hexadecimal'), 'base64'),
  ivGenerator: optional(choice('RandomIvGenerator', 'NoIvGenerator')),
  saltGenerator: withDefault(
    choice('RandomSaltGenerator', 'ZeroSaltGenerator', 'StringFixedSaltGenerator'),
    'RandomSaltGenerator',
  ),
  salt: optional(data),
}

/** Undefined where each value has its own. */
function fixedSaltOf(
  { saltGenerator, salt }: Checked<typeof OPTIONS>,
  length: number,
): Uint8Array | undefined {
  if (saltGenerator === 'StringFixedSaltGenerator') {
    if (salt !== undefined && salt.length >= length) return salt.subarray(0, length)
    throw invalidArgument(`${saltGenerator} needs a salt of at least ${length} bytes.`)
  }
  refuseOptions({ salt }, `to ${saltGenerator}`)
  return saltGenerator === 'ZeroSaltGenerator' ? new Uint8Array(length) : undefined
}

export const jasypt = format({
  plaintext: 'text',
  options: OPTIONS,
  guesses: [
    ...combinations({
      stringOutputType: [undefined, 'hexadecimal'],
      algorithm: [undefined, 'PBEWithHMACSHA512AndAES_256', 'PBEWithMD5AndTripleDES'],
    }),
    { algorithm: 'PBEWithHMACSHA256AndAES_256' },
    { ivGenerator: 'RandomIvGenerator' },
    { saltGenerator: 'ZeroSaltGenerator' },
  ],
  read(secret, options) {
    const { ivGenerator, keyObtentionIterations, stringOutputType } = options
    const { cipher, takesIv, key } = algorithmOf(options.algorithm)
    if (takesIv && ivGenerator === 'NoIvGenerator')
      throw invalidArgument('AES needs an IV, so ivGenerator must be RandomIvGenerator.')
    const block = cipher.blockLength
    const fixedSalt = fixedSaltOf(options, block)
    const split = joined(stringOutputType === 'base64' ? 'base64' : 'hex', {
      salt: fixedSalt === undefined ? block : 0,
      iv: takesIv || ivGenerator === 'RandomIvGenerator' ? block : 0,
      ciphertext: 'any',
    })

    function fieldsOf(blob: LegacyBlob): Fields | undefined {
      const fields = split(unwrap(blob))
      // With DES, Jasypt stores an IV that Java never uses.
      return takesIv ? fields : fields && { ...fields, iv: undefined }
    }

    return {
      ...reading(fieldsOf, { cipher, key: key(secret.bytes, keyObtentionIterations, fixedSalt) }),
      isMarked: (blob) => blob.startsWith(WRAPPER),
    }
  },
})
