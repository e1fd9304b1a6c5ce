// What is Kysely's own: its ways to run a query, the catalogue, and the instance that Prisma's extension makes.
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { buildSync } from 'esbuild'
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest'
import { generateKey, isEnvelope } from '../../../src/index.js'
import { defineColumns } from '../../../src/jobs/index.js'
import { createTenants, keyWrapper, memoryStore } from '../../../src/keys/index.js'
import { protect } from '../../../src/orm/kysely.js'
import { encryptedFields } from '../../../src/orm/prisma.js'
import { freezeFor } from '../../keys/support.js'
import { LOOKUP } from '../conformance/models.js'
import { openClient, TARGETS } from '../prisma/client.js'
import { keyring, PLAIN, refusal } from '../support.js'
import { hasOthers, OTHERS, open, SETUPS } from './versions.js'

const columns = defineColumns(keyring, {
  users: { email: { deterministic: true }, ssn: { bindRow: true, filter: { maxRows: 9 } } },
})
const USERS = 'users (id integer PRIMARY KEY, email text, ssn text)'
const ADA = { id: 1, email: 'ada@x', ssn: '078.05' }
const add = (db, row = ADA) => db.insertInto('users').values(row).execute()
const all = (db) => db.selectFrom('users').selectAll()

const [{ kit: kysely }] = SETUPS
const instanceOf = (name, driver) =>
  new kysely.Kysely({
    dialect: {
      createDriver: () => driver,
      createAdapter: () => new kysely[`${name}Adapter`](),
      createQueryCompiler: () => new kysely[`${name}QueryCompiler`](),
    },
  })

test('protect refuses what it cannot protect', () => {
  const [db, mssql] = ['Postgres', 'Mssql'].map((name) =>
    instanceOf(name, new kysely.DummyDriver()),
  )
  for (const [given, message] of [
    [[{}, columns], /Kysely instance/],
    [[mssql, columns], /PostgreSQL, MySQL or SQLite/],
    [[protect(db, columns), columns], /already/],
    [[db, {}], /columns must/],
    [[db, columns.users], /defineColumns/],
    [[db, columns, { name: {} }], /unknown property/],
    [[db, columns, { names: { people: {} } }], /unknown property/],
    [[db, columns, { names: { users: { a: 'name' } } }], /encrypted column/],
  ])
    expect(() => protect(...given)).toThrow(refusal(message))
})

