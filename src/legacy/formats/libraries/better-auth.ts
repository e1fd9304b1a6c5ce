// better-auth's symmetricEncrypt: XChaCha20-Poly1305 in hex, perhaps after the secret's version.
import { format } from '../../engine/format.js'
import { hashedKey } from '../../engine/keys.js'
import { sliceFields } from '../../engine/layout.js'
import { knownCipher } from '../../engine/options.js'
import { attempt } from '../../engine/scheme.js'
import { decodeText } from '../../engine/text.js'
import { cellReading } from '../sdk-reading.js'
import { XCHACHA } from './sodium.js'

const MARKER = '$ba$'

/** No tag covers the version, so it is of no use to a reader with one secret. */
const VERSIONED = /^\$ba\$\d+\$/

export const betterAuth = format({
  plaintext: 'text',
  options: {},
  read(secret) {
    const scheme = { cipher: knownCipher(XCHACHA.cipher), key: hashedKey(secret.bytes, 'sha256') }
    return cellReading({
      isMarked: (cell) => cell.startsWith(MARKER),
      parse(cell) {
        const bytes = cell.startsWith(MARKER)
          ? decodeText(cell.text?.replace(VERSIONED, ''), 'hex')
          : cell.bytes('hex')
        return attempt(sliceFields(bytes, XCHACHA.layout), scheme)
      },
    })
  },
})
