// From a root to the keys that touch data. SUITES.md gives the reasons.
import { concat, NO_BYTES, utf8 } from '../platform/bytes.js'
import { platform } from '../platform/index.js'

export const ROOT_LENGTH = 32
export const KEY_CHECK_LENGTH = 16

export interface EpochKey {
  readonly keyCheck: Uint8Array
  readonly dataKey: Uint8Array
}

const LABELS = {
  key: utf8('everseal/1 key'),
  stream: utf8('everseal/1 stream'),
  index: utf8('everseal/1 index'),
  sign: utf8('everseal/1 sign'),
}

/** Every key comes from here. Its purpose keeps it apart from the keys of other purposes. */
export function deriveKey(
  parent: Uint8Array,
  purpose: keyof typeof LABELS,
  scope: Uint8Array,
  length: number,
  salt: Uint8Array = NO_BYTES,
): Uint8Array {
  const info = concat(LABELS[purpose], platform.sha256(scope))
  return platform.hkdfSha256(parent, salt, info, length)
}

/** `descriptor` is the envelope from its suite byte through its epoch. */
export function deriveEpochKey(
  root: Uint8Array,
  descriptor: Uint8Array,
  keyLength: number,
): EpochKey {
  const output = deriveKey(root, 'key', descriptor, KEY_CHECK_LENGTH + keyLength)
  // Copies, since a view of so small an array costs V8 an allocation outside its heap.
  const key = {
    keyCheck: output.slice(0, KEY_CHECK_LENGTH),
    dataKey: output.slice(KEY_CHECK_LENGTH),
  }
  output.fill(0)
  return key
}
