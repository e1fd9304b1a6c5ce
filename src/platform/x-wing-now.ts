// For generateKeyPair alone, which cannot wait. The web build swaps in web/x-wing-now.ts, whose
// static import a bundler drops along with generateKeyPair.
export { loadXWing } from './node/on-demand/loaders.cjs'
