// What each ORM makes of the values of a column that `from` replaces, in a zone where midnight in UTC
// is the day before. The deploys themselves are walked in adoption.test.ts.
import { DataTypes } from 'sequelize'
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest'
import { defineColumns, migrate, scan } from '../../src/jobs/index.js'
import { protect as protectKysely } from '../../src/orm/kysely.js'
import { protect as protectModel } from '../../src/orm/sequelize.js'
import { DATABASES, HAS_SERVERS } from '../support/databases.js'
import { VERSIONS as DRIZZLES, kitOf } from './drizzle/versions.js'
import { SETUPS as KYSELYS, open } from './kysely/versions.js'
import { connect, TARGETS, VARIANTS } from './sequelize/versions.js'
import { keyring, refusal } from './support.js'
import { optionsFor, VERSIONS as TYPEORMS } from './typeorm/versions.js'

const declared = (filled, dayType = 'date') =>
  defineColumns(keyring, {
    t: {
      day_sealed: { type: dayType, from: 'day', filled },
      prefs_sealed: { type: 'json', from: 'prefs', filled },
    },
  })
const DAY = '1990-05-17'
const [{ orm, encrypted, protect }] = TYPEORMS

class Preferences {
  since = new Date(0)
}

if (!HAS_SERVERS) test.skip('A second column needs servers')
describe.for(TARGETS.filter(({ name }) => name === 'PostgreSQL'))('on $name', (target) => {
  let database = null
  beforeAll(async () => {
    vi.stubEnv('TZ', 'America/New_York')
    database = await target.open()
    await database.run(
      'CREATE TABLE t (id integer PRIMARY KEY, day date, day_sealed text, prefs jsonb, prefs_sealed text)',
    )
  })
  afterAll(async () => {
    vi.unstubAllEnvs()
    await database.close()
  })
  beforeEach(() => database.run('DELETE FROM t'))

  async function expectBoth(columns, ...rows) {
    expect(new Date(DAY).getDate()).toBe(16)
    expect(await database.run('SELECT day::text, prefs FROM t ORDER BY id')).toEqual(rows)
    expect(await scan({ db: database.url, columns })).toMatchObject({ stale: 0, unreadable: 0 })
  }

  async function repositoryOf({ t }, old = {}) {
    const column = (name, type, more) => ({ name, type, nullable: true, ...more })
    const sealed = (name) => column(name, 'text', { transformer: encrypted(t[name]) })
    const columns = {
      id: { type: 'integer', primary: true },
      ...{ day: sealed('day_sealed'), dayOld: column('day', 'date', old) },
      ...{ prefs: sealed('prefs_sealed'), prefsOld: column('prefs', 'jsonb') },
    }
    const entities = [new orm.EntitySchema({ name: 't', columns })]
    const source = protect(new orm.DataSource({ ...optionsFor(target.name, database), entities }))
    onTestFinished(() => source.isInitialized && source.destroy())
    return (await source.initialize()).getRepository('t')
  }

  test('TypeORM keeps a day, as text or as it was read, and takes an object as JSON', async () => {
    const columns = declared(true)
    const table = await repositoryOf(columns)
    await table.insert({ id: 1, day: DAY, prefs: new Preferences() })
    const { day, prefs } = await table.findOneBy({ id: 1 })
    await table.insert({ id: 2, day, prefs })
    const row = { day: DAY, prefs: { since: new Date(0).toJSON() } }
    await expectBoth(columns, row, row)
    for (const prefs of [{ tags: new Set([1]) }, [Number.NaN]])
      await expect(table.insert({ id: 3, prefs })).rejects.toEqual(refusal(/takes JSON/))
  })

  test('a day that is declared as text stays text', async () => {
    await database.run(`INSERT INTO t (id, day) VALUES (1, '${DAY}')`)
    await migrate({ db: database.url, columns: declared(false, 'text') })
    const columns = declared(true, 'text')
    const table = await repositoryOf(columns)
    await table.insert({ id: 2, day: (await table.findOneBy({ id: 1 })).day })
    expect((await table.find()).map(({ day }) => day)).toEqual([DAY, DAY])
    await expectBoth(columns, { day: DAY, prefs: null }, { day: DAY, prefs: null })
  })

  test.for(['deleteDate', 'version'])('TypeORM refuses an old column with %s', async (filled) => {
    await expect(repositoryOf(declared(false), { [filled]: true })).rejects.toEqual(
      refusal(/being replaced.*default/),
    )
  })

  test('Sequelize keeps a day, and sets a part of JSON', async () => {
    const [columns, sequelize] = [declared(true), connect(target, database)]
    onTestFinished(() => sequelize.close())
    const { DATEONLY, JSONB, TEXT } = DataTypes
    const attributes = {
      ...{ day: { type: TEXT, field: 'day_sealed' }, dayOld: { type: DATEONLY, field: 'day' } },
      ...{
        prefs: { type: TEXT, field: 'prefs_sealed' },
        prefsOld: { type: JSONB, field: 'prefs' },
      },
    }
    const Model = sequelize.define('t', attributes, { tableName: 't' })
    protectModel(Model, columns.t)
    await Model.create({ id: 1, day: DAY, prefs: { size: 1 } })
    const row = await Model.findByPk(1)
    await row.set('prefs.size', 5).save()
    await Model.create({ id: 2, day: row.day })
    await expectBoth(columns, { day: DAY, prefs: { size: 5 } }, { day: DAY, prefs: null })
  })

  test('the text of a time needs its zone, since a plain column would take it for local', async () => {
    const sequelize = connect(target, database)
    onTestFinished(() => sequelize.close())
    const Plain = sequelize.define('plain', { at: DataTypes.DATE })
    const Sealed = sequelize.define('sealed', { at: DataTypes.TEXT })
    const at = { type: 'date', deterministic: true }
    protectModel(Sealed, defineColumns(keyring, { sealeds: { at } }).sealeds)
    await sequelize.sync()
    const [local, zoned] = [{ at: `${DAY} 10:00` }, { at: `${DAY}T10:00:00-04:00` }]
    await Plain.create(local)
    await Sealed.create(zoned)
    for (const Model of [Plain, Sealed]) expect(await Model.count({ where: zoned })).toBe(1)
    await expect(Sealed.create(local)).rejects.toEqual(refusal(/needs its zone/))
    await expect(Sealed.count({ where: local })).rejects.toEqual(refusal(/needs its zone/))
  })

  test('Kysely keeps a day, takes JSON as text, and keeps the old names in queries', async () => {
    const bare = open(
      KYSELYS.find(({ name }) => name === target.name),
      database,
    )
    const given = { day: DAY, prefs: '{"size":1}' }
    await protectKysely(bare, declared(false))
      .insertInto('t')
      .values({ id: 1, ...given })
      .execute()
    const [columns, names] = [declared(true), { t: { day: 'day_sealed', prefs: 'prefs_sealed' } }]
    const db = protectKysely(bare, columns, { names })
    const read = { day: new Date(DAY), prefs: { size: 1 } }
    const all = db.selectFrom('t').selectAll()
    const [first] = await db.selectFrom(all.as('a')).selectAll().execute()
    expect(first).toEqual({ id: 1, ...read })
    const insert = db.insertInto('t').values([
      { ...first, id: 2 },
      { id: 3, ...given },
    ])
    expect(await insert.returning(['day', 'prefs']).execute()).toEqual([read, read])
    await expectBoth(columns, ...Array(3).fill({ day: DAY, prefs: read.prefs }))
    await expect(all.orderBy('day').execute()).rejects.toEqual(refusal(/day_sealed.*ordering/))
    expect(() => protectKysely(bare, declared(false), { names })).toThrow(refusal(/filled: true/))
  })

  test('Kysely refuses an old column of local times', async () => {
    await database.run('CREATE TABLE u (id integer PRIMARY KEY, at timestamp, at_sealed text)')
    const columns = defineColumns(keyring, { u: { at_sealed: { type: 'date', from: 'at' } } })
    const db = protectKysely(
      open(
        KYSELYS.find(({ name }) => name === target.name),
        database,
      ),
      columns,
    )
    await expect(db.selectFrom('u').selectAll().execute()).rejects.toEqual(refusal(/local times/))
  })

  test.for(DRIZZLES)('Drizzle $version keeps a day, and a default of its own', async (one) => {
    const { table, integer, date, jsonb, ...kit } = kitOf(one.bundle, target)
    const db = () => kit.protect(kit.drizzle(database.connection, { logger: false }))
    const tableOf = ({ t }, prefs) =>
      table('t', {
        id: integer('id').primaryKey(),
        ...{ day: date('day'), daySealed: kit.encrypted('day_sealed', t.day_sealed) },
        ...{ prefs, prefsSealed: kit.encrypted('prefs_sealed', t.prefs_sealed) },
      })
    const withDefault = jsonb('prefs').$defaultFn(() => [1])
    await db()
      .insert(tableOf(declared(false), withDefault))
      .values({ id: 1, day: DAY })
    const columns = declared(true)
    await db()
      .insert(tableOf(columns, jsonb('prefs')))
      .values({ id: 2, daySealed: new Date(DAY) })
    await expectBoth(columns, { day: DAY, prefs: [1] }, { day: DAY, prefs: null })
  })
})

