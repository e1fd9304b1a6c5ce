// What a stored password hash is read into, whatever its form, and the errors of reading one.
import { EversealError } from '../errors.js'
import type { CostValues, PasswordKdf } from '../kdf/password-kdfs.js'

export interface StoredHash {
  readonly kdf: PasswordKdf
  readonly cost: CostValues
  readonly salt: Uint8Array
  readonly hash: Uint8Array
  /** Set for a form that we read and never write. */
  readonly isForeign?: boolean
  /** Set where the writer is known to hash the password as it was typed, and not its NFC form. */
  readonly isVerbatim?: boolean
  /** Whether the KDF would take this password for a shorter one, because of a NUL in it. */
  mayCollide?(password: string): boolean
}

/** HMAC pads its key with NULs, and the password is that key in PBKDF2 and scrypt. */
export const endsInNul = (password: string): boolean => password.endsWith('\0')

export function malformedHash(problem: string): EversealError {
  return new EversealError(
    'MALFORMED',
    `Malformed password hash: ${problem}. Check that its column is wide enough.`,
  )
}

/** `scheme` is a name of ours, never a piece of the hash: the column may hold a bare password. */
export function unsupportedHash(scheme?: string): EversealError {
  return new EversealError(
    'UNSUPPORTED',
    `The hash is in a form that everseal does not read${scheme ? ` (${scheme})` : ''}. Verify it with the library that wrote it, then hash anew.`,
  )
}
