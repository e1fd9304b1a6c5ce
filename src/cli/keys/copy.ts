// Notices that the database is a copy, such as a restored backup, of the one that the keyset serves.
import { invalidArgument } from '../../errors.js'
import type { Keyset } from '../../keys/keyset.js'
import { readText } from '../../keys/stored.js'
import { IN_DATABASE, type KeysetStore } from '../../keys/stores/store.js'
import { nameDatabase } from '../database/url.js'
import { internalsOf } from './project.js'

/** A copy opens under the same keys, so a proof on it would take away a key that the original needs. */
export async function checkNotCopy(keyset: Keyset, url: string): Promise<void> {
  const { source } = internalsOf(keyset)
  const store: KeysetStore | undefined = Reflect.get(source.store, IN_DATABASE)?.(url)
  if (store === undefined) return
  const stored = await readText(source)
  // The table's schema need not exist there. One that exists and cannot be read prevents the proof.
  const found = await readText({ ...source, store }).catch(() => undefined)
  if (found === undefined || found === stored) return
  // It may be the store itself, which someone has changed between the two reads.
  if ((await readText(source)) !== stored) return checkNotCopy(keyset, url)
  throw invalidArgument(
    `The database ${nameDatabase(url)} holds another version of the keyset than the config's store does, so it seems to be a copy, or of another environment. Point both at the same one. If the store has moved, rename the table that it left behind.`,
  )
}
