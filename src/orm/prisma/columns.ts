// An encrypted field of a model: what it stores, and how it is searched.
import { readName, readOptions } from '../../arguments.js'
import { type BlindIndex, FULL_TOKEN_LENGTH } from '../../columns/blind-index.js'
import { BLIND_SPOT } from '../../columns/field.js'
import type { Output, Stored } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { type AnyField, checkField, indexesOf, isDocument, isField } from '../codec.js'
import { missingIndex, neverUnique, refusal } from '../refusals.js'
import { searchOf } from '../search.js'
import type { SchemaField, SchemaModel } from './schema.js'
import { asTheyAre, declaredValues, type Values } from './values.js'

export interface Index {
  /** The model's field that holds the token. */
  readonly name: string
  readonly codec: BlindIndex<Output, unknown>
}

export interface Column {
  readonly name: string
  /** `Model.field`, for messages. */
  readonly path: string
  readonly field: AnyField
  readonly indexes: readonly Index[]
  readonly values: Values
  /** Set on MySQL, for a declared column. */
  readonly mysqlType?: string | undefined
  /** The field to compare, and what it holds for these values under every key. */
  search(values: unknown[], migratedOnly?: boolean): [name: string, tokens: Stored[]]
}

const PRISMA_TYPES = { text: 'String', bytes: 'Bytes' } as const

/** True for a field from `defineColumns`, and false for one from `createField`. */
export function isDeclaredField(value: unknown): value is AnyField {
  return isField(value) && value.indexes !== undefined
}

function fieldNamed(model: SchemaModel, name: string): SchemaField {
  const found = model.fields.get(name)
  if (found) return found
  throw invalidArgument(`The model ${model.name} has no field "${name}".`)
}

function checkType(model: SchemaModel, { name, type }: SchemaField, output: Output): void {
  if (type === PRISMA_TYPES[output]) return
  throw invalidArgument(
    `${model.name}.${name} must be ${PRISMA_TYPES[output]}, to hold ${output} output.`,
  )
}

function readIndex(model: SchemaModel, index: unknown, indexField: unknown, path: string): Index {
  const codec = index as Index['codec']
  if (typeof codec?.token !== 'function') {
    throw invalidArgument(`The index of ${path} must come from createBlindIndex().`)
  }
  const name = readName(indexField, `The indexField of ${path}`)
  checkType(model, fieldNamed(model, name), codec.output)
  return { name, codec }
}

/** For a field from `createField`, alone or as `{ field, index, indexField }`. */
export function singleColumn(model: SchemaModel, name: string, given: unknown): Column {
  const path = `${model.name}.${name}`
  const indexed = isField(given)
    ? undefined
    : readOptions(given, ['field', 'index', 'indexField'], path)
  const field = indexed ? indexed.field : given
  if (isDeclaredField(field)) {
    throw invalidArgument(`${path} is a declared column. Pass it alone, and declare its indexes.`)
  }
  checkField(field, 'Prisma')
  const index = indexed && readIndex(model, indexed.index, indexed.indexField, path)
  checkType(model, fieldNamed(model, name), field.output)
  if (fieldNamed(model, name).hasDefault) {
    throw invalidArgument(`${path} has a @default, which would not be encrypted.`)
  }

  const values = asTheyAre(path)
  const source = index?.codec ?? field
  function search(operands: unknown[]): [string, Stored[]] {
    if (index && index.codec.bytes < FULL_TOKEN_LENGTH) {
      throw invalidArgument(
        `The index of ${path} is truncated, so it matches other values too. ` +
          `Filter on ${index.name} with the index's tokens(), and compare the rows that come back.`,
      )
    }
    return [index?.name ?? name, operands.flatMap((value) => source.tokens(values.toField(value)))]
  }
  return { name, path, field, indexes: index ? [index] : [], values, search }
}

/** By its name in the database. */
export function fieldOfColumn(model: SchemaModel, column: string): SchemaField | undefined {
  return [...model.fields.values()].find((field) => field.column === column)
}

function checkHolder(model: SchemaModel, holder: SchemaField): void {
  const path = `${model.name}.${holder.name}`
  if (holder.isKey) throw refusal(path, 'a primary or foreign key')
  if (holder.hasDefault) throw refusal(path, 'a default in the schema')
  if (holder.isList) throw invalidArgument(`${path} is encrypted, so it cannot be a list.`)
}

export function declaredColumn(model: SchemaModel, holder: SchemaField, field: AnyField): Column {
  const { name, mysqlType } = holder
  const path = `${model.name}.${name}`
  checkField(field, 'Prisma')
  checkHolder(model, holder)
  if (!isDocument(field)) checkType(model, holder, field.output)
  else if (holder.type !== 'Json') throw invalidArgument(`${path} must be Json, as it has paths.`)

  const indexes = new Map<string | undefined, Index>()
  for (const [column, codec] of indexesOf(field)) {
    const index = fieldOfColumn(model, column)
    if (!index) throw missingIndex(path, column)
    checkHolder(model, index)
    checkType(model, index, codec.output)
    indexes.set(column, { name: index.name, codec })
  }

  // Beside a unique index, `@unique` only lets Prisma take the field as a row's key.
  const isEnforced = [...indexes.values()].some((index) => fieldNamed(model, index.name).isUnique)
  if (holder.isUnique && !field.deterministic && !isEnforced) throw neverUnique(path)

  const values = declaredValues(field, path)
  function search(operands: unknown[], migratedOnly = false): [string, Stored[]] {
    const searched = migratedOnly ? { ...field, [BLIND_SPOT]: undefined } : field
    const { index, tokens } = searchOf(searched, path)
    return [indexes.get(index)?.name ?? name, tokens(operands.map(values.toField))]
  }
  return { name, path, field, indexes: [...indexes.values()], values, mysqlType, search }
}
