// Finds and reads a keyset's file. It writes nothing, so it works on a read-only mount.
import { constants } from 'node:fs'
import { open, readlink, realpath } from 'node:fs/promises'
import { basename, dirname, isAbsolute, join, sep } from 'node:path'
import { EversealError } from '../../errors.js'
import { damaged } from '../document.js'
import { serviceError } from '../service.js'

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
export async function followLinks(path: string, optionalFolder?: string): Promise<string> {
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

export async function readKeysetFile(file: string): Promise<string | undefined> {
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
