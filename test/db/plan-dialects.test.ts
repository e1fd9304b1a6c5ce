// Schemas that only one of the databases can have.
import { describe, expect, it } from 'vitest'
import { plan } from '../../src/jobs/index.js'
import { DATABASES } from '../support/databases.js'
import { codesOf, kindsOf, planning, roomyTables, stepsOf } from './plan-support.js'
import { times, useDatabase } from './support.js'

const only = (wanted) => DATABASES.filter(({ family }) => family === wanted)
const messagesOf = (report) => stepsOf(report).map(({ message }) => message)

function reader(database) {
  return async (fields, table) => {
    const [row] = await database.run(`SELECT * FROM ${table}`)
    const entries = Object.entries(fields[table])
    return Object.fromEntries(entries.map(([name, field]) => [name, field.decryptSync(row[name])]))
  }
}

describe.each(only('postgres'))('plan on $name', ({ open }) => {
  const database = useDatabase(open)
  const { planOf, carryOut } = planning(database)
  const decrypted = reader(database)

  it("converts its own types, whatever the session's settings", async () => {
    const id = 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'
    await database.runAll(
      "CREATE TYPE mood AS ENUM ('sad', 'glad')",
      `CREATE TABLE kinds (id int PRIMARY KEY, u uuid DEFAULT gen_random_uuid(), m mood DEFAULT 'sad' CHECK (m <> 'sad'),
        at timestamptz, day date, j jsonb, ip inet, serial int GENERATED ALWAYS AS IDENTITY, f float8)`,
      `INSERT INTO kinds VALUES (1, '${id}', 'glad', '2020-06-01 12:00:00.5+02', '2020-02-01', '{"a": 1}', '10.0.0.1/8', DEFAULT, 0.30000000000000004)`,
    )
    const date = { type: 'date' }
    const kinds = {
      u: {},
      m: {},
      at: date,
      day: date,
      j: { type: 'json' },
      ip: {},
      serial: { type: 'integer' },
      f: { type: 'number' },
    }
    const { statements } = await planOf({ kinds })
    const settings =
      "SET LOCAL datestyle = 'SQL, DMY'; SET LOCAL timezone = 'Asia/Tokyo'; SET LOCAL extra_float_digits = 1;"
    await database.run(`DO $$ BEGIN ${settings} ${statements.join(' ')} END $$`)
    expect(await decrypted((await carryOut({ kinds })).fields, 'kinds')).toEqual({
      ...{ u: id, m: 'glad', at: new Date('2020-06-01T10:00:00.5Z'), day: new Date('2020-02-01') },
      ...{ j: { a: 1 }, ip: '10.0.0.1/8', serial: 1, f: 0.30000000000000004 },
    })
  })

  it("keeps comments, indexes, collations and a domain's NOT NULL", async () => {
    await database.runAll(
      'CREATE SCHEMA "Bill ing"',
      `CREATE DOMAIN "Bill ing".required AS text NOT NULL`,
      `CREATE DOMAIN "Bill ing".address AS "Bill ing".required CHECK (VALUE LIKE '%@%')`,
      "CREATE DOMAIN filled AS text CHECK (VALUE <> '')",
      "CREATE DOMAIN preset AS text DEFAULT 'none'",
      'CREATE TABLE "Bill ing".kept (id int PRIMARY KEY, a "Bill ing".address, b filled, c preset, d varchar(9) COLLATE "C")',
      'CREATE INDEX both_ ON "Bill ing".kept (a, d varchar_pattern_ops) WHERE d IS NOT NULL',
      `COMMENT ON COLUMN "Bill ing".kept.d IS 'a comment'`,
      `INSERT INTO "Bill ing".kept VALUES (1, 'a@b', 'b', 'c', 'd')`,
    )
    const catalogue = () =>
      database.run(`SELECT col_description(attrelid, attnum), attcollation, pg_get_indexdef('"Bill ing".both_'::regclass)
        FROM pg_attribute WHERE attrelid = '"Bill ing".kept'::regclass AND attname = 'd'`)
    const before = await catalogue()
    const report = await carryOut({ 'Bill ing.kept': { a: {}, b: {}, c: {}, d: {} } })
    expect(kindsOf(report)).toEqual(['a: type', 'c: type', 'd: widen'])
    expect(await catalogue()).toEqual(before)
    await expect(database.run('UPDATE "Bill ing".kept SET a = NULL')).rejects.toThrow(/null/)
  })

  it.each([
    ['view by_view', 'CREATE VIEW by_view AS SELECT v FROM $'],
    ['materialized view frozen', 'CREATE MATERIALIZED VIEW frozen AS SELECT v FROM $'],
    ['policy mine', 'CREATE POLICY mine ON $ USING (v IS NULL)'],
    [
      'trigger same',
      'CREATE TRIGGER same BEFORE UPDATE OF v ON $ FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()',
    ],
    [
      'generated column has',
      'ALTER TABLE $ ADD has boolean GENERATED ALWAYS AS (v IS NULL) STORED',
    ],
    ['index inverted', 'CREATE INDEX inverted ON $ USING gin (v)'],
    ['index "by_a"', "CREATE INDEX by_a ON $ ((v ->> 'a'))"],
    ['column whole', 'CREATE TABLE history (whole $)'],
  ])('names the %s that blocks a change, and prints no statement for it', async (name, sql) => {
    const table = `blocked_${name.replace(/\W/g, '')}`
    await database.runAll(
      `CREATE TABLE ${table} (id int PRIMARY KEY, v jsonb)`,
      sql.replace('$', table),
    )
    const report = await planOf({ [table]: { v: { type: 'json' } } })
    expect(report).toMatchObject({ ready: false, statements: [] })
    expect(messagesOf(report).at(-1)).toContain(`blocked by the ${name}`)
    await expect(database.run(`ALTER TABLE ${table} ALTER v TYPE text`)).rejects.toThrow()
  })

  it('names a partial index whose condition is the column', async () => {
    await database.runAll(
      'CREATE TABLE flags (id int PRIMARY KEY, v boolean)',
      'CREATE INDEX live ON flags (id) WHERE v',
    )
    const report = await planOf({ flags: { v: { type: 'boolean' } } })
    expect(report.statements).toEqual([])
    expect(messagesOf(report).at(-1)).toContain('blocked by the index "live"')
  })

  it('alters a partitioned table, and the checks of its partitions', async () => {
    await database.runAll(
      "CREATE TABLE parted (id int PRIMARY KEY, v varchar(9) CHECK (v LIKE 'a%')) PARTITION BY RANGE (id)",
      "CREATE TABLE part PARTITION OF parted (CHECK (v LIKE '%@')) DEFAULT",
      'CREATE INDEX ON parted (v)',
      "INSERT INTO parted VALUES (1, 'a@')",
    )
    expect(messagesOf(await planOf({ part: { v: {} } })).at(-1)).toContain('Declare the table')
    expect((await carryOut({ parted: { v: {} } })).statements).toHaveLength(3)
  })

  it('names an index that long envelopes would overflow', async () => {
    await database.runAll(
      'CREATE TABLE long (id int PRIMARY KEY, v text)',
      'CREATE INDEX sorted ON long (v)',
      "INSERT INTO long VALUES (1, repeat('a ', 1500))",
    )
    expect(messagesOf(await planOf({ long: { v: {} } }))).toEqual([
      expect.stringContaining('"sorted"'),
    ])
  })

  it('judges the checks of a document by the document', async () => {
    await database.runAll(
      `CREATE TABLE docs (id int PRIMARY KEY, v jsonb, CONSTRAINT own CHECK ((v ->> 'id')::int = id),
        CONSTRAINT shape CHECK (jsonb_typeof(v) = 'object'), CONSTRAINT pin CHECK (length(v ->> 'pin') = 4))`,
      `INSERT INTO docs VALUES (1, '{"id": 1, "pin": "1234"}'), (2, '{"id": 2, "pin": "4321"}')`,
    )
    const { statements } = await carryOut({ docs: { v: { paths: ['pin'] } } })
    expect(statements).toEqual(['ALTER TABLE "public"."docs" DROP CONSTRAINT "pin";'])
  })
})

