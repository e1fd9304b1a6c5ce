// Refuses a file that another copy of SQLite has open in this process. POSIX locks belong to the
// process, so neither copy would see the other's: ours would delete a log that is still in use.
import { fstatSync, readdirSync, statSync } from 'node:fs'
import { basename } from 'node:path'
import { EversealError } from '../../errors.js'
import { unbundledRequire } from '../../platform/node/optional.js'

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

export function checkNoOtherCopy(path: string): void {
  if (process.platform === 'win32' || !hasOtherCopy() || !isOpenHere(path)) return
  throw new EversealError(
    'UNSUPPORTED',
    'Another SQLite driver in this process seems to have the file open, and opening it with better-sqlite3 too could lose committed rows. Keep the keyset in a file of its own, and run jobs in a process of their own. If only better-sqlite3 has it open, pass that database in place of the URL.',
  )
}
