import { EversealError } from '../errors.js'
import { leadingText, type Stored } from './text-form.js'

const LEGACY = 'Add a reader for it from everseal/legacy to the keyring.'

const KNOWN_BEGINNINGS: readonly [RegExp, string][] = [
  [/^$/, 'It is empty. Store a missing value as NULL, and do not pass it to decrypt.'],
  [/^["']EVSL/, 'It looks like an envelope in quotes. Remove them.'],
  [/^evsl/i, 'It looks like an envelope whose case was changed. Restore the original.'],
  [/^(RVZTT|(\\x|0x)?4556534c)/i, 'It looks like an envelope encoded twice. Decode it once.'],
  [/^\p{Cc}T/u, 'It looks like a binary envelope read as text. Read the column or file as bytes.'],
  [/^(\xff\xfe|\xfe\xff|E\0V\0)/, 'It looks like UTF-16 text. Convert it to UTF-8.'],
  [/^ev(sk|pk|pr)\./, 'It looks like a key. The envelope comes first, and the secret second.'],
  [/^(U2FsdGVkX1|Salted__)/, `It looks like the output of openssl enc or crypto-js. ${LEGACY}`],
  [/^v1\.aesgcm256\./, `It looks like the output of @47ng/cloak. ${LEGACY}`],
  [/^gAAAAA/, `It looks like a Fernet token. ${LEGACY}`],
  [/^Fe26\.2\*/, `It looks like an Iron seal. ${LEGACY}`],
  [/^eyJpdiI6I/, `It looks like the output of Laravel's encrypter. ${LEGACY}`],
  [/^\{"p":/, `It looks like the output of Active Record encryption. ${LEGACY}`],
  [/^(WCRYPT|V0NSWVBU)/, `It looks like the output of webcrypto-crypt. ${LEGACY}`],
  [/^(age-encryption|-----BEGIN AGE)/, 'It looks like an age file. Open it with age.'],
]

export function describeLookalike(input: Stored): string | undefined {
  const start = leadingText(input, 16)
  return KNOWN_BEGINNINGS.find(([pattern]) => pattern.test(start))?.[1]
}

/** Names what the input looks like, without showing any of it: it may be plaintext. */
export function notAnEnvelope(input: Stored): EversealError {
  const hint =
    describeLookalike(input) ??
    'If another library wrote it, or it is not encrypted yet, add a reader from everseal/legacy.'
  return new EversealError('NOT_AN_ENVELOPE', `The input is not an everseal envelope. ${hint}`)
}
