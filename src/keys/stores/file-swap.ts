// Compare-and-swap on a file, across processes, with no lock that a dead one could leave behind.
//
// A writer (1) makes an empty draft with a name of its own, (2) deletes every other draft of that
// file, (3) compares the file, (4) fills its draft, and (5) renames the draft onto the file.
//
// Of two writers that overlap, the later to make its draft finds the other's at step 2. Either it
// deletes that draft, whose rename then fails, or the rename came first, and step 3 sees it. So no
// rename falls between a winner's steps 3 and 5, however long a process stalls. For the same reason,
// no filled draft outlasts another's rename, and a tombstone leaves no copy of the keys beside it.

import { createHash, randomUUID } from 'node:crypto'
import { type FileHandle, lstat, open, readdir, rename, stat, unlink } from 'node:fs/promises'
import { basename, dirname, join } from 'node:path'
import { retry } from '../../retry.js'
import { inheritPermissions, initialMode } from '../../stream/permissions.js'
import { ignoring, readKeysetFile } from './file-read.js'

/** How long another's draft is left alone at first. This saves work, and safety does not rest on it. */
const COURTESY_MS = 250
const LONGEST_PAUSE_MS = 20

/** It fails if the disk does, though not where a folder cannot be synced at all. */
export async function syncFolder(folder: string): Promise<void> {
  if (process.platform === 'win32') return
  const handle = await open(folder, 'r')
  await handle
    .sync()
    .catch(ignoring('EINVAL', 'ENOTSUP'))
    .finally(() => handle.close())
}

/** Spellings that a file system may take for one name share their drafts. */
function draftPrefixOf(file: string): string {
  const name = basename(file).normalize().toLowerCase()
  return `.everseal-${createHash('sha256').update(name).digest('hex').slice(0, 16)}-`
}

async function draftsOf(file: string): Promise<string[]> {
  const [folder, prefix] = [dirname(file), draftPrefixOf(file)]
  const names = await readdir(folder)
  return names.filter((name) => name.startsWith(prefix)).map((name) => join(folder, name))
}

async function hasDraftNewerThan(ageMs: number, file: string): Promise<boolean> {
  for (const draft of await draftsOf(file)) {
    const stats = await lstat(draft).catch(ignoring('ENOENT'))
    if (stats && Math.abs(Date.now() - stats.mtimeMs) < ageMs) return true
  }
  return false
}

const remove = (draft: string): Promise<void> => unlink(draft).catch(ignoring('ENOENT'))

/** False if the file differs, or another writer deleted this one's draft. */
async function attempt(
  file: string,
  expected: string | undefined,
  next: string,
  signal: AbortSignal,
): Promise<boolean> {
  const draft = join(dirname(file), `${draftPrefixOf(file)}${randomUUID()}.tmp`)
  const replaced = await stat(file).catch(ignoring('ENOENT'))

  async function fill(handle: FileHandle): Promise<boolean> {
    for (const other of await draftsOf(file)) if (other !== draft) await remove(other)
    if ((await readKeysetFile(file)) !== expected) return false
    await handle.writeFile(next)
    if (replaced !== undefined) await inheritPermissions(handle.fd, replaced, false)
    await handle.sync()
    return true
  }

  const handle = await open(draft, 'wx', initialMode(replaced, false))
  try {
    if (!(await fill(handle).finally(() => handle.close()))) return false
    signal.throwIfAborted()
    return (await rename(draft, file).then(() => true, ignoring('ENOENT'))) ?? false
  } finally {
    await remove(draft)
  }
}

/** `file` is no link, and its folder exists. */
export async function swapFile(
  file: string,
  expected: string | undefined,
  next: string,
  signal: AbortSignal,
): Promise<boolean> {
  let courtesyMs = COURTESY_MS

  async function inTurn(): Promise<'swapped' | 'differs' | 'contended'> {
    if ((await readKeysetFile(file)) !== expected) return 'differs'
    signal.throwIfAborted()
    if (await hasDraftNewerThan(courtesyMs, file)) return 'contended'
    if (await attempt(file, expected, next, signal)) return 'swapped'
    // On a slow disk, two writers would otherwise keep deleting each other's drafts.
    courtesyMs += COURTESY_MS
    return 'contended'
  }

  const outcome = await retry(inTurn, {
    ifResult: (result) => result === 'contended',
    pauseMs: () => LONGEST_PAUSE_MS,
  })
  if (outcome === 'swapped') await syncFolder(dirname(file))
  return outcome === 'swapped'
}
