// libsodium's own WebAssembly build, taken from its package, whose loader is async and ours is not.
// The build runs this file, and ships what it exports.
const { readFileSync } = require('node:fs')
const { join } = require('node:path')

const folder = join(require.resolve('libsodium-sumo'), '../..')
const glue = readFileSync(join(folder, 'modules-sumo-esm/libsodium-sumo.mjs'), 'utf8')
const find = (pattern) => new RegExp(pattern).exec(glue)[1]
const exported = (name) => find(`\\._${name}=\\w+\\.([\\w$]+)`)

module.exports = {
  base64: find('"(AGFzbQ[^"]+)"'),
  // The binary's own names are minified.
  names: {
    random: find('([a-z]):\\(\\w+,\\w+,\\w+\\)=>\\(\\('),
    memory: find('=\\w+\\.(\\w+),\\w+\\.__indirect_function_table'),
    init: exported('sodium_init'),
    malloc: exported('malloc'),
    seal: exported('crypto_aead_chacha20poly1305_ietf_encrypt'),
    open: exported('crypto_aead_chacha20poly1305_ietf_decrypt'),
    sha256: exported('crypto_hash_sha256'),
    extract: exported('crypto_kdf_hkdf_sha256_extract'),
    expand: exported('crypto_kdf_hkdf_sha256_expand'),
    argon2: exported('crypto_pwhash'),
  },
}
