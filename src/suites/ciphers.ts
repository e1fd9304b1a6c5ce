// The ciphers that a suite can name. Every one of them authenticates.
import { type Aead, type AeadMode, platform } from '../platform/index.js'
import { aesSiv } from '../platform/portable-aead.js'
import { ctrHmac } from './ctr-hmac.js'

export interface Cipher {
  readonly keyLength: number
  readonly tagLengths: readonly number[]
  /** The longest message that the mode itself allows, where that is within reach. */
  readonly maxBytes?: number
  readonly deterministic?: true
  create(tagLength: number): Aead
}

function range(from: number, to: number): number[] {
  return Array.from({ length: to - from + 1 }, (_, i) => from + i)
}

function standard(mode: AeadMode, keyLength: number): Cipher {
  return {
    keyLength,
    tagLengths: range(12, 16),
    create: (tagLength) => platform.aead(mode, keyLength, tagLength),
  }
}

// A 12-byte nonce leaves CCM three bytes for the message length.
function ccm(keyLength: number): Cipher {
  return { ...standard('ccm', keyLength), tagLengths: [12, 14, 16], maxBytes: 2 ** 24 - 1 }
}

export const CIPHERS = {
  'aes-128-gcm': standard('gcm', 16),
  'aes-192-gcm': standard('gcm', 24),
  'aes-256-gcm': standard('gcm', 32),
  'aes-128-ccm': ccm(16),
  'aes-192-ccm': ccm(24),
  'aes-256-ccm': ccm(32),
  'aes-128-ocb': standard('ocb', 16),
  'aes-192-ocb': standard('ocb', 24),
  'aes-256-ocb': standard('ocb', 32),
  'aes-256-ctr-hmac-sha256': { keyLength: 64, tagLengths: range(12, 32), create: ctrHmac },
  'chacha20-poly1305': standard('chacha20-poly1305', 32),
  'aes-256-siv': { keyLength: 64, tagLengths: [16], deterministic: true, create: () => aesSiv },
} satisfies Record<string, Cipher>

export type CipherName = keyof typeof CIPHERS
