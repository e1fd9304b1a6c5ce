// What the command `openssl enc` writes.
import { invalidArgument } from '../../../errors.js'
import { matchesAt, NO_BYTES, utf8 } from '../../../platform/bytes.js'
import { decodeText, type LegacyBlob } from '../../engine/blob.js'
import { combinations, format } from '../../engine/format.js'
import { evpKey, pbkdf2Key } from '../../engine/keys.js'
import {
  cipherOf,
  digest,
  flag,
  iterations,
  optional,
  text,
  withDefault,
} from '../../engine/options.js'
import { type Fields, joined, reading, sliceFields } from '../../engine/scheme.js'

const SALTED = utf8('Salted__')

export function isSalted(blob: LegacyBlob): boolean {
  return blob.startsWith('U2FsdGVkX1') || matchesAt(blob.bytes('bytes') ?? NO_BYTES, 0, SALTED)
}

export function splitSalted(blob: LegacyBlob): Fields | undefined {
  const bytes = blob.bytes('bytes') ?? NO_BYTES
  if (!matchesAt(bytes, 0, SALTED)) return undefined
  return sliceFields(bytes, { header: SALTED.length, salt: 8, ciphertext: 'any' })
}

const OPTIONS = {
  cipher: withDefault(cipherOf('cbc', 'ctr', 'cfb', 'ofb', 'ecb', 'stream'), 'aes-256-cbc'),
  md: withDefault(digest, 'sha256'),
  pbkdf2: flag,
  iter: optional(iterations),
  nosalt: flag,
  salt: optional(text),
}

export const opensslEnc = format({
  plaintext: 'bytes',
  options: OPTIONS,
  guesses: [
    ...combinations({
      cipher: [undefined, 'aes-128-cbc', 'aes-192-cbc', 'aes-256-ctr', 'des-ede3-cbc'],
      pbkdf2: [undefined, true],
      md: [undefined, 'md5', 'sha512'],
    }),
    ...combinations({ iter: [1000, 100_000], md: [undefined, 'sha512'] }),
  ],
  read(secret, { cipher, md, pbkdf2, iter, nosalt, salt }) {
    const given = salt === undefined ? undefined : decodeText(salt, 'hex')
    if (salt !== undefined && given?.length !== 8)
      throw invalidArgument('salt must be 16 hex digits.')
    const key =
      pbkdf2 || iter !== undefined
        ? pbkdf2Key(secret.bytes, md, iter ?? 10_000, given)
        : evpKey(secret.bytes, md, given)
    // With -nosalt, and from OpenSSL 3 with -S, there is no header.
    const bare = joined('bytes', { ciphertext: 'any' })
    const split =
      nosalt || given ? (blob: LegacyBlob) => splitSalted(blob) ?? bare(blob) : splitSalted
    return { ...reading(split, { cipher, key }), isMarked: isSalted }
  },
})
