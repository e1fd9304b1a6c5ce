// Jobs that are called from a migration of real Knex, with its transaction and without.
import { readFileSync } from 'node:fs'
import Knex from 'knex'
import ts from 'typescript'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { createKeyring, isEnvelope } from '../../src/index.js'
import * as jobs from '../../src/jobs/index.js'
import { legacyReader } from '../../src/legacy/index.js'
import { createTable, DATABASES } from '../support/databases.js'
import { folderWith } from '../support/folder.js'
import { rejects } from '../support/helpers.js'
import { current, useDatabase } from './support.js'

const { defineColumns, migrate, plan, scan, undo } = jobs
const OWN_LOCK = /called inside a transaction, as in a schema migration.*commit it first/
const legacy = [legacyReader('plaintext', { allowUnauthenticated: true })]
const CLIENTS = { sqlite: 'better-sqlite3', postgres: 'pg', mysql: 'mysql2' }

/** The migration in the manual, with its journal in `folder`. */
function recipeFor(columns, folder) {
  const page = readFileSync(new URL('../../docs/errors.md', import.meta.url), 'utf8')
  const code = /^```ts\n(.*?)^```/ms.exec(page)[1].replace('shop.journal', folder.path('j'))
  const { outputText } = ts.transpileModule(code, {
    compilerOptions: { module: ts.ModuleKind.CommonJS, target: ts.ScriptTarget.ES2022 },
  })
  const config = { __esModule: true, default: columns, keyset: { async ready() {} } }
  const modules = { 'everseal/db': jobs, './everseal.config.js': config }
  const exported = {}
  new Function('require', 'exports', outputText)((path) => modules[path], exported)
  return exported
}

const REACHABLE = DATABASES.filter(({ name }) => name !== 'PGlite')

describe.each(REACHABLE)('a migration of Knex on $name', ({ open, family }) => {
  const database = useDatabase(open)

  async function setUp(options, settings) {
    const made = await createTable(database, ['wren', 'finch'], options)
    const { table } = made
    const columns = defineColumns(createKeyring({ keys: [current] }), {
      [table]: { v: { legacy, ...settings } },
    })
    const connection = family === 'sqlite' ? { filename: database.connection.name } : database.url
    const knex = Knex({
      client: CLIENTS[family],
      connection,
      useNullAsDefault: true,
      log: { error() {}, warn() {} },
    })
    onTestFinished(() => knex.destroy())
    const run = (...migrations) =>
      knex.migrate.latest({
        tableName: `${table}_log`,
        migrationSource: {
          getMigrations: async () => migrations,
          getMigrationName: (one) => String(migrations.indexOf(one)),
          getMigration: async (one) => ({ down() {}, ...one }),
        },
      })
    const job = { db: database.url, columns }
    const writing = { ...job, journal: folderWith().path('j'), lockTimeoutMs: 100 }
    return { ...made, columns, job, writing, run }
  }

  it('is told that its transaction may be what locks a row', async () => {
    const { table, writing, run } = await setUp()
    const failure = { code: 'LOCKED', message: expect.stringMatching(OWN_LOCK) }
    const locked = (job) => ({
      async up(knex) {
        await knex(table).update({ id: knex.ref('id') })
        expect((await job(writing)).columns[0].failures).toMatchObject([failure, failure])
      },
    })
    const first = [locked(migrate)]
    await run(...first)
    await migrate(writing)
    await run(...first, locked(undo))
  })

  // MariaDB and MySQL commit at every change of a table.
  it.runIf(family !== 'mysql')('is told to commit a column that it has added', async () => {
    const { table, writing, run } = await setUp({}, { indexes: { v_index: {} } })
    const up = (knex) =>
      knex.raw(`ALTER TABLE ${table} ADD v_index text`).then(() => migrate(writing))
    await rejects(run({ up }), 'INVALID_ARGUMENT', /no column "v_index".*until it commits/)
  })

  it.runIf(family === 'postgres')(
    'is told that its transaction may be what locks a table',
    async () => {
      const cases = await Promise.all(
        [{}, { more: ', w int DEFAULT 1' }, {}].map((one) => setUp(one)),
      )
      const [, , { table: partial, run }] = cases
      await database.run(`CREATE UNIQUE INDEX ON ${partial} (v) WHERE id > 0`)
      await run({
        async up(knex) {
          for (const { table } of cases) await knex.raw(`ALTER TABLE ${table} ALTER v TYPE varchar`)
          const calls = cases.flatMap(({ job, writing }) => [
            plan(job),
            scan(job),
            migrate(writing),
          ])
          await Promise.all(calls.map((call) => rejects(call, 'DATABASE_ERROR', OWN_LOCK)))
        },
      })
    },
  )

  it("works by the manual's recipe, after one that has a transaction", async () => {
    const { table, columns, run, read } = await setUp(
      { v: 'varchar(9)' },
      { indexes: { v_index: {} } },
    )
    vi.stubEnv('DATABASE_URL', database.url)
    const earlier = { up: (knex) => knex(table).update({ v: 'lark' }).where({ id: 2 }) }
    await run(earlier, recipeFor(columns, folderWith()))
    const stored = await read()
    expect(stored.map(isEnvelope)).toEqual([true, true])
    expect(stored.map((v) => columns[table].v.decryptSync(v))).toEqual(['wren', 'lark'])
  })
})
