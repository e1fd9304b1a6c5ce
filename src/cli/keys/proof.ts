// The proof of "scan --retire", for the commands that take a key away.

import { readTransactionWait } from '../../jobs/retire/proof.js'
import { RETIRE_CAVEATS, type RetireReport } from '../../jobs/retire/retire.js'
import { proveUnused } from '../../jobs/scan/scan.js'
import { declaredJob } from '../../jobs/shared/job.js'
import type { Caveat } from '../../jobs/shared/report.js'
import { openTargets } from '../../jobs/shared/target.js'
import type { Keyset } from '../../keys/keyset.js'
import { primaryOf } from '../../keys/lifecycle.js'
import { withStore } from '../../stores/open.js'
import {
  type DatabaseFlags,
  type Declared,
  paceOptions,
  transactionOptions,
} from '../database/options.js'
import { RowLog, withRowProgress } from '../database/row-report.js'
import { type CopyFlags, checkBelongTogether } from './copy.js'
import { internalsOf, lendIfDisabled, waitOf } from './project.js'

export interface Prover {
  /** What its proofs do not cover. */
  readonly caveats: readonly Caveat[]
  /** So that a migration finds their rows. Any that stay open are left for the proof to name. */
  outwaitTransactions(): Promise<unknown>
  prove(id: string): Promise<RetireReport>
}

const NAMES_CONFIRMED: Caveat = {
  code: 'NAMES_CONFIRMED',
  message:
    'everseal could not check that the application uses this database and this keyset. That rests on --confirm-names. If either is a copy, the proof says nothing about the original.',
}

function staleProcesses(keyset: Keyset): Caveat[] {
  const { maxStaleMs = Number.POSITIVE_INFINITY } = internalsOf(keyset).source
  const waitMs = waitOf(primaryOf(keyset.keys))
  if (waitMs === undefined || maxStaleMs <= waitMs) return []
  const message = `A process that was frozen, or cannot read the store, may still write with an old key. To have such a process refuse, set maxStaleMs to ${waitMs}.`
  return [{ code: 'STALE_PROCESSES', message }]
}

/** It throws if the database or the keyset may be a copy. */
export async function proverOf(
  keyset: Keyset,
  declared: Declared,
  flags: DatabaseFlags & CopyFlags,
): Promise<Prover> {
  const waiting = transactionOptions(flags)
  const holdsKeyset = await checkBelongTogether(keyset, declared, flags)
  return {
    caveats: [
      ...(holdsKeyset ? [] : [NAMES_CONFIRMED]),
      ...staleProcesses(keyset),
      ...RETIRE_CAVEATS,
    ],

    outwaitTransactions: () =>
      withStore(declared.db, 'write', async (store) => {
        const targets = await openTargets(store, declaredJob({ ...declared }).tables)
        return readTransactionWait(waiting, true)(
          store,
          targets.map(({ table }) => table.place),
        )
      }),

    async prove(id) {
      const { onFailure, close } = new RowLog(flags)
      const options = {
        ...declared,
        ...paceOptions(flags),
        ...waiting,
      }
      lendIfDisabled(declared.columns, id)
      const scanning = withRowProgress((progress) =>
        proveUnused({ ...options, ...progress, onFailure, retire: id }, holdsKeyset),
      )
      return scanning.finally(close)
    },
  }
}
