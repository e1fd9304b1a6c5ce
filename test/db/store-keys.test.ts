import { describe, expect, it } from 'vitest'
import { createTable, DATABASES } from '../support/databases.js'
import { rejects } from '../support/helpers.js'
import { changesOf, codesOf, withTable } from './store-support.js'
import { useDatabase } from './support.js'

const NO_KEYS = {
  postgres: [
    'CREATE UNIQUE INDEX i ON heap (a) WHERE a > 0',
    'CREATE UNIQUE INDEX i ON heap (a, lower(b))',
    'ALTER TABLE heap ADD UNIQUE (a) DEFERRABLE',
    'ALTER TABLE heap ADD g text NOT NULL GENERATED ALWAYS AS (lower(v)) STORED UNIQUE',
    "CREATE UNIQUE INDEX i ON heap (a); UPDATE pg_index SET indisvalid = false WHERE indexrelid = 'i'::regclass",
  ],
  mysql: ['CREATE UNIQUE INDEX i ON heap (b(2))'],
  MySQL: [
    'CREATE UNIQUE INDEX i ON heap (a, (lower(b)))',
    'CREATE UNIQUE INDEX j ON heap (v); CREATE UNIQUE INDEX i ON heap (a) INVISIBLE',
  ],
  MariaDB: [
    'CREATE UNIQUE INDEX i USING HASH ON heap (b)',
    'CREATE UNIQUE INDEX j ON heap (v); CREATE UNIQUE INDEX i ON heap (a) IGNORED',
  ],
  sqlite: [
    'CREATE UNIQUE INDEX i ON heap (a) WHERE a > 0',
    'CREATE UNIQUE INDEX i ON heap (a, lower(b))',
  ],
}

describe.each(DATABASES)('the unique keys of $name', ({ open, family, name }) => {
  const database = useDatabase(open)
  const heap = (...statements) =>
    database.runAll(
      'DROP TABLE IF EXISTS heap',
      'CREATE TABLE heap (n int, v varchar(99) NOT NULL, a int NOT NULL, b varchar(9) NOT NULL, c int NOT NULL)',
      "INSERT INTO heap VALUES (1, 'x', 10, 'b', 1), (NULL, 'y', 9, 'a', 2), (NULL, 'z', 11, 'c', 3)",
      ...statements,
    )
  const withHeap = (use) => withTable(database.connection, 'heap', ['v'], {}, use)
  const keysOf = ({ keys, rivalKeys }) => [keys.map(({ name }) => name), ...rivalKeys]

  it('serve where there is no primary key', async () => {
    await heap('CREATE UNIQUE INDEX i ON heap (b, a)')
    await withHeap(async (opened) => {
      const rows = await opened.page({ after: ['a', '9'] }, 9)
      expect(rows.map(({ key }) => key)).toEqual([
        ['b', '10'],
        ['c', '11'],
      ])
      expect(await opened.swap(changesOf(rows))).toEqual(['written', 'written'])
    })
    expect(await database.run('SELECT v FROM heap ORDER BY c')).toEqual([
      { v: 'new b,10' },
      { v: 'y' },
      { v: 'new c,11' },
    ])
  })

  it('are chosen by their columns, and not by their names or ages', async () => {
    for (const order of [
      ['c', 'b', 'a, c'],
      ['a, c', 'b', 'b', 'c'],
    ]) {
      await heap(...order.map((columns, i) => `CREATE UNIQUE INDEX i${i} ON heap (${columns})`))
      expect(await withHeap(keysOf)).toEqual([['b'], ['c'], ['a', 'c']])
    }
  })

  it('give way to a primary key', async () => {
    await database.run('CREATE TABLE keyed (a int NOT NULL UNIQUE, v text, id integer PRIMARY KEY)')
    expect(await withTable(database.connection, 'keyed', ['v'], {}, keysOf)).toEqual([['id']])
  })

  it.each([
    'CREATE INDEX i ON heap (a)',
    'CREATE UNIQUE INDEX i ON heap (a, n)',
    'CREATE UNIQUE INDEX i ON heap (a, v)',
    ...NO_KEYS[family],
    ...(NO_KEYS[name] ?? []),
  ])('do not serve after %s', async (sql) => {
    await heap(...sql.split('; '))
    await rejects(withHeap(keysOf), 'INVALID_ARGUMENT', /no primary key.*unique key/)
  })

  it('report a duplicate with the other row, even one outside the filter', async () => {
    const { table, read } = await createTable(database, ['a', 'b', 'c', 'secret'], {
      v: 'varchar(99) UNIQUE',
      more: ', w int',
    })
    await database.run(`UPDATE ${table} SET w = 1 WHERE id = 4`)
    const results = await withTable(
      database.connection,
      table,
      ['v'],
      { where: { w: null } },
      async (opened) =>
        opened.swap(
          changesOf(await opened.page({}, 9), ({ key }) => (key[0] === '1' ? 'secret' : 'twin')),
        ),
    )
    expect(results).toMatchObject([
      {
        code: 'DUPLICATE',
        otherKey: ['4'],
        message: expect.stringMatching(/rotation lets duplicates in/),
      },
      'written',
      { code: 'DUPLICATE', otherKey: ['2'] },
    ])
    expect(JSON.stringify(results)).not.toMatch(/secret|twin/)
    expect(await read()).toEqual(['a', 'twin', 'c', 'secret'])
  })

  it("report a duplicate token within a composite key's tenant", async () => {
    const token = family === 'mysql' ? 'varchar(9) COLLATE latin1_bin' : 'text'
    const more = `, tenant int, token ${token}, CONSTRAINT per_tenant UNIQUE (tenant, token)`
    const { table } = await createTable(database, [], { v: 'varchar(9) UNIQUE', more })
    await database.run(
      `INSERT INTO ${table} VALUES (1, 'a', 1, 'new'), (2, 'b', 2, 'new'), (3, 'c', 2, 'old'), (4, 'd', 3, 'old')`,
    )
    const results = await withTable(
      database.connection,
      table,
      ['v', 'token'],
      {},
      async (opened) => {
        const rows = await opened.page({ after: ['2'] }, 9)
        return opened.swap(
          rows.map(({ key, cells }) => ({ key, before: cells, after: [key[0], 'new'] })),
        )
      },
    )
    expect(results).toMatchObject([{ code: 'DUPLICATE', otherKey: ['2'] }, 'written'])
  })

  it('report a duplicate without blaming a row, where the index is not on whole columns', async () => {
    const { table } = await createTable(database, ['a', 'b'])
    await database.run(
      `CREATE UNIQUE INDEX start ON ${table} (${family === 'mysql' ? 'v(3)' : 'substr(v, 1, 3)'})`,
    )
    const results = await withTable(database.connection, table, ['v'], {}, async (opened) =>
      opened.swap(changesOf(await opened.page({}, 9))),
    )
    expect([codesOf(results), results[1].otherKey]).toEqual([['written', 'DUPLICATE'], undefined])
    expect(results[1].message).toMatch(/only a prefix or an expression/)
  })

  it.runIf(family === 'postgres')('pass by rows that a partial index leaves out', async () => {
    const { table } = await createTable(database, ['a', 'b'], { more: ', gone bool' })
    await database.runAll(
      `INSERT INTO ${table} VALUES (0, 'b', true)`,
      `CREATE UNIQUE INDEX ON ${table} (v) WHERE gone IS NULL`,
    )
    const change = { key: ['1'], before: ['a'], after: ['b'] }
    expect(
      await withTable(database.connection, table, ['v'], {}, (opened) => opened.swap([change])),
    ).toMatchObject([{ otherKey: ['2'] }])
  })
})
