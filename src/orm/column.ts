import { isWhole } from '../columns/blind-index.js'
import { type Place, readPaths } from '../columns/document.js'
import { SEARCH } from '../columns/field.js'
import { isSpelt, spellDate, VALUE_TYPES } from '../columns/value-types.js'
import {
  formOf,
  LEAST_LENGTH,
  MAGIC,
  MAGIC_BASE64,
  type Output,
  type Stored,
} from '../envelope/index.js'
import { type EversealError, invalidArgument } from '../errors.js'
import { platform } from '../platform/index.js'
import type { Casing } from './collation.js'
import { type AnyField, type AnyIndex, forDriver, isDocument } from './fields.js'
import { keysWhere, likeTest, type RangeOperator, rangeTest } from './filter.js'
import { ColumnInRow, type PlainTable, type Target } from './in-row.js'
import type { Named, Scope } from './plain.js'
import {
  type Among,
  type Condition,
  type Equals,
  equals,
  type Filter,
  negate,
  type Predicate,
} from './predicate.js'

export interface Description<H> extends Named<H> {
  /** Set if it is encrypted. */
  readonly field: AnyField | undefined
  /** Its SQL type, if the database is MySQL or MariaDB. */
  readonly mysqlType: string | undefined
  /** Whether the width in that type is only the ORM's default, which many a table has outgrown. */
  readonly isWidthAssumed?: boolean
  /** Whether it holds days, and the ORM would take a Date for its day in the local zone. */
  readonly hasLocalDays?: boolean
}

export type Storage = Output | 'document'

export type Write = 'insert' | 'insert or ignore' | 'update'

/** What only plaintext could be used for, and what to do instead. */
const REMEDIES = {
  'LIKE or another pattern':
    "A read can use LIKE on text that is declared with filter. Or index the part that you search by, and filter on that index's column with its tokens().",
  'a range':
    'A read can use one on numbers or dates that are declared with filter. Or keep a coarse copy in a plain column.',
  ordering: 'Sort the rows after reading them.',
  'grouping or DISTINCT': 'Group the rows after reading them.',
  'an aggregate': 'Read the values, and work it out from those.',
  'an SQL expression': 'Read the value, change it, and write it back.',
  'an expression or an operator': 'Read the value, change it, and write it back whole.',
  'a comparison with another column': 'Read both, and compare their values.',
  'the key of an upsert': 'Find the row first, and use its primary key.',
  'a primary or foreign key': 'Leave keys unencrypted, since a rotation changes the stored value.',
  'a default in the schema': 'Have the application supply the value, so that it is encrypted.',
  'a placeholder': 'Pass the value itself.',
} as const

export type Use = keyof typeof REMEDIES

export const isUse = (text: string): text is Use => text in REMEDIES

/** What becomes possible once a value has one token for good. */
const NEED_ONE_TOKEN: readonly Use[] = ['grouping or DISTINCT', 'the key of an upsert']

/** LIKE may ignore case, so the length is what keeps "evslin@example.com" out. */
const ENVELOPE_PATTERN = `${MAGIC_BASE64.padEnd(LEAST_LENGTH.text, '_')}%`
const AFTER_MAGIC = MAGIC.map((byte, i) => (i === MAGIC.length - 1 ? byte + 1 : byte))

const FOLD_CASE: readonly unknown[] = ['lowercase', 'unaccented']
const UNTIL_FILLED = 'Follow "everseal plan" until it says to set filled: true on'

const isLiteral = (pattern: unknown): pattern is string =>
  typeof pattern === 'string' && !pattern.replace(/\\./gs, '').includes('%')

const MYSQL_SIZES: Record<string, number> = { tiny: 2 ** 8, '': 2 ** 16, medium: 2 ** 24 }

/** In bytes. MySQL cuts a longer value short under INSERT IGNORE, and outside its strict mode. */
function capacityOf(mysqlType: string | undefined): number {
  const [, size] = /^(\w*)(?:text|blob)\b/i.exec(mysqlType ?? '') ?? []
  const [, width] = /\((\d+)\)/.exec(mysqlType ?? '') ?? []
  return width ? Number(width) : (MYSQL_SIZES[size?.toLowerCase() ?? 'long'] ?? Infinity) - 1
}

