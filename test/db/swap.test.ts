import Sqlite from 'better-sqlite3'
import { describe, expect, it } from 'vitest'
import { migrate } from '../../src/jobs/index.js'
import { withStore } from '../../src/stores/open.js'
import { createTable, DATABASES } from '../support/databases.js'
import { folderWith } from '../support/folder.js'
import { context, job, keyring, times, useDatabase } from './support.js'

describe.each(DATABASES)('swapping cells on $name', ({ open, family, binary }) => {
  const database = useDatabase(open)
  const withTable = (table, columns, use) =>
    withStore(database.connection, 'write', async (store) =>
      use(await store.table({ table }, columns)),
    )

  it('writes any number of columns, only where all still hold what they did', async () => {
    const { table, read } = await createTable(
      database,
      times(250, () => 'a'),
      { more: `, w text, b ${binary}` },
    )
    await withTable(table, ['v', 'w', 'b'], async (opened) => {
      const rows = await opened.page({}, 1000)
      expect(rows[0]).toEqual({ key: ['1'], cells: ['a', null, null] })
      await database.run(`UPDATE ${table} SET w = '' WHERE id = 1`)
      const cellsOf = (i) => [
        i % 2 ? 'a' : null,
        i % 3 ? `é${i}` : null,
        i % 5 ? Uint8Array.of(i) : null,
      ]
      const results = await opened.swap(
        rows.map(({ key, cells }, i) => ({ key, before: cells, after: cellsOf(i) })),
      )
      expect(results).toEqual(times(250, (i) => (i === 0 ? 'changed' : 'written')))
      const expected = times(250, (i) => (i === 0 ? ['a', '', null] : cellsOf(i)))
      for (const [at, column] of ['v', 'w', 'b'].entries())
        expect(await read(column)).toEqual(expected.map((cells) => cells[at]))
    })
  })

  it.runIf(family !== 'mysql')('does not name a cell that stays as it is', async () => {
    const { table } = await createTable(database, ['a'], { more: ', w text' })
    await database.runAll(
      ...(family === 'sqlite'
        ? [
            `CREATE TRIGGER untouched BEFORE UPDATE OF v ON ${table} BEGIN SELECT RAISE(ABORT, 'no'); END`,
          ]
        : [
            "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''no''; END'",
            `CREATE TRIGGER untouched BEFORE UPDATE OF v ON ${table} FOR EACH ROW EXECUTE FUNCTION refuse()`,
          ]),
    )
    await withTable(table, ['v', 'w'], async (opened) => {
      const change = (before, after) => opened.swap([{ key: ['1'], before, after }])
      expect(await change(['a', null], ['a', 'b'])).toEqual(['written'])
      expect(await change(['a', 'b'], ['c', 'b'])).toMatchObject([{ code: 'DATABASE_ERROR' }])
    })
  })

  it('keeps a byte order mark that the driver would drop', async () => {
    const { table, target, read } = await createTable(database, [])
    await database.run(`INSERT INTO ${table} VALUES (1, '\ufeffa')`)
    await migrate({ ...target, ...job, journal: folderWith().path('journal') })
    expect(keyring.decryptSync((await read())[0], { context })).toBe('\ufeffa')
  })
})

it.each([
  ['UTF-8', '61e9'],
  ['UTF-16le', '00d86100'],
  ['UTF-16be', 'd8000061'],
])('leaves text that is ill-formed in %s as it is', async (encoding, hex) => {
  const db = new Sqlite(':memory:')
  db.pragma(`encoding = '${encoding}'`)
  db.exec(`CREATE TABLE t (id text PRIMARY KEY, v text);
    INSERT INTO t VALUES ('é', 'Zoë 🔐'), ('bad', CAST(x'${hex}' AS text))`)
  const stored = (id) => db.prepare('SELECT v, hex(v) AS hex FROM t WHERE id = ?').get(id)
  const before = stored('bad')
  const report = await migrate({
    db,
    table: 't',
    column: 'v',
    ...job,
    journal: folderWith().path('journal'),
  })
  expect(report).toMatchObject({ database: ':memory:', migrated: 1, failures: [{ key: ['bad'] }] })
  expect([stored('bad'), keyring.decryptSync(stored('é').v, { context })]).toEqual([
    before,
    'Zoë 🔐',
  ])
})
