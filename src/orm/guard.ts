// Every rule about a table with encrypted columns, in no ORM's terms. An adapter describes its
// schema to a guard, and asks it about each row, condition and other use that it finds in a query.
import type { OldColumn } from '../columns/declaration.js'
import { ROW } from '../columns/field.js'
import { invalidArgument } from '../errors.js'
import { type Description, GuardedColumn, type Storage, type Write } from './column.js'
import type { AnyField } from './fields.js'
import type { PlainTable } from './in-row.js'
import { type Family, PlainColumn } from './plain.js'
import { RowRules, type Target } from './writes.js'

export {
  type Description,
  GuardedColumn,
  isUse,
  type Storage,
  type Use,
  type Write,
} from './column.js'

export type { Row } from './reads.js'

/** What the ORM's schema says of a table. */
export interface TableFacts<H> {
  readonly family: Family
  /** In the key's order. */
  readonly primaryKey: readonly H[]
  readonly hasOtherUniqueKeys: boolean
  /** Whether they are the database's own, where an index is made unique before it is declared filled. */
  readonly isFromCatalogue?: boolean
  /** Of a plain column. Undefined if the ORM changes its values. */
  sqlTypeOf(holder: H): string | undefined
}

/** What the ORM's schema says of a column. */
export interface SchemaFacts {
  /** Part of the primary key, or of either end of a foreign key. */
  readonly isKey: boolean
  /** Those that include it, each as the names that its columns have in the database. */
  readonly uniqueKeys: readonly (readonly string[])[]
  readonly isList: boolean
  /** The database fills or computes it. */
  readonly hasDefault: boolean
  /** The ORM fills it, or changes its values. */
  readonly hasHook: boolean
  /** The ORM stores times in it without their zone, and not in UTC. */
  readonly hasLocalTimes?: boolean
  /** The ORM stores a date in it as a count of these. */
  readonly unixTime?: OldColumn['unixTime']
  /** What its type can store. Undefined where the ORM cannot tell. */
  readonly holds: readonly Storage[] | undefined
}

export function storageOf(sqlType: string): Storage[] {
  const [name = ''] = sqlType.toLowerCase().split('(')
  if (/blob|binary|bytea|buffer|uint8array/.test(name)) return ['bytes']
  if (/char|text|string/.test(name)) return ['text', 'document']
  // An ORM would put an envelope in quotes there, where no search or command finds it.
  return name.includes('json') ? ['document'] : []
}

const TYPES_FOR: Record<Storage, string> = {
  text: 'a text type',
  bytes: 'a binary type',
  document: 'a JSON type',
}

/** Two fields write the same things to a column, and to its indexes, only if these are equal. */
function signatureOf(field: AnyField): string {
  const { label, deterministic, bindRow, paths, from, indexes = {} } = field
  const tenant = field[ROW]?.().tenancy?.column
  const labels = Object.entries(indexes).map(([name, index]) => [name, index.label])
  return JSON.stringify([label, deterministic, bindRow, tenant, paths, from, labels])
}

export class TableGuard<H = unknown> {
  readonly encrypted: GuardedColumn<H>[] = []
  /** Each encrypted column, followed by its indexes. */
  readonly columns: GuardedColumn<H>[] = []
  /** Those, and the plain columns that some of them replace. Only a write need know of these. */
  readonly written: GuardedColumn<H>[] = []
  /** Each of the table's columns, with what writes it. That is empty for a plain one. */
  readonly signatures: [name: string, signature: string][] = []
  readonly #factsOf: (holder: H) => SchemaFacts
  readonly #described: readonly Description<H>[]
  readonly #tableFacts: () => TableFacts<H>
  #table: (PlainTable<H> & { rows: RowRules<H> }) | undefined

  /** It refuses nothing yet, since a view or a subquery may show only a part of a table. */
  constructor(
    columns: readonly Description<H>[],
    factsOf: (holder: H) => SchemaFacts,
    tableFacts: () => TableFacts<H>,
  ) {
    this.#factsOf = factsOf
    this.#described = columns
    this.#tableFacts = tableFacts
    const table = (): PlainTable<H> => this.#plainTable()
    for (const given of columns) {
      const { name, field } = given
      this.signatures.push([name, field ? signatureOf(field) : ''])
      if (field === undefined) continue
      const source = new GuardedColumn(given, field, table)
      for (const other of columns.filter((one) => !one.field)) {
        if (other.name === field.from?.name)
          source.plain = new GuardedColumn(other, field, table, source)
        else if (Object.hasOwn(field.indexes ?? {}, other.name))
          source.indexes.push(new GuardedColumn(other, field, table, source))
      }
      this.encrypted.push(source)
      this.columns.push(source, ...source.indexes)
      this.written.push(source, ...source.indexes, ...(source.plain ? [source.plain] : []))
    }
  }

