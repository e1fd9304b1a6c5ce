// From a column's survey to what its table must take, and what the reader of a plan should know.

import { randomBytes } from 'node:crypto'
import type { Stored } from '../../envelope/index.js'
import { adviceOf } from '../../errors.js'
import { toHex } from '../../platform/encoding.js'
import type { Column, ColumnNeed, PlanStep, Table, TableSchema } from '../../stores/store.js'
import { caveatsOfComparison } from '../migrate/report.js'
import { type Caveat, listCaveats } from '../shared/report.js'
import { tokenWidthOf } from '../shared/target.js'
import { SAMPLE_COUNT, type Survey } from './survey.js'

/** More than a value's type and length add to it inside an envelope. */
const FRAMING = 16
const MOST_BYTES_A_CHARACTER = 4

/** The declared column's need comes first, and then those of its indexes. */
export async function needsOf(survey: Survey): Promise<[ColumnNeed, ...ColumnNeed[]]> {
  const { target, samples, state, writesNull } = survey
  const { door, binding, paths, output = 'text', suite, pad, deterministic } = target
  const context = binding?.context ?? undefined
  const madeUp = (i: number): Promise<Stored> =>
    door.run(door.encrypt(i.toString(36), { context, output, suite, pad }))
  const least = (await madeUp(0)).length
  const isDone = state.current > 0 && state.current + state.nulls === state.rows
  while (!paths && !isDone && samples.length < SAMPLE_COUNT)
    samples.push(await madeUp(samples.length))

  const ofValue: ColumnNeed = {
    column: target.name,
    output,
    content: paths ? 'document' : 'envelope',
    width: state.widthNeeded || least,
    samples,
    isSettled: isDone && deterministic,
    writesNull,
    roomFor: (bytes) => least + Math.ceil((bytes + FRAMING) * (output === 'text' ? 4 / 3 : 1)),
  }
  const ofTokens = target.indexes.map(({ column, index }): ColumnNeed => {
    // Nothing can tell a token from random bytes.
    const tokens = Array.from({ length: SAMPLE_COUNT }, () => randomBytes(index.bytes))
    return {
      column: column.name,
      output: index.output,
      content: 'token',
      width: tokenWidthOf(index),
      samples: index.output === 'text' ? tokens.map(toHex) : tokens,
      isSettled: isDone,
      writesNull,
      roomFor: () => tokenWidthOf(index),
    }
  })
  return [ofValue, ...ofTokens]
}

export function caveatsOf(
  survey: Survey,
  { columns }: Table,
  schema: TableSchema,
  steps: readonly PlanStep[],
): Caveat[] {
  const { target, state, objection } = survey
  const { table } = target.place
  const name = `"${table}.${target.name}"`
  const { width } = columns[target.position] as Column
  const hasStep = (wanted: string, ...kinds: PlanStep['kind'][]): boolean =>
    steps.some((step) => step.column === wanted && kinds.includes(step.kind))
  const isFirstTime = state.current + state.stale === 0 || state.legacy > 0
  return listCaveats(
    ...caveatsOfComparison(schema, target),
    isFirstTime &&
      width < 2 ** 16 / MOST_BYTES_A_CHARACTER &&
      !hasStep(target.name, 'type', 'widen') && {
        code: 'LITTLE_ROOM',
        message: `${name} is wide enough for its rows, but once encrypted, a value near its width of ${width} will not fit. envelopeSize() gives the width for your longest.`,
      },
    ...target.indexes.map(
      ({ column: { name: token } }) =>
        !schema.column(token)?.isIndexed &&
        !hasStep(token, 'add index') && {
          code: 'NOT_INDEXED',
          message: `The database has no index on "${table}.${token}", so a search by it reads every row.`,
        },
    ),
    state.failures.some((failure) => adviceOf(failure)?.remedy === 'add reader') && {
      code: 'NEEDS_READER',
      message: `No reader opens some values of ${name}. If they are plaintext, declare the column with legacy: [legacyReader('plaintext', { allowUnauthenticated: true })].`,
    },
    objection && { code: 'OLDER_KEY', message: objection.message },
    survey.needsJournal && {
      code: 'NEEDS_JOURNAL',
      message:
        'Some rows are plaintext, or in a format in which a wrong secret goes unnoticed, so migrate needs a journal.',
    },
  )
}
