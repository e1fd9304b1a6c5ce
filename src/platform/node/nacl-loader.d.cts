export function loadNacl(): {
  chacha: typeof import('@noble/ciphers/chacha.js')
  salsa: typeof import('@noble/ciphers/salsa.js')
  blake2: typeof import('@noble/hashes/blake2.js')
}
