// Fills what the environment lacks from the .env file of the current folder.
//
// Node, dotenv, dotenv-expand and shells each read such a file a little differently, and a value on
// which they would disagree is not guessed. Node's own parseEnv cannot serve: depending on its
// version, a line of spaces or an empty value swallows the next variable.

import { readFile } from 'node:fs/promises'
import { syncBuiltinESMExports } from 'node:module'
import { invalidArgument } from '../errors.js'
import { decodeAsciiOf, splitLines } from './input.js'
import { notify } from './terminal.js'

/** Why a variable has no sure value. It is worded to follow the variable's name. */
export interface Doubt {
  readonly line: number
  readonly problem: string
}

interface Setting {
  readonly line: number
  /** Undefined if it is spelt wrongly. */
  readonly text: string | undefined
  readonly quote: string
}

type Environment = Readonly<Record<string, string | undefined>>

const GAP = '[^\\S\\n]*'
// Not `.` or the flag m, for which U+2028 ends a line too.
const REST = '[^\\n]*'
const SETTING = new RegExp(
  `(?<=^|\\n)${GAP}(?:(?:export|set)[^\\S\\n]+|\\$env:)?(?<name>[A-Za-z_][\\w.-]*)${GAP}(?<sign>[=:])${GAP}` +
    `(?:(?<quote>["'\`])(?<quoted>(?:(?!\\k<quote>)[^])*)\\k<quote>${GAP}(?:#${REST})?(?=\\n|$)|(?<bare>${REST}))`,
  'g',
)
const REFERENCE = /\$(?:\{(\w+)(?::-([^${}]*))?\}|([A-Za-z_]\w*)|[{(])/g
/** References that go deeper or add more would exhaust the stack or the memory. */
const MAX_DEPTH = 64
const MAX_EXPANSION = 2 ** 20

function readSettings(file: string): Map<string, Setting[]> {
  const text = splitLines(file).join('\n')
  const settings = new Map<string, Setting[]>()
  let [line, counted] = [1, 0]
  for (const { groups = {}, index } of text.matchAll(SETTING)) {
    const { name = '', sign, quote = '', quoted, bare = '' } = groups
    line += text.slice(counted, index).split('\n').length - 1
    counted = index
    const isMisspelt = sign !== '=' || /^["'`“”„‘’]/.test(bare)
    const value = quoted ?? bare.replace(/(^|\s)#.*/s, '').trim()
    const earlier = settings.get(name) ?? []
    settings.set(name, [...earlier, { line, quote, text: isMisspelt ? undefined : value }])
  }
  return settings
}

function problemOf({ text, quote }: Setting): string | undefined {
  if (text === undefined)
    return 'is not written as NAME=value, with a matching pair of plain quotes or none.'
  if (text.includes('\ufffd'))
    return 'has characters that are not ASCII, in a file that is not UTF-8. Save it as UTF-8.'
  if (quote === '' && text.includes('#'))
    return 'has a # that may begin a comment. Put the value in quotes.'
  if (quote === '"' ? /\\[^n]|\\$/.test(text) : quote === '' && text.includes('\\$'))
    return 'has a backslash that may be an escape. Put the value in single quotes.'
  if (quote === "'" && text.includes('${'))
    return 'refers to a variable inside single quotes. Use double quotes, or set it in the environment.'
  return undefined
}

/** The variables of `file` that `environment` lacks, with their references to others expanded. */
export function parseEnvFile(file: string, environment: Environment): Map<string, string | Doubt> {
  const settings = readSettings(file)
  const values = new Map<string, string | Doubt>()

  function lookUp(name: string, depth = 0): string | Doubt | undefined {
    if (Object.hasOwn(environment, name)) return environment[name]
    const [first, ...others] = settings.get(name) ?? []
    if (first === undefined || values.has(name)) return values.get(name)
    if (depth > MAX_DEPTH)
      return { line: first.line, problem: 'is at the end of too long a chain.' }
    // This stands if the name is met again before its value is known.
    values.set(name, { line: first.line, problem: 'refers to itself.' })
    const other = others.find(({ text }) => text !== first.text)
    const problem = other ? `is set again on line ${other.line}. Keep one.` : problemOf(first)
    values.set(name, problem ? { line: first.line, problem } : expand(first, depth))
    return values.get(name)
  }

  function expand({ line, text = '', quote }: Setting, depth: number): string | Doubt {
    if (quote === "'") return text
    let problem: string | undefined
    let added = 0
    const unescaped = quote === '"' ? text.replaceAll('\\n', '\n') : text
    const expanded = unescaped.replace(REFERENCE, (_, braced, fallback, bare) => {
      const found = (braced ?? bare) && lookUp(braced ?? bare, depth + 1)
      const value = found || (fallback ?? found)
      if (typeof value === 'string') {
        added += value.length
        if (added <= MAX_EXPANSION) return value
        problem ??= 'is too long once its references are expanded.'
      }
      // A bare name is not shown, as it may be the end of a password.
      problem ??= braced
        ? `refers to ${braced}, which ${value ? 'has no sure value itself' : 'is not set'}.`
        : 'has a $ that cannot be expanded. If it is part of the value, put that in single quotes.'
      return ''
    })
    return problem ? { line, problem } : expanded
  }

  for (const name of settings.keys()) lookUp(name)
  return values
}

async function readEnvFile(): Promise<string | undefined> {
  try {
    const text = decodeAsciiOf(await readFile('.env'))
    if (text === undefined) notify('.env is not UTF-8 or UTF-16 text, and was not read.')
    return text
  } catch (error) {
    // A Python environment is often a folder of this name.
    const { code = '' } = error as NodeJS.ErrnoException
    if (!['ENOENT', 'EISDIR'].includes(code)) notify(`.env could not be read (${code}).`)
    return undefined
  }
}

/**
 * The file serves other programs too, so a doubt counts only if we or the config ask for that variable.
 * Only a Proxy sees that everywhere: Node allows no getter on `process.env`, and Deno passes over an inherited one.
 */
function refuseWhenRead(doubts: ReadonlyMap<string | symbol, Doubt>): void {
  process.env = new Proxy(process.env, {
    get(variables, name) {
      const doubt = doubts.get(name)
      if (doubt === undefined || name in variables) return Reflect.get(variables, name)
      throw invalidArgument(`${String(name)}, on line ${doubt.line} of .env, ${doubt.problem}`)
    },
    set: (variables, name, value) => Reflect.set(variables, name, value),
  })
  syncBuiltinESMExports()
}

/** With `isPasswordKept`, keys in the file do not take over from a password in the environment. */
export async function loadEnvFile(isPasswordKept: boolean): Promise<void> {
  const values = parseEnvFile((await readEnvFile()) ?? '', process.env)
  if (isPasswordKept && process.env.EVERSEAL_PASSWORD && values.delete('EVERSEAL_KEYS'))
    notify(
      'EVERSEAL_PASSWORD is set, so the keys in .env are not used. Add --key-file .env for them.',
    )
  const doubts = new Map<string, Doubt>()
  for (const [name, value] of values) {
    if (typeof value === 'string') process.env[name] = value
    else doubts.set(name, value)
  }
  if (doubts.size > 0) refuseWhenRead(doubts)
}
