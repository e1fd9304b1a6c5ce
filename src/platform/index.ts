// The web build swaps in web/index.ts.
export { platform } from './node/index.js'
export type * from './types.js'
