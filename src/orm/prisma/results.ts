// Adds to a selection the fields that its encrypted ones need, and decrypts the rows that come back.
import { isRecord } from '../../arguments.js'
import type { Task } from '../../task.js'
import { openRows } from '../reads.js'
import type { Run } from '../run.js'
import { entriesOf, type Input, isAbsent } from './inputs.js'
import { type Holder, type Model, valuesOf } from './models.js'

/** What a client has that changes its selections. */
export interface Sender {
  readonly _engineConfig?: { adapter?: { options?: { schema?: string } } }
  readonly _globalOmit?: Record<string, Record<string, boolean>>
  readonly _extensions: {
    getAllComputedFields(
      model: string,
    ): Record<string, { name: string; needs: string[] }> | undefined
  }
}

/** What was added at one level of a selection, and at those below it. */
export interface Added {
  readonly fields: readonly string[]
  readonly relations: ReadonlyMap<string, Added>
}

/** Whether Prisma would fetch a field for these arguments, perhaps only for a computed one. */
function fetchedBy(
  client: Sender,
  model: Model,
  { select, omit }: Input,
): (name: string) => boolean {
  const key = model.name.replace(/./, (first) => first.toLowerCase())
  const given = (choices: unknown): Input => Object.fromEntries(entriesOf(Object(choices)))
  const omitted = { ...client._globalOmit?.[key], ...given(omit) }
  const isWanted = (name: string): boolean =>
    isRecord(select) ? Boolean(given(select)[name]) : !omitted[name]
  const computed = Object.values(client._extensions.getAllComputedFields(model.name) ?? {})
  return (name) =>
    isWanted(name) || computed.some((one) => isWanted(one.name) && one.needs.includes(name))
}

export function withNeeds(client: Sender, model: Model, given: Input): [Input, Added] {
  const args = { ...given }
  const needing = model.guard.encrypted.filter(({ needs }) => needs.all.length > 0)
  const isFetched = needing.length > 0 ? fetchedBy(client, model, args) : () => true
  const needed = needing
    .filter(({ holder }) => isFetched(holder.name))
    .flatMap(({ needs }) => needs.all.map(({ holder }) => holder.name))
  const fields = [...new Set(needed)].filter((name) => !isFetched(name))
  const argument = isRecord(args.select) ? 'select' : 'omit'
  for (const name of fields) {
    const others = isAbsent(args[argument]) ? {} : (args[argument] as Input)
    args[argument] = { ...others, [name]: argument === 'select' }
  }

  const relations = new Map<string, Added>()
  for (const place of ['select', 'include']) {
    for (const [name, inner] of isRecord(args[place]) ? entriesOf(args[place]) : []) {
      const target = model.relations.get(name)
      if (!target || !inner) continue
      const [changed, added] = withNeeds(client, target, isRecord(inner) ? inner : {})
      relations.set(name, added)
      if (Object.keys(changed).length > 0)
        args[place] = { ...(args[place] as Input), [name]: changed }
    }
  }
  return [args, { fields, relations }]
}

/** A row, a list of them, or null. */
export function* openResult(run: Run, model: Model, result: unknown, added?: Added): Task<unknown> {
  if (typeof result !== 'object' || result === null) return result
  const given = (Array.isArray(result) ? result : [result]) as Input[]
  const isPlain = model.guard.encrypted.length === 0
  if (
    isPlain &&
    ![...model.relations.keys()].some((name) => given.some((row) => row[name] != null))
  )
    return result
  // Copies, since Prisma may hand one object to several callers whose queries it merged.
  const rows = given.map((row): Input => ({ ...row }))
  const selected = model.guard.encrypted.map((column) => ({
    key: column.holder.name,
    column,
    keyOf: ({ holder }: { holder: { name: string } }) => holder.name,
  }))
  yield* openRows<Holder>(run, rows, selected, {
    alwaysWaits: true,
    added: added?.fields ?? [],
    toClient: (value, column) => valuesOf(column).toClient(value),
  })
  for (const [name, target] of model.relations) {
    const parents = rows.filter((row) => row[name] != null)
    if (parents.length === 0) continue
    // All together, so that their tenants' keysets are loaded side by side.
    const children = parents.flatMap((row) => row[name])
    const opened = (yield* openResult(run, target, children, added?.relations.get(name))) as Input[]
    let next = 0
    for (const row of parents)
      row[name] = Array.isArray(row[name]) ? row[name].map(() => opened[next++]) : opened[next++]
  }
  return Array.isArray(result) ? rows : rows[0]
}
