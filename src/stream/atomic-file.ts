// A file that appears whole or not at all.
import { closeSync, fdatasync, fsync, openSync, rmSync, type Stats } from 'node:fs'
import { link, lstat, realpath, rename, rm, stat } from 'node:fs/promises'
import { basename, dirname, join } from 'node:path'
import { promisify } from 'node:util'
import { advised, type EversealError, invalidArgument } from '../errors.js'
import { toBase64Url } from '../platform/encoding.js'
import { randomBytes } from '../platform/index.js'
import { inheritPermissions, initialMode, syncDirectory, writeAll } from '../platform/node/files.js'
import { inBackground, type Sink } from './pump.js'
import { forget, removeIfProcessEnds } from './unfinished.js'

interface AtomicOptions {
  /** Whether only the owner may read it. Otherwise the file that it replaces decides, or the umask. */
  readonly isPrivate: boolean
  readonly overwrite: boolean
  readonly signal: AbortSignal | undefined
}

/** Flushing as we go leaves little for the final fsync to wait for. */
const FLUSH_EVERY = 32 * 2 ** 20

function alreadyThere(path: string): EversealError {
  const text = 'Choose another name, or set overwrite to replace it.'
  return advised('INVALID_ARGUMENT', `${path} exists already.`, { remedy: 'allow overwrite', text })
}

/** Where the file will be. A symbolic link is followed, not replaced. */
export async function checkTarget(path: string, overwrite: boolean): Promise<string> {
  if ((await lstat(path).catch(() => undefined)) === undefined) return path
  if (!(await stat(path)).isFile())
    throw invalidArgument(`${path} is not a regular file. Choose another name.`)
  if (!overwrite) throw alreadyThere(path)
  return realpath(path)
}

export async function writeAtomically(
  path: string,
  { isPrivate, overwrite, signal }: AtomicOptions,
  produce: (sink: Sink) => Promise<void>,
): Promise<void> {
  const target = await checkTarget(path, overwrite)
  const findReplaced = async (): Promise<Stats | undefined> =>
    overwrite ? stat(target).catch(() => undefined) : undefined
  const mode = initialMode(await findReplaced(), isPrivate)
  signal?.throwIfAborted()
  const name = `.${basename(target).slice(0, 50)}.${toBase64Url(randomBytes(6))}.tmp`
  const temporary = join(dirname(target), name)

  // Opening and discarding are synchronous, so that a process that aborts and exits at once
  // leaves nothing behind.
  function discard(): void {
    rmSync(temporary, { force: true })
    forget(temporary)
  }
  removeIfProcessEnds(temporary)
  signal?.addEventListener('abort', discard)
  try {
    const descriptor = openSync(temporary, 'wx', mode)
    try {
      await fill(descriptor, produce)
      // Looked up again, since its permissions may have changed during long work.
      const replaced = await findReplaced()
      if (replaced !== undefined) await inheritPermissions(descriptor, replaced, isPrivate)
      await promisify(fsync)(descriptor)
    } finally {
      closeSync(descriptor)
    }
    signal?.throwIfAborted()
    await (overwrite ? rename(temporary, target) : claimName(temporary, target))
  } catch (error) {
    // An abort may have removed the file just before it would have got its name.
    signal?.throwIfAborted()
    throw error
  } finally {
    signal?.removeEventListener('abort', discard)
    // Node drops a signal whose listener goes before it is delivered. Waiting lets it arrive.
    await rm(temporary, { force: true }).finally(() => forget(temporary))
  }
  await syncDirectory(dirname(target))
}

async function fill(descriptor: number, produce: (sink: Sink) => Promise<void>): Promise<void> {
  let unflushed = 0
  let flushing = Promise.resolve()
  try {
    await produce(async (bytes) => {
      await writeAll(descriptor, bytes)
      unflushed += bytes.length
      if (unflushed < FLUSH_EVERY) return
      unflushed = 0
      flushing = inBackground(flushing.then(() => promisify(fdatasync)(descriptor)))
    })
    await flushing
  } finally {
    await flushing.catch(() => {})
  }
}

/** Unlike a rename, a link fails if someone has made the file in the meantime. */
async function claimName(temporary: string, target: string): Promise<void> {
  try {
    await link(temporary, target)
  } catch {
    // Either the name is taken, or the file system has no hard links.
    await rename(temporary, await checkTarget(target, false))
  }
}
