// Suite 7's KEM. The build makes a file of it, with the rest of @noble shaken out. tsup.config.ts says why.
export { ml_kem768_x25519 } from '@noble/post-quantum/hybrid.js'
