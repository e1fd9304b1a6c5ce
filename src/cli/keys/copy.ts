// Guards against a copy, such as a restored backup, of the database or of the keyset. A copy opens
// under the same keys. A proof on a copy of the database takes away a key that the original needs,
// and a rotation in a copy of the keyset moves the data to a key that the application never gets.

import { invalidArgument } from '../../errors.js'
import { declaredJob, type TableJob } from '../../jobs/shared/job.js'
import type { Keyset } from '../../keys/keyset.js'
import { readText } from '../../keys/stored.js'
import { IN_DATABASE, type InDatabase } from '../../keys/stores/store.js'
import { withStore } from '../../stores/open.js'
import { nameDatabase } from '../../stores/sql/url.js'
import type { Declared } from '../database/options.js'
import { internalsOf } from './project.js'

export interface CopyFlags {
  confirmNames?: string
}

function inDatabase(keyset: Keyset): InDatabase | undefined {
  return Reflect.get(internalsOf(keyset).source.store, IN_DATABASE)
}

/** A server may be named only in the URL's parameters, as a socket is. */
function nameInFull(url: string, name?: string): string {
  const [, host, query = ''] = /\/\/(?:[^/?]*@)?([^/?]*)[^?]*\??(.*)/.exec(url.trim()) ?? []
  const parameters = query.split('&').filter((one) => /^(host|port|socket)\w*=/i.test(one))
  const server = parameters.length > 0 ? ['on', host, ...parameters] : []
  return [nameDatabase(url, name), ...server].filter(Boolean).join(' ')
}

/** It connects first, so as to name the database as that names itself. */
async function nameDeclared(declared: Declared): Promise<string> {
  const { name } = declaredJob({ ...declared }).tables[0] as TableJob
  const { place } = await withStore(declared.db, 'read', (store) => store.table(name, []))
  return nameInFull(declared.db, place.database)
}

/** The store's name, where it has one, and whether it is certainly inside the declared tables' database. */
async function locateStore(
  keyset: Keyset,
  declared: Declared,
): Promise<[string | undefined, boolean]> {
  const { schema, currentDb } = inDatabase(keyset) ?? {}
  const db = await currentDb?.()
  if (typeof db !== 'string') return [internalsOf(keyset).source.store.localPath, false]
  const own = db.trim()
  const isSameUrl = own === declared.db.trim()
  if (!/^(mysql|mariadb):/.test(own)) return [nameInFull(own), isSameUrl]
  // There a schema is a database of its own, so one URL reaches several.
  const name = nameInFull(own, schema)
  return [name, isSameUrl && name === (await nameDeclared(declared))]
}

/**
 * A keyset inside the database is copied with it, and then neither original can come to harm. For
 * any other, only the operator can tell. It says whether the keyset is inside.
 */
export async function checkBelongTogether(
  keyset: Keyset,
  declared: Declared,
  { confirmNames }: CopyFlags,
): Promise<boolean> {
  await checkNotCopy(keyset, declared.db)
  const [store, isInside] = await locateStore(keyset, declared)
  if (isInside && confirmNames === undefined) return true
  const database = await nameDeclared(declared)
  const names = store === undefined ? database : `${database} + ${store}`
  if (confirmNames === names) return isInside

  const found = `The database is ${database}, and the keyset is in ${store ?? "the config's store"}.`
  throw invalidArgument(
    confirmNames === undefined
      ? `${found} everseal cannot tell whether one of them is a copy, such as staging or a restored backup. If one is, going on can make your data unreadable. If your application uses these very two, pass --confirm-names "${names}".`
      : `${found} That is not what --confirm-names says, so nothing was changed. Check the database's URL and the config's store. To see the names that it expects, leave the flag out.`,
  )
}

/** Where the database has a table of keysets too, a difference between the two shows a copy. */
export async function checkNotCopy(keyset: Keyset, url: string): Promise<void> {
  const { source } = internalsOf(keyset)
  const store = inDatabase(keyset)?.sameTableIn(url)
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
