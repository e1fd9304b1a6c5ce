// The formats that databases and application frameworks write.
import { attrEncrypted } from './attr-encrypted.js'
import { defusePhp } from './defuse-php.js'
import { jasypt } from './jasypt.js'
import { mongooseEncryption } from './mongoose-encryption.js'
import { mysqlAes } from './mysql-aes.js'
import { pgcryptoPgp } from './pgcrypto-pgp.js'
import { pgcryptoRaw } from './pgcrypto-raw.js'
import { springSecurity } from './spring-security.js'

export const DATABASE_FORMATS = {
  'pgcrypto-pgp': pgcryptoPgp,
  'pgcrypto-raw': pgcryptoRaw,
  'mysql-aes': mysqlAes,
  'attr-encrypted': attrEncrypted,
  'mongoose-encryption': mongooseEncryption,
  jasypt,
  'spring-security': springSecurity,
  'defuse-php': defusePhp,
}
