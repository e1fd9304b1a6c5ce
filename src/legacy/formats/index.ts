// Every format, by its name. The folders here match the pages of docs/legacy/.
import { pgcryptoPgp } from './databases/pgcrypto-pgp.js'
import { mysqlAes, pgcryptoRaw } from './databases/sql-ciphers.js'
import { sqlServerPassphrase } from './databases/sql-server.js'
import { attrEncrypted } from './frameworks/attr-encrypted.js'
import { defusePhp } from './frameworks/defuse-php.js'
import {
  djangoCryptography,
  djangoFernetEncryptedFields,
  djangoFernetFields,
  fernet,
} from './frameworks/fernet.js'
import { jasypt } from './frameworks/jasypt.js'
import { laravel } from './frameworks/laravel.js'
import { mongooseEncryption } from './frameworks/mongoose-encryption.js'
import { opensslEnc } from './frameworks/openssl-enc.js'
import { railsActiveRecord } from './frameworks/rails-active-record.js'
import { springSecurity } from './frameworks/spring-security.js'
import { ciphersweet } from './libraries/ciphersweet.js'
import { lockbox } from './libraries/lockbox.js'
import { betterAuth, secretbox, xchacha20Poly1305 } from './libraries/sodium.js'
import {
  cryptoCipher,
  cryptoCipherHybridStreamV2,
  cryptoCipherHybridStreamV3,
  cryptoCipherHybridV3,
  cryptoCipherStreamV2,
  cryptoCipherStreamV3,
} from './node/crypto-cipher.js'
import { cryptoJs } from './node/crypto-js.js'
import { cryptr, cryptrCtr } from './node/cryptr.js'
import {
  aesGcmStream,
  cryptoShelf,
  easyCrypto,
  nodeAesGcm,
  stringCipher,
} from './node/gcm-packages.js'
import { iron } from './node/iron.js'
import { krupteinV2, krupteinV3, krupteinV34 } from './node/kruptein.js'
import { basicCrypto, doctormckayCrypto, evilcrypt } from './node/mac-packages.js'
import { nodeCipheriv } from './node/node-cipheriv.js'
import { nodeCiphersAes, nodeCiphersDes } from './node/node-ciphers.js'
import { nodeCreateCipher } from './node/node-create-cipher.js'
import { cloak, mongooseFieldEncryption, typeormEncrypted } from './node/orm-plugins.js'
import { webcryptoCrypt, webcryptoCryptStream } from './node/webcrypto-crypt.js'
import { awsEncryptionSdk } from './sdks/aws-encryption-sdk.js'
import { jwe } from './sdks/jwe.js'
import { tinkAead } from './sdks/tink-aead.js'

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
  'django-fernet-fields': djangoFernetFields,
  'django-fernet-encrypted-fields': djangoFernetEncryptedFields,
  'django-cryptography': djangoCryptography,
  iron,
  laravel,
  'rails-active-record': railsActiveRecord,
  'pgcrypto-pgp': pgcryptoPgp,
  'pgcrypto-raw': pgcryptoRaw,
  'mysql-aes': mysqlAes,
  'sql-server-passphrase': sqlServerPassphrase,
  'attr-encrypted': attrEncrypted,
  'mongoose-encryption': mongooseEncryption,
  jasypt,
  'spring-security': springSecurity,
  'defuse-php': defusePhp,
  jwe,
  secretbox,
  // Before the general form of its cipher, which would miss the rows that have a version.
  'better-auth': betterAuth,
  'xchacha20-poly1305': xchacha20Poly1305,
  'aws-encryption-sdk': awsEncryptionSdk,
  'tink-aead': tinkAead,
  lockbox,
  ciphersweet,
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
