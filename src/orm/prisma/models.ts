// Joins the caller's fields to the client's schema, and refuses what could store plaintext.

import { isRecord, readName, readOptions } from '../../arguments.js'
import { type BlindIndex, FULL_TOKEN_LENGTH } from '../../db/fields/blind-index.js'
import type { Field } from '../../db/fields/field.js'
import type { Output } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { checkField, isField } from '../codec.js'

type PrismaField = Field<string, Output> | Field<Uint8Array, Output>

/** A field that is searched through a blind index. */
export interface IndexedField {
  field: PrismaField
  index: BlindIndex<Output>
  /** The model's field that holds the index's token. */
  indexField: string
}

/** By model and field, each named as in the Prisma schema. */
export type EncryptedModels = Record<string, Record<string, PrismaField | IndexedField>>

export interface Index {
  readonly name: string
  readonly codec: BlindIndex<Output>
  readonly truncated: boolean
}

export interface Column {
  readonly name: string
  /** `Model.field`, for messages. */
  readonly path: string
  readonly field: Field<unknown, Output>
  readonly index: Index | undefined
}

export interface Model {
  readonly name: string
  /** The Prisma type of every field. */
  readonly types: Map<string, string>
  readonly relations: Map<string, Model>
  readonly encrypted: Map<string, Column>
  /** The encrypted columns, by the name of their index field. */
  readonly indexed: Map<string, Column>
}

/** Prisma has no public way to read the schema at run time. */
interface ClientInternals {
  _runtimeDataModel?: { models: Record<string, { fields: { name: string; type: string }[] }> }
  _engineConfig?: { inlineSchema?: string }
}

const PRISMA_TYPES = { text: 'String', bytes: 'Bytes' } as const

/** The run-time data model leaves defaults out, so they are read from the schema's text. */
function fieldsWithDefaults(schema: string): Set<string> {
  const paths = new Set<string>()
  let model: string | undefined
  for (const line of schema.split('\n')) {
    const code = line.replace(/"(?:[^"\\]|\\.)*"|\/\/.*/g, '').trim()
    model = /^model\s+(\S+?)\s*\{/.exec(code)?.[1] ?? model
    if (code.includes('@default(')) paths.add(`${model}.${code.split(/\s/)[0]}`)
  }
  return paths
}

function checkType(model: Model, name: string, output: Output): void {
  const [type, wanted] = [model.types.get(name), PRISMA_TYPES[output]]
  if (type === undefined) throw invalidArgument(`The model ${model.name} has no field "${name}".`)
  if (type !== wanted) {
    throw invalidArgument(`${model.name}.${name} must be ${wanted}, to hold ${output} output.`)
  }
  if (model.encrypted.has(name) || model.indexed.has(name)) {
    throw invalidArgument(`${model.name}.${name} is listed twice.`)
  }
}

function readIndex(index: unknown, indexField: unknown, path: string): Index {
  const codec = index as BlindIndex<Output>
  if (typeof codec?.token !== 'function') {
    throw invalidArgument(`The index of ${path} must come from createBlindIndex().`)
  }
  const truncated = codec.bytes < FULL_TOKEN_LENGTH
  return { name: readName(indexField, `The indexField of ${path}`), codec, truncated }
}

function addColumn(model: Model, name: string, given: unknown): void {
  const path = `${model.name}.${name}`
  const indexed = isField(given)
    ? undefined
    : readOptions(given, ['field', 'index', 'indexField'], path)
  const field = indexed ? indexed.field : given
  checkField(field, 'Prisma')
  const index = indexed && readIndex(indexed.index, indexed.indexField, path)
  const column = { name, path, field, index }
  checkType(model, name, field.output)
  model.encrypted.set(name, column)
  if (!index) return
  checkType(model, index.name, index.codec.output)
  model.indexed.set(index.name, column)
}

/** Every model of the client, since any of them may lead to an encrypted field. */
export function readModels(client: unknown, given: unknown): Map<string, Model> {
  const { _runtimeDataModel: dataModel, _engineConfig: config } = client as ClientInternals
  if (!dataModel || !config?.inlineSchema) {
    throw invalidArgument('This version of Prisma Client is not supported.')
  }
  const models = new Map<string, Model>()
  for (const [name, { fields }] of Object.entries(dataModel.models)) {
    const types = new Map(fields.map((field) => [field.name, field.type]))
    models.set(name, {
      name,
      types,
      relations: new Map(),
      encrypted: new Map(),
      indexed: new Map(),
    })
  }
  for (const model of models.values()) {
    for (const [name, type] of model.types) {
      const target = models.get(type)
      if (target) model.relations.set(name, target)
    }
  }

  if (!isRecord(given)) throw invalidArgument('models must be a plain object.')
  const defaults = fieldsWithDefaults(config.inlineSchema)
  for (const [modelName, fields] of Object.entries(given)) {
    const model = models.get(modelName)
    if (!model) throw invalidArgument(`The Prisma schema has no model "${modelName}".`)
    if (!isRecord(fields)) throw invalidArgument(`models.${modelName} must be a plain object.`)
    for (const [name, field] of Object.entries(fields)) {
      addColumn(model, name, field)
      if (defaults.has(`${modelName}.${name}`)) {
        throw invalidArgument(`${modelName}.${name} has a @default, which would not be encrypted.`)
      }
    }
  }
  return models
}