test.for(DATABASES)(
  'on $name, a decimal in text may have other zeros than its column',
  async (kind) => {
    const { connection: db, run, close } = await kind.open()
    onTestFinished(close)
    await run(
      'CREATE TABLE t (id integer PRIMARY KEY, price decimal(10, 2), price_sealed text, version text, version_sealed text)',
    )
    const columnsOf = (from) =>
      defineColumns(keyring, { t: { [`${from}_sealed`]: { type: 'text', from, filled: true } } })
    const [prices, versions] = [columnsOf('price'), columnsOf('version')]
    for (const [id, price] of ['19.9', '20', '10.500', '100.0'].entries()) {
      const sealed = prices.t.price_sealed.encryptSync(price)
      await run(`INSERT INTO t (id, price, price_sealed) VALUES (${id}, ${price}, '${sealed}')`)
    }
    expect(await scan({ db, columns: prices })).toMatchObject({ stale: 0, unreadable: 0 })

    await run('UPDATE t SET price = 1')
    const rolledBack = await migrate({ db, columns: prices, rollBack: true })
    expect(rolledBack).toMatchObject({ migrated: 4, failed: 0 })
    const rows = await run('SELECT price FROM t ORDER BY id')
    expect(rows.map(({ price }) => Number(price))).toEqual([19.9, 20, 10.5, 100])

    const sealed = versions.t.version_sealed.encryptSync('1.10')
    await run(`UPDATE t SET version = '1.1', version_sealed = '${sealed}'`)
    expect(await migrate({ db, columns: versions, rollBack: true })).toMatchObject({ migrated: 4 })
  },
)

