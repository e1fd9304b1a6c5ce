// The SQL that the catalogues of MariaDB and MySQL keep as text, as a session can run it.
import { Buffer } from 'node:buffer'
import { textFromHex } from '../layout.js'
import { sourceOf, tokensOf } from '../sql/scanner.js'

const ESCAPES: Readonly<Record<string, string>> = { 0: '\0', n: '\n', r: '\r', Z: '\x1a' }
const NAME_OR_STRING = /`[^`]*`|"[^"]*"|'((?:[^'\\]|''|\\.)*)'/gs

const unescaped = (text: string): string =>
  text.replace(/\\(.)|''/gs, (_, escaped = "'") => ESCAPES[escaped] ?? escaped)

/** MySQL's views escape a whole expression as if it were a string, and give each byte as a character. */
export function fromMysqlView(shown: string): string {
  return shown
    .replace(/\\./gs, unescaped)
    .replace(
      /[\x80-\xff]+/g,
      (run) => textFromHex(Buffer.from(run, 'latin1').toString('hex')) ?? run,
    )
}

export interface Speller {
  literal(text: string): string
  /** A catalogue's strings have backslash escapes, even for a session that takes none. */
  respelt(sql: string): string
}

export function spellerFor(mode: string): Speller {
  const hasEscapes = !mode.includes('NO_BACKSLASH_ESCAPES')
  const literal = (text: string): string =>
    `'${text.replace(hasEscapes ? /['\\]/g : /'/g, '$&$&')}'`
  return {
    literal,
    respelt: (sql) =>
      sql.replace(NAME_OR_STRING, (whole, text?: string) =>
        hasEscapes || text === undefined ? whole : literal(unescaped(text)),
      ),
  }
}

/** Only an index may have `CAST(… AS type ARRAY)`, so this casts the elements one by one. */
export function withoutArrayCast(sql: string): string {
  const inner = tokensOf(sql, 'mysql')[1]?.inner ?? []
  const words = inner.map(({ word }) => word)
  const [as, array] = [words.indexOf('AS'), words.lastIndexOf('ARRAY')]
  if (as === -1 || array < as) return sql
  const elements = `JSON_MERGE_PRESERVE('[]', ${sourceOf(inner.slice(0, as))})`
  return `SELECT count(CAST(e.e ${sourceOf(inner.slice(as, array))})) FROM JSON_TABLE(${elements}, '$[*]' COLUMNS (e longtext PATH '$')) AS e`
}
