// What is particular to Drizzle. The rules that every adapter shares are in ../conformance.
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest'
import { defineColumns } from '../../../src/jobs/index.js'
import { DATABASES } from '../../support/databases.js'
import { expectRefusal, keyring, mapValues, PROFILE, refusal } from '../support.js'
import { kitOf, VERSIONS } from './versions.js'

const DECLARED = {
  email: { deterministic: true },
  phone: { indexes: { phone_index: { normalize: 'digits' } } },
  card: { output: 'bytes', indexes: { card_index: { output: 'bytes' } } },
  ssn: {},
  born: { type: 'date' },
  settings: { paths: ['smtp.password'] },
}
const fields = defineColumns(keyring, { users: DECLARED }).users
const SECRET = 'se.cret 555'

function usersOf(kit, target, more = {}, constraints = undefined) {
  const { table, integer, text, encrypted, customType } = kit
  const columns = {
    id: integer('id').primaryKey(),
    note: text('note'),
    ...mapValues(fields, (field, name) => encrypted(name, field)),
    phoneIndex: text('phone_index'),
    cardIndex: customType({ dataType: () => target.binary })('card_index'),
  }
  return table('users', { ...columns, ...more }, constraints)
}

describe.each(DATABASES)('Drizzle on $name', (target) => {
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

  describe.each(VERSIONS)('$version', ({ version, bundle }) => {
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

    test('finds rows by matches() and by a template, and none by NULL', async () => {
      const db = open()
      await db.insert(users).values({ id: 1, email: SECRET, phone: '1' })
      for (const where of [kit.matches(users.email, SECRET), sql`${users.email} = ${SECRET}`])
        expect(await ids(db, where)).toEqual([1])
      for (const where of [kit.ne(users.phone, null), eq(users.phone, undefined)])
        expect(await ids(db, where)).toEqual([])
      expect(JSON.stringify(sent)).not.toContain(SECRET)
    })

    test('gives a column its SQL type, and refuses what is no field or no search', () => {
      const types = { postgres: 'text bytea', mysql: 'longtext longblob', sqlite: 'text blob' }
      expect(`${users.ssn.getSQLType()} ${users.card.getSQLType()}`).toBe(types[family])
      const ssn = encrypted('ssn', fields.ssn, { type: 'varchar(255)' })
      expect(kit.table('t', { ssn }).ssn.getSQLType()).toBe('varchar(255)')
      expect(() => encrypted('ssn', undefined)).toThrow(refusal(/createField/))
      expect(() => kit.matches(users.ssn, '078')).toThrow(refusal(/cannot be searched/))
      expect(() => kit.matches(users.email, null)).toThrow(refusal(/IS NULL/))
      expect(() => kit.matches(users.email, sql.placeholder('email'))).toThrow(refusal(/./))
      expect(() => kit.matches(users.id, 1)).toThrow(refusal(/encrypted column/))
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
      expect(await ids(db, eq(users.phone, '3'))).toEqual([1])
      expect(await db.select().from(cased).where(eq(cased.phone, '3'))).toHaveLength(1)
    })

    test('reads a renamed column, a view, and a subquery from a QueryBuilder', async () => {
      const db = open()
      await db.insert(users).values({ id: 1, email: 'a', phone: '1' })
      const to = sql`${users.email}`.mapWith(users.email).as('to')
      const renamed = db.select({ to }).from(users).as('renamed')
      expect(await db.select().from(renamed)).toEqual([{ to: 'a' }])
      expect(() => db.select().from(renamed).orderBy(renamed.to).toSQL()).toThrow(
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
      const someone = (qb) => kit.exists(qb.select({ id: other.id }).from(other))
      const view = kit.view('everyone').as((qb) => qb.select().from(users).where(someone(qb)))
      const found = await db.select().from(view).where(eq(view.phone, '1'))
      await database.run('DROP VIEW everyone')
      expect(found).toMatchObject([{ email: 'a' }])
    })

    test.skipIf(version === '0.36')('decrypts a subquery that is selected as a value', async () => {
      const db = open()
      await db.insert(users).values({ id: 1, email: 'a', phone: '1' })
      const found = db.select({ email: users.email }).from(users).where(eq(users.phone, '1'))
      expect(await db.select({ email: found.as('found') }).from(users)).toEqual([{ email: 'a' }])
    })

    test.runIf(family === 'sqlite')('covers a batch, and blobs that come as arrays', async () => {
      const asD1 = (row) => row.map((cell) => (cell instanceof Uint8Array ? [...cell] : cell))
      const rowsOf = (text, params) => database.connection.prepare(text).raw().all(params)
      const run = ({ sql: text, params }) => ({ rows: rowsOf(text, params).map(asD1) })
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
    })

    // Drizzle loads relations with LATERAL, which MariaDB lacks.
    test.skipIf(target.name === 'MariaDB')('decrypts a relation, which is JSON', async () => {
      const link = ({ one }) => ({
        self: one(users, { fields: [users.id], references: [users.id] }),
      })
      const relate = (r) => ({ users: { self: r.one.users({ from: r.users.id, to: r.users.id }) } })
      const db = kit.defineRelations
        ? open({ relations: kit.defineRelations({ users }, relate) })
        : open({ schema: { users, links: kit.relations(users, link) } })
      const row = {
        settings: { smtp: { password: SECRET } },
        ...{ email: '', phone: null, ssn: PROFILE },
        ...(family !== 'sqlite' && { card: '4111 '.repeat(40) }),
      }
      await db.insert(users).values({ id: 1, ...row })
      const columns = mapValues(row, () => true)
      expect((await db.query.users.findFirst({ with: { self: { columns } } })).self).toEqual(row)
      if (family !== 'sqlite' || version === '1.0') return
      await db.update(users).set({ card: '4111 '.repeat(40) })
      const withBlob = async () => db.query.users.findFirst({ with: { self: true } })
      await expect(withBlob).rejects.toThrow(/JSON cannot hold BLOB/)
    })

    test('refuses what cannot be right, before any SQL is sent', async () => {
      const db = open(withSchema({ users }))
      const qb = new kit.QueryBuilder()
      const all = () => db.select().from(users)
      const only = (column, from = db) => from.select({ value: column }).from(users)
      const insert = () => db.insert(users).values({ id: 1, email: SECRET })
      const narrow = only(users.phone).as('narrow')
      const changed = (changes) => db.select({ ...kit.getTableColumns(users), ...changes })
      const copy = (changes) => () => db.insert(users).select(changed(changes).from(users))
      const [isAda, later] = [eq(users.email, SECRET), eq(users.email, sql.placeholder('email'))]
      const n = sql`json_array(${sql`length(${users.ssn})`})`.as('n')
      const emails = only(users.email).getSQL()
      const cases = [
        [/range/, () => all().where(kit.between(users.born, new Date(0), new Date(1)))],
        [/range/, () => db.$count(users, kit.gte(users.email, SECRET))],
        [/placeholder/, () => all().where(later).prepare()],
        [/another column/, () => db.update(users).set({ note: users.email })],
        [/SQL expression/, () => all().where(eq(sql`upper(${users.email})`, SECRET))],
        [/another column/, () => all().where(sql`${users.note} in (${emails})`)],
        [/SQL expression/, () => db.query.users.findMany({ extras: { n } })],
        [/SQL expression/, () => all().where(eq(users.email, sql.param(SECRET)))],
        [/SQL expression/, () => db.update(users).set({ ssn: sql`${SECRET}` })],
        [/SQL expression/, () => db.update(users).set({ ssn: users.email })],
        [/SQL expression/, () => upsert(insert(), { ssn: sql`excluded.email` })],
        [/SQL expression/, () => only(sql`(${only(users.email)})`)],
        [/stored form/, () => only(sql`${users.email}`)],
        [/ordering/, () => all().unionAll(all()).orderBy(kit.asc(users.email))],
        [/grouping/, () => all().union(all())],
        [/same field/, () => only(users.note).unionAll(only(users.email))],
        [/aggregate/, () => db.select().from(only(kit.max(users.email).as('most'), qb).as('most'))],
        [/aggregate/, () => all().where(eq(users.note, only(kit.max(users.email), qb)))],
        [/selection of hit/, () => db.select().from(only(isAda.as('hit'), qb).as('hit'))],
        [/Select that too/, () => db.select().from(narrow).where(eq(narrow.value, '1'))],
        [
          /view ada/,
          () => db.select().from(kit.view('ada').as(qb.select().from(users).where(isAda))),
        ],
        version !== '0.36' && [/from a select/, () => db.insert(users).select(sql`select 1`)],
        version === '1.0' && [
          /blind index/,
          () => db.insert(users, 'id', 'phoneIndex').values({ id: 1, phoneIndex: 'x' }),
        ],
        family !== 'mysql' && [
          /upsert/,
          () => upsert(insert(), { id: 2 }, [users.id, users.email]),
        ],
        family !== 'mysql' && [/SQL expression/, () => insert().returning({ n })],
        ...[{ ssn: users.note }, { note: users.ssn }, { phoneIndex: users.note }].map(
          (changes) => version !== '0.36' && [/from a select/, copy(changes)],
        ),
      ]
      for (const [message, query] of cases.filter(Boolean))
        await expectRefusal(query, message, SECRET)
      expect(sent).toEqual([])
    })

    test("filters on an index's own column, and refuses its other uses", async () => {
      const db = open()
      await db.insert(users).values([{ id: 1, phone: '1' }, { id: 2, phone: '2' }, { id: 3 }])
      await db.update(users).set({ phone: users.phone })
      const index = users.phoneIndex
      const tokens = fields.phone.indexes.phone_index.tokens('1')
      expect(await ids(db, kit.or(...tokens.map((token) => eq(index, token))))).toEqual([1])
      expect(await ids(db, sql`${index} not in ${tokens} or ${index} is null`)).toEqual([2, 3])
      expect(await db.select({ n: kit.count(index) }).from(users)).toEqual([{ n: 2 }])
      const only = (column) => db.select({ column }).from(users)
      expect(() => only(users.note).union(only(index)).toSQL()).toThrow(refusal(/is a blind/))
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
        () => raw(sql`delete from ${users} returning *`),
        () => raw(sql`select id from ${users} u where u.email = ${SECRET}`),
        () => raw(sql`update ${users} set email = ${SECRET}`),
        () => raw(sql`update ${users} set ${name} = ${SECRET}`),
        () => raw(sql`insert into ${users} (id, email) values (1, ${SECRET})`),
      ])
        expect(() => query().toSQL(), String(query)).toThrow(refusal(/\.email is encrypted/))
      for (const leaf of [
        sql`settings->'smtp'->>'password'`,
        sql`settings #>> '{smtp,password}'`,
        sql`json_extract(settings, '$.smtp.password')`,
      ])
        expect(() => all().where(sql`${leaf} = ${SECRET}`).toSQL()).toThrow(
          refusal(/\.settings is encrypted/),
        )

      for (const query of [
        () => all().where(sql`settings->'smtp'->>'password' is not null`),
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

    test('checks each of two tables that share their first column', () => {
      const [id, ssn] = [kit.integer('id'), encrypted('ssn', fields.ssn).unique()]
      const tables = { a: kit.table('a', { id }), b: kit.table('b', { id, ssn }) }
      expect(() => open(withSchema(tables))).toThrow(refusal(/duplicates/))
    })

    test('refuses a second object for the table on its first use', () => {
      const slim = kit.table('users', { id: kit.integer('id'), email: kit.text('email') })
      const db = open(withSchema({ users }))
      expect(() => db.insert(slim).values({ id: 1 }).toSQL()).toThrow(refusal(/same column/))
    })

    test.runIf(family === 'postgres')('refreshes a materialized view', () => {
      const view = kit.pgMaterializedView('kept').as((qb) => qb.select().from(users))
      const refresh = () => open().refreshMaterializedView(view)
      expect(refresh().toSQL().sql).toBe('refresh materialized view "kept"')
      expect(refresh().concurrently().toSQL().sql).toMatch(/concurrently "kept"$/)
    })

    test.skipIf(family === 'sqlite')('refuses bytes that come back as other text', () => {
      const message = family === 'mysql' ? /needs a binary column/ : /bytea_output/
      expect(() => users.card.mapFromDriverValue('\\001')).toThrow(refusal(message))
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

    test('refuses column objects in the SQL of a schema, at start-up or on first use', () => {
      const constrained = (make) => usersOf(kit, target, {}, (t) => ({ one: make(t) }))
      const noted = (change) => usersOf(kit, target, { note: change(kit.text('note')) })
      const [index, isSet] = [() => kit.uniqueIndex('one'), (t) => sql`${t.email} <> ''`]
      const cases = [
        [/foreign key/, noted((note) => note.references(() => users.phoneIndex))],
        [/generated column/, noted((note) => note.generatedAlwaysAs(sql`lower(${users.ssn})`))],
        [/a check/, constrained((t) => kit.check('one', isSet(t)))],
        [/users.email.*in the schema/, constrained((t) => index().on(sql`lower(${t.email})`))],
        family !== 'mysql' && [/partial/, constrained((t) => index().on(t.note).where(isSet(t)))],
        family === 'postgres' && [
          /SQL/,
          constrained((t) => kit.pgPolicy('a', { using: isSet(t) })),
        ],
      ]
      for (const [message, table] of cases.filter(Boolean)) {
        expect(() => open(withSchema({ table }))).toThrow(refusal(message))
        expect(() => open().select().from(table).toSQL()).toThrow(refusal(message))
      }
    })

    test.runIf(version === '1.0')("takes Drizzle 1's column lists and relations", async () => {
      const db = open(withSchema({ users }))
      await db.insert(users, 'id', 'phone').values({ id: 1, phone: '1' })
      const where = { phone: { in: ['1', '2'] }, NOT: { phone: '3' }, ssn: { isNull: true } }
      expect(await db.query.users.findMany({ where })).toMatchObject([{ phone: '1' }])
      const renamed = db.select({ mail: users.email.as('mail') }).from(users)
      expect.soft(() => renamed.orderBy(sql`mail`).toSQL()).toThrow(refusal(/is encrypted/))
      const relations = kit.defineRelations({ users }, (r) => ({
        users: { same: r.many.users({ from: r.users.email, to: r.users.note }) },
      }))
      expect(() => open({ relations })).toThrow(refusal(/foreign key/))
    })

    test('protects one database, once', () => {
      const db = kit.drizzle(database.connection)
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
        const { value } = defineColumns(keyring, { t: { value: { type } } }).t
        const table = kit.table('t', { value: encrypted('value', value) })
        const accepts = (value) => bundle.zod.createInsertSchema(table).safeParse({ value }).success
        expect([accepts(good), accepts(bad)], type).toEqual([true, false])
      }
    })
  })
})