/** `JSON.stringify` would make nothing of a Map or a Set, and `null` of NaN. */
function refuseLoss(_: string, value: unknown): unknown {
  const isLost =
    typeof value === 'number'
      ? !Number.isFinite(value)
      : typeof value === 'object' && !Array.isArray(value) && Symbol.iterator in Object(value)
  if (isLost) throw new TypeError()
  return value
}

/** An ORM or a driver would read a time with no zone as local, and we read it as UTC. */
const isLocalTime = (text: unknown, read: unknown): boolean =>
  read instanceof Date && /[T ][\d:.]+ ?$/.test(`${text}`) && Date.parse(`${text}`) !== +read

/**
 * A column that a write must keep in step with others. It is an encrypted one, a blind index, or the
 * plain one that an encrypted one replaces. In the first two, equal values need not look equal.
 */
export class GuardedColumn<H = unknown> extends ColumnInRow<H> {
  /** Set for a blind index. */
  readonly index: AnyIndex | undefined
  /** Whether it is the plain column that the field's `from` names. */
  readonly isPlain: boolean
  /** The encrypted column whose values it stands for, which may be itself. */
  readonly source: GuardedColumn<H>
  /** Those of an encrypted column's indexes that the table has. */
  readonly indexes: GuardedColumn<H>[] = []
  /** The plain column that an encrypted one replaces, if the table has it. */
  plain: GuardedColumn<H> | undefined
  readonly #capacity: number
  readonly #given: Description<H>

  constructor(
    given: Description<H>,
    field: AnyField,
    table: () => PlainTable<H>,
    source?: GuardedColumn<H>,
  ) {
    super(given, field, table)
    this.index = source && field.indexes?.[given.name]
    this.isPlain = source !== undefined && this.index === undefined
    this.source = source ?? this
    this.#capacity = this.isPlain ? Infinity : capacityOf(given.mysqlType)
    this.#given = given
  }

  get storage(): Storage {
    return this.index?.output ?? (isDocument(this.field) ? 'document' : this.field.output)
  }

  /** The column to which the application gives the value that this one is filled from. */
  get leader(): GuardedColumn<H> {
    return (this.field.from?.leads && this.source.plain) || this.source
  }

  get writesLegacy(): boolean {
    return this.search?.writesLegacy === true
  }

  /** It throws if the old form cannot be written to this database. */
  checkOldForm(): void {
    if (this.writesLegacy && !this.#keepsValues) this.search?.oldForm?.checkSpelling()
  }

  error(rest: string): EversealError {
    const role = this.isPlain ? 'being replaced by' : 'a blind index of'
    const kind = this.source === this ? 'encrypted' : `${role} ${this.source.title}`
    return invalidArgument(`The column ${this.title} is ${kind}, ${rest}`)
  }

  /** It holds even while there is one key, so that nothing starts to fail when a rotation begins. */
  refusal(use: Use): EversealError {
    if (!this.index) return this.error(`so it cannot be used for ${use}. ${this.#remedyFor(use)}`)
    const why = this.index.key ? 'so it' : 'whose tokens differ from key to key, so it'
    return this.error(
      `${why} cannot be used for ${use}. Filter on the encrypted column itself, or work on the values after reading them.`,
    )
  }

  /** Whether the database can copy the cells of a column with that field into this one as they are. */
  takesCellsOf(field: AnyField | undefined): boolean {
    return field === this.field && !field.from && this.needs.all.length === 0
  }

  badCopy(): EversealError {
    return this.error(
      'so an insert from a select can only copy it between columns of the same field, with its blind indexes. Read the rows, and insert their values.',
    )
  }

  unfitUnion(): EversealError {
    return this.error('so a union can only put it with the same field. Run the selects one by one.')
  }

  #remedyFor(use: Use): string {
    if (!NEED_ONE_TOKEN.includes(use) || this.stableColumns.length > 0) return REMEDIES[use]
    const keyed = this.indexes.find(({ index }) => index?.key && isWhole(index))
    if (keyed) return `${UNTIL_FILLED} ${this.field.from?.leads ? 'the column' : keyed.name}.`
    return `${REMEDIES[use]} Or give it a blind index that names an index key.`
  }

