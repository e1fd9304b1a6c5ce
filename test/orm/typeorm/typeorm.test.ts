// What is particular to TypeORM. The rules that every adapter shares are in ../conformance.
import { inspect } from 'node:util'
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest'
import { createField, defineColumns } from '../../../src/jobs/index.js'
import { before, during, expectRefusal, keyring, PROFILE, refusal } from '../support.js'
import { optionsFor, SETUPS, VERSIONS } from './versions.js'

const { users: fields, posts: postFields } = defineColumns(keyring, {
  users: {
    ssn: {},
    email: { deterministic: true },
    card: { deterministic: true, output: 'bytes' },
    born: { type: 'date' },
    phone: { indexes: { phone_index: { normalize: 'digits' } } },
    zip: { indexes: { zip_index: { output: 'bytes' } } },
    settings: { paths: ['smtp.password'] },
    notes: { paths: ['secret'] },
  },
  posts: { body: {} },
})
const profile = createField(keyring, 'users.profile')

const id = { type: 'integer', primary: true }
const text = { type: 'text', nullable: true }
const lowercase = { to: (value) => value?.toLowerCase() ?? value, from: (value) => value }

function entitiesOf({ orm: { EntitySchema }, encrypted, binary, family }) {
  const column = (field, type = 'text') => ({ type, nullable: true, transformer: encrypted(field) })
  const address = new EntitySchema({
    name: 'address',
    columns: { city: text, code: { ...column(fields.zip), name: 'zip' } },
  })
  const users = new EntitySchema({
    name: 'users',
    columns: {
      id,
      name: text,
      ssn: { ...column(fields.ssn), default: null },
      email: { ...text, transformer: [lowercase, encrypted(fields.email)] },
      card: column(fields.card, binary),
      born: column(fields.born),
      phone: column(fields.phone),
      phoneIndex: { ...text, name: 'phone_index' },
      zipIndex: { type: binary, nullable: true, name: 'zip_index', select: false },
      profile: column(profile),
      settings: column(fields.settings, family === 'postgres' ? 'jsonb' : 'json'),
      notes: column(fields.notes),
      version: { type: 'integer', version: true },
      gone: { type: Date, deleteDate: true, nullable: true },
    },
    embeddeds: { address: { schema: address, prefix: false } },
    relations: { posts: { type: 'one-to-many', target: 'posts', inverseSide: 'user' } },
  })
  const posts = new EntitySchema({
    name: 'posts',
    columns: { id, email: text, body: column(postFields.body) },
    relations: { user: { type: 'many-to-one', target: 'users', cascade: true } },
  })
  return [users, posts]
}

const ada = () => ({
  id: 1,
  name: 'Ada',
  ssn: '078.05',
  email: 'ada@x',
  card: '41.11',
  born: new Date(0),
  phone: '555 0100',
  profile: PROFILE,
  settings: { smtp: { host: 'h', password: 'hunter.2' } },
  notes: { secret: 'hunter.3' },
  address: { city: 'London', code: 'N1 9' },
})
const PLAINTEXT = /078\.05|ada@x|41\.11|555 0100|hunter\.|N1 9/

