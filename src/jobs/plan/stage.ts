// Where a column stands on its way from plaintext or a legacy format, and what comes next.
import type { AnyIndex } from '../../columns/blind-index.js'
import type { TableSchema } from '../../stores/store.js'
import { counted } from '../shared/report.js'
import type { ColumnTarget } from '../shared/target.js'
import type { DryRun } from './dry-run.js'
import { missingKeys } from './unique.js'

/**
 * How far a column has come. Later versions may add more.
 *
 * - `filling`: the application keeps the old form or column, and some rows lack their tokens or envelope.
 * - `filled`: it still keeps that, and no row lacks anything.
 * - `encrypting`: it writes only envelopes, and some rows are not what it would write.
 * - `encrypted`: every row is.
 * - `enforced`: the database refuses anything else.
 */
export type Stage = 'filling' | 'filled' | 'encrypting' | 'encrypted' | 'enforced'

/** What to do next, once a column's `steps` are taken. */
export interface NextStep {
  /** What must be done, in words for a person. */
  message: string
  /** The SQL or the mongosh commands for it, if it is a change to the table. */
  statements: string[]
}

const say = (message: string, statements: string[] = []): NextStep => ({ message, statements })

const REVIEW = say('Mend the rows that are listed for review, and plan again.')

const REBUILD = say(
  'Its values are readable, but some tokens do not match them. Check that the application runs with this declaration, and then run "everseal migrate --index-rebuild".',
)

function makeUnique(
  { target, state }: DryRun,
  schema: TableSchema,
  all: readonly ColumnTarget[],
): NextStep | undefined {
  const keys = missingKeys(schema, target, all)
  if (keys.length === 0) return undefined
  if (state.duplicates > 0) return REVIEW
  const statements = keys.map(({ columns, name }) => schema.addUnique(columns, name))
  const byHand = keys
    .filter((_, i) => statements[i] === undefined)
    .map(
      ({ name, columns }) =>
        ` By hand, add a key that works like "${name}" on (${columns.join(', ')}).`,
    )
  const when =
    target.from || target.oldForm
      ? 'Once no version from before this declaration is running, make'
      : 'Make'
  return say(
    `${when} its tokens unique, in the database and in your ORM's schema.${byHand.join('')}`,
    statements.filter((one) => one !== undefined),
  )
}

function toMigrate({ target, state, envelopes }: DryRun): NextStep {
  if (state.unreadable + state.duplicates > (state.wrongTokens ?? 0)) return REVIEW
  if (state.wrongTokens) return REBUILD
  const { from, oldForm, parts, column } = target
  // Only a type that is read from its text has a zone to guess, or several spellings.
  const typeName = column.isSchemaless ? undefined : target.typeName
  const migrate = 'Once every process runs with this declaration, run "everseal migrate".'
  if (from && typeName === 'date') return say(`${migrate} It takes a time with no zone for UTC.`)
  const isUntouched = !from && !oldForm && state.legacy > 0 && envelopes === 0
  if (!isUntouched || parts.length > 0) return say(migrate)
  const safer =
    typeName === 'date' || typeName === 'boolean'
      ? 'a second column, with from'
      : "it with write: 'legacy'"
  return say(`${migrate} If old and new versions must run side by side, first declare ${safer}.`)
}

function afterFilling({ target, envelopes }: DryRun, schema: TableSchema): NextStep {
  const { name, from, indexes } = target
  if (from?.leads) {
    return say(
      `Set filled: true, give the application's attribute the column "${name}", and deploy. Keep "${from.name}" in the schema, under another name.`,
    )
  }
  if (from) {
    const { isRequired, howToRelease = `Let "${from.name}" be NULL.` } =
      schema.column(from.name) ?? {}
    const unbind = isRequired ? `${howToRelease} ` : ''
    return say(
      `${unbind}Take from and filled out of the declaration, and "${from.name}" out of the schema. Deploy that, and then drop "${from.name}".`,
    )
  }
  const unfilled = indexes.filter(({ index }) => index.key && !(index as AnyIndex).filled)
  if (unfilled.length > 0)
    return say(
      `Set filled: true on ${unfilled.map(({ column }) => `"${column.name}"`).join(' and ')}, and deploy.`,
    )
  const back =
    envelopes > 0
      ? ` To go back instead, convert its ${counted(envelopes, 'encrypted row')} with "everseal migrate --roll-back".`
      : ''
  return say(`Take write: 'legacy' out of the declaration, and deploy.${back}`)
}

export async function stageOf(
  run: DryRun,
  schema: TableSchema,
  all: readonly ColumnTarget[],
): Promise<{ stage: Stage; next: NextStep | undefined }> {
  const { target, isDone } = run
  const { name, door, from, oldForm, paths, output = 'text' } = target
  const isKept = from ?? oldForm
  if (!isDone) return { stage: isKept ? 'filling' : 'encrypting', next: toMigrate(run) }
  const unique = makeUnique(run, schema, all)
  if (isKept) return { stage: 'filled', next: unique ?? afterFilling(run, schema) }
  const stage = (await schema.enforcement(name)) ? 'enforced' : 'encrypted'
  if (unique) return { stage, next: unique }
  if (door.hasReaders) return { stage, next: say('Take its legacy readers away, and deploy.') }
  // No check can find a document's leaves.
  return { stage, next: stage === 'enforced' || paths ? undefined : schema.enforce(name, output) }
}
