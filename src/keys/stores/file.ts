// Keysets in files: reading one, swapping it, and which file holds which keyset.

import { createHash, randomUUID } from 'node:crypto'
import { constants } from 'node:fs'
import {
  type FileHandle,
  lstat,
  mkdir,
  open,
  readdir,
  readlink,
  realpath,
  rename,
  stat,
  unlink,
} from 'node:fs/promises'
import { basename, dirname, isAbsolute, join, resolve, sep } from 'node:path'
import { fileURLToPath } from 'node:url'
import { getSystemErrorMap } from 'node:util'
import { EversealError, invalidArgument, located } from '../../errors.js'
import { inheritPermissions, initialMode } from '../../platform/node/files.js'
import { retry } from '../../retry.js'
import { damaged, parseDocument, type Scope } from '../document.js'
import { serviceError } from '../service.js'
import type { KeysetStore, StoreRequest } from './store.js'

/** The longest keyset, in UTF-16 and with room for CRLF. */
export const MAX_FILE_BYTES = 2 ** 24

export function ignoring(...codes: string[]): (error: NodeJS.ErrnoException) => undefined {
  return (error) => {
    if (!codes.includes(error.code ?? '')) throw error
  }
}

/**
 * Where `path` leads, even if nothing is there yet. A missing folder may be a volume that is not
 * mounted, so it is an error, except for `optionalFolder`.
 */
async function followLinks(path: string, optionalFolder?: string): Promise<string> {
  const real = await realpath(path).catch(ignoring('ENOENT'))
  if (real !== undefined) return real
  const folder = dirname(path) === optionalFolder ? optionalFolder : await realpath(dirname(path))
  const link = await readlink(path).catch(ignoring('ENOENT', 'EINVAL'))
  if (link === undefined) return join(folder, basename(path))
  // `join` would cancel a ".." against a name that may be a link itself.
  return followLinks(isAbsolute(link) ? link : folder + sep + link)
}

/** A keyset begins with a BOM or with ASCII, so its first two bytes show its encoding. */
function decode(bytes: Uint8Array): string {
  const [first, second] = bytes
  const wide = first === 0xfe || first === 0 ? 'utf-16be' : 'utf-16le'
  const isWide = first === 0xfe || first === 0xff || first === 0 || second === 0
  try {
    return new TextDecoder(isWide ? wide : 'utf-8', { fatal: true }).decode(bytes)
  } catch {
    throw damaged('its file is neither UTF-8 nor UTF-16')
  }
}

/** It writes nothing, so it works on a read-only mount. */
async function readKeysetFile(file: string): Promise<string | undefined> {
  // Without O_NONBLOCK, opening a named pipe would wait for ever.
  const flags = constants.O_RDONLY | constants.O_NONBLOCK
  const handle = await open(file, flags).catch(ignoring('ENOENT'))
  if (handle === undefined) return undefined
  try {
    const stats = await handle.stat()
    if (!stats.isFile())
      throw serviceError(`${file} is not a regular file. Only tenants are kept in a folder.`, false)
    if (stats.size > MAX_FILE_BYTES)
      throw new EversealError('LIMIT_EXCEEDED', `${file} is too large to be a keyset.`)
    return decode(await handle.readFile())
  } finally {
    await handle.close()
  }
}

// Compare-and-swap on a file, across processes, with no lock that a dead one could leave behind.
//
// A writer (1) makes an empty draft with a name of its own, (2) deletes every other draft of that
// file, (3) compares the file, (4) fills its draft, and (5) renames the draft onto the file.
//
// Of two writers that overlap, the later to make its draft finds the other's at step 2. Either it
// deletes that draft, whose rename then fails, or the rename came first, and step 3 sees it. So no
// rename falls between a winner's steps 3 and 5, however long a process stalls. For the same reason,
// no filled draft outlasts another's rename, and a tombstone leaves no copy of the keys beside it.

/** How long another's draft is left alone at first. This saves work, and safety does not rest on it. */
const COURTESY_MS = 250
const LONGEST_PAUSE_MS = 20

