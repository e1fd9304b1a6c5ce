// Which characters a pattern takes for the same. That is up to the column's collation, so the database
// is asked, in statements that hold nothing of the pattern or the values.
import type { EversealError } from '../errors.js'
import type { Task } from '../task.js'
import type { Family } from './plain.js'

/** Gives one text for all those that a pattern cannot tell apart. */
export type Fold = (text: string) => string

/** The function that a query puts around both sides, to ignore case. ILIKE is as `lower`. */
export type Casing = 'lower' | 'upper'

export interface Collation {
  readonly fold: Fold
  /** It must be given every text before `fold` is. */
  learn?(texts: readonly unknown[]): Task<void>
}

export interface Subject {
  readonly family: Family
  readonly casing: Casing | undefined
  /** As `Scope.ask`, for the column. */
  ask(...parts: string[]): Task<string[]>
  refusal(): EversealError
}

const exact: Fold = (text) => text
const lowerAscii: Fold = (text) => text.replace(/[A-Z]+/g, (run) => run.toLowerCase())
const lowerFully: Fold = (text) => text.toLowerCase()
/** One letter for each, whatever follows it. */
const lowerEach: Fold = (text) => text.replace(/İ/g, 'i').replace(/Σ/g, 'σ').toLowerCase()

/** The three ways differ on this, and Turkish or Lithuanian rules differ from them all. */
const SAMPLE = 'ÌIİΑΣ'

function* ofPostgres({ casing, ask, refusal }: Subject): Task<Collation> {
  // Of the deterministic ones, only citext ignores case by itself.
  const [isLoose] = yield* ask(
    'SELECT (coalesce(',
    ", 'a') LIKE 'A')::text AS answer FROM pg_collation WHERE collisdeterministic AND oid = pg_collation_for(",
    '::text)::regcollation',
  )
  if (isLoose === undefined) throw refusal()
  if (!casing && isLoose === 'false') return { fold: exact }
  const [lowered] = yield* ask('SELECT lower(coalesce(', `::text, '${SAMPLE}')) AS answer`)
  const fold = [lowerAscii, lowerEach, lowerFully].find((one) => one(SAMPLE) === lowered)
  if (!fold) throw refusal()
  return { fold }
}

/** LIKE goes by a pragma, or by an extension that replaces it, and never by the column. */
function* ofSqlite({ casing, ask }: Subject): Task<Collation> {
  const [answer] = yield* ask("SELECT ('a' LIKE 'A') || ('é' LIKE 'É') AS answer")
  return { fold: answer === '11' ? lowerEach : answer === '10' || casing ? lowerAscii : exact }
}

/** Each character of one plane of Unicode, with the first there or in plane 0 that LIKE takes it for. */
function alikeSql(collation: string, casing: Casing | undefined, plane: number): string {
  const [charset] = collation.split('_')
  const byte = `(${Array.from({ length: 256 }, (_, n) => `SELECT ${n} AS n`).join(' UNION ALL ')})`
  const letter = (n: string): string =>
    `convert(char(${n} USING utf32) USING ${charset}) COLLATE ${collation}`
  const cased = (n: string): string => `${casing ?? ''}(${letter(n)})`
  // MariaDB takes minutes over min(n), where a collation has one weight for a whole plane. The LIMIT
  // cuts nothing, and overrides sql_select_limit.
  return `SELECT concat(n, ' ', alike) AS answer FROM (
    SELECT n, first_value(n) OVER (
      PARTITION BY hex(weight_string(${cased('n')})) ORDER BY n ROWS UNBOUNDED PRECEDING
    ) AS alike
    FROM (
      SELECT plane.n * 65536 + high.n * 256 + low.n AS n
      FROM (SELECT 0 AS n UNION SELECT ${plane}) plane, ${byte} high, ${byte} low
    ) codes
    WHERE n NOT BETWEEN 55296 AND 57343
      AND hex(convert(${letter('n')} USING utf32)) = hex(char(n USING utf32))
  ) weighed WHERE n <> alike AND ${cased('n')} LIKE ${cased('alike')}
  LIMIT 131072`
}

/** By collation, since the server takes a good part of a second over each plane. */
const learnt = new Map<string, { planes: Set<number>; alike: Map<string, string> }>()

/** LIKE compares one character at a time, by its weight. */
function* ofMysql({ casing, ask, refusal }: Subject): Task<Collation> {
  const [name = ''] = yield* ask('SELECT collation(', ') AS answer')
  if (!/^\w+$/.test(name)) throw refusal()
  // Bytes have no case, but the text that is sealed in them has.
  if (name === 'binary') return { fold: casing ? lowerEach : exact }
  const key = `${casing} ${name}`
  const { planes, alike } = learnt.get(key) ?? { planes: new Set(), alike: new Map() }
  learnt.set(key, { planes, alike })
  return {
    fold(text) {
      let folded = ''
      for (const letter of text) folded += alike.get(letter) ?? letter
      return folded
    },
    *learn(texts) {
      const beyond = texts.flatMap((text) => String(text).match(/[\u{10000}-\u{10ffff}]/gu) ?? [])
      for (const plane of [0, ...beyond.map((one) => (one.codePointAt(0) as number) >> 16)]) {
        if (planes.has(plane)) continue
        for (const pair of yield* ask(alikeSql(name, casing, plane))) {
          const [letter, same] = String.fromCodePoint(...pair.split(' ').map(Number))
          alike.set(letter, same)
        }
        planes.add(plane)
      }
      // The pattern's case would be changed by the connection's rules, and the column's by Turkish ones.
      if (casing && alike.get('i') !== 'I') throw refusal()
    },
  }
}

export function* collationOf(subject: Subject): Task<Collation> {
  const { family, casing } = subject
  if (family !== 'mongodb')
    return yield* { postgres: ofPostgres, mysql: ofMysql, sqlite: ofSqlite }[family](subject)
  // A regular expression has no collation.
  return { fold: casing ? (text) => lowerEach(text).replace(/ς/g, 'σ') : exact }
}
