// Patterns and ranges on an encrypted column, which are answered by decrypting the rows that could match.
import { EversealError, malformed } from '../errors.js'
import { perform, type Task } from '../task.js'
import type { ColumnInRow } from './in-row.js'
import type { Family, Page, PlainColumn, Scope } from './plain.js'
import { openRows } from './reads.js'

export type Test = (value: unknown) => boolean
export type RangeOperator = '<' | '<=' | '>' | '>='

const lowerAscii = (text: string): string => text.replace(/[A-Z]+/g, (run) => run.toLowerCase())

/** One letter for each, so that `_` still counts them. A final sigma would depend on what follows it. */
const lower = (text: string): string => text.replace(/İ/g, 'i').toLowerCase().replace(/ς/g, 'σ')

const unaccented = (text: string): string =>
  /^\p{ASCII}*$/u.test(text)
    ? text.toLowerCase()
    : lower(text).replace(/\P{ASCII}/gu, (letter) => {
        const [, base] = /^(.)[\u0300-\u036f]+$/u.exec(letter.normalize('NFD')) ?? []
        return base ?? letter
      })

/** As each database compares by default. */
function foldingOf(family: Family, ignoresCase: boolean): (text: string) => string {
  if (family === 'mysql') return unaccented
  if (family === 'sqlite') return lowerAscii
  return ignoresCase ? lower : (text) => text
}

/** Each piece between two `%` is found in turn, as one regular expression could take exponential time. */
export function likeTest(pattern: string, family: Family, ignoresCase: boolean): Test {
  const fold = foldingOf(family, ignoresCase)
  const sources = ['']
  // SQLite alone has no escape character by default.
  for (const [token] of fold(pattern).matchAll(family === 'sqlite' ? /./gsu : /\\?./gsu)) {
    const code = [...token].at(-1)?.codePointAt(0)?.toString(16)
    if (token === '%') sources.push('')
    else sources.push(sources.pop() + (token === '_' ? '.' : `\\u{${code}}`))
  }
  const pieces = sources.map(
    (source, i) => new RegExp(i === sources.length - 1 ? `${source}$` : source, i ? 'gsu' : 'ysu'),
  )
  return (value) => {
    if (typeof value !== 'string')
      throw malformed('a pattern needs text, and it holds another type')
    const text = fold(value)
    let position = 0
    return pieces.every((piece) => {
      piece.lastIndex = position
      const isFound = piece.test(text)
      position = piece.lastIndex
      return isFound
    })
  }
}

/** For numbers and dates. */
export function rangeTest(operator: RangeOperator, bound: unknown): Test {
  const limit = Number(bound)
  return (value) => {
    const number = Number(value)
    return number === limit ? operator.endsWith('=') : number < limit === operator.startsWith('<')
  }
}

const BATCH = 1000
const LONGEST_TURN_MS = 4

/** An embedded database answers without a wait, so nothing else would get a turn. */
const NEXT_TURN = {
  sync: (): void => {},
  async: () => new Promise<void>((resolve) => setTimeout(resolve)),
}

/** The keys of the rows in `scope` whose values pass. */
export function* keysWhere<H>(
  column: ColumnInRow<H>,
  scope: Scope<H> & { read: NonNullable<Scope<H>['read']> },
  test: Test,
  maxRows: number,
): Task<unknown[]> {
  const { primaryKey, all } = column.needs
  const key = primaryKey[0] as PlainColumn<H>
  const plain = [...new Set([key, ...all])]
  const page: Page<H> = { columns: [column, ...plain], key, limit: BATCH }
  const selected = { key: '0', column, keyOf: (one: PlainColumn<H>) => `${plain.indexOf(one) + 1}` }
  const tooMany = (): Error =>
    new EversealError(
      'LIMIT_EXCEEDED',
      `A filter on ${column.title} would decrypt more than its maxRows of ${maxRows}. Narrow the query with conditions on plain columns, or raise that limit.`,
    )

  const found: unknown[] = []
  let [count, turn] = [0, performance.now()]
  for (let after: unknown; ; ) {
    const rows = yield* scope.read({ ...page, after })
    count += rows.length
    if (count > maxRows) throw tooMany()
    // The database can tell much sooner than we could decrypt them.
    const probe = { columns: [key], key, limit: 1, offset: maxRows }
    if (count === BATCH && after === undefined && (yield* scope.read(probe)).length > 0)
      throw tooMany()
    yield* openRows(scope.run, rows as never[], [selected])
    for (const [value, id] of rows) {
      if (key.textOf(id) === undefined)
        throw column.error(`and a filter on it cannot read every ${key.title} exactly.`)
      if (value !== null && test(value)) found.push(id)
    }
    if (performance.now() - turn >= LONGEST_TURN_MS) {
      yield* perform(NEXT_TURN)
      turn = performance.now()
    }
    if (rows.length < BATCH) return found
    after = rows.at(-1)?.[1]
  }
}
