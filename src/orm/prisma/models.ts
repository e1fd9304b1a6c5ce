// Joins the caller's fields to the client's schema, and describes each model to the guard.
import { isRecord, readName, readOptions } from '../../arguments.js'
import type { BlindIndex } from '../../columns/blind-index.js'
import { isDeclared } from '../../columns/declaration.js'
import type { DocumentField } from '../../columns/document.js'
import { type Field, SEARCH } from '../../columns/field.js'
import type { Output } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { type AnyField, type AnyIndex, checkField, isField } from '../fields.js'
import { type GuardedColumn, type SchemaFacts, type Storage, TableGuard } from '../guard.js'
import { checkSchemaSql, namedTable } from '../sql-text.js'
import { readSchema, type SchemaField, type SchemaModel } from './schema.js'
import { asTheyAre, declaredValues, type Values } from './values.js'

type PrismaField = Field<string, Output> | Field<Uint8Array, Output>

/** A column's field from `defineColumns`, of any type. */
export type DeclaredField = Pick<Field<unknown, Output>, 'label' | 'output'> & {
  readonly type: unknown
  readonly indexes: object
}

/** A field that is searched through a blind index, for use without `defineColumns`. */
export interface IndexedField {
  /** The field from `createField`, which encrypts the value. */
  field: PrismaField
  /** The index from `createBlindIndex`, which makes its tokens. */
  index: BlindIndex<Output>
  /** The name of the model's field that holds the tokens. */
  indexField: string
}

/** The fields to encrypt, by the names that the Prisma schema gives to each model and field. */
export type EncryptedModels = Record<string, Record<string, PrismaField | IndexedField>>

/** What `defineColumns` returned, or some of its tables by the names of their Prisma models. */
export type DeclaredModels = Record<
  string,
  Record<string, DeclaredField | DocumentField | PrismaField | IndexedField>
>

/** A field of a model, and how it is encrypted, if it is. */
export interface Holder extends SchemaField {
  readonly encryption: Encryption | undefined
}

interface Encryption {
  readonly field: AnyField
  readonly values: Values
  /** As the caller gave it. */
  readonly given: unknown
}

export type Guarded = GuardedColumn<Holder>

export interface Model extends SchemaModel {
  readonly guard: TableGuard<Holder>
  /** Its encrypted fields and their indexes, by their names in the Prisma schema. */
  readonly guarded: ReadonlyMap<string, Guarded>
  readonly relations: Map<string, Model>
  /** For each relation, its foreign key, and whether that is in this model or the other. */
  readonly links: Map<string, { isOwn: boolean; keys: SchemaField['foreignKey'] }>
}

/** False for a field from `createField`, which keeps the fewer checks that it was released with. */
export const isDeclaredColumn = ({ source }: Guarded): boolean =>
  isDeclaredField(source.holder.encryption?.given)

const isDeclaredField = (value: unknown): value is AnyField =>
  isField(value) && value.indexes !== undefined

export const valuesOf = ({ holder }: { holder: Holder }): Values =>
  (holder.encryption as Encryption).values

export function encryptedIn(model: Model, name: string): Guarded | undefined {
  const column = model.guarded.get(name)
  return column?.index ? undefined : column
}

function fieldOfColumn(model: SchemaModel, column: string): SchemaField | undefined {
  return [...model.fields.values()].find((field) => field.column === column)
}

function fieldNamed(model: SchemaModel, name: string): SchemaField {
  const found = model.fields.get(name)
  if (found) return found
  throw invalidArgument(`The model ${model.name} has no field "${name}".`)
}

function modelNamed(models: readonly SchemaModel[], name: string): SchemaModel {
  const model = models.find((one) => one.name === name)
  if (model) return model
  throw invalidArgument(`The Prisma schema has no model "${name}".`)
}

/** A model without `@@schema` is in the schema that the connection chooses. */
function modelOfTable(models: readonly SchemaModel[], declared: string): SchemaModel {
  const [model, other] = models.filter(({ table, schema }) => {
    if (declared === table) return true
    return schema === undefined ? declared.endsWith(`.${table}`) : declared === `${schema}.${table}`
  })
  if (model && !other) return model
  throw invalidArgument(
    `The Prisma schema has ${model ? 'more than one' : 'no'} model for the table "${declared}". ` +
      'Pass the tables by their models, as in encryptedFields({ User: columns.users }).',
  )
}

/** A declaration has the names of the database. A list that is written out may have Prisma's too. */
function holderOf(model: SchemaModel, name: string, takesFieldNames: boolean): SchemaField {
  const byColumn = fieldOfColumn(model, name)
  const byField = takesFieldNames ? model.fields.get(name) : undefined
  if (byColumn && byField && byColumn !== byField) {
    throw invalidArgument(
      `The name "${name}" could mean two fields: ${model.name}.${name}, or ${model.name}.${byColumn.name}, which has @map("${name}"). ` +
        'Pass the whole declaration, as in encryptedFields(columns), where a name always means the column in the database.',
    )
  }
  const holder = byColumn ?? byField
  if (holder) return holder
  throw invalidArgument(`The model ${model.name} has no field for the column "${name}".`)
}