describe.for(SETUPS.filter(({ name }) => name !== 'PGlite'))(
  'Kysely $version on $name',
  (setup) => {
    const { sql, CompiledQuery } = setup.kit
    const sent = []
    let [database, bare, db] = []
    beforeAll(async () => {
      database = await setup.open()
      await database.run(`CREATE TABLE ${USERS}`)
      await database.run(
        'CREATE TABLE posts (id integer, author integer, FOREIGN KEY (author) REFERENCES users (id))',
      )
      bare = open(setup, database, { log: ({ query }) => void sent.push(query.sql) })
    })
    afterAll(() => database.close())
    beforeEach(async () => {
      for (const table of ['posts', 'users']) await database.run(`DELETE FROM ${table}`)
      db = protect(bare, columns)
      sent.length = 0
    })

    test('the given instance, and a statement of text, see what is stored', async () => {
      await add(db)
      const text = 'select email from users'
      const results = [
        await sql.raw(text).execute(db),
        await db.executeQuery(CompiledQuery.raw(text)),
      ]
      for (const [{ email }] of [await all(bare).execute(), ...results.map(({ rows }) => rows)])
        expect(isEnvelope(email)).toBe(true)
    })

    test('only a query on a declared table asks the catalogue, and not again for a minute', async () => {
      const posts = db.selectFrom('posts').selectAll()
      await posts.execute()
      expect(sent).toEqual([posts.compile().sql])
      for (const _ of [1, 2]) await all(db).execute()
      expect(sent).toHaveLength(4)
      freezeFor(61_000)
      await all(db).execute()
      expect(sent).toHaveLength(6)
    })

    test('a transaction keeps the order of queries that are not awaited one by one', async () => {
      await db
        .transaction()
        .execute((trx) =>
          Promise.all([add(trx), trx.insertInto('posts').values({ id: 1, author: 1 }).execute()]),
        )
      expect(await all(db).execute()).toEqual([ADA])
    })

    test('a filter sees its own transaction, with its savepoints', async () => {
      const trx = await db.startTransaction().execute()
      onTestFinished(() => trx.rollback().execute())
      await add(trx)
      const saved = await trx.savepoint('a').execute()
      await add(saved, { ...ADA, id: 2 })
      const found = () => all(trx).where('ssn', 'like', '078%').execute()
      expect(await found()).toHaveLength(2)
      await saved.rollbackToSavepoint('a').execute()
      expect(await found()).toEqual([ADA])
      expect(() => protect(trx, columns)).toThrow(refusal(/already/))
    })

    test('one connection, or a transaction that has begun, can be used', async () => {
      await bare.transaction().execute((trx) => add(protect(trx, columns)))
      expect(await db.connection().execute((one) => all(one).execute())).toEqual([ADA])
    })

    test('a compiled query runs as it is, and cannot be sent in another way', async () => {
      const [compiled, foreign] = [db, bare].map((one) =>
        one.insertInto('users').values(ADA).compile(),
      )
      expect(() => compiled.parameters).toThrow(refusal(/executeQuery/))
      await expect(db.executeQuery({ ...foreign, parameters: [2, 'bob@x', ''] })).rejects.toEqual(
        refusal(/replaced/),
      )
      await expect(bare.executeQuery(compiled)).rejects.toEqual(refusal(/executeQuery/))
      await db.executeQuery(foreign)
      expect(await all(db).execute()).toEqual([ADA])
    })

    test("a dot can be part of a table's name", async () => {
      await database.run('CREATE TABLE "a.b" (c text)')
      const other = protect(bare, defineColumns(keyring, { 'a.b': { c: {} } }))
      const query = other.selectFrom(sql.id('a.b').as('t')).select('c').orderBy('c')
      await expect(query.execute()).rejects.toEqual(refusal(/ordering/))
    })

    test('a value that is set to itself does not move to another tenant', async () => {
      await database.run('CREATE TABLE owned (id integer PRIMARY KEY, org integer, a text)')
      const tenants = createTenants({ store: memoryStore(), wrappers: [keyWrapper(generateKey())] })
      for (const id of [1, 2]) await tenants.create(id)
      const declared = defineColumns(keyring, { owned: { a: { tenant: 'org' } } }, { tenants })
      const [other, row] = [protect(bare, declared), { id: 1, org: 1, a: 'ada@x' }]
      await other.insertInto('owned').values(row).execute()
      const update = other.updateTable('owned').set({ org: 2, a: sql`a` }).where('id', '=', 1)
      await expect(update.execute()).rejects.toEqual(refusal(/owned\.org/))
      expect(await other.selectFrom('owned').selectAll().execute()).toEqual([row])
    })

    test('a plan is not taken for rows', async () => {
      expect(await all(db).where('email', '=', ADA.email).explain()).not.toEqual([])
    })

    test('a table is checked again once it has been altered', async () => {
      const other = protect(bare, defineColumns(keyring, { later: { a: { indexes: { b: {} } } } }))
      const insert = () => other.insertInto('later').values({ a: 'ada@x' }).execute()
      await expect(insert()).rejects.toEqual(refusal(/no table "later"/))
      await other.schema.createTable('later').addColumn('b', 'text').execute()
      await expect(insert()).rejects.toEqual(refusal(/later\.a is declared/))
      await other.schema.alterTable('later').addColumn('a', 'text').execute()
      await insert()
      await other.connection().execute((one) => {
        const drop = sql`${sql.raw('alter table later')} ${sql.raw('drop column b')}`
        return Promise.all([one.selectFrom('later').selectAll().execute(), drop.execute(one)])
      })
      await expect(insert()).rejects.toEqual(refusal(/blind index in "b"/))
    })

    test.runIf(setup.family === 'mysql')(
      'an upsert works once plan has had the index made unique',
      async () => {
        await database.run(
          'CREATE TABLE early (id integer PRIMARY KEY, a varchar(99) UNIQUE, b varchar(99) UNIQUE)',
        )
        const declared = { a: { legacy: [PLAIN], write: 'legacy', indexes: { b: LOOKUP } } }
        const insert = protect(bare, defineColumns(keyring, { early: declared })).insertInto(
          'early',
        )
        for (const id of [1, 2])
          await insert.values({ id, a: 'ada@x' }).onDuplicateKeyUpdate({ id }).execute()
        expect(await database.run('SELECT id FROM early')).toEqual([{ id: 2 }])
      },
    )

    test.runIf(setup.family === 'postgres')(
      'tables of one name are told apart by their schemas',
      async () => {
        await database.run(
          `CREATE SCHEMA a; CREATE TABLE a.${USERS}; CREATE SCHEMA b; CREATE TABLE b.users (id integer)`,
        )
        await add(db.withSchema('b'), { id: 1 })
        await expect(add(db.withSchema('a'))).rejects.toEqual(refusal(/'public\.users'/))
        const exact = protect(bare, { 'public.users': columns.users })
        for (const one of [exact, exact.withSchema('a')]) await add(one)
        expect(await all(db).execute()).toEqual([ADA])
        expect(await all(bare.withSchema('a')).execute()).toEqual([ADA])
      },
    )

    test.runIf(setup.family === 'postgres')(
      'dates and bytes inside JSON are text, as on plaintext',
      async () => {
        await database.run('CREATE TABLE kinds (born text, card bytea)')
        const kinds = { born: { type: 'date' }, card: { type: 'bytes', output: 'bytes' } }
        const other = protect(bare, defineColumns(keyring, { kinds }))
        const row = { born: new Date(0), card: Buffer.of(1, 255) }
        await other.insertInto('kinds').values(row).execute()
        const query = other
          .selectFrom('kinds')
          .selectAll()
          .select((eb) => eb.fn.toJson('kinds').as('json'))
        expect(await query.execute()).toEqual([
          { ...row, json: { born: row.born.toJSON(), card: '\\x01ff' } },
        ])
      },
    )

    test.runIf(setup.version !== '0.28')(
      'a write that is aborted while it is prepared is not sent',
      async () => {
        const controller = new AbortController()
        const aborting = protect(open(setup, database, { log: () => controller.abort() }), columns)
        const { signal } = controller
        const report = vi.spyOn(console, 'error').mockImplementation(() => {})
        onTestFinished(() => report.mockRestore())
        await expect(aborting.insertInto('users').values(ADA).execute({ signal })).rejects.toThrow(
          /abort/,
        )
        await vi.waitFor(() => expect(report).toHaveBeenCalled())
        expect(await all(db).execute({ signal: new AbortController().signal })).toEqual([])
      },
    )
  },
)

