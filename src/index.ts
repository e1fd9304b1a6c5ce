// The entry point everseal.

export type { Context, ContextPart } from './envelope/context.js'
export {
  type EnvelopeInfo,
  envelopeSize,
  type InspectOptions,
  inspect,
  isEnvelope,
  type SizeOptions,
} from './envelope/inspect.js'
export type { Metadata } from './envelope/payload.js'
export { type ErrorCode, EversealError } from './errors.js'
export type { CacheOptions } from './kdf/cache.js'
export type { Cost } from './kdf/password-kdfs.js'
export { generateKeyPair } from './keyring/generate-pair.js'
export { type GenerateKeyOptions, generateKey, generateSalt } from './keyring/key-text.js'
export { createKeyring } from './keyring/keyring.js'
export type { LegacyReader } from './keyring/legacy-hook.js'
export { clearCache, decrypt, decryptSync, encrypt, encryptSync } from './keyring/one-call.js'
export type {
  CacheStats,
  DecryptOptions,
  Encrypted,
  EncryptOptions,
  Keyring,
  KeyringOptions,
  KeyringStats,
  Opened,
  ReadyOptions,
  ResolveKey,
  Secret,
  UpgradeOptions,
} from './keyring/types.js'
export type { Limits } from './limits.js'
export { defineSuite, type SuiteDefinition } from './suites/custom.js'
export { type Suite, type SuiteReference, suites } from './suites/registry.js'
