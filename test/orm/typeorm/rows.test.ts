// Rows, tenants and filters on the paths that TypeORM alone has.
import { randomUUID } from 'node:crypto'
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest'
import { generateKey } from '../../../src/index.js'
import { defineColumns } from '../../../src/jobs/index.js'
import { createTenants, keyWrapper, memoryStore } from '../../../src/keys/index.js'
import { functionReader } from '../../../src/legacy/index.js'
import { expectRefusal, keyring } from '../support.js'
import { optionsFor, SETUPS } from './versions.js'

const tenants = createTenants({ store: memoryStore(), wrappers: [keyWrapper(generateKey())] })
for (const id of [1, 2, 3]) await tenants.create(id)
const parted = functionReader({
  ...{ format: 'parted', authenticated: true, validate: () => true },
  matches: ({ value }) => value === 'old',
  decrypt: async ({ iv }) => Buffer.from(iv).toString('hex'),
})
const [tenant, filter] = ['org_id', { maxRows: 5 }]
const declared = {
  orgs: { motto: { parts: { iv: 'iv' }, legacy: [parted] }, pin: {} },
  notes: {
    title: { tenant, filter, indexes: { title_index: {} } },
    code: { tenant, bindRow: true },
    settings: { tenant, paths: ['pin'] },
  },
  seats: { role: { bindRow: true } },
}
const fields = defineColumns(keyring, declared, { tenants })

function entitiesOf({ orm: { EntitySchema }, encrypted, binary, family }) {
  const schema = (name, columns, more?) => new EntitySchema({ name, columns, ...more })
  const of = (field, type = 'text') => ({ type, nullable: true, transformer: encrypted(field) })
  const toOne = (target, name) => ({ type: 'many-to-one', target, joinColumn: { name } })
  const { orgs, notes, seats } = fields
  const own = { id: { type: 'integer', primary: true }, iv: { type: binary, nullable: true } }
  const note = {
    id: { type: 'uuid', primary: true, generated: 'uuid' },
    rank: { type: 'integer', name: 'place', default: 0 },
    title: of(notes.title),
    titleIndex: { type: 'text', nullable: true, name: 'title_index' },
    settings: of(notes.settings, family === 'postgres' ? 'jsonb' : 'json'),
    gone: { type: Date, deleteDate: true, nullable: true },
  }
  const key = { type: 'bigint', primary: true }
  const seat = { a: key, b: { type: 'varchar', length: 20, primary: true }, role: of(seats.role) }
  const many = { type: 'one-to-many', target: 'notes', inverseSide: 'org', cascade: true }
  const view = { type: 'view', expression: 'SELECT pin FROM orgs' }
  return [
    schema(
      'orgs',
      { ...own, motto: of(orgs.motto), pin: of(orgs.pin) },
      { relations: { notes: many } },
    ),
    schema('notes', note, {
      embeddeds: { door: { schema: schema('door', { code: of(notes.code) }), prefix: false } },
      relations: {
        org: { ...toOne('orgs', 'org_id'), inverseSide: 'notes' },
        parent: toOne('notes', 'parent_id'),
      },
    }),
    schema('seats', seat),
    schema('pins', { pin: of(orgs.pin) }, view),
  ]
}

const [A, B, C] = [randomUUID(), randomUUID(), randomUUID()].sort()
const note = (id, rank, title) => ({ id, rank, title, door: { code: `${title}!` } })
const titles = (rows) => rows.map(({ title }) => title).sort()

