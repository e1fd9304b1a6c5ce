// Opens a SQLite file from a URL.

import { existsSync, fstatSync, readdirSync, statSync } from 'node:fs'
import { basename, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { EversealError } from '../../errors.js'
import { unbundledRequire } from '../../platform/node/optional.js'
import { type Connection, driverLacks, loadDriver } from '../sql/connection.js'
import { PRISMA_TUNING, UrlParameters } from '../sql/url.js'
import { type SqliteClient, sqlite } from './dialect.js'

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

function hasOtherCopy(): boolean {
  const { moduleLoadList = [] } = process as { moduleLoadList?: string[] }
  const isOther = (path: string): boolean =>
    path.endsWith('.node') && (basename(path) === 'node_sqlite3.node' || path.includes('libsql'))
  return (
    moduleLoadList.includes('NativeModule sqlite') ||
    Object.keys(unbundledRequire().cache).some(isOther)
  )
}

/** Opening the file to look would itself drop the locks. */
function isOpenHere(path: string): boolean {
  const { dev, ino } = statSync(path)
  return readdirSync('/dev/fd').some((descriptor) => {
    try {
      const open = fstatSync(Number(descriptor))
      return open.dev === dev && open.ino === ino
    } catch {
      return false
    }
  })
}

/**
 * Refuses a file that another copy of SQLite has open in this process. POSIX locks belong to the
 * process, so neither copy would see the other's: ours would delete a log that is still in use.
 */
function checkNoOtherCopy(path: string): void {
  if (process.platform === 'win32' || !hasOtherCopy() || !isOpenHere(path)) return
  throw new EversealError(
    'UNSUPPORTED',
    'Another SQLite driver in this process seems to have the file open, and opening it with better-sqlite3 too could lose committed rows. Keep the keyset in a file of its own, and run jobs in a process of their own. If only better-sqlite3 has it open, pass that database in place of the URL.',
  )
}
