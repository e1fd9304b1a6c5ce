// Finds the encrypted columns that a piece of a query builder's SQL names.
import type { EntityMetadata } from 'typeorm'
import { type OpaqueColumn, opaqueColumns } from './columns.js'
import { TOKENS_PARAMETER } from './filters.js'
import { type Builder, metadataOf, sourceOf } from './internals.js'

const NAME = '(?:"[^"]+"|`[^`]+`|[\\p{L}_][\\p{L}\\p{N}_$]*)'
const PATH = `${NAME}(?:\\.${NAME})*`
/** Literals, comments, parameters, casts and new names come first, so that no path is seen in them. */
const TOKEN = new RegExp(
  `'[^']*'|--\\s.*|/\\*[^]*?\\*/|:(?:\\.{3})?[\\w.]+|\\bAS\\s+${NAME}|(${PATH})`,
  'giu',
)
const TABLE = new RegExp(
  `(?:\\b(?:FROM|JOIN|UPDATE)\\s+\\(?|,\\s*(?=${PATH} ["\`]))(${PATH})(?=(?:\\s+(?:AS\\s+)?(${NAME}))?)`,
  'giu',
)
/** What may follow an encrypted column anywhere. */
const RIGHT_ANSWER = new RegExp(
  `\\s+IS\\s+(?:NOT\\s+)?NULL\\b| IN \\(:\\.{3}${TOKENS_PARAMETER}\\d+\\)|(?<=\\bCOUNT\\s*\\(\\s*${PATH})\\s*\\)`,
  'iuy',
)
/** What may follow a blind index besides: equality with tokens that the caller made. */
const WITH_TOKENS = /\s*(?:!?=|<>|(?:NOT\s+)?IN\b)\s*(?:(?:ANY|ALL)\s*)?\(?\s*(?::[\w.]|x?')/iy
/** A select list with `*` in it. */
const STAR = new RegExp(
  `(?<!\\bEXISTS\\s*\\(\\s*)(?:\\bSELECT(?:\\s+DISTINCT)?|,)\\s*(?:${PATH}\\.)?\\*`,
  'iu',
)
/** What EXISTS selects is never read. This is the list that TypeORM makes for an entity. */
const UNREAD = new RegExp(
  `(?<=\\bEXISTS\\s*\\(\\s*SELECT )${PATH} AS ${NAME}(?:, ${PATH} AS ${NAME})*(?= FROM )`,
  'giu',
)

const unquoted = (text: string): string => text.replace(/["`]/g, '')
const isSame = (a: string, b: string): boolean => a.toLowerCase() === b.toLowerCase()

interface Table {
  readonly alias: string
  readonly metadata: EntityMetadata
}

function tablesOf(builder: Builder | undefined): Table[] {
  if (builder === undefined) return []
  const own = builder.expressionMap.aliases.filter(({ hasMetadata }) => hasMetadata)
  return [
    ...own.map(({ name, metadata }) => ({ alias: name, metadata })),
    ...tablesOf(builder.parentQueryBuilder),
  ]
}

function columnIn({ metadata }: Table, path: string): OpaqueColumn | undefined {
  const named = metadata.columns.filter(
    ({ propertyPath, databaseName }) => propertyPath === path || isSame(databaseName, path),
  )
  // TypeORM also takes the last part of an embedded column's path for the whole.
  const columns = named.length > 0 ? named : metadata.columns.filter((c) => c.propertyName === path)
  return opaqueColumns(metadata).find(({ column }) => columns.includes(column))
}

/** The tables that the pieces of one query can name: the builder's, and those of their subqueries. */
export class Scope {
  readonly #inner: Table[] = []
  readonly #all: Table[]
  /** By piece, the same SQL without the names of its tables. */
  readonly #rest = new Map<string, string>()
  /** By piece, an encrypted column that `*` may pass on. */
  readonly #starred = new Map<string, OpaqueColumn>()

  constructor(builder: Builder, pieces: readonly string[]) {
    const { entityMetadatas } = sourceOf(builder)
    for (const piece of pieces) {
      const rest = piece
        .replace(UNREAD, '1')
        .replace(TABLE, (whole, path: string, alias: string | undefined) => {
          const name = unquoted(path).split('.').at(-1) ?? ''
          const found = entityMetadatas.filter(({ tableName }) => isSame(tableName, name))
          for (const metadata of found)
            this.#inner.push({ alias: unquoted(alias ?? name), metadata })
          const [first] = found.flatMap(opaqueColumns)
          if (first && STAR.test(piece)) this.#starred.set(piece, first)
          return found.length > 0 && /^["`]/.test(alias ?? '') ? ' AS' : whole
        })
      this.#rest.set(piece, rest)
    }
    const main = metadataOf(builder)
    const excluded = main ? [{ alias: 'excluded', metadata: main }] : []
    this.#all = [...tablesOf(builder), ...this.#inner, ...excluded]
  }

  starredIn(piece: string): OpaqueColumn | undefined {
    return this.#starred.get(piece)
  }

  #resolve(path: string): OpaqueColumn | undefined {
    const find = (tables: Table[], name: string) =>
      tables.map((table) => columnIn(table, name)).find(Boolean)
    const parts = path.split('.')
    for (let end = 1; end < parts.length; end++) {
      const qualifier = parts.slice(0, end).join('.')
      const aliased = this.#all.filter(({ alias }) => isSame(alias, qualifier))
      const tables = aliased.length
        ? aliased
        : this.#all.filter(({ metadata }) => isSame(metadata.tableName, parts[end - 1] ?? ''))
      const found = find(tables, parts.slice(end).join('.'))
      // With one part left, the table is known. With more, it may be an embedded entity's name.
      if (found || (tables.length > 0 && end === parts.length - 1))
        return found ?? find(this.#all, path)
    }
    // An unknown qualifier may stand for a subquery that selects every column.
    return find(this.#all, path) ?? find(this.#inner, parts.at(-1) ?? '')
  }

  /**
   * The first opaque column in a piece that is more than tested for NULL, counted or compared with
   * tokens. `results` are the names that the select list gives to such columns.
   */
  misuseIn(piece: string, results?: ReadonlyMap<string, OpaqueColumn>): OpaqueColumn | undefined {
    const sql = this.#rest.get(piece) ?? piece
    for (const { 0: text, 1: path, index } of sql.matchAll(TOKEN)) {
      RIGHT_ANSWER.lastIndex = index + text.length
      const isFunction = sql[RIGHT_ANSWER.lastIndex] === '('
      if (path === undefined || isFunction) continue
      const name = unquoted(path)
      const result = [...(results ?? [])].find(([key]) => isSame(key, name))
      const opaque = result?.[1] ?? this.#resolve(name)
      WITH_TOKENS.lastIndex = RIGHT_ANSWER.lastIndex
      if (opaque?.isIndex && WITH_TOKENS.test(sql)) continue
      if (opaque && !RIGHT_ANSWER.test(sql)) return opaque
    }
    return undefined
  }
}
