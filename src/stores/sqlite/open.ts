// Opens a SQLite file from a URL.
import { existsSync } from 'node:fs'
import { resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { EversealError } from '../../errors.js'
import { type Connection, driverLacks, loadDriver } from '../driver.js'
import { PRISMA_TUNING, UrlParameters } from '../url.js'
import { type SqliteClient, sqlite } from './dialect.js'
import { checkNoOtherCopy } from './other-copies.js'

type Driver = new (path: string, options: object) => SqliteClient & { close(): void }

/** All that follows `sqlite:` is the path. A `file:` URL, as Prisma has it, can have parameters. */
function pathOf(url: string): string {
  if (url.startsWith('sqlite:')) return url.replace(/^sqlite:(\/\/)?/, '')
  const base = new UrlParameters(url).finish([...PRISMA_TUNING, 'connect_timeout'])
  return base.startsWith('file://') ? fileURLToPath(base) : base.slice('file:'.length)
}

/** The first with `pragma_table_list`. */
const OLDEST_SQLITE = '3.37'

/** Our own connections are not another driver's. */
const openPaths = new Map<object, string>()

export async function openSqlite(url: string, isReadOnly: boolean): Promise<Connection> {
  const path = pathOf(url)
  const Sqlite = await loadDriver<Driver>('better-sqlite3')
  if (path !== ':memory:' && !existsSync(path)) {
    // What follows a question mark may have been meant as a password.
    const file = resolve(path).replace(/\?.*/s, '?…')
    throw new EversealError(
      'DATABASE_ERROR',
      `SQLite is unable to open ${file}, as there is no such file. Check the path in the URL.`,
    )
  }
  if (path !== ':memory:' && ![...openPaths.values()].includes(path)) checkNoOtherCopy(path)
  const client = new Sqlite(path, { fileMustExist: true, readonly: isReadOnly })
  openPaths.set(client, path)
  async function release(): Promise<void> {
    openPaths.delete(client)
    client.close()
  }
  const version = String(client.prepare('SELECT sqlite_version()').raw().all([]))
  if (version.localeCompare(OLDEST_SQLITE, 'en', { numeric: true }) < 0) {
    await release()
    throw driverLacks('better-sqlite3', `for everseal, which needs SQLite ${OLDEST_SQLITE}`)
  }
  return { dialect: await sqlite({ client, isShared: false, release }), schema: undefined }
}
