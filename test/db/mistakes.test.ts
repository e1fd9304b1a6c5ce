// What people get wrong, and what busy tables do to a run.
import { appendFileSync } from 'node:fs'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { createKeyring, generateKey } from '../../src/index.js'
import { createField, defineColumns, migrate, plan, scan, undo } from '../../src/jobs/index.js'
import { isOlder } from '../../src/jobs/migrate/guards.js'
import { createTable, DATABASES } from '../support/databases.js'
import { rejects } from '../support/helpers.js'
import { caveatCodes, declaredTable, failuresOf, jobOf, newJournal } from './declared-support.js'
import { context, current, job, keyring, old, times, underOld, useDatabase } from './support.js'

it.each([
  ['old', 'new'],
  ['app-previous', 'app-current'],
  ['v9', 'v10'],
  ['pii_v1', 'pii_v2'],
  ['2024', '2025'],
  ['key-2024-12', 'key-2025-01'],
  ['2025-q1', '2025-q2'],
  ['20241231', '202501'],
  ['2025-v1', '2025-v2'],
])('the key "%s" is older than "%s"', (older, newer) => {
  expect([isOlder(older, newer), isOlder(newer, older)]).toEqual([true, false])
})

it.each([
  ['nO8G', 'Zq3x'],
  ['k1', 'k2'],
  ['eu-v1', 'us-v2'],
  ['q1-2025', 'q4-2024'],
  ['01-02-2025', '15-12-2024'],
  ['tenant7-v2', 'tenant9-v1'],
  ['2025', '2025-06'],
  ['old', 'v2'],
])('the names "%s" and "%s" do not say which is older', (a, b) => {
  expect([isOlder(a, b), isOlder(b, a)]).toEqual([false, false])
})

