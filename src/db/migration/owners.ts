// Which of a journal's columns are the ones that an undo was asked for. Names may have changed since.
import type { Store } from '../store/store.js'
import { asProblem } from './failures.js'
import type { Batch } from './journal.js'
import type { Restorer } from './restorer.js'

export type Origin = Pick<Batch, 'schema' | 'table' | 'column'>

export function idOf({ schema, table, column }: Origin): string {
  return JSON.stringify([schema, table, column])
}

/** Version 1 has names as they were typed: with no schema, or with it before the table. */
export function isNamed({ table, column }: Origin, { place }: Restorer): boolean {
  return place.column === column && [place.table, `${place.schema}.${place.table}`].includes(table)
}

function isInSchema({ schema }: Origin, { place }: Restorer): boolean {
  return schema === undefined || schema === place.schema
}

function isExact(origin: Origin, restorer: Restorer): boolean {
  return isNamed(origin, restorer) && isInSchema(origin, restorer)
}

async function isStillThere(store: Store, origin: Origin): Promise<boolean> {
  try {
    await store.table(origin, [origin.column])
    return true
  } catch (error) {
    if (asProblem(error).code === 'INVALID_ARGUMENT') return false
    throw error
  }
}

async function goneOf(store: Store, origins: readonly Origin[]): Promise<Origin[]> {
  const gone: Origin[] = []
  for (const origin of origins) if (!(await isStillThere(store, origin))) gone.push(origin)
  return gone
}

/** By `idOf`. The digests guard every row, so a wrong guess restores nothing. */
export async function findOwners(
  store: Store,
  origins: readonly Origin[],
  restorers: readonly Restorer[],
  mayBeRenamed: boolean,
): Promise<Map<string, Restorer>> {
  const owners = new Map<string, Restorer>()
  const unowned = (): Origin[] => origins.filter((origin) => !owners.has(idOf(origin)))
  function give(restorer: Restorer, own: readonly Origin[]): void {
    for (const origin of own) owners.set(idOf(origin), restorer)
  }

  for (const restorer of restorers)
    give(
      restorer,
      unowned().filter((one) => isExact(one, restorer)),
    )
  for (const restorer of restorers) {
    // The database may be a copy under another name. Otherwise, another schema is another table.
    const namesakes = unowned().filter((origin) => isNamed(origin, restorer))
    const isSeen = origins.some((one) => one.schema !== undefined && isExact(one, restorer))
    if (isSeen) continue
    const former = namesakes.length === 1 ? namesakes : await goneOf(store, namesakes)
    if (former.length === 1) give(restorer, former)
  }

  const [only] = restorers
  if (!mayBeRenamed || only === undefined) return owners
  const gone = await goneOf(
    store,
    unowned().filter((origin) => isInSchema(origin, only)),
  )
  const former = owners.size === 0 && origins.length === 1 ? origins : gone
  if (former.length === 1) give(only, former)
  return owners
}
