// The steps of a rotation. Each is chosen from the keyset alone, and changes only the revision that
// it was chosen from, so a run can be killed at any point, or race another. Nothing here prints.
import { setTimeout as sleep } from 'node:timers/promises'
import { invalidArgument } from '../../errors.js'
import type { MigrateColumnsReport } from '../../jobs/migrate/migrate.js'
import type { PlanReport } from '../../jobs/plan/plan.js'
import type { RetireReport } from '../../jobs/retire/retire.js'
import type { KeyChanges, KeyInfo, Keyset } from '../../keys/keyset.js'
import { onlyReads, primaryOf } from '../../keys/lifecycle.js'
import { internalsOf, waitOf } from './project.js'

export type Step =
  | { readonly name: 'check' | 'add' }
  | { readonly name: 'wait'; readonly key: KeyInfo; readonly until: Date }
  | { readonly name: 'promote' | 'migrate' | 'prove' | 'disable'; readonly key: KeyInfo }

/** Why a run ended before the rotation did. */
export type Stop =
  | { readonly reason: 'plan'; readonly plan: PlanReport }
  | { readonly reason: 'deploy' }
  | { readonly reason: 'migration' }
  | { readonly reason: 'proof'; readonly retire: RetireReport }

export interface Outcome {
  readonly done: boolean
  /** The key that is rotated to, once there is one. */
  readonly keyId: string | undefined
  /** False if that key was there before this run, and so may have leaked with the others. */
  readonly isNewKey: boolean
  /** The keys that this run proved unused, and that are now disabled. */
  readonly retired: readonly string[]
  readonly migration: MigrateColumnsReport | undefined
  readonly stop: Stop | undefined
}

export interface RotationOptions {
  /** For the new key. */
  readonly id: string | undefined
  /** The revision that every process is said to have, where they get it by deployment. */
  readonly deployed: number | undefined
  onStep(step: Step): Promise<void>
  /** Runs after the checks and before the first change. It may throw to refuse. */
  beforeChanges(plan: PlanReport): Promise<void>
  plan(): Promise<PlanReport>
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
  /** The key of the rotation that this run takes up, if it does not begin one. */
  readonly resumed: KeyInfo | undefined
  readonly #keyset: Keyset
  readonly #options: RotationOptions
  readonly #keysAtStart: readonly KeyInfo[]
  readonly #retired = new Set<string>()
  readonly #seenAt = new Map<string, number>()
  #target: string | undefined
  #isChecked = false
  #migrated: { to: string; report: MigrateColumnsReport } | undefined

  constructor(keyset: Keyset, options: RotationOptions) {
    this.#keyset = keyset
    this.#options = options
    this.#keysAtStart = keyset.keys
    this.resumed = keyUnderWay(keyset.keys)
    this.#target = this.resumed?.id
    if (this.resumed) {
      this.#follow(this.resumed)
      this.#sinceSeen(this.resumed)
    }
    if (options.deployed !== undefined) this.#checkDeployed(options.deployed)
  }

  async run(): Promise<Outcome> {
    const keyset = this.#keyset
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

  #outcome(stop: Stop | undefined): Outcome {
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
    if (primaryOf(keys).settled !== undefined)
      throw invalidArgument('--deployed is for a keyset with refreshMs: false. This one refreshes.')
    if (this.resumed === undefined)
      throw invalidArgument('No rotation is under way. To begin one, leave out --deployed.')
    if (deployed !== revision) {
      throw invalidArgument(
        `The keyset is at revision ${revision}. Deploy that everywhere, and then pass --deployed ${revision}.`,
      )
    }
  }

