import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest'
import { createKeyring } from '../../src/index.js'
import { defineColumns } from '../../src/jobs/index.js'
import { DATABASES } from '../support/databases.js'
import { kitOf, loadAll } from './drizzle-versions.js'
import { refusal } from './support.js'
import { KEYS } from './twin.js'

const DECLARED = {
  email: { deterministic: true },
  phone: { indexes: { phone_index: { normalize: 'digits' } } },
  card: { output: 'bytes', indexes: { card_index: { output: 'bytes' } } },
  ssn: {},
  born: { type: 'date' },
  settings: { paths: ['smtp.password'] },
}
const fieldsUnder = (keys, users = DECLARED) =>
  defineColumns(createKeyring({ keys }), { users }).users
const fields = fieldsUnder([KEYS.new, KEYS.old])
const SECRET = 'se.cret 555'
const versions = await loadAll()

function usersOf(kit, target, more = {}, constraints = undefined) {
  const { table, integer, text, encrypted, customType } = kit
  const columns = {
    id: integer('id').primaryKey(),
    note: text('note'),
    ...Object.fromEntries(
      Object.keys(DECLARED).map((name) => [name, encrypted(name, fields[name])]),
    ),
    phoneIndex: text('phone_index'),
    cardIndex: customType({ dataType: () => target.binary })('card_index'),
  }
  return table('users', { ...columns, ...more }, constraints)
}

