// The steps of a rotation. Each is chosen from the keyset alone, and changes only the revision that
// it was chosen from, so a run can be killed at any point, or race another.
import { setTimeout as sleep } from 'node:timers/promises'
import { advised, invalidArgument } from '../../errors.js'
import type { KeyInfo } from '../../keys/keyset.js'
import { onlyReads, primaryOf } from '../../keys/lifecycle.js'
import type { Rotatable } from '../../keys/tenants.js'
import type { MigrateColumnsReport } from '../migrate/migrate.js'
import type { PlanReport } from '../plan/plan.js'
import type { RetireReport } from '../retire/retire.js'
import type { Caveat } from '../shared/report.js'
import { waitOf } from './prover.js'

/**
 * A step that `rotate` is about to take. Later versions may add more.
 *
 * - `resume`: an earlier rotation to `key` is unfinished, and this run goes on with it.
 * - `check`: `plan` reads the columns, before anything is changed.
 * - `warn`: a unique key will not hold until the rotation is done, as its `caveat` says.
 * - `add`: a new key is staged.
 * - `wait`: every process will have learnt of the state of `key` at `until`.
 * - `promote` and `migrate`: `key` becomes the primary, and the rows move to it.
 * - `prove` and `disable`: `key` is an older one, which is shown to be unused and taken out of use.
 */
export type RotateStep =
  | { readonly name: 'check' | 'add' }
  | { readonly name: 'warn'; readonly caveat: Caveat }
  | { readonly name: 'wait'; readonly key: KeyInfo; readonly until: Date }
  | { readonly name: 'resume' | 'promote' | 'migrate' | 'prove' | 'disable'; readonly key: KeyInfo }

/**
 * Why `rotate` returned before the rotation's end. Deal with it, and call `rotate` again.
 *
 * - `plan`: the columns are not ready, as `plan` explains.
 * - `deploy`: processes get the keyset only by deployment. Deploy the report's `revision`, and
 *   pass that as `deployed`.
 * - `migration`: some rows failed, which the report's `migration` lists.
 * - `proof`: an older key may still be needed, as `retire` explains.
 */
export type RotateStop =
  | { readonly reason: 'plan'; readonly plan: PlanReport }
  | { readonly reason: 'deploy' }
  | { readonly reason: 'migration' }
  | { readonly reason: 'proof'; readonly retire: RetireReport }

export interface RotateOutcome {
  /** Whether the data is under `keyId`, and every older key is out of use. If not, `stop` says why. */
  done: boolean
  /** The key that the rotation leads to. It is `undefined` if the run stopped before there was one. */
  keyId: string | undefined
  /**
   * Whether that key was made during this run. One that was there before may have leaked with the
   * others, so after a leak, rotate again.
   */
  isNewKey: boolean
  /** The ids of the keys that this run proved unused, and that are now disabled. */
  retired: string[]
  /** What this run's migration did, if it came so far. */
  migration: MigrateColumnsReport | undefined
  /** Why the rotation is not done. */
  stop: RotateStop | undefined
}

/** The caller's settings, and all the work on the database. */
export interface Work {
  readonly keyId?: string | undefined
  readonly deployed?: number | undefined
  readonly signal?: AbortSignal | undefined
  onStep(step: RotateStep): Promise<void>
  /** Runs after the checks and before the first change. It may throw to refuse. */
  beforeChanges(plan: PlanReport): Promise<void>
  plan(): Promise<PlanReport>
  /** As if this staged key were the primary. */
  planUnder(id: string): Promise<PlanReport>
  migrate(): Promise<MigrateColumnsReport>
  prove(id: string): Promise<RetireReport>
}

function positionOf(keys: readonly KeyInfo[], id: string): number {
  return keys.findIndex((key) => key.id === id)
}

