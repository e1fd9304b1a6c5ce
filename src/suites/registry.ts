// The built-in suites, and the table in which a keyring looks suites up.
import { isRecord } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { platform } from '../platform/index.js'
import {
  assembleSuite,
  type Cipher,
  describeSuite,
  type SecretKind,
  type Suite,
  type WorkingSuite,
} from './suite.js'

/** The built-in suites. A suite never changes its meaning, and is never removed. */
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

const CIPHERS: Record<string, Cipher> = {
  'aes-256-gcm': { keyLength: 32, aead: platform.aead('gcm', 32, 16) },
  'chacha20-poly1305': { keyLength: 32, aead: platform.aead('chacha20-poly1305', 32, 16) },
  'aes-256-siv': { keyLength: 64, aead: platform.aesSiv },
}

/** Fixed within a major version, so that a rollback can read what was written. */
export const DEFAULT_SUITE: Readonly<Record<SecretKind, number>> = {
  password: 2,
  key: 5,
  'key pair': 7,
  'RSA key': 8,
}

export const DETERMINISTIC_SUITE = 6
export const FIRST_CUSTOM_SUITE = 128

/** The suites that one keyring knows, by their bytes. */
export type SuiteTable = ReadonlyMap<number, WorkingSuite>

export const BUILT_IN_SUITES: SuiteTable = new Map(
  suites.map((suite) => [suite.id, assembleSuite(suite, CIPHERS[suite.cipher] as Cipher)]),
)

export function isSameSuite(a: Suite, b: Partial<Suite>): boolean {
  return a.id === b.id && a.kdf === b.kdf && a.cipher === b.cipher && a.tagLength === b.tagLength
}

/** Looks up what a caller gave as `argument`. */
export function findSuite(table: SuiteTable, reference: unknown, argument: string): WorkingSuite {
  const found =
    table.get(reference as number) ??
    [...table.values()].find((suite) =>
      isRecord(reference) ? isSameSuite(suite, reference) : suite.name === reference,
    )
  if (found !== undefined) return found
  const known = [...table.values()].map((suite) => `${suite.id} (${suite.name})`).join(', ')
  throw invalidArgument(
    `${argument} must be one of: ${known}. Pass a suite of your own to createKeyring in "suites".`,
  )
}
