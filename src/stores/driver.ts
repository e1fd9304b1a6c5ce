// Loading a driver, and opening a connection of our own with it.
import { EversealError } from '../errors.js'
import type { Dialect, Lease } from './dialect.js'
import { type Waits, waitFor } from './waits.js'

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
