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
import { doorOf, type Keyring, readNewId } from '../../keyring/door.js'
import { internalsOf, isKeyset, type Keyset } from '../../keys/keyset.js'
import { primaryOf } from '../../keys/lifecycle.js'
import type { Source } from '../../keys/source.js'
import { checkWritable } from '../../keys/stored.js'
import type { Rotatable } from '../../keys/tenants.js'
import { withStore } from '../../stores/open.js'
import { isAsymmetric } from '../../suites/registry.js'
import { JournalWriter } from '../migrate/journal.js'
import {
  type MigrateColumnsOptions,
  type MigrateColumnsReport,
  migrateColumns,
} from '../migrate/migrate.js'
import { type PlanReport, planRows } from '../plan/plan.js'
import type { TransactionOptions } from '../retire/proof.js'
import { readTransactionWait } from '../retire/proof.js'
import type { ScanColumnsOptions } from '../scan/scan.js'
import { declaredJob, type Job } from '../shared/job.js'
import { type DeclaredOptions, type Given, readLockOptions } from '../shared/options.js'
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
   * required unless the keyset is in a `sqlStore` or `mongoStore` on the same `db`, and the refusal gives the text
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

/** The options that mean the same for one keyset and for tenants. */
export type RotationOptions = Omit<RotateOptions, 'keyset' | 'where' | 'deployed' | 'onStep'>

type Settings = RotationOptions & Pick<RotateOptions, 'where'>

const FOR_ALL = [
  ...(['db', 'schema', 'columns'] as const),
  ...(['batchSize', 'rowsPerSecond', 'signal', 'onProgress'] as const),
]
const CONSENTS = ['confirmPlaintext', 'rebuildIndexes', 'allowSideEffects'] as const
const FOR_MIGRATE = ['journal', 'lockTimeoutMs', 'onWait', 'onFailure'] as const
const FOR_PROOF = ['transactionTimeoutMs', 'onOpenTransactions', 'onFailure'] as const
const OWN = ['keyId', 'confirmNames', 'confirmShared', 'onStep']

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
  const given = readRotateOptions(options, ['keyset', 'where', 'deployed'])
  const { keyset, deployed, signal } = given
  if (!isKeyset(keyset))
    throw invalidArgument('keyset must be a keyset, as from defineKeyset() or tenants.keyset().')
  if (deployed !== undefined) readInteger(deployed, 'deployed', 0, Number.MAX_SAFE_INTEGER)
  signal?.throwIfAborted()
  // What is under way is judged from the store, and not from what this process last saw.
  await keyset.refresh()
  const rotated = rotatableOf(keyset)
  checkRotatable(rotated.source, keyset.keyring)

  const job = declaredJob({ ...given })
  if (job.tables.length < declarationOf(given.columns).tables.size)
    throw invalidArgument('where must name every declared table, or no proof could be had.')
  const { forPlan, forProof } = optionsOfSteps(given)
  const { caveats, prove } = await proverOf(keyset, forProof, given.confirmNames)

  const rotation = new Rotation(rotated, {
    ...pick(given, 'keyId', 'deployed', 'signal'),
    async onStep(step) {
      // Before each, since a fresh copy differs only once the keyset has changed.
      await checkNotCopy(rotated.source, forProof)
      await given.onStep?.(step)
    },
    async beforeChanges(plan) {
      checkHasRows(plan, given)
      await checkMayChange(plan, rotated, given)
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
    migrate: () => migrateAfterTransactions(declaredJob({ ...given }), given),
    prove,
  })
  let outcome: RotateOutcome | undefined
  try {
    outcome = await rotation.run()
  } finally {
    // A failover may be what stopped it, and the application may write with the key that was lost.
    if (!outcome?.done) await internalsOf(keyset).handOverUnlessStored()
  }
  const left = outcome.done ? structuredClone([...caveats]) : []
  return { ...outcome, caveats: left, revision: keyset.revision }
}

function rotatableOf(keyset: Keyset): Rotatable {
  const { source, ifAt } = internalsOf(keyset)
  return Object.assign(Object.create(keyset), { source, ifAt })
}

