// SQL Server's EncryptByPassPhrase: a version, an IV, and CBC over a value in a frame.
import { isBytes } from '../../../arguments.js'
import { EversealError, invalidArgument } from '../../../errors.js'
import { equalBytes, matchesAt, NO_BYTES, readUint } from '../../../platform/bytes.js'
import { fromUtf8 } from '../../../platform/encoding.js'
import { platform } from '../../../platform/index.js'
import { decodeLeniently } from '../../../platform/node/foreign.js'
import type { LegacyBlob } from '../../engine/blob.js'
import { format, type Plain } from '../../engine/format.js'
import { hashedKey } from '../../engine/keys.js'
import { data, flag, knownCipher, optional } from '../../engine/options.js'
import { attempt, sliceFields } from '../../engine/scheme.js'
import { cellReading, refuseOptions } from '../shared.js'

/** The second is written from SQL Server 2017 on. */
const VERSIONS = [
  { header: Uint8Array.of(1, 0, 0, 0), algorithm: 'des-ede-cbc', digest: 'sha1' },
  { header: Uint8Array.of(2, 0, 0, 0), algorithm: 'aes-256-cbc', digest: 'sha256' },
] as const

/** Less than any whole value, since a narrow column cuts them, and more than a number in text. */
const SHORTEST_MARKED = 20

function versionOf(cell: LegacyBlob): (typeof VERSIONS)[number] | undefined {
  const bytes = cell.bytes('bytes') ?? NO_BYTES
  if (bytes.length < SHORTEST_MARKED) return undefined
  return VERSIONS.find(({ header }) => matchesAt(bytes, 0, header))
}

const MAGIC = Uint8Array.of(0x0d, 0xf0, 0xad, 0xba)
const FRAME_LENGTH = 8

/** The magic and two lengths stand before the hash of the value and its authenticator, if it has one. */
function unframed(
  bytes: Uint8Array,
  authenticator: Uint8Array | 'ignored' | undefined,
): Plain | undefined {
  if (bytes.length < FRAME_LENGTH || !matchesAt(bytes, 0, MAGIC)) return undefined
  const lengthAt = (at: number): number => readUint(bytes.subarray(at, at + 2).toReversed(), 0, 2)
  const start = FRAME_LENGTH + lengthAt(4)
  if (start + lengthAt(6) !== bytes.length) return undefined

  const [hash, value] = [bytes.subarray(FRAME_LENGTH, start), bytes.subarray(start)]
  if (authenticator === 'ignored') return { bytes: value }
  const expected = authenticator ? platform.hash('sha1', value, authenticator) : NO_BYTES
  if (equalBytes(hash, expected)) return { bytes: value }
  bytes.fill(0)
  throw new EversealError(
    'AUTH_FAILED',
    'The input opens as "sql-server-passphrase", but it has another authenticator than the ' +
      'reader was given, or is damaged. Give the bytes that it was written with, if any, as ' +
      'authenticator, or set ignoreAuthenticator.',
  )
}

const OPTIONS = { authenticator: optional(data), ignoreAuthenticator: flag }

export const sqlServerPassphrase = format({
  plaintext: 'text',
  options: OPTIONS,
  guesses: [{}, { ignoreAuthenticator: true }],
  read(secret, { authenticator, ignoreAuthenticator }) {
    if (ignoreAuthenticator) refuseOptions({ authenticator }, 'with ignoreAuthenticator')
    const passphrase = secret.text ?? fromUtf8(secret.bytes)
    if (passphrase === undefined) throw invalidArgument('secret must be the passphrase, as text.')
    const wide = decodeLeniently(passphrase, 'utf16le')

    const cells = cellReading({
      parts: ignoreAuthenticator ? {} : { authenticator },
      isMarked: (cell) => versionOf(cell) !== undefined,
      parse(cell, { authenticator: given }) {
        const version = versionOf(cell)
        if (version === undefined) return undefined
        if (given !== undefined && typeof given !== 'string' && !isBytes(given))
          return 'its authenticator is not text or bytes'
        const own = optional(data)(given, 'authenticator')
        const cipher = knownCipher(version.algorithm)
        const layout = { header: 4, iv: cipher.ivLength, ciphertext: 'any' } as const
        const fields = sliceFields(cell.bytes('bytes'), layout)
        // The magic shows that the IV is one.
        return attempt(fields && { ...fields, isIvLeading: false }, {
          cipher,
          key: hashedKey(wide, version.digest),
          finish: (bytes) => unframed(bytes, ignoreAuthenticator ? 'ignored' : own),
        })
      },
    })
    return { ...cells, authenticates: false }
  },
})
