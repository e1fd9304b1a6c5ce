// Keysets in files: which file holds which keyset, and what the system's errors mean.
import { createHash } from 'node:crypto'
import { mkdir } from 'node:fs/promises'
import { dirname, join, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { getSystemErrorMap } from 'node:util'
import { EversealError, invalidArgument } from '../../errors.js'
import type { Scope } from '../document.js'
import { serviceError } from '../service.js'
import { followLinks, ignoring, readKeysetFile } from './file-read.js'
import { swapFile, syncFolder } from './file-swap.js'
import type { KeysetStore } from './store.js'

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

function readPath(given: unknown): string {
  const path = given instanceof URL && given.protocol === 'file:' ? fileURLToPath(given) : given
  if (typeof path === 'string' && /^[^\0]+$/.test(path)) return resolve(path)
  throw invalidArgument("fileStore's path must be that of a file, or for tenants of a folder.")
}

/**
 * Keeps a keyset in the file at `path`. For tenants, `path` is a folder with a file for each. Any
 * number of processes on one machine may change it at once.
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
  }
}