describe.for(SETUPS)('TypeORM $version on $name, protected', (setup) => {
  const { orm, protect, matches } = setup
  const { In, IsNull, Like, Not, Raw } = orm
  let [database, source, users, posts] = []
  const sent = []
  const query = () => users.createQueryBuilder('u')
  const ids = async (where) => (await users.findBy(where)).map(({ id }) => id)

  beforeAll(async () => {
    database = await setup.open()
    const logger = new orm.SimpleConsoleLogger(false)
    logger.logQuery = (sql, parameters) => sent.push(`${sql} ${JSON.stringify(parameters)}`)
    const options = { entities: entitiesOf(setup), synchronize: true, cache: true, logger }
    source = protect(new orm.DataSource({ ...optionsFor(setup.name, database), ...options }))
    await source.initialize()
    ;[users, posts] = ['users', 'posts'].map((name) => source.getRepository(name))
  })
  afterAll(async () => {
    await source.destroy()
    await database.close()
  })
  beforeEach(async () => {
    for (const table of ['posts', 'users']) await database.run(`DELETE FROM ${table}`)
    await posts.save({ id: 1, email: 'plain', body: 'hello', user: ada() })
    await users.insert({ id: 2, email: 'bob@x', phone: '556' })
    sent.length = 0
    return () => expect(sent.join('\n')).not.toMatch(PLAINTEXT)
  })

  test('saves an unchanged entity without writing, and a change alone', async () => {
    const user = await users.findOneBy({ id: 1 })
    const updates = () => sent.splice(0).filter((sql) => sql.startsWith('UPDATE'))
    await users.save(user)
    await users.save(ada())
    expect(updates()).toEqual([])
    user.phone = '999'
    user.born.setTime(5)
    await users.save(user)
    expect(updates()).toEqual([expect.not.stringMatching(/ssn|profile|settings|notes|zip/)])
    await users.save(user)
    expect(updates()).toEqual([])
    const [found] = await users.findBy({ phone: '9-9-9' })
    expect(found).toMatchObject({ born: new Date(5), version: 2 })
  })

  test.runIf(setup.family === 'mysql')(
    'takes its default length for real only under IGNORE',
    async () => {
      await database.run('CREATE TABLE widened (id integer PRIMARY KEY, ssn text)')
      const ssn = { type: String, transformer: setup.encrypted(fields.ssn) }
      const entities = [new orm.EntitySchema({ name: 'widened', columns: { id, ssn } })]
      const other = protect(new orm.DataSource({ ...optionsFor(setup.name, database), entities }))
      const table = (await other.initialize()).getRepository('widened')
      const row = { id: 1, ssn: '1'.repeat(300) }
      const ignoring = table.createQueryBuilder().insert().values(row).orIgnore()
      await expect(ignoring.execute()).rejects.toEqual(refusal(/holds 255 bytes/))
      await table.insert(row)
      expect(await table.find()).toEqual([row])
      await other.destroy()
    },
  )

  test('gives bytes as a Buffer, as it does those of a plain column', async () => {
    const { photo } = defineColumns(keyring, { files: { photo: { type: 'bytes' } } }).files
    const sealed = { ...text, transformer: setup.encrypted(photo) }
    const columns = { id, plain: { type: setup.binary }, photo: sealed }
    const entities = [new orm.EntitySchema({ name: 'files', columns })]
    const options = { ...optionsFor(setup.name, database), entities, synchronize: true }
    const other = protect(new orm.DataSource(options))
    const files = (await other.initialize()).getRepository('files')
    await files.insert({ id: 1, plain: Buffer.of(0, 255), photo: Buffer.of(0, 255) })
    const { plain, photo: found } = await files.findOneBy({ id: 1 })
    const { raw } = await files.createQueryBuilder('f').select('f.photo', 'raw').getRawOne()
    expect([plain, found, raw].map((one) => one.toString('hex'))).toEqual(['00ff', '00ff', '00ff'])
    await other.destroy()
  })

  test('saves a change of order alone', async () => {
    for (const tags of ['ab', 'ba']) await users.save({ id: 1, profile: new Set(tags) })
    expect([...(await users.findOneBy({ id: 1 })).profile]).toEqual(['b', 'a'])
  })

  test('never gives two cells one ciphertext', async () => {
    await users.save({ id: 1, ssn: null })
    await users.save([1, 2, 3].map((id) => ({ id, ssn: '078.05' })))
    expect(await database.run('SELECT DISTINCT ssn FROM users')).toHaveLength(3)
  })

  test('filters through relations, embedded entities and other transformers', async () => {
    const user = { email: 'ADA@x', card: In(['41.11']), address: { code: 'N1 9' } }
    const found = await posts.findAndCount({ where: { user }, relations: { user: true }, take: 1 })
    expect(found).toMatchObject([[{ body: 'hello', user: ada() }], 1])
    const joined = posts.createQueryBuilder('p').innerJoin('p.user', 'u')
    expect(await joined.where({ user }).andWhere("p.email = 'plain'").getCount()).toBe(1)
    expect((await posts.update({ user: ada() }, { body: 'bye' })).affected).toBe(1)
    expect(await ids({ email: Not(matches(fields.email, 'ada@x')) })).toEqual([2])
    expect(await ids({ phone: Not(orm.Any(['556', '1'])) })).toEqual([1])
    const own = posts.createQueryBuilder('p').where('p.user = u.id AND p.body IS NOT NULL')
    expect(await query().where({ phone: '5550100' }).andWhereExists(own).getCount()).toBe(1)
  })

  test("keeps an embedded column's index", async () => {
    await users.update(1, { address: { code: 'E2' } })
    expect(await ids({ address: { code: 'E2' } })).toEqual([1])
    await users.update(1, { address: { code: undefined } })
    expect(await ids({ zipIndex: IsNull(), address: { code: IsNull() } })).toHaveLength(2)
  })

  test("selects, counts and filters by an index's own column", async () => {
    const tokens = fields.phone.indexes.phone_index.tokens('556')
    expect(await query().where('u.phoneIndex IN (:...tokens)', { tokens }).getCount()).toBe(1)
    expect(await ids({ phoneIndex: Not(tokens[0]) })).toEqual([1])
    const select = { id: true, phoneIndex: true }
    const found = await users.findAndCount({ select, where: { id: 2 }, take: 1 })
    expect(found).toMatchObject([[{ phoneIndex: tokens[0] }], 1])
  })

  test('allows a result named like an encrypted column, and an entity inside EXISTS', async () => {
    const ordered = (builder, key) => builder.orderBy(key, 'DESC').getRawMany()
    const rows = [{ ssn: 2 }, { ssn: 1 }]
    expect(await ordered(query().select('u.id AS ssn'), 'ssn')).toEqual(rows)
    expect(await ordered(query().select('u.id', 'ssn'), source.driver.escape('ssn'))).toEqual(rows)
    const exists = `EXISTS (${query().where('u.id = 2').getQuery()})`
    expect(await posts.createQueryBuilder('p').where(exists).getCount()).toBe(1)
  })

  test('soft-deletes and restores, with one filter that stays as it was', async () => {
    const where = Object.freeze({ phone: Object.freeze(Not(Object.freeze(In(['556'])))) })
    await users.softDelete(where)
    expect(await ids({})).toEqual([2])
    await users.restore(where)
    expect(await ids(where)).toEqual([1])
  })

  test('indexes what a subscriber sets, and leaves tokens out of the given objects', async () => {
    const beforeInsert = ({ entity }) => Object.assign(entity, { phone: '777' })
    source.subscribers.push({ beforeInsert })
    const row = { id: 3 }
    await users.insert(row).finally(() => source.subscribers.pop())
    expect(await ids({ phone: '777' })).toEqual([3])
    expect(row).not.toHaveProperty('phoneIndex')
  })

  test('gives plaintext from the cache, and keeps none in it', async () => {
    const find = () => users.find({ where: { email: 'ada@x', card: '41.11' }, cache: 600_000 })
    await find()
    await users.update(1, { ssn: 'changed' })
    expect(await find()).toMatchObject([ada()])
    const cached = await source.createQueryBuilder().from('query-result-cache', 'c').getRawMany()
    expect(cached).toHaveLength(1)
    expect(JSON.stringify(cached)).not.toMatch(PLAINTEXT)
  })

  test('decrypts raw rows', async () => {
    const first = () => query().where({ id: 1 })
    const { ssn, card, settings } = ada()
    expect(await first().getRawOne()).toMatchObject({ u_card: card, u_settings: settings })
    expect(await first().select('*').execute()).toMatchObject([{ ssn, zip: 'N1 9' }])
    expect((await first().distinct().getRawAndEntities()).raw).toMatchObject([{ u_ssn: ssn }])
    const starred = first().select(`DISTINCT ${source.driver.escape('u')}.*`)
    expect(await starred.getRawOne()).toMatchObject({ ssn })
    if (setup.family !== 'postgres') return
    const update = users.createQueryBuilder().update({ name: 'A' }).where({ id: 1 })
    expect((await update.returning('id, ssn').execute()).raw).toEqual([{ id: 1, ssn }])
  })

  test("merges no ciphertext into the caller's entity", async () => {
    const rows = [3, 4, 5].map((id) => ({ ...ada(), id }))
    await users.save(rows[0])
    await users.insert(rows[1])
    if (['PostgreSQL', 'MariaDB'].includes(setup.name))
      await users.createQueryBuilder().insert().values(rows[2]).returning('*').execute()
    expect(rows).toMatchObject([3, 4, 5].map((id) => ({ ...ada(), id })))
  })

  test('keeps plaintext out of the error for a missing row', async () => {
    const where = { id: 9, email: 'ada@x' }
    for (const find of [
      () => users.findOneByOrFail(where),
      () => source.transaction((manager) => manager.findOneOrFail('users', { where })),
      () => query().where(where).getOneOrFail(),
      () => users.findOneOrFail({ where, unprintable: 9n }),
    ]) {
      const error = await find().catch((error) => error)
      expect(error).toBeInstanceOf(orm.EntityNotFoundError)
      expect(inspect(error, { depth: 9 })).not.toMatch(PLAINTEXT)
    }
  })

  test('refuses what ciphertext cannot answer, before it sends anything', async () => {
    const many = (change) => () => change(query()).getRawMany()
    const insert = () => users.createQueryBuilder().insert()
    const emails = (from) => from.select('o.email').from('users', 'o')
    const everything = (from) => from.select('o.*').from('users', 'o')
    const among = (q) => `p.email IN ${emails(q.subQuery()).getQuery()}`
    const upsert =
      (...how) =>
      () =>
        insert()
          .values({ id: 1, ssn: '078.05' })
          .orUpdate(...how)
          .execute()
    const copy = () => insert().into('users', ['id', 'ssn']).valuesFromSelect(plain).execute()
    const plain = posts.createQueryBuilder('p').select(['p.id', 'p.email'])
    const cases = [
      [/users.email.*LIKE/, () => posts.findBy({ user: { email: Not(Like('a%')) } })],
      [/users.born.*range/, () => users.delete({ born: orm.LessThan(new Date()) })],
      [/users.email.*condition/, () => ids({ email: Raw((path) => `${path} > ''`) })],
      [/users.email.*condition/, () => ids({ name: Raw((path) => `${path} = users.email`) })],
      [/users.email.*SQL expression/, () => ids({ email: In([Like('a%')]) })],
      [/needs the field/, () => ids({ email: matches(fields.card, '41.11') })],
      [/users.ssn.*ordering/, () => posts.find({ order: { user: { ssn: 'ASC' } }, take: 1 })],
      [/address.code.*ordering/, () => users.find({ order: { address: { code: 'ASC' } } })],
      [/users.email.*condition/, many((q) => q.where('u.email>:e', { e: 'ada@x' }))],
      [/users.email.*condition/, many((q) => q.where('LOWER(EMAIL) IS NULL'))],
      [
        /email.*condition/,
        many((q) => q.where('EXISTS (SELECT 1 FROM t WHERE 1=1 AND email = :e)')),
      ],
      [/address.code.*condition/, many((q) => q.where('u.address.code > 1'))],
      [/address.code.*condition/, many((q) => q.having('MAX("u"."zip") > 1'))],
      [/users.email.*condition/, many((q) => q.innerJoin('posts', 'p', 'p.email = u.email'))],
      [/users.ssn.*ordering/, many((q) => q.orderBy('u_ssn'))],
      [/users.ssn.*Select it as it is/, many((q) => q.select('u.ssn AS s'))],
      [/users.email.*shares its name/, many((q) => q.select('*').innerJoin('u.posts', 'p'))],
      [/users.email.*subquery/, () => source.createQueryBuilder().from(emails, 't').getRawMany()],
      [/users.email.*condition/, () => posts.createQueryBuilder('p').where(among).getMany()],
      [/subquery/, () => source.createQueryBuilder().from(everything, 't').getRawMany()],
      [/by its entity/, () => insert().into('main.users').values({ ssn: '078.05' }).execute()],
      [/by its entity/, () => source.createQueryBuilder().from('USERS', 'u').getRawMany()],
      [/users.phone exactly/, upsert(['PHONE'], ['id'])],
      [/users.ssn.*aggregate/, many((q) => q.select('json_agg(u.*)'))],
      [/users.ssn.*SQL expression/, many((q) => q.select('row_to_json(u)', 'row'))],
      [/users.email.*condition/, many((q) => q.where("name = 'O\\'N' AND email = 'a'"))],
      [/users.ssn.*stream/, () => query().stream()],
      [/users.ssn.*SQL expression/, () => users.update(1, { name: () => 'ssn' })],
      [/users.phone.*alone/, () => users.upsert({ id: 1, phoneIndex: null }, ['id'])],
      [/users.ssn.*skipUpdate/, upsert(['ssn'], ['id'], { skipUpdateIfNoValuesChanged: true })],
      insert().valuesFromSelect && [/users.ssn.*SQL expression/, copy],
    ]
    for (const [message, work] of cases.filter(Boolean))
      await expectRefusal(work, message, PLAINTEXT)
    expect(sent).toEqual([])
  })
})

