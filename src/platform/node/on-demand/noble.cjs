// What @noble has and OpenSSL lacks, here or in other runtimes.
const { aessiv, gcm } = require('@noble/ciphers/aes.js')
const { chacha20poly1305, xchacha20, xchacha20poly1305 } = require('@noble/ciphers/chacha.js')
const { xsalsa20poly1305 } = require('@noble/ciphers/salsa.js')
const { argon2id, argon2idAsync } = require('@noble/hashes/argon2.js')
const { blake2b } = require('@noble/hashes/blake2.js')

module.exports = {
  aessiv,
  gcm,
  chacha20poly1305,
  xchacha20,
  xchacha20poly1305,
  xsalsa20poly1305,
  argon2id,
  argon2idAsync,
  blake2b,
}
