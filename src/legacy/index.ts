export { defineLegacyReader, type KeyRecipe, type LegacyDefinition } from './define.js'
export { identify, type Match } from './identify.js'
export { type LegacyFormat, type LegacyOptions, legacyReader } from './legacy-reader.js'
