// A format's options: each is a function that checks what was given, and so also carries its type.

import { isBytes, readChoice, readFlag, readInteger, readOptions } from '../../arguments.js'
import { EversealError, invalidArgument } from '../../errors.js'
import { copyOf, utf8 } from '../../platform/bytes.js'
import type { Digest } from '../../platform/index.js'
import {
  type ForeignCipher,
  findCipher,
  isInNode,
  readDigest,
} from '../../platform/node/foreign.js'
import { ENCODINGS, type Encoding } from './text.js'

export type Option<Given, Checked = Given> = (given: Given, name: string) => Checked

/** Declare one as a constant of its own: written inline, TypeScript infers it too late to use. */
export type Schema = Record<string, Option<never, unknown>>

type GivenOf<S extends Schema> = { [Name in keyof S]: Parameters<S[Name]>[0] }
type OptionalNames<T> = { [Name in keyof T]: undefined extends T[Name] ? Name : never }[keyof T]
type WithOptional<T> = Partial<Pick<T, OptionalNames<T>>> & Omit<T, OptionalNames<T>>

export type Given<S extends Schema> = WithOptional<GivenOf<S>>
export type Checked<S extends Schema> = { [Name in keyof S]: ReturnType<S[Name]> }

export function checkOptions<S extends Schema>(
  schema: S,
  given: unknown,
  name: string,
): Checked<S> {
  const options = readOptions(given, Object.keys(schema), name)
  const checked = Object.entries(schema).map(([field, check]) => [
    field,
    check(options[field] as never, `${name}.${field}`),
  ])
  return Object.fromEntries(checked)
}

export function optional<G, C>(option: Option<G, C>): Option<G | undefined, C | undefined> {
  return (given, name) => (given === undefined ? undefined : option(given, name))
}

export function withDefault<G, C>(
  option: Option<G, C>,
  usual: NoInfer<G>,
): Option<G | undefined, C> {
  return (given, name) => option(given === undefined ? usual : given, name)
}

export function group<S extends Schema>(schema: S): Option<Given<S> | undefined, Checked<S>> {
  return (given, name) => checkOptions(schema, given, name)
}

export function choice<const T extends string>(...choices: T[]): Option<T> {
  return (given, name) => readChoice(given, name, choices)
}

export function integer(min: number, max: number): Option<number> {
  return (given, name) => readInteger(given, name, min, max)
}

export const flag: Option<boolean | undefined, boolean> = readFlag

export const text: Option<string> = (given, name) => {
  if (typeof given === 'string') return given
  throw invalidArgument(`${name} must be a string.`)
}

/** A string stands for its UTF-8, never normalised. */
export const data: Option<string | Uint8Array, Uint8Array> = (given, name) => {
  if (typeof given === 'string') return utf8(given)
  if (isBytes(given)) return copyOf(given)
  throw invalidArgument(`${name} must be a string or a Uint8Array.`)
}

export const digest: Option<string, Digest> = (given, name) => readDigest(text(given, name), name)

export const cipher: Option<string, ForeignCipher> = (given, name) => {
  const wanted = text(given, name)
  const found = findCipher(wanted)
  if (found !== undefined) return found
  if (isInNode(wanted))
    throw new EversealError('UNSUPPORTED', `This runtime has no ${wanted}. Use Node.`)
  throw invalidArgument(
    `${name} must be a cipher that this Node can use, such as aes-256-cbc. ` +
      'Old ones like RC4, Blowfish and CAST5 need node --openssl-legacy-provider.',
  )
}

/** For a writer that offered only some ciphers. */
export function cipherOf(...modes: string[]): Option<string, ForeignCipher> {
  return (given, name) => {
    const found = cipher(given, name)
    if (modes.includes(found.mode) && found.name !== 'chacha20-poly1305') return found
    throw invalidArgument(`${name} must be a cipher in one of the modes: ${modes.join(', ')}.`)
  }
}

export function knownCipher(name: string): ForeignCipher {
  return cipher(name, name)
}

export const encoding: Option<Encoding> = choice(...ENCODINGS)
export const length: Option<number> = integer(0, 4096)
export const tagLength: Option<number> = integer(4, 16)
export const iterations: Option<number> = integer(1, 2 ** 31 - 1)
