export { defineLegacyReader, type KeyRecipe, type LegacyDefinition } from './define.js'
export type { MatchWarning } from './identify/warnings.js'
export { type IdentifyOptions, identify, type Match } from './identify.js'
export { type LegacyFormat, type LegacyOptions, legacyReader } from './legacy-reader.js'
