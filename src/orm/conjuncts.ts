// Finds the conditions that are joined by AND to one place in a statement's SQL.

export type Span = readonly [start: number, end: number]

interface Token {
  readonly text: string
  readonly start: number
  end: number
  /** Of brackets, or of CASE … END. */
  readonly inner?: Token[]
}

const TOKEN =
  /'[^']*'|"[^"]*"|`[^`]*`|distinct\s+from\b|(?:left|right)\s+(?:outer\s+)?join\b|[\w.:$]+|\|\||&&|--|\/\*|\S/gi
const CLAUSE =
  /^(select|from|(.*\s)?join|inner|cross|full|on|where|group|having|window|order|limit|offset|fetch|for|lock|union|intersect|except|set|do|returning)$/
/** What the databases read in different ways. */
const UNCLEAR = /^(\|\||&&|xor|--|\/\*|#|'.*\\')$/s

function tokensOf(sql: string): Token[] {
  const open: Token[] = [{ text: '', start: 0, end: 0, inner: [] }]
  for (const { 0: found, index: start } of sql.matchAll(TOKEN)) {
    const [text, end] = [found.toLowerCase(), start + found.length]
    const outer = open.at(-1) as Required<Token>
    if (text === { '(': ')', case: 'end' }[outer.text]) (open.pop() as Token).end = end
    else if (text !== '(' && text !== 'case') outer.inner.push({ text, start, end })
    else {
      outer.inner.push({ text, start, end: sql.length, inner: [] })
      open.push(outer.inner.at(-1) as Token)
    }
  }
  return open[0]?.inner ?? []
}

function split(tokens: readonly Token[], word: 'and' | 'or'): Token[][] {
  const parts: Token[][] = [[]]
  let isBetween = false
  for (const token of tokens) {
    const isOwnAnd: boolean = isBetween && token.text === 'and'
    if (token.text === word && !isOwnAnd) parts.push([])
    else parts.at(-1)?.push(token)
    isBetween = token.text === 'between' || (isBetween && !isOwnAnd)
  }
  return parts.filter((part) => part.length > 0)
}

const spanOf = (tokens: readonly Token[]): Span => [tokens[0]?.start ?? 0, tokens.at(-1)?.end ?? 0]
const isClear = (tokens: readonly Token[]): boolean =>
  !tokens.some(({ text }) => UNCLEAR.test(text))
const insideOf = ([first, second]: readonly Token[]): Token[] | undefined =>
  first?.text === '(' && !second ? first.inner : undefined

function flattened(tokens: Token[]): Span[] {
  const inner = insideOf(tokens)
  const isPlain = inner && isClear(inner) && !inner.some(({ text }) => /^(or|select)$/.test(text))
  return isPlain ? split(inner, 'and').flatMap(flattened) : [spanOf(tokens)]
}

/** Those of the innermost WHERE or ON around `position`, but none from under a NOT or another operator. */
export function conjunctsAround(sql: string, position: number): Span[] {
  const has = (tokens: readonly Token[]): boolean =>
    spanOf(tokens)[0] <= position && position < spanOf(tokens)[1]
  let found: Span[] = []
  let isCondition = false
  for (let tokens = tokensOf(sql); tokens.length > 0; ) {
    const isPlainLevel = isClear(tokens)
    const from = tokens.findLastIndex(({ text, start }) => start < position && CLAUSE.test(text))
    if (from >= 0) {
      const to = tokens.findIndex(({ text }, i) => i > from && CLAUSE.test(text))
      found = []
      isCondition = /^(where|on)$/.test(tokens[from]?.text ?? '')
      tokens = tokens.slice(from + 1, to < 0 ? undefined : to)
    }
    const parts = split(split(tokens, 'or').find(has) ?? [], 'and')
    const own = parts.find(has) ?? []
    isCondition &&= isPlainLevel
    if (isCondition) found.push(...parts.filter((part) => part !== own).flatMap(flattened))
    isCondition &&= insideOf(own) !== undefined
    tokens = own.find((token) => has([token]))?.inner ?? []
  }
  return found
}
