// The parts that the reports on a database are made of, and what is said of rows while a job runs.

import { Socket } from 'node:net'
import {
  type Caveat,
  type RowFailure,
  type ShreddedCount,
  sumOf,
  type WrongTokenCount,
} from '../../jobs/shared/report.js'
import type { ColumnPlace } from '../../jobs/shared/target.js'
import type { WalkOptions } from '../../jobs/shared/walk.js'
import { nameDatabase } from '../../stores/sql/url.js'
import type { PrimaryKey } from '../../stores/store.js'
import { inFlagTerms } from '../failure.js'
import { print } from '../output.js'
import { progressBar } from '../progress.js'
import { escapeControls, formatJson, formatTable, notify } from '../terminal.js'
import type { DatabaseFlags } from './options.js'

/** A report's sections. Those that are empty or false are left out. */
export type Sections = readonly (string | false | undefined)[]

const WIDEST = 100

export const formatCount = (count: number): string => Math.round(count).toLocaleString('en-US')

export function plural(count: number, noun: string): string {
  return `${formatCount(count)} ${noun}${count === 1 ? '' : 's'}`
}

export function nameColumn({ table, column }: { table: string; column: string }): string {
  return `${table}.${column}`
}

/** Undefined for the schema that goes without saying. */
function unusualSchema({ database, schema }: ColumnPlace): string | undefined {
  return [database, 'public', 'main'].includes(schema) ? undefined : schema
}

export function nameColumns(places: readonly ColumnPlace[]): string[] {
  return places.map((place) => [unusualSchema(place), nameColumn(place)].filter(Boolean).join('.'))
}

export function formatPlace({ database, schema, table, column }: ColumnPlace): string {
  return escapeControls(`Database ${database}, schema ${schema}, table ${table}, column ${column}.`)
}

export function formatHeading(
  url: string,
  places: readonly { database: string | undefined }[],
): string {
  const database = places.find((place) => place.database)?.database
  return escapeControls(`Database ${nameDatabase(url, database)}`)
}

/** Counts are aligned on the right, with a dash for none, so that those that matter stand out. */
export function formatCounts(
  titles: readonly string[],
  rows: readonly (readonly (string | number)[])[],
): string {
  const show = (cell: string | number): string =>
    typeof cell === 'string' ? cell : cell === 0 ? '-' : formatCount(cell)
  const isCount = (column: number): boolean => rows.some((row) => typeof row[column] === 'number')
  return formatTable([titles, ...rows.map((row) => row.map(show))], isCount)
}

/** The title or the count for shredded tenants' rows, if any of the columns has tenants. */
export function ifTenants<T>(columns: readonly ShreddedCount[], cell: T): T[] {
  return columns.some(({ shredded }) => shredded !== undefined) ? [cell] : []
}

type Failed = WrongTokenCount & { unreadable: number }

/** A report counts a row with a wrong token as unreadable, which a person would take for lost. */
export function splitFailed(columns: readonly Failed[]): {
  titles: string[]
  countsOf(column: Failed): number[]
  summary: string
} {
  const wrong = columns.reduce((sum, { wrongTokens = 0 }) => sum + wrongTokens, 0)
  const ifWrong = <T>(cell: T): T[] => (wrong > 0 ? [cell] : [])
  return {
    titles: [...ifWrong('wrong token'), 'unreadable'],
    countsOf: ({ unreadable, wrongTokens = 0 }) => [
      ...ifWrong(wrongTokens),
      unreadable - wrongTokens,
    ],
    summary: [
      ...ifWrong(`${formatCount(wrong)} with a wrong token`),
      `${formatCount(sumOf(columns, 'unreadable') - wrong)} unreadable`,
    ].join(', '),
  }
}

/** Prose is folded only for a terminal, so that a log can be searched for a sentence. */
function fold(line: string, indent: string): string[] {
  const { isTTY, columns } = process.stdout
  if (!isTTY) return [line]
  const width = Math.max(20, Math.min(columns || 80, WIDEST) - indent.length - 1)
  return line.match(new RegExp(`\\S.{0,${width - 1}}(?= |$)|\\S+`, 'gu')) ?? []
}

/** A message's indented lines are statements, which must stay whole. */
const isStatement = (line: string): boolean => line.startsWith('  ')

export function formatItem(message: string, marker = '- '): string {
  const indent = ' '.repeat(marker.length)
  const lines = message.split('\n').map(escapeControls)
  const folded = lines.flatMap((line) => (isStatement(line) ? line : fold(line, indent)))
  return marker + folded.join(`\n${indent}`)
}

export const formatProse = (text: string): string => formatItem(text, '')