/** It fails if the disk does, though not where a folder cannot be synced at all. */
async function syncFolder(folder: string): Promise<void> {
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
async function swapFile(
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

const TRANSIENT = /^E(AGAIN|INTR|IO|MFILE|NFILE|NOMEM|STALE|TIMEDOUT)$/
/** There a file cannot be replaced while another program has it open. */
const TRANSIENT_ON_WINDOWS = /^E(BUSY|PERM)$/

const ADVICE: Readonly<Record<string, string>> = {
  ENOENT: ' Its folder must exist: is the path right, and its volume mounted?',
  ENOTDIR: ' For tenants the path must be a folder, and otherwise a file.',
  EBUSY: ' If the file is mounted by itself, mount its folder instead.',
}

function failure(error: unknown, subject: string): unknown {
  const { code, errno, syscall } = (error ?? {}) as NodeJS.ErrnoException
  if (error instanceof EversealError || code === undefined || errno === undefined) return error
  const reason = getSystemErrorMap().get(errno)?.[1] ?? 'failed'
  return serviceError(
    `${subject}: ${reason} (${code} in ${syscall}).${ADVICE[code] ?? ''}`,
    TRANSIENT.test(code) || (process.platform === 'win32' && TRANSIENT_ON_WINDOWS.test(code)),
    error,
  )
}

/** The hash tells tenants apart on any file system. What precedes it is only for people. */
function fileNameOf(name: Scope['name'], tenant: string): string {
  const hint = tenant.replace(/\W+/g, '_').slice(0, 32).toLowerCase()
  const hash = createHash('sha256').update(`${name ?? ''}\n${tenant}`)
  return `${hint}-${hash.digest('hex')}.json`
}

const TENANT_FILE = /^\w*-[0-9a-f]{64}\.json$/

/** Only a file's text has its tenant's id, so one that is damaged could be anyone's. */
async function scopeIn(file: string): Promise<Scope> {
  try {
    return parseDocument((await readKeysetFile(file)) ?? '')
  } catch (error) {
    throw located(`The tenants cannot be listed, because of ${file}.`, error)
  }
}

function readPath(given: unknown): string {
  const path = given instanceof URL && given.protocol === 'file:' ? fileURLToPath(given) : given
  if (typeof path === 'string' && /^[^\0]+$/.test(path)) return resolve(path)
  throw invalidArgument("fileStore's path must be that of a file, or for tenants of a folder.")
}

/**
 * Keeps a keyset in the file at `path`. For tenants, `path` is a folder with a file for each. Any
 * number of processes on one machine may change it at once.
 *
 * Reading works on a read-only mount, and takes UTF-8 or UTF-16. A write takes no lock: it renames
 * a draft in the same folder, follows symbolic links, and keeps the file's mode and, where allowed,
 * its owner. The next write deletes a draft that a killed process has left. Each write lists the
 * folder, so use a database for tens of thousands of tenants.
 *
 * @throws INVALID_ARGUMENT if `path` is no path.
 * @example
 * const keyset = await openKeyset({ store: fileStore('keyset.json'), wrappers })
 */
export function fileStore(path: string | URL): KeysetStore {
  const root = readPath(path)

  async function read({ name, tenant }: Scope): Promise<string | undefined> {
    const target = await followLinks(root)
    if (tenant === undefined) return readKeysetFile(target)
    const file = join(target, fileNameOf(name, tenant))
    return readKeysetFile(await followLinks(file, target))
  }

  async function list({ name, signal }: Omit<StoreRequest, 'tenant'>): Promise<string[]> {
    const folder = await followLinks(root)
    const files = (await readdir(folder).catch(ignoring('ENOENT'))) ?? []
    const tenants: string[] = []
    for (const file of files.filter((one) => TENANT_FILE.test(one))) {
      signal.throwIfAborted()
      const found = await scopeIn(join(folder, file))
      if (found.tenant === undefined || file !== fileNameOf(found.name, found.tenant))
        throw serviceError(
          `${join(folder, file)} holds a keyset that belongs in another file.`,
          false,
        )
      if (found.name === name) tenants.push(found.tenant)
    }
    return tenants
  }

  async function prepare({ name, tenant }: Scope): Promise<string> {
    const target = await followLinks(root)
    if (tenant === undefined) return target
    await mkdir(target).catch(ignoring('EEXIST'))
    // Whoever made the folder may have died before this step.
    await syncFolder(dirname(target)).catch(ignoring('EACCES', 'EROFS'))
    return followLinks(join(target, fileNameOf(name, tenant)))
  }

  return {
    localPath: root,
    read: (request) =>
      read(request).catch((error) => {
        throw failure(error, `The keyset at ${root} could not be read`)
      }),
    swap: (expected, next, request) =>
      prepare(request)
        .then((file) => swapFile(file, expected, next, request.signal))
        .catch((error) => {
          throw failure(error, `The keyset at ${root} could not be written`)
        }),
    list: (request) =>
      list(request).catch((error) => {
        throw failure(error, `The keysets at ${root} could not be listed`)
      }),
  }
}
