// Checks on what callers pass. Messages name the argument and never show its content.
import { invalidArgument } from './errors.js'

/** Goes by the tag, not `instanceof`, to take arrays from another realm (Jest, `node:vm`). */
export function isBytes(value: unknown): value is Uint8Array {
  if (!ArrayBuffer.isView(value)) return false
  const bytes = value as Uint8Array
  return bytes[Symbol.toStringTag] === 'Uint8Array' && (bytes.length > 0 || isAttached(bytes))
}

/** An array whose buffer was transferred looks empty, and is not what its owner meant to pass. */
function isAttached(bytes: Uint8Array): boolean {
  try {
    return new Uint8Array(bytes).length === 0
  } catch {
    return false
  }
}

/** True for an object literal of any realm, and for an object without a prototype. */
export function isRecord(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false
  const prototype = Object.getPrototypeOf(value)
  return (
    prototype === Object.prototype ||
    prototype === null ||
    (Object.getPrototypeOf(prototype) === null && prototype.constructor?.name === 'Object')
  )
}

/** Whether a property name is plain enough to be a name in a program, rather than data. */
export function isPrintableName(name: string): boolean {
  return name.length <= 32 && /^[A-Za-z_$][\w$]*$/.test(name)
}

const NO_OPTIONS: Readonly<Record<string, unknown>> = Object.freeze({})

/** Refuses unknown names, since a misspelt `context` would silently bind nothing. */
export function readOptions(
  options: unknown,
  known: readonly string[],
  argument = 'options',
): Readonly<Record<string, unknown>> {
  if (options === undefined) return NO_OPTIONS
  if (!isRecord(options)) throw invalidArgument(`${argument} must be a plain object.`)
  for (const name in options) {
    if (known.includes(name)) continue
    const shown = isPrintableName(name) ? ` "${name}"` : ''
    const advice = known.length > 0 ? `It takes: ${known.join(', ')}.` : 'It takes none.'
    throw invalidArgument(`${argument} has an unknown property${shown}. ${advice}`)
  }
  return options
}

export function readInteger(value: unknown, argument: string, min: number, max: number): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= min && value <= max) {
    return value
  }
  throw invalidArgument(`${argument} must be an integer from ${min} to ${max}.`)
}

export function readChoice<T extends string>(
  value: unknown,
  argument: string,
  choices: readonly T[],
): T {
  if (choices.includes(value as T)) return value as T
  throw invalidArgument(`${argument} must be one of: ${choices.join(', ')}.`)
}

export function readFlag(value: unknown, argument: string): boolean {
  if (value === undefined || typeof value === 'boolean') return value === true
  throw invalidArgument(`${argument} must be true or false.`)
}

/** Well-formed, and not empty. */
export function readName(value: unknown, argument: string): string {
  if (typeof value === 'string' && value !== '' && value.isWellFormed()) return value
  throw invalidArgument(`${argument} must be a string that is not empty.`)
}

export function readCallback<T>(value: T | undefined, argument: string): T | undefined {
  if (value === undefined || typeof value === 'function') return value
  throw invalidArgument(`${argument} must be a function.`)
}

export function readList(value: unknown, argument: string): unknown[] {
  if (value === undefined) return []
  if (Array.isArray(value)) return [...value]
  throw invalidArgument(`${argument} must be an array.`)
}

export function readSignal(signal: unknown): AbortSignal | undefined {
  if (signal === undefined || typeof (signal as AbortSignal)?.throwIfAborted === 'function') {
    return signal as AbortSignal | undefined
  }
  throw invalidArgument('signal must be an AbortSignal.')
}
