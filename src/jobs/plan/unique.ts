// Keeps a unique column unique: the keys that its tokens need, and the rows that would collide in them.
import { createHash } from 'node:crypto'
import { isWhole } from '../../columns/blind-index.js'
import {
  type Cell,
  isList,
  isNative,
  isOversize,
  type PrimaryKey,
  type Row,
  type Table,
  type TableSchema,
  type UniqueIndex,
} from '../../stores/store.js'
import { isHeldByTokens, uniqueOn } from '../migrate/report.js'
import type { ColumnJob } from '../shared/job.js'
import { type Caveat, Failures } from '../shared/report.js'
import type { ColumnTarget, IndexTarget } from '../shared/target.js'

const namesOf = ({ name, from, indexes }: ColumnJob): string[] => [
  ...[name, from?.name ?? name],
  ...indexes.map((index) => index.name),
]

/** The plain columns that share a unique key with a declared one. */
export function besideInUniqueKeys(schema: TableSchema, columns: readonly ColumnJob[]): string[] {
  const own = columns.flatMap(namesOf)
  const indexed = columns.filter(({ indexes }) => indexes.length > 0).flatMap(namesOf)
  const all = indexed.flatMap((name) => uniqueOn(schema, name).flatMap((key) => key.columns))
  return all.filter((name) => !own.includes(name))
}

/**
 * The indexes whose tokens should be unique in place of the column. Of several with keys, one is
 * replacing another. A deterministic column needs none without a key.
 */
function standInsFor({ indexes, deterministic }: ColumnTarget): IndexTarget[] {
  const whole = indexes.filter(({ index }) => isWhole(index))
  const keyed = whole.filter(({ index }) => index.key)
  if (keyed.length === 0) return deterministic ? [] : whole.slice(0, 1)
  return keyed.filter(({ index }) => index.normalize === keyed[0]?.index.normalize)
}

/** The unique keys on tokens that the table lacks, each with the name of the one that it stands for. */
export function missingKeys(
  schema: TableSchema,
  target: ColumnTarget,
  all: readonly ColumnTarget[],
): UniqueIndex[] {
  const tokensFor = (name: string): string => {
    const owner = all.find((one) => (one.from ?? one).name === name || one.name === name)
    return (owner && standInsFor(owner)[0]?.column.name) ?? name
  }
  const missing = standInsFor(target).flatMap((standIn) => {
    const alike = target.indexes.filter(({ index }) => index.normalize === standIn.index.normalize)
    const names = [(target.from ?? target).name, ...alike.map(({ column }) => column.name)]
    const inPlace = (name: string): string =>
      names.includes(name) ? standIn.column.name : tokensFor(name)
    return names
      .flatMap((name) => uniqueOn(schema, name))
      .map((key) => ({ ...key, columns: key.columns.map(inPlace) }))
      .filter((key) => !isHeldByTokens(schema, key, standIn.index.key ? [standIn] : target.indexes))
  })
  return [...new Map(missing.map((key) => [`${key.columns} ${key.condition}`, key])).values()]
}

/** The unique keys that compare what depends on the writing key, and have none beside them that does not. */
function keyDependentUniques(schema: TableSchema, target: ColumnTarget): UniqueIndex[] {
  const { name, indexes, deterministic } = target
  const keyed = indexes.filter(({ index }) => index.key)
  const changing = indexes.filter(({ index }) => !index.key).map(({ column }) => column.name)
  return [...(deterministic ? [name] : []), ...changing]
    .flatMap((one) => uniqueOn(schema, one))
    .filter((key) => !isHeldByTokens(schema, key, keyed))
}

export function lapsesOf(schema: TableSchema, target: ColumnTarget): Caveat[] {
  const { place } = target
  return keyDependentUniques(schema, target).map((key) => ({
    code: 'UNIQUE_LAPSES',
    message: `During a rotation, "${key.name}" cannot keep out a second row with the same ${place.table}.${place.column}. Add a blind index that names an index key, and make that unique too.`,
  }))
}

