// Reads the settings that the wrappers for key services share.
import { invalidArgument } from '../../errors.js'

/** A value, or a function that gives it when it is first needed, since a build has no credentials. */
export type Lazy<T> = T | (() => T | Promise<T>)

export interface ServiceOptions {
  /**
   * The wrapper's name in the keyset. The default is the kind of service and the key's name, such
   * as `aws-kms:alias/everseal`. It is required if a function gives the key.
   */
  id?: string | undefined
}

interface Getter<T> {
  (): Promise<T>
  /** Has the next call make a new one. It is missing unless a function was given. */
  forget?(): void
}

/** A value is checked at once. A function is called on first use, and again only if that failed. */
export function lazily<T>(given: unknown, read: (value: unknown) => T): Getter<T> {
  if (typeof given !== 'function') {
    const value = read(given)
    return async () => value
  }
  let held: Promise<T> | undefined
  const get = (): Promise<T> => {
    held ??= (async () => read(await given()))().catch((error: unknown) => {
      get.forget()
      throw error
    })
    return held
  }
  get.forget = (): void => {
    held = undefined
  }
  return get
}

/** `name` is what the caller gave for the key, and has been checked unless it is a function. */
export function readId(id: unknown, kind: string, name: unknown, argument: string): string {
  if (id !== undefined) return id as string
  if (typeof name === 'string') return `${kind}:${name}`
  throw invalidArgument(
    `${argument} is a function, so also give an id that will not change, such as "${kind}".`,
  )
}

export function readMatch(value: unknown, pattern: RegExp, argument: string, form: string): string {
  if (typeof value === 'string' && pattern.test(value)) return value
  if (value === undefined)
    throw invalidArgument(`${argument} is undefined: is its environment variable set?`)
  throw invalidArgument(`${argument} must be ${form}.`)
}

export function hasMethods(client: unknown, ...names: string[]): boolean {
  return names.every((name) => typeof (client as Record<string, unknown>)?.[name] === 'function')
}