describe.for(SETUPS)('TypeORM $version on $name, with rows and tenants', (setup) => {
  const { orm, protect, family } = setup
  const { Like } = orm
  let [database, source, orgs, notes, seats] = []
  const sent = []
  const query = () => notes.createQueryBuilder('n')
  const updates = () => sent.splice(0).filter((sql) => sql.startsWith('UPDATE'))

  beforeAll(async () => {
    database = await setup.open()
    const logger = new orm.SimpleConsoleLogger(false)
    logger.logQuery = (sql, parameters) => sent.push(`${sql} ${JSON.stringify(parameters)}`)
    const { url, ...place } = optionsFor(setup.name, database)
    const replication = url && { replication: { master: { url }, slaves: [{ url }] } }
    const options = { entities: entitiesOf(setup), synchronize: true, cache: true, poolSize: 1 }
    source = protect(new orm.DataSource({ ...place, ...replication, ...options, logger }))
    await source.initialize()
    ;[orgs, notes, seats] = ['orgs', 'notes', 'seats'].map((name) => source.getRepository(name))
  })
  afterAll(async () => {
    await source.destroy()
    await database.close()
  })
  beforeEach(async () => {
    await database.run('UPDATE notes SET parent_id = NULL')
    for (const table of ['notes', 'orgs', 'seats']) await database.run(`DELETE FROM ${table}`)
    await orgs.save([
      { id: 1, pin: 'one', notes: [note(A, 1, 'ada@x'), note(B, 2, 'bob@x')] },
      { id: 2, pin: 'two', notes: [note(C, 3, 'ada@y')] },
    ])
    await query().relation('parent').of(C).set(B)
    sent.length = 0
    return () => expect(sent.join('\n')).not.toMatch(/ada|bob|@[xyz]/)
  })

  test('reads through relations, pages and the cache, with no other cells', async () => {
    for (const relationLoadStrategy of ['join', 'query']) {
      const relations = { notes: { org: true } }
      const page = { relations, relationLoadStrategy, order: { id: 'ASC' }, skip: 1, take: 1 }
      const [[org], count] = await orgs.findAndCount(page)
      expect([count, org.notes]).toMatchObject([2, [{ title: 'ada@y', org: { pin: 'two' } }]])
    }
    const raw = query().select('n.door.code', 'code').where({ id: C }).cache(60_000)
    for (const _ of [1, 2]) expect(await raw.getRawMany()).toEqual([{ code: 'ada@y!' }])
  })

  test('gives a reader the bytes of a part from the cache', async () => {
    await orgs.update(1, { iv: Buffer.from([1, 255]) })
    await database.run("UPDATE orgs SET motto = 'old' WHERE id = 1")
    const cached = { select: { id: true, motto: true }, where: { id: 1 }, cache: 60_000 }
    for (const _ of [1, 2]) expect(await orgs.find(cached)).toEqual([{ id: 1, motto: '01ff' }])
  })

  test('keeps apart the rows of a view that differ only in an encrypted column', async () => {
    const rows = await source.getRepository('pins').find()
    expect(rows.map(({ pin }) => pin).sort()).toEqual(['one', 'two'])
  })

  test('saves what has changed, and nothing else', async () => {
    await notes.save({ id: A, settings: { pin: 'ada' } })
    const found = await notes.findOneBy({ id: A })
    updates()
    await notes.save(found)
    expect(updates()).toEqual([])
    found.settings.pin = 'bob'
    found.door.code = 'new'
    await notes.save(found)
    expect(await notes.findOneBy({ id: A })).toMatchObject({
      ...found,
      titleIndex: expect.anything(),
    })
  })

  test('moves a row through its relation only with every value', async () => {
    for (const move of [
      () => notes.save({ id: A, org: { id: 2 } }),
      () => notes.update(A, { org: 2 }),
      () => query().relation('org').of(A).set(2),
      () => orgs.createQueryBuilder().relation('notes').of(2).add(A),
      () => orgs.save({ id: 1, notes: [] }),
      () => notes.upsert({ id: A, org: { id: 2 }, title: 'ada@z' }, ['id']),
    ])
      await expectRefusal(move, /tenant's keyset/, /ada/)
    await notes.update(A, { ...note(A, 1, 'ada@z'), settings: null, org: { id: 2 } })
    await notes.upsert({ ...note(B, 2, 'bob@z'), settings: null, org: { id: 2 } }, ['id'])
    expect(titles(await notes.findBy({ org: { id: 2 } }))).toEqual(['ada@y', 'ada@z', 'bob@z'])
  })

  test('seals for the row as listeners leave it', async () => {
    const stamp = ({ entity }) => void Object.assign(entity, { id: randomUUID(), org: { id: 2 } })
    source.subscribers.push({ beforeInsert: stamp })
    try {
      await notes.save({ title: 'ada@z', door: { code: 'z' } })
      await notes.insert({ ...note(randomUUID(), 0, 'bob@z'), org: { id: 1 } })
    } finally {
      source.subscribers.pop()
    }
    expect(titles(await notes.findBy({ org: { id: 2 } }))).toEqual(['ada@y', 'ada@z', 'bob@z'])
    const generated = () => notes.save({ org: { id: 1 }, door: { code: 'ada' } })
    await expectRefusal(generated, /known too late/, /ada/)
  })

  test.runIf(family !== 'sqlite')('waits for a row that is being moved', async () => {
    await database.run('BEGIN')
    await database.run('UPDATE notes SET org_id = 2, title = NULL, code = NULL WHERE place = 1')
    const saved = notes.save({ id: A, title: 'ada@z' })
    await new Promise((resolve) => setTimeout(resolve, 100))
    await database.run('COMMIT')
    await saved
    expect(titles(await notes.findBy({ org: { id: 2 } }))).toEqual(['ada@y', 'ada@z'])
  })

  test('binds to a composite key with a bigint', async () => {
    const a = family === 'sqlite' ? 7 : '9007199254740993'
    await seats.save(['é x', 'b'].map((b) => ({ a, b, role: 'first' })))
    await seats.save({ a, b: 'é x', role: 'saved' })
    await seats.upsert({ a, b: 'b', role: 'upserted' }, ['a', 'b'])
    const rows = await seats.createQueryBuilder('s').select('s.role', 'r').getRawMany()
    expect(rows.map(({ r }) => r).sort()).toEqual(['saved', 'upserted'])
    await expectRefusal(() => seats.update({ a }, { role: 'ada' }), /one row/, /ada/)
  })

  test.runIf(family === 'postgres')('returns just what is asked for', async () => {
    const returned = async (list) =>
      (await query().update().set({ rank: 5 }).where({ id: A }).returning(list).execute()).raw
    expect(await returned(['door.code'])).toEqual([{ code: 'ada@x!' }])
    expect(await returned(['title', 'org'])).toEqual([{ title: 'ada@x', org_id: 1 }])
    expect(await returned('notes.code, notes.id')).toEqual([{ code: 'ada@x!', id: A }])
    const gone = await query().softDelete().where({ id: C }).returning(['title']).execute()
    expect(gone.raw).toEqual([{ title: 'ada@y' }])
    const row = { ...note(randomUUID(), 0, 'ada@z'), org: { id: 1 } }
    const { raw } = await query().insert().values(row).returning(['door.code']).execute()
    expect(raw).toMatchObject([{ id: row.id, code: 'ada@z!' }])
  })

  test('filters in joins, subqueries and transactions', async () => {
    const like = ['p.title LIKE :text', { text: 'bob%' }]
    const ids = (qb) =>
      qb
        .subQuery()
        .select('p.id')
        .from('notes', 'p')
        .where(...like)
        .getQuery()
    for (const one of [
      query().innerJoin('n.parent', 'p', ...like),
      query()
        .leftJoin('n.parent', 'p')
        .where('n.rank = 3')
        .andWhere(...like),
      query().where((qb) => `n.parent IN ${ids(qb)}`),
    ])
      expect([titles(await one.getMany()), await one.getExists()]).toEqual([['ada@y'], true])
    const page = { where: { notes: { title: Like('ada%') } }, relations: { notes: true }, take: 1 }
    expect(await orgs.findAndCount(page)).toMatchObject([[{ notes: [{ id: A }] }], 2])
    await source.transaction(async (manager) => {
      await manager.update('notes', B, { title: 'ada@z' })
      await manager.softDelete('notes', A)
      const found = await manager.findBy('notes', { title: Like('ada%') })
      expect(titles(found)).toEqual(['ada@y', 'ada@z'])
    })
  })

  test('filters beside conditions that need the rest of their query', async () => {
    const like = () => query().where('n.title LIKE :text', { text: 'ada%' })
    const withTable = like()
      .addCommonTableExpression('SELECT 3 AS wanted', 'places')
      .andWhere('n.rank IN (SELECT wanted FROM places)')
    expect(titles(await withTable.getMany())).toEqual(['ada@y'])
  })

  test('searches under the tenant that the conditions name', async () => {
    const search = (org) => query().where(org).andWhere('n.title = :title', { title: 'ada@x' })
    for (const org of [{ org: { id: 1 } }, 'n.org = 1', 'n.org_id IN (1, 2)'])
      expect(titles(await search(org).getMany())).toEqual(['ada@x'])
    await expectRefusal(() => search('n.org = 3 -2').getMany(), /needs the tenant/, /ada/)
  })

  test('filters a binary column with a space and a dot in its name, and ignores case', async () => {
    const name = 'first. name'
    const { odd } = defineColumns(keyring, { odd: { [name]: { filter, output: 'bytes' } } })
    const columns = {
      id: { type: 'integer', primary: true },
      title: { name, type: setup.binary, transformer: setup.encrypted(odd[name]) },
    }
    const entities = [new orm.EntitySchema({ name: 'odd', columns })]
    const options = { ...optionsFor(setup.name, database), entities, synchronize: true }
    const own = await protect(new orm.DataSource(options)).initialize()
    onTestFinished(() => own.destroy())
    await own.manager.insert('odd', [
      { id: 1, title: 'Ada' },
      { id: 2, title: 'Bob' },
    ])
    expect(titles(await own.manager.findBy('odd', { title: orm.ILike('ad%') }))).toEqual(['Ada'])
  })
})
