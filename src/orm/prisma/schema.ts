// Reads a client's schema. Prisma has no public way to do that at run time.
import { type EversealError, invalidArgument } from '../../errors.js'
import { unsupportedVersion } from '../fields.js'
import type { Family } from '../plain.js'

export interface SchemaField {
  readonly name: string
  readonly type: string
  /** Its name in the database. */
  readonly column: string
  /** The whole of the primary key. */
  readonly isId: boolean
  readonly isList: boolean
  readonly hasDefault: boolean
  /** It has `@default(uuid())`. */
  readonly isRandomUuid: boolean
  /** From an attribute such as `@db.Uuid`. */
  readonly nativeType: string | undefined
  /** For a relation: its name, and on the side that has the foreign key, each field with the one that it refers to. */
  readonly relationName: string | undefined
  readonly foreignKey: readonly (readonly [string, string])[]
  /** Part of the primary key, or of either end of a relation. */
  readonly isKey: boolean
  /** Its SQL type, if the database is MySQL. */
  readonly mysqlType: string | undefined
}

export interface SchemaModel {
  readonly name: string
  readonly table: string
  /** From `@@schema`. */
  readonly schema: string | undefined
  readonly family: Family
  readonly fields: ReadonlyMap<string, SchemaField>
  readonly primaryKey: readonly string[]
  /** The fields of each, by the name that it has in a filter. */
  readonly uniqueKeys: ReadonlyMap<string, readonly string[]>
  /** Those of its partial indexes, as SQL. */
  readonly conditions: readonly string[]
}

interface RuntimeModel {
  dbName?: string | null
  fields: { name: string; type: string; dbName?: string | null; relationName?: string }[]
}

interface ClientInternals {
  _clientVersion?: string
  _activeProvider?: string
  _runtimeDataModel?: { models: Record<string, RuntimeModel> }
  _engineConfig?: { inlineSchema?: string }
}

const OLDEST_MAJOR = 6
const MYSQL_DEFAULTS: Record<string, string> = { String: 'varchar(191)', Bytes: 'longblob' }

export function unsupportedClient(): EversealError {
  return unsupportedVersion('Prisma Client', 'Prisma 6 or 7')
}

const STRING_OR_COMMENT = /("(?:[^"\\\n]|\\.)*")|\/\/.*|\/\*[\s\S]*?\*\//g

const RAW = /\braw\s*\(\s*"((?:[^"\\]|\\.)*)"/

/** What the run-time data model leaves out. Each set holds `Model.field`. */
class SchemaText {
  /** Each model, with its `@@schema` if it has one. */
  readonly schemas = new Map<string, string | undefined>()
  readonly lists = new Set<string>()
  readonly defaults = new Set<string>()
  readonly ids = new Set<string>()
  readonly keys = new Set<string>()
  readonly randomUuids = new Set<string>()
  /** By model, from `@@id`. */
  readonly compoundIds = new Map<string, string[]>()
  readonly foreignKeys = new Map<string, [string, string][]>()
  readonly uniqueKeys: [model: string, name: string, fields: string[]][] = []
  /** From attributes such as `@db.VarChar(100)`. */
  readonly nativeTypes = new Map<string, string>()
  /** The fields that a partial index's `where` object compares with a value. */
  readonly compared = new Set<string>()
  /** From `where: raw("…")`. */
  readonly conditions: [model: string, sql: string][] = []

  constructor(text: string) {
    let model: string | undefined
    for (const line of text.replace(STRING_OR_COMMENT, '$1 ').split('\n')) {
      // Prisma allows spaces around any punctuation.
      const code = line
        .replace(STRING_OR_COMMENT, '')
        .trim()
        .replace(/\s+/g, ' ')
        .replace(/ ?([^\p{L}\p{N}_ ]) ?/gu, '$1')
      const [, kind, name] = /^\}?(\w+) ([^ {@]+)\{/.exec(code) ?? []
      if (kind) model = ['model', 'view'].includes(kind) ? name : undefined
      if (model === undefined) continue
      if (kind) this.schemas.set(model, undefined)
      else if (code.startsWith('@@schema(')) this.schemas.set(model, /"([^"]*)"/.exec(line)?.[1])
      else this.#readMember(model, code, line)
      const [, sql] = code.includes('where:raw(') ? (RAW.exec(line) ?? []) : []
      if (sql) this.conditions.push([model, sql.replace(/\\(.)/g, '$1')])
    }
  }

