// Checks ECDSA signatures, for legacy readers.
import { createPublicKey, type KeyObject, verify } from 'node:crypto'
import { EversealError } from '../../errors.js'
import { concat } from '../bytes.js'
import { asBuffer, decodeLeniently } from './foreign.js'

/** Each with its usual hash, and the DER that makes a compressed point into an SPKI key. */
const CURVES = {
  'P-256': { digest: 'sha256', spki: '3039301306072a8648ce3d020106082a8648ce3d030107032200' },
  'P-384': { digest: 'sha384', spki: '3046301006072a8648ce3d020106052b81040022033200' },
}

export type Curve = keyof typeof CURVES

function publicKey(curve: Curve, point: Uint8Array): KeyObject {
  const key = asBuffer(concat(decodeLeniently(CURVES[curve].spki, 'hex'), point))
  try {
    return createPublicKey({ key, format: 'der', type: 'spki' })
  } catch (cause) {
    const message = `This runtime cannot load the input's compressed ${curve} key.`
    throw new EversealError('UNSUPPORTED', message, { cause })
  }
}

/** `point` is compressed, and has been authenticated. `signature` is in DER. */
export function isSignedBy(
  curve: Curve,
  point: Uint8Array,
  message: Uint8Array,
  signature: Uint8Array,
): boolean {
  const key = publicKey(curve, point)
  try {
    return verify(CURVES[curve].digest, message, key, signature)
  } catch {
    // OpenSSL answers false for a signature that is not DER. Other runtimes throw.
    return false
  }
}
