// The entry point everseal/auth.

export type { LegacySignature } from './crypto-shelf.js'
export {
  hashPassword,
  hashPasswordSync,
  type PasswordCheck,
  type PasswordOptions,
  verifyPassword,
  verifyPasswordSync,
} from './passwords.js'
export {
  type SignatureCheck,
  type SignOptions,
  sign,
  type VerifyOptions,
  verifySignature,
} from './signatures.js'
