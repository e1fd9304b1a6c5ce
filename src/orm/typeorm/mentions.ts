// Finds the encrypted columns that a piece of a query builder's SQL names.
import type { EntityMetadata } from 'typeorm'
import { isSameName, lastOf, mentionsIn, NAME, PATH, unquoted } from '../sql-text.js'
import { type OpaqueColumn, opaqueColumns } from './columns.js'
import { TOKENS_PARAMETER } from './filters.js'
import { type Builder, metadataOf, sourceOf } from './internals.js'

const TABLE = new RegExp(
  `(?:\\b(?:FROM|JOIN|UPDATE)\\s+\\(?|,\\s*(?=${PATH} ["\`]))(${PATH})(?=(?:\\s+(?:AS\\s+)?(${NAME}))?)`,
  'giu',
)
/** A comparison that the adapter made. */
const WITH_OUR_TOKENS = new RegExp(` IN \\(:\\.{3}${TOKENS_PARAMETER}\\d+\\)`, 'y')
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
    ({ propertyPath, databaseName }) => propertyPath === path || isSameName(databaseName, path),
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
          const name = lastOf(path)
          const found = entityMetadatas.filter(({ tableName }) => isSameName(tableName, name))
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
      const aliased = this.#all.filter(({ alias }) => isSameName(alias, qualifier))
      const tables = aliased.length
        ? aliased
        : this.#all.filter(({ metadata }) => isSameName(metadata.tableName, parts[end - 1] ?? ''))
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
    for (const mention of mentionsIn(sql)) {
      const { path, isStarred, isPackedRow } = mention
      const [inRow] = (isPackedRow ? this.#all : [])
        .filter(({ alias }) => isSameName(alias, path))
        .flatMap(({ metadata }) => opaqueColumns(metadata))
      if (inRow) return inRow
      if (isStarred || mention.isFollowedBy(WITH_OUR_TOKENS)) continue
      const result = [...(results ?? [])].find(([key]) => isSameName(key, path))
      const opaque = result?.[1] ?? this.#resolve(path)
      if (opaque && !mention.isHarmless(opaque.isIndex)) return opaque
    }
    return undefined
  }
}
