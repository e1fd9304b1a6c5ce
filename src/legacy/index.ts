// The entry point everseal/legacy.

export type { KeyRecipe, LegacyDefinition } from './define/definition.js'
export { defineLegacyReader } from './define.js'
export { type FunctionReaderOptions, functionReader } from './function-reader.js'
export type { MatchWarning } from './identify/warnings.js'
export { type IdentifyOptions, identify, type Match } from './identify.js'
export { type LegacyFormat, type LegacyOptions, legacyReader } from './legacy-reader.js'