describe.each(DATABASES)('protected Drizzle on $name', (target) => {
  const { family, binary } = target
  let database = null
  beforeAll(async () => {
    database = await target.open()
    const json = { postgres: 'jsonb', mysql: 'json', sqlite: 'text' }[family]
    await database.run(
      `CREATE TABLE users (id integer PRIMARY KEY, note text, email text, phone text, phone_index text, card ${binary}, card_index ${binary}, ssn text, born text, settings ${json})`,
    )
  })
  afterAll(() => database.close())
  beforeEach(() => database.run('DELETE FROM users'))

  describe.each(versions)('$version', ({ version, bundle }) => {
    const kit = kitOf(bundle, target)
    const { eq, sql, protect, encrypted } = kit
    const users = usersOf(kit, target)
    const sent = []
    const logger = { logQuery: (...query) => sent.push(query) }
    const open = (options) => protect(kit.drizzle(database.connection, { logger, ...options }))
    const withSchema = (tables) =>
      kit.defineRelations ? { relations: kit.defineRelations(tables) } : { schema: tables }
    const ids = async (db, where) =>
      (await db.select().from(users).where(where).orderBy(users.id)).map(({ id }) => id)
    const upsert = (insert, set, key = users.id) =>
      family === 'mysql'
        ? insert.onDuplicateKeyUpdate({ set })
        : insert.onConflictDoUpdate({ target: key, set })
    beforeEach(() => {
      sent.length = 0
    })

    test('stores and finds every kind of column, and sends no plaintext', async () => {
      const db = open()
      const settings = { smtp: { host: 'mail', password: SECRET } }
      const row = { id: 1, email: SECRET, phone: SECRET, card: SECRET, born: new Date(0), settings }
      await db.insert(users).values([row, { id: 2, settings: { a: [1] } }])
      expect(await db.select().from(users).orderBy(users.id)).toMatchObject([
        row,
        { settings: { a: [1] } },
      ])
      for (const where of [
        eq(users.card, SECRET),
        eq(users.phone, '5-5-5'),
        kit.matches(users.email, SECRET),
        sql`${users.email} = ${SECRET}`,
      ])
        expect(await ids(db, where)).toEqual([1])
      expect(JSON.stringify(sent)).not.toContain(SECRET)

      const path =
        family === 'postgres'
          ? "settings->'smtp'->>'host'"
          : "json_extract(settings, '$.smtp.host')"
      const [stored] = await database.run(
        `SELECT ${path} AS host, settings FROM users WHERE id = 1`,
      )
      expect(stored.host).toMatch(/^"?mail"?$/)
      expect(fields.settings.decryptSync(stored.settings)).toEqual(settings)
    })

    test('treats NULL and empty lists as SQL does', async () => {
      const db = open()
      await db.insert(users).values([{ id: 1, phone: '1' }, { id: 2, phone: '2' }, { id: 3 }])
      expect(await ids(db, kit.inArray(users.phone, ['1', null]))).toEqual([1])
      expect(await ids(db, kit.notInArray(users.phone, ['1', null]))).toEqual([])
      expect(await ids(db, kit.notInArray(users.phone, []))).toEqual([1, 2, 3])
      expect(await ids(db, kit.ne(users.phone, null))).toEqual([])
      expect(await ids(db, eq(users.phone, undefined))).toEqual([])
    })

    test('indexes the values of $defaultFn, $onUpdate and placeholders', async () => {
      const db = open()
      let calls = 0
      const phone = encrypted('phone', fields.phone)
        .$defaultFn(() => '7')
        .$onUpdate(() => String(100 + calls++))
      const supplied = usersOf(kit, target, { phone })
      await db.insert(supplied).values({ id: 1 })
      expect(await ids(db, eq(users.phone, '7'))).toEqual([1])
      await db.update(supplied).set({ note: 'changed' })
      const [{ phone: now }] = await db.select().from(users)
      expect([now, await ids(db, eq(users.phone, now))]).toEqual(['100', [1]])

      const set = { phone: sql`${sql.placeholder('phone')}`, settings: sql.placeholder('settings') }
      await db.update(users).set(set).prepare().execute({ phone: '8', settings: null })
      expect(await ids(db, kit.and(eq(users.phone, '8'), kit.isNull(users.settings)))).toEqual([1])
    })

    test('finds index columns under the casing option', async () => {
      const columns = {
        id: kit.integer().primaryKey(),
        phone: encrypted('phone', fields.phone),
        phoneIndex: kit.text(),
      }
      const cased = (kit.snakeCase?.table ?? kit.table)('users', columns)
      const db = open({ casing: 'snake_case' })
      await db.insert(cased).values({ id: 1, phone: '1' })
      await upsert(db.insert(cased).values({ id: 1, phone: '2' }), { phone: '3' }, cased.id)
      expect(await db.select({ id: cased.id }).from(cased).where(eq(cased.phone, '3'))).toEqual([
        { id: 1 },
      ])
    })

    test('reads a renamed column, a view, and a subquery from a QueryBuilder', async () => {
      const db = open()
      await db.insert(users).values({ id: 1, email: 'a', phone: '1' })
      const renamed = db
        .select({ to: sql`${users.email}`.mapWith(users.email).as('to') })
        .from(users)
        .as('renamed')
      expect(await db.select().from(renamed)).toEqual([{ to: 'a' }])
      await expect(async () => db.select().from(renamed).orderBy(renamed.to)).rejects.toThrow(
        refusal(/ordering/),
      )

      const other = kit.alias(users, 'other')
      const joined = new kit.QueryBuilder()
        .select({ email: other.email })
        .from(users)
        .innerJoin(other, eq(other.id, users.id))
        .where(eq(users.phone, '1'))
        .as('joined')
      expect(await db.select().from(joined).where(eq(joined.email, 'a'))).toEqual([{ email: 'a' }])

      await database.run('CREATE VIEW everyone AS SELECT * FROM users')
      const view = kit.view('everyone').as((qb) =>
        qb
          .select()
          .from(users)
          .where(kit.exists(qb.select({ id: other.id }).from(other))),
      )
      const found = await db.select().from(view).where(eq(view.phone, '1'))
      await database.run('DROP VIEW everyone')
      expect(found).toMatchObject([{ email: 'a' }])
    })

    test.skipIf(version === '0.36')('decrypts a subquery that is selected as a value', async () => {
      const db = open()
      await db.insert(users).values({ id: 1, email: 'a', phone: '1' })
      const email = db
        .select({ email: users.email })
        .from(users)
        .where(eq(users.phone, '1'))
        .as('found')
      expect(await db.select({ email }).from(users)).toEqual([{ email: 'a' }])
    })

    test.runIf(family === 'sqlite')(
      'covers a batch, and reads blobs that come as arrays',
      async () => {
        const asD1 = (cell) => (cell instanceof Uint8Array ? [...cell] : cell)
        const run = ({ sql: text, params }) => ({
          rows: database.connection
            .prepare(text)
            .raw()
            .all(params)
            .map((row) => row.map(asD1)),
        })
        const batch = async (queries) => queries.map(run)
        const handlers =
          version === '1.0'
            ? [{ batch: async (queries) => queries.map(run).map(({ rows }) => rows) }]
            : [expect.unreachable, batch]
        const db = protect(bundle['sqlite-proxy'].drizzle(...handlers))
        const [, found] = await db.batch([
          db.insert(users).values({ id: 1, card: '4111' }).returning(),
          db.select({ card: users.card }).from(users).where(eq(users.card, '4111')),
        ])
        expect(found).toEqual([{ card: '4111' }])
      },
    )

    // Drizzle loads relations with LATERAL, which MariaDB lacks.
    test.skipIf(target.name === 'MariaDB')('decrypts a document in a relation', async () => {
      const link = ({ one }) => ({
        self: one(users, { fields: [users.id], references: [users.id] }),
      })
      const db = open(
        kit.defineRelations
          ? {
              relations: kit.defineRelations({ users }, (r) => ({
                users: { self: r.one.users({ from: r.users.id, to: r.users.id }) },
              })),
            }
          : { schema: { users, links: kit.relations(users, link) } },
      )
      const row = {
        settings: { smtp: { password: SECRET } },
        ...(family !== 'sqlite' && { card: '4111' }),
      }
      await db.insert(users).values({ id: 1, ...row })
      const columns = Object.fromEntries(Object.keys(row).map((name) => [name, true]))
      expect((await db.query.users.findFirst({ with: { self: { columns } } })).self).toEqual(row)
    })

    test('refuses what cannot be right, before any SQL is sent', async () => {
      const db = open(withSchema({ users }))
      const qb = new kit.QueryBuilder()
      const all = () => db.select().from(users)
      const only = (column, from = db) => from.select({ value: column }).from(users)
      const insert = (table = users) => db.insert(table).values({ id: 1, email: SECRET })
      const unique = usersOf(kit, target, {}, (t) => ({
        one: kit.uniqueIndex('one').on(t.phoneIndex),
      }))
      const narrow = only(users.phone).as('narrow')
      const copy = (changes) => () =>
        db
          .insert(users)
          .select(db.select({ ...kit.getTableColumns(users), ...changes }).from(users))
      const cases = [
        [/users.email.*LIKE/, () => all().where(kit.like(users.email, SECRET))],
        [/range/, () => all().where(kit.between(users.born, new Date(0), new Date(1)))],
        [/range/, () => db.$count(users, kit.gte(users.email, SECRET))],
        [/no index/, () => db.delete(users).where(kit.ne(users.ssn, SECRET))],
        [/no index/, () => all().where(eq(users.settings, {}))],
        [
          /placeholder/,
          () =>
            all()
              .where(eq(users.email, sql.placeholder('email')))
              .prepare(),
        ],
        [/another column/, () => all().where(eq(users.email, users.note))],
        [/another column/, () => all().where(eq(users.note, users.email))],
        [/another column/, () => all().where(kit.inArray(users.note, only(users.email)))],
        [/another column/, () => all().where(kit.inArray(users.email, only(users.note)))],
        [/another column/, () => db.update(users).set({ note: users.email })],
        [/SQL expression/, () => all().where(eq(sql`lower(${users.email})`, SECRET))],
        [
          /another column/,
          () => all().where(sql`${users.note} in (${only(users.email).getSQL()})`),
        ],
        [
          /SQL expression/,
          () =>
            db.query.users.findMany({
              extras: { n: sql`json_array(${sql`length(${users.ssn})`})`.as('n') },
            }),
        ],
        [/SQL expression/, () => all().where(eq(users.email, sql.param(SECRET)))],
        [/SQL expression/, () => db.update(users).set({ ssn: sql`${SECRET}` })],
        [/SQL expression/, () => db.update(users).set({ ssn: users.email })],
        [/SQL expression/, () => db.insert(users).values({ id: 1, ssn: sql`upper('a')` })],
        [/SQL expression/, () => upsert(insert(), { ssn: sql`excluded.email` })],
        [/SQL expression/, () => only(sql`(${only(users.email)})`)],
        [/stored form/, () => only(sql`${users.email}`)],
        [/ordering/, () => all().orderBy(users.id, kit.desc(users.email))],
        [/ordering/, () => db.query.users.findMany({ orderBy: (t) => t.email })],
        [/ordering/, () => all().unionAll(all()).orderBy(kit.asc(users.email))],
        [/grouping/, () => only(kit.count()).groupBy(users.email)],
        [/grouping/, () => only(kit.countDistinct(users.email))],
        [/grouping/, () => all().union(all())],
        [/grouping/, () => db.select().from(qb.selectDistinct().from(users).as('once'))],
        [/same field/, () => only(users.note).unionAll(only(users.email))],
        [/aggregate/, () => only(kit.min(users.born))],
        [/aggregate/, () => db.select().from(only(kit.max(users.email).as('most'), qb).as('most'))],
        [/aggregate/, () => all().where(eq(users.note, only(kit.max(users.email), qb)))],
        [
          /selection of hit/,
          () => db.select().from(only(eq(users.email, SECRET).as('hit'), qb).as('hit')),
        ],
        [/Select that too/, () => db.select().from(narrow).where(eq(narrow.value, '1'))],
        [
          /view ada/,
          () =>
            db
              .select()
              .from(kit.view('ada').as(qb.select().from(users).where(eq(users.email, SECRET)))),
        ],
        [/blind index/, () => db.update(users).set({ phoneIndex: null })],
        [/blind index/, () => db.insert(users).values({ id: 1, phoneIndex: 'token' })],
        version !== '0.36' && [/from a select/, () => db.insert(users).select(sql`select 1`)],
        version === '1.0' && [
          /blind index/,
          () => db.insert(users, 'id', 'phoneIndex').values({ id: 1, phoneIndex: 'x' }),
        ],
        [/takes a Date/, () => db.insert(users).values({ id: 1, born: SECRET })],
        [
          /upsert/,
          () =>
            family === 'mysql'
              ? upsert(insert(unique), { note: '' })
              : insert(unique).onConflictDoNothing(),
        ],
        family === 'mysql' && [/upsert/, () => db.insert(unique).ignore().values({ id: 1 })],
        family !== 'mysql' && [
          /upsert/,
          () => upsert(insert(), { note: '' }, [users.id, users.email]),
        ],
        family !== 'mysql' && [/upsert/, () => upsert(insert(), { note: '' }, users.phoneIndex)],
        family !== 'mysql' && [
          /SQL expression/,
          () => insert().returning({ n: sql`length(${users.email})` }),
        ],
        family === 'postgres' && [/grouping/, () => db.selectDistinctOn([users.email]).from(users)],
        version === '1.0' && [
          /LIKE/,
          () => db.query.users.findMany({ where: { email: { like: SECRET } } }),
        ],
        version === '1.0' && [
          /ordering/,
          () => db.query.users.findMany({ orderBy: { email: 'asc' } }),
        ],
        ...(version === '0.36'
          ? []
          : [{ ssn: users.note }, { note: users.ssn }, { phoneIndex: users.note }]
        ).map((changes) => [/from a select/, copy(changes)]),
      ]
      for (const [message, query] of cases.filter(Boolean)) {
        const error = await (async () => query())().then(
          () => undefined,
          (reason) => reason,
        )
        expect(error, String(query)).toMatchObject({
          code: 'INVALID_ARGUMENT',
          message: expect.stringMatching(message),
        })
        expect(error.message).not.toContain(SECRET)
      }
      expect(sent).toEqual([])
    })

    test("filters on an index's own column, and refuses its other uses", async () => {
      const db = open()
      await db.insert(users).values([{ id: 1, phone: '1' }, { id: 2, phone: '2' }, { id: 3 }])
      await db.update(users).set({ phone: users.phone })
      const index = users.phoneIndex
      const tokens = fields.phone.indexes.phone_index.tokens('1')
      expect(await ids(db, kit.inArray(index, tokens))).toEqual([1])
      expect(await ids(db, kit.or(...tokens.map((token) => eq(index, token))))).toEqual([1])
      expect(await ids(db, sql`${index} not in ${tokens} or ${index} is null`)).toEqual([2, 3])
      expect(await db.select({ n: kit.count(index) }).from(users)).toEqual([{ n: 2 }])

      const other = kit.alias(users, 'other')
      const only = (column = index) => db.select({ column }).from(users)
      const inner = only().as('inner')
      const once = new kit.QueryBuilder().selectDistinct({ index }).from(users).as('once')
      for (const query of [
        () => only().groupBy(index),
        () => only().orderBy(kit.desc(index)),
        () => only(kit.countDistinct(index)),
        () => only(users.note).union(only()),
        () => db.selectDistinct({ index }).from(users),
        () => db.select().from(once),
        () => db.select().from(inner).groupBy(inner.column),
        () => only().innerJoin(other, eq(other.phoneIndex, index)),
        () => only().innerJoin(other, eq(index, other.note)),
        () => only().where(kit.inArray(users.note, only())),
        () => only().where(kit.inArray(index, only(users.note))),
        () => only().where(kit.like(index, '1%')),
      ])
        expect(() => query().toSQL(), String(query)).toThrow(refusal(/phone_index is a blind/))
    })

    test('refuses a whole row in an expression, if it has an encrypted column', () => {
      const plain = kit.table('plain', { id: kit.integer('id') })
      const select = (value) => () => open().select({ value }).from(users).toSQL()
      for (const value of [
        sql`json_agg(${users})`,
        sql`to_jsonb(${users}.*)`,
        sql`json_build_object('user', ${users})`,
        sql`jsonb_agg(DISTINCT ${users})`,
      ])
        expect(select(value)).toThrow(refusal(/users.email.*SQL expression/))
      for (const value of [
        sql`json_agg(${plain})`,
        sql`count(${users}.*)`,
        sql`json_agg(${users}.id)`,
        sql`bm25(${users})`,
        sql`(select count(*) from ${users})`,
      ])
        expect(select(value)).not.toThrow()
    })

    test('refuses SQL that names an encrypted column as text', () => {
      const db = open()
      const all = () => db.select().from(users)
      const other = kit.alias(users, 'other')
      const mails = db.select({ email: users.email }).from(users).as('mails')
      const renamed = sql`${users.email}`.mapWith(users.email).as('mail')
      const name = sql.identifier('email')
      const raw = (query) => ({ toSQL: () => db.dialect.sqlToQuery(query) })
      for (const query of [
        () => all().where(sql`email = ${SECRET}`),
        () => all().where(sql`${users}.email = ${SECRET}`),
        () => all().where(sql`lower(${name}) = ${SECRET}`),
        () => all().orderBy(kit.desc(name)),
        () => all().innerJoin(other, eq(name, SECRET)),
        () => all().orderBy(sql.raw('EMAIL')),
        () => all().unionAll(all()).orderBy(sql`email`),
        () => db.select({ id: other.id }).from(other).where(sql`other.email like 'a%'`),
        () => db.select({ renamed }).from(users).orderBy(sql`mail`),
        () => db.select({ n: sql`max(email)` }).from(users),
        () => db.select({ rows: sql`json_agg(mails)` }).from(mails),
        () => db.select({ id: users.id, email: users.email }).from(users).groupBy(sql`1, 2`),
        () =>
          all().where(kit.exists(db.select({ id: other.id }).from(other).where(sql`email > ''`))),
        () => db.update(users).set({ note: sql`email` }),
        () => upsert(db.insert(users).values({ id: 1 }), { note: sql`excluded.email` }),
        () => raw(sql`select ${users}.* from ${users}`),
        () => raw(sql`select * from ${users}`),
        () => raw(sql`select id from ${users} u where u.email = ${SECRET}`),
        () => raw(sql`update ${users} set email = ${SECRET}`),
        () => raw(sql`update ${users} set ${name} = ${SECRET}`),
        () => raw(sql`insert into ${users} (id, email) values (1, ${SECRET})`),
      ])
        expect(() => query().toSQL(), String(query)).toThrow(refusal(/users.email is encrypted/))
      expect(() => all().groupBy(sql`phone_index`).toSQL()).toThrow(refusal(/phone_index is a/))

      for (const query of [
        () => all().where(sql`email is null or note = 'email' /* ssn */`),
        () => all().where(sql`phone_index in ${['token']}`),
        () => all().where(sql`settings->>'host' = 'mail'`),
        () => all().where(sql`exists (select 1 from invites i where i.email = invites.email)`),
        () => all().orderBy(sql`1, substr(note, 3, 1)`),
        () => db.select({ email: sql`count(email)`.as('email') }).from(users),
        () => raw(sql`select 1 where exists (select ${users}.* from ${users})`),
        () => raw(sql`select * from posts where author in (select id from ${users})`),
        () => raw(sql`select email from users`),
      ])
        expect(() => query().toSQL(), String(query)).not.toThrow()
    })

    test("takes none of Drizzle's own words for the name of a column", () => {
      const words = ['key', 'value', 'values', 'from', 'set', 'order', 'desc', 'default', 'limit']
      const columns = Object.fromEntries(words.map((word) => [word, encrypted(word, fields.ssn)]))
      const table = kit.table('key', { id: kit.integer('id').primaryKey(), ...columns })
      const db = open(withSchema({ table }))
      const row = { id: 1, key: 'a', value: 'b' }
      for (const query of [
        db.select().from(table).orderBy(kit.desc(table.id)).limit(1),
        db.query.table.findMany({ limit: 1 }),
        db.update(table).set(row),
        db.delete(table),
        upsert(db.insert(table).values(row), row, table.id),
      ])
        expect(() => query.toSQL()).not.toThrow()
      expect(() => db.delete(table).where(sql`value = 'b'`).toSQL()).toThrow(refusal(/key.value/))
    })

    test('refuses a second object for the table, if it lacks the field', () => {
      const id = () => kit.integer('id')
      const unindexed = fieldsUnder([KEYS.new], { phone: {} }).phone
      for (const columns of [
        { email: kit.text('email') },
        { phone: encrypted('phone', unindexed) },
      ]) {
        const slim = kit.table('users', { id: id(), ...columns })
        expect(() => open(withSchema({ users, slim }))).toThrow(refusal(/another table object/))
        const db = open(withSchema({ users }))
        expect(() => db.insert(slim).values({ id: 1 }).toSQL()).toThrow(refusal(/same column/))
      }
      const slim = kit.table('users', { id: id(), email: encrypted('email', fields.email) })
      expect(() => open(withSchema({ users, slim }))).not.toThrow()
    })

    test.runIf(family === 'mysql')('refuses a value that MySQL would cut short', async () => {
      const narrow = usersOf(kit, target, {
        ssn: encrypted('ssn', fields.ssn, { type: 'varchar(255)' }),
      })
      const insert = async (ssn) => open().insert(narrow).ignore().values({ id: 1, ssn })
      await expect(insert('1'.repeat(200))).rejects.toThrow(refusal(/users.ssn holds 255 bytes/))
      await insert('1')
    })

    test.runIf(family === 'postgres')('refreshes a materialized view', () => {
      const view = kit.pgMaterializedView('kept').as((qb) => qb.select().from(users))
      const refresh = () => open().refreshMaterializedView(view)
      expect(refresh().toSQL().sql).toBe('refresh materialized view "kept"')
      expect(refresh().concurrently().toSQL().sql).toMatch(/concurrently "kept"$/)
    })

    test.runIf(family === 'postgres')('refuses bytes that come back as other text than hex', () => {
      expect(() => users.card.mapFromDriverValue('\\001')).toThrow(refusal(/bytea_output/))
    })

    test('takes a unique key on a deterministic column, and a check for NULL', () => {
      const email = encrypted('email', fields.email).unique()
      const table = usersOf(kit, target, { email }, (t) => ({
        some: kit.check('some', sql`${t.ssn} IS NOT NULL or ${kit.isNull(t.born)}`),
        prefix: kit.index('prefix').on(sql`${t.email}(100)`),
        host: kit.index('host').on(sql`(${t.settings}->>'host')`),
      }))
      expect(() => open(withSchema({ table }))).not.toThrow()
    })

    test('refuses a schema that cannot work, at start-up or on first use', () => {
      const ssn = () => encrypted('ssn', fields.ssn)
      const cases = [
        [/default in the schema/, usersOf(kit, target, { ssn: ssn().default('none') })],
        [/primary or foreign key/, usersOf(kit, target, { ssn: ssn().primaryKey() })],
        [
          /primary or foreign key/,
          usersOf(kit, target, { note: kit.text('note').references(() => users.ssn) }),
        ],
        [
          /foreign key/,
          usersOf(kit, target, { note: kit.text('note').references(() => users.phoneIndex) }),
        ],
        [/duplicates/, usersOf(kit, target, { ssn: ssn().unique() })],
        [
          /duplicates/,
          usersOf(kit, target, {}, (t) => ({ one: kit.uniqueIndex('one').on(t.id, t.ssn) })),
        ],
        [
          /a check/,
          usersOf(kit, target, {}, (t) => ({ set: kit.check('set', sql`${t.ssn} <> ''`) })),
        ],
        [/a check/, usersOf(kit, target, {}, () => ({ set: kit.check('set', sql`ssn <> ''`) }))],
        [
          /users.email.*in the schema/,
          usersOf(kit, target, {}, (t) => ({
            one: kit.uniqueIndex('one').on(sql`lower(${t.email})`),
          })),
        ],
        family !== 'mysql' && [
          /partial index/,
          usersOf(kit, target, {}, (t) => ({
            one: kit.uniqueIndex('one').on(t.note).where(sql`${t.email} <> ''`),
          })),
        ],
        family === 'postgres' && [
          /in the schema/,
          usersOf(kit, target, {}, (t) => ({
            own: kit.pgPolicy('own', { using: sql`${t.email} = current_user` }),
          })),
        ],
        [/"phone_index"/, usersOf(kit, target, { phoneIndex: kit.text('other') })],
        [
          /Take its default/,
          usersOf(kit, target, { phoneIndex: kit.text('phone_index').default('') }),
        ],
        [
          /generated column/,
          usersOf(kit, target, {
            note: kit.text('note').generatedAlwaysAs(sql`lower(${users.ssn})`),
          }),
        ],
        family === 'postgres' && [/array/, usersOf(kit, target, { ssn: ssn().array() })],
      ]
      for (const [message, table] of cases.filter(Boolean)) {
        expect(() => open(withSchema({ table }))).toThrow(refusal(message))
        expect(() => open().select().from(table).toSQL()).toThrow(refusal(message))
      }
    })

    test.runIf(version === '1.0')(
      "takes Drizzle 1's filters, column lists and relations",
      async () => {
        const db = open(withSchema({ users }))
        await db.insert(users, 'id', 'phone').values({ id: 1, phone: '1' })
        const where = { phone: { in: ['1', '2'] }, NOT: { phone: '3' }, ssn: { isNull: true } }
        expect(await db.query.users.findMany({ where })).toMatchObject([{ phone: '1' }])
        const relations = kit.defineRelations({ users }, (r) => ({
          users: { same: r.many.users({ from: r.users.email, to: r.users.note }) },
        }))
        expect(() => open({ relations })).toThrow(refusal(/foreign key/))
      },
    )

    test('protects one database, once, and reads no key', () => {
      const keys = () => expect.unreachable()
      const lazy = fieldsUnder(keys)
      const table = usersOf(kit, target, { phone: encrypted('phone', lazy.phone) })
      const db = kit.drizzle(database.connection, withSchema({ table }))
      const { sqlToQuery } = protect(db).dialect
      expect(protect(db)).toBe(db)
      expect(db.dialect.sqlToQuery).toBe(sqlToQuery)
      const ordered = (one) => () => one.select().from(users).orderBy(users.ssn).toSQL()
      expect(ordered(db)).toThrow(refusal(/ordering/))
      expect(ordered(kit.drizzle(database.connection))).not.toThrow()

      const replicated = kit.withReplicas(open(), [kit.drizzle(database.connection)])
      if (version === '0.36') expect(() => protect(replicated)).toThrow(refusal(/each database/))
      else expect(ordered(protect(replicated).$replicas[0])).toThrow(refusal(/ordering/))
    })

    test('fails at start-up if the internals have moved', () => {
      const [lacking, bypassing] = [0, 1].map(() => kit.drizzle(database.connection))
      lacking.dialect.buildUpdateSet = undefined
      bypassing.update = (table) => kit.drizzle(database.connection).update(table)
      for (const db of [lacking, bypassing])
        expect(() => protect(db)).toThrow(refusal(/not supported/))
      for (const db of [undefined, {}]) expect(() => protect(db)).toThrow(refusal(/from drizzle/))
    })

    test.runIf(bundle.zod)('gives a zod schema the declared types', () => {
      const samples = {
        text: ['a', 1],
        integer: [2 ** 40, 0.5],
        number: [0.5, '1'],
        boolean: [true, 1],
        date: [new Date(0), '1970'],
        json: [{ a: [1] }, new Date(0)],
      }
      for (const [type, [good, bad]] of Object.entries(samples)) {
        const { value } = fieldsUnder([KEYS.new], { value: { type } })
        const schema = bundle.zod.createInsertSchema(
          kit.table('t', { value: encrypted('value', value) }),
        )
        expect(
          [good, bad].map((one) => schema.safeParse({ value: one }).success),
          type,
        ).toEqual([true, false])
      }
    })
  })
})
