// Reads a client's schema. Prisma has no public way to do that at run time.
import { type EversealError, invalidArgument } from '../../errors.js'
import { unsupportedVersion } from '../search.js'

export interface SchemaField {
  readonly name: string
  readonly type: string
  /** Its name in the database. */
  readonly column: string
  readonly isList: boolean
  readonly hasDefault: boolean
  /** Part of the primary key, or of either end of a relation. */
  readonly isKey: boolean
  /** Alone, or with other fields. */
  readonly isUnique: boolean
}

export interface SchemaModel {
  readonly name: string
  readonly table: string
  /** From `@@schema`. */
  readonly schema: string | undefined
  readonly fields: ReadonlyMap<string, SchemaField>
}

interface RuntimeModel {
  dbName?: string | null
  fields: { name: string; type: string; dbName?: string | null }[]
}

interface ClientInternals {
  _clientVersion?: string
  _activeProvider?: string
  _runtimeDataModel?: { models: Record<string, RuntimeModel> }
  _engineConfig?: { inlineSchema?: string }
}

const OLDEST_MAJOR = 6

export function unsupportedClient(): EversealError {
  return unsupportedVersion('Prisma Client', 'Prisma 6 or 7')
}

/** What the run-time data model leaves out. Each set holds `Model.field`. */
class SchemaText {
  /** Each model, with its `@@schema` if it has one. */
  readonly schemas = new Map<string, string | undefined>()
  readonly lists = new Set<string>()
  readonly defaults = new Set<string>()
  readonly keys = new Set<string>()
  readonly uniques = new Set<string>()

  constructor(text: string) {
    let model: string | undefined
    for (const line of text.split('\n')) {
      const code = line.replace(/"(?:[^"\\]|\\.)*"|\/\/.*/g, '').trim()
      const [, kind, name] = /^(\w+)\s+(\S+?)\s*\{/.exec(code) ?? []
      if (kind) model = ['model', 'view'].includes(kind) ? name : undefined
      if (model === undefined) continue
      if (kind) this.schemas.set(model, undefined)
      else if (/^@@schema\b/.test(code)) this.schemas.set(model, /"([^"]*)"/.exec(line)?.[1])
      else this.#readMember(model, code)
    }
  }

  #readMember(model: string, code: string): void {
    const [name, type = ''] = code.split(/\s+/)
    const addListed = (paths: Set<string>, owner: string, list: RegExp): void => {
      // An item may have arguments, as in `email(sort: Desc)`.
      const items = list.exec(code)?.[1]?.replace(/\([^)]*\)/g, '')
      for (const item of items?.split(',') ?? []) paths.add(`${owner}.${item.trim()}`)
    }
    const path = `${model}.${name}`
    if (type.endsWith('[]')) this.lists.add(path)
    if (/@default\s*\(/.test(code)) this.defaults.add(path)
    if (/(?<!@)@id\b/.test(code)) this.keys.add(path)
    if (/(?<!@)@unique\b/.test(code)) this.uniques.add(path)
    addListed(this.keys, model, /^@@id\b[^[]*\[([^\]]*)/)
    addListed(this.uniques, model, /^@@unique\b[^[]*\[([^\]]*)/)
    addListed(this.keys, model, /@relation\b.*\bfields\s*:\s*\[?([^\])]*)/)
    addListed(this.keys, type.replace('?', ''), /@relation\b.*\breferences\s*:\s*\[?([^\])]*)/)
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
  return Object.entries(models).map(([model, { dbName, fields }]) => {
    if (!text.schemas.has(model) || !Array.isArray(fields)) throw unsupportedClient()
    const described = fields.map(({ name, type, dbName }): [string, SchemaField] => {
      const path = `${model}.${name}`
      const field = {
        name,
        type,
        column: dbName ?? name,
        isList: text.lists.has(path),
        hasDefault: text.defaults.has(path),
        isKey: text.keys.has(path),
        isUnique: text.uniques.has(path),
      }
      return [name, field]
    })
    const schema = text.schemas.get(model)
    return { name: model, table: dbName ?? model, schema, fields: new Map(described) }
  })
}
