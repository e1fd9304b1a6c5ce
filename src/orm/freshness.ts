// Lets a query wait for a keyset whose refresh is overdue, before any of its values is encrypted.
// An ORM does not say which fields a query will use, so this waits for those of every adapter.
import type { Keeper, Refreshing } from '../keyring/door.js'
import { perform, type Task } from '../task.js'

/** Registered, so that either module system's build knows the other's fields. */
const KEEPERS = Symbol.for('everseal.orm.keepers.1')

function keepers(): Set<WeakRef<Keeper>> {
  const shared = globalThis as { [KEEPERS]?: Set<WeakRef<Keeper>> }
  shared[KEEPERS] ??= new Set()
  return shared[KEEPERS]
}

const watched = new WeakSet<Keeper>()

export function watch(keeper: Keeper | undefined): void {
  if (keeper?.refresher === undefined || watched.has(keeper)) return
  watched.add(keeper)
  keepers().add(new WeakRef(keeper))
}

function overdue(): Refreshing[] {
  const found: Refreshing[] = []
  for (const reference of keepers()) {
    const keeper = reference.deref()
    if (keeper === undefined) keepers().delete(reference)
    else if (keeper.refresher?.isOverdue()) found.push(keeper.refresher)
  }
  return found
}

export const isAnyOverdue = (): boolean => overdue().length > 0

/** Starts the refreshes that are overdue. Undefined if none is. */
export function catchUp(): Promise<unknown> | undefined {
  const refreshers = overdue()
  return refreshers.length > 0 ? Promise.all(refreshers.map((one) => one.catchUp())) : undefined
}

/** With none overdue there is no wait at all, which would take a query out of a synchronous transaction. */
export function* waitForKeysets(): Task<void> {
  if (isAnyOverdue()) yield* perform({ sync: () => {}, async: async () => void (await catchUp()) })
}

type Method = (this: never, ...parameters: never[]) => unknown

/** Replaces those of the methods that `owner` has. */
export function wrapMethods(
  owner: object,
  names: readonly string[],
  around: (call: (self?: object) => unknown, self: never) => unknown,
): void {
  const methods = owner as Record<string, Method | undefined>
  for (const name of names) {
    const method = methods[name]
    if (typeof method !== 'function') continue
    methods[name] = function (this: never, ...parameters: never[]) {
      return around((self = this) => method.apply(self as never, parameters), this)
    }
  }
}
