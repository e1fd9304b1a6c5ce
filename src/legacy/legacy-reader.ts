import { readChoice } from '../arguments.js'
import type { LegacyReader } from '../keyring/door.js'
import type { Format } from './engine/format.js'
import { checkOptions } from './engine/options.js'
import { createReader, SHARED_OPTIONS, type Validator } from './engine/reader.js'
import { readLegacySecret } from './engine/secret.js'
import { type CipherFormat, FORMATS } from './formats/index.js'
import { plaintextReader } from './plaintext.js'

export type LegacyFormat = CipherFormat | 'plaintext'

export interface CommonReaderOptions {
  /** What `decrypt` returns. `text` must be valid UTF-8, and is the default where the writer took strings. */
  plaintext?: 'text' | 'bytes' | undefined
  /** Consent to read data that no tag protects. Harmless where there is one. */
  allowUnauthenticated?: boolean | undefined
  /** Return `true` for a value that your application could have written. */
  validate?: Validator | undefined
}

export interface SecretOption {
  /** Exactly what the writer was given. `undefined`, as from a variable that is not set, is an error. */
  secret: string | Uint8Array | undefined
}

export type LegacyOptions<F extends LegacyFormat> = CommonReaderOptions &
  (F extends CipherFormat ? SecretOption & NonNullable<(typeof FORMATS)[F]['given']> : unknown)

export const LEGACY_FORMATS = [...Object.keys(FORMATS), 'plaintext'] as LegacyFormat[]

/**
 * A reader for what another library wrote, to list in a keyring's `legacy`. It only decrypts.
 *
 * @example
 * createKeyring({ keys, legacy: [legacyReader('cryptr', { secret: oldPassword })] })
 */
export function legacyReader<F extends LegacyFormat>(
  format: F,
  options: LegacyOptions<F>,
): LegacyReader {
  const name = readChoice(format, 'format', LEGACY_FORMATS)
  if (name === 'plaintext') return plaintextReader(checkOptions(SHARED_OPTIONS, options, name))

  const declaration = FORMATS[name] as unknown as Format
  const schema = { secret: readLegacySecret, ...declaration.options, ...SHARED_OPTIONS }
  const checked = checkOptions(schema, options, name)
  return createReader(
    name,
    declaration.read(checked.secret, checked),
    declaration.plaintext,
    checked,
  )
}