describe.for(VERSIONS)('TypeORM $version', ({ version, orm, encrypted, matches, protect }) => {
  const sourceOf = (columns, entity = {}, options = {}) =>
    new orm.DataSource({
      type: 'better-sqlite3',
      database: ':memory:',
      synchronize: true,
      entities: [new orm.EntitySchema({ name: 't', columns: { id, ...columns }, ...entity })],
      ...options,
    })
  const column = (field, more = {}) => ({ ...text, transformer: encrypted(field), ...more })
  const open = async (source) => (await source.initialize()).getRepository('t')

  test.for([
    [/t.a.*ordering/, { a: column(fields.ssn) }, { orderBy: { a: 'ASC' } }],
    [/t.a.*type/, { a: column(fields.born, { type: 'date' }) }],
    [
      /t.a.*type/,
      { a: column(fields.ssn, { type: undefined }) },
      { type: 'view', expression: '1' },
    ],
    [/t.a.*type/, { a: column(fields.email, { type: 'simple-json' }) }],
    [/t.a.*same inserts/, { a: column(fields.phone), phone_index: { ...text, update: false } }],
    [/t.a.*same inserts/, { a: column(fields.phone, { update: false }), phone_index: text }],
    [/t.a.*last/, { a: { ...text, transformer: [encrypted(fields.ssn), lowercase] } }],
  ])('refuses a schema at start-up: %s', async ([message, columns, entity]) => {
    await expect(protect(sourceOf(columns, entity)).initialize()).rejects.toEqual(refusal(message))
  })

  test('takes a check for NULL, and one on a plain column or a document', async () => {
    const sql = ['a IS NOT NULL', "b <> 'a'", 'json_valid(c)']
    const checks = sql.map((expression) => ({ expression }))
    const columns = { a: column(fields.ssn), b: text, c: column(fields.notes) }
    expect(await (await open(protect(sourceOf(columns, { checks })))).count()).toBe(0)
  })

  test.skipIf(version === '1')('refuses the older forms of an upsert', async () => {
    const table = await open(protect(sourceOf({ a: column(fields.email, { unique: true }) })))
    const insert = () => table.createQueryBuilder().insert().values({ id: 1, a: 'x' })
    const byParameter = insert().orUpdate({ columns: ['a'], conflict_target: ['id'] })
    await expect(byParameter.execute()).rejects.toEqual(refusal(/t.a.*placeholder/))
    await expect(insert().onConflict('DO NOTHING').execute()).rejects.toEqual(
      refusal(/t.a.*upsert/),
    )
  })

  test('protects one data source, at any time', async () => {
    const first = await sourceOf({ a: column(fields.ssn) }).initialize()
    const second = await new orm.DataSource(first.options).initialize()
    expect(protect(protect(first))).toBe(first)
    const find = async (source) => source.getRepository('t').findBy({ a: 'x' })
    await expect(find(first)).rejects.toEqual(refusal(/no index/))
    expect(await find(second)).toEqual([])
    await first.destroy()
    await expect(find(await first.initialize())).rejects.toEqual(refusal(/no index/))
  })

  test('covers entities that share a table', async () => {
    class Person {}
    class Member extends Person {}
    const entityOf = (target, columns, more) =>
      new orm.EntitySchema({ name: target.name, target, columns, ...more })
    const entities = [
      entityOf(Person, { id, kind: text }, { inheritance: { pattern: 'STI', column: 'kind' } }),
      entityOf(
        Member,
        { phone: column(fields.phone), phone_index: text },
        { type: 'entity-child' },
      ),
    ]
    const { manager } = await protect(sourceOf({}, {}, { entities })).initialize()
    await manager.save(Member, { id: 1, phone: '1' })
    await manager.save(Member, { id: 1, phone: '2' })
    for (const entity of [Person, Member])
      expect(await manager.findBy(entity, { phone: '2' })).toMatchObject([{ phone: '2' }])
  })

  describe('with decorators', () => {
    // Decorators write to one global store, which each version builds in its own way.
    beforeEach(() => void delete globalThis.typeormMetadataArgsStorage)
    const entity = (Class, columns, decorator = orm.Entity()) => {
      for (const [name, options] of Object.entries(columns))
        orm.Column(options)(Class.prototype, name)
      decorator?.(Class)
      return Class
    }
    const start = (...entities) => protect(sourceOf({}, {}, { entities })).initialize()

    test('indexes what listeners and subscribers set, and inherited values', async () => {
      const Base = entity(class Base {}, { id, phone: column(fields.phone) }, null)
      class Caller extends Base {
        fill() {
          this.phone ??= '1'
        }
      }
      orm.BeforeInsert()(Caller.prototype, 'fill')
      const source = await start(entity(Caller, { name: text, phone_index: text }))
      const table = source.getRepository(Caller)
      const caller = await table.save(table.create({ id: 1 }))
      expect(await table.existsBy({ phone: '1' })).toBe(true)
      source.subscribers.push({
        beforeUpdate: (event) => Object.assign(event.entity, { phone: '2' }),
      })
      await table.save(Object.assign(caller, { name: 'Ada' }))
      source.subscribers.pop()
      expect(await table.findBy({ phone: '2' })).toMatchObject([{ name: 'Ada', phone: '2' }])
      await table.update(1, Object.create({ phone: '3' }))
      expect(await table.findBy({ phone: '3' })).toMatchObject([{ phone: '3' }])
      await table.remove(caller)
      expect(await table.count()).toBe(0)
    })

    test('refuses a virtual column that reads an encrypted one, in any table', async () => {
      const Secret = entity(class Secret {}, { id, a: column(fields.ssn) })
      class Report {}
      const query = () => 'SELECT max(a) FROM secret'
      orm.VirtualColumn('text', { query })(Report.prototype, 'most')
      const started = start(Secret, entity(Report, { id }))
      await expect(started).rejects.toEqual(refusal(/Secret.a.*in the schema/))
    })

    test('refuses an encrypted column that a plain declaration hides', async () => {
      const Base = entity(class Base {}, { id, a: text }, null)
      const Heir = entity(class Heir extends Base {}, { a: column(fields.ssn) })
      await expect(start(Heir)).rejects.toEqual(refusal(/Heir.a is declared twice/))

      const Root = entity(class Root {}, { id })
      orm.TableInheritance({ column: { type: 'text', name: 'kind' } })(Root)
      const child = (Class, a) => entity(Class, { a }, orm.ChildEntity())
      const Plain = child(class Plain extends Root {}, text)
      const Secret = child(class Secret extends Root {}, column(fields.ssn))
      await expect(start(Root, Plain, Secret)).rejects.toEqual(
        refusal(/Secret.a is declared twice/),
      )
    })
  })

  test('searches for what an earlier transformer makes of null', async () => {
    const transformer = [{ to: JSON.stringify, from: JSON.parse }, encrypted(fields.phone)]
    const table = await open(protect(sourceOf({ a: { ...text, transformer }, phone_index: text })))
    await table.insert({ id: 1, a: null })
    expect(await table.createQueryBuilder().where({ a: null }).getCount()).toBe(1)
  })

  test('refuses what is no field, no search or no data source, and internals that have moved', () => {
    expect(() => encrypted({})).toThrow(refusal(/createField/))
    expect(() => matches(fields.ssn, '078')).toThrow(refusal(/cannot be searched/))
    expect(() => matches(fields.email, null)).toThrow(refusal(/IS NULL/))
    expect(() => protect({})).toThrow(refusal(/takes a DataSource/))
    const other = sourceOf({})
    other.options.type = 'mssql'
    expect(() => protect(other)).toThrow(refusal(/of the type postgres/))
    const moved = Object.assign(sourceOf({}), { buildMetadatas: undefined })
    expect(() => protect(moved)).toThrow(refusal(/not supported/))
  })

  test('searches a column with legacy readers by matches() alone', async () => {
    const field = createField(during, 't.a', { deterministic: true })
    const table = await open(protect(sourceOf({ a: column(field) })))
    await table.insert({ id: 1, a: 'x' })
    await expect(async () => table.countBy({ a: 'x' })).rejects.toEqual(refusal(/legacy readers/))
    expect(await table.countBy({ a: matches(field, 'x') })).toBe(1)
  })

  test('without protect, save cascades, and rewrites only the randomised columns', async () => {
    const field = (ring) => createField(ring, 't.a', { deterministic: true })
    const relations = { boss: { type: 'many-to-one', target: 't', cascade: true } }
    const table = await open(
      sourceOf({ a: column(field(keyring)), b: column(fields.ssn) }, { relations }),
    )
    await table.save({ id: 1, b: '1', boss: { id: 2, a: 'y', b: '1' } })
    const where = { boss: { a: matches(field(keyring), 'y') } }
    const found = await table.findAndCount({ where, relations: { boss: true }, take: 5 })
    expect(found).toMatchObject([[{ b: '1', boss: { a: 'y', b: '1' } }], 1])

    await table.query('UPDATE t SET a = ? WHERE id = 1', [field(before).encryptSync('x')])
    const [first, other] = await table.query('SELECT a, b FROM t')
    await table.save({ id: 1, a: 'x' })
    expect(await table.query('SELECT a, b FROM t')).toEqual([first, other])
    await table.save(await table.findOneBy({ id: 1 }))
    const [{ a, b }] = await table.query('SELECT a, b FROM t')
    expect([a, fields.ssn.decryptSync(b), new Set([b, first.b, other.b]).size]).toEqual([
      first.a,
      '1',
      3,
    ])
  })

  describe.for([
    ['text', fields.email],
    ['blob', fields.card],
  ])('unprotected, in a %s column', ([type, field]) => {
    const filled = async () => {
      const table = await open(sourceOf({ a: column(field, { type }) }, {}, { cache: true }))
      await table.insert(['keep', 'drop'].map((a, i) => ({ id: i + 1, a })))
      return table
    }

    test.runIf(version === '0.3.20')("a query builder's operator can be used again", async () => {
      const [table, others] = [await filled(), { a: orm.Not(orm.In(['keep'])) }]
      const count = () => table.createQueryBuilder().where(others).getCount()
      expect([await count(), await count()]).toEqual([1, 1])
    })

    test('a filter can be used again only once it is protected', async () => {
      const table = await filled()
      const countTwice = async (where) => [await table.countBy(where), await table.countBy(where)]
      expect(await countTwice({ a: orm.Not(orm.In(['keep'])) })).toEqual([1, 2])
      protect(table.manager.dataSource ?? table.manager.connection)
      const others = { a: orm.Not(orm.In(['keep'])) }
      expect(await countTwice(others)).toEqual([1, 1])
      await table.delete(others)
      expect(await table.find()).toEqual([{ id: 1, a: 'keep' }])
    })

    test("a value that is the column's own ciphertext is still encrypted", async () => {
      const [table, a] = [await filled(), field.encryptSync('keep')]
      await table.update(2, { a })
      expect(await table.findOneBy({ id: 2 })).toEqual({ id: 2, a })
    })

    test('the cache gives values', async () => {
      const table = await filled()
      const find = () => table.findOne({ where: { id: 1 }, cache: 600_000 })
      expect([await find(), await find()]).toMatchObject([{ a: 'keep' }, { a: 'keep' }])
    })
  })
})
