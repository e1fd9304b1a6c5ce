// The options that every reader takes.
import { readCallback } from '../../arguments.js'
import { advised, invalidArgument } from '../../errors.js'
import { TEXT_ENCODINGS, type TextEncoding } from './charsets.js'
import { type Checked, choice, flag, type Option, optional, text } from './options.js'

// biome-ignore lint/suspicious/noExplicitAny: the reader's other options decide what the value is
type Unchecked = any

/** Says whether a decrypted value is one that the application could have written. */
export type Validator = (value: Unchecked) => boolean

/** Turns the decrypted text, or bytes, into the value that it stands for. */
export type Parser = 'json' | 'php' | ((decrypted: Unchecked) => unknown)

/** The options that every reader takes. */
export interface CommonReaderOptions {
  /**
   * Whether a decrypted value is returned as a string or as bytes. The default depends on the
   * format. With `'text'`, bytes that are not valid text are refused.
   */
  plaintext?: 'text' | 'bytes' | undefined
  /**
   * How the old code turned its text into bytes. The default is `'utf-8'`, and .NET's
   * `Encoding.Unicode` is `'utf-16le'`.
   */
  textEncoding?: TextEncoding | 'utf8' | 'utf16le' | undefined
  /**
   * Turns the decrypted text back into the value that it stood for. Use `'json'`, `'php'` for the
   * scalars of `serialize()`, or a function. If that throws or returns `undefined`, the value is
   * refused. By default nothing is parsed.
   */
  parse?: Parser | undefined
  /**
   * Allows a format that cannot detect changed data or a wrong key, such as plain CBC or plaintext.
   * Such formats are refused without it, and others are not affected.
   */
  allowUnauthenticated?: boolean | undefined
  /**
   * Checks each value after `parse`, and refuses it unless you return `true`. Use it to catch a
   * wrong key in a format that cannot detect one itself.
   */
  validate?: Validator | undefined
}

const textEncoding: Option<string, TextEncoding> = (given, name) => {
  const spelt = text(given, name)
    .toLowerCase()
    .replace(/^utf-?/, 'utf-')
  return choice(...TEXT_ENCODINGS)(spelt as TextEncoding, name)
}

const parse: Option<Parser> = (given, name) => {
  if (typeof given === 'function' || given === 'json' || given === 'php') return given
  throw invalidArgument(`${name} must be 'json', 'php' or a function.`)
}

export const SHARED_OPTIONS = {
  plaintext: optional(choice('text', 'bytes')),
  textEncoding: optional(textEncoding),
  parse: optional(parse),
  allowUnauthenticated: flag,
  validate: readCallback<Validator>,
}

export type SharedOptions = Checked<typeof SHARED_OPTIONS>

export const CONSENT = {
  remedy: 'allow unauthenticated',
  text: 'Pass allowUnauthenticated: true to read it all the same.',
} as const

/** Refuses options that contradict each other, or that lack the consent which the format needs. */
export function checkShared(format: string, authenticates: boolean, options: SharedOptions): void {
  if (options.plaintext === 'bytes' && (options.textEncoding || options.parse === 'json'))
    throw invalidArgument("textEncoding and parse: 'json' are for text, so leave plaintext out.")
  if (authenticates || options.allowUnauthenticated) return
  const problem = `"${format}" cannot authenticate with these options, so changed data or a wrong key may go unnoticed.`
  throw advised('INVALID_ARGUMENT', problem, CONSENT)
}

/** The name of a format that the application defines. */
export const ownFormat: Option<string> = (given, name) => {
  const isName = typeof given === 'string' && /^[\w.@/-]{1,64}$/.test(given)
  if (isName && given !== 'everseal' && given !== 'plaintext') return given
  throw invalidArgument(`${name} must be a short name of your own, without spaces.`)
}