/** The key that an unfinished rotation leads to. */
export function keyUnderWay(keys: readonly KeyInfo[]): KeyInfo | undefined {
  const primary = primaryOf(keys)
  const position = keys.indexOf(primary)
  // A staged key that is older than the primary was passed over, and is retired like any other.
  const staged = keys.slice(position).findLast(({ state }) => state === 'staged')
  // The first primary, imported or not, has had its state since it was created.
  const wasPromoted = primary.changed > primary.created
  return staged ?? (wasPromoted && keys.slice(0, position).some(onlyReads) ? primary : undefined)
}

export class Rotation {
  readonly #keyset: Rotatable
  readonly #work: Work
  readonly #keysAtStart: readonly KeyInfo[]
  readonly #retired = new Set<string>()
  readonly #seenAt = new Map<string, number>()
  #target: string | undefined
  #isChecked = false
  #migrated: { to: string; report: MigrateColumnsReport } | undefined

  constructor(keyset: Rotatable, work: Work) {
    this.#keyset = keyset
    this.#work = work
    this.#keysAtStart = keyset.keys
  }

  async run(): Promise<RotateOutcome> {
    const keyset = this.#keyset
    const resumed = keyUnderWay(this.#keysAtStart)
    if (resumed) {
      this.#follow(resumed)
      this.#sinceSeen(resumed)
    }
    if (this.#work.deployed !== undefined) this.#checkDeployed(this.#work.deployed)
    if (resumed) await this.#begin({ name: 'resume', key: resumed })
    for (;;) {
      await keyset.refresh()
      const { revision } = keyset
      const end = await this.#step()
      if (end === undefined) continue
      if (end === 'done') return this.#outcome(undefined)
      // Work on the database fails when its keys are replaced midway, as by another run.
      await keyset.refresh()
      if (keyset.revision === revision) return this.#outcome(end)
    }
  }

  #outcome(stop: RotateStop | undefined): RotateOutcome {
    const keyId = this.#target
    const isNewKey = keyId !== undefined && !this.#atStart(keyId)
    const [retired, migration] = [[...this.#retired], this.#migrated?.report]
    return { done: stop === undefined, keyId, isNewKey, retired, migration, stop }
  }

  #atStart(id: string): KeyInfo | undefined {
    return this.#keysAtStart.find((key) => key.id === id)
  }

  #checkDeployed(deployed: number): void {
    const { keys, revision } = this.#keyset
    const needless =
      primaryOf(keys).settled !== undefined
        ? 'Only a keyset with refreshMs: false waits for a deployment. This one refreshes.'
        : this.#target === undefined && 'No rotation is under way.'
    if (needless)
      throw advised('INVALID_ARGUMENT', needless, {
        remedy: 'omit deployed',
        text: 'Leave out deployed.',
      })
    if (deployed === revision) return
    throw advised('INVALID_ARGUMENT', `The keyset is at revision ${revision}.`, {
      remedy: 'deploy',
      subject: String(revision),
      text: `Deploy that everywhere, and then pass deployed: ${revision}.`,
    })
  }

  /** Another run may lead on to a newer key. Nothing leads back, or to a key that was not asked for. */
  #follow({ id }: KeyInfo): void {
    const { keys } = this.#keyset
    if (this.#target !== undefined && positionOf(keys, id) < positionOf(keys, this.#target)) {
      throw invalidArgument(
        `Someone has called off the rotation to the key "${this.#target}". See "everseal keys list".`,
      )
    }
    if (this.#work.keyId !== undefined && this.#work.keyId !== id) {
      throw advised('INVALID_ARGUMENT', `A rotation to the key "${id}" is under way.`, {
        remedy: 'finish rotation',
        text: 'Leave out keyId to finish it, or stage a newer key with keyset.add().',
      })
    }
    this.#target = id
  }

