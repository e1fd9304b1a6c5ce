// Writes files whole, and makes them survive a crash.
import { write } from 'node:fs'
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
