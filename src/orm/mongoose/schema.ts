// Describes the models of one collection to the guard, and has it check them.
import { ROW } from '../../columns/field.js'
import type { TypeName } from '../../columns/value-types.js'
import { invalidArgument } from '../../errors.js'
import { arraysOf, type Container, checkRoles } from '../../stores/mongodb/paths.js'
import type { AnyField } from '../fields.js'
import { type Description, type SchemaFacts, type Storage, TableGuard } from '../guard.js'
import { Run } from '../run.js'
import { type Collation, checkCollation } from './collation.js'
import { checkEmpty, checkKey } from './expressions.js'
import { rewriteFilter } from './filters.js'
import type { Model, Schema, SchemaType } from './internals.js'
import { guardedAt, placedOf, type Shape, USE } from './shape.js'
import type { Guarded } from './values.js'
import type { Written } from './writes.js'

export type Fields = ReadonlyMap<string, AnyField>

/** One of the models that share a collection, such as a discriminator. */
export interface Member {
  readonly model: Model
  readonly fields: Fields
}

export interface Table extends Written {
  /** Where guarded fields are in a stored document. */
  readonly shape: Shape
  readonly collation: Collation | undefined
  /** Whether a key may name an array, or pass through one. */
  mayHaveArray(key: string): boolean
}

const ANY: SchemaType = { instance: 'Mixed', options: {} }
const OBJECT: SchemaType = { instance: 'Embedded', options: {} }

export const withDiscriminators = (schema: Schema): Schema[] => [
  schema,
  ...Object.values(schema.discriminators ?? {}),
]

function typesBelow(type: SchemaType | undefined, names: readonly string[]): SchemaType[] {
  if (type === undefined) return []
  if (names.length === 0) return [type]
  if (type.instance === 'Mixed') return [ANY]
  const [first, ...rest] = names
  if (type.instance === 'Array' || type.instance === 'Map')
    return (first === '*') === (type.instance === 'Array')
      ? typesBelow(type.getEmbeddedSchemaType?.() ?? ANY, rest)
      : []
  return type.schema
    ? withDiscriminators(type.schema).flatMap((schema) => typesAt(schema, names))
    : []
}

function typesAt(schema: Schema, names: readonly string[]): SchemaType[] {
  for (let end = 1; end <= names.length; end++) {
    const path = names.slice(0, end).join('.')
    if (Object.hasOwn(schema.paths, path)) return typesBelow(schema.paths[path], names.slice(end))
  }
  if (Object.hasOwn(schema.nested, names.join('.'))) return [OBJECT]
  return schema.options.strict === false ? [ANY] : []
}

const CONTAINERS = ['Embedded', 'DocumentArrayElement', 'Array', 'Map']
const INSTANCES: Record<TypeName, readonly string[]> = {
  text: ['String'],
  bytes: ['Buffer'],
  integer: ['Number', 'Int32'],
  number: ['Number', 'Double'],
  boolean: ['Boolean'],
  date: ['Date'],
  json: ['String', 'Number', 'Boolean', ...CONTAINERS],
}
const STORAGES: Record<string, Storage[]> = {
  String: ['text'],
  Buffer: ['bytes'],
  Mixed: ['text', 'bytes'],
}

/** The SQL types whose values are spelt as these are. */
const KEY_TYPES: Record<string, string> = {
  ...{ String: 'text', Mixed: 'text', ObjectId: 'uuid', UUID: 'uuid' },
  ...{ Number: 'integer', Int32: 'integer', BigInt: 'integer' },
}

const companionsOf = (field: AnyField): string[] => [
  ...Object.keys(field.indexes ?? {}),
  ...(field.from ? [field.from.name] : []),
  ...(field[ROW]?.().parts.values() ?? []),
]

