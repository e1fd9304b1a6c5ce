// rotate: its options, the checks before its first change, and the work that its steps call for.
import {
  readCallback,
  readFlag,
  readInteger,
  readName,
  readOptions,
  readSignal,
} from '../../arguments.js'
import { declarationOf } from '../../columns/declaration.js'
import { advised, invalidArgument } from '../../errors.js'
import { doorOf, readNewId } from '../../keyring/door.js'
import { internalsOf, isKeyset, type Keyset } from '../../keys/keyset.js'
import { primaryOf } from '../../keys/lifecycle.js'
import { checkWritable } from '../../keys/stored.js'
import { withStore } from '../../stores/open.js'
import { isAsymmetric } from '../../suites/registry.js'
import { JournalWriter } from '../migrate/journal.js'
import { type MigrateColumnsOptions, migrate } from '../migrate/migrate.js'
import { type PlanReport, planRows } from '../plan/plan.js'
import type { TransactionOptions } from '../retire/proof.js'
import { readTransactionWait } from '../retire/proof.js'
import { declaredJob } from '../shared/job.js'
import { type DeclaredOptions, readLockOptions } from '../shared/options.js'
import type { Caveat } from '../shared/report.js'
import { openTargets } from '../shared/target.js'
import { checkNotCopy, proverOf } from './prover.js'
import { type RotateOutcome, type RotateStep, Rotation } from './rotation.js'

/** The options of `rotate`. */
export interface RotateOptions
  extends DeclaredOptions,
    TransactionOptions,
    Pick<
      MigrateColumnsOptions,
      | 'batchSize'
      | 'rowsPerSecond'
      | 'lockTimeoutMs'
      | 'onWait'
      | 'onFailure'
      | 'confirmPlaintext'
      | 'rebuildIndexes'
      | 'allowSideEffects'
    > {
  /**
   * The keyset whose `keyring` the columns were declared with. It may be the one that the
   * application is using, or a tenant's, and it is left open.
   */
  keyset: Keyset
  /** The new key's id. The default is four random characters. */
  keyId?: string | undefined
  /**
   * Picks the keyset's own rows, in tables that it shares with other keysets, such as
   * `{ tenant_id: 'acme' }`. If it gives the values under each table's name, it must name them all.
   */
  where?: MigrateColumnsOptions['where']
  /**
   * The path of a file in which the old values are saved, encrypted, for `undo`. It is required if
   * any row is plaintext or in a legacy format.
   */
  journal?: string | undefined
  /**
   * Says that the application uses this very database and keyset, and that neither is a copy. It is
   * required unless the keyset is in a `sqlStore` on the same `db`, and the refusal gives the text
   * to pass. Write that into your program once: taking it from the error would defeat the check.
   */
  confirmNames?: string | undefined
  /**
   * Says that every process reads the very file that holds the keyset, and has no copy of its own.
   * It is required for a `fileStore` that refreshes. A function is asked with the file's path, once
   * the other checks have passed.
   */
  confirmShared?: boolean | ((path: string) => boolean | Promise<boolean>) | undefined
  /**
   * For a keyset with `refreshMs: false`, this says that every process has the `revision` that the
   * last run reported.
   */
  deployed?: number | undefined
  /**
   * Stops the rotation during a wait, after the current batch, or before the next step. The call
   * then rejects with the signal's reason, and another call goes on from there.
   */
  signal?: AbortSignal | undefined
  /** Is called and awaited as each step begins. If it throws, the rotation stops before that step. */
  onStep?: ((step: RotateStep) => unknown) | undefined
  /** Is called after each batch. Each step that reads the rows counts them from zero. */
  onProgress?: MigrateColumnsOptions['onProgress']
}

/** How far `rotate` has come. */
export interface RotateReport extends RotateOutcome {
  /** Once the rotation is done, this is what its proof does not cover. */
  caveats: Caveat[]
  /** The keyset's revision when the run ended. */
  revision: number
}

const FOR_ALL = [
  ...(['db', 'schema', 'columns', 'where'] as const),
  ...(['batchSize', 'rowsPerSecond', 'signal', 'onProgress'] as const),
]
const CONSENTS = ['confirmPlaintext', 'rebuildIndexes', 'allowSideEffects'] as const
const FOR_MIGRATE = ['journal', 'lockTimeoutMs', 'onWait', 'onFailure'] as const
const FOR_PROOF = ['transactionTimeoutMs', 'onOpenTransactions', 'onFailure'] as const
const OWN = ['keyset', 'keyId', 'confirmNames', 'confirmShared', 'deployed', 'onStep']

/**
 * Moves the declared columns to a new key of their keyset, while the application keeps running. It
 * adds a key, waits, promotes it, waits, migrates, proves the older keys unused, and disables them.
 * Each wait lasts two refresh intervals. It destroys no key.
 *
 * It can be stopped at any point, and another call goes on with the same rotation. It also returns
 * early if a row fails or there is no proof, so check `done` in the report.
 *
 * @throws INVALID_ARGUMENT for a bad option, if the database or the keyset may be a copy, or if it
 * needs a `journal` or a `confirm…` option that was not given.
 * @throws DATABASE_ERROR if the database cannot be reached, or refuses a statement.
 * @throws KEY_SERVICE_ERROR if the keyset's store or a key service fails. It also throws the other
 * errors of `openKeyset`.
 * @example
 * const { done, stop } = await rotate({ db, columns, keyset })
 * if (!done) throw new Error('The rotation has stopped before its end.', { cause: stop })
 */
