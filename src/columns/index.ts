// The part of everseal/db that needs no Node, and all that its web build has.
export { type BlindIndex, type BlindIndexOptions, createBlindIndex } from './blind-index.js'
export {
  type ColumnDefinition,
  type ColumnField,
  type Columns,
  type ColumnsOptions,
  defineColumns,
  type IndexDefinition,
  type TableDefinitions,
} from './declaration.js'
export type { DocumentField } from './document.js'
export { createField, type Field, type FieldOptions, type RowKey } from './field.js'
export type { PartedField } from './parts.js'
