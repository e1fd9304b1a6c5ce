// Runs the cases that every adapter must pass. An ORM joins with a harness, which has:
//
// - `name`, and `setups`: entries of support/databases.ts, each with a `version` of the ORM.
// - `lacks(setup)`: the one table of what the ORM cannot express, with the reasons. Its keys are
//   operations, or the `needs` of cases.
// - `connect(setup, { database, models, everyModel, log, protects })`, which builds the models of
//   models.ts and gives `{ table(name), close() }`. It throws for a schema that the adapter refuses,
//   and passes each statement and its parameters to `log`.
// - `ways(setup)`: for each of the `OPERATIONS`, the ORM's ways to spell it, by name. A way takes one
//   object, with what `table` gave, the `model` and the arguments. A false one is left out.
// - Perhaps `maxParameters(setup)`, and `synchronous(setup)`, which lists ways that cannot wait.
//
// A filter is `{ op: 'and' | 'or' | 'not', of }`, or `{ op, column, value, form }` with the op eq,
// ne, in, notIn, isNull, isNotNull, gt, like or matches. Only the twin sets `form`. It picks one of
// the harness's variants of that filter, which need not mean the same.
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { keyring, refusal } from '../support.js'
import { FILTER_CASES } from './filters.js'
import { LOOKUP_CASES } from './lookups.js'
import * as tables from './models.js'
import { QUERY_CASES } from './queries.js'
import { ROW_CASES } from './rows.js'
import { SCHEMA_CASES } from './schemas.js'
import { compareWithTwin } from './twin.js'

const OPERATIONS = {
  find: 'the rows that match `where`, in the order of their ids',
  only: 'just the `column` of the rows that match `where`',
  count: 'how many rows match `where`',
  insert: 'adds `rows`',
  insertOrIgnore: 'adds those of `rows` that break no unique key',
  upsert: 'adds `rows`, or overwrites those with the same `key`, which is the id by default',
  update: 'makes `changes` to the rows that match `where`',
  save: 'makes `changes` to the row with that `id`',
  delete: 'removes the rows that match `where`',
  wholeRows: 'the row that matches `where`, or at least its ssn, by a star, an alias or RETURNING',
  order: 'sorts by `column`',
  group: 'groups by `column`',
  groups: 'for each value of `column`, `{ value, count }`',
  lookUp: 'the rows whose `column` is `value`, whatever its case, or with `isNegated` the others',
  distinct: 'the distinct values of `column`',
  aggregate: 'the least or the greatest value of `column`, or its sum',
  compare: 'compares `column` with the column `name`, on either side',
  compute: 'has the database write to `column` what it works out',
  text: 'names `column` in a piece of SQL',
  others: 'anything else, with any of these arguments, whose result the twin must share',
}
/** mysql2 puts values into the statement, so it has no such limit. */
const MAX_PARAMETERS = { sqlite: 32_766, postgres: 65_535, mysql: 3000 }

export const CASES = [
  ...QUERY_CASES,
  ...LOOKUP_CASES,
  ...ROW_CASES,
  ...FILTER_CASES,
  { title: 'random operations give what the twin does', run: (given) => compareWithTwin(given) },
]

/** The cases that are run on this setup. */
export function casesOf(harness, setup, cases = CASES) {
  const lacks = harness.lacks(setup)
  return cases.filter(({ needs, on }) => !lacks[needs] && (on?.(setup) ?? true))
}

/** Gives a function that lists this setup's ways to spell some operations. */
export function waysOf(harness, setup) {
  const lacks = harness.lacks(setup)
  const spellings = harness.ways(setup)
  return (...operations) =>
    operations
      .filter((operation) => !lacks[operation])
      .flatMap((operation) =>
        Object.entries(spellings[operation])
          .filter(([, way]) => way)
          .map(([name, way]) => ({
            operation,
            title: `${operation}: ${name}`,
            run: async (table, given) => way({ ...table, ...given }),
          })),
      )
}

function describeSetup(harness, setup) {
  const { PEOPLE, TWINS, TEAMS, TWIN_TEAMS, LOGINS, CALLERS, MEMBERS, NARROW } = tables
  const lacks = harness.lacks(setup)
  const schemas = casesOf(harness, setup, SCHEMA_CASES)
  const records = tables.recordsFor(lacks)
  const stored = [PEOPLE, TWINS, TEAMS, TWIN_TEAMS, LOGINS, CALLERS, MEMBERS, NARROW, records]
  stored.push(tables.codesWith({}), tables.NOTES)
  const everyModel = [...stored, ...schemas.flatMap(({ models }) => models)]
  const [connections, sent, sentByTwin] = [[], [], []]

  const ways = waysOf(harness, setup)

  const open = (models, log, protects = models.some(tables.isEncrypted)) =>
    harness.connect(setup, { database: context.database, models, everyModel, log, protects })

  async function connect(model, { statements = sent, protects } = {}) {
    const parents = tables.linksOf([model]).map(({ parent }) => parent)
    const models = [model, ...stored.filter(({ name }) => parents.includes(name))]
    const connection = await open(models, (text) => statements.push(text), protects)
    // It stays open until the end: a second copy of SQLite removes the log of a file that it closes.
    connections.push(connection)
    return { ...connection.table(model.name), model }
  }

  const context = {
    ...{ setup, records, sent, sentByTwin, ways, connect },
    first: (operation, table, given) => ways(operation)[0].run(table, given),
    maxParameters: harness.maxParameters?.(setup) ?? MAX_PARAMETERS[setup.family],
    synchronous: harness.synchronous?.(setup) ?? [],
  }

  beforeAll(async () => {
    const database = await setup.open()
    context.database = database
    for (const model of stored) await tables.createTable(database, setup, model)
    const teams = [1, 2, 3].map((id) => ({ id }))
    for (const model of [TEAMS, TWIN_TEAMS]) await tables.fill(database, model, teams)
    context.people = await connect(tables.declare(keyring, PEOPLE))
    context.twins = await connect(TWINS, { statements: sentByTwin })
  })
  afterAll(async () => {
    for (const connection of connections) await connection.close()
    await context.database.close()
  })

  test('the harness spells each operation, or says why it cannot', () => {
    const isMissing = (operation) => !lacks[operation] && ways(operation).length === 0
    expect(Object.keys(OPERATIONS).filter(isMissing)).toEqual([])
  })

  for (const { title, models, refusal: message } of schemas) {
    test(title, async () => {
      const outcome = await open(models, () => {}).then(
        (connection) => connection.close().then(() => 'accepted'),
        (error) => error,
      )
      expect(outcome, outcome.message).toEqual(message ? refusal(message) : 'accepted')
    })
  }

  for (const { title, run } of casesOf(harness, setup)) {
    test(title, async () => {
      sent.length = 0
      await run(context)
      expect(sent.filter((statement) => tables.PLAINTEXT.test(statement))).toEqual([])
    })
  }
}

export function describeConformance(harness) {
  if (harness.setups.length === 0) test.skip(`${harness.name} has no database here`)
  for (const setup of harness.setups) {
    const title = `${harness.name} ${setup.version} on ${setup.name}${setup.variant ? `, ${setup.variant}` : ''}`
    describe(title, () => describeSetup(harness, setup))
  }
}
