// Patterns and ranges on an encrypted column, which are answered by decrypting the rows that could match.
import { EversealError, malformed } from '../errors.js'
import { perform, type Task } from '../task.js'
import { type Collation, collationOf, type Fold } from './collation.js'
import type { ColumnInRow } from './in-row.js'
import type { Family, Page, PlainColumn, Scope } from './plain.js'
import type { Filter } from './predicate.js'
import { openRows } from './reads.js'

type Test = Filter['test']
export type RangeOperator = '<' | '<=' | '>' | '>='

/** What lies between two `%`, as the texts between each `_`. */
type Piece = string[]

function piecesOf(pattern: string, family: Family, fold: Fold): Piece[] {
  const pieces = [['']]
  // SQLite alone has no escape character by default.
  for (const [token] of pattern.matchAll(family === 'sqlite' ? /./gsu : /\\?./gsu)) {
    const piece = pieces.at(-1) as Piece
    if (token === '%') pieces.push([''])
    else piece.push(token === '_' ? '' : `${piece.pop()}${[...token].at(-1)}`)
  }
  // Not before, since a collation may take some letter for a wildcard's sign.
  return pieces.map((piece) => piece.map((text) => fold(text)))
}

/** Where the piece ends, if the text has it at `start`, or else -1. */
function endOf(piece: Piece, text: string, start: number): number {
  let at = start
  for (const [i, part] of piece.entries()) {
    if (i > 0) at += (text.codePointAt(at) ?? 0) > 0xffff ? 2 : 1
    if (at > text.length || !text.startsWith(part, at)) return -1
    at += part.length
  }
  return at
}

/** It uses no regular expression, which could take exponential time, or quote a long pattern in its error. */
export function likeTest(pattern: string, family: Family): Test {
  let pieces: Piece[] | undefined
  return (value, fold) => {
    if (typeof value !== 'string')
      throw malformed('a pattern needs text, and it holds another type')
    pieces ??= piecesOf(pattern, family, fold)
    const text = fold(value)
    let position = 0
    return pieces.every((piece, i, { length }) => {
      for (let start = position; start <= (i === 0 ? 0 : text.length); start++) {
        if (i > 0) start = text.indexOf(piece[0] as string, start)
        if (start < 0) break
        position = endOf(piece, text, start)
        if (i === length - 1 ? position === text.length : position >= 0) return true
      }
      return false
    })
  }
}

/** For numbers and dates. */
export function rangeTest(operator: RangeOperator, bound: unknown, family: Family): Test {
  const limit = Number(bound)
  return (value) => {
    // PostgreSQL puts NaN after every number, and MongoDB in no range.
    if (family === 'mongodb' && Number.isNaN(value)) return false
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
  { test, pattern }: Filter,
  maxRows: number,
): Task<unknown[]> {
  const { primaryKey, all, family } = column.needs
  const key = primaryKey[0] as PlainColumn<H>
  const plain = [...new Set([key, ...all])]
  const page: Page<H> = { columns: [column, ...plain], key, limit: BATCH }
  const selected = { key: '0', column, keyOf: (one: PlainColumn<H>) => `${plain.indexOf(one) + 1}` }
  const tooMany = (): Error =>
    new EversealError(
      'LIMIT_EXCEEDED',
      `A filter on ${column.title} would decrypt more than its maxRows of ${maxRows}. Narrow the query with conditions on plain columns, or raise that limit.`,
    )

  const { fold, learn }: Collation = pattern
    ? yield* collationOf({
        family,
        casing: pattern.casing,
        ask: (...parts) => (scope.ask as NonNullable<Scope<H>['ask']>)(column, parts),
        refusal: () =>
          column.error(
            'and a filter cannot compare text as its collation does. Give it a deterministic collation with the usual rules for case.',
          ),
      })
    : { fold: String }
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
    if (learn) yield* learn([pattern?.text, ...rows.map(([value]) => value)])
    for (const [value, id] of rows) {
      if (key.textOf(id) === undefined)
        throw column.error(`and a filter on it cannot read every ${key.title} exactly.`)
      if (value !== null && test(value, fold)) found.push(id)
    }
    if (performance.now() - turn >= LONGEST_TURN_MS) {
      yield* perform(NEXT_TURN)
      turn = performance.now()
    }
    if (rows.length < BATCH) return found
    after = rows.at(-1)?.[1]
  }
}
