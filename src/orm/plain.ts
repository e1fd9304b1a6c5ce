// The plain columns that an encrypted one needs of its row, and what a query says about them.
import { utf8 } from '../platform/bytes.js'
import { toHex } from '../platform/encoding.js'
import { keyTextOf } from '../stores/mongodb/bson.js'
import type { Task } from '../task.js'
import type { Run } from './run.js'

export type Family = 'postgres' | 'mysql' | 'sqlite' | 'mongodb'

/** One column of a table. `H` is the ORM's own object for it. */
export interface Named<H> {
  readonly holder: H
  /** In the database. */
  readonly name: string
  /** For messages, as the application names it. */
  readonly title: string
}

const KINDS = [
  ['integer', /^((tiny|small|medium|big)?(int(eger|\d)?|serial))\b/i],
  ['uuid', /^uuid\b/i],
  ['text', /^(\w*text|\w*char(acter)?)\b/i],
] as const

const INTEGER = /^(0|-?[1-9]\d*)$/
const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i

/** A row's key, its tenant, or a part of a legacy value. */
export class PlainColumn<H = unknown> implements Named<H> {
  readonly holder: H
  readonly name: string
  readonly title: string
  /** Undefined for a type whose values cannot be spelt as the database will give them back. */
  readonly kind: (typeof KINDS)[number][0] | undefined
  /** Whether the database may take different spellings for one value. */
  readonly isLoose: boolean
  readonly #family: Family
  readonly #isUuid: boolean
  readonly #widths: readonly [least: number, most: number]

  /** `sqlType` is undefined if the ORM changes the column's values. */
  constructor({ holder, name, title }: Named<H>, sqlType: string | undefined, family: Family) {
    this.holder = holder
    this.name = name
    this.title = title
    const kind = KINDS.find(([, pattern]) => pattern.test(sqlType ?? ''))?.[0]
    // Elsewhere an ORM's UUID may be text, which keeps its case.
    this.kind = kind === 'uuid' && (family === 'mysql' || family === 'sqlite') ? 'text' : kind
    this.#isUuid = kind === 'uuid'
    this.isLoose = this.kind === 'text' && (family === 'mysql' || /^citext/i.test(sqlType ?? ''))
    this.#family = family
    const width = family === 'sqlite' ? undefined : /\((\d+)\)/.exec(sqlType ?? '')?.[1]
    const isPadded = family === 'postgres' && /^char(acter)? ?\(/i.test(sqlType ?? '')
    this.#widths = [isPadded ? Number(width) : 0, Number(width ?? Infinity)]
  }

  /** The text of a cell that was read. */
  textOf(cell: unknown): string | undefined {
    return keyTextOf(cell)
  }

  /** The text that reading will give for a value that is written. Undefined where it could differ. */
  spell(value: unknown): string | undefined {
    if (this.#family === 'mongodb') return this.textOf(value)
    const text = this.textOf(value) ?? ''
    if (this.kind === 'integer') return INTEGER.test(text) ? text : undefined
    if (this.kind === 'uuid') return UUID.test(text) ? text.toLowerCase() : undefined
    if (this.#isUuid && !(UUID.test(text) && text === text.toLowerCase())) return undefined
    const [length, [least, most]] = [[...text].length, this.#widths]
    const isKept = typeof value === 'string' && length >= least && length <= most
    return this.kind === 'text' && isKept && !/\0| $/.test(text) ? text : undefined
  }

  /** As SQL, since a list of keys may be longer than a statement's parameters. Other text goes as hex. */
  literalOf(cell: unknown): string {
    const text = this.textOf(cell) ?? ''
    if (this.kind === 'integer' && INTEGER.test(text)) return text
    if (/^[\w-]*$/.test(text)) return `'${text}'`
    const hex = toHex(utf8(text))
    if (this.#family === 'postgres') return `convert_from(decode('${hex}', 'hex'), 'UTF8')`
    return this.#family === 'mysql' ? `_utf8mb4 x'${hex}'` : `('' || x'${hex}')`
  }
}

export interface Page<H> {
  readonly columns: readonly Named<H>[]
  /** With `limit`, rows come in the order of this column, from the first that is past `after`. */
  readonly key?: Named<H>
  readonly after?: unknown
  readonly limit?: number
  readonly offset?: number
  /** A write follows, so the rows must be those that it will see, and be locked if the ORM can. */
  readonly isForWrite?: boolean
}

/**
 * The conditions on plain columns of one table that must all hold where some part of a query counts.
 * Those under a NOT are not among them, since there it matters whether a part is false or unknown.
 */
export interface Scope<H> {
  readonly run: Run
  /** Whether the statement changes rows. */
  readonly isWrite: boolean
  /** The values to which one of them confines the column, if one does. */
  pinned(column: PlainColumn<H>): readonly unknown[] | undefined
  /** The stored cells of rows that meet them, in the order of `columns`, on the query's own connection. */
  read?: ((page: Page<H>) => Task<unknown[][]>) | undefined
  /**
   * Runs a select of ours there too, and gives its one result, `answer`. Between each two of its
   * `parts` goes a subquery that has the column's type and collation, and no rows.
   */
  ask?: ((column: Named<H>, parts: readonly string[]) => Task<string[]>) | undefined
}

/** Of the lists to which several conditions each confine one column. */
export const narrowest = (lists: unknown[][]): unknown[] | undefined =>
  lists.sort((a, b) => a.length - b.length)[0]

/** The statement for `Scope.ask`, from names that are quoted already. */
export const question = (parts: readonly string[], table: string, column: string): string =>
  parts.join(`(SELECT ${column} FROM ${table} LIMIT 0)`)

export const answersIn = (rows: readonly object[]): string[] =>
  rows.map((row) => String(Object.values(row)[0]))
