import Sqlite from 'better-sqlite3'
import { afterEach, describe, expect, it, vi } from 'vitest'
import { inspect } from '../../src/index.js'
import { migrate, scan, splitRanges, undo } from '../../src/jobs/index.js'
import { SqlTable } from '../../src/stores/sql/store.js'
import { createTable, DATABASES } from '../support/databases.js'
import { folderWith } from '../support/folder.js'
import { rejects } from '../support/helpers.js'
import { withTable } from './store-support.js'
import { job, keyring, times, underOld, useDatabase } from './support.js'

const WORDS = ['ann', 'Bob', 'cy', 'Dee', 'éva', 'Flo', '_x', 'Zed', 'zoo', '10', '9']
const LABELS = ['z', 'm', 'a', 'y', 'b']
const ENUM = `ENUM (${LABELS.map((label) => `'${label}'`)})`
const LONG = WORDS.map((word) => 'x'.repeat(1500) + word)

const SETUP = {
  postgres: [
    'CREATE SCHEMA ext',
    'CREATE EXTENSION citext SCHEMA ext',
    'CREATE DOMAIN ext.login AS ext.citext',
    'CREATE DOMAIN handle AS ext.login',
    `CREATE TYPE ext.rank AS ${ENUM}`,
    'CREATE DOMAIN ranked AS ext.rank',
    'CREATE TYPE pair AS (a ext.citext, b int)',
    'CREATE TYPE ext.span AS RANGE (subtype = text, collation = "C")',
    // By search_path, this would be taken for the key's own operator.
    "CREATE FUNCTION never(varchar, varchar) RETURNS boolean LANGUAGE sql AS 'SELECT false'",
    'CREATE OPERATOR > (leftarg = varchar, rightarg = varchar, function = never)',
  ],
}
const ICU = [
  "CREATE COLLATION ext.lax (provider = icu, locale = 'und-u-ks-level2-kn', deterministic = false)",
]

/** The types of the key's columns, the values of each, and the key's own definition. */
const KEYS = {
  postgres: [
    [['ext.citext'], [WORDS]],
    [['handle'], [WORDS]],
    [['varchar(9)'], [WORDS]],
    [['text'], [['a', '\ufeffa', '\ufeffb', 'b', '\ufffd']]],
    [['ext.rank'], [LABELS]],
    [['ranked'], [LABELS]],
    [['pair'], [WORDS.map((word) => `(${word},1)`)]],
    [['ext.span'], [['[a,b)', '[B,c)', '[a,c)']]],
    [['ext.citext[]'], [WORDS.map((word) => `{${word}}`)]],
    [['cidr'], [['10.0.0.0/8', '9.0.0.0/8', '10.0.0.0/16', '::/0']]],
    [['bit(3)'], [['001', '100', '101', '110']]],
    [['interval'], [['1 day', '25 hours', '-1 mon 3 days', '1 year']]],
    [
      ['ext.citext', 'int'],
      [WORDS, [9, 10]],
    ],
    [
      ['ranked', 'handle', 'bool'],
      [LABELS, ['B', 'a'], ['t', 'f']],
    ],
    [
      ['ext.citext', 'handle'],
      [WORDS, ['B', 'a']],
    ],
  ],
  icu: [
    [['text COLLATE ext.lax'], [WORDS]],
    [
      ['text COLLATE "sv-x-icu"', 'text COLLATE "C"'],
      [WORDS, ['B', 'a']],
    ],
  ],
  mysql: [
    ...['utf8mb4_general_ci', 'utf8mb4_bin', 'NO PAD', 'latin1_swedish_ci', 'utf16_czech_ci'].map(
      (collation) => [[`varchar(9) COLLATE ${collation}`], [[...WORDS, 'ann\t', 'ch']]],
    ),
    [['char(9)'], [WORDS]],
    [[ENUM], [LABELS]],
    [
      ['year', 'time(2)'],
      [
        [1999, 2030],
        ['-10:00:00', '09:00:00.5', '100:00:00'],
      ],
    ],
    [
      ['int(5) zerofill', 'decimal(4, 2)'],
      [
        [9, 10],
        ['-1.5', '0', '10.25'],
      ],
    ],
    [
      [ENUM, 'varchar(9)'],
      [LABELS, WORDS],
    ],
    // A sort would by default look at only 1,024 bytes.
    [
      ['varchar(1600) CHARSET latin1', 'int'],
      [LONG.map((word) => word.replace('é', 'e')), [1, 2]],
      'k0, k1 DESC',
    ],
  ],
  sqlite: [
    [['text COLLATE NOCASE'], [WORDS]],
    [['text'], [WORDS], 'k0 COLLATE NOCASE DESC'],
    [['text'], [['a', '\ufeffa', '\ufeffb', 'b', '\ufffd']]],
    [
      ['text COLLATE NOCASE', 'numeric'],
      [
        ['a', 'A', 'b'],
        [9, 10, 1.5, 'x'],
      ],
      'k0 COLLATE BINARY, k1',
    ],
  ],
}

