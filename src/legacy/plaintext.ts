// The reader for values that are not encrypted yet.
import { isBytes, isRecord } from '../arguments.js'
import type { LegacyReader } from '../keyring/door.js'
import { checkMessageSize } from '../limits.js'
import { copyOf } from '../platform/bytes.js'
import { platform } from '../platform/index.js'
import { immediately } from '../task.js'
import { toReader } from './engine/claims.js'
import { checkShared, type SharedOptions } from './engine/shared-options.js'
import { type Origin, toValue } from './engine/value.js'

const ORIGIN: Origin = {
  format: 'plaintext',
  usualType: 'bytes',
  isAuthenticated: false,
  mayBeGarbage: false,
}

/** For a column that is not encrypted yet. It gives the value back exactly, untrimmed. */
export function plaintextReader(options: SharedOptions): LegacyReader {
  checkShared('plaintext', false, options)
  return toReader('plaintext', (given) => {
    if (isRecord(given)) return undefined
    const stored = isBytes(given) ? copyOf(given) : given
    return {
      proof: 'none',
      marked: false,
      cost: 0,
      open({ limits }) {
        const isText = typeof stored === 'string'
        checkMessageSize(isText ? platform.utf8Length(stored) : stored.length, limits)
        return immediately(toValue(isText ? stored : { bytes: stored }, ORIGIN, options))
      },
    }
  })
}
