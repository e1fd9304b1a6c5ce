// Loading a driver, and opening a connection of our own with it.
import { EversealError } from '../../errors.js'
import type { Dialect, Lease } from './dialect.js'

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

export async function loadDriver<Driver>(
  name: 'pg' | 'mysql2/promise' | 'better-sqlite3',
): Promise<Driver> {
  try {
    return (await import(/* @vite-ignore */ /* webpackIgnore: true */ name)).default
  } catch (cause) {
    const driver = name === 'better-sqlite3' ? `${name}@12` : name.split('/')[0]
    throw new EversealError(
      'UNSUPPORTED',
      `This database needs its driver. Run: npm install ${driver}`,
      { cause },
    )
  }
}

export function ownLease<Client extends Closable>(client: Client): Lease<Client> {
  // A lost connection fails the next statement. Without a listener it would end the process too.
  client.on('error', () => {})
  return { client, isShared: false, release: () => client.end().catch(() => {}) }
}