  /** It takes what a plain column of its type does: the text of a date or a number, and any object as JSON. */
  #valueOf(given: unknown): unknown {
    const { type: name = 'text' } = this.field
    const type = VALUE_TYPES[name]
    if (!isSpelt(type) || given == null || type.holds(given)) return given
    try {
      const text = name === 'json' ? JSON.stringify(given, refuseLoss) : given
      const parsed = typeof text === 'string' ? type.read(text, false) : undefined
      if (parsed?.isExact && !isLocalTime(given, parsed.value)) return parsed.value
    } catch {
      // Its message could quote the value.
    }
    const zone = name === 'date' ? ' Outside UTC, the text of a time needs its zone.' : ''
    throw this.error(`and takes ${type.description}.${zone}`)
  }

  /** What this column stores for a value of its leader. A document stays an object. */
  seal(given: unknown, kind?: Write, target?: Target<H>): unknown {
    if (this.isPlain) {
      // A day comes out of an envelope as its midnight in UTC.
      const day = this.#given.hasLocalDays && given instanceof Date && spellDate(given)
      return day && !day.includes('T') ? day : given
    }
    const value = this.#valueOf(given)
    const cell = value == null ? value : forDriver(this.#cellFor(value, target))
    if (cell == null || this.#capacity === Infinity) return cell
    if (this.#given.isWidthAssumed && kind !== 'insert or ignore') return cell
    const text = this.storage === 'document' ? JSON.stringify(cell) : cell
    const length = typeof text === 'string' ? platform.utf8Length(text) : (text as Stored).length
    if (length <= this.#capacity) return cell
    throw invalidArgument(
      `The column ${this.title} holds ${this.#capacity} bytes, and this value takes ${length} once it is encrypted. Widen the column, or give the schema its real type.`,
    )
  }

  /** Whether plaintext is stored with a type of its own, and not as its text. */
  get #keepsValues(): boolean {
    const { type = 'text' } = this.field
    return this.needs.family === 'mongodb' && isSpelt(VALUE_TYPES[type])
  }

  /** Without a `target`, a field that needs one refuses. */
  #cellFor(value: unknown, target: Target<H> | undefined): unknown {
    if (!this.index && this.writesLegacy && this.search?.oldForm?.isValue && this.#keepsValues) {
      if (typeof value !== 'string' || !formOf(value)) return value
      throw this.error('and this value would be taken for an envelope while plaintext is written.')
    }
    if (!this.isBound || this.index?.key || !target)
      return this.index ? this.index.token(value) : this.field.encryptSync(value)
    const { run, textOf } = target
    if (!textOf) return { text: '', bytes: new Uint8Array(), document: {} }[this.storage]
    const [field, key] = this.inRow(run, textOf)
    return this.index ? field.indexes?.[this.name]?.token(value) : field.encryptSync(value, key)
  }

  /**
   * The columns in which a value has one cell, whatever the key, so that the database itself can
   * tell which rows are equal. They can stand in for this one in a unique key or a grouping.
   */
  get stableColumns(): GuardedColumn<H>[] {
    const keyed = this.source.indexes.filter(({ index }) => index?.key && isWhole(index))
    const { oldForm, writesLegacy } = this.search ?? {}
    const filled = keyed.filter(
      ({ index }) => !this.field.from?.leads && (!oldForm || index?.filled),
    )
    if (this.index) return filled.filter((one) => one === this)
    // Envelopes are not written until an index is filled, so until then the old form will do.
    const isOld = filled.length === 0 && keyed.length > 0 && writesLegacy && oldForm?.isUniform
    return isOld ? [this] : filled
  }

  /** The column to group by. A query must then take this one's value from any row of each group. */
  groupedAs(): GuardedColumn<H> {
    if (this.source === this && this.needs.all.length > 0)
      throw this.error('and needs other cells of its row, so a query cannot group by it.')
    const stable = this.stableColumns
    const column = stable.length === 1 ? stable[0] : this.#exactestOf(stable)
    if (column) return column
    throw this.refusal('grouping or DISTINCT')
  }

  /** The one value that an ILIKE pattern stands for. `_` counts as itself, as it is meant in an address. */
  valueLike(pattern: unknown): string {
    if (!isLiteral(pattern)) throw this.refusal('LIKE or another pattern')
    return pattern.replace(/\\(.)/gs, '$1')
  }

  /** What some keys lead to in a document. Undefined if that may hold encrypted leaves, or it is no document. */
  partAt(steps: readonly string[]): 'plain' | 'encrypted' | undefined {
    if (this.storage !== 'document') return undefined
    let place: Place | undefined = readPaths(this.field.paths, 'paths')
    for (const step of steps) {
      // Any other step may count from the end of an array, or stand for all of it.
      if (!/^(?!last$)\w[\w-]*$/.test(step) || place?.isLeaf) break
      place = place?.child(step)
    }
    return place ? (place.isLeaf ? 'encrypted' : undefined) : 'plain'
  }

  get hasFilter(): boolean {
    return this.source === this && this.settings.maxRows !== undefined
  }

  /** The condition for LIKE, or for ILIKE. A look-up goes through an index where there is one. */
  like(pattern: unknown, ignoresCase: boolean, by: Casing = 'lower'): Condition {
    const use = 'LIKE or another pattern'
    const mayLookUp = !this.hasFilter || this.#foldedIndex() !== undefined
    if (ignoresCase && mayLookUp && isLiteral(pattern))
      return equals([this.valueLike(pattern)], true)
    const isText = (this.field.type ?? 'text') === 'text' && typeof pattern === 'string'
    if (!this.hasFilter || !isText) throw this.refusal(use)
    const test = likeTest(pattern, this.needs.family)
    return {
      op: 'filter',
      use,
      pattern: { text: pattern, casing: ignoresCase ? by : undefined },
      test,
    }
  }

  /** Not for text, whose order is a collation's. */
  range(operator: RangeOperator, bound: unknown): Condition {
    const { type = 'text' } = this.field
    if (!this.hasFilter || type === 'text') throw this.refusal('a range')
    if (bound == null) return equals([null])
    if (Number.isNaN(bound)) throw this.error('and a range on it cannot end at NaN.')
    const isNumber = type !== 'date' && typeof bound === 'number'
    const test = rangeTest(operator, isNumber ? bound : this.#valueOf(bound), this.needs.family)
    return { op: 'filter', use: 'a range', test }
  }

  /** No row meets it. */
  get never(): Predicate<GuardedColumn<H>> {
    const isNull = { op: 'null', column: this, isNegated: false } as const
    return { op: 'and', of: [isNull, negate<GuardedColumn<H>>(isNull)] }
  }

  /**
   * It throws where the predicate would give other rows than the condition does on plaintext. `scopeOf`
   * is called only as the predicate's tokens or keys are asked for.
   */
  compare(condition: Condition, scopeOf: () => Scope<H>): Predicate<GuardedColumn<H>> {
    const test = { column: this, isNegated: false }
    switch (condition.op) {
      case 'null':
        return { ...test, op: 'null' }
      case 'not':
        return negate(this.compare(condition.of, scopeOf))
      case 'stored':
        return { ...test, op: 'in', size: condition.tokens.length, tokens: () => condition.tokens }
      case 'equals':
        return this.#equals(condition, scopeOf)
      case 'filter':
        return this.#filter(condition, scopeOf)
    }
    const filters = condition.of.filter(
      (part): part is Filter => part.op === 'filter' && !part.pattern,
    )
    if (filters.length < 2 || filters.length < condition.of.length)
      return { op: condition.op, of: condition.of.map((part) => this.compare(part, scopeOf)) }
    // One pass serves both ends of a range.
    const each = condition.op === 'and' ? 'every' : 'some'
    const both: Filter['test'] = (...given) => filters[each]((one) => one.test(...given))
    return this.#filter({ ...(filters[0] as Filter), test: both }, scopeOf)
  }

  #filter(filter: Filter, scopeOf: () => Scope<H>): Predicate<GuardedColumn<H>> {
    if (this.field.from?.leads) throw this.#notFilled()
    const [column, other] = this.needs.primaryKey
    if (!column?.kind || other)
      throw this.error(
        'and a filter on it needs a primary key of one integer, UUID or text column.',
      )
    const keys = (): unknown[] => {
      const scope = scopeOf()
      const { run, read, isWrite } = scope
      if (isWrite || read === undefined) {
        throw this.error(
          `so it can be used for ${filter.use} only in the conditions of a read from its table that runs by itself. Find the rows first, and use their keys.`,
        )
      }
      const maxRows = this.settings.maxRows as number
      return run.answer(() => keysWhere(this, { ...scope, read }, filter, maxRows))
    }
    const found = { op: 'keys', column, isNegated: false, keys } as Predicate<GuardedColumn<H>>
    // It is false for any cell, and unknown for NULL, as the condition itself would be.
    const empty = forDriver(this.storage === 'bytes' ? new Uint8Array() : '')
    const isEmpty = this.compare({ op: 'stored', tokens: [empty] }, scopeOf)
    return { op: 'or', of: [found, { op: 'and', of: [isEmpty, negate(isEmpty)] }] }
  }

  /** How to make the tokens that `column` has for a value, in the rows that a query can find. */
  #tokensIn(column: GuardedColumn<H>, scopeOf: () => Scope<H>): (value: unknown) => Stored[] {
    const of = (field: AnyField): ((value: unknown) => Stored[]) =>
      field.indexes?.[column.name]?.tokens ?? field[SEARCH]?.().envelopesOf ?? field.tokens
    const { tenant } = this.needs
    if (!tenant || column.index?.key) return of(this.field)
    const { run, pinned } = scopeOf()
    const ids = pinned(tenant)?.map((id) => tenant.spell(id))
    if (!ids?.length || !ids.every((id) => id !== undefined)) {
      throw this.error(
        `under its tenant's keyset, so a search needs the tenant beside it, as a condition that ${tenant.title} equals a value. Or give it a blind index that names an index key.`,
      )
    }
    run.require(this.tenantCache, ids)
    const makers = ids.map((id) => of(this.fieldOf(run, id)))
    return (value) => makers.flatMap((tokensOf) => tokensOf(value))
  }

  #notFilled(): EversealError {
    return this.error(`and may not be filled yet. Search the column "${this.field.from?.name}".`)
  }

  #equals(condition: Equals, scopeOf: () => Scope<H>): Predicate<GuardedColumn<H>> {
    const { values, ignoresCase = false, migratedOnly } = condition
    const isLate = typeof values === 'function'
    const among = (
      column: GuardedColumn<H>,
      prepare: () => (value: unknown) => Stored[],
    ): Among<GuardedColumn<H>> => ({
      op: 'in',
      column,
      isNegated: false,
      size: isLate ? 1 : values.length,
      // NULL stays in the list, where it makes a miss unknown, just as it does on plaintext.
      tokens: () => {
        const formsOf = prepare()
        return (isLate ? values() : values).flatMap((value) =>
          value == null ? [null] : formsOf(this.#valueOf(value)).map(forDriver),
        )
      },
    })
    if (!isLate && values.every((value) => value == null)) return among(this, () => () => [])

    const { oldForm, hasResolver } = this.search ?? {}
    const column = this.#searched(ignoresCase)
    const byToken = among(column, () => this.#tokensIn(column, scopeOf))
    if (migratedOnly) return byToken
    if (hasResolver)
      throw this.#blindSpot(
        'has a keyring with resolveKey, so a search could miss rows under the keys that it loads.',
      )
    if (this.field.from?.leads) throw this.#notFilled()
    if (oldForm === undefined) return byToken

    const isOnlyValues = oldForm.isPlain && this.#keepsValues
    if (isOnlyValues || (oldForm.isSearchable && (oldForm.isPlain || !ignoresCase))) {
      const formsOf = (value: unknown): Stored[] => [
        ...(isOnlyValues ? [] : oldForm.formsOf(value)),
        ...(this.#keepsValues ? [value as Stored] : []),
      ]
      // An old process may have left a token stale, so only an envelope is judged by one.
      const isSealed = this.#isSealed()
      const byValue = {
        ...among(this, () => formsOf),
        isLegacy: true,
        ignoresCase,
      }
      const sealed: Predicate<GuardedColumn<H>> = { op: 'and', of: [byToken, isSealed] }
      return {
        op: 'or',
        of: [{ op: 'and', of: [byValue, negate(isSealed)] }, column.index ? sealed : byToken],
      }
    }
    if (column.index?.filled) return byToken
    const remedy = column.index ? `${UNTIL_FILLED} ${column.name}, or take` : 'Take'
    throw this.#blindSpot(
      `has legacy readers whose rows a search cannot ask for, so it could miss rows that are not migrated yet. ${remedy} the readers away once "everseal scan --check" passes.`,
    )
  }

  #blindSpot(why: string): EversealError {
    const way = this.field.deterministic ? 'matches()' : "an index's tokens() on its own column"
    return invalidArgument(
      `The column ${this.title} ${why} To search the other rows alone, use ${way}.`,
    )
  }

  #isSealed(): Predicate<GuardedColumn<H>> {
    const test = { op: 'compare', column: this } as const
    if (this.storage !== 'bytes') return { ...test, operator: 'LIKE', operand: ENVELOPE_PATTERN }
    const from = { ...test, operator: '>=', operand: forDriver(MAGIC.slice()) } as const
    return { op: 'and', of: [from, { ...test, operator: '<', operand: forDriver(AFTER_MAGIC) }] }
  }

  /** Those with an index key come first, as a search through one needs no tenant. */
  #wholeIndexes(): GuardedColumn<H>[] {
    const whole = this.indexes.filter(({ index }) => isWhole(index as AnyIndex))
    const shared = this.settings.tenancy ? whole.filter(({ index }) => index?.key) : []
    return [...new Set([...shared, ...whole])]
  }

  #foldedIndex(): GuardedColumn<H> | undefined {
    const whole = this.#wholeIndexes()
    return FOLD_CASE.flatMap((name) => whole.filter(({ index }) => index?.normalize === name))[0]
  }

  /** The column whose tokens are equal just where this one's values are. */
  #searched(ignoresCase: boolean): GuardedColumn<H> {
    if (this.field.deterministic && !ignoresCase) return this
    const all = Object.keys(this.field.indexes ?? {}).map((name) => this.indexNamed(name))
    const column = ignoresCase ? this.#foldedIndex() : this.#exactestOf(this.#wholeIndexes())
    if (column) return column

    if (isDocument(this.field))
      throw this.error(
        'and has no index for equality. Keep what you search by in a column of its own.',
      )
    if (ignoresCase)
      throw this.error(
        "and has no index that ignores case. Declare one with normalize: 'lowercase'.",
      )
    const advice =
      all.length > 0
        ? 'Its blind indexes are truncated, have a normalize function, or differ on what is equal. Filter on the column of one, with its tokens().'
        : 'Make it deterministic, or declare a blind index for it.'
    throw this.error(`and has no index for equality. ${advice}`)
  }

  /** A named normaliser says which spellings are the same value, so the indexes must agree, or one have none. */
  #exactestOf(indexes: readonly GuardedColumn<H>[]): GuardedColumn<H> | undefined {
    const agree = indexes.every(({ index }) => index?.normalize === indexes[0]?.index?.normalize)
    return indexes.find(({ index }) => !index?.normalize) ?? (agree ? indexes[0] : undefined)
  }

  indexNamed(name: string): GuardedColumn<H> {
    const column = this.indexes.find((index) => index.name === name)
    if (column) return column
    throw invalidArgument(
      `The column ${this.title} has a blind index in "${name}", and the schema has no ordinary column of that name. Add one.`,
    )
  }
}
