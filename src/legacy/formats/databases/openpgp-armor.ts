// OpenPGP's ASCII armor (RFC 4880, section 6), as pgcrypto's armor() writes it.
import { equalBytes, NO_BYTES, uintBytes } from '../../../platform/bytes.js'
import { fromBase64 } from '../../../platform/encoding.js'
import { bytesToText } from '../../../platform/node/foreign.js'
import { LegacyBlob } from '../../engine/blob.js'

const BEGIN = '-----BEGIN PGP MESSAGE-----'
const END = '-----END PGP MESSAGE-----'
const CHECKSUM_LENGTH = '=AAAA'.length

/** A cut first line still counts, as no other kind of armor begins like this. */
export function isArmored(blob: LegacyBlob): boolean {
  return blob.startsWith('-----BEGIN PGP M')
}

/** The only check on damage that a message without its hash has. */
function crc24(bytes: Uint8Array): Uint8Array {
  let crc = 0xb704ce
  for (const byte of bytes) {
    crc ^= byte << 16
    for (let bit = 0; bit < 8; bit++) crc = (crc << 1) ^ (crc & 0x800000 ? 0x1864cfb : 0)
  }
  return uintBytes(crc, 3)
}

/** Only the lines as they were given show where the headers end. */
function afterHeaders(blob: LegacyBlob): string | undefined {
  const lines = bytesToText(blob.bytes('latin1') ?? NO_BYTES, 'latin1')
  const start = lines.indexOf('\n', lines.lastIndexOf(':'))
  return start < 0 ? undefined : new LegacyBlob(lines.slice(start)).text
}

/** A string with characters beyond Latin-1 does not show its lines. As bytes, it would. */
export function hidesHeaders(blob: LegacyBlob): boolean {
  return isArmored(blob) && Boolean(blob.text?.includes(':')) && blob.bytes('latin1') === undefined
}

/** Undefined for damaged armor. */
export function dearmor(blob: LegacyBlob): Uint8Array | undefined {
  const { text = '' } = blob
  if (!text.startsWith(BEGIN)) return undefined
  const rest = text.includes(':') ? afterHeaders(blob) : text.slice(BEGIN.length)
  if (!rest?.endsWith(END)) return undefined
  const body = rest.slice(0, -END.length)
  if (body.at(-CHECKSUM_LENGTH) !== '=') return fromBase64(body)
  const bytes = fromBase64(body.slice(0, -CHECKSUM_LENGTH))
  const checksum = fromBase64(body.slice(1 - CHECKSUM_LENGTH))
  return bytes && checksum && equalBytes(crc24(bytes), checksum) ? bytes : undefined
}
