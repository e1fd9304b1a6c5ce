// CommonJS, because only `require` is lazy, synchronous and followed by bundlers all at once.
exports.loadXWing = () => require('@noble/post-quantum/hybrid.js').ml_kem768_x25519
