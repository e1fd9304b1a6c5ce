// What else an update of some columns does, as far as the catalogue shows, and the consent for it.
import { advised } from '../../errors.js'
import type { SideEffect, TableSchema } from '../../stores/store.js'
import { type Caveat, listCaveats } from './caveats.js'
import type { ColumnTarget, Target } from './target.js'

export function sideEffectsOf(schema: TableSchema, { name, indexes }: ColumnTarget): SideEffect[] {
  return schema.sideEffects([name, ...indexes.map(({ column }) => column.name)])
}

export function caveatOfEffect({ destroys, message }: SideEffect): Caveat {
  return { code: destroys ? 'DESTROYS_DATA' : 'SIDE_EFFECT', message }
}

/** What the database can no longer do for a column once it compares envelopes. */
export function caveatsOfComparison(schema: TableSchema, target: ColumnTarget): Caveat[] {
  const { door, suite, paths, place } = target
  const { deterministic } = door.suiteFor(suite)
  const name = `"${place.table}.${place.column}"`
  const { uniqueIndexes = [], ignoresCase } = schema.column(place.column) ?? {}
  const unique = uniqueIndexes.filter(({ isComputed }) => !(isComputed && paths))
  return listCaveats(
    ...(deterministic ? [] : unique).map((index) => ({
      code: 'NOT_UNIQUE',
      message: `Equal values of ${name} get different envelopes, so "${index.name}" cannot keep them out. Make a blind index of it unique, or declare it deterministic.`,
    })),
    deterministic &&
      ignoresCase && {
        code: 'IGNORES_CASE',
        message: `${name} is compared without regard to case, but "A" and "a" get unrelated envelopes, so searches and uniqueness will mind case. Normalise values before they are written, or use a blind index.`,
      },
  )
}

/** Only a run that is the first to seal some of a column's values changes how they compare. */
type SchemaCaveats = (isFirst: boolean) => Caveat[]

/** Gives the caveats of each column's schema. Unless side effects are allowed, it throws if any destroys data. */
export async function checkSideEffects(
  targets: readonly Target[],
  areAllowed: boolean,
): Promise<Map<ColumnTarget, SchemaCaveats>> {
  const caveats = new Map<ColumnTarget, SchemaCaveats>()
  const harms: SideEffect[] = []
  for (const { table, columns } of targets) {
    const schema = await table.schema()
    for (const column of columns) {
      const effects = sideEffectsOf(schema, column)
      harms.push(...effects.filter(({ destroys }) => destroys))
      caveats.set(column, (isFirst) => [
        ...effects.map(caveatOfEffect),
        ...(isFirst ? caveatsOfComparison(schema, column) : []),
      ])
    }
  }
  if (areAllowed || harms.length === 0) return caveats
  const named = listCaveats(...harms.map(caveatOfEffect)).map(({ message }) => message)
  throw advised(
    'INVALID_ARGUMENT',
    `Nothing was written, as that would destroy other data. ${named.join(' ')}`,
    {
      remedy: 'allow side effects',
      text: 'Remove them first, or to accept that, set allowSideEffects.',
    },
  )
}