export function optionsOfSteps(given: Settings): {
  forPlan: MigrateColumnsOptions & Given
  forProof: ScanColumnsOptions
} {
  return {
    // The keyset knows which key is the newer, whatever their ids suggest.
    forPlan: { ...pick(given, 'where', ...FOR_ALL, ...CONSENTS), allowOlderKey: true },
    forProof: pick(given, 'where', ...FOR_ALL, ...FOR_PROOF),
  }
}

/** So that it finds their rows. Any transaction that stays open is left for the proof to name. */
export async function migrateAfterTransactions(
  job: Job,
  given: Settings,
): Promise<MigrateColumnsReport> {
  await withStore(
    given.db,
    'write',
    async (store) => {
      const places = (await openTargets(store, job.tables)).map(({ table }) => table.place)
      await readTransactionWait(given, true)(store, places)
    },
    given.signal,
  )
  return migrateColumns(job, { ...optionsOfSteps(given).forPlan, ...pick(given, ...FOR_MIGRATE) })
}

function pick<T, Name extends keyof T>(object: T, ...names: Name[]): Pick<T, Name> {
  return Object.fromEntries(names.map((name) => [name, object[name]])) as Pick<T, Name>
}

/** Also checks what only a later step reads, so that no mistake shows after the keyset has changed. */
export function readRotateOptions<T extends RotationOptions & { onStep?: unknown }>(
  options: T,
  more: readonly (keyof T & string)[],
): T {
  const known = new Set([...FOR_ALL, ...CONSENTS, ...FOR_MIGRATE, ...FOR_PROOF, ...OWN, ...more])
  const given = { ...readOptions(options, [...known]) } as unknown as RotateOptions
  const { keyId, confirmShared } = given
  if (keyId !== undefined) readNewId({ id: keyId })
  if (typeof confirmShared !== 'function') readFlag(confirmShared, 'confirmShared')
  for (const name of ['journal', 'confirmNames'] as const)
    if (given[name] !== undefined) readName(given[name], name)
  for (const name of ['onStep', 'onFailure'] as const) readCallback(given[name], name)
  readSignal(given.signal)
  readLockOptions({ ...given })
  readTransactionWait(given, true)
  return given as unknown as T
}

export function checkRotatable(source: Source, keyring: Keyring): void {
  checkWritable(source)
  if (!isAsymmetric(doorOf(keyring).suiteFor().secret)) return
  throw invalidArgument(
    'The primary key is a key pair, which rotate would replace with a secret key. Whoever writes with its public key could not follow. To move to a new pair, rotate by hand, with the keys in EVERSEAL_KEYS.',
  )
}

function checkHasRows({ columns }: PlanReport, { where }: RotateOptions): void {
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
}

/** What would stop a later step, though the plan is ready. */
export async function checkMayChange(
  { columns }: PlanReport,
  keyset: Rotatable,
  given: RotationOptions,
): Promise<void> {
  const { journal } = given
  if (journal === undefined && columns.some(({ legacy }) => legacy > 0)) {
    throw advised('INVALID_ARGUMENT', 'Some rows are plaintext, or in a legacy format.', {
      remedy: 'give journal',
      text: 'Give a journal, so that converting them can be undone.',
    })
  }
  await checkShared(keyset, given)
  const door = doorOf(declarationOf(given.columns).keyring)
  if (journal !== undefined) await (await JournalWriter.open(journal, door)).close()
}

export function sharedFileWarning(path: string): string {
  return `Every process must read this very file: ${path}. One that has a copy, as from git or an image, never gets the new key, and could read no migrated row. If any has, set refreshMs: false.`
}

/** Waiting brings a new key only to processes that read the same store. */
async function checkShared(keyset: Rotatable, { confirmShared }: RotationOptions): Promise<void> {
  const { localPath } = keyset.source.store
  if (localPath === undefined || primaryOf(keyset.keys).settled === undefined) return
  const answer =
    typeof confirmShared === 'function' ? await confirmShared(localPath) : confirmShared
  if (answer !== true)
    throw invalidArgument(`${sharedFileWarning(localPath)} If none has, pass confirmShared: true.`)
}
