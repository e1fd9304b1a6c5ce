// The entry point where there are no Node streams and no files.
export { decryptRange } from './range.js'
export { decryptStream, encryptStream } from './web-streams.js'
