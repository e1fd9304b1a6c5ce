// From a root to the keys that touch data. SUITES.md gives the reasons.
import { concat, NO_BYTES, utf8 } from '../platform/bytes.js'
import { platform } from '../platform/index.js'

export const ROOT_LENGTH = 32
export const KEY_CHECK_LENGTH = 16

const EPOCH_LABEL = utf8('everseal/1 key')
const STREAM_LABEL = utf8('everseal/1 stream')

export interface EpochKey {
  readonly keyCheck: Uint8Array
  readonly dataKey: Uint8Array
}

/** `descriptor` is the envelope from its suite byte through its epoch. */
export function deriveEpochKey(
  root: Uint8Array,
  descriptor: Uint8Array,
  keyLength: number,
): EpochKey {
  const info = concat(EPOCH_LABEL, platform.hash('sha256', descriptor))
  const output = platform.hkdfSha256(root, NO_BYTES, info, KEY_CHECK_LENGTH + keyLength)
  return {
    keyCheck: output.subarray(0, KEY_CHECK_LENGTH),
    dataKey: output.subarray(KEY_CHECK_LENGTH),
  }
}

/** A key for a purpose other than envelopes. Its label keeps it apart from theirs, and from the rest. */
export function derivePurposeKey(
  root: Uint8Array,
  purpose: 'index' | 'sign',
  scope: Uint8Array,
): Uint8Array {
  const info = concat(utf8(`everseal/1 ${purpose}`), platform.hash('sha256', scope))
  return platform.hkdfSha256(root, NO_BYTES, info, ROOT_LENGTH)
}

export function deriveStreamKey(
  dataKey: Uint8Array,
  salt: Uint8Array,
  aad: Uint8Array,
): Uint8Array {
  const info = concat(STREAM_LABEL, platform.hash('sha256', aad))
  return platform.hkdfSha256(dataKey, salt, info, dataKey.length)
}
