// How the commands speak of rows while they run, on standard error.
import { Socket } from 'node:net'
import type { RowFailure } from '../../jobs/shared/report.js'
import type { ColumnPlace } from '../../jobs/shared/target.js'
import type { WalkOptions } from '../../jobs/shared/walk.js'
import type { PrimaryKey } from '../../stores/store.js'
import { inFlagTerms } from '../failure.js'
import { notify } from '../notices.js'
import { progressBar } from '../progress-bar.js'
import { formatCount, nameColumn, plural } from './layout.js'
import type { DatabaseFlags } from './options.js'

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
