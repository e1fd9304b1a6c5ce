// What SQL's plain cipher functions write: ciphertext alone, under an IV that is kept elsewhere.

import { invalidArgument } from '../../../errors.js'
import type { LegacyBlob } from '../../engine/blob.js'
import type { Reading } from '../../engine/format.js'
import { explained } from '../../engine/format.js'
import { attempt, type Scheme } from '../../engine/scheme.js'
import { decodeIv, IV_SPELLING, refuseOptions, rowOf } from '../row.js'

export interface OutsideIv {
  /** Of the option, and of the part. */
  readonly name: string
  readonly constant: string | Uint8Array | undefined
  readonly encoding: Parameters<typeof decodeIv>[1]
  /** The IV that the server makes of its argument, or of none. Undefined where it would refuse. */
  fit(given?: Uint8Array): Uint8Array | undefined
}

/** Text as short as one DES block is not decoded by chance, but only if it makes whole blocks. */
function ciphertextOf(blob: LegacyBlob, { cipher }: Scheme): Uint8Array | undefined {
  for (const carrier of ['bytes', 'hex', 'base64'] as const) {
    const bytes = blob.bytes(carrier)
    if (bytes !== undefined && bytes.length % cipher.blockLength === 0) return bytes
  }
  return undefined
}

export function bareReading(scheme: Scheme, iv: OutsideIv): Reading {
  const { name, constant, encoding } = iv
  const { ivLength } = scheme.cipher
  if (ivLength === 0) refuseOptions({ [name]: constant, ivEncoding: encoding }, 'to ECB')

  function read(given: unknown): Uint8Array | undefined {
    const bytes = decodeIv(given, encoding, ivLength)
    return bytes && iv.fit(bytes)
  }

  const wanted = `an IV for this cipher, as ${IV_SPELLING}`
  const usual = constant === undefined ? iv.fit() : read(constant)
  if (constant !== undefined && usual === undefined)
    throw invalidArgument(`${name} must be ${wanted}.`)

  return {
    authenticates: false,
    ...explained((blob) => {
      const row = rowOf(blob, 'data', ivLength === 0 ? [] : [name])
      if (typeof row !== 'object') return row
      const ciphertext = ciphertextOf(row.value, scheme)
      if (ciphertext === undefined) return undefined
      if (name in row.parts) {
        if (constant !== undefined) return `it has a part ${name}, and the reader a constant one`
        const own = read(row.parts[name])
        return own ? attempt({ ciphertext, iv: own }, scheme) : `its ${name} is not ${wanted}`
      }
      if (usual === undefined) return `this mode needs ${name}, as an option or as a part`
      return attempt({ ciphertext }, { ...scheme, constantIv: () => usual })
    }),
  }
}
