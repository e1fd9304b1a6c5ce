// The parts that the reports of plan, scan and migrate are made of.
import type { Caveat } from '../../jobs/shared/report.js'
import type { ColumnPlace } from '../../jobs/shared/target.js'
import { nameDatabase } from '../../stores/sql/url.js'
import { print } from '../output.js'
import { escapeControls, formatJson, formatTable } from '../terminal.js'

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
