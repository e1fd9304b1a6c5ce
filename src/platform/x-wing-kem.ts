// The ESM builds take this from a file of its own, with the rest of @noble shaken out. tsup.config.ts says why.
export { ml_kem768_x25519 } from '@noble/post-quantum/hybrid.js'
