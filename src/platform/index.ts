export { platform } from './node/index.js'
export type * from './types.js'
