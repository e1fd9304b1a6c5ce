// The formats of encryption libraries and SDKs, the more widely used first.
import { awsEncryptionSdk } from './aws-encryption-sdk.js'
import { betterAuth } from './better-auth.js'
import { ciphersweet } from './ciphersweet.js'
import { jwe } from './jwe.js'
import { lockbox } from './lockbox.js'
import { secretbox, xchacha20Poly1305 } from './sodium.js'
import { tinkAead } from './tink-aead.js'

export const SDK_FORMATS = {
  jwe,
  secretbox,
  // Before the general form of its cipher, which would miss the rows that have a version.
  'better-auth': betterAuth,
  'xchacha20-poly1305': xchacha20Poly1305,
  'aws-encryption-sdk': awsEncryptionSdk,
  'tink-aead': tinkAead,
  lockbox,
  ciphersweet,
}