export async function rotate(options: RotateOptions): Promise<RotateReport> {
  const given = readRotateOptions(options)
  const { keyset, db, journal, signal } = given
  signal?.throwIfAborted()
  // What is under way is judged from the store, and not from what this process last saw.
  await keyset.refresh()
  checkRotatable(keyset)

  const job = declaredJob({ ...given })
  if (job.tables.length < declarationOf(given.columns).tables.size)
    throw invalidArgument('where must name every declared table, or no proof could be had.')
  const waitForTransactions = readTransactionWait(given, true)
  // The keyset knows which key is the newer, whatever their ids suggest.
  const forPlan = { ...pick(given, ...FOR_ALL, ...CONSENTS), allowOlderKey: true }
  const forProof = pick(given, ...FOR_ALL, ...FOR_PROOF)
  const { caveats, prove } = await proverOf(keyset, forProof, given.confirmNames)

  const outcome = await new Rotation(keyset, {
    ...pick(given, 'keyId', 'deployed', 'signal'),
    async onStep(step) {
      // Before each, since a fresh copy differs only once the keyset has changed.
      await checkNotCopy(keyset, forProof)
      await given.onStep?.(step)
    },
    async beforeChanges(plan) {
      checkRows(plan, given)
      await checkShared(given)
      if (journal !== undefined) await (await JournalWriter.open(journal, job.door)).close()
    },
    plan: () => planRows(forPlan),
    async planUnder(id) {
      // The application may be writing through the keyset's own keyring meanwhile.
      const keyring = internalsOf(keyset).keyringUnder(id)
      try {
        const columns = declarationOf(given.columns).withKeyring(keyring)
        return await planRows({ ...forPlan, columns })
      } finally {
        keyring.destroy()
      }
    },
    async migrate() {
      // So that it finds their rows. Any transaction that stays open is left for the proof to name.
      await withStore(
        db,
        'write',
        async (store) => {
          const places = (await openTargets(store, job.tables)).map(({ table }) => table.place)
          await waitForTransactions(store, places)
        },
        signal,
      )
      return migrate({ ...forPlan, ...pick(given, ...FOR_MIGRATE) })
    },
    prove,
  }).run()
  const left = outcome.done ? structuredClone([...caveats]) : []
  return { ...outcome, caveats: left, revision: keyset.revision }
}

function pick<T, Name extends keyof T>(object: T, ...names: Name[]): Pick<T, Name> {
  return Object.fromEntries(names.map((name) => [name, object[name]])) as Pick<T, Name>
}

/** Also checks what only a later step reads, so that no mistake shows after the keyset has changed. */
function readRotateOptions(options: RotateOptions): RotateOptions {
  const known = new Set([...FOR_ALL, ...CONSENTS, ...FOR_MIGRATE, ...FOR_PROOF, ...OWN])
  const given = { ...readOptions(options, [...known]) } as unknown as RotateOptions
  const { keyId, deployed, confirmShared } = given
  if (!isKeyset(given.keyset))
    throw invalidArgument('keyset must be a keyset, as from defineKeyset() or tenants.keyset().')
  if (keyId !== undefined) readNewId({ id: keyId })
  if (deployed !== undefined) readInteger(deployed, 'deployed', 0, Number.MAX_SAFE_INTEGER)
  if (typeof confirmShared !== 'function') readFlag(confirmShared, 'confirmShared')
  for (const name of ['journal', 'confirmNames'] as const)
    if (given[name] !== undefined) readName(given[name], name)
  for (const name of ['onStep', 'onFailure'] as const) readCallback(given[name], name)
  readSignal(given.signal)
  readLockOptions({ ...given })
  return given
}

function checkRotatable(keyset: Keyset): void {
  checkWritable(internalsOf(keyset).source)
  if (!isAsymmetric(doorOf(keyset.keyring).suiteFor().secret)) return
  throw invalidArgument(
    'The primary key is a key pair, which rotate would replace with a secret key. Whoever writes with its public key could not follow. To move to a new pair, rotate by hand, with the keys in EVERSEAL_KEYS.',
  )
}

/** What would stop `migrate` or the proof, though the plan is ready. */
function checkRows({ columns }: PlanReport, { journal, where }: RotateOptions): void {
  if (columns.every(({ rows }) => rows === 0)) {
    const found = where === undefined ? 'The declared tables are empty' : 'No row matches where'
    throw advised(
      'INVALID_ARGUMENT',
      `${found}, so this may be the wrong database, and no proof could be had.`,
      {
        remedy: 'rotate by hand',
        text: "If there really are no rows, use the keyset's add(), promote() and disable().",
      },
    )
  }
  if (journal === undefined && columns.some(({ legacy }) => legacy > 0)) {
    throw advised('INVALID_ARGUMENT', 'Some rows are plaintext, or in a legacy format.', {
      remedy: 'give journal',
      text: 'Give a journal, so that converting them can be undone.',
    })
  }
}

export function sharedFileWarning(path: string): string {
  return `Every process must read this very file: ${path}. One that has a copy, as from git or an image, never gets the new key, and could read no migrated row. If any has, set refreshMs: false.`
}

/** Waiting brings a new key only to processes that read the same store. */
async function checkShared({ keyset, confirmShared }: RotateOptions): Promise<void> {
  const { localPath } = internalsOf(keyset).source.store
  if (localPath === undefined || primaryOf(keyset.keys).settled === undefined) return
  const answer =
    typeof confirmShared === 'function' ? await confirmShared(localPath) : confirmShared
  if (answer !== true)
    throw invalidArgument(`${sharedFileWarning(localPath)} If none has, pass confirmShared: true.`)
}
