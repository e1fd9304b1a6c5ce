export { type BlindIndex, type BlindIndexOptions, createBlindIndex } from './blind-index.js'
export { createField, type Field, type FieldOptions, type RowKey } from './field.js'
