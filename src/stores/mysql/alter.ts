// Changing a column's type in MariaDB and MySQL, where MODIFY forgets whatever it is not told again.
import type { Check, Retyping } from '../sql/schema.js'
import type { CatalogueColumn, CatalogueIndex, CataloguePart } from './catalogue.js'
import { backticked, isBinary } from './values.js'

export interface OwnCheck extends Check {
  /** The column in whose definition it stands. */
  readonly owner: string | undefined
}

type Literal = (text: string) => string

interface AlteredTable {
  readonly source: string
  readonly columns: readonly CatalogueColumn[]
  readonly keys: readonly CatalogueIndex[]
  readonly checks: readonly OwnCheck[]
  /** The float columns that have values of more than six digits. */
  readonly longFloats: readonly string[]
  /** Those that are to be kept, as SQL. */
  readonly defaults: ReadonlyMap<string, string>
  readonly isMariaDb: boolean
  readonly rowFormat: string
  readonly literal: Literal
}

const KEY_BYTES = 3072
const OLD_KEY_PART_BYTES = 767
const UTF8_BYTES = 4
/** More than any number, time or address takes, stored or as text. */
const SCALAR_BYTES = 80
/** What all of a row's columns share, less some for those of tokens. Text takes next to none of it. */
const ROW_BYTES = 60_000
/** The catalogue keeps no history, so a widened varchar is known by last digits that nobody would choose. */
const WIDENED_ENDING = 37

const asWidened = (room: number): number =>
  Math.ceil((room - WIDENED_ENDING) / 100) * 100 + WIDENED_ENDING

export const hasRoom = ({ type, width }: CatalogueColumn): boolean =>
  type.startsWith('long') || width % 100 === WIDENED_ENDING

export const hasDefault = ({ byDefault }: CatalogueColumn): boolean =>
  byDefault !== '' && byDefault !== 'NULL'

export function definitionOf(column: CatalogueColumn, literal: Literal): string {
  const { name, declared, collation, isNullable, byDefault, extra, comment } = column
  return [
    backticked(name),
    declared,
    collation && `COLLATE ${backticked(collation)}`,
    isNullable ? 'NULL' : 'NOT NULL',
    hasDefault(column) && `DEFAULT ${byDefault}`,
    extra.replaceAll(',', ''),
    comment && `COMMENT ${literal(comment)}`,
  ]
    .filter(Boolean)
    .join(' ')
}

const unitOf = ({ type, characterBytes }: CatalogueColumn): number =>
  isBinary(type) ? 1 : Number(characterBytes) || UTF8_BYTES

function capacityOf({ type, length }: CatalogueColumn): number {
  if (type === 'json') return 2 ** 32
  if (length === '') return SCALAR_BYTES
  return Number(length) * (/binary|blob|text/.test(type) ? 1 : UTF8_BYTES)
}

const bytesOf = (column: CatalogueColumn, length = column.length): number =>
  Number(length) * unitOf(column) || SCALAR_BYTES

/** By how many bytes every indexed column could grow, and still leave a row within its limit. */
function spareBytes({ columns, keys }: AlteredTable): number {
  const inRow = columns.filter(({ type }) => !/text|blob|json/.test(type))
  const taken = inRow.reduce((sum, column) => sum + bytesOf(column), 0)
  return (ROW_BYTES - taken) / (new Set(keys.flat().map(({ column }) => column)).size + 1)
}

function typeFor(column: CatalogueColumn, room: number, isInRow: boolean): string {
  const [varying, large] = isBinary(column.type)
    ? ['varbinary', 'longblob']
    : ['varchar', 'longtext']
  return isInRow ? `${varying}(${room})` : large
}

/** MODIFY has no USING, so a type whose own text would mislead goes by way of another. */
function typeBetween(
  { type, declared }: CatalogueColumn,
  isLongFloat: boolean,
): string | undefined {
  if (type === 'bit') return 'bigint unsigned'
  if (isLongFloat) return 'double'
  return / zerofill$/.test(declared) ? declared.replace(' zerofill', '') : undefined
}

