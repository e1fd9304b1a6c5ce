// Reads the SQL that a catalogue keeps as text, far enough to find names and brackets in it.
import type { Formula } from './schema.js'

export interface Token {
  /** As it was written, with the space that follows it. */
  readonly source: string
  /** In upper case. Empty for a string or a quoted name. */
  readonly word: string
  /** What it would name, if it can be a name. */
  readonly name: string | undefined
  /** What is inside, if it is a pair of brackets. */
  readonly inner?: Token[]
}

type Syntax = 'postgres' | 'mysql' | 'sqlite'

const NAMES = /"(?:[^"]|"")*"|`(?:[^`]|``)*`|[\w$\u0080-\uffff]+/.source
const STRING = /'(?:[^']|'')*'/.source
const SPECIAL: Record<Syntax, string> = {
  postgres: `${STRING}|::`,
  mysql: /'(?:[^'\\]|''|\\.)*'/.source,
  sqlite: `${STRING}|${/\[[^\]]*\]|--[^\n]*|\/\*.*?(?:\*\/|$)/.source}`,
}

function nameIn(text: string): string | undefined {
  const quote = text.charAt(0)
  if (/^["`]/.test(text)) return text.slice(1, -1).replaceAll(quote + quote, quote)
  if (/^\[./s.test(text)) return text.slice(1, -1)
  return /^[a-z_\u0080-\uffff]/i.test(text) ? text : undefined
}

export const sourceOf = (tokens: readonly Token[]): string =>
  tokens.map(({ source, inner }) => (inner ? `(${sourceOf(inner)}) ` : source)).join('')

export function tokensOf(sql: string, syntax: Syntax): Token[] {
  const pattern = new RegExp(`(${SPECIAL[syntax]}|${NAMES}|\\S)\\s*`, 'gs')
  const outer: Token[][] = []
  let tokens: Token[] = []
  for (const [source, text = ''] of sql.matchAll(pattern)) {
    const word = /^['"`[]/.test(text) ? '' : text.toUpperCase()
    if (text === '(') {
      const inner: Token[] = []
      tokens.push({ source, word, name: undefined, inner })
      outer.push(tokens)
      tokens = inner
    } else if (text === ')') tokens = outer.pop() ?? tokens
    else if (/^(--|\/\*)/.test(text)) {
      const last = tokens.pop()
      if (last) tokens.push({ ...last, source: `${last.source} ` })
    } else tokens.push({ source, word, name: nameIn(text) })
  }
  return tokens
}

/** The items in the first pair of brackets, such as the definitions of a CREATE TABLE. */
export function listIn(tokens: readonly Token[]): Token[][] {
  const parts: Token[][] = [[]]
  for (const token of tokens.find(({ inner }) => inner)?.inner ?? []) {
    if (token.word === ',') parts.push([])
    else parts.at(-1)?.push(token)
  }
  return parts
}

/** Leaves out the names of functions, types and collations. */
function namesIn(tokens: readonly Token[]): string[] {
  return tokens.flatMap(({ name, inner }, i) => {
    if (inner) return namesIn(inner)
    const isOther = tokens[i + 1]?.inner || /^(::|AS|COLLATE)$/.test(tokens[i - 1]?.word ?? '')
    return name === undefined || isOther ? [] : [name]
  })
}

export function formulaOf(sql: string, syntax: Syntax, columns: readonly string[]): Formula {
  const fold = (name: string): string => (syntax === 'postgres' ? name : name.toLowerCase())
  const named = new Set(namesIn(tokensOf(sql, syntax)).map(fold))
  return { sql, columns: columns.filter((column) => named.has(fold(column))) }
}
