// What the plain conditions around one part of a filter say about the documents that it counts for.
import { isRecord } from '../../arguments.js'
import type { Container } from '../../stores/mongodb/paths.js'
import { narrowest, type Page, type Scope } from '../plain.js'
import { onlyAsync, type Run } from '../run.js'
import type { Collation } from './collation.js'
import { isPattern } from './patterns.js'
import { guardedAt, type Shape } from './shape.js'
import { fromStored, type Guarded, isOperators, unwrapped, valueAt } from './values.js'

export type Conjunct = readonly [key: string, condition: unknown]

/** A filter's surroundings. */
export interface Query {
  readonly run: Run
  readonly isWrite: boolean
  readonly collation?: Collation | undefined
  /** Whether the collation is the query's own, which the schema does not tell of. */
  readonly hasOwnCollation?: boolean
  /** Whether it is kept for longer than a key may be, as that of an index or a change stream is. */
  readonly lasts?: boolean
  /** Set within an element of an array, or once documents are no longer as they are stored. */
  readonly isNested?: boolean
  readonly conjuncts: readonly Conjunct[]
  /** Reads stored documents of the same collection, in the query's session. */
  readonly find?: ((filter: Container, options: Container) => Promise<Container[]>) | undefined
}

/** The conditions on fields that hold wherever a filter does. */
export function conditionsOf(filter: unknown): Conjunct[] {
  return Object.entries(isRecord(filter) ? filter : {}).flatMap(([key, given]): Conjunct[] => {
    const isAll = Array.isArray(given) && (key === '$and' || (key === '$or' && given.length === 1))
    return isAll ? given.flatMap(conditionsOf) : key.startsWith('$') ? [] : [[key, given]]
  })
}

/** Those of them that are on plain fields of a stored document. */
export const withConjuncts = (query: Query, filter: Container, shape: Shape): Query => {
  const plain = query.isNested
    ? []
    : conditionsOf(filter).filter(([key]) => guardedAt(shape, key).length === 0)
  return { ...query, conjuncts: [...query.conjuncts, ...plain] }
}

/** The values to which a condition confines its field, if it does. */
export function valuesOf(condition: unknown): unknown[] | undefined {
  const operators = isOperators(condition) ? condition : { $eq: condition }
  const list = '$eq' in operators ? [operators.$eq] : operators.$in
  return Array.isArray(list) && !list.some(isPattern) ? list : undefined
}

export function scopeOf(query: Query, source: Guarded): Scope<string> {
  const { run, isWrite, conjuncts, find, hasOwnCollation } = query
  const isInexact = (value: unknown): boolean =>
    Boolean(hasOwnCollation) && typeof value === 'string'

  async function read({
    columns,
    key,
    after,
    limit,
    offset,
    isForWrite,
  }: Page<string>): Promise<unknown[][]> {
    const parts: Container[] = [
      {},
      ...conjuncts.map(([name, condition]) => ({ [name]: condition })),
    ]
    // $gt alone would stay among the keys of one type.
    if (key && after !== undefined)
      parts.push({ $expr: { $gt: [`$${key.name}`, { $literal: after }] } })
    const documents = await (find as NonNullable<Query['find']>)(
      { $and: parts },
      {
        projection: Object.fromEntries(columns.map(({ name }) => [name, 1])),
        ...(key && { sort: { [key.name]: 1 }, limit, batchSize: limit, skip: offset ?? 0 }),
        ...(isForWrite && { readPreference: 'primary' }),
      },
    )
    if (key && documents.some((document) => isInexact(document[key.name])))
      throw source.error(
        "and a filter on it needs keys of text to be compared exactly, so it cannot have a query's collation.",
      )
    return documents.map((document) =>
      columns.map((column) => {
        const cell = valueAt(document, column.name.split('.')) ?? null
        return column === source && cell !== null ? fromStored(cell, source) : unwrapped(cell)
      }),
    )
  }

  return {
    ...{ run, isWrite },
    pinned: ({ name }) =>
      narrowest(
        conjuncts.flatMap(([key, condition]) => {
          const values = key === name ? valuesOf(condition) : undefined
          return values && !values.some(isInexact) ? [values] : []
        }),
      ),
    read: find && ((page) => onlyAsync(() => read(page))),
  }
}
