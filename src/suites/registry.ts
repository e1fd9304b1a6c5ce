import { describeSuite, type SecretKind, type Suite } from './suite.js'

/** The built-in suites. A row never changes its meaning, and is never removed. */
export const suites: readonly Suite[] = Object.freeze([
  describeSuite(1, 'pbkdf2-aes-256-gcm', 'pbkdf2', 'aes-256-gcm'),
  describeSuite(2, 'scrypt-chacha20-poly1305', 'scrypt', 'chacha20-poly1305'),
  describeSuite(3, 'argon2id-chacha20-poly1305', 'argon2id', 'chacha20-poly1305'),
  describeSuite(4, 'aes-256-gcm', 'none', 'aes-256-gcm'),
  describeSuite(5, 'chacha20-poly1305', 'none', 'chacha20-poly1305'),
  describeSuite(6, 'aes-256-siv', 'none', 'aes-256-siv'),
  describeSuite(7, 'x-wing-chacha20-poly1305', 'x-wing', 'chacha20-poly1305'),
  describeSuite(8, 'rsa-oaep-aes-256-gcm', 'rsa-oaep', 'aes-256-gcm'),
])

/** Fixed within a major version, so that a rollback can read what was written. */
export const DEFAULT_SUITE: Readonly<Record<SecretKind, number>> = {
  password: 2,
  key: 5,
  'key pair': 7,
  'RSA key': 8,
}

export const DETERMINISTIC_SUITE = 6
export const FIRST_CUSTOM_SUITE = 128
