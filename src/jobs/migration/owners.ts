// Which of a journal's columns are the ones that an undo was asked for. Names may have changed since.
import type { Store } from '../../stores/store.js'
import type { Batch } from './journal.js'
import type { Restorer } from './restorer.js'

export type Origin = Pick<Batch, 'schema' | 'table' | 'column' | 'wrotePlaintext'>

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

/**
 * By `idOf`. The digest of an envelope guards its row against a wrong guess. Plaintext may be the
 * same in any column, so it follows only a column that has gone, to its one namesake.
 */
export async function findOwners(
  store: Store,
  origins: readonly Origin[],
  restorers: readonly Restorer[],
  mayBeRenamed: boolean,
): Promise<Map<string, Restorer>> {
  const owners = new Map<string, Restorer>()
  for (const origin of origins) {
    const exact = restorers.find((one) => isNamed(origin, one) && isInSchema(origin, one))
    if (exact) owners.set(idOf(origin), exact)
  }

  for (const restorer of restorers) {
    const own = origins.filter((one) => owners.get(idOf(one)) === restorer)
    // If the journal has this column with its schema, a namesake is another table's.
    const mayBeMoved = own.every(({ schema }) => schema === undefined)
    const mayBeOwn = (origin: Origin): boolean =>
      isNamed(origin, restorer)
        ? mayBeMoved && restorers.filter((one) => isNamed(origin, one)).length === 1
        : mayBeRenamed &&
          !origin.wrotePlaintext &&
          (isInSchema(origin, restorer) || origins.length === 1)
    const strays = origins.filter((one) => !owners.has(idOf(one)) && mayBeOwn(one))
    const mayBeCopy = own.length === 0 && strays.length === 1
    const former: Origin[] = []
    for (const origin of strays)
      if ((mayBeCopy && !origin.wrotePlaintext) || !(await store.hasColumn(origin, origin.column)))
        former.push(origin)
    if (former.length === 1) owners.set(idOf(former[0] as Origin), restorer)
  }
  return owners
}
