// Keeps many rotations in step, so that each wait and each pass over the database serves them all.

/** In the order in which a rotation comes to them. */
const STAGES = [
  ...(['resume', 'check', 'planning', 'warn', 'consenting', 'add', 'wait as staged'] as const),
  ...(['promote', 'planning as promoted', 'wait as primary', 'migrate', 'migrating'] as const),
  ...(['prove', 'proving', 'disable'] as const),
]

export type Stage = (typeof STAGES)[number]

interface Arrival {
  readonly stage: Stage
  readonly item: unknown
  work(items: unknown[]): Promise<unknown>
  settle(result: Promise<unknown>): void
}

/** Nothing is done until every member has arrived somewhere. Those that are furthest behind then go on. */
export class Lockstep {
  /** What ended it for all. */
  failure: { readonly error: unknown } | undefined
  #members: number
  #waiting: Arrival[] = []

  constructor(members: number) {
    this.#members = members
  }

  /** `work` runs once, with the items of all who are at this stage. */
  join<Item, T>(stage: Stage, item: Item, work: (items: Item[]) => Promise<T>): Promise<T> {
    return new Promise((settle) => {
      this.#waiting.push({ stage, item, work, settle } as Arrival)
      this.#advance()
    })
  }

  leave(): void {
    this.#members--
    this.#advance()
  }

  #advance(): void {
    const all = this.#waiting
    if (all.length === 0 || all.length < this.#members) return
    const earliest = STAGES.find((stage) => all.some((one) => one.stage === stage))
    const due = all.filter(({ stage }) => stage === earliest)
    this.#waiting = all.filter(({ stage }) => stage !== earliest)
    const result = this.#run(due)
    for (const { settle } of due) settle(result)
  }

  async #run(due: readonly Arrival[]): Promise<unknown> {
    try {
      if (this.failure) throw this.failure.error
      return await due[0]?.work(due.map(({ item }) => item))
    } catch (error) {
      this.failure ??= { error }
      throw error
    }
  }
}
