// The entry point everseal/typeorm.

export { encrypted, matches } from './typeorm/columns.js'
export { protect } from './typeorm/protect.js'