  /** Another run may lead on to a newer key. Nothing leads back, or to a key that was not asked for. */
  #follow({ id }: KeyInfo): void {
    const { keys } = this.#keyset
    if (this.#target !== undefined && positionOf(keys, id) < positionOf(keys, this.#target)) {
      throw invalidArgument(
        `Someone has called off the rotation to the key "${this.#target}". See "everseal keys list".`,
      )
    }
    if (this.#options.id !== undefined && this.#options.id !== id) {
      throw invalidArgument(
        `A rotation to the key "${id}" is under way. Leave out --id to finish it, or stage a newer key with "everseal keys add".`,
      )
    }
    this.#target = id
  }

  async #step(): Promise<Stop | 'done' | undefined> {
    if (!this.#isChecked) return this.#check()
    const { keys, revision } = this.#keyset
    const underWay = keyUnderWay(keys)
    const key = underWay ?? primaryOf(keys)
    if (!underWay && this.#target === undefined && this.#atStart(key.id)) return this.#add(revision)
    this.#follow(key)

    const waitMs = waitOf(key)
    if (waitMs === undefined) {
      // --deployed vouches for the state that this run began with, and so for one wait.
      const isAsAtStart = this.#atStart(key.id)?.changed.getTime() === key.changed.getTime()
      if (this.#options.deployed === undefined || !isAsAtStart) return { reason: 'deploy' }
    } else if (this.#sinceSeen(key) < waitMs) return this.#wait(key, waitMs)
    if (key.state === 'staged') return this.#promote(key, primaryOf(keys), revision)

    const old = keys.slice(0, keys.indexOf(key)).find((one) => this.#isToRetire(one))
    if (old === undefined) return 'done'
    const isMigrated = this.#migrated?.to === key.id && this.#migrated.report.failed === 0
    return isMigrated ? this.#retire(old, revision) : this.#migrate(key)
  }

  /** One that someone else has disabled meanwhile is proved too, since they may not have done so. */
  #isToRetire(key: KeyInfo): boolean {
    if (key.state !== 'disabled') return onlyReads(key)
    return !this.#retired.has(key.id) && this.#atStart(key.id)?.state !== 'disabled'
  }

  #change(revision: number, change: (keys: KeyChanges) => Promise<unknown>): Promise<boolean> {
    return internalsOf(this.#keyset).ifAt(revision, change)
  }

  async #check(): Promise<Stop | undefined> {
    await this.#options.onStep({ name: 'check' })
    const plan = await this.#options.plan()
    if (!plan.ready) return { reason: 'plan', plan }
    await this.#options.beforeChanges(plan)
    this.#isChecked = true
    return undefined
  }

  async #add(revision: number): Promise<undefined> {
    await this.#options.onStep({ name: 'add' })
    let id: string | undefined
    const add = async (keys: KeyChanges) => (id = await keys.add({ id: this.#options.id }))
    if (await this.#change(revision, add)) this.#target = id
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
    await this.#options.onStep({ name: 'wait', key, until: new Date(Date.now() + left()) })
    while (left() > 0) await sleep(left())
  }

  async #promote(key: KeyInfo, primary: KeyInfo, revision: number): Promise<Stop | undefined> {
    await this.#options.onStep({ name: 'promote', key })
    // Every envelope holds its key's id, so a longer one may not fit the columns.
    if (key.id.length > primary.id.length && this.#keyset.revision === revision) {
      internalsOf(this.#keyset).rehearse(key.id)
      const plan = await this.#options.plan()
      if (!plan.ready) return { reason: 'plan', plan }
    }
    await this.#change(revision, (keys) => keys.promote(key.id, { force: true }))
    return undefined
  }

  async #migrate(key: KeyInfo): Promise<Stop | undefined> {
    await this.#options.onStep({ name: 'migrate', key })
    const report = await this.#options.migrate()
    this.#migrated = { to: key.id, report }
    return report.failed > 0 ? { reason: 'migration' } : undefined
  }

  async #retire(key: KeyInfo, revision: number): Promise<Stop | undefined> {
    await this.#options.onStep({ name: 'prove', key })
    const retire = await this.#options.prove(key.id)
    if (!retire.proved) return { reason: 'proof', retire }
    await this.#options.onStep({ name: 'disable', key })
    if (await this.#change(revision, (keys) => keys.disable(key.id))) this.#retired.add(key.id)
    return undefined
  }
}
