// rotateTenants: an ordinary rotation for each tenant, all of which share their waits and their scans.
import { setTimeout as sleep } from 'node:timers/promises'
import { readFlag } from '../../arguments.js'
import { declarationOf } from '../../columns/declaration.js'
import type { TenantId } from '../../columns/tenancy.js'
import { EversealError, invalidArgument, located } from '../../errors.js'
import { onlyReads, primaryOf } from '../../keys/lifecycle.js'
import {
  type AsIf,
  internalsOfTenants,
  type Rotatable,
  readTenantId,
  type TenantFailure,
  type TenantInternals,
} from '../../keys/tenants.js'
import type { MigrateColumnsReport } from '../migrate/migrate.js'
import { type PlanReport, planRows } from '../plan/plan.js'
import type { RetireReport } from '../retire/retire.js'
import { proveUnusedByTenants } from '../scan/scan.js'
import { type Job, tenantsJob } from '../shared/job.js'
import { type Caveat, listCaveats } from '../shared/report.js'
import { inTurns } from '../shared/tenants.js'
import { Lockstep } from './lockstep.js'
import { caveatsOfProof, checkBelongTogether, checkNotCopy } from './prover.js'
import {
  checkMayChange,
  checkRotatable,
  migrateAfterTransactions,
  optionsOfSteps,
  type RotationOptions,
  readRotateOptions,
} from './rotate.js'
import {
  type RotateOutcome,
  type RotateStep,
  type RotateStop,
  Rotation,
  type Work,
} from './rotation.js'

/** A step that `rotateTenants` is about to take for these `tenants`. The names are those of `RotateStep`. */
export type RotateTenantsStep = { readonly tenants: string[] } & (
  | { readonly name: 'resume' | 'check' | 'add' | 'promote' | 'migrate' | 'prove' | 'disable' }
  | { readonly name: 'warn'; readonly caveat: Caveat }
  | { readonly name: 'wait'; readonly state: 'staged' | 'primary'; readonly until: Date }
)

/** The options of `rotateTenants`. */
export interface RotateTenantsOptions extends RotationOptions {
  /** The ids of the tenants to rotate, or `'all'` for every one that the store lists. */
  tenants: readonly TenantId[] | 'all'
  /**
   * Says that the tenants which have no row in this database have none elsewhere. By default they
   * fail and are left as they are, since a proof here would say nothing about their data.
   */
  confirmEmpty?: boolean | undefined
  /** Is called and awaited as each step begins. If it throws, the rotation stops before that step. */
  onStep?: ((step: RotateTenantsStep) => unknown) | undefined
}

/** How far one tenant's rotation has come. */
export interface TenantRotation extends Omit<RotateOutcome, 'migration' | 'stop'> {
  /** The tenant's id. */
  tenant: string
  /** Why it is not done. The report's `plan` or `migration`, or else `retire`, says more. */
  stop: RotateStop['reason'] | undefined
  /** If it stopped for want of a proof, this says what needs its older key. */
  retire: RetireReport | undefined
}

/** How far `rotateTenants` has come. Each tenant is in one of `tenants`, `failures` and `shredded`. */
export interface RotateTenantsReport {
  /** Whether every tenant is done or shredded. */
  done: boolean
  /** The tenants whose rotation ended or stopped. */
  tenants: TenantRotation[]
  /** The tenants that dropped out, as when their keyset could not be opened. */
  failures: TenantFailure[]
  /** The ids of the shredded tenants, which have no keys to rotate. */
  shredded: string[]
  /** If the columns were not ready, this says why. */
  plan: PlanReport | undefined
  /** What this run's migration did, if it came so far. */
  migration: MigrateColumnsReport | undefined
  /** Once some tenant is done, this is what the proof does not cover. */
  caveats: Caveat[]
}

const OTHER_TENANTS: Caveat = {
  code: 'OTHER_ROWS',
  message:
    'The rows of any tenant that had no key to retire in the same scan were searched as they are stored, and not decrypted.',
}

/**
 * Moves the rows of some or all tenants to a new key of each one's keyset, with the steps of `rotate`.
 * However many they are, they share two waits, one migration and one proof.
 *
 * It can be stopped at any point, and another call goes on. A tenant whose keyset fails does not hold
 * up the others, so check `done` in the report.
 *
 * @throws UNKNOWN_KEY, SHREDDED or another error of `openKeyset` for a tenant that was named, and
 * UNSUPPORTED for `'all'` if the store cannot list its tenants. It also throws the errors of `rotate`.
 * @example
 * const { done } = await rotateTenants({ db, columns, tenants: 'all' })
 */