/** Makes a declared field of one from `createField`, alone or as `{ field, index, indexField }`. */
function asDeclared(model: SchemaModel, title: string, given: unknown): AnyField {
  const { field, index, indexField } = isField(given)
    ? { field: given, index: undefined, indexField: undefined }
    : readOptions(given, ['field', 'index', 'indexField'], title)
  if (isDeclaredField(field))
    throw invalidArgument(`${title} is a declared column. Pass it alone, and declare its indexes.`)
  checkField(field)
  const { [SEARCH]: _, ...single } = field
  if (field === given) return single
  if (typeof (index as AnyIndex | undefined)?.token !== 'function')
    throw invalidArgument(`The index of ${title} must come from createBlindIndex().`)
  const { column } = fieldNamed(model, readName(indexField, `The indexField of ${title}`))
  // The caller has said that this index is the one to search by, whatever it takes for equal.
  const indexes = { [column]: { ...(index as AnyIndex), normalize: undefined } }
  return { ...single, deterministic: false, indexes }
}

function readEncryptions(
  model: SchemaModel,
  fields: object,
  isWhole: boolean,
): Map<string, Encryption> {
  const encryptions = new Map<string, Encryption>()
  for (const [key, given] of Object.entries(fields)) {
    const { name } = isDeclaredField(given)
      ? holderOf(model, key, !isWhole)
      : fieldNamed(model, key)
    const title = `${model.name}.${name}`
    if (encryptions.has(name)) throw invalidArgument(`${title} is listed twice.`)
    if (isDeclaredField(given)) {
      checkField(given)
      encryptions.set(name, { field: given, values: declaredValues(given, title), given })
    } else
      encryptions.set(name, {
        field: asDeclared(model, title, given),
        values: asTheyAre(title),
        given,
      })
  }
  return encryptions
}

const STORAGE: Record<string, Storage[]> = {
  String: ['text'],
  Bytes: ['bytes'],
  Json: ['document'],
}

function describe(model: SchemaModel, encryptions: ReadonlyMap<string, Encryption>): Model {
  const columns = [...model.fields.values()].map((one) => {
    const encryption = encryptions.get(one.name)
    const { column: name, mysqlType } = one
    const title = `${model.name}.${one.name}`
    return { holder: { ...one, encryption }, name, title, field: encryption?.field, mysqlType }
  })

  function factsOf(holder: Holder): SchemaFacts {
    const uniqueKeys = [...model.uniqueKeys.values()]
      .filter((key) => key.includes(holder.name))
      .map((key) => key.map((name) => model.fields.get(name)?.column ?? name))
    const facts = { ...holder, uniqueKeys, hasHook: false, holds: STORAGE[holder.type] ?? [] }
    const column = guard.written.find((one) => one.holder === holder) as Guarded
    if (isDeclaredColumn(column)) return facts
    return {
      ...facts,
      isKey: false,
      uniqueKeys: [],
      hasDefault: facts.hasDefault && !column.index,
    }
  }

  const guard: TableGuard<Holder> = new TableGuard(columns, factsOf, () => ({
    family: model.family,
    primaryKey: model.primaryKey.flatMap(
      (name) => columns.find(({ holder }) => holder.name === name)?.holder ?? [],
    ),
    hasOtherUniqueKeys: model.uniqueKeys.size > 0,
    sqlTypeOf: ({ type, nativeType, mysqlType }) =>
      type === 'String' ? (mysqlType ?? nativeType ?? 'text') : type,
  }))
  guard.checkSchema()
  const tables = [namedTable([model.table], guard.columns)]
  for (const sql of model.conditions) checkSchemaSql(sql, { tables })
  const guarded = new Map(guard.columns.map((column) => [column.holder.name, column]))
  return { ...model, guard, guarded, relations: new Map(), links: new Map() }
}

/** The fields that earlier extensions of a client encrypt, by `Model.field`, as they were given. */
export type Covered = Map<string, unknown>

/** A second extension would encrypt the envelopes of the first. */
function leaveOutCovered(
  model: SchemaModel,
  encryptions: Map<string, Encryption>,
  covered: Covered,
): void {
  for (const [name, { given }] of encryptions) {
    const title = `${model.name}.${name}`
    const earlier = covered.get(title)
    covered.set(title, given)
    if (earlier === undefined || ![earlier, given].some(isDeclaredField)) continue
    if (earlier !== given)
      throw invalidArgument(`An earlier extension of this client already encrypts ${title}.`)
    encryptions.delete(name)
  }
}

/** Every model of the client, since any of them may lead to an encrypted field. It adds to `covered`. */
export function readModels(client: unknown, given: unknown, covered: Covered): Map<string, Model> {
  const schema = readSchema(client)
  if (!isRecord(given)) throw invalidArgument('models must be a plain object.')
  const isWhole = isDeclared(given)
  const models = new Map<string, Model>()
  for (const [key, fields] of Object.entries(given)) {
    const model = (isWhole ? modelOfTable : modelNamed)(schema, key)
    if (models.has(model.name))
      throw invalidArgument(
        `Two declared tables fit the model ${model.name}. Pass the tables by their models, as in encryptedFields({ User: columns.users }).`,
      )
    if (!isRecord(fields)) throw invalidArgument(`models.${key} must be a plain object.`)
    const encryptions = readEncryptions(model, fields, isWhole)
    leaveOutCovered(model, encryptions, covered)
    models.set(model.name, describe(model, encryptions))
  }
  for (const model of schema)
    if (!models.has(model.name)) models.set(model.name, describe(model, new Map()))

  for (const model of models.values()) {
    for (const field of model.fields.values()) {
      const target = models.get(field.type)
      if (target === undefined) continue
      const isOwn = field.foreignKey.length > 0
      const isOtherSide = (other: SchemaField): boolean =>
        other !== field && other.type === model.name && other.relationName === field.relationName
      const keys = (isOwn ? field : [...target.fields.values()].find(isOtherSide))?.foreignKey ?? []
      model.relations.set(field.name, target)
      model.links.set(field.name, { isOwn, keys })
    }
  }
  return models
}
