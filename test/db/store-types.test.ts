import fc from 'fast-check'
import { describe, expect, it } from 'vitest'
import { plan } from '../../src/jobs/index.js'
import { isSameJson } from '../../src/stores/store.js'
import { createTable, DATABASES } from '../support/databases.js'
import { rejects, SEED } from '../support/helpers.js'
import { planning } from './plan-support.js'
import { changesOf, codesOf, withTable } from './store-support.js'
import { useDatabase } from './support.js'

const UUID = '0b7e7dee-87b4-4c5e-9a0c-3f1d2c4b5a69'

/** A type, a literal, and its text. */
const SERVERS = [
  ['bigint', '-9007199254740993', '-9007199254740993'],
  ['decimal(30, 2)', '12345678901234567890.5', '12345678901234567890.50'],
  ['double precision', '0.30000000000000004', '0.30000000000000004'],
  ['float4', '0.1', '0.1'],
  ['uuid', `'${UUID}'`, UUID],
  ['date', "'2020-02-01'", '2020-02-01'],
  ['time', "'10:00'", '10:00:00'],
]
const SPELLINGS = {
  postgres: [
    ...SERVERS,
    ['boolean', 'true', 'true'],
    ['mood', "'sad'", 'sad'],
    ['birthday', "'2020-02-01'", '2020-02-01'],
    ['float4', '1.2345678', '1.2345678'],
    ['timestamp', "'2020-02-01 10:00:00.123456'", '2020-02-01T10:00:00.123456'],
    ['timestamptz', "'2020-02-01 10:00:00.5+02'", '2020-02-01T08:00:00.5+00:00'],
    ['timestamptz', "'0044-03-15 10:00Z BC'", '0044-03-15T10:00:00+00:00 BC'],
    ['timestamptz', "'infinity'", 'infinity'],
    ['interval', "'14 months -3 days 25:00:01.5'", 'P1Y2M-3DT25H0M1.5S'],
    ['float8', '1e23', '1e+23'],
    ['inet', "'203.0.113.7'", '203.0.113.7'],
    ['money', '1234.5', '1234.50'],
    ['daterange', "'[2020-02-01,2020-03-01)'", '[2020-02-01,2020-03-01)'],
    ['date[]', "'{2020-02-01}'", '["2020-02-01"]'],
  ],
  mysql: [
    ...SERVERS,
    ['boolean', 'true', '1'],
    ["enum('glad', 'sad')", "'sad'", 'sad'],
    ['int(5) zerofill', '7', '7'],
    ['bigint unsigned', '18446744073709551615', '18446744073709551615'],
    ['bit(3)', '5', '5'],
    ['float', '16777216', '16777216'],
    ['datetime(6)', "'2020-02-01 10:00:00.123456'", '2020-02-01T10:00:00.123456'],
    ['timestamp(1) NULL', 'FROM_UNIXTIME(1580544000.5)', '2020-02-01T08:00:00.5+00:00'],
    ['timestamp NULL', '0', '0000-00-00T00:00:00'],
    ['point', 'POINT(1, 2)', 'POINT(1 2)'],
  ],
  sqlite: [
    ['integer', '-9007199254740993', '-9007199254740993'],
    ['real', '0.30000000000000004', 0.30000000000000004],
  ],
}
const ODD_SETTINGS = {
  postgres: [
    "DateStyle = 'SQL, DMY'",
    "TimeZone = 'Asia/Kolkata'",
    'extra_float_digits = -3',
    'IntervalStyle = sql_standard',
  ],
  mysql: ["time_zone = '+05:30'"],
  sqlite: [],
}

const AS_SHOWN = [
  ['inet', '203.0.113.7'],
  ['inet', '2001:db8::1'],
  ['inet', '10.0.0.1/8'],
  ['address', '203.0.113.7'],
  ['cidr', '10.0.0.1'],
  ['macaddr', '08-00-2B-01-02-03'],
  ['xml', '<?xml version="1.0"?><a/>'],
  ['"char"', 'x'],
  ['name', ''],
  ['bit(3)', '101'],
  ['point', '(0.1,2)'],
  ['int4range', '[1,5]'],
  ['tsvector', 'b a'],
  ['timetz', '10:00+02'],
  ['regclass', 'pg_class'],
  ['pair', '(,)'],
  ['pair', '(1,203.0.113.7)'],
]