export async function rotateTenants(options: RotateTenantsOptions): Promise<RotateTenantsReport> {
  const given = readRotateOptions(options, ['tenants', 'confirmEmpty'])
  readFlag(given.confirmEmpty, 'confirmEmpty')
  const { tenants } = declarationOf(given.columns)
  if (tenants === undefined)
    throw invalidArgument('No column is declared with tenant, so there are no tenants to rotate.')
  const internals = internalsOfTenants(tenants)
  return new TenantsRotation(internals, await chosenIds(internals, given), given).run()
}

async function chosenIds(
  internals: TenantInternals,
  { tenants }: RotateTenantsOptions,
): Promise<string[]> {
  if (Array.isArray(tenants) && tenants.length > 0) return [...new Set(tenants.map(readTenantId))]
  if (tenants === 'all') return internals.ids()
  throw invalidArgument("tenants must be 'all', or list at least one id.")
}

class TenantsRotation {
  readonly #tenants: TenantInternals
  readonly #ids: readonly string[]
  readonly #given: RotateTenantsOptions
  readonly #inTurn = inTurns()
  readonly #keysets = new Map<string, Rotatable>()
  readonly #outcomes = new Map<string, RotateOutcome>()
  readonly #errors = new Map<string, EversealError>()
  /** Those of the chosen tenants that some row names. */
  readonly #withRows = new Set<string>()
  #hasRows = false
  #holdsKeyset = false
  #plan: PlanReport | undefined
  #migration: MigrateColumnsReport | undefined

  constructor(tenants: TenantInternals, ids: readonly string[], given: RotateTenantsOptions) {
    this.#tenants = tenants
    this.#ids = ids
    this.#given = given
  }

