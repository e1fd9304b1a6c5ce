// The entry point everseal/typeorm.

export { matches } from './typeorm/matches.js'
export { protect } from './typeorm/protect.js'
export { encrypted } from './typeorm/transformer.js'
