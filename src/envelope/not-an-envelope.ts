// Names what other input looks like, without showing any of it: it may be plaintext.
import { advised, EversealError } from '../errors.js'
import { leadingText, type Stored } from './stored.js'

const MISHAPS: readonly [RegExp, string][] = [
  [/^["']EVSL/, 'an envelope in quotes. Remove them'],
  [/^evsl/i, 'an envelope whose case was changed. Restore the original'],
  [/^(RVZTT|(\\x|0x)?4556534c)/i, 'an envelope encoded twice. Decode it once'],
  [/^\p{Cc}T/u, 'a binary envelope read as text. Read the column or file as bytes'],
  [/^(\xff\xfe|\xfe\xff|E\0V\0)/, 'UTF-16 text. Convert it to UTF-8'],
  [/^ev(sk|pk|pr)\./, 'a key. The envelope comes first, and the secret second'],
  [/^(age-encryption|-----BEGIN AGE)/, 'an age file. Open it with age'],
]

const OTHER_FORMATS: readonly [RegExp, string][] = [
  [/^(U2FsdGVkX1|Salted__)/, 'the output of openssl enc or crypto-js'],
  [
    /^(ww0E|(\\x)?c30d04|-----BEGIN PGP M)/,
    "an OpenPGP message, as pgcrypto's pgp_sym_encrypt writes",
  ],
  [/^(nacl|fips|brng):/, 'the output of CipherSweet'],
  [/^def50200/, 'the output of defuse/php-encryption'],
  [/^\$ba\$\d/, 'the output of better-auth'],
  [/^v1\.aesgcm256\./, 'the output of @47ng/cloak'],
  [/^gAAAAA/, 'a Fernet token'],
  [/^Fe26\.2\*/, 'an Iron seal'],
  [/^eyJpdiI6I/, "the output of Laravel's encrypter"],
  [/^\{"p":/, 'the output of Active Record encryption'],
  [/^(WCRYPT|V0NSWVBU)/, 'the output of webcrypto-crypt'],
]

function recognise(input: Stored, beginnings: typeof MISHAPS): string | undefined {
  const start = leadingText(input, 16)
  return beginnings.find(([pattern]) => pattern.test(start))?.[1]
}

export function hasKnownBeginning(input: Stored): boolean {
  return recognise(input, [...MISHAPS, ...OTHER_FORMATS]) !== undefined
}

const ADD_READER = {
  remedy: 'add reader',
  text: 'Add a reader from everseal/legacy to the keyring: legacyReader() for a known format, or functionReader() for a decrypt function of your own.',
} as const

/** `input` is undefined for a record. `nearMiss` is why a legacy reader just failed to know it. */
export function notAnEnvelope(input: Stored | undefined, nearMiss?: string): EversealError {
  const problem = 'The input is not an everseal envelope.'
  if (nearMiss) return new EversealError('NOT_AN_ENVELOPE', `${problem} ${nearMiss}`)
  if (input === undefined) {
    const unknown =
      'The input is an object, and no legacy reader knows its fields. It should be the stored value itself.'
    return advised('NOT_AN_ENVELOPE', unknown, ADD_READER)
  }
  if (leadingText(input, 1) === '') {
    const text = 'Store a missing value as NULL, and do not pass it to decrypt.'
    return advised('NOT_AN_ENVELOPE', `${problem} It is empty.`, { remedy: 'skip empty', text })
  }
  const mishap = recognise(input, MISHAPS)
  if (mishap) return new EversealError('NOT_AN_ENVELOPE', `${problem} It looks like ${mishap}.`)
  const format = recognise(input, OTHER_FORMATS)
  const guess = format
    ? `It looks like ${format}.`
    : 'Another library may have written it, or it may not be encrypted yet.'
  return advised('NOT_AN_ENVELOPE', `${problem} ${guess}`, ADD_READER)
}