  #plainTable(): PlainTable<H> & { rows: RowRules<H> } {
    if (this.#table) return this.#table
    const { family, primaryKey, hasOtherUniqueKeys, sqlTypeOf } = this.#tableFacts()
    const known = new Map<Description<H>, PlainColumn<H>>()
    const find = (test: (one: Description<H>) => boolean): PlainColumn<H> | undefined => {
      const given = this.#described.find((one) => !one.field && test(one))
      if (given && !known.has(given))
        known.set(given, new PlainColumn(given, sqlTypeOf(given.holder), family))
      return given && known.get(given)
    }
    const key = primaryKey.map((holder) => find((one) => one.holder === holder))
    this.#table = {
      family,
      primaryKey: key.every((part) => part !== undefined) ? key : [],
      named: (name) => find((one) => one.name === name),
      rows: new RowRules(this.encrypted, hasOtherUniqueKeys),
    }
    return this.#table
  }

  /** Undefined unless some value depends on its row's key or tenant. */
  get rows(): RowRules<H> | undefined {
    return this.encrypted.some(({ isBound }) => isBound) ? this.#plainTable().rows : undefined
  }

  /** Whether a query on it may ask for the plain conditions around one of its parts. */
  get needsScope(): boolean {
    return this.encrypted.some(({ isBound, hasFilter }) => isBound || hasFilter)
  }

  /** By its name in the database. */
  named(name: string): GuardedColumn<H> | undefined {
    return this.columns.find((column) => column.name === name)
  }

  of(holder: H | undefined): GuardedColumn<H> | undefined {
    return this.columns.find((column) => column.holder === holder)
  }

  #isUnique({ holder }: GuardedColumn<H>): boolean {
    return this.#factsOf(holder).uniqueKeys.length > 0
  }

  /** Whether a unique key on one of a column's indexes keeps out all the rows that `key` would. */
  #isHeldByIndex(key: readonly string[], { indexes }: GuardedColumn<H>): boolean {
    const isInKey = (name: string): boolean => {
      const { index, field, source } = this.named(name) ?? {}
      return key.includes(source?.name ?? name) && (!field || !!index || field.deterministic)
    }
    const others = indexes.flatMap(({ holder }) => this.#factsOf(holder).uniqueKeys)
    return others.some((other) => other.every(isInKey))
  }

  checkSchema(): this {
    this.checkAgrees(this, 'another property')
    for (const source of this.encrypted) {
      for (const name of Object.keys(source.field.indexes ?? {})) source.indexNamed(name)
      if (source.field.from) this.#checkReplaced(source)
      void source.needs
      source.checkOldForm()
    }

    for (const column of this.columns) {
      const { isKey, uniqueKeys, isList, hasDefault, hasHook, holds } = this.#factsOf(column.holder)
      const { name, field, index, source, storage } = column
      if (isKey) throw column.refusal('a primary or foreign key')
      if (isList)
        throw column.error("so it cannot be a list. Encrypt the whole array, with the type 'json'.")
      if (holds && !holds.includes(storage)) {
        throw column.error(
          `so it needs the type of what is stored, which is ${TYPES_FOR[storage]}. The type of its values belongs in defineColumns().`,
        )
      }
      if (index) {
        if (hasDefault || hasHook)
          throw column.error('so it cannot have a default or a transformer.')
        if (this.columns.some((other) => other.name === name && other.source.name !== source.name))
          throw column.error('and of another column. Give each a field and an index of its own.')
        continue
      }
      if (hasDefault) throw column.refusal('a default in the schema')
      // Beside a unique index, the key only lets the ORM take the column for a row's key.
      if (field.deterministic || column.writesLegacy) continue
      if (!uniqueKeys.every((key) => this.#isHeldByIndex(key, column))) {
        throw column.error(
          'differently each time, so a unique key on it would let duplicates in. Make it deterministic, or give it a blind index that is unique in the same way.',
        )
      }
    }
    return this
  }

  #checkReplaced({ plain, field, title }: GuardedColumn<H>): void {
    if (plain === undefined) {
      throw invalidArgument(
        `The column ${title} replaces "${field.from?.name}", and the schema has no ordinary column of that name. Keep it there for as long as the declaration has from.`,
      )
    }
    const { hasDefault, hasHook, hasLocalTimes, unixTime } = this.#factsOf(plain.holder)
    if (hasDefault) throw plain.refusal('a default in the schema')
    if (hasHook && plain.leader !== plain)
      throw plain.error('and follows it, so it cannot have a default or a transformer.')
    if (hasLocalTimes && field.type === 'date')
      throw plain.error(
        'and holds local times with no zone, which migrate would take for UTC. Convert it to a type with a zone first.',
      )
    if (unixTime && unixTime !== field.from?.unixTime)
      throw plain.error(`and counts ${unixTime}, so declare ${title} with unixTime: '${unixTime}'.`)
    if (
      field.from?.unixTime &&
      !unixTime &&
      this.#plainTable().named(plain.name)?.kind === 'integer'
    )
      throw plain.error(
        `and takes numbers, not dates. Declare ${title} with type: 'integer' and no unixTime.`,
      )
  }

  /**
   * Through a second definition of the table without a field, plaintext would be written and
   * searched for. `otherTitle` is for the message.
   */
  checkAgrees(other: TableGuard<H>, otherTitle: string): void {
    for (const column of this.encrypted) {
      const ours = signatureOf(column.field)
      if (other.signatures.every(([name, theirs]) => name !== column.name || theirs === ours))
        continue
      throw column.error(
        `but ${otherTitle} has the same column of the same table without that field. Give both the same field, or leave the column out of one.`,
      )
    }
  }

  /** The cells that a write of some columns must set: a value never goes without those that follow it. */
  needs(isWritten: (column: GuardedColumn<H>) => boolean): GuardedColumn<H>[] {
    const cells: GuardedColumn<H>[] = []
    for (const { leader } of this.encrypted) {
      const group = this.written.filter((column) => column.leader === leader)
      if (isWritten(leader)) {
        cells.push(...group)
        continue
      }
      const alone = group.find(isWritten)
      if (alone === undefined) continue
      const hint = alone.index
        ? ''
        : ' The declaration has filled: true once the application uses the encrypted column, and not before.'
      throw alone.error(`so it cannot be written alone. Write ${leader.title} instead.${hint}`)
    }
    return cells
  }

  /**
   * Those whose cells a row's values give. A plain column that leads is left to the ORM. `undefined`
   * is no value, nor is NULL in a column of a new row that follows another.
   */
  filledBy(valueIn: (column: GuardedColumn<H>) => unknown, kind: Write): GuardedColumn<H>[] {
    const isWritten = (column: GuardedColumn<H>): boolean =>
      column.leader !== column && kind !== 'update'
        ? valueIn(column) != null
        : valueIn(column) !== undefined
    return this.needs(isWritten).filter((column) => !column.isPlain || column.leader !== column)
  }

  /** The cells to store for a row. What it brings for a column that follows is replaced, as it may be stale. */
  seal(valueIn: (column: GuardedColumn<H>) => unknown, kind: Write, target?: Target<H>): Cells<H> {
    const values = new Map(this.written.map((column) => [column, valueIn(column)]))
    const filled = this.filledBy((column) => values.get(column), kind)
    return new Map(
      filled.map((column) => [column, column.seal(values.get(column.leader), kind, target)]),
    )
  }

  /** The column that stands for a guarded one in the key by which a write finds its row, if one can. */
  keyFor(column: GuardedColumn<H>): GuardedColumn<H> | undefined {
    const stable = column.stableColumns
    return stable.find((one) => this.#isUnique(one)) ?? stable[0]
  }

  /** The names of the columns by which an upsert must find its row, for those that it gave. */
  conflictKeys(names: readonly string[]): string[] {
    return names.map((name) => {
      const column = this.named(name)
      const key = column && this.keyFor(column)
      if (column && !key) throw column.source.refusal('the key of an upsert')
      return key?.name ?? name
    })
  }

  /** For a write that any unique key can stop. Only those on a column that `hasValue` can. */
  checkAnyConflict(hasValue: (source: GuardedColumn<H>) => boolean): void {
    for (const source of this.encrypted.filter(hasValue)) {
      const unique = [source, ...source.indexes].filter((column) => this.#isUnique(column))
      const stable = source.stableColumns
      // Any other would miss a row under another key, or take a stale token for its row.
      const holds = (column: GuardedColumn<H>): boolean =>
        stable.includes(column) || (column === source && unique.some((one) => stable.includes(one)))
      if (unique.every(holds)) continue
      const early = stable.includes(source) && unique.find(({ index }) => index?.key)
      if (early && this.#tableFacts().isFromCatalogue) continue
      if (early)
        throw early.error(
          'and may hold stale tokens. Make it unique only once it is declared filled.',
        )
      throw source.refusal('the key of an upsert')
    }
  }
}

export type Cells<H> = Map<GuardedColumn<H>, unknown>
