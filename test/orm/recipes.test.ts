// Runs the samples of docs/orms/query-builders.md, as they stand on the page.
import { readFileSync } from 'node:fs'
import Sqlite from 'better-sqlite3'
import knex from 'knex'
import { Kysely, SqliteDialect } from 'kysely'
import ts from 'typescript'
import { expect, onTestFinished, test } from 'vitest'
import { createKeyring } from '../../src/index.js'
import { defineColumns } from '../../src/jobs/index.js'
import { folderWith } from '../support/folder.js'
import { KEYS } from './support.js'

const page = readFileSync(new URL('../../docs/orms/query-builders.md', import.meta.url), 'utf8')
const sampleAfter = (heading, language) =>
  new RegExp(`^${heading}$.*?^\`\`\`${language}\n(.*?)^\`\`\``, 'ms').exec(page)[1]

const users = {
  email: { deterministic: true },
  born: { type: 'date' },
  phone: { indexes: { phone_index: { normalize: 'digits' } } },
}

/** What the sample exports, with a declaration under these keys as its configuration. */
function load(name, keys) {
  const { outputText } = ts.transpileModule(sampleAfter(`## ${name}`, 'ts'), {
    compilerOptions: { module: ts.ModuleKind.CommonJS, target: ts.ScriptTarget.ES2022 },
  })
  const columns = defineColumns(createKeyring({ keys }), { users })
  const [modules, exported] = [{ './everseal.config.js': { default: columns } }, {}]
  new Function('require', 'exports', outputText)((path) => modules[path], exported)
  return exported
}

const BUILDERS = {
  Kysely: (file) => new Kysely({ dialect: new SqliteDialect({ database: new Sqlite(file) }) }),
  Knex: (filename) =>
    knex({ client: 'better-sqlite3', connection: { filename }, useNullAsDefault: true }),
}

test.each(Object.keys(BUILDERS))('the %s recipe works during a rotation', async (name) => {
  const file = folderWith().path('shop.db')
  const direct = new Sqlite(file).exec(sampleAfter('# Kysely and Knex', 'sql'))
  const db = BUILDERS[name](file)
  onTestFinished(async () => {
    await db.destroy()
    direct.close()
  })
  const [old, recipe] = [load(name, [KEYS.old]), load(name, [KEYS.new, KEYS.old])]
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
  expect(direct.prepare('SELECT * FROM users ORDER BY id').all()).toEqual([
    { id: 1, ...sealed, phone: null, phone_index: null },
    { id: 2, ...sealed, phone: envelope, phone_index: expect.stringMatching(/^[0-9a-f]{64}$/) },
  ])
})
