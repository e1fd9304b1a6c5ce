// Decrypts the data packet of an OpenPGP message, and takes the literal data out of it.
import { type Limits, limitExceeded } from '../../../limits.js'
import { matchesAt } from '../../../platform/bytes.js'
import { platform } from '../../../platform/index.js'
import { inflate } from '../../../platform/node/foreign.js'
import { type Packet, readPackets, TAG } from './openpgp-packets.js'
import { decipherCfb, type Session, unsupportedPgp } from './openpgp-session.js'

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
  const inflated = framing && inflate(packet.body.subarray(1), room, framing)
  if (inflated === 'too long')
    throw limitExceeded(limits, 'maxMessageBytes', 'The decompressed value')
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

export function openData(
  { tag, body }: Packet,
  session: Session,
  limits: Limits,
): Literal | undefined {
  return (tag === TAG.encrypted ? openWithoutHash : openWithHash)(body, session, limits)
}