const DOUBLES = [
  ...[0.1, 1 / 3, 100, 1e23, -1e23, 5e-324, Number.MAX_VALUE, 2 ** 53, 2 ** 60, 1e-7],
  ...fc.sample(fc.double({ noNaN: true, noDefaultInfinity: true }), { seed: SEED, numRuns: 100 }),
  ...Array.from({ length: 200 }, (_, i) => ((i + 1) / 7) * 10 ** ((i % 40) - 15)),
  ...Array.from({ length: 100 }, (_, i) => 2 ** (54 + (i % 8)) * (1 + i / 101)),
].filter((value) => value !== 0)

const cellsOf = async (opened) => (await opened.page({}, 100)).map(({ cells }) => cells[0])

describe.each(DATABASES)('the columns of $name', ({ open, family, isServer, name, uuid }) => {
  const database = useDatabase(async () => {
    const opened = await open()
    const types = [
      "CREATE TYPE mood AS ENUM ('sad', 'glad')",
      'CREATE DOMAIN birthday AS date',
      'CREATE DOMAIN settings AS jsonb',
      'CREATE DOMAIN address AS inet',
      'CREATE TYPE pair AS (n int, ip inet)',
    ]
    for (const sql of family === 'postgres' ? types : []) await opened.run(sql)
    return opened
  })
  const withColumn = (table, use) => withTable(database.connection, table, ['v'], {}, use)
  const put = async (opened, make) =>
    codesOf(await opened.swap(changesOf(await opened.page({}, 100), make)))

  it.each(SPELLINGS[family].filter(([type]) => type !== 'uuid' || uuid === type))(
    'spell %s %s the same in any session',
    async (type, literal, text) => {
      await database.runAll(
        'DROP TABLE IF EXISTS typed',
        `CREATE TABLE typed (id int PRIMARY KEY, v ${type})${family === 'sqlite' ? ' STRICT' : ''}`,
        `INSERT ${family === 'mysql' ? 'IGNORE' : ''} INTO typed VALUES (1, ${literal}), (2, NULL)`,
      )
      await rejects(withColumn('typed', cellsOf), 'INVALID_ARGUMENT', /everseal plan/)
      const db = isServer ? await database.connect() : database.connection
      for (const setting of ODD_SETTINGS[family]) await db.query(`SET ${setting}`)
      await withTable(db, 'typed', ['v'], { anyType: true }, async (opened) => {
        expect([opened.columns[0].holds, await cellsOf(opened)]).toEqual(['other', [text, null]])
        if (type === 'boolean') expect(opened.columns[0].booleans?.[1] ?? '1').toBe(text)
        await rejects(put(opened), 'INVALID_ARGUMENT', /only be read/)
      })
      if (isServer) await db.end()
      else if (family === 'postgres') await db.query('RESET ALL')
    },
  )

  it.runIf(family === 'postgres' && isServer).each(AS_SHOWN)(
    'turn %s %j into the text that the server sends',
    async (v, literal) => {
      const { table, read } = await createTable(database, [literal, null], { v })
      const { rows } = await database.connection.query({
        text: `SELECT v FROM ${table} ORDER BY id`,
        types: { getTypeParser: () => String },
      })
      const { fields } = await planning(database).carryOut({ [table]: { v: {} } })
      expect((await read()).map((cell) => fields[table].v.decryptSync(cell))).toEqual([
        rows[0].v,
        null,
      ])
    },
  )

  it.each([
    [family === 'sqlite' ? 'real' : 'double precision', DOUBLES],
    ...(family === 'mysql' ? [['double(40, 20)', [0.1, 1 / 3, 1234.56, 1e15 / 7]]] : []),
  ])('take every number of type %s as exact', async (v, values) => {
    const { table, read } = await createTable(database, values, { v })
    const stored = await read()
    const { fields } = await planning(database).carryOut({ [table]: { v: { type: 'number' } } })
    expect((await read()).map((cell) => fields[table].v.decryptSync(cell))).toEqual(stored)
  })

  it.runIf(family === 'sqlite')('plan for every REAL of a STRICT table', async () => {
    await database.run('CREATE TABLE reals (id integer PRIMARY KEY, v real) STRICT')
    for (const value of DOUBLES) await database.run('INSERT INTO reals (v) VALUES (?)', [value])
    const { columns } = await plan(planning(database).jobOf({ reals: { v: { type: 'number' } } }))
    expect(columns).toMatchObject([{ rows: DOUBLES.length, legacy: DOUBLES.length, unreadable: 0 }])
  })

  it.runIf(name === 'MySQL')('refuse a number that a document would round', async () => {
    const { table } = await createTable(database, ['[1]'], { v: 'json' })
    await withColumn(table, async (opened) => {
      for (const text of ['[12345678901234567890.1]', 'no document'])
        expect(await put(opened, () => text)).toEqual(['DATABASE_ERROR'])
      expect(await put(opened, () => '[9007199254740993]')).toEqual(['written'])
      expect(await cellsOf(opened)).toEqual(['[9007199254740993]'])
    })
  })

  it.each(
    family === 'postgres' ? ['json', 'jsonb', 'settings'] : name === 'MariaDB' ? ['json'] : [],
  )('keep every digit of a %s document', async (v) => {
    const before = '{"z":  12345678901234567890.10, "a":"\\u00e9"}'
    const after = '{"z":  12345678901234567891e1, "a":"x"}'
    const { table } = await createTable(database, [], { v })
    await database.run(
      `INSERT INTO ${table} VALUES (1, '${family === 'mysql' ? before.replace('\\', '\\\\') : before}')`,
    )
    const [first, second] =
      v === 'json'
        ? [before, after]
        : ['{"a": "é", "z": 12345678901234567890.10}', '{"a": "x", "z": 123456789012345678910}']
    await withColumn(table, async (opened) => {
      expect([opened.columns[0].holds, await cellsOf(opened)]).toEqual(['json', [first]])
      expect(await opened.swap([{ key: ['1'], before: [` ${first}`], after: [after] }])).toEqual([
        'changed',
      ])
      expect(await put(opened, () => 'no document')).toEqual(['DATABASE_ERROR'])
      expect(await put(opened, () => after)).toEqual(['written'])
      expect(await cellsOf(opened)).toEqual([second])
    })
  })

  it.runIf(family === 'postgres')(
    'show a trigger that changes the last digit of a jsonb number',
    async () => {
      const { table } = await createTable(database, [], { v: 'jsonb' })
      await database.runAll(
        `INSERT INTO ${table} VALUES (1, '{}')`,
        "CREATE FUNCTION rounded() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN NEW.v = '[9007199254740992]'; RETURN NEW; END$$",
        `CREATE TRIGGER rounded BEFORE UPDATE ON ${table} FOR EACH ROW EXECUTE FUNCTION rounded()`,
      )
      await withColumn(table, async (opened) => {
        expect(await put(opened, () => '[9007199254740993]')).toEqual(['DATABASE_ERROR'])
        expect(await cellsOf(opened)).toEqual(['{}'])
      })
    },
  )

  describe.runIf(family === 'sqlite')('that hold numbers', () => {
    it.each([
      ['', [5n, 5, '5', -(2n ** 63n), 0.1 + 0.2, Number.POSITIVE_INFINITY]],
      ['integer', [2n ** 53n + 1n, 1.5]],
      ['real', [5, 1e300]],
    ])('get back their storage class in a column of type %j', async (v, values) => {
      const { table } = await createTable(database, values, { v })
      await withColumn(table, async (opened) => {
        expect(await cellsOf(opened)).toEqual(values)
        expect(await put(opened)).toEqual(values.map(() => 'written'))
        expect(await put(opened, ({ key }) => values[key[0] - 1])).toEqual(
          values.map(() => 'written'),
        )
        expect(await cellsOf(opened)).toEqual(values)
      })
    })

    it.each([
      [
        'integer',
        { 5: 5n, '-9007199254740993': -9007199254740993n, 1.5: 1.5 },
        ['007', '+5', ' 5', '5.0', '1e3', '1.50', '99999999999999999999'],
      ],
      ['real', { 5: 5, '5.0': 5, 0.1: 0.1 }, ['9007199254740993', '0.10', '0.1000000000000000001']],
    ])('take only text that a column of type %j spells the same', async (v, kept, altered) => {
      const texts = [...Object.keys(kept), ...altered]
      const { table } = await createTable(
        database,
        texts.map(() => 'x'),
        { v },
      )
      await withColumn(table, async (opened) => {
        expect(await put(opened, ({ key }) => texts[key[0] - 1])).toEqual(
          texts.map((text) => (text in kept ? 'written' : 'DATABASE_ERROR')),
        )
        expect(await cellsOf(opened)).toEqual(texts.map((text) => kept[text] ?? 'x'))
      })
    })
  })

  describe.runIf(family === 'mysql')('with quirks of their own', () => {
    it('keep the time of the last real update', async () => {
      const more =
        ", at timestamp(3) NOT NULL DEFAULT '2020-01-01' ON UPDATE CURRENT_TIMESTAMP(3), never datetime ON UPDATE NOW()"
      const { table, read } = await createTable(database, ['a'], { more })
      const before = await read('at')
      expect(await withColumn(table, (opened) => put(opened))).toEqual(['written'])
      expect([await read('at'), await read('never')]).toEqual([before, [null]])
    })

    it('name the grant that keeping that time needs', async () => {
      const more = ', at timestamp NULL ON UPDATE NOW()'
      const { table } = await createTable(database, ['a'], { more })
      const user = `${table}@'127.0.0.1'`
      await database.runAll(
        `CREATE USER ${user}`,
        `GRANT SELECT, UPDATE (v) ON ${table} TO ${user}`,
      )
      const write = () =>
        withTable(database.url.replace('root', table), table, ['v'], {}, (opened) => put(opened))
      const { message } = await rejects(write(), 'DATABASE_ERROR', /ON UPDATE.*UPDATE \(`at`\)/)
      await database.run(`${/GRANT.*`/.exec(message)[0]} TO ${user}`)
      expect(await write()).toEqual(['written'])
      await database.run(`DROP USER ${user}`)
    })

    it('name a failed CHECK as that', async () => {
      const { table } = await createTable(database, ['a'], {
        more: ', CONSTRAINT short CHECK (length(v) < 3)',
      })
      const [refusal] = await withColumn(table, async (opened) =>
        opened.swap(changesOf(await opened.page({}, 1))),
      )
      expect(refusal.message).toMatch(/\(error \d+, CHECK constraint "short"\)/)
    })

    it.each([
      ['latin1', 'José 日', 'José € Ã'],
      ['cp1251', 'Анна', 'Пётр'],
    ])('tell UTF-8 that is kept as %s', async (charset, misfiled, proper) => {
      const { table } = await createTable(database, ['plain', proper], {
        v: `text CHARSET ${charset}`,
      })
      await database.run(
        `INSERT INTO ${table} VALUES (3, x'${Buffer.from(misfiled).toString('hex')}')`,
      )
      await withColumn(table, async (opened) => {
        const cells = await cellsOf(opened)
        expect([cells[1], cells.map(opened.columns[0].isGarbled)]).toEqual([
          proper,
          [false, false, true],
        ])
      })
    })

    it('do not read a byte that is no character as a question mark', async () => {
      const { table } = await createTable(database, ['a?'], { v: 'text CHARSET cp1251' })
      await database.run(`INSERT INTO ${table} VALUES (2, _binary x'6198')`)
      expect(await withColumn(table, cellsOf)).toEqual(['a?', undefined])
    })
  })

  it.runIf(family === 'postgres' && isServer).each([
    ['LATIN1', ['é', 'Ã©'], [false, true]],
    ['LATIN2', ['é', 'ĂŠ'], [false, true]],
    ['LATIN9', ['é', 'Ã©'], [false, true]],
    ['WIN1250', ['é', 'Ă©'], [false, true]],
    ['WIN1251', ['й', 'Г©'], [false, true]],
    ['WIN1252', ['é', 'Ã©'], [false, true]],
    ['SQL_ASCII', [undefined, 'é'], [undefined, undefined]],
  ])('tell UTF-8 in a database in %s', async (encoding, texts, garbled) => {
    const other = await open(`ENCODING '${encoding}' LOCALE 'C' TEMPLATE template0`)
    const { table } = await createTable(other, [])
    await other.run(`INSERT INTO ${table} VALUES (1, E'\\xe9'), (2, E'\\xc3\\xa9')`)
    await withTable(other.url, table, ['v'], {}, async (opened) => {
      const cells = await cellsOf(opened)
      expect([cells, cells.map((cell) => opened.columns[0].isGarbled?.(cell))]).toEqual([
        texts,
        garbled,
      ])
    }).finally(other.close)
  })
})

it.each([
  ['{"a":1,"b":[1e2,-0,0.50]}', '{"b": [100, 0, 0.5], "a": 1}', true],
  ['["\\u00e9\\"1"]', '["é\\"1"]', true],
  ['[1]', '["1"]', false],
  ['[1]', '["n0.1e1"]', false],
  ['[10]', '[1]', false],
  ['[0.01]', '[0.1]', false],
  ['[-1]', '[1]', false],
  ['["1.0"]', '["1"]', false],
  ['[1,2]', '[2,1]', false],
  ['{"__proto__":1}', '{}', false],
])('compares the documents %s and %s', (a, b, isSame) => {
  expect(isSameJson(a, b)).toBe(isSame)
})