describe.each(only('mysql'))('plan on $name', ({ open, name }) => {
  const createTable = roomyTables('mysql')
  const isMariaDb = name === 'MariaDB'
  const database = useDatabase(open)
  const { jobOf, planOf, carryOut } = planning(database)
  const decrypted = reader(database)
  const definitionOf = async (table) =>
    (await database.run(`SHOW CREATE TABLE ${table}`))[0]['Create Table']

  it("converts its own types, whatever the session's zone", async () => {
    const id = 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'
    await database.runAll(
      "SET time_zone = '+09:00'",
      `CREATE TABLE kinds (id int PRIMARY KEY, u ${isMariaDb ? 'uuid' : 'char(36)'}, m enum('sad', 'glad') NOT NULL DEFAULT 'sad', b bit(1),
        at timestamp(1) NOT NULL DEFAULT current_timestamp(1) ON UPDATE current_timestamp(1), local datetime, y year,
        z int(5) zerofill, f float, g float, n int AUTO_INCREMENT UNIQUE, raw binary(2))`,
      `INSERT INTO kinds VALUES (1, '${id}', 'glad', 1, '2020-06-01 12:00:00.5', '2020-02-01 03:04:05', 1999, 42, 0.1, 16777215, 3, x'ff')`,
    )
    const [date, integer] = [{ type: 'date' }, { type: 'integer' }]
    const kinds = {
      ...{ u: {}, m: {}, b: { type: 'boolean' }, at: date, local: date, y: integer, z: {} },
      ...{
        f: { type: 'number' },
        g: { type: 'number' },
        n: integer,
        raw: { type: 'bytes', output: 'bytes' },
      },
    }
    const { fields, statements } = await carryOut({ kinds })
    expect(statements.join()).not.toContain('glad')
    expect(await decrypted(fields, 'kinds')).toEqual({
      ...{ u: id, m: 'glad', b: true, at: new Date('2020-06-01T03:00:00.5Z') },
      ...{
        local: new Date('2020-02-01T03:04:05Z'),
        y: 1999,
        z: '42',
        f: 0.1,
        g: 16777215,
        n: 3,
        raw: Uint8Array.of(255, 0),
      },
    })
  })

  it('says again all that MODIFY would forget', async () => {
    // MySQL cannot rename a column that has a check.
    const was = isMariaDb ? 'was' : 'a'
    await database.runAll(
      `CREATE TABLE kept (id int PRIMARY KEY,
        ${was} varchar(9) CHARACTER SET latin1 COLLATE latin1_bin NOT NULL COMMENT 'it''s a \\\\ é' CHECK (${was} <> ''),
        b varchar(9) INVISIBLE, c text NOT NULL COMMENT 'wide' CHECK (c LIKE '%@%'))`,
      `ALTER TABLE kept RENAME COLUMN ${was} TO a`,
      "INSERT INTO kept (id, a, b, c) VALUES (1, 'é', 'b', '@')",
    )
    await carryOut({ kept: { a: {}, b: {}, c: {} } })
    const definition = await definitionOf('kept')
    expect(definition).toContain(
      `"a" longtext CHARACTER SET latin1 COLLATE latin1_bin NOT NULL COMMENT 'it''s a \\\\ é'`,
    )
    expect(definition.match(/CHECK \(+["`]./g)).toEqual([expect.stringMatching(/a$/)])
    expect(definition).toMatch(/"b" longtext .*INVISIBLE/)
    expect(definition).toMatch(/"c" longtext .*NOT NULL COMMENT 'wide'/)
  })

  // In that mode, MySQL itself cannot read a default that has an escape.
  it.each(isMariaDb ? ['', 'NO_BACKSLASH_ESCAPES'] : [''])(
    'keeps the defaults of documents, in the mode "%s"',
    async (mode) => {
      const document = `'{"pin": "1", "note": "it''s \\\\ é 😀"}'`
      await database.runAll(
        'DROP TABLE IF EXISTS preset',
        `CREATE TABLE preset (id int PRIMARY KEY, a varchar(40) DEFAULT ${document.replace('😀', '')},
        b varchar(40) DEFAULT ${isMariaDb ? "'{}'" : document}, c tinytext DEFAULT (concat('{"pin": "${isMariaDb ? 'é' : 'é 😀'}"}', '')))`,
        `INSERT INTO preset VALUES (1, DEFAULT, '{"pin": "1"}', json_object('pin', repeat('1 ', 110)))`,
        'INSERT INTO preset (id) VALUES (2)',
      )
      const defaults = () => database.run('SELECT a, b, c FROM preset WHERE id = 2')
      const before = await defaults()
      const db = await database.connect()
      await db.query(`SET sql_mode = '${mode}'`)
      const pin = { paths: ['pin'] }
      const { statements } = await plan({ ...jobOf({ preset: { a: pin, b: pin, c: pin } }), db })
      expect(statements).toHaveLength(3)
      for (const sql of statements) await db.query(sql)
      await db.end()
      await database.runAll('DELETE FROM preset', 'INSERT INTO preset (id) VALUES (2)')
      expect(await defaults()).toEqual(before)
    },
  )

  describe.runIf(isMariaDb)('with what its catalogue shows as question marks', () => {
    const defaultsOf = async (table, columns) => {
      await database.run(`INSERT INTO ${table} (id, v) VALUES (9, 'a@b')`)
      const list = columns.map((column) => `hex(${column})`)
      const [row] = await database.run(`SELECT ${list} FROM ${table} WHERE id = 9`)
      return Object.values(row)
    }

    it.each([
      ["varbinary(9) DEFAULT x'ff00275c80'", [], 'FF00275C80'],
      ["varbinary(9) NOT NULL DEFAULT x'ff00275c80'", ['a@b'], 'FF00275C80'],
      ["binary(3) DEFAULT x'fe'", ['a@b'], 'FE0000'],
      ["blob NOT NULL DEFAULT 'é😀'", [], 'C3A9F09F9880'],
      ["varchar(9) DEFAULT '😀''?'", [], 'F09F9880273F'],
      ["text DEFAULT '😀'", ['a@b'], 'F09F9880'],
    ])('keeps the default of %s, as its check is dropped', async (type, rows, hex) => {
      const more = `, w ${type} CHECK (v LIKE '%@%')`
      const { table } = await createTable(database, rows, { more })
      const { statements } = await carryOut({ [table]: { v: {} } })
      expect(statements).toEqual([expect.stringContaining('MODIFY `w`')])
      expect(await defaultsOf(table, ['w'])).toEqual([hex])
    })

    it('keeps the default of a column of tokens that it widens', async () => {
      const { table } = await createTable(database, [], {
        more: ", w varbinary(2) DEFAULT x'ff80'",
      })
      const report = await carryOut({ [table]: { v: { indexes: { w: { output: 'bytes' } } } } })
      expect(kindsOf(report)).toContain('w: widen')
      expect(await defaultsOf(table, ['w'])).toEqual(['FF80'])
    })

    it.each([
      ["varbinary(2) NOT NULL DEFAULT x'ff'", 'default'],
      ["varbinary(9) DEFAULT (concat('😀', ''))", 'default'],
      ["varbinary(9) CHECK (w <> '😀')", 'check'],
    ])('prints no statement for %s, which it cannot say again', async (type, what) => {
      const { table } = await createTable(database, [], { more: `, w ${type}` })
      const report = await planOf({ [table]: { v: { indexes: { w: { output: 'bytes' } } } } })
      expect(report.statements).toEqual([])
      expect(messagesOf(report)).toEqual([expect.stringContaining(`blocked by its ${what},`)])
    })
  })

  it.each([
    "varchar(500) DEFAULT ''",
    "varchar(500) DEFAULT 'NULL'",
    "varchar(500) DEFAULT (concat('a', 'b'))",
    "text DEFAULT ('a') COMMENT 'kept'",
    'timestamp NULL DEFAULT current_timestamp ON UPDATE current_timestamp',
  ])('drops the default of %s, and leaves NULL', async (v) => {
    const { table, read } = await createTable(database, [], { v })
    expect(kindsOf(await carryOut({ [table]: { v: {} } }))).toContain('v: default')
    await database.run(`INSERT INTO ${table} (id) VALUES (1)`)
    expect(await read()).toEqual([null])
    expect((await definitionOf(table)).includes('kept')).toBe(v.includes('kept'))
  })

  it('converts every timestamp in UTC, and leaves the session its zone', async () => {
    await database.runAll(
      "SET time_zone = '+09:00'",
      'CREATE TABLE moments (id int PRIMARY KEY, a timestamp NULL, b timestamp NULL)',
      "INSERT INTO moments VALUES (1, '2020-06-01 12:00:00', '2020-06-01 13:00:00')",
    )
    const { fields } = await carryOut({ moments: { a: { type: 'date' }, b: { type: 'date' } } })
    expect(await decrypted(fields, 'moments')).toEqual({
      a: new Date('2020-06-01T03:00Z'),
      b: new Date('2020-06-01T04:00Z'),
    })
    expect(await database.run('SELECT @@time_zone AS zone')).toEqual([{ zone: '+09:00' }])
  })

  it('keeps all of a JSON value, whatever its size and the character set of its table', async () => {
    const value = { text: '😀 '.repeat(20_000) }
    await database.run('CREATE TABLE western (id int PRIMARY KEY, v json) CHARACTER SET latin1')
    await database.run('INSERT INTO western VALUES (1, ?)', [JSON.stringify(value)])
    const { fields } = await carryOut({ western: { v: { type: 'json' } } })
    expect(await decrypted(fields, 'western')).toEqual({ v: value })
    expect(await definitionOf('western')).toContain('"v" longtext')
  })

  it('reads checks whatever their quotes and character set', async () => {
    const column = 'é\'\\"'
    const name = `\`${column}\``
    await database.runAll(
      `CREATE TABLE spelt (id int PRIMARY KEY, ${name} longtext,
        CONSTRAINT passes CHECK (${name} NOT IN ('it''s', '"\\\\', 'é😀', _utf8mb3'x')),
        CONSTRAINT fails CHECK (concat('"', ${name}, '"') LIKE '%@%'))`,
    )
    const { statements } = await carryOut({ spelt: { [column]: {} } })
    expect(statements).toEqual([expect.stringMatching(/DROP \w+ `fails`/)])
  })

  it('tells apart tables whose names differ only in case', async () => {
    await database.runAll(
      'CREATE TABLE Twin (one int PRIMARY KEY, v varchar(9))',
      'CREATE TABLE twin (other int PRIMARY KEY, v longtext, w longtext AS (lower(v)))',
      "INSERT INTO Twin VALUES (1, 'a')",
    )
    const { columns } = await planOf({ Twin: { v: {} }, twin: { v: {} }, TWIN: { v: {} } })
    expect(columns).toMatchObject([
      { rows: 1, steps: [{ kind: 'widen' }], sideEffects: [] },
      { rows: 0, steps: [], sideEffects: [{ name: 'w' }] },
      { problem: { message: expect.stringContaining('no table') } },
    ])
  })

  describe.skipIf(isMariaDb)('with what MariaDB lacks', () => {
    it('leaves a check that is not enforced', async () => {
      const more = ", CHECK (v LIKE '%@%') NOT ENFORCED"
      const { table } = await createTable(database, ['a@b'], { more })
      expect((await carryOut({ [table]: { v: {} } })).statements).toEqual([])
    })

    it.each(['(lower(v))', 'v, (id + 1)'])(
      'names the index on %s that blocks a change',
      async (parts) => {
        const more = `, UNIQUE computed (${parts})`
        const { table } = await createTable(database, ['a'], { v: 'varchar(9)', more })
        const report = await planOf({ [table]: { v: {} } })
        expect(report.statements).toEqual([])
        expect(messagesOf(report)).toEqual([
          expect.stringContaining('blocked by the index "computed".'),
        ])
        expect(codesOf(report)).toContain('NOT_UNIQUE')
      },
    )

    it('judges the indexes of a document by its paths', async () => {
      const more = `, INDEX tags ((CAST(v -> '$.tags' AS char(9) ARRAY))), INDEX pins ((CAST(v -> '$.pins' AS unsigned ARRAY))),
        INDEX name ((CAST(v ->> '$.name' AS char(9))))`
      const document = { tags: ['a'], pins: [1], name: 'n', free: 'f' }
      const { table } = await createTable(database, [JSON.stringify(document)], { v: 'json', more })
      for (const path of ['tags.*', 'pins.*', 'name']) {
        const report = await planOf({ [table]: { v: { paths: [path] } } })
        expect(messagesOf(report)).toEqual([expect.stringContaining(`index "${path.slice(0, 4)}"`)])
      }
      await carryOut({ [table]: { v: { paths: ['free'] } } })
    })

    it('names a vector, which no statement converts', async ({ skip }) => {
      const [{ version }] = await database.run('SELECT version() AS version')
      if (version.startsWith('8')) skip()
      const { table } = await createTable(database, [], { v: 'vector(2)' })
      await database.run(`INSERT INTO ${table} VALUES (1, to_vector('[1, 2]'))`)
      expect(messagesOf(await planOf({ [table]: { v: {} } }))).toEqual([
        expect.stringContaining('vector type'),
      ])
    })
  })

  it.each(['DYNAMIC', 'COMPACT'])(
    'keeps every index within its limit, in %s rows',
    async (format) => {
      const table = `keyed_${format}`
      await database.runAll(
        `CREATE TABLE ${table} (id int PRIMARY KEY, tenant int, a varchar(190), b varchar(150), c varchar(9), d date,
        UNIQUE one (tenant, a) COMMENT 'why', INDEX two (a, b DESC, d) ${isMariaDb ? 'IGNORED' : 'INVISIBLE'}, INDEX three (c), FULLTEXT four (b)) ROW_FORMAT = ${format}`,
        `INSERT INTO ${table} VALUES (1, 1, repeat('a ', 95), repeat('b ', 75), 'c', '2020-01-01')`,
      )
      const indexes = () =>
        database.run(`SELECT INDEX_NAME, COLUMN_NAME, NON_UNIQUE, COLLATION, INDEX_TYPE, INDEX_COMMENT, ${isMariaDb ? 'IGNORED' : 'IS_VISIBLE'} FROM information_schema.STATISTICS
        WHERE TABLE_SCHEMA = DATABASE() AND TABLE_NAME = '${table}' ORDER BY 1, SEQ_IN_INDEX`)
      const before = await indexes()
      await carryOut({ [table]: { a: { deterministic: true }, b: {}, c: {}, d: { type: 'date' } } })
      expect(await indexes()).toEqual(before)
      expect(await definitionOf(table)).toMatch(/"c" varchar/)
    },
  )

  it('keeps a row of many indexed columns within its limit', async () => {
    const names = times(14, (i) => `c${i}`)
    await database.runAll(
      `CREATE TABLE wide (id int PRIMARY KEY, ${names.map((name) => `${name} varchar(255) UNIQUE`)})`,
      `INSERT INTO wide VALUES (1, ${names.map(() => "repeat('a ', 120)")})`,
    )
    await carryOut({ wide: Object.fromEntries(names.map((name) => [name, {}])) })
    expect((await definitionOf('wide')).match(/UNIQUE KEY .*\(768\)/g)).toHaveLength(14)
  })

  it('names an engine that cannot roll back', async () => {
    await database.run('CREATE TABLE isam (id int PRIMARY KEY, v text) ENGINE = MyISAM')
    expect((await planOf({ isam: { v: {} } })).columns[0].problem.message).toContain('MyISAM')
  })

  it.runIf(isMariaDb)('names a period', async () => {
    await database.run(
      'CREATE TABLE spans (id int PRIMARY KEY, s date, e date, PERIOD FOR p (s, e))',
    )
    const report = await planOf({ spans: { s: { type: 'date' } } })
    expect(report.statements).toEqual([])
    expect(messagesOf(report)).toEqual([expect.stringContaining('PERIOD')])
  })

  it('outgrows text, and names a unique prefix that envelopes share', async () => {
    await database.runAll(
      'CREATE TABLE big (id int PRIMARY KEY, v text, w longtext, UNIQUE start (w(8)))',
      "INSERT INTO big VALUES (1, repeat('a ', 30000), 'w')",
    )
    expect((await carryOut({ big: { v: {} } })).statements).toEqual([
      expect.stringContaining('longtext'),
    ])
    expect(messagesOf(await planOf({ big: { w: {} } }))).toEqual([
      expect.stringContaining('"start"'),
    ])
  })
})

describe.each(only('sqlite'))('plan on $name', ({ open }) => {
  const database = useDatabase(open)
  const { planOf, carryOut } = planning(database)

  it('needs no change of type, unless the table is STRICT', async () => {
    await database.runAll(
      'CREATE TABLE loose (id integer PRIMARY KEY, n integer, at date)',
      'CREATE TABLE firm (id integer PRIMARY KEY, n integer, t text, a any) STRICT',
      "INSERT INTO loose VALUES (1, 5, '2020-01-01')",
      "INSERT INTO firm VALUES (1, 5, 't', 'a')",
    )
    const n = { type: 'integer' }
    const { fields, statements } = await carryOut({ loose: { n, at: { type: 'date' } } })
    expect(statements).toEqual([])
    expect(await reader(database)(fields, 'loose')).toEqual({ n: 5, at: new Date('2020-01-01') })
    const report = await planOf({ firm: { n, t: {}, a: {} } })
    expect(report).toMatchObject({ ready: false, statements: [] })
    expect(messagesOf(report)).toEqual([expect.stringMatching(/STRICT.*Rebuild the table/)])
  })

  it('finds constraints in the text that made the table, and says that they need a rebuild', async () => {
    await database.runAll(
      'CREATE TABLE target (id integer PRIMARY KEY, name text UNIQUE)',
      `CREATE TABLE written ( -- CHECK (v = 1), it's (
        id integer PRIMARY KEY, /* check (0) */ [check] text DEFAULT 'CHECK (v = 2), )',
        V text DEFAULT 'x' CHECK (written.v <> '') REFERENCES Target (NAME),
        CHECK (length(/* ) */ \`v\`) < 9), CHECK ([check] <> 'v'))`,
    )
    // Other builds of SQLite let a schema have text in double quotes.
    database.connection.unsafeMode().exec(`PRAGMA writable_schema = ON;
      UPDATE sqlite_schema SET sql = replace(sql, '<> ''''', '<> ""'); PRAGMA writable_schema = RESET`)
    const report = await planOf({ written: { V: {} } })
    expect(report.statements).toEqual([])
    expect(messagesOf(report)).toEqual([
      expect.stringMatching(/^The check "length\(`v`\) < 9".*Rebuild/),
      expect.stringMatching(/foreign key.*Rebuild/),
      expect.stringMatching(/default.*Rebuild/),
    ])
  })

  it('gives an index a name that is free, and keeps tokens out of numeric columns', async () => {
    await database.runAll(
      'CREATE TABLE a (id integer PRIMARY KEY, v text, n numeric)',
      'CREATE TABLE a_b (x)',
    )
    await carryOut({ a: { v: { indexes: { b: {} } } } })
    expect(kindsOf(await planOf({ a: { v: { indexes: { n: {} } } } }))).toEqual(['n: type'])
  })
})

describe.each([...only('postgres'), ...only('mysql')])('a second column on $name', (on) => {
  const database = useDatabase(on.open)
  const isMysql = on.family === 'mysql'

  it('compares text as the old one did', async () => {
    const [exact, loose] = isMysql
      ? ['varchar(9) COLLATE utf8mb4_bin', 'varchar(9) COLLATE latin1_swedish_ci']
      : ['varchar(9) COLLATE "C"', 'citext']
    await database.runAll(
      ...(isMysql ? [] : ['CREATE EXTENSION IF NOT EXISTS citext']),
      `CREATE TABLE moved (id int PRIMARY KEY, a ${exact}, b ${loose}, c decimal(4, 2))`,
      "INSERT INTO moved VALUES (1, 'é', 'x', 1.5)",
    )
    await planning(database).carryOut({
      moved: { a2: { from: 'a' }, b2: { from: 'b' }, c2: { from: 'c', type: 'text' } },
    })
    await database.run('UPDATE moved SET a2 = a, b2 = b')
    const count = async (test) => (await database.run(`SELECT id FROM moved WHERE ${test}`)).length
    expect(await count(`a2 ${isMysql ? 'LIKE' : 'ILIKE'} 'É'`)).toBe(0)
    expect(await count("b2 LIKE 'X'")).toBe(1)
  })
})
