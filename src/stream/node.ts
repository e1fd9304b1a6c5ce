// The entry point everseal/stream on Node.

export type { DecryptStreamOptions } from './decryptor.js'
export type { EncryptStreamOptions } from './encryptor.js'
export { decryptFile, decryptRange, encryptFile, type FileOptions } from './files.js'
export type { Progress } from './flow.js'
export { createDecryptStream, createEncryptStream } from './node-streams.js'
export type { RangeOptions, RangeSource } from './range.js'
export { decryptStream, encryptStream } from './web-streams.js'
