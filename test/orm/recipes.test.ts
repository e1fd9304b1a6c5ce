// Runs the samples of docs/orms/query-builders.md, as they stand on the page.
import { execFile } from 'node:child_process'
import { existsSync, readFileSync, symlinkSync } from 'node:fs'
import { promisify } from 'node:util'
import knex from 'knex'
import ts from 'typescript'
import { describe, expect, onTestFinished, test } from 'vitest'
import { createKeyring } from '../../src/index.js'
import { defineColumns, plan } from '../../src/jobs/index.js'
import { blocksOf, compile } from '../manual/pages.js'
import { applicationWith, ROOT } from '../support/application.js'
import { DATABASES } from '../support/databases.js'
import { required } from '../support/servers.js'
import { KEYS } from './support.js'

const [TABLE, CHECK, KNEX, MIKRO_ORM] = blocksOf('docs/orms/query-builders.md').map(
  ({ code }) => code,
)
const [SQLITE, POSTGRES] = ['SQLite', 'PostgreSQL'].map((wanted) =>
  DATABASES.find(({ name }) => name === wanted),
)

const users = {
  email: { deterministic: true },
  born: { type: 'date' },
  phone: { indexes: { phone_index: { normalize: 'digits' } } },
}
const columnsUnder = (...keys) => defineColumns(createKeyring({ keys }), { users })
const DECLARATION = `import { createKeyring } from 'everseal'
import { defineColumns } from 'everseal/db'
const keyring = createKeyring({ keys: process.env.EVERSEAL_KEYS })
export default defineColumns(keyring, ${JSON.stringify({ users })})`

/** With the page's table, and on PostgreSQL with its check. */
async function openShop(on) {
  const database = await on.open()
  onTestFinished(() => database.close())
  await database.run(TABLE)
  if (on === POSTGRES) await database.run(CHECK)
  return database
}

test.runIf(POSTGRES)('the check is the one that plan prints', async () => {
  const { url, run } = await openShop(POSTGRES)
  await run('ALTER TABLE users DROP CONSTRAINT users_email_sealed')
  const { columns } = await plan({ db: url, columns: columnsUnder(KEYS.old) })
  expect(columns[0].next.statements).toEqual(CHECK.trim().split('\n'))
})

describe('the Knex recipe', () => {
  /** What the sample exports, with a declaration under these keys as its configuration. */
  function load(...keys) {
    const { outputText } = ts.transpileModule(KNEX, {
      compilerOptions: { module: ts.ModuleKind.CommonJS, target: ts.ScriptTarget.ES2022 },
    })
    const [modules, exported] = [{ './everseal.config.js': { default: columnsUnder(...keys) } }, {}]
    new Function('require', 'exports', outputText)((path) => modules[path], exported)
    return exported
  }

  async function connect(on) {
    const { url, run } = await openShop(on)
    const filename = url.replace('sqlite:', '')
    const db =
      on === SQLITE
        ? knex({ client: 'better-sqlite3', connection: { filename }, useNullAsDefault: true })
        : knex({ client: 'pg', connection: url })
    onTestFinished(() => db.destroy())
    return { db, run }
  }

  test('compiles', () => {
    const application = applicationWith({ 'recipe.ts': KNEX, 'everseal.config.ts': DECLARATION })
    compile(application, ['recipe.ts'])
  })

  test.each([SQLITE, POSTGRES].filter(Boolean))('works during a rotation on $name', async (on) => {
    const { db, run } = await connect(on)
    const [old, recipe] = [load(KEYS.old), load(KEYS.new, KEYS.old)]
    const ada = { id: 1, email: 'ada@x', born: new Date('1815-12-10'), phone: '+555 0100' }
    const bob = { id: 2, email: 'bob@x', born: new Date('1901-02-03'), phone: '(555) 0100' }

    await old.save(db, ada)
    await recipe.save(db, bob)
    expect(await recipe.findByEmail(db, 'ada@x')).toEqual([ada])
    expect(await recipe.findByPhone(db, '5550100')).toEqual([ada, bob])

    await recipe.save(db, { ...ada, phone: null })
    expect(await recipe.findByEmail(db, 'ada@x')).toEqual([{ ...ada, phone: null }])
    expect(await recipe.findByPhone(db, '5550100')).toEqual([bob])

    const envelope = expect.stringMatching(/^EVSL/)
    const sealed = { email: envelope, born: envelope }
    expect(await run('SELECT * FROM users ORDER BY id')).toEqual([
      { id: 1, ...sealed, phone: null, phone_index: null },
      { id: 2, ...sealed, phone: envelope, phone_index: expect.stringMatching(/^[0-9a-f]{64}$/) },
    ])
  })

  test.runIf(POSTGRES)('has the check to stop a write that goes around it', async () => {
    const { db, run } = await connect(POSTGRES)
    await expect(db('users').insert({ id: 1, email: 'ada@x' })).rejects.toMatchObject({
      constraint: 'users_email_sealed',
    })
    expect(await run('SELECT * FROM users')).toEqual([])
  })
})

describe.each([
  [6, 'mikro-orm', process.execPath],
  [7, 'mikro-orm-7', `${ROOT}test/runtimes/node_modules/node22/bin/node`],
])('the recipe for MikroORM %i', (_, folder, node) => {
  const packages = `${ROOT}test/versions/${folder}/node_modules/@mikro-orm`
  const isInstalled = [packages, node].every((path) => required(path, existsSync(path)))

  test.runIf(POSTGRES && isInstalled)('compiles, and works during a rotation', async () => {
    const application = applicationWith({
      'recipe.ts': MIKRO_ORM,
      'everseal.config.ts': DECLARATION,
      'main.js': readFileSync(new URL('mikro-orm-application.js', import.meta.url)),
    })
    symlinkSync(packages, application.path('node_modules/@mikro-orm'))
    compile(application, ['recipe.ts'])

    const { url, run } = await openShop(POSTGRES)
    const start = (phase, ...keys) =>
      promisify(execFile)(node, ['main.js', phase], {
        cwd: application.root,
        env: { DATABASE_URL: url, EVERSEAL_KEYS: keys.join() },
      })
    await start('before', KEYS.old)
    await start('during', KEYS.new, KEYS.old)

    const { email, born } = columnsUnder(KEYS.new, KEYS.old).users
    const rows = await run('SELECT * FROM users ORDER BY id')
    expect(
      rows.map((row) => [email.decryptSync(row.email), born.decryptSync(row.born)?.getTime()]),
    ).toEqual([
      ['ada@x', 1001],
      ['bob@y', 2],
      ['ada@x', undefined],
      ['native@y', 4],
      ['upsert@y', 5],
      ['many@x', 6],
      ['builder@y', 7],
    ])
  })
})
