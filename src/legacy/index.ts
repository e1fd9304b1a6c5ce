// The entry point everseal/legacy.

export type { KeyRecipe, LegacyDefinition } from './define/definition.js'
export { defineLegacyReader } from './define/reader.js'
export { type FunctionReaderOptions, functionReader } from './function-reader.js'
export type { IdentifyOptions, Match } from './identify/identify.js'
export type { MatchWarning } from './identify/verdict.js'
export { identify } from './identify.js'
export { type LegacyFormat, type LegacyOptions, legacyReader } from './legacy-reader.js'
export { type WriterOptions, withWriter } from './with-writer.js'
