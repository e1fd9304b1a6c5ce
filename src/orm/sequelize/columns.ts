// Which columns of a model are encrypted, and what their definitions must be like.
import { isPrintableName, isRecord } from '../../arguments.js'
import type { Output } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { type AnyField, checkField, indexesOf, isDocument, signatureOf } from '../codec.js'
import { definedTwice, neverUnique, refusal } from '../refusals.js'
import { isSameName } from '../sql-text.js'
import {
  type Association,
  type Attribute,
  definingClass,
  type IndexField,
  type Model,
} from './internals.js'

export interface Column {
  /** For messages: the model's name and the attribute's. */
  readonly title: string
  /** In the database. */
  readonly name: string
  readonly attribute: Attribute
  readonly field: AnyField
}

/** Registered, so that both module systems' builds see the same columns. */
const COLUMNS = Symbol.for('everseal.sequelize.columns.1')

export function columnsOf(model: Model): readonly Column[] {
  return Object.getOwnPropertyDescriptor(definingClass(model), COLUMNS)?.value ?? []
}

/** The columns of its blind indexes. During a rotation one value has several tokens there. */
export function indexColumnsOf(model: Model): readonly Column[] {
  return columnsOf(model).flatMap(({ field }) =>
    indexesOf(field).map(([name]) => {
      const attribute = model.fieldRawAttributesMap[name] as Attribute
      return { title: `${model.name}.${attribute.fieldName}`, name, attribute, field }
    }),
  )
}

export function hasColumn(model: Model, name: string): boolean {
  return Object.hasOwn(model.fieldRawAttributesMap, name)
}

/** By its name in the database or, if no column has that name, by its attribute's. */
export function columnOf(
  model: Model,
  name: string,
  columns = columnsOf(model),
): Column | undefined {
  if (hasColumn(model, name)) return columns.find((column) => column.name === name)
  return columns.find(
    (column) => isSameName(column.name, name) || column.attribute.fieldName === name,
  )
}

/** Sequelize sends an unknown name as it is. A misspelt one would take its plaintext to the database's log. */
export function checkIsDefined(model: Model, name: string): void {
  if (columnsOf(model).length === 0 || Object.hasOwn(model.rawAttributes, name)) return
  if (Object.keys(model.fieldRawAttributesMap).some((known) => isSameName(known, name))) return
  throw invalidArgument(
    `A filter names a column${isPrintableName(name) ? ` "${name}"` : ''} that the model ${model.name} does not have. Check its spelling, or add it to the model.`,
  )
}

/** The encrypted column that `name` is a blind index of. */
export function indexedBy(model: Model, name: string): Column | undefined {
  return columnsOf(model).find(({ field }) =>
    indexesOf(field).some(([index]) => isSameName(index, name)),
  )
}

export function nameOfIndexField(field: IndexField): string {
  return typeof field === 'string' ? field : (field.name ?? field.attribute ?? '')
}

/** Those that are part of a unique key or index. */
export function uniqueColumnsOf(model: Model): string[] {
  return [...Object.values(model.uniqueKeys), ...model._indexes.filter(({ unique }) => unique)]
    .flatMap(({ fields }): IndexField[] => fields)
    .map(nameOfIndexField)
}

function keysOf(association: Association): [Model, string | undefined][] {
  const { associationType, source, target, through, foreignKey } = association
  const holder = through?.model ?? (associationType === 'BelongsTo' ? source : target)
  return [
    [holder, foreignKey],
    [holder, association.otherKey],
    [source, association.sourceKey],
    [target, association.targetKey],
  ]
}

/** Associations can be added at any time, so each statement asks again. */
export function checkAssociations(model: Model): void {
  for (const [owner, key] of Object.values(model.associations).flatMap(keysOf)) {
    const columns = [...columnsOf(owner), ...indexColumnsOf(owner)]
    const column = columns.find(({ attribute }) => attribute.fieldName === key)
    if (column) throw refusal(column.title, 'a primary or foreign key')
  }
}

