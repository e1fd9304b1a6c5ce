import { aesGcmStream } from './aes-gcm-stream.js'
import { basicCrypto } from './basic-crypto.js'
import { cloak } from './cloak.js'
import { cryptoCipher, cryptoCipherStreamV2, cryptoCipherStreamV3 } from './crypto-cipher.js'
import {
  cryptoCipherHybridStreamV2,
  cryptoCipherHybridStreamV3,
  cryptoCipherHybridV3,
} from './crypto-cipher-hybrid.js'
import { cryptoJs } from './crypto-js.js'
import { cryptoShelf } from './crypto-shelf.js'
import { cryptr, cryptrCtr } from './cryptr.js'
import { doctormckayCrypto } from './doctormckay-crypto.js'
import { easyCrypto } from './easy-crypto.js'
import { evilcrypt } from './evilcrypt.js'
import { fernet } from './fernet.js'
import { iron } from './iron.js'
import { krupteinV2, krupteinV3, krupteinV34 } from './kruptein.js'
import { laravel } from './laravel.js'
import { mongooseFieldEncryption } from './mongoose-field-encryption.js'
import { nodeAesGcm } from './node-aes-gcm.js'
import { nodeCipheriv } from './node-cipheriv.js'
import { nodeCiphersAes, nodeCiphersDes } from './node-ciphers.js'
import { nodeCreateCipher } from './node-create-cipher.js'
import { DATABASE_FORMATS } from './of-databases.js'
import { SDK_FORMATS } from './of-sdks.js'
import { opensslEnc } from './openssl-enc.js'
import { railsActiveRecord } from './rails-active-record.js'
import { stringCipher } from './string-cipher.js'
import { typeormEncrypted } from './typeorm-encrypted.js'
import { webcryptoCrypt, webcryptoCryptStream } from './webcrypto-crypt.js'

/** The more widely used come first: `identify` names the first that proves itself. */
export const FORMATS = {
  cryptr,
  'cryptr-ctr': cryptrCtr,
  'node-cipheriv': nodeCipheriv,
  'node-create-cipher': nodeCreateCipher,
  'crypto-js': cryptoJs,
  'openssl-enc': opensslEnc,
  '47ng-cloak': cloak,
  'typeorm-encrypted': typeormEncrypted,
  'mongoose-field-encryption': mongooseFieldEncryption,
  fernet,
  iron,
  laravel,
  'rails-active-record': railsActiveRecord,
  ...DATABASE_FORMATS,
  ...SDK_FORMATS,
  'string-cipher': stringCipher,
  'easy-crypto': easyCrypto,
  'kruptein-v2': krupteinV2,
  'kruptein-v3': krupteinV3,
  'kruptein-v3-4': krupteinV34,
  'crypto-shelf': cryptoShelf,
  'aes-gcm-stream': aesGcmStream,
  'node-aes-gcm': nodeAesGcm,
  'basic-crypto': basicCrypto,
  'doctormckay-crypto': doctormckayCrypto,
  evilcrypt,
  'webcrypto-crypt': webcryptoCrypt,
  'webcrypto-crypt-stream': webcryptoCryptStream,
  'node-ciphers-aes': nodeCiphersAes,
  'node-ciphers-des': nodeCiphersDes,
  'crypto-cipher': cryptoCipher,
  'crypto-cipher-stream-v2': cryptoCipherStreamV2,
  'crypto-cipher-stream-v3': cryptoCipherStreamV3,
  'crypto-cipher-hybrid-v3': cryptoCipherHybridV3,
  'crypto-cipher-hybrid-stream-v2': cryptoCipherHybridStreamV2,
  'crypto-cipher-hybrid-stream-v3': cryptoCipherHybridStreamV3,
}

export type CipherFormat = keyof typeof FORMATS
