// What `keys init` says about the table of keysets, followed with each ORM's real schema tools.
import { existsSync, mkdirSync, readdirSync, symlinkSync } from 'node:fs'
import Sqlite from 'better-sqlite3'
import { DataTypes } from 'sequelize'
import { DataSource, EntitySchema } from 'typeorm'
import { describe, expect, it, onTestFinished } from 'vitest'
import { keyWrapper, openKeyset, sqlStore } from '../../src/keys/index.js'
import { blocksOf } from '../manual/pages.js'
import { connect, TARGETS } from '../orm/sequelize/versions.js'
import { ROOT } from '../support/application.js'
import { sh } from '../support/command.js'
import { DATABASES } from '../support/databases.js'
import { required } from '../support/servers.js'
import { configOf, MASTER_KEY } from './keyset-project.js'
import { projectWith } from './project.js'

const [SQLITE] = DATABASES
const WITH_URLS = DATABASES.filter(({ name }) => name !== 'PGlite')
const CASES = [
  ...WITH_URLS,
  ...WITH_URLS.filter(({ family }) => family === 'postgres').map((kind) => ({
    ...kind,
    name: `${kind.name}, in a schema`,
    schema: 'secrets',
    table: 'secrets.Key [sets]',
  })),
]
const DIALECTS = { sqlite: 'sqlite', postgres: 'postgresql', mysql: 'mysql' }

const manual = (words) =>
  blocksOf('docs/key-storage.md').find(({ code }) => code.includes(words)).code

const manifestWith = (...names) =>
  JSON.stringify({ dependencies: Object.fromEntries(names.map((name) => [name, '*'])) })

/** A project that depends on `orm`, and can be set up on any number of databases. */
function projectOn({ open, table, schema }, orm) {
  const store = `sqlStore(process.env.DATABASE_URL, ${JSON.stringify({ table })})`
  const project = projectWith(
    { 'everseal.config.mjs': configOf({ store }), 'package.json': manifestWith(orm) },
    { MASTER_KEY },
  )
  async function newDatabase() {
    const database = await open()
    onTestFinished(database.close)
    const { url } = database
    const opened = []
    // Sequelize's SQLite driver is loaded here too, so a URL is refused. Prisma needs the file closed.
    const db = () =>
      url.startsWith('sqlite:') ? opened[opened.push(new Sqlite(url.slice(7))) - 1] : url
    const closeAll = () => opened.splice(0).map((one) => one.close())
    const source = { store: sqlStore(db, { table }), wrappers: [keyWrapper(MASTER_KEY)] }
    const read = () => source.store.read({ signal: new AbortController().signal }).finally(closeAll)
    let made: unknown
    return {
      ...database,
      read,
      async init() {
        if (schema) await database.run(`CREATE SCHEMA IF NOT EXISTS "${schema}"`)
        const { stdout, stderr } = await project.run('keys init --json', { DATABASE_URL: url })
        expect(stderr).toBe('')
        made = await read()
        const report = JSON.parse(stdout)
        expect(made).toContain(report.fingerprint)
        return { sql: report.table.sql, ...report.table.advice[0] }
      },
      /** The keyset is as `init` made it, and can still be changed. */
      async expectKept() {
        expect(await read()).toBe(made)
        const keyset = await openKeyset(source)
        onTestFinished(() => keyset.close())
        await keyset.add().finally(closeAll)
        expect(keyset.keys).toHaveLength(2)
      },
      /** Runs a tool of the project on this database. */
      async tool(line, wanted = 0) {
        const env = { DATABASE_URL: url.replace('sqlite:', 'file:'), ...TOOL_SETTINGS }
        const { code, stdout, stderr } = await sh(`"$NODE" ${line}`, { cwd: project.root, env })
        expect(code, stdout + stderr).toBe(wanted)
        return stdout + stderr
      },
    }
  }
  return { ...project, newDatabase }
}

