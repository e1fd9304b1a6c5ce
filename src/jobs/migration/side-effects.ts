// What else an update of some columns does, as far as the catalogue shows, and the consent for it.
import { advised } from '../../errors.js'
import type { Formula, Schema } from '../../stores/schema/schema.js'
import type { Store } from '../../stores/store.js'
import { type Caveat, listCaveats } from './caveats.js'
import type { ColumnTarget, Target } from './target.js'

/** Something else that the database does when the column is updated. */
export interface SideEffect {
  /** The kind of database object that causes it. */
  kind: 'trigger' | 'rule' | 'timestamp' | 'foreign key' | 'generated column' | 'expression index'
  /** The name of that object. */
  name: string
  /** Whether it overwrites other data, so that `migrate` needs `allowSideEffects`. */
  destroys: boolean
  /** What will happen, in words for a person. */
  message: string
}

const ACTIONS: Readonly<Record<string, string>> = {
  CASCADE: 'be overwritten with the new values',
  'SET NULL': 'be set to NULL',
  'SET DEFAULT': 'be set to their default',
}

/** With the generated columns that follow from them, however indirectly. */
function changedWith(schema: Schema, written: readonly string[]): Set<string> {
  const changed = new Set(written)
  for (const source of changed) {
    for (const { name, generatedBy } of schema.columns)
      if (generatedBy?.columns.includes(source)) changed.add(name)
  }
  return changed
}

export function sideEffectsOf(schema: Schema, { place, indexes }: ColumnTarget): SideEffect[] {
  const { table, column: own } = place
  const changed = changedWith(schema, [own, ...indexes.map(({ column }) => column.name)])
  const among = (columns: readonly string[]): string =>
    columns
      .filter((column) => changed.has(column))
      .map((column) => `"${table}.${column}"`)
      .join(' and ')
  const inputsOf = (formulas: readonly Formula[]): string =>
    among([...new Set(formulas.flatMap(({ columns }) => columns))])
  const effects: SideEffect[] = []
  const add = (kind: SideEffect['kind'], name: string, message: string): void => {
    effects.push({
      kind,
      name,
      destroys: kind === 'foreign key' || kind === 'generated column',
      message,
    })
  }

  for (const { name, table: owner, to, onUpdate } of schema.foreignKeys) {
    if (!among(to) || !ACTIONS[onUpdate]) continue
    const message = `The foreign key "${name}" of "${owner}" has ON UPDATE ${onUpdate}, so its references to ${among(to)} will ${ACTIONS[onUpdate]}.`
    add('foreign key', name, message)
  }
  for (const { name, generatedBy, isStamped } of schema.columns) {
    const inputs = generatedBy && inputsOf([generatedBy])
    const subject = `column "${table}.${name}"`
    if (inputs)
      add(
        'generated column',
        name,
        `The generated ${subject} will be computed from the new values of ${inputs}.`,
      )
    else if (isStamped && !changed.has(name))
      add(
        'timestamp',
        name,
        `The ${subject} has ON UPDATE CURRENT_TIMESTAMP. migrate keeps its values as they are.`,
      )
  }
  for (const { name, formulas } of schema.indexes) {
    const inputs = inputsOf(formulas)
    if (inputs)
      add(
        'expression index',
        name,
        `The index "${name}" is computed from ${inputs}, and can make nothing of what is encrypted.`,
      )
  }
  for (const { kind, name, columns } of schema.triggers) {
    if (columns.length > 0 && !among(columns)) continue
    const message = `The ${kind} "${name}" runs when rows of "${table}" are rewritten. Check that it neither copies their old values nor changes other data.`
    add(kind, name, message)
  }
  return effects
}

export function caveatOfEffect({ destroys, message }: SideEffect): Caveat {
  return { code: destroys ? 'DESTROYS_DATA' : 'SIDE_EFFECT', message }
}

/** What the database can no longer do for a column once it compares envelopes. */
export function caveatsOfComparison(schema: Schema, target: ColumnTarget): Caveat[] {
  const { door, suite, paths, place } = target
  const { deterministic } = door.suiteFor(suite)
  const name = `"${place.table}.${place.column}"`
  const unique = schema.indexes.filter(
    ({ isUnique, parts, formulas }) =>
      isUnique &&
      (parts.some(({ column }) => column === place.column) ||
        (!paths && formulas.some(({ columns }) => columns.includes(place.column)))),
  )
  const ignoresCase = schema.columns.some((one) => one.name === place.column && one.ignoresCase)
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
  store: Store,
  targets: readonly Target[],
  areAllowed: boolean,
): Promise<Map<ColumnTarget, SchemaCaveats>> {
  const caveats = new Map<ColumnTarget, SchemaCaveats>()
  const harms: SideEffect[] = []
  for (const { table, columns } of targets) {
    const schema = await store.schema(table)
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
