import { isBytes, isRecord } from '../arguments.js'
import type { LegacyReader } from '../keyring/door.js'
import { checkMessageSize } from '../limits.js'
import { copyOf, utf8 } from '../platform/bytes.js'
import { platform } from '../platform/index.js'
import { immediately } from '../task.js'
import { toReader } from './engine/claims.js'
import { isValid, requireConsent, type SharedOptions, toValue } from './engine/reader.js'

/** For a column that is not encrypted yet. It gives the value back exactly, untrimmed. */
export function plaintextReader(options: SharedOptions): LegacyReader {
  requireConsent('plaintext', options)
  const { plaintext } = options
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
        const isAsWanted = plaintext === undefined || isText === (plaintext === 'text')
        const value = isAsWanted
          ? stored
          : toValue({ bytes: isText ? utf8(stored) : stored }, plaintext)
        return immediately(value !== undefined && isValid(value, options) ? value : undefined)
      },
    }
  })
}