  async #step(): Promise<RotateStop | 'done' | undefined> {
    if (!this.#isChecked) return this.#check()
    const { keys, revision } = this.#keyset
    const underWay = keyUnderWay(keys)
    const key = underWay ?? primaryOf(keys)
    if (!underWay && this.#target === undefined && this.#atStart(key.id)) return this.#add(revision)
    this.#follow(key)

    const waitMs = waitOf(key)
    if (waitMs === undefined) {
      // `deployed` vouches for the state that this run began with, and so for one wait.
      const isAsAtStart = this.#atStart(key.id)?.changed.getTime() === key.changed.getTime()
      if (this.#work.deployed === undefined || !isAsAtStart) return { reason: 'deploy' }
    } else if (this.#sinceSeen(key) < waitMs) return this.#wait(key, waitMs)
    if (key.state === 'staged') return this.#promote(key, primaryOf(keys), revision)

    const old = keys.slice(0, keys.indexOf(key)).find((one) => this.#isToRetire(one))
    if (old === undefined) return 'done'
    const isMigrated = this.#migrated?.to === key.id && this.#migrated.report.failed === 0
    return isMigrated ? this.#retire(old, revision) : this.#migrate(key)
  }

  /** One that someone else has disabled meanwhile is proved too, since they may not have done so. */
  #isToRetire(key: KeyInfo): boolean {
    if (key.use || key.state !== 'disabled') return onlyReads(key)
    return !this.#retired.has(key.id) && this.#atStart(key.id)?.state !== 'disabled'
  }

  async #begin(step: RotateStep): Promise<void> {
    const { signal, onStep } = this.#work
    signal?.throwIfAborted()
    await onStep(step)
    signal?.throwIfAborted()
  }

  async #check(): Promise<RotateStop | undefined> {
    await this.#begin({ name: 'check' })
    const plan = await this.#work.plan()
    if (!plan.ready) return { reason: 'plan', plan }
    for (const caveat of plan.caveats.filter(({ code }) => code === 'UNIQUE_LAPSES'))
      await this.#begin({ name: 'warn', caveat })
    await this.#work.beforeChanges(plan)
    this.#isChecked = true
    return undefined
  }

  async #add(revision: number): Promise<undefined> {
    await this.#begin({ name: 'add' })
    let id: string | undefined
    const isAdded = await this.#keyset.ifAt(revision, async (keys) => {
      id = await keys.add({ id: this.#work.keyId })
    })
    if (isAdded) this.#target = id
  }

  /** A key's dates may come from a clock that is wrong, so a wait counts from when this run saw its state. */
  #sinceSeen({ id, changed }: KeyInfo): number {
    const state = `${id} ${changed.getTime()}`
    const seenAt = this.#seenAt.get(state) ?? performance.now()
    this.#seenAt.set(state, seenAt)
    return performance.now() - seenAt
  }

  async #wait(key: KeyInfo, waitMs: number): Promise<undefined> {
    const left = (): number => waitMs - this.#sinceSeen(key)
    await this.#begin({ name: 'wait', key, until: new Date(Date.now() + left()) })
    const { signal } = this.#work
    while (left() > 0)
      await sleep(left(), undefined, { signal }).catch(() => signal?.throwIfAborted())
  }

  async #promote(
    key: KeyInfo,
    primary: KeyInfo,
    revision: number,
  ): Promise<RotateStop | undefined> {
    await this.#begin({ name: 'promote', key })
    // Every envelope holds its key's id, so a longer one may not fit the columns.
    if (key.id.length > primary.id.length && this.#keyset.revision === revision) {
      const plan = await this.#work.planUnder(key.id)
      if (!plan.ready) return { reason: 'plan', plan }
    }
    await this.#keyset.ifAt(revision, (keys) => keys.promote(key.id, { force: true }))
    return undefined
  }

  async #migrate(key: KeyInfo): Promise<RotateStop | undefined> {
    await this.#begin({ name: 'migrate', key })
    const report = await this.#work.migrate()
    this.#migrated = { to: key.id, report }
    return report.failed > 0 ? { reason: 'migration' } : undefined
  }

  async #retire(key: KeyInfo, revision: number): Promise<RotateStop | undefined> {
    await this.#begin({ name: 'prove', key })
    const retire = await this.#work.prove(key.id)
    if (!retire.proved) return { reason: 'proof', retire }
    await this.#begin({ name: 'disable', key })
    if (await this.#keyset.ifAt(revision, (keys) => keys.disable(key.id))) this.#retired.add(key.id)
    return undefined
  }
}
