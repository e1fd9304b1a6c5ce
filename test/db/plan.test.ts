import { describe, expect, it } from 'vitest'
import { createKeyring, encryptSync, generateKey } from '../../src/index.js'
import { defineColumns, plan } from '../../src/jobs/index.js'
import { DATABASES } from '../support/databases.js'
import { codesOf, kindsOf, planning, roomyTables, stepsOf } from './plan-support.js'
import { keyring, old, times, useDatabase } from './support.js'

describe.each(DATABASES)('plan on $name', ({ open, family }) => {
  const database = useDatabase(open)
  const { jobOf, planOf, carryOut } = planning(database)
  const createTable = roomyTables(family)
  const canAlter = family !== 'sqlite'

  it('counts the rows in each state, and writes nothing', async () => {
    const context = 'label'
    const values = [
      null,
      keyring.encryptSync('a', { context }),
      encryptSync('b', old, { context }),
      'plain',
      'plainer',
      encryptSync('c', generateKey({ id: 'lost' }), { context }),
    ]
    const { table, read } = await createTable(database, values)
    const report = await planOf({ [table]: { v: { label: context } } })
    expect(report).toMatchObject({ ready: false, statements: [] })
    expect(report.columns).toMatchObject([
      { table, column: 'v', rows: 6, nulls: 1, current: 1, stale: 1, legacy: 2, unreadable: 1 },
    ])
    expect(report.columns[0].failures).toMatchObject([{ key: ['6'], code: 'UNKNOWN_KEY' }])
    expect(await read()).toEqual(values)
  })

  it('says that plaintext needs a reader, and plans for it all the same', async () => {
    const { table } = await createTable(database, ['secret-value'], { v: 'varchar(20)' })
    const columns = defineColumns(createKeyring({ keys: [old] }), { [table]: { v: {} } })
    const report = await plan({ db: database.connection, columns })
    expect(report).toMatchObject({ ready: false, columns: [{ unreadable: 1 }] })
    expect(report.caveats).toContainEqual({
      code: 'NEEDS_READER',
      message: expect.stringContaining("legacyReader('plaintext'"),
    })
    expect(kindsOf(report)).toEqual(canAlter ? ['v: widen'] : [])
    expect(JSON.stringify(report)).not.toContain('secret-value')
  })

  it('gives the exact width over all rows', async () => {
    const values = times(1500, (i) => (i === 1400 ? 'é'.repeat(60) : 'n'))
    const { table, read } = await createTable(database, values, { v: 'varchar(60)' })
    const { columns } = await carryOut({ [table]: { v: {} } })
    expect(columns[0].widthNeeded).toBe(Math.max(...(await read()).map(({ length }) => length)))
  })

  it.runIf(canAlter)(
    'leaves room for what could be written before, even with no rows',
    async () => {
      const { table, read } = await createTable(database, [], { v: 'varchar(255) UNIQUE' })
      const short = await createTable(database, [], { v: 'varchar(11)' })
      await database.run(`INSERT INTO ${table} VALUES (1, ?)`, ['x'.repeat(255)])
      const report = await carryOut({ [table]: { v: {} }, [short.table]: { v: {} } })
      expect(kindsOf(report)).toEqual(['v: widen', 'v: widen'])
      const longest = report.fields[table].v.encryptSync('😀'.repeat(255))
      await database.run(`INSERT INTO ${table} VALUES (2, ?)`, [longest])
      expect((await read())[1]).toBe(longest)
      await expect(database.run(`INSERT INTO ${table} VALUES (3, ?)`, [longest])).rejects.toThrow()
    },
  )

  it.runIf(canAlter)(
    'says when a column fits its rows, but not all that it could hold',
    async () => {
      const { table } = await createTable(database, ['short'], { v: 'varchar(255)' })
      const report = await planOf({ [table]: { v: {} } })
      expect(report.ready).toBe(true)
      expect(codesOf(report)).toEqual(['LITTLE_ROOM'])
      expect(stepsOf(report)).toMatchObject([{ kind: 'widen', optional: true }])
    },
  )

  it
    .runIf(canAlter)
    .each([
      ['varchar(255)', 255],
      ['varchar(120) UNIQUE', 120],
      ['varchar(255) UNIQUE', 255],
      ['varchar(16000)', 16_000],
      ...(family === 'mysql' ? [['text', 16_383]] : []),
    ])('widens %s once, for all that it could hold', async (v, longest) => {
    const { table, read, set } = await createTable(database, ['short'], { v })
    const report = await carryOut({ [table]: { v: {} } })
    expect(kindsOf(report)).toEqual(['v: widen'])
    const sealed = report.fields[table].v.encryptSync('😀'.repeat(longest))
    await set(1, sealed)
    expect(await read()).toEqual([sealed])
  })

  it.runIf(canAlter)(
    'widens no column that is encrypted, or whose values are all short',
    async () => {
      const v = 'varchar(255)'
      const sealed = keyring.encryptSync('a', { context: 'label' })
      async function kindsFor(values, options) {
        const { table } = await createTable(database, values, { v })
        return kindsOf(await planOf({ [table]: { v: { label: 'label', ...options } } }))
      }
      expect(await kindsFor([sealed, encryptSync('b', old, { context: 'label' })])).toEqual([])
      expect(await kindsFor(['5'], { type: 'integer' })).toEqual([])
      expect(await kindsFor([sealed, 'plain'])).toEqual(['v: widen'])
    },
  )

  it('adds the columns of blind indexes, each with an index', async () => {
    const { table, read } = await createTable(database, ['555-1234', null])
    const indexes = { whole: { normalize: 'digits' }, part: { bytes: 4 } }
    const report = await carryOut({ [table]: { v: { indexes } } })
    expect(kindsOf(report)).toEqual([
      'whole: add column',
      'part: add column',
      'whole: add index',
      'part: add index',
    ])
    expect(await read('whole')).toEqual([
      report.fields[table].v.indexes.whole.token('5551234'),
      null,
    ])
    expect(codesOf(await planOf({ [table]: { v: { indexes } } }))).toEqual([])
  })

  it.runIf(canAlter)('widens the column of an index, and notes one that has no index', async () => {
    const more = ', narrow varchar(10), exact char(64)'
    const { table } = await createTable(database, ['a'], { more })
    const report = await carryOut({ [table]: { v: { indexes: { narrow: {}, exact: {} } } } })
    expect(kindsOf(report)).toEqual(['narrow: widen', 'narrow: add index'])
    expect(report.caveats).toContainEqual({
      code: 'NOT_INDEXED',
      message: expect.stringContaining('.exact'),
    })
  })

  it('drops only the checks that refuse an envelope', async () => {
    const more = `, w text, kind integer,
      CONSTRAINT filled CHECK (v <> ''),
      CONSTRAINT either CHECK (v IS NOT NULL OR w IS NOT NULL),
      CONSTRAINT unused CHECK (kind IS NULL OR v LIKE '%@%'),
      CONSTRAINT other CHECK (w <> 'v'),
      CONSTRAINT address CHECK (v LIKE '%@%'),
      CONSTRAINT brief CHECK (id < 2 OR length(v) < 9)`
    const { table } = await createTable(database, ['a@b', 'c@d'], { more })
    const tables = { [table]: { v: {} } }
    const steps = stepsOf(await (canAlter ? carryOut : planOf)(tables))
    expect(steps.map(({ message }) => /"(\w+)"/.exec(message)[1]).sort()).toEqual([
      'address',
      'brief',
    ])
    await expect(database.run(`INSERT INTO ${table} (id, v) VALUES (0, '')`)).rejects.toThrow()
  })

  it.runIf(canAlter)('changes types so that each declared type reads its values', async () => {
    await database.runAll(
      `CREATE TABLE typed (id integer PRIMARY KEY, born date NOT NULL, died date, n integer DEFAULT 7 CHECK (n >= 0),
        ok boolean, price numeric(8, 2), ratio double precision, doc json, code char(200),
        CONSTRAINT lived CHECK (born < died), CONSTRAINT differ CHECK (born <> died))`,
      `INSERT INTO typed VALUES (1, '1990-02-03', '2020-01-01', 5, true, 12.50, 0.1, '{"a": [1]}', 'ab')`,
    )
    const date = { type: 'date' }
    const number = { type: 'number' }
    const typed = {
      ...{ born: date, died: date, n: { type: 'integer' }, ok: { type: 'boolean' } },
      ...{ price: number, ratio: number, doc: { type: 'json' }, code: {} },
    }
    const { fields, statements } = await carryOut({ typed })
    const [row] = await database.run('SELECT * FROM typed')
    expect(Object.keys(typed).map((name) => fields.typed[name].decryptSync(row[name]))).toEqual([
      ...[new Date('1990-02-03'), new Date('2020-01-01'), 5, true, 12.5, 0.1, { a: [1] }, 'ab'],
    ])
    expect(statements.join()).not.toMatch(/1990|12\.5|differ/)
    await expect(database.run('INSERT INTO typed (id) VALUES (2)')).rejects.toThrow()
    await database.run("INSERT INTO typed (id, born) VALUES (2, 'x')")
    expect(await database.run('SELECT n FROM typed WHERE id = 2')).toEqual([{ n: null }])
  })

  it('leaves a column of documents as it is', async () => {
    const v = `${family === 'postgres' ? 'jsonb' : 'json'} DEFAULT ('{}')`
    const { table } = await createTable(database, ['{"smtp": {"password": "p"}}', '{}'], { v })
    const report = await carryOut({ [table]: { v: { paths: ['smtp.password'] } } })
    expect(report.statements).toEqual([])
    expect(report.columns).toMatchObject([{ legacy: 1, current: 1 }])
  })

  it.runIf(canAlter)('drops a foreign key once, before either end is altered', async () => {
    await database.runAll(
      'CREATE TABLE parent (id integer PRIMARY KEY, email varchar(30) UNIQUE)',
      'CREATE TABLE child (id integer PRIMARY KEY, email varchar(30), FOREIGN KEY (email) REFERENCES parent (email) ON UPDATE SET NULL)',
      "INSERT INTO parent VALUES (1, 'a@b')",
      "INSERT INTO child VALUES (1, 'a@b')",
    )
    const email = { deterministic: true, label: 'email' }
    const tables = { parent: { email }, child: { email } }
    expect((await carryOut(tables)).statements).toHaveLength(3)
    expect(await database.run('SELECT child.id FROM child JOIN parent USING (email)')).toEqual([
      { id: 1 },
    ])
  })

  it.runIf(canAlter)('names a generated column that an envelope would overflow', async () => {
    const more = ', low varchar(20) GENERATED ALWAYS AS (lower(v)) STORED'
    const { table } = await createTable(database, ['a'], { more })
    expect(stepsOf(await planOf({ [table]: { v: {} } }))).toMatchObject([
      { kind: 'constraint', message: expect.stringContaining('"low"'), statements: [] },
    ])
  })

  it('quotes every name', async () => {
    const [table, column, index] = ['Odd "t` ;--', 'select \'a" `b', 'In dex']
    const q = (name) => `"${name.replaceAll('"', '""')}"`
    const type = canAlter
      ? `varchar(9) DEFAULT 'x', CONSTRAINT ${q('c"`')} CHECK (length(${q(column)}) < 9)`
      : 'text'
    await database.runAll(
      `CREATE TABLE ${q(table)} (id integer PRIMARY KEY, ${q(column)} ${type})`,
      `INSERT INTO ${q(table)} VALUES (1, 'a')`,
    )
    const report = await carryOut({ [table]: { [column]: { indexes: { [index]: {} } } } })
    expect(report.statements).toHaveLength(canAlter ? 5 : 2)
  })

  it('notes what encryption does to uniqueness and to case', async () => {
    const caseless = { sqlite: 'text COLLATE NOCASE', postgres: 'citext', mysql: 'text' }[family]
    if (family === 'postgres') await database.run('CREATE EXTENSION IF NOT EXISTS citext')
    const { table } = await createTable(database, ['a'], {
      v: 'varchar(700) UNIQUE',
      more: `, w ${caseless}`,
    })
    const codes = async (v, w) =>
      codesOf(await planOf({ [table]: { v, w } })).filter((code) => code !== 'LITTLE_ROOM')
    expect(await codes({}, { deterministic: true })).toEqual(['NOT_UNIQUE', 'IGNORES_CASE'])
    expect(await codes({ deterministic: true }, {})).toEqual([
      ...(family === 'mysql' ? ['IGNORES_CASE'] : []),
      'UNIQUE_LAPSES',
    ])
  })

  it('reports what is missing or cannot be encrypted, and plans the rest', async () => {
    const more = ', made text GENERATED ALWAYS AS (lower(w)) STORED, w text'
    const { table } = await createTable(database, ['a'], { more })
    const report = await planOf({
      nowhere: { a: {} },
      [table]: { typo: {}, id: {}, made: {}, v: {} },
    })
    expect(report.ready).toBe(false)
    expect(report.columns.map(({ problem }) => problem?.message)).toEqual([
      expect.stringContaining('no table "nowhere"'),
      expect.stringContaining('no column "typo"'),
      expect.stringMatching(/"id" is part of the .*key/),
      expect.stringContaining('generated'),
      undefined,
    ])
    expect(report.columns[4].legacy).toBe(1)
  })

  it('refuses bad arguments, and stops when asked', async () => {
    const { table } = await createTable(database, ['a'])
    const job = jobOf({ [table]: { v: {} } })
    for (const bad of [{ columns: {} }, { dryRun: true }, { allowSideEffects: 'yes' }])
      await expect(plan({ ...job, ...bad })).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' })
    await expect(plan({ ...job, signal: AbortSignal.abort('enough') })).rejects.toBe('enough')
  })
})
