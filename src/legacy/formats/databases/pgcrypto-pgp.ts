// PostgreSQL's pgp_sym_encrypt() and pgp_sym_encrypt_bytea(): an OpenPGP message under a password.
// The password gives a session key (RFC 4880, sections 3.7 and 5.3), which opens the data packet.
import { withoutHexPrefix } from '../../../envelope/index.js'
import { EversealError } from '../../../errors.js'
import type { PasswordKdf } from '../../../kdf/password-kdfs.js'
import { type Limits, limitExceeded } from '../../../limits.js'
import { concat, matchesAt, NO_BYTES } from '../../../platform/bytes.js'
import { fromBase64, fromHex } from '../../../platform/encoding.js'
import { type Digest, type KdfInput, platform } from '../../../platform/index.js'
import { decipher, type ForeignCipher, findCipher } from '../../../platform/node/foreign.js'
import { atOnce, type Task } from '../../../task.js'
import type { LegacyBlob } from '../../engine/blob.js'
import { format, type Plain } from '../../engine/format.js'
import type { Deriver } from '../../engine/keys.js'
import { integer, SHARED_OPTIONS, withDefault } from '../../engine/options.js'
import { decompress, unsupported } from '../shared.js'
import {
  dearmor,
  hidesHeaders,
  isArmored,
  type Packet,
  readPackets,
  TAG,
} from './openpgp-packets.js'
import { pgcryptoCipher } from './sql-ciphers.js'

const CIPHERS: Record<number, string> = {
  2: 'des-ede3',
  3: 'cast5',
  4: 'bf',
  7: 'aes-128',
  8: 'aes-192',
  9: 'aes-256',
}

const DIGESTS: Record<number, Digest> = {
  1: 'md5',
  2: 'sha1',
  3: 'ripemd160',
  8: 'sha256',
  9: 'sha384',
  10: 'sha512',
  11: 'sha224',
}

/** The packet's length up to the session key, for each S2K mode: simple, salted and iterated. */
const HEADER_LENGTHS: Record<number, number> = { 0: 4, 1: 12, 3: 13 }

/** A cipher's number, and a key of 16, 24 or 32 bytes. */
const SESSION_KEY_LENGTHS = [0, 17, 25, 33]

/** Hashing this many bytes counts as one iteration of PBKDF2. */
const BYTES_PER_ITERATION = 64
const CHUNK_LENGTH = 2 ** 14

/** Whether a packet of this length and start is one that pgcrypto could have written. */
function isSessionHeader(length: number, start: ArrayLike<number>): boolean {
  const [version, cipher = 0, mode = -1, digest = 0] = Array.from(start)
  const rest = length - (HEADER_LENGTHS[mode] ?? Number.NaN)
  return (
    version === 4 && cipher in CIPHERS && digest in DIGESTS && SESSION_KEY_LENGTHS.includes(rest)
  )
}

/** `unit` again and again up to `count` bytes, as views of one short array. */
function repeated(unit: Uint8Array, count: number): Uint8Array[] {
  if (count <= unit.length || unit.length === 0) return [unit]
  const chunk = new Uint8Array(unit.length * Math.ceil(Math.min(count, CHUNK_LENGTH) / unit.length))
  chunk.set(unit)
  for (let filled = unit.length; filled < chunk.length; filled *= 2)
    chunk.copyWithin(filled, 0, filled)
  const whole = new Array<Uint8Array>(Math.floor(count / chunk.length)).fill(chunk)
  return [...whole, chunk.subarray(0, count % chunk.length)]
}

function stringToKey(
  digest: Digest,
  { password, salt, length }: KdfInput,
  count: number,
): Uint8Array {
  const input = repeated(concat(salt, password), count)
  let key: Uint8Array = NO_BYTES
  for (let zeros = 0; key.length < length; zeros++)
    key = concat(key, platform.hash(digest, new Uint8Array(zeros), ...input))
  input[0]?.fill(0)
  return key.subarray(0, length)
}

function s2k(digest: Digest): PasswordKdf<{ count: number }> {
  return {
    name: `s2k-${digest}`,
    fieldSizes: { count: 4 },
    defaultCost: { count: 65_536 },
    memoryBytes: () => 0,
    work: ({ count }) => count / BYTES_PER_ITERATION,
    checkCeiling({ count }, limits) {
      if (count / BYTES_PER_ITERATION <= limits.maxPbkdf2Iterations) return
      const subject = `An S2K count of ${count}, at ${BYTES_PER_ITERATION} for each iteration,`
      throw limitExceeded(limits, 'maxPbkdf2Iterations', subject)
    },
    derive: (input, { count }) => atOnce(() => stringToKey(digest, input, count)),
  }
}

/** The number of bytes to hash. One copy of the input is the least. */
function countOf(packet: Uint8Array): number {
  const coded = packet[2] === 3 ? packet[12] : undefined
  return coded === undefined ? 1 : (16 + (coded & 15)) * 2 ** ((coded >> 4) + 6)
}

