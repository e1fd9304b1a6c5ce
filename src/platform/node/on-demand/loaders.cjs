// What few programs need. It is CommonJS, because only `require` is lazy, synchronous and followed by
// bundlers all at once. The build copies this file, and bundles each of its neighbours on its own.
exports.loadBcryptJs = () => require('./bcrypt.cjs')
exports.loadLibsodium = () => require('./libsodium.cjs')
exports.loadNoble = () => require('./noble.cjs')

// The build's copy requires the bundle of ../../x-wing-kem.ts instead.
exports.loadXWing = () => require('@noble/post-quantum/hybrid.js').ml_kem768_x25519

// This entry point of cbor-x has no `eval` and no native code, and keeps its own list of extensions,
// which an application's use of the main one leaves alone.
exports.loadCbor = () => require('cbor-x/index-no-eval')
