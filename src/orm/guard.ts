// Every rule about a table with encrypted columns, in no ORM's terms. An adapter describes its
// schema to a guard, and asks it about each row, condition and other use that it finds in a query.
import { FULL_TOKEN_LENGTH } from '../columns/blind-index.js'
import { BLIND_SPOT } from '../columns/field.js'
import type { Output, Stored } from '../envelope/index.js'
import { type EversealError, invalidArgument } from '../errors.js'
import { platform } from '../platform/index.js'
import { type AnyField, type AnyIndex, forDriver, isDocument } from './fields.js'
import type { Condition, Predicate } from './predicate.js'

export type Row = Record<string, unknown>

/** One column of a table. `H` is the ORM's own object for it. */
export interface Description<H> {
  readonly holder: H
  /** In the database. */
  readonly name: string
  /** For messages, as the application names it. */
  readonly title: string
  /** Set if it is encrypted. */
  readonly field: AnyField | undefined
  /** Its SQL type, if the database is MySQL or MariaDB. */
  readonly mysqlType: string | undefined
  /** Whether the width in that type is only the ORM's default, which many a table has outgrown. */
  readonly isWidthAssumed?: boolean
}

export type Storage = Output | 'document'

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

/** What only plaintext could be used for, and what to do instead. */
const REMEDIES = {
  'LIKE or another pattern': 'Add a blind index on the part that you search by.',
  'a range': 'Keep a coarse copy in a plain column, or filter the rows after reading them.',
  ordering: 'Sort the rows after reading them.',
  'grouping or DISTINCT': 'Group the rows after reading them.',
  'an aggregate': 'Read the values, and work it out from those.',
  'an SQL expression': 'Read the value, change it, and write it back.',
  'a comparison with another column': 'Read both, and compare their values.',
  'the key of an upsert': 'Find the row first, and use its primary key.',
  'a primary or foreign key': 'Leave keys unencrypted, since a rotation changes the stored value.',
  'a default in the schema': 'Have the application supply the value, so that it is encrypted.',
  'a placeholder': 'Pass the value itself.',
} as const

export type Use = keyof typeof REMEDIES

export const isUse = (text: string): text is Use => text in REMEDIES

const BLIND_SPOTS = {
  readers:
    'has legacy readers, so a search could miss rows that are not migrated yet. Take them away once "everseal scan --check" passes.',
  resolver:
    'has a keyring with resolveKey, so a search could miss rows under the keys that it loads.',
}

const MYSQL_SIZES: Record<string, number> = { tiny: 2 ** 8, '': 2 ** 16, medium: 2 ** 24 }

/** In bytes. MySQL cuts a longer value short under INSERT IGNORE, and outside its strict mode. */
function capacityOf(mysqlType: string | undefined): number {
  const [, size] = /^(\w*)(?:text|blob)\b/i.exec(mysqlType ?? '') ?? []
  const [, width] = /\((\d+)\)/.exec(mysqlType ?? '') ?? []
  return width ? Number(width) : (MYSQL_SIZES[size?.toLowerCase() ?? 'long'] ?? Infinity) - 1
}

/** A column in which equal values need not look equal: an encrypted one, or a blind index. */
export class GuardedColumn<H = unknown> {
  readonly holder: H
  readonly name: string
  readonly title: string
  readonly field: AnyField
  /** Set for a blind index. */
  readonly index: AnyIndex | undefined
  /** The encrypted column whose values it stands for, which may be itself. */
  readonly source: GuardedColumn<H>
  /** Those of an encrypted column's indexes that the table has. */
  readonly indexes: GuardedColumn<H>[] = []
  readonly #capacity: number
  readonly #isWidthAssumed: boolean

  constructor(given: Description<H>, field: AnyField, source?: GuardedColumn<H>) {
    this.holder = given.holder
    this.name = given.name
    this.title = given.title
    this.field = field
    this.index = source && field.indexes?.[given.name]
    this.source = source ?? this
    this.#capacity = capacityOf(given.mysqlType)
    this.#isWidthAssumed = given.isWidthAssumed === true
  }

  get storage(): Storage {
    return this.index?.output ?? (isDocument(this.field) ? 'document' : this.field.output)
  }

  /** An error that begins with what the column is. */
  error(rest: string): EversealError {
    const kind = this.index ? `a blind index of ${this.source.title}` : 'encrypted'
    return invalidArgument(`The column ${this.title} is ${kind}, ${rest}`)
  }

