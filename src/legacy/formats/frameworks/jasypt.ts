// Jasypt's string encryptors: salt, IV and ciphertext, perhaps inside ENC(…).
import { invalidArgument } from '../../../errors.js'
import { LegacyBlob } from '../../engine/blob.js'
import { combinations, format } from '../../engine/format.js'
import { type Fields, joined } from '../../engine/layout.js'
import {
  type Checked,
  choice,
  data,
  iterations,
  optional,
  text,
  withDefault,
} from '../../engine/options.js'
import { reading } from '../../engine/scheme.js'
import { refuseOptions } from '../row.js'
import { algorithmOf } from './jasypt-algorithms.js'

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
