// A second writer, made from SUITES.md alone, for authentic envelopes that everseal would not write.
import { createCipheriv, createHash, hkdfSync, randomBytes } from 'node:crypto'

export const RAW_KEY = new Uint8Array(32).fill(7)

export function schedule(suite, keyLength, epoch = randomBytes(8)) {
  const descriptor = Buffer.concat([Buffer.of(suite, 0, 0, 0), epoch])
  const digest = createHash('sha256').update(descriptor).digest()
  const info = Buffer.concat([Buffer.from('everseal/1 key'), digest])
  const okm = Buffer.from(hkdfSync('sha256', RAW_KEY, '', info, 16 + keyLength))
  return { descriptor, keyCheck: okm.subarray(0, 16), dataKey: okm.subarray(16) }
}

/** A suite 4 envelope under RAW_KEY. */
export function forge(flags, plaintext, metadata, context) {
  const { descriptor, keyCheck, dataKey } = schedule(4, 32)
  const field = metadata ? [Buffer.of(metadata.length >> 8, metadata.length & 255), metadata] : []
  const header = Buffer.concat([Buffer.of(0x11, 0x54, 0x8b, flags), descriptor, keyCheck, ...field])
  const nonce = randomBytes(12)
  const part = context === undefined ? [] : [Buffer.alloc(4), Buffer.from(context)]
  part[0]?.writeUint32BE(part[1].length)
  const aad = Buffer.concat([header, ...part])
  const cipher = createCipheriv('aes-256-gcm', dataKey, nonce).setAAD(aad)
  return Buffer.concat([
    header,
    nonce,
    cipher.update(plaintext),
    cipher.final(),
    cipher.getAuthTag(),
  ])
}