  /** It holds even while there is one key, so that nothing starts to fail when a rotation begins. */
  refusal(use: Use): EversealError {
    if (!this.index) return this.error(`so it cannot be used for ${use}. ${REMEDIES[use]}`)
    return this.error(
      `whose tokens differ from key to key, so it cannot be used for ${use}. ` +
        'Filter on the encrypted column itself, or work on the values after reading them.',
    )
  }

  /** What this column stores for a value of its source. A document stays an object. */
  seal(value: unknown, kind?: Write): unknown {
    const cell = forDriver(this.index ? this.index.token(value) : this.field.encryptSync(value))
    if (cell == null || this.#capacity === Infinity) return cell
    if (this.#isWidthAssumed && kind !== 'insert or ignore') return cell
    const text = this.storage === 'document' ? JSON.stringify(cell) : cell
    const length = typeof text === 'string' ? platform.utf8Length(text) : text.length
    if (length <= this.#capacity) return cell
    throw invalidArgument(
      `The column ${this.title} holds ${this.#capacity} bytes, and this value takes ${length} once it is encrypted. Widen the column, or give the schema its real type.`,
    )
  }

  open(cell: unknown): unknown {
    return this.field.decryptSync(cell as Stored)
  }

  /** For an ORM that can wait, which a slow KDF or an async reader needs. */
  openAsync(cell: unknown): Promise<unknown> {
    return this.field.decrypt(cell as Stored)
  }

  /** It throws where the predicate would give other rows than the condition does on plaintext. */
  compare(condition: Condition, isNegated = false): Predicate<GuardedColumn<H>> {
    switch (condition.op) {
      case 'null':
        return { op: 'null', column: this, isNegated }
      case 'not':
        return this.compare(condition.of, !isNegated)
      case 'stored': {
        const { tokens } = condition
        return { op: 'in', column: this, isNegated, size: tokens.length, tokens: () => tokens }
      }
      case 'equals': {
        const { values, migratedOnly = false } = condition
        const column = values.some((value) => value != null) ? this.#searched(migratedOnly) : this
        const maker = column.index ?? this.field
        // NULL stays in the list, where it makes a miss unknown, just as it does on plaintext.
        const tokens = () =>
          values.flatMap((value) => (value == null ? [null] : maker.tokens(value).map(forDriver)))
        return { op: 'in', column, isNegated, size: values.length, tokens }
      }
      default: {
        const of = condition.of.map((part) => this.compare(part, isNegated))
        return { op: (condition.op === 'and') === isNegated ? 'or' : 'and', of }
      }
    }
  }

  /** The column whose tokens are equal just where this one's values are. */
  #searched(migratedOnly: boolean): GuardedColumn<H> {
    const { field, title } = this
    const column = field.deterministic ? this : this.indexNamed(this.#indexForEquality())
    const blindSpot = field[BLIND_SPOT]
    if (blindSpot === undefined || migratedOnly) return column
    throw invalidArgument(
      `The column ${title} ${BLIND_SPOTS[blindSpot]} To search the other rows alone, use matches() or an index's tokens().`,
    )
  }

  /** A named normaliser says which spellings are the same value. A function may keep only a part of it. */
  #indexForEquality(): string {
    const all = Object.entries(this.field.indexes ?? {})
    const whole = all.filter(
      ([, { bytes, normalize }]) => bytes === FULL_TOKEN_LENGTH && typeof normalize !== 'function',
    )
    const exact = whole.find(([, { normalize }]) => normalize === undefined)
    const agree = whole.every(([, { normalize }]) => normalize === whole[0]?.[1].normalize)
    const [name] = exact ?? (agree ? whole[0] : undefined) ?? []
    if (name !== undefined) return name

    let advice = 'Make it deterministic, or declare a blind index for it.'
    if (isDocument(this.field)) advice = 'Keep what you search by in a column of its own.'
    else if (all.length > 0) {
      advice =
        'Its blind indexes are truncated, have a normalize function, or differ on what is equal. Filter on the column of one, with its tokens().'
    }
    throw this.error(`and has no index for equality. ${advice}`)
  }

  indexNamed(name: string): GuardedColumn<H> {
    const column = this.indexes.find((index) => index.name === name)
    if (column) return column
    throw invalidArgument(
      `The column ${this.title} has a blind index in "${name}", and the schema has no ordinary column of that name. Add one.`,
    )
  }
}

/** Two fields write the same things to a column, and to its indexes, only if these are equal. */
function signatureOf({ label, deterministic, paths, indexes = {} }: AnyField): string {
  const labels = Object.entries(indexes).map(([name, index]) => [name, index.label])
  return JSON.stringify([label, deterministic, paths, labels])
}

export class TableGuard<H = unknown> {
  readonly encrypted: GuardedColumn<H>[] = []
  /** Each encrypted column, followed by its indexes. */
  readonly columns: GuardedColumn<H>[] = []
  /** Each of the table's columns, with what writes it. That is empty for a plain one. */
  readonly signatures: [name: string, signature: string][] = []
  readonly #factsOf: (holder: H) => SchemaFacts

  /** It refuses nothing yet, since a view or a subquery may show only a part of a table. */
  constructor(columns: readonly Description<H>[], factsOf: (holder: H) => SchemaFacts) {
    this.#factsOf = factsOf
    for (const given of columns) {
      const { name, field } = given
      this.signatures.push([name, field ? signatureOf(field) : ''])
      if (field === undefined) continue
      const source = new GuardedColumn(given, field)
      for (const other of columns) {
        if (!other.field && Object.hasOwn(field.indexes ?? {}, other.name))
          source.indexes.push(new GuardedColumn(other, field, source))
      }
      this.encrypted.push(source)
      this.columns.push(source, ...source.indexes)
    }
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
    for (const source of this.encrypted)
      for (const name of Object.keys(source.field.indexes ?? {})) source.indexNamed(name)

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
      if (!field.deterministic && !uniqueKeys.every((key) => this.#isHeldByIndex(key, column))) {
        throw column.error(
          'differently each time, so a unique key on it would let duplicates in. Make it deterministic, or give it a blind index that is unique in the same way.',
        )
      }
    }
    return this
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

  /** The cells that a write of some columns must set: a value never goes without its tokens. */
  needs(isWritten: (column: GuardedColumn<H>) => boolean): GuardedColumn<H>[] {
    return this.encrypted.flatMap((source) => {
      if (isWritten(source)) return [source, ...source.indexes]
      const alone = source.indexes.find(isWritten)
      if (alone) throw alone.error(`so it cannot be written alone. Write ${source.title} instead.`)
      return []
    })
  }

  /** Those that a row's values fill. `undefined` is no value, nor is an index's NULL in a new row. */
  filledBy(valueIn: (column: GuardedColumn<H>) => unknown, kind: Write): GuardedColumn<H>[] {
    return this.needs((column) =>
      column.index && kind !== 'update' ? valueIn(column) != null : valueIn(column) !== undefined,
    )
  }

  /** The cells to store for a row. A token that the row brings is replaced, as it may be stale. */
  seal(valueIn: (column: GuardedColumn<H>) => unknown, kind: Write): Cells<H> {
    const values = new Map(this.columns.map((column) => [column, valueIn(column)]))
    const filled = this.filledBy((column) => values.get(column), kind)
    return new Map(filled.map((column) => [column, column.seal(values.get(column.source), kind)]))
  }

  /**
   * An upsert would miss a row under another key. `keys` are the names of the columns that it finds
   * a row by, or `'any'` where every unique key can conflict. Only a column that `hasValue` can.
   */
  checkConflict(
    keys: readonly string[] | 'any',
    hasValue: (source: GuardedColumn<H>) => boolean,
  ): void {
    const key = this.columns.find((column) =>
      keys === 'any'
        ? hasValue(column.source) && this.#isUnique(column)
        : keys.includes(column.name),
    )
    if (key) throw key.source.refusal('the key of an upsert')
  }
}

export type Write = 'insert' | 'insert or ignore' | 'update'
export type Cells<H> = Map<GuardedColumn<H>, unknown>

/** In bytes. PostgreSQL cuts a longer name short, between characters, and MySQL does so later. */
const LONGEST_NAME = 63

/** The database may answer under the beginning of a long name, with which a shorter name may begin too. */
function keyFor(name: string, row: Row): string | undefined {
  if (Object.hasOwn(row, name)) return name
  const isCut = (key: string): boolean => {
    const [next = ''] = name.slice(key.length)
    return name.startsWith(key) && platform.utf8Length(key + next) > LONGEST_NAME
  }
  return Object.keys(row).filter(isCut).sort().at(-1)
}

/** Decrypts rows in place. `selected` has their encrypted columns, by the names that the query gave. */
export function openRows<H>(
  rows: readonly Row[],
  selected: Iterable<readonly [name: string, column: GuardedColumn<H>]>,
  open: (cell: unknown, column: GuardedColumn<H>) => unknown,
): void {
  const columns = new Map([...selected].map(([name, one]) => [keyFor(name, rows[0] ?? {}), one]))
  for (const [key, column] of columns)
    if (key !== undefined) for (const row of rows) row[key] = open(row[key], column)
}
