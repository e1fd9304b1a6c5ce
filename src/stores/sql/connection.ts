// Loading a driver, holding one of its connections, and ending the waits for a server that may never answer.

import { setMaxListeners } from 'node:events'
import { EversealError } from '../../errors.js'
import type { Dialect } from './dialect.js'

/** One connection, with how it was come by. */
export interface Lease<Client> {
  readonly client: Client
  /** Whether the application holds it too. */
  readonly isShared: boolean
  /** Gives back, or closes, what was taken or opened. */
  release(): Promise<void>
}

export interface Connection {
  readonly dialect: Dialect
  /** The one that the URL names. */
  readonly schema: string | undefined
}

export interface Closable {
  on(event: 'error', listener: () => void): unknown
  end(): Promise<void>
}

export const CONNECT_TIMEOUT_MS = 30_000

// better-sqlite3 13 no longer runs on Node 20.
const TO_INSTALL = {
  pg: 'pg@8',
  'mysql2/promise': 'mysql2@3',
  'better-sqlite3': 'better-sqlite3@12',
  mongodb: 'mongodb',
}

export async function loadDriver<Driver>(name: keyof typeof TO_INSTALL): Promise<Driver> {
  try {
    return (await import(/* @vite-ignore */ /* webpackIgnore: true */ name)).default
  } catch (cause) {
    throw new EversealError(
      'UNSUPPORTED',
      `This database needs its driver. Run: npm install ${TO_INSTALL[name]}`,
      { cause },
    )
  }
}

export function driverLacks(name: keyof typeof TO_INSTALL, what: string): EversealError {
  return new EversealError(
    'UNSUPPORTED',
    `The installed driver is too old ${what}. Update it: npm install ${TO_INSTALL[name]}`,
  )
}

export function ownLease<Client extends Closable>(client: Client, waits: Waits): Lease<Client> {
  // A lost connection fails the next statement. Without a listener it would end the process too.
  client.on('error', () => {})
  return { client, isShared: false, release: () => waitFor(client.end(), waits).catch(() => {}) }
}

export interface Waits {
  /** Ends every wait at once, and cuts the connection unless it is the caller's own. */
  readonly signal?: AbortSignal | undefined
  /** Is shown each wait as it begins. */
  readonly watch?: (answer: Promise<unknown>) => void
}

const GRACE_MS = 2000

const ignore = (): void => {}
/** Not the signal's reason, which could pass for a fault that is worth another try. */
const abandoned = (): Error => new Error('the wait for it was given up')

/** After `stop`, it gives up at the first wait that lasts one or two graces, so a healthy server finishes its batch. */
export function withGrace(stop: AbortSignal): Waits {
  const cut = new AbortController()
  setMaxListeners(0, cut.signal)
  function watch(answer: Promise<unknown>): void {
    let wasStopped = false
    const timer = setInterval(() => {
      if (wasStopped) cut.abort(stop.reason)
      wasStopped = stop.aborted
    }, GRACE_MS)
    answer.catch(ignore).then(() => clearInterval(timer))
  }
  return { signal: cut.signal, watch }
}

export function waitFor<T>(answer: Promise<T>, { signal, watch }: Waits): Promise<T> {
  if (signal === undefined) return answer
  const wait = new Promise<T>((resolve, reject) => {
    const giveUp = (): void => reject(abandoned())
    if (signal.aborted) giveUp()
    signal.addEventListener('abort', giveUp)
    answer.then(resolve, reject).then(() => signal.removeEventListener('abort', giveUp))
  })
  watch?.(wait)
  return wait
}

/** Sends nothing once the waits have been given up. */
export function ask<T>(send: () => Promise<T>, waits: Waits): Promise<T> {
  return waits.signal?.aborted ? Promise.reject(abandoned()) : waitFor(send(), waits)
}