  async run(): Promise<RotateTenantsReport> {
    const given = this.#given
    await Promise.all(this.#ids.map((id) => this.#open(id)))
    const [failure] = this.#errors
    if (failure && given.tenants !== 'all')
      throw located(`The tenant "${failure[0]}" cannot be rotated.`, failure[1])
    const due = [...this.#keysets].filter(([id]) => !this.#outcomes.has(id))
    if (due[0] === undefined) return this.#report()

    const { forProof } = optionsOfSteps(given)
    this.#holdsKeyset = await checkBelongTogether(due[0][1].source, forProof, given.confirmNames)
    const lockstep = new Lockstep(due.length)
    await Promise.all(
      due.map(async ([id, keyset]) => {
        try {
          this.#outcomes.set(id, await new Rotation(keyset, this.#workOf(id, lockstep)).run())
        } catch (error) {
          if (error instanceof EversealError) this.#errors.set(id, error)
          else lockstep.failure ??= { error }
        }
        lockstep.leave()
      }),
    )
    if (lockstep.failure) throw lockstep.failure.error
    return this.#report()
  }

  #call<T>(work: () => Promise<T>): Promise<T> {
    return this.#inTurn(() => {
      this.#given.signal?.throwIfAborted()
      return work()
    })
  }

  async #open(id: string): Promise<void> {
    try {
      const keyset = await this.#call(async () => {
        const opened = await this.#tenants.rotatable(id)
        checkRotatable(opened.source, await this.#tenants.keysOf(id))
        return opened
      })
      const paced: Partial<Rotatable> = {
        refresh: () => this.#call(keyset.refresh),
        ifAt: (revision, change) => this.#call(() => keyset.ifAt(revision, change)),
      }
      this.#keysets.set(id, Object.assign(Object.create(keyset), paced))
      // A run that was stopped may have finished with some tenants.
      const { keyId } = this.#given
      if (primaryOf(keyset.keys).id !== keyId || keyset.keys.some(onlyReads)) return
      const nothing = { isNewKey: false, retired: [], migration: undefined, stop: undefined }
      this.#outcomes.set(id, { done: true, keyId, ...nothing })
    } catch (error) {
      this.#given.signal?.throwIfAborted()
      if (!(error instanceof EversealError)) throw error
      this.#errors.set(id, error)
    }
  }

  /** With all tenants, a row that names none of them is taken too, so that it shows if it is a problem. */
  #jobFor(ids: readonly string[], asIf?: ReadonlyMap<string, AsIf>): Job {
    const due = new Set<string | undefined>(ids)
    const living = new Set<string | undefined>(
      this.#ids.filter((id) => !this.#tenants.isShredded(id)),
    )
    const takes = (tenant: string | undefined): boolean => {
      this.#hasRows = true
      if (!due.has(tenant)) return this.#given.tenants === 'all' && !living.has(tenant)
      this.#withRows.add(tenant as string)
      return true
    }
    return tenantsJob({ ...this.#given }, { takes, asIf })
  }

  async #planFor(ids: readonly string[], asIf?: ReadonlyMap<string, AsIf>): Promise<PlanReport> {
    const plan = await planRows(optionsOfSteps(this.#given).forPlan, this.#jobFor(ids, asIf))
    if (!plan.ready) this.#plan = plan
    return plan
  }

  #workOf(id: string, lockstep: Lockstep): Work {
    const given = this.#given
    const keyset = this.#keysets.get(id) as Rotatable
    return {
      keyId: given.keyId,
      onStep: (step) => {
        const stage = step.name === 'wait' ? (`wait as ${stateOf(step)}` as const) : step.name
        return lockstep.join(stage, [id, step] as const, (all) => this.#begin(keyset, new Map(all)))
      },
      plan: () => lockstep.join('planning', id, (ids) => this.#planFor(ids)),
      beforeChanges: async (plan) => {
        if (this.#hasRows && !this.#withRows.has(id) && !given.confirmEmpty)
          throw invalidArgument(
            'The tenant has no rows in this database, so its data may be in another. If it has none anywhere, set confirmEmpty (--confirm-empty).',
          )
        await lockstep.join('consenting', id, async () => {
          if (!this.#hasRows)
            throw invalidArgument(
              'The tables that have tenants are empty, so this may be the wrong database, and no proof could be had.',
            )
          await checkMayChange(plan, keyset, given)
        })
      },
      planUnder: (keyId) => {
        const asIf = [id, { change: 'promote', keyId }] as const
        return lockstep.join('planning as promoted', asIf, (all) =>
          this.#planFor(
            all.map(([tenant]) => tenant),
            new Map(all),
          ),
        )
      },
      migrate: () =>
        lockstep.join('migrating', id, async (ids) => {
          this.#migration = await migrateAfterTransactions(this.#jobFor(ids), given)
          return this.#migration
        }),
      prove: async (keyId) => {
        const reportOf = await lockstep.join('proving', [id, keyId] as const, (all) =>
          proveUnusedByTenants(optionsOfSteps(given).forProof, new Map(all), this.#holdsKeyset),
        )
        return reportOf(id)
      },
    }
  }

  /** Any one of the keysets shows whether the database holds a copy of their store. */
  async #begin({ source }: Rotatable, steps: ReadonlyMap<string, RotateStep>): Promise<void> {
    const { signal, onStep } = this.#given
    const [tenants, all] = [[...steps.keys()].sort(), [...steps.values()]]
    const step = all[0] as RotateStep
    const untilOf = (one: RotateStep): number => (one.name === 'wait' ? one.until.getTime() : 0)
    const until = all.reduce((latest, one) => Math.max(latest, untilOf(one)), 0)
    signal?.throwIfAborted()
    await checkNotCopy(source, optionsOfSteps(this.#given).forProof)
    if (step.name === 'wait')
      await onStep?.({ name: 'wait', tenants, state: stateOf(step), until: new Date(until) })
    else await onStep?.(step.name === 'warn' ? { ...step, tenants } : { name: step.name, tenants })
    // Each rotation then sees, by its own clock, that its wait is over.
    await sleep(Math.max(0, until - Date.now()), undefined, { signal }).catch(() => {})
    signal?.throwIfAborted()
  }

  #report(): RotateTenantsReport {
    const tenants: TenantRotation[] = []
    const failures: TenantFailure[] = []
    const shredded: string[] = []
    for (const tenant of this.#ids) {
      const [outcome, error] = [this.#outcomes.get(tenant), this.#errors.get(tenant)]
      if (this.#tenants.isShredded(tenant)) shredded.push(tenant)
      else if (error) failures.push({ tenant, error })
      else {
        const { migration, stop, ...rest } = outcome as RotateOutcome
        const retire = stop?.reason === 'proof' ? stop.retire : undefined
        tenants.push({ tenant, ...rest, stop: stop?.reason, retire })
      }
    }
    const caveats = tenants.flatMap(({ tenant, retired }) => {
      const { source, keys } = this.#keysets.get(tenant) as Rotatable
      return retired.length > 0 ? caveatsOfProof(source, keys, this.#holdsKeyset) : []
    })
    const done = failures.length === 0 && tenants.every((one) => one.done)
    return {
      ...{ done, tenants, failures, shredded, plan: this.#plan, migration: this.#migration },
      caveats: structuredClone(
        listCaveats(
          caveats.length > 0 && OTHER_TENANTS,
          ...new Map(caveats.map((one) => [one.message, one])).values(),
        ),
      ),
    }
  }
}

const stateOf = ({ key }: RotateStep & { name: 'wait' }): 'staged' | 'primary' =>
  key.state === 'staged' ? 'staged' : 'primary'
