// The request that is being rewritten, and the plain conditions around a place in its filter.
import { isRecord } from '../../arguments.js'
import { qualified, quoted } from '../../stores/sql/statements.js'
import { answersIn, narrowest, type Page, question, type Scope } from '../plain.js'
import { Ambient, onlyAsync, type Run } from '../run.js'
import { entriesOf, type Input, listOf, referencedField } from './inputs.js'
import type { Holder, Model } from './models.js'

export const LOGICAL = ['AND', 'OR', 'NOT']

/** Gives the stored cells. */
export type FindMany = (model: Model, args: Input) => Promise<Input[]>

interface Rewriting {
  readonly run: Run
  readonly isWrite: boolean
  /** Undefined in a batch, which has no place for a second query. */
  readonly findMany: FindMany | undefined
  /** That of a driver adapter, on which a model's SQL depends and raw SQL does not. */
  readonly schema: string | undefined
  queryRaw(sql: string): Promise<Input[]>
}

export const rewrites = new Ambient<Rewriting>()

export const currentRun = (): Run => (rewrites.current as Rewriting).run

/** The parts of each `@@unique([a, b])`, which Prisma takes as `a_b: { a, b }`. */
export function compoundKeys(model: Model, where: Input): [string, Input][] {
  return entriesOf(where).filter(
    (entry): entry is [string, Input] =>
      !model.fields.has(entry[0]) && !LOGICAL.includes(entry[0]) && isRecord(entry[1]),
  )
}

const hasReference = (node: unknown): boolean =>
  referencedField(node) !== undefined || (isRecord(node) && Object.values(node).some(hasReference))

function isPlain(model: Model, where: unknown): boolean {
  return listOf(where).every(
    (input) =>
      !isRecord(input) ||
      entriesOf(input).every(([name, filter]) => {
        const target = model.relations.get(name)
        if (target) return isPlain(target, filter)
        if (model.fields.has(name)) return !model.guarded.has(name) && !hasReference(filter)
        return isPlain(model, filter)
      }),
  )
}

/** The parts of a filter that must all hold, and are about no encrypted field. */
export function plainPartsOf(model: Model, where: unknown): Input[] {
  if (!model.guard.needsScope) return []
  return listOf(where)
    .filter(isRecord)
    .flatMap((input) =>
      entriesOf(input).flatMap(([name, filter]) =>
        name === 'AND' || compoundKeys(model, { [name]: filter }).length > 0
          ? plainPartsOf(model, filter)
          : [{ [name]: filter }].filter((part) => isPlain(model, part)),
      ),
    )
}

/** The values to which one of `parts` confines a field. */
export function pinnedBy(parts: readonly Input[], name: string): unknown[] | undefined {
  const lists = parts.flatMap(({ [name]: test }): unknown[][] => {
    if (!isRecord(test)) return test === undefined ? [] : [[test]]
    return entriesOf(test).flatMap(([operator, operand]) =>
      ['equals', 'in'].includes(operator) && test.mode !== 'insensitive' ? [listOf(operand)] : [],
    )
  })
  return narrowest(lists)
}

export function scopeOf(model: Model, parts: readonly Input[]): Scope<Holder> {
  const { run, isWrite, findMany, schema, queryRaw } = rewrites.current as Rewriting
  async function read({ columns, key, after, limit, offset }: Page<Holder>): Promise<unknown[][]> {
    const names = columns.map(({ holder }) => holder.name)
    const past = key && after !== undefined ? [{ [key.holder.name]: { gt: after } }] : []
    const rows = await (findMany as FindMany)(model, {
      select: Object.fromEntries(names.map((name) => [name, true])),
      where: { AND: [...parts, ...past] },
      ...(key && { orderBy: { [key.holder.name]: 'asc' }, take: limit, skip: offset ?? 0 }),
    })
    return rows.map((row) => names.map((name) => row[name]))
  }
  return {
    run,
    isWrite,
    pinned: ({ holder }) => pinnedBy(parts, holder.name),
    read: findMany && ((page) => onlyAsync(() => read(page))),
    ask({ name }, pieces) {
      const quote = (one: string): string => quoted(one, model.family === 'mysql' ? '`' : '"')
      const table = qualified({ schema: model.schema ?? schema, table: model.table }, quote)
      // Prisma casts the column of a LIKE, so that even citext minds case.
      const column = quote(name) + (model.family === 'postgres' ? '::text' : '')
      return onlyAsync(async () => answersIn(await queryRaw(question(pieces, table, column))))
    },
  }
}
