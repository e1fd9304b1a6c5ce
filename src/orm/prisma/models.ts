// Joins the caller's fields to the client's schema.
import { isRecord } from '../../arguments.js'
import type { BlindIndex } from '../../columns/blind-index.js'
import { isDeclared } from '../../columns/declaration.js'
import type { DocumentField } from '../../columns/document.js'
import type { Field } from '../../columns/field.js'
import type { Output } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import type { AnyField } from '../codec.js'
import {
  type Column,
  declaredColumn,
  fieldOfColumn,
  isDeclaredField,
  singleColumn,
} from './columns.js'
import { readSchema, type SchemaField, type SchemaModel } from './schema.js'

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

export interface Model extends SchemaModel {
  readonly relations: Map<string, Model>
  readonly encrypted: Map<string, Column>
  /** The encrypted columns, by the names of their index fields. */
  readonly indexed: Map<string, Column>
}

function modelNamed(models: Map<string, Model>, name: string): Model {
  const model = models.get(name)
  if (model) return model
  throw invalidArgument(`The Prisma schema has no model "${name}".`)
}

/** A model without `@@schema` is in the schema that the connection chooses. */
function modelOfTable(models: Map<string, Model>, declared: string): Model {
  const [model, other] = [...models.values()].filter(({ table, schema }) => {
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
function holderOf(model: Model, name: string, takesFieldNames: boolean): SchemaField {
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

function addColumn(model: Model, column: Column): void {
  const claim = (names: Map<string, Column>, name: string): void => {
    if (model.encrypted.has(name) || model.indexed.has(name)) {
      throw invalidArgument(
        `${model.name}.${name} is listed twice. Give each field and index a column of its own.`,
      )
    }
    names.set(name, column)
  }
  claim(model.encrypted, column.name)
  for (const { name } of column.indexes) claim(model.indexed, name)
}

/** The fields that earlier extensions of a client encrypt, by `Model.field`. */
export type Covered = ReadonlyMap<string, AnyField>

/** A second extension would encrypt the envelopes of the first. */
function isCovered({ path, field }: Column, covered: Covered): boolean {
  const earlier = covered.get(path)
  if (earlier === undefined || ![earlier, field].some(isDeclaredField)) return false
  if (earlier === field) return true
  throw invalidArgument(`An earlier extension of this client already encrypts ${path}.`)
}

/** Every model of the client, since any of them may lead to an encrypted field. */
export function readModels(client: unknown, given: unknown, covered: Covered): Map<string, Model> {
  const models = new Map<string, Model>()
  for (const model of readSchema(client)) {
    const maps = { relations: new Map(), encrypted: new Map(), indexed: new Map() }
    models.set(model.name, { ...model, ...maps })
  }
  for (const model of models.values()) {
    for (const { name, type } of model.fields.values()) {
      const target = models.get(type)
      if (target) model.relations.set(name, target)
    }
  }

  if (!isRecord(given)) throw invalidArgument('models must be a plain object.')
  const isWhole = isDeclared(given)
  const seen = new Set<Model>()
  for (const [key, fields] of Object.entries(given)) {
    const model = (isWhole ? modelOfTable : modelNamed)(models, key)
    if (seen.has(model))
      throw invalidArgument(
        `Two declared tables fit the model ${model.name}. Pass the tables by their models, as in encryptedFields({ User: columns.users }).`,
      )
    seen.add(model)
    if (!isRecord(fields)) throw invalidArgument(`models.${key} must be a plain object.`)
    for (const [name, field] of Object.entries(fields)) {
      const column = isDeclaredField(field)
        ? declaredColumn(model, holderOf(model, name, !isWhole), field)
        : singleColumn(model, name, field)
      if (!isCovered(column, covered)) addColumn(model, column)
    }
  }
  return models
}
