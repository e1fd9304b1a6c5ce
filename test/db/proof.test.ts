import Sqlite from 'better-sqlite3'
import { afterEach, describe, expect, it, vi } from 'vitest'
import { migrate, scan } from '../../src/jobs/index.js'
import { SqlStore, SqlTable } from '../../src/stores/sql/store.js'
import { createTable, DATABASES } from '../support/databases.js'
import { folderWith } from '../support/folder.js'
import { job, times, underNew, underOld, useDatabase } from './support.js'

const PROVED = { unusedKeys: [{ keyId: 'old', keyIndex: 1 }], noProof: undefined }
const unproved = (code) => ({ unusedKeys: [], noProof: { code, message: expect.any(String) } })

/** Scans in pages of two, and runs each action after one of them. */
function scanWhile(target, ...actions) {
  const { page } = SqlTable.prototype
  const spy = vi.spyOn(SqlTable.prototype, 'page').mockImplementation(async function (...given) {
    const rows = await page.apply(this, given)
    await actions.shift()?.()
    return rows
  })
  return scan({ ...target, ...job, batchSize: 2 }).finally(() => spy.mockRestore())
}

afterEach(() => vi.restoreAllMocks())

describe.each(DATABASES)('the proof on $name', ({ name, open, family, isServer }) => {
  const database = useDatabase(open)
  const fresh = (count) => times(count, () => underNew('x'))
  const census = (target, options) => scan({ ...target, ...job, ...options })

  it('needs the whole of a table that has rows, all readable', async () => {
    const { target, set } = await createTable(database, fresh(3))
    expect(await census(target)).toMatchObject(PROVED)
    expect(await census(target, { range: {}, shard: { index: 0, count: 1 } })).toMatchObject(PROVED)
    for (const part of [
      { shard: { index: 0, count: 2 } },
      { range: { after: ['0'] } },
      { range: { through: ['9'] } },
    ])
      expect(await census(target, part)).toMatchObject(unproved('PART_OF_TABLE'))
    await set(1, underOld('x').slice(0, 40))
    expect(await census(target)).toMatchObject(unproved('UNREADABLE_ROWS'))
    expect(await census((await createTable(database, [])).target)).toMatchObject(
      unproved('EMPTY_TABLE'),
    )
  })

  it('is not fooled by a key that moves, though the count stays right', async () => {
    for (const db of [database.connection, database.url].filter(Boolean)) {
      const { table, target } = await createTable(database, [...fresh(4), underOld('x')])
      const report = await scanWhile({ ...target, db }, () =>
        database.runAll(
          `UPDATE ${table} SET id = 0 WHERE id = 5`,
          `UPDATE ${table} SET id = 9 WHERE id = 1`,
        ),
      )
      const hasSnapshot = isServer || db === database.url
      expect(report).toMatchObject(
        hasSnapshot
          ? { rows: 5, stale: 1, unusedKeys: [], noProof: undefined }
          : unproved('CHANGED'),
      )
    }
  })

  it.skipIf(name === 'PGlite')(
    'holds while the application writes, which is not kept waiting',
    async () => {
      const { target, set } = await createTable(database, fresh(4))
      const report = await scanWhile({ ...target, db: database.url }, () => set(4, underNew('y')))
      expect(report).toMatchObject(PROVED)
    },
  )

  it.skipIf(family === 'mysql')(
    "keeps no transaction open on the application's connection",
    async () => {
      const { table, target, read } = await createTable(database, [...fresh(3), underOld('x')])
      const db = isServer ? await database.connect() : database.connection
      const run = (sql) => (family === 'sqlite' ? db.exec(sql) : db.query(sql))
      const failure = new Error('stop')
      const write = () => run(`INSERT INTO ${table} VALUES (5, NULL)`)
      await expect(scanWhile({ ...target, db }, write, () => Promise.reject(failure))).rejects.toBe(
        failure,
      )
      expect(await read()).toHaveLength(5)

      if (family === 'sqlite') return
      // What the scan read of the application's transaction is then rolled back.
      const hide = async () => {
        await run('BEGIN')
        await run(`UPDATE ${table} SET v = NULL WHERE id = 4`)
      }
      expect(await scanWhile({ ...target, db }, hide, () => run('ROLLBACK'))).toMatchObject(
        unproved('CHANGED'),
      )
      await db.end?.()
    },
  )

  it.runIf(family === 'mysql')(
    'is lost if someone else ends its snapshot, whose transaction stays open',
    async () => {
      const { table, target, read } = await createTable(database, fresh(3))
      const db = await database.connect()
      const report = await scanWhile({ ...target, db }, async () => {
        await db.query('START TRANSACTION READ WRITE')
        await db.query(`DELETE FROM ${table} WHERE id = 1`)
      })
      await db.query('ROLLBACK')
      await db.end()
      expect([report, (await read()).length]).toMatchObject([unproved('CHANGED'), 3])
    },
  )

  it.runIf(family === 'mysql')('takes no write of the application into its snapshot', async () => {
    const { table, target } = await createTable(database, fresh(1))
    const db = await database.connect()
    const write = () => expect(db.query(`DELETE FROM ${table}`)).rejects.toThrow(/READ ONLY/)
    expect(await scanWhile({ ...target, db }, write).finally(() => db.end())).toMatchObject(PROVED)
  })

  it.runIf(family === 'mysql').each(name === 'MySQL' ? ['MyISAM'] : ['MyISAM', 'Aria'])(
    'is not given by %s',
    async (engine) => {
      const { table, target } = await createTable(database, fresh(1))
      await database.run(`ALTER TABLE ${table} ENGINE = ${engine}`)
      expect(await census(target)).toMatchObject({ rows: 1, ...unproved('NO_SNAPSHOT') })
    },
  )

  it.runIf(family === 'postgres')('is not given by a partition or a child', async () => {
    await database.runAll(
      'CREATE TABLE whole (id int PRIMARY KEY, v text) PARTITION BY RANGE (id)',
      'CREATE TABLE part PARTITION OF whole DEFAULT',
      'CREATE TABLE parent (id int, v text)',
      'CREATE TABLE child (PRIMARY KEY (id)) INHERITS (parent)',
      ...['whole', 'child'].map((table) => `INSERT INTO ${table} VALUES (1, '${underNew('x')}')`),
    )
    const of = (table) => census({ db: database.connection, table, column: 'v' })
    expect([await of('whole'), await of('part'), await of('child')]).toMatchObject([
      PROVED,
      unproved('PARTITION'),
      unproved('PARTITION'),
    ])
  })

  it.runIf(name === 'PostgreSQL')('is not given where row versions are hidden', async () => {
    const { table, target } = await createTable(database, fresh(1))
    const db = await database.connect()
    await db.query(`GRANT SELECT (id, v) ON ${table} TO pg_monitor; SET ROLE pg_monitor`)
    expect(await census({ ...target, db })).toMatchObject({ rows: 1, ...unproved('CHANGED') })
    await db.end()
  })

  it.runIf(name === 'PostgreSQL')(
    'is not given past a policy that was added just now',
    async () => {
      const { table, target } = await createTable(database, [underNew('x'), underOld('x')])
      await database.runAll(
        `GRANT SELECT ON ${table} TO pg_monitor`,
        `CREATE POLICY first ON ${table} USING (id = 1)`,
      )
      const { snapshot } = SqlStore.prototype
      vi.spyOn(SqlStore.prototype, 'snapshot').mockImplementation(async function (...given) {
        await database.run(`ALTER TABLE ${table} ENABLE ROW LEVEL SECURITY`)
        return snapshot.apply(this, given)
      })
      const db = `${database.url}?options=-crole%3Dpg_monitor`
      await expect(census({ ...target, db })).rejects.toThrow(/row-level security/)
      await expect(migrate({ ...target, ...job, db })).rejects.toThrow(/could hide rows/)
    },
  )

  it.runIf(name === 'PostgreSQL')(
    'is not given by a server that says it is a standby',
    async () => {
      const { target } = await createTable(database, fresh(1))
      await database.run(
        "CREATE FUNCTION public.pg_is_in_recovery() RETURNS boolean LANGUAGE sql AS 'SELECT true'",
      )
      const db = `${database.url}?options=-csearch_path%3Dpublic,pg_catalog`
      expect(await census({ ...target, db })).toMatchObject(unproved('REPLICA'))
    },
  )
})

it('does not lock writers out of a SQLite file that has no write-ahead log', async () => {
  const path = folderWith().path('test.db')
  const writer = new Sqlite(path, { timeout: 0 })
  writer.exec(
    `CREATE TABLE t (id integer PRIMARY KEY, v text); INSERT INTO t VALUES (1, '${underNew('x')}')`,
  )
  const target = { db: `sqlite:${path}`, table: 't', column: 'v' }
  expect(await scanWhile(target)).toMatchObject(PROVED)
  expect(await scanWhile(target, () => writer.exec('UPDATE t SET id = 0'))).toMatchObject(
    unproved('CHANGED'),
  )
  writer.close()
})