describe('keys init', () => {
  const ormsOf = ({ stdout }) => JSON.parse(stdout).table.advice.map(({ orm }) => orm)

  it.each(WITH_URLS)('prints what the manual shows for $name, and not the URL', async (kind) => {
    const { newDatabase, run, write } = projectOn(kind, 'prisma')
    write('package.json', manifestWith('@prisma/client', 'drizzle-kit'))
    const { url } = await newDatabase()
    const { stdout } = await run('keys init', { DATABASE_URL: url })
    const bare = (text) => text.replace(/^(--|\/\/).*/, '').replace(/[\s"'`]/g, '')
    const isMysql = kind.family === 'mysql'
    for (const words of isMysql
      ? ['Bytes @db', '-- MariaDB']
      : ['name     String', '-- PostgreSQL'])
      expect(bare(stdout)).toContain(bare(manual(words)))
    expect(bare(stdout)).toContain(bare(manual('tablesFilter').match(/tablesFilter.*/)[0]))
    expect(stdout).not.toContain(url)
    expect(stdout.trim().split('\n').at(-1)).toContain('"everseal keys export -o FILE"')
  })

  it.each([
    [['TypeORM', 'Sequelize'], '\ufeff{ "devDependencies": { "typeorm": "1", "sequelize": "6" } }'],
    [['Drizzle'], '{ "type": "module" }'],
  ])('finds %j in the nearest package.json that has an ORM', async (orms, manifest) => {
    const { newDatabase, run, path, read, write } = projectOn(SQLITE, 'drizzle-orm')
    mkdirSync(path('app'))
    write('app/package.json', manifest)
    write('app/keys.mjs', read('everseal.config.mjs'))
    const env = { DATABASE_URL: (await newDatabase()).url }
    expect(ormsOf(await run('keys init --json --config app/keys.mjs', env))).toEqual(orms)
  })

  it('names the table where it finds no ORM', async () => {
    const { newDatabase } = projectOn({ ...SQLITE, table: 'main.keys' }, 'knex')
    expect(await (await newDatabase()).init()).toEqual({
      orm: null,
      definition: null,
      message: expect.stringContaining('never drops the table "keys"'),
      sql: expect.stringMatching(/^CREATE TABLE IF NOT EXISTS "keys" /),
    })
  })

  it('shows the keyset even if the database is gone once that is made', async () => {
    const { newDatabase, run, write } = projectOn(SQLITE, 'prisma')
    const hasKeyset = `new Sqlite(url.slice(7)).prepare('SELECT 1 FROM sqlite_master').get()`
    write(
      'everseal.config.mjs',
      `import Sqlite from '${ROOT}node_modules/better-sqlite3/lib/index.js'
      const url = process.env.DATABASE_URL
      ${configOf({ store: `sqlStore(() => (${hasKeyset} ? undefined : url))` })}`,
    )
    const env = { DATABASE_URL: (await newDatabase()).url }
    expect(ormsOf(await run('keys init --json', env))).toEqual([null])
  })

  it('says nothing of a table for a store in a file', async () => {
    const files = { 'everseal.config.mjs': configOf(), 'package.json': manifestWith('prisma') }
    const { stdout } = await projectWith(files, { MASTER_KEY }).run('keys init --json')
    expect(JSON.parse(stdout)).not.toHaveProperty('table')
  })
})

/** Prisma is to send nothing, and to download nothing that its install did not. */
const TOOL_SETTINGS = { CHECKPOINT_DISABLE: '1', PRISMA_ENGINES_MIRROR: 'none:' }
const PRISMA = `${ROOT}node_modules/prisma/build/index.js`
const hasEngine = required(
  "Prisma's schema engine",
  readdirSync(`${ROOT}node_modules/@prisma/engines`).some((name) => /^schema-engine/.test(name)),
)

describe.runIf(hasEngine)('Prisma', () => {
  function prismaProject(kind) {
    const project = projectOn(kind, 'prisma')
    mkdirSync(project.path('prisma'))
    project.write(
      'prisma.config.js',
      'module.exports = { datasource: { url: process.env.DATABASE_URL } }',
    )
    const [schemas, own] = kind.schema
      ? [`schemas = ["public", "${kind.schema}"]`, '@@schema("public")']
      : ['', '']
    const declare = (more = '') =>
      project.write(
        'prisma/schema.prisma',
        `datasource db {\nprovider = "${DIALECTS[kind.family]}"\n${schemas}\n}\nmodel users {\nid Int @id\n${own}\n}\n${more}`,
      )
    declare()
    /** Returns the command that the advice gives next. */
    function saveMigration({ message, sql }) {
      const [folder] = message.match(/prisma\/migrations\/\w+/)
      mkdirSync(project.path(folder), { recursive: true })
      project.write(`${folder}/migration.sql`, sql)
      return `${PRISMA} ${message.match(/npx prisma (.*)/)[1]}`
    }
    return { ...project, declare, saveMigration }
  }

  const dev = `${PRISMA} migrate dev --name next`
  const deploy = `${PRISMA} migrate deploy`

  // Each call takes seconds, so the databases share out the two longer tests.
  const fresh = CASES.filter(({ name }) => ['PostgreSQL', 'MariaDB'].includes(name))

  it.each(CASES.filter((kind) => !fresh.includes(kind)))(
    'keeps the table in a project with migrations, on $name',
    async (kind) => {
      const { newDatabase, declare, saveMigration } = prismaProject(kind)
      const [database, other] = [await newDatabase(), await newDatabase()]
      await database.tool(dev)
      const advice = await database.init()
      const diff = `${PRISMA} migrate diff --from-config-datasource --to-schema prisma/schema.prisma --script`
      expect(await database.tool(diff)).toMatch(/DROP TABLE \S*(everseal_keysets|Key \[sets)/)

      declare(advice.definition)
      expect(await database.tool(`${PRISMA} db push`)).toContain('already in sync')
      await database.tool(saveMigration(advice))
      expect(await database.tool(dev)).toContain('Already in sync')
      await database.expectKept()

      await other.tool(deploy)
      await other.init()
      await other.expectKept()
    },
    180_000,
  )

  it.each(fresh)(
    'keeps the table in a database with no history, on $name',
    async (kind) => {
      const { newDatabase, declare, saveMigration } = prismaProject(kind)
      const [database, other] = [await newDatabase(), await newDatabase()]
      const advice = await database.init()
      declare(advice.definition)
      expect(await database.tool(dev, 130)).toContain('We need to reset')
      const resolve = saveMigration(advice)
      await database.tool(resolve)
      await database.tool(dev)
      await database.expectKept()

      await other.init()
      expect(await other.tool(deploy, 1)).toContain('P3005')
      await other.tool(resolve)
      await other.tool(deploy)
      expect(await other.run('SELECT * FROM users')).toEqual([])
      await other.expectKept()
    },
    180_000,
  )

  it.each(fresh)('makes a table that works from the model alone, on $name', async (kind) => {
    const { newDatabase, declare } = prismaProject(kind)
    const database = await newDatabase()
    declare(manual(kind.family === 'mysql' ? 'Bytes @db' : 'name     String'))
    await database.tool(`${PRISMA} db push`)
    expect(await database.run('SELECT * FROM everseal_keysets')).toEqual([])
    await database.init()
    await database.expectKept()
  })
})

const KIT_FOLDER = `${ROOT}test/versions/drizzle-kit/node_modules`
const KIT = `${KIT_FOLDER}/drizzle-kit/bin.cjs`

describe.runIf(required(KIT_FOLDER, existsSync(KIT))).each(CASES)('Drizzle on $name', (kind) => {
  it('leaves alone the table that keys init made, and makes one that works', async () => {
    const { newDatabase, path, write } = projectOn(kind, 'drizzle-orm')
    symlinkSync(`${ROOT}node_modules/drizzle-orm`, path('node_modules/drizzle-orm'))
    const core = kind.family === 'postgres' ? 'pg' : kind.family
    write(
      'schema.ts',
      `import * as core from 'drizzle-orm/${core}-core'
      export const users = core.${core}Table('users', { name: core.text().notNull() })
      ${kind.schema ? `export const secrets = core.pgSchema('${kind.schema}')` : ''}`,
    )
    const configure = (more = '') =>
      write(
        'drizzle.config.ts',
        `export default { dialect: '${DIALECTS[kind.family]}', schema: 'schema.ts', ${more}
          ${kind.schema ? `schemaFilter: ['public', '${kind.schema}'],` : ''}
          dbCredentials: { url: process.env.DATABASE_URL } }`,
      )
    const [database, other] = [await newDatabase(), await newDatabase()]
    const { definition, sql, message } = await database.init()
    expect(/only if Drizzle manages the schema "secrets".*pgSchema/.test(message)).toBe(
      'schema' in kind,
    )
    configure(definition)
    const pushed = await database.tool(`${KIT} push --force --verbose`)
    expect(pushed).toMatch(/CREATE TABLE .users/)
    expect(pushed).not.toMatch(/sets|secrets/)
    await database.expectKept()

    await other.tool(`${KIT} generate`)
    await other.tool(`${KIT} generate --custom --name keysets`)
    write('drizzle/0001_keysets.sql', sql)
    await other.tool(`${KIT} migrate`)
    expect(await other.run(`SELECT 1 FROM ${sql.match(/EXISTS (.*?) \(name/)[1]}`)).toEqual([])
    await other.init()
    await other.expectKept()

    if (kind === SQLITE) {
      const late = await newDatabase()
      await late.init()
      await late.tool(`${KIT} migrate`)
      expect(await late.run('SELECT * FROM users')).toEqual([])
      await late.expectKept()
    }

    configure()
    await database.tool(`${KIT} push --force`)
    expect(await database.read()).toBeUndefined()
  }, 180_000)
})

describe.each(CASES)('TypeORM on $name', (kind) => {
  it('leaves the table alone, unless it is told to drop everything', async () => {
    const { newDatabase } = projectOn(kind, 'typeorm')
    const [database, other] = [await newDatabase(), await newDatabase()]
    const { definition, sql } = await database.init()
    expect(definition).toBeNull()
    const columns = { id: { type: 'integer', primary: true } }
    class Keysets1700000000000 {
      up = (runner) => runner.query(sql)
    }
    async function start({ url }) {
      const source = await new DataSource({
        ...(kind.family === 'sqlite'
          ? { type: 'better-sqlite3', database: url.slice('sqlite:'.length) }
          : { type: kind.name === 'MariaDB' ? 'mariadb' : kind.family, url }),
        entities: [new EntitySchema({ name: 'users', schema: kind.schema, columns })],
        migrations: [Keysets1700000000000],
      }).initialize()
      onTestFinished(() => source.destroy())
      await source.runMigrations()
      return source
    }

    const source = await start(database)
    const { upQueries } = await source.driver.createSchemaBuilder().log()
    expect(upQueries.map(({ query }) => query)).toEqual([
      expect.stringMatching(/^CREATE TABLE \S*users/),
    ])
    await source.synchronize()
    await database.expectKept()

    await start(other)
    await other.init()
    await other.expectKept()

    await source.dropDatabase()
    expect(await database.read()).toBeUndefined()
  })
})

describe.each(TARGETS)('Sequelize on $name', (kind) => {
  it('leaves the table alone, unless it is told to drop everything', async () => {
    const { newDatabase } = projectOn(kind, 'sequelize')
    const [database, other] = [await newDatabase(), await newDatabase()]
    const { definition, sql } = await database.init()
    expect(definition).toBeNull()
    // Two copies of SQLite in one process cannot share a write-ahead log.
    if (kind.family === 'sqlite')
      for (const { run } of [database, other]) await run('PRAGMA journal_mode = DELETE')
    const [sequelize, migrating] = [connect(kind, database), connect(kind, other)]
    for (const one of [sequelize, migrating]) {
      onTestFinished(() => one.close())
      await one.query(sql)
    }
    await other.init()
    await other.expectKept()

    sequelize.define('users', { name: DataTypes.TEXT })
    await sequelize.sync({ force: true })
    await sequelize.sync({ alter: true })
    await sequelize.drop()
    await database.expectKept()

    await sequelize.getQueryInterface().dropAllTables()
    expect(await database.read()).toBeUndefined()
  })
})
