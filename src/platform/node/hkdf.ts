// HKDF-SHA256 (RFC 5869) over OpenSSL's HMAC. Node's own hkdfSync takes twice as long, in set-up.
import { createHmac } from 'node:crypto'
import { NO_BYTES } from '../bytes.js'

const HASH_LENGTH = 32

/** `length` is at most 255 hashes. An empty salt is the RFC's zeros, since HMAC pads its key with them. */
export function hkdfSha256(
  secret: Uint8Array,
  salt: Uint8Array,
  info: Uint8Array,
  length: number,
): Uint8Array {
  const key = createHmac('sha256', salt.length > 0 ? salt : new Uint8Array(HASH_LENGTH))
    .update(secret)
    .digest()
  const output = new Uint8Array(length)
  let block: Uint8Array = NO_BYTES
  for (let start = 0, counter = 1; start < length; start += HASH_LENGTH, counter++) {
    const hmac = createHmac('sha256', key).update(block).update(info).update(Uint8Array.of(counter))
    block.fill(0)
    block = hmac.digest()
    output.set(block.subarray(0, length - start), start)
  }
  block.fill(0)
  key.fill(0)
  return output
}
