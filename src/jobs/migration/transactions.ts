// Outwaits the transactions that are open. No snapshot shows what they have written, and they may commit it at any time.
import { setTimeout as sleep } from 'node:timers/promises'
import { readCallback, readInteger } from '../../arguments.js'
import type { OpenTransactions, Place, Store } from '../../stores/store.js'
import { type NoProof, noProof } from './proof.js'

export interface TransactionOptions {
  /**
   * Before a proof, the transactions that are open must end. If none of them does for this long,
   * there is no proof. The default is a minute with `retire`, and otherwise a second.
   */
  transactionTimeoutMs?: number | undefined
  /** Is called with a description of each transaction, when a wait for some has lasted a second. */
  onOpenTransactions?: ((transactions: string[]) => void) | undefined
}

export const TRANSACTION_OPTIONS = ['transactionTimeoutMs', 'onOpenTransactions']

/** Gives the reason if some are still open, or cannot be seen. */
export type Outwait = (store: Store, tables: readonly Place[]) => Promise<NoProof | undefined>

const MOMENT_MS = 1000
/** A server may renew its list of transactions only after nobody has read it for 100 ms. */
const POLL_MS = 200

function stillOpen({ names, isPrepared }: OpenTransactions): NoProof {
  return noProof(
    isPrepared ? 'PREPARED_TRANSACTION' : 'OPEN_TRANSACTION',
    `Still open: ${names.join('; ')}.`,
  )
}

export function readOutwait(
  given: TransactionOptions & { signal?: AbortSignal | undefined },
  isRetiring: boolean,
): Outwait {
  const { signal, transactionTimeoutMs = isRetiring ? 60_000 : MOMENT_MS } = given
  const timeoutMs = readInteger(transactionTimeoutMs, 'transactionTimeoutMs', 0, 2 ** 31 - 1)
  const onOpenTransactions = readCallback(given.onOpenTransactions, 'onOpenTransactions')

  return async (store, tables) => {
    const looks = store.openTransactions(tables)
    let wait = { names: '', since: 0, isTold: false }
    try {
      for (;;) {
        const startedAt = performance.now()
        const look = await looks.next()
        signal?.throwIfAborted()
        if (look.done) return look.value
        const { names } = look.value
        if (String(names) !== wait.names)
          wait = { names: String(names), since: startedAt, isTold: false }
        const waitedMs = performance.now() - wait.since
        if (waitedMs >= timeoutMs) return stillOpen(look.value)
        if (waitedMs >= MOMENT_MS && !wait.isTold) onOpenTransactions?.(names)
        wait.isTold = waitedMs >= MOMENT_MS
        await sleep(POLL_MS)
      }
    } finally {
      await looks.return(undefined)
    }
  }
}