/** In rough microseconds. */
function sessionCost(packet: Uint8Array): number {
  return countOf(packet) / 500
}

export interface Session {
  readonly cipher: ForeignCipher
  readonly key: Uint8Array
}

function decipherCfb(
  { cipher, key }: Session,
  ciphertext: Uint8Array,
  iv: Uint8Array = new Uint8Array(cipher.ivLength),
): Uint8Array {
  return decipher(cipher, { key, iv, ciphertext }) ?? NO_BYTES
}

function unsupportedPgp(what: string): EversealError {
  const message = `The input is an OpenPGP message with ${what}, which "pgcrypto-pgp" does not read.`
  return new EversealError('UNSUPPORTED', `${message} Use functionReader.`)
}

/** A wrong password mostly gives a wrong key, and sometimes undefined. */
function* openSession(
  packet: Uint8Array,
  password: Uint8Array,
  deriver: Deriver,
): Task<Session | undefined> {
  if (!isSessionHeader(packet.length, packet.subarray(0, 4)))
    throw unsupportedPgp('a version, cipher or key derivation that pgcrypto does not write')
  const [, cipherId = 0, mode = 0, digestId = 0] = packet
  const cipher = pgcryptoCipher(CIPHERS[cipherId] as string, 'cfb')
  const salt = mode === 0 ? NO_BYTES : packet.subarray(4, 12)
  const input = { password, salt, length: cipher.keyLength }
  const kdf = s2k(DIGESTS[digestId] as Digest)
  const key = yield* deriver.derive(kdf, { count: countOf(packet) }, input, 'never')

  const wrapped = packet.subarray(HEADER_LENGTHS[mode])
  if (wrapped.length === 0) return { cipher, key }
  const unwrapped = decipherCfb({ cipher, key }, wrapped)
  // A wrong password can name Blowfish here by chance, so a missing cipher must not be reported.
  const inner = findCipher(`${CIPHERS[unwrapped[0] as number]}-cfb`)
  const isSound = inner?.keyLength === unwrapped.length - 1
  return isSound ? { cipher: inner, key: unwrapped.subarray(1) } : undefined
}

const HASH_HEADER = Uint8Array.of(0xd3, 0x14)
const HASH_LENGTH = 20

const FRAMINGS: Record<number, 'raw' | 'zlib'> = { 1: 'raw', 2: 'zlib' }

/** The literal packet's own header, with the longest file name. */
const LITERAL_HEADER_LENGTH = 6 + 2 + 255 + 4
/** Its pieces have a byte of length each, and the standard's shortest first piece is this long. */
const SHORTEST_PIECE = 512

export interface Literal {
  /** `t` is text in the database's encoding, `u` is UTF-8, and `b` is binary. */
  readonly type: 't' | 'u' | 'b'
  readonly bytes: Uint8Array
}

/** Looks at the hash alone. The two repeated bytes, which it covers, would be an oracle. */
function decryptWithHash(body: Uint8Array, session: Session): Uint8Array | undefined {
  const plain = decipherCfb(session, body.subarray(1))
  const start = session.cipher.ivLength + 2
  const end = plain.length - HASH_LENGTH - HASH_HEADER.length
  if (body[0] !== 1 || end < start) return undefined
  const hash = platform.hash('sha1', plain.subarray(0, -HASH_LENGTH))
  const isSound =
    matchesAt(plain, end + HASH_HEADER.length, hash) && matchesAt(plain, end, HASH_HEADER)
  return isSound ? plain.subarray(start, end) : undefined
}

function literalOf(packets: Packet[] | undefined): Literal | undefined {
  const [packet, ...others] = packets ?? []
  if (packet?.tag !== TAG.literal || others.length > 0) return undefined
  const [code = 0, nameLength = 0] = packet.body
  const type = String.fromCharCode(code)
  const start = 2 + nameLength + 4
  if (type !== 't' && type !== 'u' && type !== 'b') return undefined
  return start > packet.body.length ? undefined : { type, bytes: packet.body.subarray(start) }
}

function unpack(content: Uint8Array, limits: Limits): Literal | undefined {
  const packets = readPackets(content)
  const [packet, ...others] = packets ?? []
  if (packet?.tag !== TAG.compressed || others.length > 0) return literalOf(packets)
  const framing = FRAMINGS[packet.body[0] ?? 0]
  const { maxMessageBytes: most } = limits
  const room = most + Math.ceil(most / SHORTEST_PIECE) + LITERAL_HEADER_LENGTH
  const inflated = framing && decompress(packet.body.subarray(1), framing, limits, room)
  return inflated && literalOf(readPackets(inflated))
}

function openWithHash(body: Uint8Array, session: Session, limits: Limits): Literal | undefined {
  const content = decryptWithHash(body, session)
  if (content === undefined) return undefined
  const literal = unpack(content, limits)
  if (literal !== undefined) return literal
  throw unsupportedPgp('the right password, but content such as a signature or BZip2')
}