  #readMember(model: string, code: string, line: string): void {
    const [name = '', type = ''] = code.split(/[ ?@[]/)
    const listed = (argument: RegExp): string[] => {
      // An item may have arguments, as in `email(sort: Desc)`. One item needs no brackets.
      const rest = argument.exec(code)?.[1]?.replace(/\([^()]*\)/g, '') ?? ''
      const [, list, single] = /^\[([^\]]*)|^([^,)]+)/.exec(rest) ?? []
      return (list ?? single)?.split(',') ?? []
    }
    const addKeys = (owner: string, argument: RegExp): string[] => {
      const items = listed(argument)
      for (const item of items) this.keys.add(`${owner}.${item}`)
      return items
    }
    const path = `${model}.${name}`
    if (code.startsWith(`${name} ${type}[]`)) this.lists.add(path)
    if (/@(default\(|updatedAt)/.test(code)) this.defaults.add(path)
    if (/@default\(uuid\(4?\)/.test(code)) this.randomUuids.add(path)
    if (/(?<!@)@id\b/.test(code)) this.ids.add(path)
    if (/(?<!@)@unique\b/.test(code)) this.uniqueKeys.push([model, name, [name]])
    const nativeType = /@[\w-]+\.(\w+(?:\(\d+\))?)/.exec(code)?.[1]
    if (nativeType) this.nativeTypes.set(path, nativeType)
    const where = /\bwhere:\{(.*)\}/.exec(code)?.[1]?.replace(/\{not:(\w*)\}/g, '$1') ?? ''
    for (const [, field] of where.matchAll(/([^:,]+):(?!null\b)/g))
      this.compared.add(`${model}.${field}`)
    const id = addKeys(model, /^@@id\((?:.*\bfields:|(?:\w+:\w*,)*)(.*)/)
    if (id.length > 0) this.compoundIds.set(model, id)
    const together = listed(/^@@unique\((?:.*\bfields:|(?:\w+:\w*,)*)(.*)/)
    const [, keyName = together.join('_')] = /\bname\s*:\s*"([^"]*)"/.exec(line) ?? []
    if (together.length > 0) this.uniqueKeys.push([model, keyName, together])
    const own = addKeys(model, /@relation\(.*\bfields:(.*)/)
    const referenced = addKeys(type, /@relation\(.*\breferences:(.*)/)
    this.foreignKeys.set(
      path,
      own.map((key, i) => [key, referenced[i] ?? '']),
    )
  }
}

export function readSchema(client: unknown): SchemaModel[] {
  const internals = (client ?? {}) as ClientInternals
  const models = internals._runtimeDataModel?.models
  const source = internals._engineConfig?.inlineSchema
  const major = Number.parseInt(internals._clientVersion ?? '', 10)
  if (!models || typeof source !== 'string' || !(major >= OLDEST_MAJOR)) throw unsupportedClient()
  if (internals._activeProvider === 'mongodb') {
    throw invalidArgument("encryptedFields supports Prisma's SQL databases, and not MongoDB.")
  }

  const text = new SchemaText(source)
  const isMysql = internals._activeProvider === 'mysql'
  return Object.entries(models).map(([model, { dbName, fields }]) => {
    if (!text.schemas.has(model) || !Array.isArray(fields)) throw unsupportedClient()
    const described = fields.map(({ name, type, dbName, relationName }): [string, SchemaField] => {
      const path = `${model}.${name}`
      const field = {
        name,
        type,
        column: dbName ?? name,
        isList: text.lists.has(path),
        hasDefault: text.defaults.has(path),
        isRandomUuid: text.randomUuids.has(path),
        nativeType: text.nativeTypes.get(path),
        relationName,
        foreignKey: text.foreignKeys.get(path) ?? [],
        isId: text.ids.has(path),
        isKey: text.ids.has(path) || text.keys.has(path),
        mysqlType: isMysql ? (text.nativeTypes.get(path) ?? MYSQL_DEFAULTS[type]) : undefined,
      }
      return [name, field]
    })
    const schema = text.schemas.get(model)
    const compared = described.filter(([name]) => text.compared.has(`${model}.${name}`))
    const conditions = [
      ...text.conditions.filter(([owner]) => owner === model).map(([, sql]) => sql),
      ...compared.map(([, { column }]) => `"${column}" = 0`),
    ]
    const uniqueKeys = new Map(
      text.uniqueKeys.filter(([owner]) => owner === model).map(([, name, key]) => [name, key]),
    )
    const table = dbName ?? model
    const primaryKey =
      text.compoundIds.get(model) ?? described.filter(([, { isId }]) => isId).map(([name]) => name)
    const family: Family = isMysql
      ? 'mysql'
      : internals._activeProvider === 'sqlite'
        ? 'sqlite'
        : 'postgres'
    return {
      name: model,
      table,
      schema,
      family,
      primaryKey,
      fields: new Map(described),
      uniqueKeys,
      conditions,
    }
  })
}
