// What a database's URL asks for, in the words of several clients. Drivers pass over parameters that they
// don't know, a demand for TLS included, so here each is honoured, known to be harmless, or refused.

import type { Buffer } from 'node:buffer'
import { readFile } from 'node:fs/promises'
import { resolve } from 'node:path'
import { type EversealError, invalidArgument } from '../../errors.js'
import { databaseError } from './errors.js'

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

/** Of the server's certificate: nothing, who signed it, or that and whom it names. */
type Check = 'none' | 'chain' | 'host'

export interface TlsDemand {
  readonly encrypt?: boolean | 'if offered'
  readonly check?: Check
  /** As psql and mysql do, it checks the certificate only if it is given an authority. */
  readonly isLenient?: boolean
}

interface TlsFiles {
  ca?: Buffer
  cert?: Buffer
  key?: Buffer
  pfx?: Buffer
  passphrase?: string
}

export interface Tls {
  readonly encrypt: boolean | 'if offered'
  readonly check: Check
  readonly files: TlsFiles
}

export const TLS_OFF: TlsDemand = { encrypt: false }
export const TLS_ON: TlsDemand = { encrypt: true }
export const TLS_UNCHECKED: TlsDemand = { encrypt: true, check: 'none' }
export const TLS_CHAIN: TlsDemand = { encrypt: true, check: 'chain' }
export const TLS_FULL: TlsDemand = { encrypt: true, check: 'host' }
export const TLS_SWITCH = { true: TLS_ON, 1: TLS_ON, false: TLS_OFF, 0: TLS_OFF }

export function takeSslAccept(parameters: UrlParameters): TlsDemand | undefined {
  return parameters.takeChoice<TlsDemand>('sslaccept', {
    strict: TLS_FULL,
    accept_invalid_certs: { check: 'none' },
  })
}

/** `authority` is this database's name for the file of trusted certificates. */
export async function takeTlsFiles(
  parameters: UrlParameters,
  authority: string,
): Promise<TlsFiles> {
  const roles = { [authority]: 'ca', sslkey: 'key', sslcert: 'cert', sslidentity: 'pfx' } as const
  const files: TlsFiles = {}
  for (const [name, role] of Object.entries(roles)) {
    const parameter = parameters.take(name)
    if (parameter === undefined) continue
    // Alone, sslcert is Prisma's name for the authority.
    const isPrisma = parameter.name === 'sslcert' && !files.key && !files.ca
    files[isPrisma ? 'ca' : role] = await readFile(parameter.value).catch(({ code }) => {
      throw cannotHonour(parameter, `Its file cannot be read (${code}).`)
    })
  }
  if (!files.cert !== !files.key)
    throw invalidArgument(
      "A client's certificate and its key go together: give sslcert and sslkey.",
    )
  const passphrase = parameters.take('sslpassword')?.value
  return passphrase === undefined ? files : { ...files, passphrase }
}

/** The strictest demand counts, unless another forbids it. */
export function settleTls(given: readonly (TlsDemand | undefined)[], files: TlsFiles): Tls {
  const demands = given.filter((demand) => demand !== undefined)
  const asks = (encrypt: Tls['encrypt']): boolean => demands.some((one) => one.encrypt === encrypt)
  const checks = (check: Check): boolean => demands.some((one) => one.check === check)
  const strictest = (['host', 'chain'] as const).find(checks)
  if ((asks(false) && (asks(true) || strictest)) || (checks('none') && strictest))
    throw invalidArgument("The connection's TLS parameters contradict each other. Leave one out.")

  const isLenient = demands.some((one) => one.isLenient)
  const usual = isLenient ? (files.ca ? 'chain' : 'none') : 'host'
  const check = strictest ?? (checks('none') ? 'none' : usual)
  const isImplied = Object.keys(files).length > 0 && !asks('if offered')
  if (asks(false)) return { encrypt: false, check, files }
  if (asks(true) || strictest || isImplied) return { encrypt: true, check, files }
  return { encrypt: demands.length > 0 && 'if offered', check, files }
}

/** Anyone can get a certificate from a public authority, so psql, pg and mysql refuse this too. */
export function checkAuthority({ check, files }: Tls, parameter: string): void {
  if (check !== 'chain' || files.ca) return
  throw invalidArgument(
    `This TLS mode does not check the server's name, so it needs ${parameter}=FILE. Add that, or use the mode that checks the name.`,
  )
}

/** What to add to a URL of this database. */
export interface TlsAdvice {
  readonly off: string
  readonly authority: string
  readonly anyName: string
  readonly unchecked: string
}

/** Node passes over a file that it cannot read as PEM, and then trusts nobody. */
function whyNotTrusted(authority: Buffer): string {
  return /-----BEGIN [A-Z\d ]*CERTIFICATE-----\s*\n/.test(authority.toString('latin1'))
    ? "No authority in the given file signed the server's certificate. Check that it is the right file."
    : 'The file of authorities holds no certificate in PEM. Save it as ASCII with ordinary line ends, or convert a binary one with "openssl x509 -inform der".'
}

/** Connects as `tls` says. If that is what fails, the error says what to change. */
export async function connectWithTls<T>(
  url: string,
  { encrypt, files }: Tls,
  advice: TlsAdvice,
  connect: (isEncrypted: boolean) => Promise<T>,
): Promise<T> {
  try {
    return await connect(encrypt !== false)
  } catch (error) {
    const { message = '' } = error as Error
    const explained = (text: string): Error => databaseError(error, url, text)
    if (/does not support (SSL|secure) connection/.test(message)) {
      if (encrypt === 'if offered') return connect(false)
      throw explained(`To connect in clear, make ${advice.off} the URL's only TLS parameter.`)
    }
    if (/does not match certificate/.test(message))
      throw explained(`Connect by a name that it lists, or use ${advice.anyName} in the URL.`)
    if (!/self.signed certificate|unable to (verify|get).* certificate/.test(message)) throw error
    if (files.ca) throw explained(whyNotTrusted(files.ca))
    throw explained(
      `Add ${advice.authority} to the URL to trust the authority in that file, or use ${advice.unchecked} to encrypt without checking who answers.`,
    )
  }
}

/**
 * A stray delimiter would move part of the password into the host, where errors would quote it, or
 * hide the parameters that follow it.
 */
export function checkClear(url: string): void {
  const afterHost = url.slice(url.indexOf('//') + 2).replace(/^[^/?#]*/, '')
  if (!/[@#]/.test(afterHost)) return
  throw invalidArgument(
    'db is not a clear URL. Percent-encode any / ? # or @ in its password and options.',
  )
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