/** The extension, with the Prisma and the Kysely of the main install. */
function loadExtension() {
  const { outputFiles } = buildSync({
    entryPoints: [join(OTHERS, 'prisma-extension-kysely/dist/esm/index.js')],
    ...{ bundle: true, packages: 'external', format: 'cjs', write: false },
  })
  const module = { exports: {} }
  new Function('module', 'require', outputFiles[0].text)(
    module,
    createRequire(fileURLToPath(import.meta.url)),
  )
  return module.exports.default
}

describe.for(hasOthers ? TARGETS.filter(({ version }) => version === 7) : [])(
  'through Prisma on $name',
  (target) => {
    test('both read what the other wrote, in a transaction too, which keeps its order', async () => {
      const database = await target.open()
      const type = { postgres: 'jsonb', mysql: 'json', sqlite: 'text' }[target.family]
      await database.run(
        `CREATE TABLE ${USERS.replace(/\)$/, `, settings ${type}, card ${target.binary})`)}`,
      )
      await database.run(
        'CREATE TABLE posts (author integer, FOREIGN KEY (author) REFERENCES users (id))',
      )
      const model =
        'model users {\n id Int @id\n email String?\n ssn String?\n settings Json?\n card Bytes?\n}'
      const { plain } = await openClient(target, model, database)
      onTestFinished(async () => {
        await plain.$disconnect()
        await database.close()
      })
      const declared = defineColumns(keyring, {
        users: {
          email: { deterministic: true },
          ssn: { bindRow: true, filter: { maxRows: 9 } },
          settings: { paths: ['pin'] },
          card: { type: 'bytes', output: 'bytes', deterministic: true },
        },
      })
      const name = { postgres: 'Postgres', mysql: 'Mysql', sqlite: 'Sqlite' }[target.family]
      const prisma = plain
        .$extends(encryptedFields(declared))
        .$extends(
          loadExtension()({ kysely: (driver) => protect(instanceOf(name, driver), declared) }),
        )

      const ada = { ...ADA, settings: { pin: 'hunter.1' }, card: Buffer.of(1) }
      const bob = {
        id: 2,
        email: 'bob@x',
        ssn: '219.09',
        settings: { pin: 'hunter.2' },
        card: Buffer.of(2),
      }
      await prisma.users.create({ data: ada })
      await prisma.$transaction(async (tx) => {
        const post = tx.$kysely.insertInto('posts').values({ author: bob.id })
        await Promise.all([add(tx.$kysely, bob), post.execute()])
        expect(await all(tx.$kysely).where('ssn', 'like', '219%').execute()).toEqual([bob])
      })
      for (const column of ['email', 'card'])
        expect(await all(prisma.$kysely).where(column, '=', ada[column]).execute()).toEqual([ada])
      const update = prisma.$kysely.updateTable('users').set({ ssn: '078.05' }).where('id', '=', 2)
      expect(await update.executeTakeFirst()).toMatchObject({ numUpdatedRows: 1n })
      expect(await prisma.users.findFirst({ where: { email: bob.email } })).toMatchObject({
        ssn: '078.05',
        settings: bob.settings,
      })
      await expect(all(prisma.$kysely).orderBy('email').execute()).rejects.toEqual(
        refusal(/ordering/),
      )
    })
  },
)
