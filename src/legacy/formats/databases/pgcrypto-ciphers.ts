// pgcrypto's ciphers, two of which Node offers only behind a flag.
import { EversealError } from '../../../errors.js'
import { type ForeignCipher, findCipher } from '../../../platform/node/foreign.js'
import { knownCipher } from '../../engine/options.js'

const BEHIND_A_FLAG: Record<string, string> = { bf: 'Blowfish', cast5: 'CAST5' }

/** `family` is the start of an OpenSSL name, such as `aes-128`. */
export function pgcryptoCipher(family: string, mode: string): ForeignCipher {
  const name = `${family}-${mode}`
  const title = BEHIND_A_FLAG[family]
  if (title === undefined || findCipher(name) !== undefined) return knownCipher(name)
  throw new EversealError(
    'UNSUPPORTED',
    `The cipher is ${title}, which needs Node to be started with --openssl-legacy-provider.`,
  )
}
