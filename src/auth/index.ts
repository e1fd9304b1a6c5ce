// The entry point everseal/auth.

export {
  hashPassword,
  hashPasswordSync,
  type PasswordCheck,
  type PasswordOptions,
  verifyPassword,
  verifyPasswordSync,
} from './passwords.js'
export type { LegacySignature } from './signatures.js'
export {
  type SignatureCheck,
  type SignOptions,
  sign,
  type VerifyOptions,
  verifySignature,
} from './signatures.js'
