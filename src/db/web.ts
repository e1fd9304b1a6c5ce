// The part of everseal/db that needs no Node, and all that its web build has.
export { type BlindIndex, type BlindIndexOptions, createBlindIndex } from './fields/blind-index.js'
export {
  type ColumnDefinition,
  type ColumnField,
  type Columns,
  defineColumns,
  type IndexDefinition,
  type TableDefinitions,
} from './fields/define-columns.js'
export type { DocumentField } from './fields/document.js'
export { createField, type Field, type FieldOptions, type RowKey } from './fields/field.js'
export type { PartedField } from './fields/parted-field.js'
