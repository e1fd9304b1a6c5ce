// PostgreSQL's pgp_sym_encrypt() and pgp_sym_encrypt_bytea(): an OpenPGP message under a password.
import { withoutHexPrefix } from '../../../envelope/index.js'
import { EversealError } from '../../../errors.js'
import { NO_BYTES } from '../../../platform/bytes.js'
import { fromBase64, fromHex } from '../../../platform/encoding.js'
import type { LegacyBlob } from '../../engine/blob.js'
import { format, type Plain } from '../../engine/format.js'
import { integer, withDefault } from '../../engine/options.js'
import { SHARED_OPTIONS } from '../../engine/shared-options.js'
import { unsupported } from '../sdk-reading.js'
import { dearmor, hidesHeaders, isArmored } from './openpgp-armor.js'
import { type Literal, openData } from './openpgp-content.js'
import { type Packet, readPackets, TAG } from './openpgp-packets.js'
import { isSessionHeader, openSession, sessionCost, unsupportedPgp } from './openpgp-session.js'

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
