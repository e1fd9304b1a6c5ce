// Makes a reader for one of the known formats.
import { readChoice } from '../arguments.js'
import type { LegacyReader } from '../keyring/door.js'
import { catalogue } from './catalogue.js'
import { type Format, lazily } from './engine/format.js'
import {
  type CommonReaderOptions,
  checkOptions,
  readSecretOption,
  type SecretOption,
  SHARED_OPTIONS,
} from './engine/options.js'
import { createReader, plaintextReader } from './engine/reader.js'
import type { CipherFormat, FORMATS } from './formats/index.js'

/** The name of a format that `legacyReader` knows. docs/legacy/formats.md lists them. */
export type LegacyFormat = CipherFormat | 'plaintext'

/** The options of one format's reader. docs/legacy/formats.md leads to those of each format. */
export type LegacyOptions<F extends LegacyFormat> = CommonReaderOptions &
  (F extends CipherFormat ? SecretOption & NonNullable<(typeof FORMATS)[F]['given']> : unknown)

export function legacyFormats(): LegacyFormat[] {
  return [...(Object.keys(catalogue().FORMATS) as CipherFormat[]), 'plaintext']
}

/**
 * Makes a reader for what another library wrote, to list in the `legacy` option of a keyring or a
 * column. It only decrypts. The format `'plaintext'` reads values that are not encrypted yet.
 *
 * Each format has options of its own: see docs/legacy/formats.md in the manual.
 *
 * @throws INVALID_ARGUMENT for an unknown format, a bad option or a missing secret, and for an
 * unauthenticated format without `allowUnauthenticated`.
 * @example
 * createKeyring({ keys, legacy: [legacyReader('cryptr', { secret: oldPassword })] })
 */
export function legacyReader<F extends LegacyFormat>(
  format: F,
  options: LegacyOptions<F>,
): LegacyReader {
  const name = format === 'plaintext' ? 'plaintext' : readChoice(format, 'format', legacyFormats())
  if (name === 'plaintext') return plaintextReader(checkOptions(SHARED_OPTIONS, options, name))

  const declaration = catalogue().FORMATS[name] as unknown as Format
  const schema = { secret: readSecretOption, ...declaration.options, ...SHARED_OPTIONS }
  const checked = checkOptions(schema, options, name)
  const reading = lazily(checked.secret, (secret) => declaration.read(secret, checked))
  return createReader(name, reading, declaration.plaintext, checked)
}
