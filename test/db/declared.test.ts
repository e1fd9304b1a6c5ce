// scan, migrate and undo over declared columns, promise by promise.
import { afterEach, describe, expect, it, vi } from 'vitest'
import { VALUE_TYPES } from '../../src/columns/value-types.js'
import { createKeyring, inspect } from '../../src/index.js'
import { defineColumns, migrate, scan, splitRanges, undo } from '../../src/jobs/index.js'
import { SqlTable } from '../../src/stores/sql/store.js'
import { DATABASES } from '../support/databases.js'
import { bytesOf, rejects } from '../support/helpers.js'
import { caveatCodes, declaredTable, failuresOf, jobOf, newJournal } from './declared-support.js'
import { current, keyring, old, times, useDatabase } from './support.js'

afterEach(() => vi.restoreAllMocks())

describe.each(DATABASES)('on $name', ({ open, family, binary, name }) => {
  const database = useDatabase(open)
  const tableOf = (...given) => declaredTable(database, ...given)
  const run = (job, options) => migrate({ ...job, journal: newJournal(), ...options })
  const opened = async (table, column) =>
    (await table.read(column)).map((cell) => table.after[column].decryptSync(cell))
  const JSON_TYPE = family === 'postgres' ? 'jsonb' : 'json'
  const asText = (column) => `CAST(${column} AS ${family === 'mysql' ? 'char' : 'text'})`

  /** Plaintext rows of two tenants, which take turns. */
  async function tenantTable(count) {
    const table = await tableOf('tenant integer, v text', { v: {} })
    await table.insert(...times(count, (i) => [i % 2, `value ${i}`]))
    const sealed = async () => (await table.read('v')).map((cell) => cell.startsWith('EVSL'))
    return { ...table, sealed }
  }

  it('makes one pass, and one update a row for all its columns and indexes', async () => {
    const definitions = { a: { indexes: { i: {}, j: {} } }, b: { bindRow: true } }
    const { table, job, insert, after } = await tableOf(
      'a text, i text, j text, b text',
      definitions,
    )
    await insert(...times(5, (i) => [`a${i}`, null, null, `b${i}`]))
    await insert([null, null, null, after.b.encryptSync('current', 6)])
    const log = `INSERT INTO ${table}_log VALUES (NEW.id)`
    const trigger = `CREATE TRIGGER ${table}_t AFTER UPDATE ON ${table} FOR EACH ROW`
    await database.runAll(
      `CREATE TABLE ${table}_log (id integer)`,
      ...{
        sqlite: [`${trigger} BEGIN ${log}; END`],
        mysql: [`${trigger} ${log}`],
        postgres: [
          `CREATE FUNCTION ${table}_f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN ${log}; RETURN NULL; END'`,
          `${trigger} EXECUTE FUNCTION ${table}_f()`,
        ],
      }[family],
    )
    const page = vi.spyOn(SqlTable.prototype, 'page')
    expect(await run(job, { batchSize: 2 })).toMatchObject({
      migrated: 10,
      columns: [
        { column: 'a', rows: 6, nulls: 1, current: 0, plaintext: 5 },
        { column: 'b', rows: 6, nulls: 0, current: 1, plaintext: 5 },
      ],
    })
    const read = page.mock.settledResults.flatMap(({ value }) => value)
    const updated = await database.run(`SELECT id FROM ${table}_log ORDER BY id`)
    expect([read.length, updated.map(({ id }) => id)]).toEqual([6, [1, 2, 3, 4, 5]])
  })

  describe('a column does not hold up the others', () => {
    it('when it cannot be read, and stops early', async () => {
      const table = await tableOf('a text, b text', { a: { type: 'integer' }, b: {} })
      await table.insert(...times(250, (i) => ['no number', `${i}`]))
      const report = await run(table.job)
      expect(report.columns).toMatchObject([
        { failed: 100, migrated: 0, stoppedEarly: true },
        { failed: 0, migrated: 250, stoppedEarly: false },
      ])
      expect(caveatCodes(report)).toContain('STOPPED_EARLY')
      expect(await opened(table, 'b')).toEqual(times(250, String))
    })

    it('when the database refuses every row of it, and stops early', async () => {
      const table = await tableOf('a text, b text, CHECK (length(a) < 20)', { a: {}, b: {} })
      await table.insert(...times(130, (i) => ['short', `${i}`]))
      expect((await run(table.job)).columns).toMatchObject([
        { failed: 100, migrated: 0, stoppedEarly: true },
        { failed: 0, migrated: 130, stoppedEarly: false },
      ])
    })

    const withCheck = () =>
      tableOf('a text, b text, c text, CHECK (id <> 2 OR length(b) < 20)', { a: {}, b: {}, c: {} })

    it('when the database refuses it', async () => {
      const table = await withCheck()
      await table.insert(['a1', 'b1', 'c1'], ['a2', 'b2', 'c2'])
      const journal = newJournal()
      const report = await run(table.job, { journal })
      expect([report.migrated, failuresOf(report)]).toEqual([5, ['b 2 DATABASE_ERROR']])
      expect([await opened(table, 'a'), await opened(table, 'c')].join()).toBe('a1,a2,c1,c2')
      expect(await undo({ ...table.job, journal })).toMatchObject({ restored: 5, succeeded: true })
    })

    it('and a write between their updates is neither lost nor counted twice', async () => {
      const table = await withCheck()
      await table.insert([null, null, null], ['a', 'b', 'c'])
      const { swap } = SqlTable.prototype
      let swaps = 0
      vi.spyOn(SqlTable.prototype, 'swap').mockImplementation(async function (changes) {
        if (++swaps === 4) await database.run(`UPDATE ${table.table} SET c = 'theirs' WHERE id = 2`)
        return swap.call(this, changes)
      })
      expect((await run(table.job)).columns).toMatchObject([
        { rows: 2, migrated: 1, conflicts: 0 },
        { rows: 2, failed: 1, conflicts: 0 },
        { rows: 2, migrated: 1, conflicts: 1 },
      ])
      expect(await opened(table, 'c')).toEqual([null, 'theirs'])
    })
  })

  describe('where', () => {
    it('limits every table, and a scan under it proves nothing', async () => {
      const tables = [await tenantTable(3), await tenantTable(2)]
      const job = { ...jobOf(...tables), where: { tenant: 0 } }
      expect(await run(job)).toMatchObject({ migrated: 3 })
      expect([await tables[0].sealed(), await tables[1].sealed()]).toEqual([
        [true, false, true],
        [true, false],
      ])
      expect(await scan(job)).toMatchObject({
        stale: 0,
        unusedKeys: [],
        noProof: { code: 'PART_OF_TABLE' },
      })
    })

    it('may be given by table, and skips the tables that it leaves out', async () => {
      const tables = [await tenantTable(2), await tenantTable(2), await tenantTable(2)]
      const where = { [tables[0].table]: { tenant: 1 }, [tables[2].table]: { tenant: 0, id: 1 } }
      expect((await run(jobOf(...tables), { where })).columns).toHaveLength(2)
      expect(await Promise.all(tables.map(({ sealed }) => sealed()))).toEqual([
        [false, true],
        [false, false],
        [true, false],
      ])
    })

    it('is refused before any write if it does not fit every table', async () => {
      const [first, second] = [await tenantTable(2), await tableOf('v text', { v: {} })]
      for (const [where, message] of [
        [{ tenant: 0 }, /no column "tenant"/],
        [{ nonesuch: { tenant: 0 } }, /not one of the tables/],
        [{ id: undefined }, /where.id must be/],
        [{}, /at least one/],
      ])
        await rejects(run(jobOf(first, second), { where }), 'INVALID_ARGUMENT', message)
      expect(await first.sealed()).toEqual([false, false])
    })
  })

  it('cuts every table into ranges, which take each row once', async () => {
    const tables = [await tenantTable(5), await tenantTable(3)]
    const job = jobOf(...tables)
    const ranges = JSON.parse(JSON.stringify(await splitRanges({ ...job, rowsPerRange: 2 })))
    await tables[1].insert([0, 'added since'])
    const counts = []
    for (const range of ranges) counts.push((await run(job, { range })).migrated)
    expect([counts, (await scan(job)).stale]).toEqual([[2, 2, 1, 2, 2], 0])
    expect((await scan({ ...job, range: ranges[0] })).noProof.code).toBe('PART_OF_TABLE')

    await rejects(run(job, { range: { through: ['2'] } }), 'INVALID_ARGUMENT', /splitRanges/)
    const single = { db: job.db, table: tables[1].table, column: 'v', keyring, context: null }
    await rejects(run(single, { range: ranges[0] }), 'INVALID_ARGUMENT', /declared table/)
  })

  it.each([scan, run])('reports progress over all tables (%#)', async (action) => {
    const [a, b] = [await tenantTable(3), await tenantTable(2)]
    const onProgress = vi.fn()
    await action({ ...jobOf(a, b), batchSize: 2, onProgress })
    expect(onProgress.mock.calls.flat()).toEqual([
      { rows: 2, totalRows: 5, table: a.table },
      { rows: 3, totalRows: 5, table: a.table },
      { rows: 5, totalRows: 5, table: b.table },
    ])
  })

  it('raises the total of its progress for rows that are added meanwhile', async () => {
    const [a, b] = [await tenantTable(2), await tenantTable(1)]
    const { swap } = SqlTable.prototype
    vi.spyOn(SqlTable.prototype, 'swap').mockImplementationOnce(async function (changes) {
      await a.insert([0, 'added'])
      return swap.call(this, changes)
    })
    const onProgress = vi.fn()
    await run(jobOf(a, b), { onProgress })
    expect(onProgress.mock.calls.flat()).toEqual([
      { rows: 2, totalRows: 3, table: a.table },
      { rows: 3, totalRows: 4, table: a.table },
      { rows: 4, totalRows: 4, table: b.table },
    ])
  })

  it('calls a key unused only when neither of two indexes needs it', async () => {
    const indexes = { whole: {}, tail: { normalize: (text) => text.slice(-4) } }
    const { job, insert, read, before, after } = await tableOf('v text, whole text, tail text', {
      v: { indexes },
    })
    const ssn = '900-11-2222'
    await insert([
      after.v.encryptSync(ssn),
      after.v.indexes.whole.token(ssn),
      before.v.indexes.tail.token(ssn),
    ])
    const stored = await read('v')
    expect(await scan(job)).toMatchObject({
      stale: 1,
      unusedKeys: [],
      columns: [{ tokens: [{ keyId: 'new' }, { column: 'tail', keyId: 'old', rows: 1 }] }],
    })
    expect(await migrate(job)).toMatchObject({ migrated: 1 })
    expect([await read('v'), await read('tail')]).toEqual([
      stored,
      [after.v.indexes.tail.token('2222')],
    ])
    const census = await scan(job)
    expect([census.unusedKeys, caveatCodes(census)]).toEqual([
      [{ keyIndex: 1, keyId: 'old' }],
      ['ONLY_DECLARED'],
    ])
  })

  it('replaces tokens of other settings only when told to', async () => {
    const { job, insert, read, after } = await tableOf('v text, i text', {
      v: { indexes: { i: {} } },
    })
    await insert([after.v.encryptSync('x'), 'ab'])
    expect([failuresOf(await migrate(job)), await read('i')]).toEqual([
      ['v 1 INDEX_DIFFERS'],
      ['ab'],
    ])
    await migrate({ ...job, rebuildIndexes: true })
    expect(await read('i')).toEqual([after.v.indexes.i.token('x')])
  })

  describe('a type', () => {
    it('is what plaintext, and text that was sealed before, is sealed as', async () => {
      const { table, job, insert, read } = await tableOf('v text', { v: { type: 'integer' } })
      const context = `${table}.v`
      await insert(['5'], [keyring.encryptSync('-6', { context })], ['5.5'], ['private'])
      const report = await run(job)
      expect(failuresOf(report)).toEqual(['v 3 MALFORMED', 'v 4 MALFORMED'])
      expect(JSON.stringify(report)).not.toContain('private')
      const values = (await read('v')).map((cell) => keyring.decryptSync(cell, { context }))
      expect(values).toEqual([5, -6, '5.5', 'private'])
    })

    it.each([
      [{ type: 'date' }, '2020-01-01 10:00:00.123456'],
      [{ type: 'number' }, '0.12345678901234567890'],
      [{ type: 'number' }, '1152921504606846976'],
      [{ type: 'json' }, '{"id": 18014398509481992}'],
      [{ paths: ['id'] }, '{"id": 9007199254740993}'],
    ])('%j leaves %s, whose digits it would lose', async (v, text) => {
      const { job, insert, read } = await tableOf('v text', { v })
      await insert([text])
      expect([failuresOf(await run(job)), await read('v')]).toEqual([['v 1 INEXACT'], [text]])
    })

    it.runIf(family === 'sqlite')("takes SQLite's numbers, and gives them back", async () => {
      const table = await tableOf('a integer, b real, c boolean', {
        a: { type: 'integer' },
        b: { type: 'number' },
        c: { type: 'boolean' },
      })
      await table.insert([5, 0.1, 1], [-(2 ** 53) + 1, 3, 0])
      const cells = () => table.read("quote(a) || ' ' || quote(b) || ' ' || quote(c)")
      const [original, first, out] = [await cells(), newJournal(), newJournal()]
      await run(table.job, { journal: first })
      expect([await opened(table, 'b'), await opened(table, 'c')].flat()).toEqual([
        0.1,
        3,
        true,
        false,
      ])
      const sealed = await cells()
      expect(failuresOf(await run(table.job, { journal: out, toPlaintext: true }))).toEqual([])
      expect(await cells()).toEqual(original)
      await undo({ ...table.job, journal: out })
      expect(await cells()).toEqual(sealed)
      await undo({ ...table.job, journal: first })
      expect(await cells()).toEqual(original)
    })
  })

  it.runIf(family === 'mysql')('does not seal mojibake without a word', async () => {
    const table = await tableOf('v text CHARACTER SET latin1', { v: {} })
    await table.insert(['ZoÃ«'], ['Zoë'])
    expect(failuresOf(await run(table.job))).toEqual(['v 1 GARBLED'])
    expect((await run(table.job, { confirmPlaintext: true })).caveats).toContainEqual({
      code: 'CONFIRMED_PLAINTEXT',
      message: expect.stringContaining('mojibake'),
    })
    expect(await opened(table, 'v')).toEqual(['ZoÃ«', 'Zoë'])
  })

  it('pads as declared, what is under the current key too', async () => {
    const table = await tableOf('v text', { v: { pad: 64 } })
    const context = `${table.table}.v`
    const [bare, narrow] = [undefined, 16].map((pad) =>
      keyring.encryptSync('abc', { context, pad }),
    )
    await table.insert(['a'], [bare], [narrow], [table.after.v.encryptSync('abcdef')])
    expect((await scan(table.job)).stale).toBe(3)
    expect((await run(table.job)).migrated).toBe(3)
    expect(new Set((await table.read('v')).map(({ length }) => length)).size).toBe(1)
    expect(await opened(table, 'v')).toEqual(['a', 'abc', 'abc', 'abcdef'])
  })

  describe('determinism', () => {
    const sealedAs = ({ table }, value, options) =>
      keyring.encryptSync(value, { context: `${table}.v`, ...options })

    it('that is newly declared makes every row findable, typed and padded ones too', async () => {
      const table = await tableOf('v text', { v: { type: 'integer', deterministic: true } })
      await table.insert(
        [sealedAs(table, 5)],
        [sealedAs(table, 5, { pad: 32 })],
        [sealedAs(table, '05', { suite: 6 })],
        [sealedAs(table, '5', { suite: 6, pad: 32 })],
      )
      expect(await migrate(table.job)).toMatchObject({ migrated: 4, failed: 0 })
      expect(await table.read('v')).toEqual(times(4, () => table.after.v.tokens(5)[0]))
    })

    it('that is no longer declared hides equal values again', async () => {
      const table = await tableOf('v text', { v: {} })
      await table.insert(...times(2, () => [sealedAs(table, 'x', { suite: 6 })]))
      await migrate(table.job)
      expect(new Set(await table.read('v')).size).toBe(2)
      expect(await opened(table, 'v')).toEqual(['x', 'x'])
    })

    it('never costs an envelope its metadata', async () => {
      const table = await tableOf('v text', { v: { deterministic: true } })
      const stored = sealedAs(table, 'x', { pad: 32, metadata: { owner: 'ann' } })
      await table.insert([stored])
      expect([(await migrate(table.job)).failed, await table.read('v')]).toEqual([1, [stored]])
    })

    it("survives a change of the column's type, which respells its envelopes", async () => {
      const table = await tableOf(`v text, b ${binary}`, {
        v: { deterministic: true },
        b: { deterministic: true, output: 'bytes' },
      })
      const [text, bytes] = [table.after.v.encryptSync('x'), table.after.b.encryptSync('x')]
      const hex = `\\x${Buffer.from(text, 'base64').toString('hex')}`
      const inBytes = bytesOf(sealedAs(table, 'x', { context: `${table.table}.b`, suite: 6 }))
      await table.insert([hex, inBytes])
      expect([(await scan(table.job)).stale, (await migrate(table.job)).migrated]).toEqual([2, 2])
      expect([await table.read('v'), await table.read('b')]).toEqual([[text], [bytes]])
    })
  })

  it('leaves a whole document alone if one of its leaves fails', async () => {
    const { job, insert, read } = await tableOf('v text', { v: { paths: ['a', 'b.c'] } })
    const documents = ['{"a": "x", "b": {"c": "EVSLcut"}}', '{"a": "x", "b": []}', '{"a": private']
    await insert(...documents.map((text) => [text]))
    const report = await run(job)
    expect([report.failed, await read('v')]).toEqual([3, documents])
    expect(JSON.stringify(report)).not.toContain('private')
  })

  it.each([
    ['v text', { w: {} }, /no column "w"/],
    ['v text', { v: { indexes: { i: {} } } }, /no column "i"/],
    ...(family === 'sqlite'
      ? []
      : [
          ['v integer', { v: { type: 'integer' } }, /of type int/],
          [`v ${JSON_TYPE}`, { v: {} }, /declare its paths/],
          [`v ${binary}`, { v: {} }, /holds bytes/],
          ['v text', { v: { output: 'bytes' } }, /holds text/],
          ['v text, i varchar(63)', { v: { indexes: { i: {} } } }, /token needs 64/],
          [`v text, i ${binary}`, { v: { indexes: { i: {} } } }, /"i" holds bytes/],
        ]),
  ])('refuses (%s) for %j before any table is written', async (sql, definitions, message) => {
    const [first, misfit] = [await tenantTable(1), await tableOf(sql, definitions)]
    await rejects(run(jobOf(first, misfit)), 'INVALID_ARGUMENT', message)
    expect(await first.sealed()).toEqual([false])
  })

  describe('the way out', () => {
    it('says what is left to do, and can be undone', async () => {
      const table = await tableOf(`born text, i text, doc ${JSON_TYPE}`, {
        born: { type: 'date', indexes: { i: {} } },
        doc: { paths: ['a'], bindRow: true },
      })
      await table.insert(['1990-05-17', null, '{"a": {"pin": 1e21, "b": [1.5]}, "n": 1.10}'])
      await run(table.job)
      const [sealed, journal] = [await table.read(asText('doc')), newJournal()]
      const report = await run(table.job, { toPlaintext: true, journal })
      expect([report.migrated, caveatCodes(report)]).toEqual([2, ['DATES_IN_UTC', 'TOKENS_REMAIN']])
      const [plain] = await table.read(asText('doc'))
      expect([await table.read('born'), JSON.parse(plain).a]).toEqual([
        ['1990-05-17'],
        { pin: 1e21, b: [1.5] },
      ])
      // MySQL dropped the zero when the row was inserted.
      expect(plain).toContain(name === 'MySQL' ? '"n": 1.1}' : '"n": 1.10')
      expect(await undo({ ...table.job, journal })).toMatchObject({ restored: 2 })
      expect(await table.read(asText('doc'))).toEqual(sealed)
    })

    it('leaves what has no plain form, or would be decrypted twice', async () => {
      const { job, insert, read, after } = await tableOf('v text', { v: {} })
      const cells = [{ a: 1 }, after.v.encryptSync('inner')].map((one) => after.v.encryptSync(one))
      await insert(...cells.map((cell) => [cell]))
      expect([failuresOf(await migrate({ ...job, toPlaintext: true })), await read('v')]).toEqual([
        ['v 1 INVALID_ARGUMENT', 'v 2 LOOKS_ENCRYPTED'],
        cells,
      ])
      const contradiction = migrate({ ...job, toPlaintext: true, rebuildIndexes: true })
      await rejects(contradiction, 'INVALID_ARGUMENT', /does not go with/)
    })

    it('does not write a plain value that reads back as another', async () => {
      const { job, insert, read, after } = await tableOf('v text', { v: { type: 'integer' } })
      const cell = after.v.encryptSync(5)
      await insert([cell])
      const spell = vi.spyOn(VALUE_TYPES.integer, 'spell').mockReturnValueOnce('6')
      const report = await migrate({ ...job, toPlaintext: true }).finally(() => spell.mockRestore())
      expect([failuresOf(report), await read('v')]).toEqual([['v 1 AUTH_FAILED'], [cell]])
    })

    it('can be taken again over bytes that begin like a damaged envelope by chance', async () => {
      const table = await tableOf(`v ${binary}`, { v: { type: 'bytes', output: 'bytes' } })
      const values = [Uint8Array.of(1, 0x54, 9), Uint8Array.of(0xff, 0xfe)]
      await table.insert(...values.map((value) => [table.after.v.encryptSync(value)]))
      await table.insert([bytesOf('Salted__12345678')])
      const columns = defineColumns(createKeyring({ keys: [current] }), table.declared)
      for (const migrated of [2, 0]) {
        const report = await migrate({ ...table.job, columns, toPlaintext: true })
        expect([report.migrated, failuresOf(report)]).toEqual([migrated, ['v 3 NOT_AN_ENVELOPE']])
      }
      expect((await table.read('v')).slice(0, 2)).toEqual(values)
    })

    it('and a scan need no key to write with', async () => {
      const table = await tableOf('a text, b text', { a: {}, b: { deterministic: true } })
      await table.insert([table.before.a.encryptSync('a'), table.after.b.encryptSync('b')])
      const reader = createKeyring({ resolveKey: (id) => ({ old, new: current })[id] })
      const job = { ...table.job, columns: defineColumns(reader, table.declared) }
      expect(await scan(job)).toMatchObject({ unreadable: 0 })
      await rejects(migrate(job), 'INVALID_ARGUMENT', /no key to write with/)
      await migrate({ ...job, toPlaintext: true })
      expect([await table.read('a'), await table.read('b')]).toEqual([['a'], ['b']])
    })
  })

  describe('caveats', () => {
    it('say where plaintext remains, once it has been overwritten', async () => {
      const { job, sealed } = await tenantTable(1)
      const dryRun = await migrate({ ...job, dryRun: true })
      expect([caveatCodes(dryRun), await sealed()]).toEqual([['UNPROVEN'], [false]])
      expect(caveatCodes(await run(job))).toEqual(['UNPROVEN', 'COPIES_REMAIN'])
      expect(caveatCodes(await run(job))).toEqual([])
    })

    it('say once which way a rotation went', async () => {
      const { job, insert, read, before } = await tableOf('a text, b text', { a: {}, b: {} })
      await insert([before.a.encryptSync('a'), before.b.encryptSync('b')])
      expect((await migrate(job)).caveats).toEqual([
        { code: 'ROTATED', message: 'Rows moved from the key "old" to "new".' },
      ])
      expect(inspect((await read('b'))[0]).keyId).toBe('new')
    })

    it('name each column in which confirmPlaintext let ciphertext through', async () => {
      const { table, job, insert } = await tableOf('a text, b text', { a: {}, b: {} })
      await insert(['plain', 'c0ffee'.repeat(8)])
      const { caveats } = await run(job, { confirmPlaintext: true })
      expect(caveats.filter(({ code }) => code === 'CONFIRMED_PLAINTEXT')).toMatchObject([
        { message: expect.stringContaining(`1 value of ${table}.b that looked like ciphertext`) },
      ])
    })

    it.skipIf(family === 'sqlite')('give a width that is enough', async () => {
      const { job, insert, after } = await tableOf('v varchar(30)', { v: {} })
      await insert(['a'], ['a longer value'])
      const { length } = after.v.encryptSync('a longer value')
      expect((await run(job)).caveats).toEqual([
        { code: 'TOO_NARROW', message: expect.stringContaining(`at least ${length}.`) },
      ])
    })
  })
})
