// Gives each row of a batch the keys that it is under. Every job that opens a row comes through here.
import { formOf } from '../../envelope/index.js'
import type { Keyring } from '../../keyring/door.js'
import type { Cell, Row } from '../../stores/store.js'
import { cellOf } from './drift.js'
import type { TenancyJob } from './job.js'
import { idIn } from './native.js'
import { piecesOf } from './pieces.js'
import { asProblem, type Problem } from './report.js'
import type { ColumnTarget, IndexTarget } from './target.js'

/** Why a row is not opened. One that is `skipped` is of a tenant that the job leaves out. */
export type Keyless =
  | { readonly kind: 'shredded' | 'skipped' }
  | { readonly kind: 'failed'; readonly problem: Problem; readonly isOfTenant: true }

export const isKeyless = (found: object): found is Keyless => 'kind' in found

const failed = (problem: Problem): Keyless => ({ kind: 'failed', problem, isOfTenant: true })

const NO_TENANT: Problem = {
  code: 'NO_TENANT',
  message: 'The row has a value, and names no tenant. Give it its tenant, or delete it.',
}

const NOT_ERASED: Problem = {
  code: 'SHREDDED',
  message:
    "The row's tenant was shredded, but this value was not under its keys, and so is not erased. Delete the row, or clear the value.",
}

/** SQLite gives an integer as a number. */
function tenantIn(cell: Cell): string | undefined {
  const isId = typeof cell === 'string' || typeof cell === 'bigint' || Number.isSafeInteger(cell)
  return isId ? String(cell) : undefined
}

/** What it takes to tell whose a row is, and what it holds. */
type Placed = Parameters<typeof piecesOf>[0] & {
  readonly tenancy: TenancyJob & { readonly position: number }
}

const hasOldValue = ({ from }: Placed, row: Row): boolean => !!from && cellOf(from, row) !== null

/** Plaintext, a legacy form and an envelope under the declaration's own keyring all outlive a shredding. */
async function ofShredded(target: Placed, row: Row): Promise<Keyless> {
  const { shared } = target.tenancy
  if (hasOldValue(target, row)) return failed(NOT_ERASED)
  try {
    for (const { stored } of piecesOf(target, row)) {
      if (formOf(stored) === undefined) return failed(NOT_ERASED)
      const refusal = await shared.run(shared.checkKey(stored)).then(() => NOT_ERASED, asProblem)
      if (!['UNKNOWN_KEY', 'WRONG_KEY', 'UNSUPPORTED'].includes(refusal.code))
        return failed(refusal)
    }
    return { kind: 'shredded' }
  } catch (error) {
    return failed(asProblem(error))
  }
}

/** Asks once for each tenant's keys. A row that holds no value needs none, and gets `undefined`. */
export function byTenant<T extends object>(
  target: Placed,
  rows: readonly Row[],
  under: (keyring: Keyring, tenant: string) => T,
): Promise<(T | Keyless | undefined)[]> {
  const { keys, position } = target.tenancy
  const asked = new Map<string, Promise<T | Keyless | undefined>>()

  async function ask(tenant: string): Promise<T | Keyless | undefined> {
    const found = await keys.of(tenant)
    if (found === 'shredded') return undefined
    return found instanceof Error ? failed(found) : under(found, tenant)
  }

  return Promise.all(
    rows.map(async (row): Promise<T | Keyless | undefined> => {
      const tenant = tenantIn(idIn(row.cells[position]))
      if (keys.choice?.takes(tenant) === false) return { kind: 'skipped' }
      if (cellOf(target, row) === null && !hasOldValue(target, row)) return undefined
      if (tenant === undefined) return failed(NO_TENANT)
      if (!asked.has(tenant)) asked.set(tenant, ask(tenant))
      return (await asked.get(tenant)) ?? ofShredded(target, row)
    }),
  )
}

/** For each row, the column under the keys that open it. */
export async function keyRows(
  target: ColumnTarget,
  rows: readonly Row[],
): Promise<(ColumnTarget | Keyless)[]> {
  const { tenancy } = target
  if (tenancy === undefined) return rows.map(() => target)
  const found = await byTenant({ ...target, tenancy }, rows, (keyring, tenant): ColumnTarget => {
    const { door, suite, oldForm, indexes } = tenancy.under(keyring)
    const own = indexes.map(({ indexFor }, i) => {
      const one = target.indexes[i] as IndexTarget
      return { ...one, index: indexFor(one.column.output) }
    })
    return { ...target, tenant, door, suite, oldForm, indexes: own }
  })
  return found.map((one) => one ?? target)
}
