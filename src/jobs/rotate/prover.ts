// The proof that a keyset's key is unused, and the guard against copies without which it is void.
//
// A copy of the database or of the keyset, such as a restored backup, opens under the same keys. A
// proof on a copy of the database takes away a key that the original needs, and a rotation in a copy
// of the keyset moves the data to a key that the application never gets.
import { declarationOf } from '../../columns/declaration.js'
import { advised, type EversealError, invalidArgument, located } from '../../errors.js'
import { internalsOf, type KeyInfo, type Keyset } from '../../keys/keyset.js'
import { primaryOf } from '../../keys/lifecycle.js'
import type { Source } from '../../keys/source.js'
import { readText } from '../../keys/stored.js'
import { inDatabaseOf } from '../../keys/stores/store.js'
import { withStore } from '../../stores/open.js'
import type { Place } from '../../stores/store.js'
import { RETIRE_CAVEATS, type RetireReport } from '../retire/retire.js'
import { proveUnused, type ScanColumnsOptions } from '../scan/scan.js'
import { declaredJob, type TableJob } from '../shared/job.js'
import type { Caveat } from '../shared/report.js'

interface Prover {
  /** What its proofs do not cover. */
  readonly caveats: readonly Caveat[]
  prove(id: string): Promise<RetireReport>
}

const NAMES_CONFIRMED: Caveat = {
  code: 'NAMES_CONFIRMED',
  message:
    'everseal could not check that the application uses this database and this keyset. That rests on confirmNames (--confirm-names). If either is a copy, the proof says nothing about the original.',
}

/** It throws if the database or the keyset may be a copy. `scan` has the options of every proof. */
export async function proverOf(
  keyset: Keyset,
  scan: ScanColumnsOptions,
  confirmNames: string | undefined,
): Promise<Prover> {
  // Another keyring may have another key under the same id.
  if (declarationOf(scan.columns).keyring !== keyset.keyring) {
    throw advised(
      'INVALID_ARGUMENT',
      'The columns are not on the keyring of the keyset, so they prove nothing about its keys.',
      { remedy: 'share keyring', text: 'Give defineColumns() the keyring of that very object.' },
    )
  }
  const { source } = internalsOf(keyset)
  const holdsKeyset = await checkBelongTogether(source, scan, confirmNames)
  return {
    caveats: caveatsOfProof(source, keyset.keys, holdsKeyset),
    prove(id) {
      const takeBack = internalsOf(keyset).lendIfDisabled(id)
      return proveUnused({ ...scan, retire: id }, holdsKeyset).finally(takeBack)
    },
  }
}

/** How long a key's state takes to reach every process. Undefined where only a deployment brings it. */
export function waitOf({ settled, changed }: KeyInfo): number | undefined {
  return settled && settled.getTime() - changed.getTime()
}

export function caveatsOfProof(
  source: Source,
  keys: readonly KeyInfo[],
  holdsKeyset: boolean,
): Caveat[] {
  return [
    ...(holdsKeyset ? [] : [NAMES_CONFIRMED]),
    ...staleProcesses(source, keys),
    ...RETIRE_CAVEATS,
  ]
}

function staleProcesses(source: Source, keys: readonly KeyInfo[]): Caveat[] {
  const { maxStaleMs = Number.POSITIVE_INFINITY, tenant } = source
  const waitMs = waitOf(primaryOf(keys))
  if (waitMs === undefined || maxStaleMs <= waitMs) return []
  const option = tenant === undefined ? 'maxStaleMs' : 'cache.ttlMs'
  const message = `A process that was frozen, or cannot read the store, may still write with an old key. To have such a process refuse, set ${option} to ${waitMs}.`
  return [{ code: 'STALE_PROCESSES', message }]
}

/** It connects, so as to name the database as that names itself. */
function findDatabase(scan: ScanColumnsOptions): Promise<{ place: Place; name: string }> {
  const first = declaredJob({ ...scan }).tables[0] as TableJob
  return withStore(
    scan.db,
    'read',
    async (store) => {
      const { place } = await store.table(first.name, [])
      return { place, name: store.nameOf(place) }
    },
    scan.signal,
  )
}

/**
 * A keyset inside the database is copied with it, and then neither original can come to harm. For
 * any other, only the operator can tell. It says whether the keyset is inside.
 */
export async function checkBelongTogether(
  source: Source,
  scan: ScanColumnsOptions,
  confirmNames: string | undefined,
): Promise<boolean> {
  await checkNotCopy(source, scan)
  const { store } = source
  const placeOf = async (): Promise<Place> => (await findDatabase(scan)).place
  const { name: storeName = store.localPath, isInside = false } =
    (await inDatabaseOf(store)?.locate(scan.db, placeOf)) ?? {}
  if (isInside && confirmNames === undefined) return true
  const database = (await findDatabase(scan)).name
  const names = storeName === undefined ? database : `${database} + ${storeName}`
  if (confirmNames === names) return isInside

  const found = `The database is ${database}, and the keyset is in ${storeName ?? 'a store that has no name'}.`
  if (confirmNames !== undefined) {
    throw advised('INVALID_ARGUMENT', found, {
      remedy: 'match names',
      text: "That is not what confirmNames says, so nothing was changed. Check db and the keyset's store. To see the names that it expects, leave the option out.",
    })
  }
  throw advised(
    'INVALID_ARGUMENT',
    `${found} everseal cannot tell whether one of them is a copy, such as staging or a restored backup. If one is, going on can make your data unreadable.`,
    {
      remedy: 'confirm names',
      subject: names,
      text: `If your application uses these very two, pass confirmNames: ${JSON.stringify(names)}.`,
    },
  )
}

/** Where the database has a table of keysets too, a difference between the two shows a copy. */
export async function checkNotCopy(source: Source, scan: ScanColumnsOptions): Promise<void> {
  const store = await inDatabaseOf(source.store)?.sameTableIn(scan.db)
  if (store === undefined) return
  const stored = await readText(source)
  const found = await readText({ ...source, store }).catch((error: EversealError) => {
    if (error.code === 'INVALID_ARGUMENT' && typeof scan.db === 'object')
      throw located('db cannot be checked for a copy of the keyset.', error)
    // The table's schema need not exist there. One that exists and cannot be read prevents the proof.
    return undefined
  })
  if (found === undefined || found === stored) return
  // It may be the store itself, which someone has changed between the two reads.
  if ((await readText(source)) !== stored) return checkNotCopy(source, scan)
  throw invalidArgument(
    `The database ${(await findDatabase(scan)).name} holds another version of the keyset than its store does, so it seems to be a copy, or of another environment. Point both at the same one. If the store has moved, rename the table that it left behind.`,
  )
}