/** What shredding leaves behind, and the unique keys that cannot compare the rows of two tenants. */
export function limitsOfTenants(schema: TableSchema, target: ColumnTarget): Caveat[] {
  const { indexes, place, tenancy } = target
  if (tenancy === undefined) return []
  const name = `${place.table}.${place.column}`
  const keyed = indexes.filter(({ index }) => index.key)
  return [
    ...keyed.map(({ column, index }) => ({
      code: 'SHARED_TOKENS',
      message: `The tokens in "${place.table}.${column.name}" are made with the key "${index.key}", which all tenants share. Shredding a tenant leaves its tokens, and whoever has that key can test guesses of ${name} against them. Clear them when you shred.`,
    })),
    ...keyDependentUniques(schema, target)
      .filter((key) => !key.columns.includes(tenancy.name))
      .map((key) => ({
        code: 'NOT_UNIQUE',
        message: `"${key.name}" keeps out a second row with the same ${name} only within one tenant. Add a blind index that names an index key, and make that unique too.`,
      })),
  ]
}

const DUPLICATE =
  'Another row has the same value once it is normalised, so the two cannot both have a unique token. Change or merge one of them.'

function spell(cell: Cell): unknown {
  if (isNative(cell)) return [cell.type, cell.text]
  return cell instanceof Uint8Array ? [...cell] : cell === null ? null : String(cell)
}

/**
 * Finds the rows that would share an entry in a unique key on tokens. It keeps eight bytes for each
 * row, and needs to see the rows again only if two of those are equal.
 */
export class Collisions {
  readonly failures: Failures
  /** Whether some collide in a key that the table has already, so that `migrate` would fail them. */
  areRefused = false
  /** Each has the position of its index among the column's, and those of its other cells in a row. */
  readonly #keys: { index: number; others: number[]; exists: boolean; key: UniqueIndex }[]
  #hashes = new Float64Array(1024)
  #count = 0
  #suspects: Set<number> | undefined
  readonly #firsts = new Map<string, PrimaryKey>()

  constructor(
    schema: TableSchema,
    table: Table,
    target: ColumnTarget,
    all: readonly ColumnTarget[],
  ) {
    this.failures = new Failures(target.place, {})
    const encrypted = all.flatMap(({ name, indexes }) => [
      name,
      ...indexes.map(({ column }) => column.name),
    ])
    const missing = missingKeys(schema, target, all)
    this.#keys = target.indexes.flatMap(({ column: { name } }, index) =>
      [
        ...uniqueOn(schema, name),
        ...missing.filter(({ columns }) => columns.includes(name)),
      ].flatMap((key) => {
        const beside = key.columns.filter((one) => one !== name)
        // Only the database can tell which rows such a key compares.
        if (key.condition || beside.some((one) => encrypted.includes(one))) return []
        const others = beside.map((one) => table.columns.findIndex((column) => column.name === one))
        return { index, others, key, exists: !missing.includes(key) }
      }),
    )
  }

  /** `tokens` are those that the row should have. */
  add(row: Row, tokens: readonly Cell[]): void {
    for (const [i, { index, others, exists, key }] of this.#keys.entries()) {
      const cells = others.map((position) => row.cells[position])
      const isLeftOut = (cell: Cell): boolean =>
        cell === null ? !key.comparesNulls : cell === undefined || isList(cell) || isOversize(cell)
      if (cells.some(isLeftOut)) continue
      // The elements of one row's array may be equal.
      const own = [tokens[index]].flat().filter((token) => token != null)
      for (const entry of new Set(
        own.map((one) => JSON.stringify([i, [one, ...cells].map(spell)])),
      )) {
        const hash = createHash('sha256').update(entry).digest().readUIntBE(0, 6)
        if (this.#suspects === undefined) this.#keep(hash)
        else if (this.#suspects.has(hash) && this.#isRepeated(entry, row)) {
          this.areRefused ||= exists
          return
        }
      }
    }
  }

  #keep(hash: number): void {
    if (this.#count === this.#hashes.length) {
      const earlier = this.#hashes
      this.#hashes = new Float64Array(2 * earlier.length)
      this.#hashes.set(earlier)
    }
    this.#hashes[this.#count++] = hash
  }

  #isRepeated(entry: string, { key }: Row): boolean {
    const otherKey = this.#firsts.get(entry)
    if (otherKey) this.failures.add(key, { code: 'DUPLICATE', message: DUPLICATE, otherKey })
    else this.#firsts.set(entry, key)
    return otherKey !== undefined
  }

  /** Ends the first look at the rows, and says whether they must be added once more. */
  needsSecondLook(): boolean {
    const sorted = this.#hashes.subarray(0, this.#count).sort()
    this.#suspects = new Set(sorted.filter((hash, i) => hash === sorted[i + 1]))
    return this.#suspects.size > 0
  }
}