describe('on SQLite', () => {
  const sqlite = DATABASES.find(({ name }) => name === 'SQLite')
  async function opened(columns) {
    const database = await sqlite.open()
    onTestFinished(() => database.close())
    await database.run(`CREATE TABLE t (id integer PRIMARY KEY, ${columns})`)
    return database
  }

  test.for([...TARGETS, ...VARIANTS].filter(({ name }) => name === 'SQLite'))(
    "Sequelize $version does not parse an envelope by the old column's type",
    async (target) => {
      const database = await opened('day DATETIME, day_sealed text, prefs JSON, prefs_sealed text')
      const sequelize = connect(target, database)
      onTestFinished(() => sequelize.close())
      const { DATE, JSON: JSON_TYPE, TEXT } = target.library.DataTypes
      const Model = sequelize.define(
        't',
        {
          day: { type: TEXT, field: 'day_sealed' },
          dayOld: { type: DATE, field: 'day' },
          prefs: { type: TEXT, field: 'prefs_sealed' },
          prefsOld: { type: JSON_TYPE, field: 'prefs' },
        },
        { tableName: 't' },
      )
      protectModel(Model, declared(true).t)
      const [day, prefs] = [new Date(DAY), { size: 1 }]
      await Model.create({ id: 1, day, prefs })
      const row = { id: 1, day, dayOld: day, prefs, prefsOld: prefs }
      expect((await Model.findByPk(1)).get()).toEqual(row)
    },
  )

  const counting = (unixTime, filled?) =>
    defineColumns(keyring, { t: { at_sealed: { type: 'date', from: 'at', unixTime, filled } } })
  const MODES = [
    { mode: 'timestamp', unixTime: 'seconds', step: 1000, other: 'milliseconds' },
    { mode: 'timestamp_ms', unixTime: 'milliseconds', step: 1, other: 'seconds' },
  ]

  test.for(DRIZZLES.flatMap((one) => MODES.map((mode) => ({ ...one, ...mode }))))(
    'Drizzle $version takes a $mode there and back',
    async ({ bundle, mode, unixTime, step, other }) => {
      const { connection: db, run } = await opened('at integer, at_sealed text')
      const { table, integer, encrypted, protect, drizzle } = kitOf(bundle, sqlite)
      const client = () => protect(drizzle(db, { logger: false }))
      const tableOf = ({ t }) =>
        table('t', {
          id: integer('id').primaryKey(),
          at: integer('at', { mode }),
          sealed: encrypted('at_sealed', t.at_sealed),
        })
      for (const wrong of [undefined, other])
        await expect(async () =>
          client()
            .select()
            .from(tableOf(counting(wrong))),
        ).rejects.toEqual(refusal(new RegExp(`unixTime: '${unixTime}'`)))

      const [early, late] = [new Date(-86_400_500), new Date(1_700_000_000_999)]
      const kept = (date) => new Date(Math.floor(date / step) * step)
      const [filling, filled] = [counting(unixTime), counting(unixTime, true)]
      await run(`INSERT INTO t (id, at) VALUES (1, ${kept(early) / step})`)
      await client().insert(tableOf(filling)).values({ id: 2, at: late })
      expect(await migrate({ db, columns: filling })).toMatchObject({ migrated: 1, failed: 0 })
      const rows = [
        { id: 1, at: kept(early), sealed: kept(early) },
        { id: 2, at: kept(late), sealed: late },
      ]
      expect(await client().select().from(tableOf(filled))).toEqual(rows)

      // Two steps are too many for rounding.
      await run('UPDATE t SET at = CASE id WHEN 1 THEN at + 2 END')
      expect(await scan({ db, columns: filling })).toMatchObject({ stale: 2 })
      expect(await migrate({ db, columns: filled, rollBack: true })).toMatchObject({ failed: 0 })
      expect(await client().select().from(tableOf(filled))).toEqual(rows)
    },
  )

  test('unixTime is refused where the ORM would not turn a Date into a number', async () => {
    const database = await opened('at integer, at_sealed text')
    const { t } = counting('seconds', true)
    const columns = {
      id: { type: 'integer', primary: true },
      at: { name: 'at_sealed', type: 'text', transformer: encrypted(t.at_sealed) },
      atOld: { name: 'at', type: 'integer' },
    }
    const entities = [new orm.EntitySchema({ name: 't', columns })]
    const source = protect(new orm.DataSource({ ...optionsFor('SQLite', database), entities }))
    onTestFinished(() => source.isInitialized && source.destroy())
    await expect(source.initialize()).rejects.toEqual(refusal(/type: 'integer' and no unixTime/))
  })

  test('Unix times may lie among dates in text, as Prisma leaves them', async () => {
    const { connection: db, run } = await opened('at DATETIME, at_sealed text')
    await run(`INSERT INTO t (id, at) VALUES (1, ${Date.parse(DAY)}), (2, '${DAY}T00:00:00+00:00')`)
    const columns = counting('milliseconds')
    await migrate({ db, columns })
    const rows = await run('SELECT at_sealed FROM t')
    const dates = rows.map((row) => columns.t.at_sealed.decryptSync(row.at_sealed))
    expect(dates).toEqual([new Date(DAY), new Date(DAY)])
  })

  test.for([{ type: 'date' }, { type: 'integer', from: 'at' }])('unixTime refuses %j', (rest) => {
    expect(() => defineColumns(keyring, { t: { a: { ...rest, unixTime: 'seconds' } } })).toThrow(
      refusal(/unixTime goes with/),
    )
  })
})
