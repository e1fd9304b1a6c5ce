// Describes Sequelize's models to the guard, and has it check them.
import { isPrintableName, isRecord } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import { type AnyField, checkField, isDocument } from '../fields.js'
import {
  type GuardedColumn,
  type SchemaFacts,
  storageOf,
  type TableFacts,
  TableGuard,
} from '../guard.js'
import type { Family } from '../plain.js'
import { isSameName } from '../sql-text.js'
import {
  type Association,
  type Attribute,
  definingClass,
  type IndexField,
  isMysql,
  type Model,
} from './internals.js'

export type Guarded = GuardedColumn<Attribute>
type Fields = ReadonlyMap<string, AnyField>

/** What `protect` has said of a model. */
interface Protection {
  /** By their names in the database. */
  readonly fields: Fields
  /** Dropped whenever the model's attributes change. */
  guard?: TableGuard<Attribute>
}

/** Registered, so that both module systems' builds see the same columns. */
const PROTECTION = Symbol.for('everseal.sequelize.protection.1')

function protectionOf(model: Model): Protection | undefined {
  return Object.getOwnPropertyDescriptor(definingClass(model), PROTECTION)?.value
}

export const fieldsOf = (model: Model): Fields | undefined => protectionOf(model)?.fields

export const isProtected = (model: Model): boolean => protectionOf(model) !== undefined

export function hasColumn(model: Model, name: string): boolean {
  return Object.hasOwn(model.fieldRawAttributesMap, name)
}

export function nameOfIndexField(field: IndexField): string {
  return typeof field === 'string' ? field : (field.name ?? field.attribute ?? '')
}

function factsOf(model: Model, attribute: Attribute): SchemaFacts {
  const uniques = [
    ...Object.values(model.uniqueKeys),
    ...model._indexes.filter(({ unique }) => unique),
  ]
  const type = String(attribute.type)
  return {
    isKey: Boolean(attribute.primaryKey || attribute.references),
    uniqueKeys: uniques
      .map(({ fields }) => fields.map(nameOfIndexField))
      .filter((names) => names.includes(attribute.field)),
    isList: type.endsWith('[]'),
    hasDefault: attribute.defaultValue != null,
    hasHook: false,
    hasLocalTimes:
      type.startsWith('DATETIME') &&
      isMysql(model.sequelize) &&
      !/^([+-]00:00|UTC)$/.test(model.sequelize.options.timezone ?? 'UTC'),
    holds: storageOf(type),
  }
}