/** CFB starts again after the random prefix. Its repeated bytes are looked at last, and in silence. */
function openWithoutHash(body: Uint8Array, session: Session, limits: Limits): Literal | undefined {
  const block = session.cipher.ivLength
  if (body.length < block + 2) return undefined
  const prefix = decipherCfb(session, body.subarray(0, block + 2))
  const content = decipherCfb(session, body.subarray(block + 2), body.subarray(2, block + 2))
  const literal = unpack(content, limits)
  return matchesAt(prefix, block, prefix.subarray(block - 2, block)) ? literal : undefined
}

function openData({ tag, body }: Packet, session: Session, limits: Limits): Literal | undefined {
  return (tag === TAG.encrypted ? openWithoutHash : openWithHash)(body, session, limits)
}

const [CR, LF] = [0x0d, 0x0a]

/** The first byte of a password's packet, in the new and in the old style. */
const FIRST_BYTES = [0xc3, 0x8c]

const DATA_TAGS: number[] = [TAG.encrypted, TAG.encryptedWithHash, TAG.encryptedWithAead]
const SESSION_VERSIONS: Record<number, number[]> = {
  [TAG.publicKeySession]: [3, 6],
  [TAG.passwordSession]: [4, 5, 6],
}

interface Message {
  readonly sessions: [Packet, ...Packet[]]
  readonly data: Packet
}

/** Any encrypted message, so that one of another kind can be named as such. */
function messageOf(blob: LegacyBlob): Message | undefined {
  const bytes = isArmored(blob) ? dearmor(blob) : blob.bytes('bytes')
  const [first, ...others] = readPackets(bytes ?? NO_BYTES) ?? []
  const data = others.pop()
  if (first === undefined || data === undefined || !DATA_TAGS.includes(data.tag)) return undefined
  const sessions: Message['sessions'] = [first, ...others]
  const areKnown = sessions.every(({ tag, body }) => SESSION_VERSIONS[tag]?.includes(body[0] ?? 0))
  return areKnown ? { sessions, data } : undefined
}

/** Decodes the start alone, so that damage further on does not hide it. */
function startsLikeMessage(blob: LegacyBlob): boolean {
  const { text } = blob
  const start =
    text && (fromHex(withoutHexPrefix(text).slice(0, 12)) ?? fromBase64(text.slice(0, 8)))
  const [first = 0, length = 0, ...header] = (start || blob.bytes('bytes'))?.subarray(0, 6) ?? []
  return FIRST_BYTES.includes(first) && isSessionHeader(length, header)
}

function checkKind({ sessions: [session, ...others], data }: Message): void {
  if (others.length > 0) throw unsupportedPgp('several recipients')
  if (session.tag === TAG.publicKeySession) throw unsupportedPgp("pgp_pub_encrypt's public key")
  if (data.tag === TAG.encryptedWithAead) throw unsupportedPgp('an AEAD packet')
}

/** The writer put a CR before every LF, so text with an LF alone was written without the option. */
function withoutAddedCrs(bytes: Uint8Array): Uint8Array {
  if (bytes.some((byte, i) => byte === LF && bytes[i - 1] !== CR)) return bytes
  return bytes.filter((_, i) => bytes[i + 1] !== LF)
}

const OPTIONS = {
  'convert-crlf': withDefault(integer(0, 1), 0),
  textEncoding: SHARED_OPTIONS.textEncoding,
}

export const pgcryptoPgp = format({
  plaintext: 'text',
  options: OPTIONS,
  read(secret, { 'convert-crlf': convertsLines, textEncoding = 'utf-8' }) {
    function toPlain({ type, bytes }: Literal): Plain {
      if (type === 'b') return { bytes, type: 'bytes' }
      if (type === 'u' && textEncoding !== 'utf-8' && bytes.some((byte) => byte >= 0x80)) {
        const message = 'The input was written with unicode-mode=1, so it is UTF-8.'
        throw new EversealError('AUTH_FAILED', `${message} Read it without textEncoding.`)
      }
      return { bytes: convertsLines ? withoutAddedCrs(bytes) : bytes, type: 'text' }
    }

    return {
      authenticates: true,
      isMarked: (blob) =>
        isArmored(blob) || startsLikeMessage(blob) || messageOf(blob) !== undefined,
      parse(blob) {
        if (hidesHeaders(blob))
          return unsupported('The armor has a header that is not Latin-1. Pass it as bytes.')
        const message = messageOf(blob)
        if (message === undefined) return undefined
        const { sessions, data } = message
        return {
          cost: sessionCost(sessions[0].body),
          ciphertextLength: data.body.length,
          // Anyone can rewrite a packet that has a hash as one that has none.
          isDowngraded: data.tag === TAG.encrypted,
          *open(deriver) {
            checkKind(message)
            const session = yield* openSession(sessions[0].body, secret.bytes, deriver)
            const literal = session && openData(data, session, deriver.limits)
            session?.key.fill(0)
            return literal && toPlain(literal)
          },
        }
      },
    }
  },
})
