// Writes files whole, makes them survive a crash, and gives a new file to nobody who could not use
// the one that it replaces.
import { fchmod, fchown, fstat, type Stats, write } from 'node:fs'
import { open } from 'node:fs/promises'
import { promisify } from 'node:util'

export async function writeAll(descriptor: number, bytes: Uint8Array): Promise<void> {
  for (let offset = 0; offset < bytes.length; ) {
    offset += (await promisify(write)(descriptor, bytes, offset, bytes.length - offset))
      .bytesWritten
  }
}

/** Makes a new name survive a crash, where the system allows it. */
export async function syncDirectory(directory: string): Promise<void> {
  const handle = await open(directory, 'r').catch(() => undefined)
  await handle?.sync().catch(() => {})
  await handle?.close()
}

const OWNER_ONLY = 0o600
const EVERYONE = 0o666
const UNCHANGED = -1

/** A replacement starts as the owner's alone, since its group may not be the old file's. */
export function initialMode(replaced: Stats | undefined, isPrivate: boolean): number {
  if (replaced !== undefined) return replaced.mode & OWNER_ONLY
  return isPrivate ? OWNER_ONLY : EVERYONE
}

/** Under another group, people move between "group" and "others", so both get what both had. */
function forAnotherGroup(mode: number): number {
  const common = (mode >> 3) & mode & 0o7
  return (mode & OWNER_ONLY) | (common << 3) | common
}

/** A change that the system refuses, to this user or on this file system, leaves the file stricter. */
export async function inheritPermissions(
  descriptor: number,
  replaced: Stats,
  isPrivate: boolean,
): Promise<void> {
  const setMode = (mode: number): Promise<void> =>
    promisify(fchmod)(descriptor, mode).catch(() => {})
  const setOwner = (uid: number, gid: number): Promise<void> =>
    promisify(fchown)(descriptor, uid, gid).catch(() => {})

  // A secret stays with its writer: anyone might have put a file in its way.
  if (isPrivate) return setMode(replaced.mode & OWNER_ONLY)

  await setOwner(UNCHANGED, replaced.gid)
  const { gid } = await promisify(fstat)(descriptor)
  const mode = replaced.mode & EVERYONE
  await setMode(gid === replaced.gid ? mode : forAnotherGroup(mode))
  await setOwner(replaced.uid, UNCHANGED)
}