describe.each(DATABASES)('on $name', ({ open, family, isServer }) => {
  const database = useDatabase(open)
  const tableOf = (...given) => declaredTable(database, ...given)
  const run = (target, options) => migrate({ ...target, ...job, journal: newJournal(), ...options })

  async function plainTable(sql = 'v text', v = {}) {
    const table = await tableOf(sql, { v })
    await table.insert(...['a', 'b'].map((text) => sql.split(',').map((_, i) => (i ? null : text))))
    return { ...table, single: { db: table.job.db, table: table.table, column: 'v', keyring } }
  }

  describe("flags that differ from the application's field", () => {
    /** Plaintext rows, and at the far end three that the live application wrote. */
    async function liveTable(options, label = context) {
      const field = createField(keyring, label, options)
      const keyOf = (id) => (options.bindRow ? id : undefined)
      const table = await createTable(
        database,
        times(120, (i) => (i < 117 ? `v${i}` : field.encryptSync(`v${i}`, keyOf(i + 1)))),
      )
      const opened = async () =>
        (await table.read()).map((cell, i) => field.decryptSync(cell, keyOf(i + 1)))
      return { ...table, opened }
    }

    it.each([
      ['a typo in the context', {}, { context: 'users.SSN' }, /another context/, {}],
      ['no context', {}, { context: null }, /another context/, {}],
      ['no bindRow', { bindRow: true }, {}, /and also to their rows/, { bindRow: true }],
      ['a needless bindRow', {}, { bindRow: true }, /and not to their rows/, {}],
      ['no suite 6', { deterministic: true }, {}, /are deterministic/, { suite: 6 }],
      ['suite 5', { deterministic: true }, { suite: 5 }, /are deterministic/, { suite: 6 }],
      ['a needless suite 6', {}, { suite: 6 }, /are randomised/, {}],
      ['suite 6 with bindRow', {}, { suite: 6, bindRow: true }, /cannot be bound/, {}],
    ])('stop the run before it writes: %s', async (_, field, wrong, message, right) => {
      const { target, read, opened } = await liveTable(field)
      const before = await read()
      for (const dryRun of [true, false])
        await rejects(run(target, { ...wrong, dryRun }), 'INVALID_ARGUMENT', message)
      expect(await read()).toEqual(before)
      expect(await run(target, right)).toMatchObject({ migrated: 117, failed: 0 })
      expect(await opened()).toEqual(times(120, (i) => `v${i}`))
    })

    it('may be meant', async () => {
      const { target, read } = await createTable(database, [underOld('a', { pad: 32 })])
      await run(target, { suite: 6, allowDeterminismChange: true })
      const field = createField(keyring, context, { deterministic: true })
      expect(await read()).toEqual([field.encryptSync('a')])
    })

    it('are not caught by a scan without a context, which says so', async () => {
      const { target } = await liveTable({}, 'other')
      expect(caveatCodes(await scan({ ...target, keyring }))).toContain('TAGS_UNCHECKED')
    })
  })

  it('stops where the application binds a declared column to another key', async () => {
    const [first, table] = [await plainTable(), await plainTable('v text', { bindRow: true })]
    await table.insert([table.after.v.encryptSync('c', 'public id')])
    const options = { ...jobOf(first, table), journal: newJournal() }
    await rejects(migrate(options), 'INVALID_ARGUMENT', /to the key \(id\)/)
    expect(await first.read('v')).toEqual(['a', 'b'])
    expect(failuresOf(await migrate({ ...options, keepGoing: true }))).toEqual(['v 3 AUTH_FAILED'])
  })

  it('stops where the application binds a document to another key', async () => {
    const type = { postgres: 'jsonb', mysql: 'json', sqlite: 'text' }[family]
    const table = await tableOf(`v ${type}`, { v: { paths: ['a'], bindRow: true } })
    const sealed = table.after.v.encryptSync({ a: 'c' }, 'public id')
    await table.insert(['{"a": "b"}'], [JSON.stringify(sealed)])
    const options = { ...table.job, journal: newJournal() }
    await rejects(migrate(options), 'INVALID_ARGUMENT', /to the key \(id\)/)
  })

  it('looks at the envelopes outside a where too', async () => {
    const table = await plainTable('v text', { bindRow: true })
    await table.insert([table.after.v.encryptSync('c', 3)])
    const flags = { context: table.after.v.label, where: { id: 1 } }
    await rejects(run(table.single, flags), 'INVALID_ARGUMENT', /also to their rows/)
  })

  it('names a path that no row has', async () => {
    const table = await tableOf('v text', { v: { paths: ['smtp.pasword', 'tokens.*'] } })
    await table.insert(['{"smtp": {"password": "a"}}'], [null], ['{"tokens": ["b"]}'])
    for (const command of [plan, scan, (job) => migrate({ ...job, dryRun: true })]) {
      const { caveats } = await command(table.job)
      expect(caveats.filter(({ code }) => code === 'PATH_UNMATCHED')).toEqual([
        { code: 'PATH_UNMATCHED', message: expect.stringContaining('"smtp.pasword"') },
      ])
    }
  })

  it('refuses a table that is declared under two names', async () => {
    const { table, job, read } = await plainTable()
    const [{ schema }] = (await scan(job)).columns
    const columns = defineColumns(keyring, {
      [table]: { v: {} },
      [`${schema}.${table}`]: { v: { deterministic: true } },
    })
    for (const command of [plan, scan, migrate])
      await rejects(command({ ...job, columns }), 'INVALID_ARGUMENT', /two names/)
    expect(await read('v')).toEqual(['a', 'b'])
  })

  it("does not call another library's ciphertext plain on the way out", async () => {
    const { job, insert, after } = await tableOf('v text', { v: {} })
    await insert([after.v.encryptSync('a')], ['b'], ['9f86d081884c7d659a2feaa0c55ad015a3bf4f1b'])
    const leave = async (more) => failuresOf(await migrate({ ...job, toPlaintext: true, ...more }))
    expect(await leave()).toEqual(['v 3 LOOKS_ENCRYPTED'])
    expect(await leave({ confirmPlaintext: true })).toEqual([])
  })

  it.runIf(family === 'mysql')('leaves dates that the server can cast back', async () => {
    const { table, job, insert, after, read } = await tableOf('v text', { v: { type: 'date' } })
    const dates = ['2020-01-02', '2020-01-02T10:00:00Z', '2020-01-02T10:00:00.120Z']
    await insert(...dates.map((date) => [after.v.encryptSync(new Date(date))]))
    await migrate({ ...job, toPlaintext: true })
    await database.run(`ALTER TABLE ${table} MODIFY v datetime(3)`)
    expect(await read('CAST(v AS char)')).toEqual([
      '2020-01-02 00:00:00.000',
      '2020-01-02 10:00:00.000',
      '2020-01-02 10:00:00.120',
    ])
  })

  describe('a table with two unique keys and no primary one', () => {
    async function twoKeys(ssn) {
      const table = `two_keys_${Object.keys(ssn).length}`
      await database.runAll(
        `CREATE TABLE ${table} (email varchar(200) NOT NULL UNIQUE, ssn text, uid integer NOT NULL UNIQUE)`,
        `INSERT INTO ${table} VALUES ('a@x', 'b', 1)`,
      )
      const read = () => database.run(`SELECT * FROM ${table}`)
      const columns = defineColumns(keyring, { [table]: { email: { deterministic: true }, ssn } })
      return { table, read, options: { db: database.connection, columns, journal: newJournal() } }
    }

    it('is undone by the key that it was migrated by', async () => {
      const { read, options } = await twoKeys({})
      await migrate(options)
      expect(await undo(options)).toMatchObject({ restored: 2, caveats: [] })
      expect(await read()).toEqual([{ email: 'a@x', ssn: 'b', uid: 1 }])
    })

    it('has no rows bound by a guess', async () => {
      const { table, options } = await twoKeys({ bindRow: true })
      const alone = run({ db: options.db, table, column: 'ssn' }, { bindRow: true })
      await rejects(alone, 'INVALID_ARGUMENT', /\(email\) and \(uid\)/)
      const columns = defineColumns(keyring, { [table]: { ssn: { bindRow: true } } })
      expect(await plan({ db: options.db, columns })).toMatchObject({ ready: false })
      expect(await migrate(options)).toMatchObject({ migrated: 2 })
    })
  })

  it('warns in the report that an index may have been forgotten', async () => {
    const { target } = await createTable(database, [underOld('a')])
    expect(caveatCodes(await run(target))).toEqual(['ROTATED', 'INDEX_NOT_NAMED'])
    expect(caveatCodes(await scan({ ...target, ...job }))).toEqual(['INDEX_NOT_NAMED'])
  })

  describe('keys in the wrong order', () => {
    it('rotate backwards only with consent', async () => {
      const table = await tableOf('v text', { v: {} })
      await table.insert([table.after.v.encryptSync('a')])
      const before = await table.read('v')
      const columns = defineColumns(createKeyring({ keys: [old, current] }), table.declared)
      await rejects(migrate({ ...table.job, columns }), 'INVALID_ARGUMENT', /"new" back to "old"/)
      expect(await table.read('v')).toEqual(before)
      await migrate({ ...table.job, columns, allowOlderKey: true })
      expect(table.before.v.decryptSync((await table.read('v'))[0])).toBe('a')
    })

    it('are named in the report, where their ids tell nothing', async () => {
      const { target } = await createTable(database, [underOld('a')])
      const other = createKeyring({ keys: [generateKey({ id: 'nO8G' }), old] })
      const { fromKeys, caveats } = await run(target, { keyring: other })
      expect([fromKeys, caveats[0].message]).toEqual([
        ['old'],
        expect.stringContaining('"old" to "nO8G"'),
      ])
    })
  })

  describe('an undo', () => {
    it('takes from a shared journal only what it was asked for', async () => {
      const [a, b] = [
        await plainTable(),
        await plainTable('v text, i text', { indexes: { i: {} } }),
      ]
      const journal = newJournal()
      await migrate({ ...jobOf(a, b), journal })
      const sealed = await b.read('v')
      const report = await undo({ ...a.single, journal })
      expect(report).toMatchObject({ restored: 2, changedSince: 0, succeeded: true })
      expect(caveatCodes(report)).toEqual(['OTHER_COLUMNS'])
      expect([await a.read('v'), await b.read('v')]).toEqual([['a', 'b'], sealed])
      expect(await undo({ ...jobOf(a, b), journal })).toMatchObject({
        columns: [{ unchanged: 2 }, { restored: 2 }],
        caveats: [],
      })
      expect([await b.read('v'), await b.read('i')].flat()).toEqual(['a', 'b', null, null])
    })

    it.runIf(family === 'postgres')('tells tables of one name in two schemas apart', async () => {
      const journal = newJournal()
      const columns = defineColumns(keyring, { twin: { v: {} } })
      const jobIn = (schema) => ({ db: database.connection, columns, schema, journal })
      for (const schema of ['ann', 'bob']) {
        await database.runAll(
          `CREATE SCHEMA ${schema}`,
          `CREATE TABLE ${schema}.twin (id integer PRIMARY KEY, v text)`,
          `INSERT INTO ${schema}.twin VALUES (1, '${schema}')`,
        )
        await migrate(jobIn(schema))
      }
      const report = await undo(jobIn('ann'))
      expect(report.columns).toMatchObject([{ restored: 1, changedSince: 0 }])
      expect(report.caveats).toMatchObject([{ message: expect.stringContaining('in "bob"') }])

      await database.run('ALTER SCHEMA bob RENAME TO robert')
      expect(await undo(jobIn('robert'))).toMatchObject({ restored: 1 })
    })

    it('follows a column that was renamed between two runs', async () => {
      const { table, single, read } = await plainTable()
      const journal = newJournal()
      await run(single, { journal })
      await database.run(`ALTER TABLE ${table} RENAME COLUMN v TO w`)
      await run(single, { column: 'w', suite: 4, journal })
      expect(await undo({ ...single, column: 'w', journal })).toMatchObject({ restored: 4 })
      expect(await read('w')).toEqual(['a', 'b'])
    })

    it('does not put back values whose key has left the keyring', async () => {
      const table = await tableOf('v text, doc text', { v: {}, doc: { paths: ['a', 'b'] } })
      const { v, doc } = table.before
      const halfOld = { ...table.after.doc.encryptSync({ a: 'a' }), ...doc.encryptSync({ b: 'b' }) }
      await table.insert([v.encryptSync('1'), JSON.stringify(halfOld)], ['plain', '{"a":"a"}'])
      const [journal, original] = [newJournal(), await table.read('v')]
      await migrate({ ...table.job, journal })
      const [migrated] = await table.read('v')

      const columns = defineColumns(createKeyring({ keys: [current] }), table.declared)
      const report = await undo({ ...table.job, columns, journal })
      expect(report).toMatchObject({ succeeded: false, restored: 2 })
      expect(failuresOf(report)).toEqual(['v 1 UNKNOWN_KEY', 'doc 1 UNKNOWN_KEY'])
      expect(await table.read('v')).toEqual([migrated, 'plain'])

      expect(await undo({ ...table.job, journal })).toMatchObject({ succeeded: true, restored: 2 })
      expect(await table.read('v')).toEqual(original)
    })

    it('of one undeclared column needs only the key of the journal, and warns', async () => {
      const sealed = underOld('a')
      const { target, read } = await createTable(database, [sealed])
      const journal = newJournal()
      await run(target, { journal })
      const report = await undo({ ...target, keyring: createKeyring({ keys: [current] }), journal })
      expect([caveatCodes(report), await read()]).toEqual([['KEY_MISSING'], [sealed]])
    })

    it('that cannot read a part of the journal has not succeeded', async () => {
      const { single } = await plainTable()
      const journal = newJournal()
      await run(single, { journal })
      appendFileSync(journal, `${underOld('no batch')};\n`)
      const report = await undo({ ...single, journal })
      expect(report).toMatchObject({ restored: 2, damagedBatches: 1, succeeded: false })
    })

    it('that restores nothing has not succeeded, and one that leaves a column says so', async () => {
      const [a, b] = [await plainTable(), await plainTable()]
      const journal = newJournal()
      await migrate({ ...jobOf(a, b), journal })
      const next = createKeyring({ keys: [generateKey(), current] })
      await migrate({ ...a.job, columns: defineColumns(next, a.declared) })
      const report = await undo({ ...a.single, journal })
      expect(report).toMatchObject({ restored: 0, changedSince: 2, succeeded: false })
      expect(caveatCodes(report)).toContain('NOTHING_RESTORED')
      expect((await undo({ ...jobOf(a, b), journal })).caveats).toEqual([
        {
          code: 'CHANGED_SINCE',
          message: expect.stringContaining(`2 saved values of ${a.table}.v`),
        },
        expect.objectContaining({ code: 'ENVELOPES_REMAIN' }),
      ])
    })
  })

  it('reports a duplicate that a rotation let in, with both keys and only its own column', async () => {
    const table = await tableOf('email varchar(200) UNIQUE, name text', {
      email: { deterministic: true },
      name: {},
    })
    const rowOf = ({ email, name }) => [email.encryptSync('private@x.org'), name.encryptSync('Ann')]
    await table.insert(rowOf(table.before), rowOf(table.after))
    const report = await migrate(table.job)
    expect(report.columns).toMatchObject([
      { failures: [{ code: 'DUPLICATE', key: ['1'], otherKey: ['2'] }] },
      { migrated: 1, failed: 0 },
    ])
    expect(JSON.stringify(report)).not.toMatch(/private|EVSL/)
  })

  it.runIf(isServer)('waits for a locked row, says so, reports it and goes on', async () => {
    const table = await tableOf('a text, b text', { a: {}, b: {} })
    await table.insert(...times(9, () => ['a', 'b']))
    const other = await database.connect()
    onTestFinished(() => other.end())
    await other.query('BEGIN')
    await other.query(`SELECT id FROM ${table.table} WHERE id = 2 FOR UPDATE`)
    const onWait = vi.fn()
    const options = { ...table.job, journal: newJournal(), batchSize: 4, lockTimeoutMs: 100 }
    const report = await migrate({ ...options, onWait })
    expect([report.migrated, failuresOf(report)]).toEqual([16, ['a 2 LOCKED', 'b 2 LOCKED']])
    expect(onWait.mock.calls).toEqual([[{ table: table.table, key: ['2'] }]])

    const patient = { ...options, lockTimeoutMs: 50_000, onWait: () => other.query('COMMIT') }
    expect(await migrate(patient)).toMatchObject({ migrated: 2, failed: 0 })
  })

  it.runIf(isServer)('does not give up on a column because its first rows are locked', async () => {
    const table = await tableOf('a text', { a: {} })
    await table.insert(...times(130, () => ['a']))
    const other = await database.connect()
    onTestFinished(() => other.end())
    await other.query('BEGIN')
    for (let id = 1; id <= 100; id++)
      await other.query(`SELECT id FROM ${table.table} WHERE id = ${id} FOR UPDATE`)
    const { columns } = await migrate({ ...table.job, journal: newJournal(), lockTimeoutMs: 1 })
    expect(columns).toMatchObject([{ failed: 100, migrated: 30, stoppedEarly: false }])
  })

  it('says so when a filter matches no row', async () => {
    const table = await tableOf('tenant text, v text', { v: {} })
    await table.insert(['acme', null])
    for (const work of [scan, migrate]) {
      const codesFor = async (tenant) =>
        caveatCodes(await work({ ...table.job, where: { tenant } }))
      expect(await codesFor('acne')).toContain('NO_MATCH')
      expect(await codesFor('acme')).not.toContain('NO_MATCH')
    }
  })

  it.runIf(isServer && family === 'postgres')(
    'fits its batches to a statement timeout',
    async () => {
      const { table, target, read } = await createTable(
        database,
        times(60, (i) => underOld(`${i}`)),
      )
      await database.runAll(
        "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(0.02); RETURN NEW; END'",
        `CREATE TRIGGER slow BEFORE UPDATE ON ${table} FOR EACH ROW EXECUTE FUNCTION slow()`,
      )
      const db = `${database.url}?options=-cstatement_timeout%3D1000`
      expect(await run(target, { db })).toMatchObject({ migrated: 60, failed: 0 })
      const field = createField(createKeyring({ keys: [current] }), context)
      expect((await read()).map((cell) => field.decryptSync(cell))).toEqual(times(60, String))
    },
  )
})
