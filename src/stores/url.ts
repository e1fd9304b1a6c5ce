// The parameters of a database URL. Drivers pass over those that they don't know, a demand for TLS
// included, so here each is honoured, known to be harmless, or refused.
import { resolve } from 'node:path'
import { type EversealError, invalidArgument } from '../errors.js'

export interface UrlParameter {
  /** As it was spelt. */
  readonly name: string
  readonly value: string
}

/** They tune Prisma's pool and its waits, and say nothing of where or how safely to connect. */
export const PRISMA_TUNING = [
  'connection_limit',
  'pool_timeout',
  'socket_timeout',
  'pgbouncer',
  'statement_cache_size',
  'max_connection_lifetime',
  'max_idle_connection_lifetime',
]

/** They tell Rails, Doctrine or JDBC of its pool and its server, and how to show it times. */
export const FRAMEWORK_HINTS = [
  ...['pool', 'checkout_timeout', 'reaping_frequency', 'prepared_statements'],
  ...['serverVersion', 'serverTimezone'],
]

const UTF8 = { utf8: true, utf8mb4: true, unicode: true }

/** Clients spell one parameter as `ssl-mode`, `sslMode` and `ssl_mode`. */
const normalised = (name: string): string => name.toLowerCase().replace(/[-_]/g, '')

export function cannotHonour({ name }: UrlParameter, advice: string): EversealError {
  return invalidArgument(`The connection parameter "${name}" cannot be honoured. ${advice}`)
}

export class UrlParameters {
  /** The URL without its parameters. */
  readonly base: string
  readonly #left = new Map<string, UrlParameter & { readonly encoded?: string }>()
  readonly #hasPassword: boolean

  constructor(url: string) {
    const [base = '', ...query] = url.split('?')
    this.base = base
    this.#hasPassword = /[?&][\w-]*pass\w*=/i.test(url)
    for (const encoded of query.join('?').split('&')) {
      for (const [name, value] of new URLSearchParams(encoded)) {
        if ((this.get(name) ?? value) !== value)
          throw invalidArgument(`The URL gives ${this.#describe(name)} twice. Leave one out.`)
        this.#left.set(normalised(name), { name, value, encoded })
      }
    }
  }

  has(name: string): boolean {
    return this.#left.has(normalised(name))
  }

  /** Looks without taking. */
  get(name: string): string | undefined {
    return this.#left.get(normalised(name))?.value
  }

  /** Lets a variable of the environment stand in for a parameter that the URL lacks. */
  defaultTo(name: string, variable: string): void {
    const value = process.env[variable]
    if (value && !this.has(name)) this.#left.set(normalised(name), { name: variable, value })
  }

  /** Whoever takes a parameter honours it. */
  take(name: string): UrlParameter | undefined {
    const parameter = this.#left.get(normalised(name))
    this.#left.delete(normalised(name))
    return parameter
  }

  /** Refuses any other value. */
  takeChoice<T>(name: string, choices: Readonly<Record<string, T>>): T | undefined {
    const parameter = this.take(name)
    if (parameter === undefined) return undefined
    const known = Object.keys(choices)
    const choice = known.find((one) => normalised(one) === normalised(parameter.value))
    if (choice === undefined) throw cannotHonour(parameter, `It can be: ${known.join(', ')}.`)
    return choices[choice]
  }

  /** Each of these names an encoding, and only UTF-8 is spoken. */
  takeEncodings(...names: string[]): void {
    for (const name of names) this.takeChoice(name, UTF8)
  }

  /** In milliseconds, from seconds. Zero is no limit. */
  takeTimeout(name: string): number | undefined {
    const parameter = this.take(name)
    if (parameter === undefined) return undefined
    if (!/^\d{1,6}$/.test(parameter.value)) throw cannotHonour(parameter, 'Give whole seconds.')
    return 1000 * Number(parameter.value)
  }

  /** Refuses what nobody took, and gives the URL with only the parameters that the driver honours. */
  finish(harmless: readonly string[], forDriver: readonly string[] = []): string {
    for (const name of harmless) this.take(name)
    const kept = [...this.#left.values()].map(({ name, encoded }) => {
      if (forDriver.includes(name)) return encoded
      throw invalidArgument(
        `The connection has ${this.#describe(name)}, which cannot be honoured. Remove it, or pass a connection of your own.`,
      )
    })
    return kept.length > 0 ? `${this.base}?${kept.join('&')}` : this.base
  }

  /** After a stray `&`, what looks like a name is the rest of a password. */
  #describe(name: string): string {
    const isSafe = !this.#hasPassword && /^[\w.-]{1,40}$/.test(name)
    return isSafe ? `the parameter "${name}"` : 'a parameter'
  }
}

/**
 * With its server, since staging and production often share a name. `url` has been connected to, so
 * its password is where it belongs. `name` is the database's own, where a report gives that.
 */
export function nameDatabase(url: string, name?: string): string {
  const [, file] = /^(?:sqlite|file):(?:\/\/)?([^?]*)/.exec(url.trim()) ?? []
  if (file !== undefined) return name ?? resolve(file)
  const [, host, path] = /\/\/(?:[^/?]*@)?([^/?]*)\/?([^?]*)/.exec(url) ?? []
  const isHostTrue = !/[?&](host|port|socket)\w*=/i.test(url)
  return [name ?? path, isHostTrue && host && `on ${host}`].filter(Boolean).join(' ')
}

/** The same, with a server that is named only in the URL's parameters, as a socket is. A driver's object names none. */
export function nameInFull(db: unknown, name?: string): string {
  if (typeof db !== 'string') return name ?? ''
  const [, host, query = ''] = /\/\/(?:[^/?]*@)?([^/?]*)[^?]*\??(.*)/.exec(db.trim()) ?? []
  const parameters = query.split('&').filter((one) => /^(host|port|socket)\w*=/i.test(one))
  const server = parameters.length > 0 ? ['on', host, ...parameters] : []
  return [nameDatabase(db, name), ...server].filter(Boolean).join(' ')
}
