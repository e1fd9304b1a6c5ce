// Takes a column's old values from all over its table, for `identify`. It only reads.
import { isBytes } from '../arguments.js'
import { isEnvelope, type Stored } from '../envelope/index.js'
import { invalidArgument } from '../errors.js'
import type { LegacyParts } from '../keyring/door.js'
import { DEFAULT_LIMITS } from '../limits.js'
import { withStore } from '../stores/open.js'
import {
  type Cell,
  cellAt,
  isList,
  isNative,
  isOversize,
  type Row,
  type Table,
  type TableName,
  type TableOptions,
  type Where,
} from '../stores/store.js'

const SAMPLES = 64
const PAGE_ROWS = 200
/** So many places are always visited, and more only while samples are lacking. */
const LEAST_PAGES = 32
const MOST_PAGES = 256
const MOST_CHOSEN_ROWS = 20
export const MAX_SAMPLE_LENGTH = 2 ** 20
const READING: TableOptions = {
  anyType: true,
  limitsOf: () => ({ ...DEFAULT_LIMITS, maxMessageBytes: MAX_SAMPLE_LENGTH }),
}

export interface SampleOptions extends TableName {
  readonly db: unknown
  readonly column: string
  /** The columns that hold other parts, by the parts' names. */
  readonly parts: Readonly<Record<string, string>>
  /** Rows that must be among the samples. They come first. */
  readonly chosen: Where | undefined
}

/** How many rows were looked at, and how many of them were no use, by the reason. */
export interface RowCounts {
  seen: number
  nulls: number
  empty: number
  envelopes: number
  /** Too large, or ill-formed text. */
  unusable: number
}

export interface ColumnSample {
  /** As the database spells it, without its schema. */
  readonly table: string
  readonly samples: (Stored | LegacyParts)[]
  readonly rows: RowCounts
  /** Whether every row was looked at. */
  readonly isWhole: boolean
}

function storedOf(cell: Cell): Stored | null | undefined {
  if (isOversize(cell) || isList(cell)) return undefined
  if (isNative(cell)) return cell.id ?? (cell.type === 'other' ? undefined : cell.text)
  return typeof cell === 'number' || typeof cell === 'bigint' ? String(cell) : cell
}

/** One element stands for an array: an old value, if it has any. */
function oneElement(row: Row): Row {
  const [list] = row.cells
  if (!isList(list)) return row
  const all = list.map((_, i) => ({ ...row, cells: row.cells.map((cell) => cellAt(cell, i)) }))
  return (
    all.find((one) => !reasonToSkip(one)) ?? (all.find(({ cells }) => cells[0] !== null) as Row)
  )
}

function reasonToSkip({ cells }: Row): keyof RowCounts | undefined {
  const value = storedOf(cells[0])
  if (value === null) return 'nulls'
  if (value === undefined || cells.some((cell) => storedOf(cell) === undefined)) return 'unusable'
  if (isEnvelope(value)) return 'envelopes'
  if (value.length > MAX_SAMPLE_LENGTH) return 'unusable'
  return value.length === 0 ? 'empty' : undefined
}

function lengthOf({ cells: [cell] }: Row): number {
  return typeof cell === 'string' || isBytes(cell) ? cell.length : 0
}

/** The longest first, as it shows the most, and then others from all over the page. */
function shortlist(rows: readonly Row[]): Row[] {
  const longest = rows.toSorted((a, b) => lengthOf(b) - lengthOf(a)).slice(0, 1)
  const step = Math.ceil(rows.length / SAMPLES)
  const others = rows.filter((row, i) => i % step === 0 && row !== longest[0])
  let room = MAX_SAMPLE_LENGTH / 4
  const fitting = others.filter((row) => {
    room -= lengthOf(row)
    return room > 0
  })
  return [...longest, ...fitting]
}

async function gather(
  table: Table,
): Promise<{ picked: Row[] } & Pick<ColumnSample, 'rows' | 'isWhole'>> {
  const rows = { seen: 0, nulls: 0, empty: 0, envelopes: 0, unusable: 0 }
  const lists: Row[][] = []
  let isWhole = true
  for await (const found of table.samplePages(PAGE_ROWS)) {
    const page = found.map(oneElement)
    isWhole = lists.length < (lists.flat().length < SAMPLES ? MOST_PAGES : LEAST_PAGES)
    if (!isWhole) break
    const reasons = page.map(reasonToSkip)
    rows.seen += page.length
    for (const reason of reasons) if (reason) rows[reason]++
    lists.push(shortlist(page.filter((_, i) => !reasons[i])))
  }
  const inTurns = Array.from({ length: SAMPLES }, (_, i) => lists.flatMap((list) => list[i] ?? []))
  return { picked: inTurns.flat().slice(0, SAMPLES), rows, isWhole }
}

async function chosenRows(table: Table): Promise<Row[]> {
  const found = (await table.page({}, MOST_CHOSEN_ROWS)).map(oneElement)
  const usable = found.filter((row) => !reasonToSkip(row))
  if (usable.length > 0) return usable
  throw invalidArgument(
    found.length === 0
      ? "No row fits the description of the known value's row."
      : "The known value's row holds no old value: it is NULL, empty, too large or an envelope already.",
  )
}

export function sampleColumn(options: SampleOptions): Promise<ColumnSample> {
  const { column, parts, chosen } = options
  const beside = Object.values(parts)

  function toSample({ cells }: Row): Stored | LegacyParts {
    const [value, ...others] = cells.map(storedOf)
    const named = Object.keys(parts).map((part, i) => [part, others[i]])
    return named.length === 0 ? (value as Stored) : { value, ...Object.fromEntries(named) }
  }

  return withStore(options.db, 'read', async (store) => {
    const open = (where?: Where): Promise<Table> =>
      store.table(options, [column], {
        ...READING,
        watched: beside,
        where,
        roles: [{ column, tokens: [], beside }],
      })
    const table = await open()
    const first = chosen ? await chosenRows(await open(chosen)) : []
    const { picked, ...counts } = await gather(table)
    const distinct = new Map([...first, ...picked].map((row) => [JSON.stringify(row.key), row]))
    return { table: table.place.table, samples: [...distinct.values()].map(toSample), ...counts }
  })
}
