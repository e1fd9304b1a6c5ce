// The primitives of libsodium's family that OpenSSL lacks. CommonJS, as x-wing-loader.cjs explains.
exports.loadNacl = () => ({
  chacha: require('@noble/ciphers/chacha.js'),
  salsa: require('@noble/ciphers/salsa.js'),
  blake2: require('@noble/hashes/blake2.js'),
})