/** Gives an index that would outgrow its limit a prefix, which tells envelopes apart as well as the whole does. */
function refitted(
  { columns, rowFormat, literal }: AlteredTable,
  parts: CatalogueIndex,
  rooms: ReadonlyMap<string, number>,
): string[] {
  const [{ index, nonUnique, method, comment, hiding }] = parts
  if (method !== 'BTREE' || !parts.some(({ column }) => rooms.has(column))) return []
  const columnOf = (part: CataloguePart): CatalogueColumn =>
    columns.find(({ name }) => name === part.column) as CatalogueColumn
  const grows = ({ column, prefix }: CataloguePart): boolean => rooms.has(column) && prefix === ''
  const taken = parts.reduce(
    (sum, part) => sum + (grows(part) ? 0 : bytesOf(columnOf(part), part.prefix || undefined)),
    0,
  )
  const share = Math.min(
    (KEY_BYTES - taken) / parts.filter(grows).length,
    /compact|redundant/i.test(rowFormat) ? OLD_KEY_PART_BYTES : KEY_BYTES,
  )
  const fitting = (part: CataloguePart): number => Math.floor(share / unitOf(columnOf(part)))
  const isCut = (part: CataloguePart): boolean =>
    grows(part) && (rooms.get(part.column) as number) > fitting(part)
  if (!parts.some(isCut)) return []

  const list = parts.map((part) => {
    const prefix = isCut(part) ? fitting(part) : part.prefix
    return `${backticked(part.column)}${prefix && `(${prefix})`}${part.order === 'D' ? ' DESC' : ''}`
  })
  const kind = nonUnique === '0' ? 'UNIQUE INDEX' : 'INDEX'
  return [
    `DROP INDEX ${backticked(index)}`,
    `ADD ${kind} ${backticked(index)} (${list.join(', ')})${comment && ` COMMENT ${literal(comment)}`}${hiding && ` ${hiding}`}`,
  ]
}

function inUtc({ isMariaDb }: AlteredTable, sql: string): string[] {
  const setting = "time_zone = '+00:00'"
  if (isMariaDb) return [`SET STATEMENT ${setting} FOR ${sql}`]
  return [`SET @zone = @@time_zone, ${setting}`, sql, 'SET time_zone = @zone']
}

export function retypeStatements(table: AlteredTable, retypings: readonly Retyping[]): string[] {
  const { source, keys, checks, literal } = table
  const rooms = new Map<string, number>()
  const first: string[] = []
  let hasMoment = false
  const clauses = retypings.map(({ column: name, isSearched, roomFor }) => {
    const column = table.columns.find((one) => one.name === name) as CatalogueColumn
    const least = roomFor(capacityOf(column))
    const room = isSearched ? least : asWidened(least)
    hasMoment ||= column.type === 'timestamp'
    const isIndexed = keys.flat().some((part) => part.column === name && part.method === 'BTREE')
    const isInRow = isSearched || (isIndexed && room * unitOf(column) <= spareBytes(table))
    const byDefault = table.defaults.get(name) ?? ''
    const bare = {
      ...column,
      // JSON is Unicode, whatever the table's own character set.
      collation: column.type === 'json' ? 'utf8mb4_bin' : column.collation,
      // In MySQL, the default of a text or a blob must be an expression.
      byDefault: byDefault && !isInRow ? `(${byDefault})` : byDefault,
      extra: column.extra.includes('INVISIBLE') ? 'INVISIBLE' : '',
    }
    const check = checks.find(({ owner }) => owner === name)
    const modify = (declared: string): string =>
      `MODIFY ${definitionOf({ ...bare, declared }, literal)}${check ? ` CHECK (${check.sql})` : ''}`
    const between = typeBetween(column, table.longFloats.includes(name))
    if (between) first.push(`ALTER TABLE ${source} ${modify(between)}`)
    rooms.set(name, isInRow ? room : Number.POSITIVE_INFINITY)
    return modify(typeFor(column, room, isInRow))
  })
  const refits = keys.flatMap((parts) => refitted(table, parts, rooms))
  const alter = `ALTER TABLE ${source} ${[...clauses, ...refits].join(', ')}`
  return [...first, ...(hasMoment ? inUtc(table, alter) : [alter])]
}