export function formatList(title: string, messages: readonly string[]): string | false {
  return messages.length > 0 && [title, ...messages.map((one) => formatItem(one))].join('\n')
}

/** Tables whose advice differs only in its statements share one note. */
function mergeStatements(messages: readonly string[]): string[] {
  const byProse = new Map<string, string[]>()
  for (const lines of messages.map((message) => message.split('\n'))) {
    const prose = lines.filter((line) => !isStatement(line)).join('\n')
    // A statement that they share stays last, after those of all the tables.
    const earlier = byProse.get(prose)?.filter((line) => !lines.includes(line)) ?? []
    byProse.set(prose, lines.toSpliced(Math.max(0, lines.findIndex(isStatement)), 0, ...earlier))
  }
  return [...byProse.values()].map((lines) => lines.join('\n'))
}

export function formatCaveats(
  caveats: readonly Caveat[],
  title: string = 'Notes:',
): string | false {
  const codes = [...new Set(caveats.map(({ code }) => code))]
  const byKind = caveats.toSorted((a, b) => codes.indexOf(a.code) - codes.indexOf(b.code))
  return formatList(title, mergeStatements(byKind.map(({ message }) => message)))
}

export function printReport(
  report: object,
  { json }: { json?: boolean },
  describe: () => Sections,
): Promise<void> {
  return print(json ? formatJson(report) : describe().filter(Boolean).join('\n\n'))
}

/** Of one column's rows that have the same thing to say. */
const MOST_SHOWN = 3

function formatKey(key: PrimaryKey): string {
  return key.map((part) => (typeof part === 'string' ? part : Object.values(part)[0])).join(', ')
}

export function describeFailure(failure: RowFailure): string {
  const other = failure.otherKey ? ` The other is row ${formatKey(failure.otherKey)}.` : ''
  return `row ${formatKey(failure.key)}: ${inFlagTerms(failure)}${other} [${failure.code}]`
}

export function reportWait({ table, key }: { table: string; key: PrimaryKey }): void {
  notify(`Waiting for row ${formatKey(key)} of ${table}, which another transaction has locked.`)
}

/**
 * Shows a job's progress, and names rows as they are met. A file gets them all, and a screen only
 * the first few of each kind.
 */
export class RowLog {
  readonly #isSilent: boolean
  readonly #isDeclared: boolean
  readonly #most: number
  readonly #kinds = new Map<string, { place: string; what: string; rows: number }>()
  readonly #bar = progressBar((count) => `${formatCount(count)} rows`)

  constructor({ json = false, table }: DatabaseFlags) {
    this.#isSilent = json
    this.#isDeclared = table === undefined
    // A pipe is a socket too. Scripts that read one column's failures from it rely on getting all.
    const isScreen = this.#isDeclared ? process.stderr instanceof Socket : process.stderr.isTTY
    this.#most = isScreen ? MOST_SHOWN : Number.POSITIVE_INFINITY
  }

  /** Undefined without a terminal, as a job then need not count its rows first. */
  readonly onProgress: WalkOptions['onProgress'] = process.stderr.isTTY
    ? ({ rows, totalRows, table }) => this.#bar.report(rows, totalRows, table)
    : undefined

  readonly onFailure = (failure: RowFailure): void => {
    this.#add(failure, `failed with ${failure.code}`, describeFailure(failure))
  }

  readonly onChanged = (key: PrimaryKey, place?: ColumnPlace): void => {
    const line = `row ${formatKey(key)}: It has changed since, and is left as it is.`
    this.#add(place, 'changed since', line)
  }

  /** The bar's clock starts with the work, and not with a config's loading or a question. */
  during<T>(work: () => Promise<T>): Promise<T> {
    this.#bar.clear()
    return work().finally(this.flush)
  }

  /** Ends one piece of work, and counts the rows that were not named. */
  readonly flush = (): void => {
    this.#bar.clear()
    const cut = [...this.#kinds.values()].filter(({ rows }) => rows > this.#most)
    for (const { place, what, rows } of cut)
      notify(`${place && `${place}: `}${plural(rows - this.#most, 'more row')} ${what}.`)
    if (cut.length > 0) notify('To list every row, send standard error to a file: 2> FILE')
    if (this.#kinds.size > 0 && process.stderr.isTTY) notify('')
    this.#kinds.clear()
  }

  #add(column: { table: string; column: string } | undefined, what: string, line: string): void {
    if (this.#isSilent) return
    const place = column && this.#isDeclared ? nameColumn(column) : ''
    const kind = this.#kinds.get(`${place} ${what}`) ?? { place, what, rows: 0 }
    this.#kinds.set(`${place} ${what}`, kind)
    if (++kind.rows <= this.#most) notify(place ? `${place}, ${line}` : line)
  }
}