function describe(model: Model, fields: Fields): TableGuard<Attribute> {
  const missing = [...fields.keys()].find((name) => !hasColumn(model, name))
  if (missing !== undefined) {
    throw invalidArgument(
      `The model ${model.name} has no attribute for the column "${missing}". Define one, and declare columns by their names in the database.`,
    )
  }
  // In a query, such a name cannot be told from a path or from a quoted name.
  const unclear = [...fields.keys()].find((name) => /[."`]|->/.test(name))
  if (unclear !== undefined)
    throw invalidArgument(
      `The encrypted column "${unclear}" of ${model.name} has a dot, an arrow or a quote in its name. Rename it.`,
    )
  const columns = Object.entries(model.fieldRawAttributesMap).map(([name, holder]) => ({
    holder,
    name,
    title: `${model.name}.${holder.fieldName}`,
    field: fields.get(name),
    hasLocalDays: holder.type instanceof model.sequelize.Sequelize.DataTypes.DATEONLY,
    // Not every other type can give its SQL.
    get mysqlType() {
      return isMysql(model.sequelize) ? String(holder.type) : undefined
    },
  }))
  const tableFacts = (): TableFacts<Attribute> => ({
    family: isMysql(model.sequelize) ? 'mysql' : (model.sequelize.options.dialect as Family),
    primaryKey: Object.values(model.rawAttributes).filter(({ primaryKey }) => primaryKey),
    hasOtherUniqueKeys:
      Object.keys(model.uniqueKeys).length > 0 || model._indexes.some(({ unique }) => unique),
    sqlTypeOf: ({ type }) => String(type),
  })
  return new TableGuard(columns, (holder) => factsOf(model, holder), tableFacts).checkSchema()
}

export function guardOf(model: Model): TableGuard<Attribute> {
  const protection = protectionOf(model)
  if (protection === undefined) return describe(model, new Map())
  protection.guard ??= describe(definingClass(model), protection.fields)
  return protection.guard
}

export const columnsOf = (model: Model): readonly Guarded[] =>
  isProtected(model) ? guardOf(model).columns : []

export const needsScope = (model: Model): boolean => isProtected(model) && guardOf(model).needsScope

/** By its name in the database or, if no column has that name, by its attribute's. */
export function columnOf(model: Model, name: string): Guarded | undefined {
  if (hasColumn(model, name)) return columnsOf(model).find((column) => column.name === name)
  return columnsOf(model).find(
    (column) => isSameName(column.name, name) || column.holder.fieldName === name,
  )
}

/** The same for a write, which also concerns the plain columns that are being replaced. */
export function writtenAs(model: Model, name: string): Guarded | undefined {
  const column = hasColumn(model, name) ? name : (model.rawAttributes[name]?.field ?? name)
  const plain = guardOf(model).written.find((one) => one.isPlain && isSameName(one.name, column))
  return plain ?? columnOf(model, name)
}

/** Sequelize sends an unknown name as it is. A misspelt one would take its plaintext to the database's log. */
export function checkIsDefined(model: Model, name: string): void {
  if (!isProtected(model) || Object.hasOwn(model.rawAttributes, name)) return
  if (Object.keys(model.fieldRawAttributesMap).some((known) => isSameName(known, name))) return
  throw invalidArgument(
    `A filter names a column${isPrintableName(name) ? ` "${name}"` : ''} that the model ${model.name} does not have. Check its spelling, or add it to the model.`,
  )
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

/** Each is a name, or an object with a schema. */
export function isSameTable(one: unknown, other: unknown): boolean {
  const [first, second] = [one, other].map((table) => {
    const { schema, tableName = table } = Object(table)
    return `${schema ?? 'public'}.${tableName}`
  })
  return first === second
}

/** Associations and other models can be added at any time, so each statement asks again. */
export function checkModel(model: Model): void {
  for (const [owner, key] of Object.values(model.associations).flatMap(keysOf)) {
    const column = columnsOf(owner).find(({ holder }) => holder.fieldName === key)
    if (column) throw column.refusal('a primary or foreign key')
  }
  for (const other of Object.values(model.sequelize.models)) {
    if (other.tableName !== model.tableName || other === model || !isProtected(other)) continue
    if (isSameTable(other.getTableName(), model.getTableName()))
      guardOf(other).checkAgrees(guardOf(model), `the model ${model.name}`)
  }
}

/** Gives the model's fields, with those of `columns` added. */
export function readFields(model: Model, columns: unknown): Fields {
  if (!isRecord(columns) || Object.keys(columns).length === 0)
    throw invalidArgument('columns must be one table from defineColumns(), such as columns.users.')
  const fields = new Map(fieldsOf(model))
  for (const [name, field] of Object.entries(columns)) {
    checkField(field)
    const earlier = fields.has(name) && fields.get(name) !== field && columnOf(model, name)
    if (earlier)
      throw invalidArgument(`The column ${earlier.title} is already protected by another field.`)
    fields.set(name, field)
  }
  describe(model, fields)
  return fields
}

/** Sequelize validates the application's values against what the table is to hold. */
function relaxValidation(model: Model, attribute: Attribute, field: AnyField): void {
  const { ABSTRACT, STRING, TEXT } = model.sequelize.Sequelize.DataTypes
  const { type } = attribute
  // A text type rejects dates and objects. This one has the same SQL, and leaves that to the field.
  if ((field.type || isDocument(field)) && (type instanceof STRING || type instanceof TEXT))
    attribute.type = Object.assign(new ABSTRACT(), { key: 'ENCRYPTED', toSql: () => String(type) })
  // Without this, `set('prefs.theme', …)` would do nothing.
  if (field.type === 'json' || isDocument(field)) model._jsonAttributes.add(attribute.fieldName)
  // A column that follows another is filled after validation, which would miss it where NULL is not allowed.
  const { indexes = {}, from } = field
  const copies = from ? [from.leads ? attribute.field : from.name] : []
  for (const name of [...Object.keys(indexes), ...copies]) {
    const follower = model.fieldRawAttributesMap[name]
    if (follower) follower._autoGenerated = true
  }
}

/** Applies the fields to the attributes that the model has now. */
export function applyFields(model: Model, fields: Fields): void {
  Object.defineProperty(model, PROTECTION, { value: { fields }, configurable: true })
  for (const [name, field] of fields) {
    const attribute = model.fieldRawAttributesMap[name]
    if (attribute) relaxValidation(model, attribute, field)
  }
}