/** Of an index, which in PostgreSQL cannot be the primary key's. */
const ORDERS = ['a, b, c', 'a, b DESC, c', 'a DESC, b, c', 'a DESC, b DESC, c DESC', 'a, b, c DESC']
const PG_ORDERS = ['a, b DESC NULLS LAST, c', 'a NULLS FIRST, b, c']

const combinations = ([first, ...rest]) =>
  first ? first.flatMap((value) => combinations(rest).map((tail) => [value, ...tail])) : [[]]

afterEach(() => vi.restoreAllMocks())

describe.each(DATABASES)('paging on $name', ({ open, family, isServer, name }) => {
  const hasIcu = family === 'postgres' && isServer
  const database = useDatabase(async () => {
    const opened = await open()
    for (const sql of [...(SETUP[family] ?? []), ...(hasIcu ? ICU : [])]) await opened.run(sql)
    return opened
  })
  let tables = 0

  it.each([...KEYS[family], ...(hasIcu ? KEYS.icu : [])].map(([a, b, c]) => [a, b, c]))(
    'reaches each row once by a key of %j',
    async (types, values, definition = types.map((_, i) => `k${i}`)) => {
      const table = `paged_${++tables}`
      const noPad = name === 'MySQL' ? 'utf8mb4_0900_ai_ci' : 'utf8mb4_unicode_520_nopad_ci'
      const rows = combinations(values).map((key) => [...key, underOld(`${key}`.slice(-20))])
      await database.runAll(
        `CREATE TABLE ${table} (${types.map((type, i) => `k${i} ${type.replace('NO PAD', noPad)}`)}, v text, PRIMARY KEY (${definition}))`,
        `INSERT INTO ${table} VALUES ${rows.map((row) => `(${row.map((cell) => `'${cell}'`)})`)}`,
      )
      const target = { db: database.connection, table, column: 'v' }
      const stored = async () => (await database.run(`SELECT v FROM ${table}`)).map(({ v }) => v)
      const journal = folderWith().path('journal')

      let migrated = 0
      for (const range of await splitRanges({ ...target, rowsPerRange: 3 })) {
        const report = await migrate({ ...target, ...job, range, batchSize: 2, journal })
        expect([report.rows <= 3, report.current]).toEqual([true, 0])
        migrated += report.migrated
      }
      expect(migrated).toBe(rows.length)
      expect((await stored()).map((v) => inspect(v).keyId)).toEqual(rows.map(() => 'new'))
      expect(await scan({ ...target, ...job, batchSize: 1 })).toMatchObject({
        rows: rows.length,
        unusedKeys: [{ keyId: 'old' }],
      })
      expect(await undo({ ...target, keyring, journal })).toMatchObject({ restored: rows.length })
      expect((await stored()).sort()).toEqual(rows.map((row) => row.at(-1)).sort())
    },
  )

  /** Most of its rows share their first part, and half of those their second. */
  async function keyedBy(order, count) {
    const table = `paged_${++tables}`
    const keys = times(count, (i) => [i % 10 ? 5 : i % 7, i % 2 ? 3 : i % 11, i])
    await database.runAll(
      `CREATE TABLE ${table} (a int NOT NULL, b int NOT NULL, c int NOT NULL, v text)`,
      `CREATE UNIQUE INDEX ${table}_key ON ${table} (${order})`,
      `INSERT INTO ${table} (a, b, c) VALUES ${keys.map((key) => `(${key})`)}`,
      `ANALYZE ${family === 'mysql' ? 'TABLE' : ''} ${table}`,
    )
    return { db: database.connection, table, column: 'v' }
  }
  const orders = [...ORDERS, ...(family === 'postgres' ? PG_ORDERS : [])]

  it.each(orders)('reaches each row once by a key on (%s)', async (order) => {
    const target = await keyedBy(order, 60)
    await database.run(`UPDATE ${target.table} SET v = ?`, [underOld('x')])
    const migrated = []
    for (const range of await splitRanges({ ...target, rowsPerRange: 25 }))
      migrated.push((await migrate({ ...target, ...job, range, batchSize: 4 })).migrated)
    expect(migrated).toEqual([25, 25, 10])
    expect(await scan({ ...target, ...job, batchSize: 3 })).toMatchObject({ rows: 60, stale: 0 })
  })

  /** How many rows and index entries the database visits for `work`. */
  const VISITS = {
    async mysql(client, work) {
      const reads = async () => {
        const [rows] = await client.query("SHOW SESSION STATUS LIKE 'Handler_read%'")
        return rows.reduce((sum, { Value }) => sum + Number(Value), 0)
      }
      const before = await reads()
      await work()
      return (await reads()) - before
    },
    async postgres(client, work) {
      const { mock } = vi.spyOn(client, 'query')
      await work()
      let plans = ''
      for (const [sql, parameters] of mock.calls.filter(([sql]) => / LIMIT \d+ OFFSET/.test(sql)))
        plans += JSON.stringify(await client.query(`EXPLAIN ANALYZE ${sql}`, parameters))
      const counts = plans.match(/(?<=Scan [^"]*actual[^"]*rows=|Removed by Filter: )\d+/g)
      return counts.reduce((sum, count) => sum + Number(count), 0)
    },
  }

  it.runIf(isServer).each(orders)(
    'visits each row only a few times by a key on (%s)',
    async (order) => {
      const [target, db] = [await keyedBy(order, 5000), await database.connect()]
      const visits = await VISITS[family](db, () => scan({ ...target, ...job, db, batchSize: 100 }))
      await db.end()
      expect(visits / 5000).toBeLessThan(12)
    },
  )

  const staleTable = (count) =>
    createTable(
      database,
      times(count, () => underOld('x')),
    )

  it('migrates a row whose key moves behind it', async () => {
    const { table, target, read } = await staleTable(4)
    const { swap } = SqlTable.prototype
    vi.spyOn(SqlTable.prototype, 'swap').mockImplementation(async function (changes) {
      await database.run(`UPDATE ${table} SET id = 0 WHERE id = 4`)
      return swap.call(this, changes)
    })
    expect(await migrate({ ...target, ...job, batchSize: 2 })).toMatchObject({
      rows: 4,
      migrated: 4,
    })
    expect((await read()).map((v) => inspect(v).keyId)).toEqual(times(4, () => 'new'))
  })

  it('fails, and proves nothing, if paging passes a row by', async () => {
    const { target, set } = await staleTable(4)
    await set(2, null)
    const { page } = SqlTable.prototype
    vi.spyOn(SqlTable.prototype, 'page').mockImplementation(async function (...given) {
      return (await page.apply(this, given)).filter(({ key }) => key[0] !== '3')
    })
    await rejects(
      migrate({ ...target, ...job }),
      'DATABASE_ERROR',
      /fewer rows than the database counts/,
    )
    expect(await scan({ ...target, ...job })).toMatchObject({
      stale: 0,
      unusedKeys: [],
      noProof: { code: 'COUNT_DIFFERS' },
    })
  })

  it.skipIf(family === 'sqlite')('refuses a range of another kind of key', async () => {
    const { target } = await staleTable(1)
    const range = { after: [{ hex: '00' }] }
    await rejects(migrate({ ...target, ...job, range }), 'INVALID_ARGUMENT', /does not fit/)
  })

  it.runIf(family === 'mysql')('refuses a key that does not survive being sent back', async () => {
    const { table, target } = await createTable(database, [], { id: 'varchar(4) CHARSET cp1251' })
    await database.run(`INSERT INTO ${table} VALUES (_binary x'6198', 'x')`)
    await rejects(scan({ ...target, ...job }), 'DATABASE_ERROR', /does not read back/)
    await rejects(
      splitRanges({ ...target, rowsPerRange: 1 }),
      'DATABASE_ERROR',
      /does not read back/,
    )
  })

  it.runIf(hasIcu)("uses the key's index for pages and for writes", async () => {
    await database.runAll(
      'CREATE TABLE large (a handle, b text COLLATE ext.lax, v text, PRIMARY KEY (a, b))',
      `INSERT INTO large SELECT 'k' || g, g, CASE WHEN g % 5000 < 2 THEN '${underOld('x')}' END FROM generate_series(1, 20000) AS g`,
      'ANALYZE large',
    )
    const client = await database.connect()
    const query = vi.spyOn(client, 'query')
    await migrate({ db: client, table: 'large', column: 'v', ...job })
    const statements = query.mock.calls.filter(([sql]) => /"large"/.test(sql) && !/count/.test(sql))
    expect(statements.some(([sql]) => sql.startsWith('UPDATE'))).toBe(true)
    for (const [sql, parameters] of statements) {
      const { rows } = await client.query(`EXPLAIN ${sql}`, parameters)
      expect(JSON.stringify(rows)).not.toMatch(/Seq Scan on large/)
    }
    await client.end()
  })

  it.runIf(hasIcu)('does not scan a middling table for a full batch', async () => {
    const { table, target } = await staleTable(3000)
    await database.run(`ANALYZE ${table}`)
    const db = await database.connect()
    const query = vi.spyOn(db, 'query')
    await migrate({ ...target, ...job, db })
    const batches = query.mock.calls.filter(
      ([sql]) => sql.includes('unnest') && sql.includes(table),
    )
    const plans = []
    for (const [sql, parameters] of batches)
      plans.push(await db.query(`EXPLAIN ${sql}`, parameters))
    await db.end()
    expect(plans).not.toEqual([])
    expect(JSON.stringify(plans)).not.toContain(`Seq Scan on ${table}`)
  })

  it.runIf(isServer)('seeks to a page by all the parts of a key', async () => {
    await database.runAll(
      'CREATE TABLE sought (a varchar(9), b int, v text, PRIMARY KEY (a, b))',
      `INSERT INTO sought VALUES ${times(5000, (i) => `('same', ${i}, NULL)`)}`,
      family === 'mysql' ? 'ANALYZE TABLE sought' : 'ANALYZE sought',
    )
    const client = await database.connect()
    const send = family === 'mysql' ? 'execute' : 'query'
    const { mock } = vi.spyOn(client, send)
    await withTable(client, 'sought', ['v'], {}, (opened) =>
      opened.page({ after: ['same', '4000'], through: ['same', '4010'] }, 5),
    )
    const [statement, parameters] = mock.calls.findLast(([one]) => /LIMIT 5/.test(one.sql ?? one))
    const plan = await client[send](
      `EXPLAIN ${name === 'MySQL' ? 'FORMAT = TRADITIONAL' : ''} ${statement.sql ?? statement}`,
      parameters,
    )
    await client.end()
    if (family === 'mysql') {
      expect(plan[0]).toMatchObject([{ type: 'range', key: 'PRIMARY' }])
      expect(Number(plan[0][0].rows)).toBeLessThan(20)
    } else expect(JSON.stringify(plan.rows)).toMatch(/Index Cond: [^"]*ROW[^"]* >= ROW[^"]* <= ROW/)
  })
})

it.each([
  ['a text, b int', 'PRIMARY KEY (a, b))'],
  ['a text COLLATE NOCASE, b int', 'PRIMARY KEY (a, b))'],
  ['a text, b int', 'PRIMARY KEY (a, b)) WITHOUT ROWID'],
  ['a text, b int', 'PRIMARY KEY (a COLLATE NOCASE, b))'],
])('SQLite seeks to a page of (%s, %s', async (columns, key) => {
  const db = new Sqlite(':memory:')
  db.exec(`CREATE TABLE t (${columns}, v text, ${key}`)
  const { mock } = vi.spyOn(db, 'prepare')
  await withTable(db, 't', ['v'], {}, (opened) =>
    opened.page({ after: ['a', '1'], through: ['b', '2'] }, 5),
  )
  const [sql] = mock.calls.findLast(([one]) => /LIMIT 5/.test(one))
  const plan = db.prepare(`EXPLAIN QUERY PLAN ${sql}`).all('a', '1', 'a', '1', 'b', '2')
  expect(plan.map(({ detail }) => detail)).toEqual([
    expect.stringMatching(/^SEARCH .*\(\(a,b\)>\(\?,\?\) AND \(a,b\)<\(\?,\?\)\)/),
  ])
})

it('SQLite seeks to a page of a key with a descending part, and sorts nothing', async () => {
  const sent = []
  const db = new Sqlite(':memory:', { verbose: (sql) => sent.push(sql) })
  db.exec(`CREATE TABLE t (a int, b int, v text, PRIMARY KEY (a, b DESC));
    INSERT INTO t VALUES ${times(20, (i) => `(1, ${i}, NULL)`)}`)
  const rows = await withTable(db, 't', ['v'], {}, (opened) =>
    opened.page({ after: ['1', '9'] }, 2),
  )
  expect(rows.map(({ key }) => key[1])).toEqual(['8', '7'])
  const sql = sent.findLast((one) => /LIMIT 2/.test(one))
  expect(
    db
      .prepare(`EXPLAIN QUERY PLAN ${sql}`)
      .all()
      .map(({ detail }) => detail),
  ).toEqual([expect.stringMatching(/^SEARCH .*\(a=\? AND b<\?\)/)])
})