/** Each is a name, or an object with a schema. */
export function isSameTable(one: unknown, other: unknown): boolean {
  const [first, second] = [one, other].map((table) => {
    const { schema, tableName = table } = Object(table)
    return `${schema ?? 'public'}.${tableName}`
  })
  return first === second
}

/** Through a second model without the field, plaintext would be written and searched for. */
export function checkAgrees(model: Model): void {
  for (const other of Object.values(model.sequelize.models)) {
    if (other === model || other.tableName !== model.tableName) continue
    if (!isSameTable(other.getTableName(), model.getTableName())) continue
    for (const { name, title, field } of columnsOf(other)) {
      const own = columnOf(model, name)?.field
      if (hasColumn(model, name) && (!own || signatureOf(own) !== signatureOf(field)))
        throw definedTwice(title, `the model ${model.name}`)
    }
  }
}

const SQL_TYPES = {
  text: /^(n?(var)?char|character|(tiny|medium|long)?text)\b[^[]*$/i,
  bytes: /^((tiny|medium|long)?blob|varbinary|bytea)\b[^[]*$/i,
  document: /^(jsonb?|varchar|(tiny|medium|long)?text)\b[^[]*$/i,
}
const DATA_TYPES = { text: 'TEXT', bytes: 'BLOB', document: 'JSON, JSONB or TEXT' }

function attributeFor(model: Model, name: string, holds: Output | 'document'): Attribute {
  if (!hasColumn(model, name)) {
    throw invalidArgument(
      `The model ${model.name} has no attribute for the column "${name}". Define one, and declare columns by their names in the database.`,
    )
  }
  const attribute = model.fieldRawAttributesMap[name] as Attribute
  const title = `${model.name}.${attribute.fieldName}`
  if (attribute.primaryKey || attribute.references) throw refusal(title, 'a primary or foreign key')
  if (attribute.defaultValue != null) throw refusal(title, 'a default in the schema')
  if (!SQL_TYPES[holds].test(String(attribute.type))) {
    throw invalidArgument(
      `The type of ${title} must be that of what is stored: use ${DATA_TYPES[holds]}. The type of its values belongs in defineColumns().`,
    )
  }
  return attribute
}

function readColumn(model: Model, name: string, field: unknown): Column {
  checkField(field, 'Sequelize')
  const attribute = attributeFor(model, name, isDocument(field) ? 'document' : field.output)
  const title = `${model.name}.${attribute.fieldName}`
  for (const [index, { output }] of indexesOf(field)) attributeFor(model, index, output)
  if (!field.deterministic && uniqueColumnsOf(model).includes(name)) throw neverUnique(title)
  return { title, name, attribute, field }
}

/** Sequelize validates the application's values against what the table is to hold. */
function relaxValidation(model: Model, { attribute, field }: Column): void {
  const { ABSTRACT, STRING, TEXT } = model.sequelize.Sequelize.DataTypes
  const { type } = attribute
  // A text type rejects dates and objects. This one has the same SQL, and leaves that to the field.
  if ((field.type || isDocument(field)) && (type instanceof STRING || type instanceof TEXT))
    attribute.type = Object.assign(new ABSTRACT(), { key: 'ENCRYPTED', toSql: () => String(type) })
  // A token is made after validation, which would miss it where NULL is not allowed.
  for (const [index] of indexesOf(field))
    (model.fieldRawAttributesMap[index] as Attribute)._autoGenerated = true
}

export function declareColumns(model: Model, fields: unknown): void {
  if (!isRecord(fields) || Object.keys(fields).length === 0)
    throw invalidArgument('columns must be one table from defineColumns(), such as columns.users.')
  const known = columnsOf(model)
  const added = Object.entries(fields).flatMap(([name, field]) => {
    const column = known.find((one) => one.name === name)
    if (column === undefined) return readColumn(model, name, field)
    if (column.field === field) return []
    throw invalidArgument(`The column ${column.title} is already protected by another field.`)
  })
  for (const column of added) relaxValidation(model, column)
  Object.defineProperty(model, COLUMNS, { value: [...known, ...added], configurable: true })
}