/** Until `isComplete`, a path may belong to a discriminator that is yet to be defined. */
export function describe(members: readonly Member[], isComplete: boolean): Table {
  const schemas = members.map(({ model }) => model.schema)
  const fields = new Map(members.flatMap((member) => [...member.fields]))
  const typesOf = (path: string): SchemaType[] =>
    schemas.flatMap((schema) => typesAt(schema, path.split('.')))
  function mayHaveArray(key: string): boolean {
    // A key that passes through an array has no type, and nor has one that the schema lacks.
    const types = typesOf(key)
    return types.length === 0 || types.some(({ instance }) => /^(Array|Mixed)$/.test(instance))
  }
  const indexes = schemas.flatMap((schema) => schema.indexes())
  const collation = schemas.find(({ options }) => options.collation)?.options.collation

  const isMissing = (path: string): boolean =>
    isComplete &&
    typesOf(path).length === 0 &&
    [...fields.values()].some(({ from }) => from?.name === path)

  function guardOf(some: Fields): TableGuard<string> {
    const others = [...some.values()].flatMap((field) => [
      ...companionsOf(field),
      field[ROW]?.().tenancy?.column ?? '_id',
    ])
    const paths = [...new Set(['_id', ...some.keys(), ...others])].filter(
      (path) => !isMissing(path),
    )
    const pathOf = (key: string): string =>
      paths.find((path) => path.replaceAll('.*', '') === key) ?? key
    const uniqueKeys = indexes
      .filter(([, { unique }]) => unique)
      .map(([keys]) => Object.keys(keys).map(pathOf))
    const columns = paths.map(
      (name): Description<string> => ({
        ...{ holder: name, name, title: `${members[0]?.model.modelName}.${name}` },
        ...{ field: some.get(name), mysqlType: undefined },
      }),
    )
    function factsOf(path: string): SchemaFacts {
      const types = typesOf(path)
      // Mongoose itself gives a value its default, so that one is encrypted like any other.
      const isIndex = [...some.values()].some((field) => path in (field.indexes ?? {}))
      return {
        isKey: path === '_id' || types.some(({ options }) => options.ref ?? options.refPath),
        uniqueKeys: uniqueKeys.filter((key) => key.includes(path)),
        isList: false,
        hasDefault: isIndex && types.some(({ defaultValue }) => defaultValue != null),
        hasHook: false,
        holds: isIndex && types[0] ? (STORAGES[types[0].instance] ?? []) : undefined,
      }
    }
    function sqlTypeOf(path: string): string | undefined {
      const type = KEY_TYPES[(typesOf(path)[0] ?? ANY).instance]
      return arraysOf(path) ? undefined : type === 'text' && collation ? 'citext' : type
    }
    return new TableGuard(columns, factsOf, () => ({
      ...{
        family: 'mongodb',
        primaryKey: ['_id'],
        hasOtherUniqueKeys: uniqueKeys.length > 0,
        sqlTypeOf,
      },
    }))
  }

  const guard = guardOf(fields).checkSchema()
  for (const member of members) guardOf(member.fields).checkAgrees(guard, 'another model')
  const written = guard.written.map(placedOf)
  for (const column of guard.encrypted) {
    // While the old field leads, the application has no use for the new one.
    const types = typesOf(column.leader.name)
    if (types.length === 0 && isComplete)
      throw invalidArgument(
        `The schema has no path for ${column.leader.title}. Define one, and write * in a declared path for the elements of an array.`,
      )
    checkField(column, typesOf(column.name), written)
    const tenant = column.needs.tenant?.name
    if (tenant && guardedAt(written, tenant).length > 0)
      throw column.error(`so ${tenant} must stay plain.`)
  }

  const isHidden = (column: Guarded): boolean =>
    typesOf(column.name).every((type) => type === ANY) &&
    (!!column.index || column.leader !== column)
  const shape = guard.columns.map((column) => ({
    ...placedOf(column),
    isHidden: isHidden(column),
    mayHideArray:
      column.source === column && column.field.type === 'json' && mayHaveArray(column.name),
  }))
  for (const [keys, options] of indexes) checkIndex(keys, { collation, ...options }, shape)
  for (const { options } of schemas)
    for (const key of [
      ...Object.keys(options.shardKey ?? {}),
      ...Object.values(options.timeseries ?? {}),
    ])
      checkKey(key, shape, 'a primary or foreign key')
  const { ObjectId } = (members[0] as Member).model.base.mongo
  return { guard, written, shape, collation, mayHaveArray, newId: () => new ObjectId() }
}

function checkField(column: Guarded, types: readonly SchemaType[], written: Shape): void {
  const { name, field } = column
  const fitting = ['Mixed', ...(field.paths ? CONTAINERS : INSTANCES[field.type ?? 'text'])]
  const unfit = types.find(({ instance }) => !fitting.includes(instance))
  if (unfit) {
    throw column.error(
      `and its declared type does not fit the schema's ${unfit.instance}. Declare the type of its values, or end its path with .* for the elements of an array. An ObjectId, a UUID, a Decimal128 or a BigInt cannot be encrypted.`,
    )
  }
  checkRoles({ column: name, tokens: [], beside: companionsOf(field) })
  const nested = guardedAt(written, name).find((found) => found.column !== column)
  if (nested) throw column.error(`so ${nested.column.title} cannot lie inside it, or around it.`)
  if (column.hasFilter && arraysOf(name))
    throw column.error('and in an array, where it cannot have filter.')
}

/** Only an index for equality works on what is stored. A TTL index, for one, would never remove anything. */
function checkIndex(keys: Container, options: Container, shape: Shape): void {
  for (const [key, kind] of Object.entries(keys)) {
    const isForEquality =
      /^(-?1|hashed|(a|de)sc(ending)?)$/.test(String(kind)) &&
      options.expireAfterSeconds === undefined
    const found = key === '$**' ? shape : guardedAt(shape, key.replace(/\.\$\*\*$/, ''))
    if (!isForEquality) checkEmpty(found, kind === 'text' ? 'LIKE or another pattern' : 'a range')
    for (const { column, at, rest } of options.unique ? guardedAt(shape, key) : []) {
      if (at !== 'field' && rest.join() !== '*') throw column.refusal(USE)
      checkCollation(column, options.collation as Collation | undefined)
    }
  }
  const query = { run: new Run(), isWrite: true, lasts: true, conjuncts: [] }
  rewriteFilter((options.partialFilterExpression ?? {}) as Container, shape, query)
}
