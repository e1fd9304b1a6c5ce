// The ciphers that a custom suite can name. Every one of them authenticates.
import { type AeadMode, platform } from '../platform/index.js'
import { ctrHmac } from './ctr-hmac.js'
import type { Cipher, CipherName } from './suite.js'

export type CustomCipherName = Exclude<CipherName, 'aes-256-siv'>

interface CipherChoice {
  readonly tagLengths: readonly number[]
  create(tagLength: number): Cipher
}

function range(from: number, to: number): number[] {
  return Array.from({ length: to - from + 1 }, (_, i) => from + i)
}

function standard(mode: AeadMode, keyLength: number): CipherChoice {
  return {
    tagLengths: range(12, 16),
    create: (tagLength) => ({ keyLength, aead: platform.aead(mode, keyLength, tagLength) }),
  }
}

// A 12-byte nonce leaves CCM three bytes for the message length.
function ccm(keyLength: number): CipherChoice {
  const { create } = standard('ccm', keyLength)
  return {
    tagLengths: [12, 14, 16],
    create: (tagLength) => ({ ...create(tagLength), maxBytes: 2 ** 24 - 1 }),
  }
}

export const CUSTOM_CIPHERS: Record<CustomCipherName, CipherChoice> = {
  'aes-128-gcm': standard('gcm', 16),
  'aes-192-gcm': standard('gcm', 24),
  'aes-256-gcm': standard('gcm', 32),
  'aes-128-ccm': ccm(16),
  'aes-192-ccm': ccm(24),
  'aes-256-ccm': ccm(32),
  'aes-128-ocb': standard('ocb', 16),
  'aes-192-ocb': standard('ocb', 24),
  'aes-256-ocb': standard('ocb', 32),
  'aes-256-ctr-hmac-sha256': {
    tagLengths: range(12, 32),
    create: (tagLength) => ({ keyLength: 64, aead: ctrHmac(tagLength) }),
  },
  'chacha20-poly1305': standard('chacha20-poly1305', 32),
}
