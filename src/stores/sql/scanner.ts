// Reads SQL text, from a catalogue or from an application, far enough to find its names and brackets.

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
const STRING = /'[^']*(?:''[^']*)*'/.source
const COMMENT = /--[^\n]*|\/\*.*?(?:\*\/|$)/.source

/** The first group is a comment, and the second any other token. */
const patternOf = (comment: string, special: string): RegExp =>
  new RegExp(`(?:(${comment})|(${special}|${NAMES}|\\S))\\s*`, 'gs')

const PATTERNS: Record<Syntax, RegExp> = {
  postgres: patternOf(COMMENT, `${STRING}|::`),
  // MySQL runs what is in a comment that begins with `!`.
  mysql: patternOf(
    /(?:--\s|#)[^\n]*|\/\*(?!M?!).*?(?:\*\/|$)/.source,
    /'[^'\\]*(?:(?:''|\\.)[^'\\]*)*'/.source,
  ),
  sqlite: patternOf(COMMENT, `${STRING}|${/\[[^\]]*\]/.source}`),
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
  const outer: Token[][] = []
  let tokens: Token[] = []
  for (const [source, comment, text = ''] of sql.matchAll(PATTERNS[syntax])) {
    const word = /^['"`[]/.test(text) ? '' : text.toUpperCase()
    if (text === '(') {
      const inner: Token[] = []
      tokens.push({ source, word, name: undefined, inner })
      outer.push(tokens)
      tokens = inner
    } else if (text === ')') tokens = outer.pop() ?? tokens
    else if (comment) {
      const last = tokens.pop()
      if (last) tokens.push({ ...last, source: `${last.source} ` })
    } else tokens.push({ source, word, name: nameIn(text) })
  }
  return outer[0] ?? tokens
}

/** What stands between the commas of a list. */
export function itemsOf(list: readonly Token[]): Token[][] {
  const items: Token[][] = [[]]
  for (const token of list) {
    if (token.word === ',') items.push([])
    else items.at(-1)?.push(token)
  }
  return items
}

/** The items in the first pair of brackets, such as the definitions of a CREATE TABLE. */
export const listIn = (tokens: readonly Token[]): Token[][] =>
  itemsOf(tokens.find(({ inner }) => inner)?.inner ?? [])
