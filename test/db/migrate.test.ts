import { appendFileSync } from 'node:fs'
import { afterAll, afterEach, beforeAll, describe, expect, it, vi } from 'vitest'
import { createKeyring, encryptSync, generateKey, inspect } from '../../src/index.js'
import {
  createBlindIndex,
  createField,
  migrate,
  scan,
  splitRanges,
  undo,
} from '../../src/jobs/index.js'
import { JournalWriter } from '../../src/jobs/migrate/journal.js'
import { doorOf } from '../../src/keyring/door.js'
import { legacyReader } from '../../src/legacy/index.js'
import { SqlTable } from '../../src/stores/sql/store.js'
import { immediately } from '../../src/task.js'
import { createTable, DATABASES } from '../support/databases.js'
import { folderWith } from '../support/folder.js'
import { bytesOf, rejects } from '../support/helpers.js'
import { readerOf, typical } from '../support/legacy.js'

const [current, old] = [generateKey({ id: 'new' }), generateKey({ id: 'old' })]
const context = 'users.ssn'
const [cloak, cbc] = [typical('47ng-cloak'), typical('crypto-js')]
const legacy = [
  readerOf(cloak),
  readerOf(cbc),
  legacyReader('plaintext', { allowUnauthenticated: true }),
]
const keyring = createKeyring({ keys: [current, old], legacy })
const newOnly = createKeyring({ keys: [current] })

const underOld = (value, options) => encryptSync(value, old, { context, ...options })
const opened = (rows) => rows.map((row) => row && newOnly.decryptSync(row, { context }))
const times = (count, make) => Array.from({ length: count }, (_, i) => make(i))
const newJournal = () => folderWith().path('journal')

/** Runs `action` between the reading and the writing of a batch. */
function beforeSwap(action, count = 1) {
  const { swap } = SqlTable.prototype
  let left = count
  vi.spyOn(SqlTable.prototype, 'swap').mockImplementation(async function (changes) {
    if (left-- > 0) await action()
    return swap.call(this, changes)
  })
}

afterEach(() => vi.restoreAllMocks())

describe.each(DATABASES)('on $name', ({ open, family, binary, isServer, uuid }) => {
  let database = {}
  beforeAll(async () => {
    database = await open()
  })
  afterAll(() => database.close())

  const tableOf = (values, options) => createTable(database, values, options)
  const run = (target, options) => migrate({ ...target, keyring, context, ...options })
  const byFamily = (choices) => choices[family]

  it('scans, migrates and scans a mixed column, and then writes nothing', async () => {
    const fresh = keyring.encryptSync('fresh', { context })
    const { target, read } = await tableOf([
      underOld({ a: 1n }, { suite: 4 }),
      fresh,
      null,
      '',
      'Zoë 🔐 ',
      cloak.blob,
      cbc.blob,
      underOld('x', { suite: 6 }),
    ])
    const before = await read()
    const census = await scan({ ...target, keyring, context })
    expect(census).toMatchObject({
      rows: 8,
      nulls: 1,
      stale: 6,
      unreadable: 0,
      unusedKeys: [],
      verified: true,
    })
    expect(
      census.groups.map(({ format, suite, keyId, rows }) => [format, suite, keyId, rows].join()),
    ).toEqual([
      'plaintext,,,2',
      'everseal,4,old,1',
      'everseal,5,new,1',
      '47ng-cloak,,,1',
      'crypto-js,,,1',
      'everseal,6,old,1',
    ])

    const expected = { rows: 8, nulls: 1, current: 1, migrated: 6, unproven: 3, failed: 0 }
    expect(await run(target, { dryRun: true })).toMatchObject(expected)
    await rejects(run(target), 'INVALID_ARGUMENT', /journal/)
    expect(await read()).toEqual(before)

    expect(await run(target, { journal: newJournal() })).toMatchObject(expected)
    const after = await read()
    expect(opened(after)).toEqual([
      { a: 1n },
      'fresh',
      null,
      '',
      'Zoë 🔐 ',
      cloak.value,
      cbc.value,
      'x',
    ])
    expect([after[1], inspect(after[7]).suite]).toEqual([fresh, 6])
    expect(await scan({ ...target, keyring })).toMatchObject({
      stale: 0,
      verified: false,
      unusedKeys: [{ keyId: 'old', keyIndex: 1 }],
    })
    expect(await run(target)).toMatchObject({ current: 7, migrated: 0 })
    expect(await read()).toEqual(after)
  })

  it('works on a binary column', async () => {
    const values = [
      underOld('a', { output: 'bytes' }),
      bytesOf(underOld('b')),
      bytesOf(cloak.blob),
      Uint8Array.of(0, 255),
      bytesOf(''),
    ]
    const { target, read } = await tableOf(values, { v: binary })
    const journal = newJournal()
    await run(target, { journal })
    const after = await read()
    expect(opened(after)).toEqual(['a', 'b', cloak.value, Uint8Array.of(0, 255), bytesOf('')])
    expect(after.map((row) => row[0])).toEqual(times(5, () => 0x11))
    await undo({ ...target, keyring, journal })
    expect(await read()).toEqual(values)
  })

  const uuids = times(7, (i) => `0000000${i}-0000-4000-8000-00000000000${7 - i}`)
  const moments = times(7, (i) => `2026-10-25 00:30:00.00000${i}`)
  const bigIntegers = [...times(6, (i) => `${2n ** 53n + BigInt(i)}`), '-9223372036854775808']
  const KEYS = [
    ['bigint', bigIntegers, true],
    [uuid, uuids, true],
    ['varchar(20)', ['', 'a', 'B', "o'x", 'é🔐', '10', '\\x00'], true],
    [
      byFamily({ sqlite: 'blob', postgres: 'bytea', mysql: 'varbinary(4)' }),
      times(7, (i) => Uint8Array.of(250 - 40 * i, 0)),
      true,
    ],
    [byFamily({ mysql: 'datetime(6)' }) ?? 'timestamp', moments, family === 'sqlite'],
    [
      byFamily({ mysql: "timestamp(6) DEFAULT '2000-01-01'" }) ?? 'timestamptz',
      moments,
      family === 'sqlite',
    ],
  ]

  it.each(KEYS)('pages by a key of %s', async (type, ids, isBindable) => {
    const { table, target } = await tableOf([], { id: type })
    // As literals, since drivers round timestamps and large integers.
    for (const [i, id] of ids.entries()) {
      const isLiteral = ids === moments || ids === bigIntegers
      await database.run(`INSERT INTO ${table} VALUES (${isLiteral ? `'${id}'` : '?'}, ?)`, [
        ...(isLiteral ? [] : [id]),
        underOld(`${i}`),
      ])
    }
    expect(await run(target, { batchSize: 2 })).toMatchObject({ rows: 7, migrated: 7 })

    const binding = run(target, { batchSize: 2, bindRow: true, from: { context } })
    if (!isBindable) return void (await rejects(binding, 'INVALID_ARGUMENT', /cannot be bound/))
    await binding
    const field = createField(newOnly, context, { bindRow: true })
    const rows = await database.run(
      `SELECT ${ids === bigIntegers ? `CAST(id AS ${family === 'mysql' ? 'char' : 'text'})` : 'id'} AS k, v FROM ${table}`,
    )
    expect(rows.map(({ k, v }) => field.decryptSync(v, k)).sort()).toEqual(times(7, String))
  })

  it('pages by a composite key, whatever the names contain', async () => {
    const [table, first, column] = ['we.ird"; DROP `x`? --', 'Order :a $1', `se"cr'et`]
    const quote = (name) => `"${name.replaceAll('"', '""')}"`
    await database.run(
      `CREATE TABLE ${quote(table)} (n integer, ${quote(first)} varchar(5), ${quote(column)} text, PRIMARY KEY (${quote(first)}, n))`,
    )
    const keys = ['a', 'b', 'c'].flatMap((name) => [9, 10, 11].map((n) => [name, n]))
    for (const [name, n] of keys)
      await database.run(
        `INSERT INTO ${quote(table)} VALUES (${n}, '${name}', '${underOld(name + n)}')`,
      )

    const target = { db: database.connection, table, column }
    const ranges = JSON.parse(JSON.stringify(await splitRanges({ ...target, rowsPerRange: 4 })))
    const counts = []
    for (const range of ranges)
      counts.push(
        (await run(target, { range, batchSize: 2, bindRow: true, from: { context } })).migrated,
      )
    expect(counts).toEqual([4, 4, 1])
    const rows = await database.run(
      `SELECT ${quote(column)} AS v FROM ${quote(table)} ORDER BY ${quote(first)}, n`,
    )
    const field = createField(newOnly, context, { bindRow: true })
    expect(rows.map(({ v }, i) => field.decryptSync(v, keys[i]))).toEqual(
      keys.map((key) => key.join('')),
    )
  })

  it('shares the rows out among shards, each exactly once', async () => {
    const { target, read } = await tableOf(times(300, (i) => underOld(`${i}`)))
    const counts = []
    for (const index of [0, 1, 2])
      counts.push((await run(target, { shard: { index, count: 3 } })).rows)
    expect([counts.reduce((a, b) => a + b), Math.min(...counts) > 70]).toEqual([300, true])
    expect(opened(await read())).toEqual(times(300, String))
  })

  it('changes the context, resuming where some rows have it', async () => {
    const { target, read } = await tableOf([
      encryptSync('a', current),
      keyring.encryptSync('b', { context }),
      encryptSync('c', old, { context: 'third' }),
    ])
    expect(await run(target, { from: { context: null } })).toMatchObject({
      migrated: 1,
      current: 1,
      failures: [{ key: ['3'], code: 'AUTH_FAILED' }],
    })
    expect(opened((await read()).slice(0, 2))).toEqual(['a', 'b'])
  })

  it.each(['text', 'bytes'])(
    'fills a blind index of %s, in current rows too, and can put it back',
    async (output) => {
      const values = [underOld(' Ann@X'), keyring.encryptSync('bob@x', { context }), null]
      const { target, read } = await tableOf(values, {
        more: `, i ${output === 'text' ? 'varchar(32)' : binary}`,
      })
      const options = {
        index: { column: 'i', normalize: 'lowercase', bytes: 16 },
        journal: newJournal(),
      }
      expect(await run(target, options)).toMatchObject({ migrated: 2 })
      const index = createBlindIndex(newOnly, context, {
        normalize: 'lowercase',
        bytes: 16,
        output,
      })
      expect(await read('i')).toEqual([index.token('ann@x'), index.token('bob@x'), null])
      expect(await run(target, options)).toMatchObject({ migrated: 0 })
      expect(await undo({ ...target, keyring, journal: options.journal })).toMatchObject({
        restored: 2,
      })
      expect([await read(), await read('i')]).toEqual([values, [null, null, null]])
    },
  )

  it("counts an index's key as needed, and does not replace tokens of other settings", async () => {
    const { table, target, read } = await tableOf([keyring.encryptSync('1-2', { context })], {
      more: ', i text',
    })
    const token = createBlindIndex(createKeyring({ keys: [old] }), context, {
      normalize: 'digits',
    }).token('12')
    await database.run(`UPDATE ${table} SET i = ?`, [token])
    const census = () =>
      scan({ ...target, keyring, context, index: { column: 'i', normalize: 'digits' } })
    expect(await census()).toMatchObject({ stale: 1, unusedKeys: [] })
    expect((await run(target, { index: { column: 'i' } })).failures).toMatchObject([
      { code: 'INDEX_DIFFERS' },
    ])
    expect(await read('i')).toEqual([token])

    await run(target, { index: { column: 'i', normalize: 'digits' } })
    expect(await census()).toMatchObject({ stale: 0, unusedKeys: [{ keyId: 'old' }] })
    expect((await scan({ ...target, keyring, shard: { index: 0, count: 2 } })).unusedKeys).toEqual(
      [],
    )
    expect(await run(target, { index: { column: 'i', rebuild: true } })).toMatchObject({
      migrated: 1,
    })
  })

  it('reads few rows at once where they are large', async () => {
    const large = underOld(new Uint8Array(600_000))
    const { target } = await tableOf([null, large, large, large, large], {
      v: byFamily({ mysql: 'longtext' }) ?? 'text',
    })
    const onProgress = vi.fn()
    await scan({ ...target, keyring, onProgress })
    expect(onProgress.mock.calls.map(([{ rows }]) => rows)).toEqual([3, 5])
  })

  it('makes a column searchable, and keeps it so through a rotation', async () => {
    const { table, target } = await tableOf([
      underOld('ann', { suite: 6 }),
      underOld('ann'),
      underOld('bob', { suite: 6 }),
    ])
    const tokens = createField(keyring, context, { deterministic: true }).tokens('ann')
    const find = async () =>
      (await database.run(`SELECT id FROM ${table} WHERE v IN (?, ?) ORDER BY id`, tokens)).map(
        ({ id }) => id,
      )
    expect(await find()).toEqual([1])
    await run(target, { suite: 6 })
    expect(await find()).toEqual([1, 2])
  })

  describe('a concurrent write', () => {
    const insensitive =
      byFamily({
        sqlite: 'text COLLATE NOCASE',
        mysql: 'varchar(200) COLLATE utf8mb4_general_ci',
      }) ?? 'text'
    const padding = byFamily({ sqlite: 'text COLLATE RTRIM' }) ?? 'varchar(200)'

    it.each([
      ['ANN', insensitive],
      ['ann ', padding],
    ])('of "%s" wins over "ann", and is looked at again', async (theirs, v) => {
      const { target, read, set } = await tableOf(['ann', 'bob'], { v })
      beforeSwap(() => set(1, theirs))
      expect(await run(target, { journal: newJournal() })).toMatchObject({
        migrated: 2,
        conflicts: 1,
        failed: 0,
      })
      expect(opened(await read())).toEqual([theirs, 'bob'])
    })

    it.runIf(isServer && family === 'postgres')(
      'wins under a collation that ignores case',
      async () => {
        await database.run(
          "CREATE COLLATION lax (provider = icu, locale = 'und-u-ks-level2', deterministic = false)",
        )
        const { target, read, set } = await tableOf(['ann'], { v: 'text COLLATE lax' })
        beforeSwap(() => set(1, 'ANN'))
        await run(target, { journal: newJournal() })
        expect(opened(await read())).toEqual(['ANN'])
      },
    )

    it('may delete the row or set it to NULL', async () => {
      const { table, target, read, set } = await tableOf([underOld('a'), underOld('b')])
      beforeSwap(() =>
        Promise.all([set(1, null), database.run(`DELETE FROM ${table} WHERE id = 2`)]),
      )
      expect(await run(target)).toMatchObject({ rows: 1, nulls: 1, migrated: 0 })
      expect(await read()).toEqual([null])
    })

    it.runIf(isServer)('in a transaction is not deadlocked', async () => {
      const { table, target, read } = await tableOf(times(8, () => underOld('a')))
      const other = await database.connect()
      const write = (id) =>
        other.query(
          `UPDATE ${table} SET v = '${keyring.encryptSync('theirs', { context })}' WHERE id = ${id}`,
        )
      await other.query('BEGIN')
      await write(7)
      const migration = run(target)
      await vi.waitFor(async () => expect(inspect((await read())[5]).keyId).toBe('new'), 30_000)
      await write(2)
      await other.query('COMMIT')
      await other.end()
      expect(await migration).toMatchObject({ failed: 0 })
      expect(opened(await read())).toEqual(['a', 'theirs', 'a', 'a', 'a', 'a', 'theirs', 'a'])
    })

    it('that never stops is reported', async () => {
      const { target, set } = await tableOf([underOld('a')])
      beforeSwap(() => set(1, underOld('a')), 100)
      expect((await run(target)).failures).toMatchObject([{ key: ['1'], code: 'KEEPS_CHANGING' }])
    })
  })

  describe('a row that fails is left as it is', () => {
    it('when it cannot be read, while the rest go on', async () => {
      const bad = [
        encryptSync('x', generateKey({ id: 'lost' })),
        underOld('x').slice(0, 40),
        underOld('x', { context: 'other' }),
      ]
      const { target, read } = await tableOf([...bad, underOld('good')])
      const onFailure = vi.fn()
      const { failures, migrated } = await run(target, { onFailure })
      expect(failures.map(({ key, code }) => `${key} ${code}`)).toEqual([
        '1 UNKNOWN_KEY',
        '2 MALFORMED',
        '3 AUTH_FAILED',
      ])
      expect([migrated, onFailure.mock.calls.flat(), (await read()).slice(0, 3)]).toEqual([
        1,
        failures,
        bad,
      ])
      const census = await scan({ ...target, keyring, context })
      expect(census).toMatchObject({ unreadable: 3, unusedKeys: [] })
      expect(census.groups).toContainEqual(
        expect.objectContaining({ keyId: 'lost', rows: 1, unreadable: 1 }),
      )
    })

    it('when it looks like ciphertext, until that is confirmed', async () => {
      const values = [typical('cryptr').blob, typical('fernet').blob, 'q83vASNFZ4k=', 'plain']
      const { target, read } = await tableOf(values)
      const journal = newJournal()
      expect((await run(target, { journal })).failures.map(({ code }) => code)).toEqual(
        Array(3).fill('LOOKS_ENCRYPTED'),
      )
      expect((await read()).slice(0, 3)).toEqual(values.slice(0, 3))
      await run(target, { journal, confirmPlaintext: true })
      expect(opened(await read())).toEqual(values)
    })

    it.skipIf(family === 'sqlite')('when its new value is too long', async () => {
      const { target, read } = await tableOf(['1234', '12345', '123456789'], { v: 'varchar(90)' })
      const report = await run(target, { journal: newJournal() })
      expect(report).toMatchObject({
        migrated: 1,
        widthNeeded: 96,
        failures: [{ code: 'TOO_LONG', message: expect.stringContaining('needs 91') }, {}],
      })
      expect((await read()).slice(1)).toEqual(['12345', '123456789'])
    })

    it('when a constraint refuses it, without quoting it', async () => {
      const { target, read } = await tableOf(['a', 'private words', 'c'], {
        more: ', CHECK (id <> 2 OR length(v) < 20)',
      })
      const report = await run(target, { journal: newJournal() })
      expect(report).toMatchObject({
        migrated: 2,
        failures: [{ key: ['2'], code: 'DATABASE_ERROR' }],
      })
      expect([JSON.stringify(report).includes('private'), (await read())[1]]).toEqual([
        false,
        'private words',
      ])
    })

    it('when a trigger would alter it', async () => {
      const value = underOld('a')
      const { table, target, read } = await tableOf([value])
      const statements = byFamily({
        sqlite: [
          `CREATE TRIGGER ${table}_t AFTER UPDATE ON ${table} BEGIN UPDATE ${table} SET v = lower(v); END`,
        ],
        mysql: [
          `CREATE TRIGGER ${table}_t BEFORE UPDATE ON ${table} FOR EACH ROW SET NEW.v = lower(NEW.v)`,
        ],
        postgres: [
          `CREATE FUNCTION ${table}_f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE ${table} SET v = lower(v) WHERE v <> lower(v); RETURN NULL; END'`,
          `CREATE CONSTRAINT TRIGGER t AFTER UPDATE ON ${table} INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION ${table}_f()`,
        ],
      })
      for (const statement of statements) await database.run(statement)
      expect((await run(target)).failures).toMatchObject([
        { message: expect.stringContaining('triggers') },
      ])
      expect(await read()).toEqual([value])
    })

    it.each([
      ['plaintext', 'b', {}],
      ['type', bytesOf('a'), {}],
      ['metadata', 'a', { metadata: { owner: 'bob' } }],
      ['padding', 'a', { pad: 16 }],
      ['determinism', 'a', { suite: 6, metadata: undefined }, { metadata: undefined }],
    ])('when its new value differs from the old in its %s', async (_, other, changes, common) => {
      const options = { context, metadata: { owner: 'ann' }, pad: 32, ...common }
      const value = underOld('a', options)
      const { target, read } = await tableOf([value])
      const wrong = keyring.encryptSync(other, { ...options, ...changes })
      vi.spyOn(doorOf(keyring), 'reseal').mockImplementation(() => immediately(wrong))
      expect((await run(target)).failures).toMatchObject([
        { message: expect.stringContaining('does not decrypt to') },
      ])
      expect(await read()).toEqual([value])
    })
  })

  it('keeps the metadata when a normaliser encrypts', async () => {
    const { target, read } = await tableOf([underOld('a', { metadata: { owner: 'ann' } })], {
      more: ', i text',
    })
    const normalize = (text) => newOnly.encryptSync('audit', { metadata: { owner: 'bob' } }) && text
    expect(await run(target, { index: { column: 'i', normalize } })).toMatchObject({ migrated: 1 })
    expect(inspect((await read())[0]).metadata).toEqual({ owner: 'ann' })
  })

  it('stops early when nearly everything fails, writing none of the rest', async () => {
    const { target } = await tableOf(
      times(400, (i) => underOld('x', { context: i % 50 === 0 ? context : 'other' })),
    )
    expect(await run(target)).toMatchObject({ stoppedEarly: true, failed: 98, migrated: 0 })
    expect(await run(target, { keepGoing: true })).toMatchObject({
      stoppedEarly: false,
      failed: 392,
      migrated: 8,
    })
  })

  it('reports progress, and stops on abort', async () => {
    const { target } = await tableOf(times(5, () => underOld('x')))
    const controller = new AbortController()
    const onProgress = vi.fn(({ rows }) => rows === 4 && controller.abort())
    await expect(
      run(target, { rowsPerSecond: 2, onProgress, signal: controller.signal }),
    ).rejects.toMatchObject({ name: 'AbortError' })
    expect(onProgress.mock.calls.flat()).toEqual([
      { rows: 2, totalRows: 5 },
      { rows: 4, totalRows: 5 },
    ])
    expect(await run(target)).toMatchObject({ current: 4, migrated: 1 })
  })

  describe('while it works ahead', () => {
    const stale = (count) => times(count, () => underOld('x'))
    const db = () => (isServer ? database.url : database.connection)

    it('writes and counts nothing beyond the batch in hand after an abort', async () => {
      const { target } = await tableOf(stale(8))
      const controller = new AbortController()
      const onProgress = ({ rows }) => rows === 4 && controller.abort()
      await expect(
        run(target, { db: db(), batchSize: 2, onProgress, signal: controller.signal }),
      ).rejects.toMatchObject({ name: 'AbortError' })
      expect(await run(target)).toMatchObject({ current: 4, migrated: 4 })
    })

    it.runIf(isServer)(
      "converts nothing during a write on the caller's own connection",
      async () => {
        const { target } = await tableOf(stale(8))
        const client = await database.connect()
        const reseal = vi.spyOn(doorOf(keyring), 'reseal')
        const converted = []
        const onProgress = () => converted.push(reseal.mock.calls.length)
        await run(target, { db: client, batchSize: 2, onProgress }).finally(() => client.end())
        expect(converted).toEqual([2, 4, 6, 8])
      },
    )

    it('keeps a value that is written after its batch was converted', async () => {
      const { target, read, set } = await tableOf(stale(6))
      const onProgress = ({ rows }) => rows === 4 && beforeSwap(() => set(5, underOld('theirs')))
      expect(await run(target, { db: db(), batchSize: 2, onProgress })).toMatchObject({
        migrated: 6,
        conflicts: 1,
      })
      expect(opened(await read())).toEqual(['x', 'x', 'x', 'x', 'theirs', 'x'])
    })
  })

  describe('a journal', () => {
    it('restores the rows that have not changed since, across runs and crashes', async () => {
      const values = ['private one', cbc.blob, 'private three', underOld('four')]
      const { target, read, set } = await tableOf(values)
      const { path, read: readFile, mode } = folderWith()
      const options = { journal: path('journal'), batchSize: 2 }

      beforeSwap(() => Promise.reject(new Error('crash')))
      await expect(run(target, options)).rejects.toThrow('crash')
      appendFileSync(options.journal, '\nEVSLAgUDbmV3AAcut')
      await run(target, options)
      await run(target, { ...options, suite: 4 })
      expect(readFile('journal', 'utf8')).not.toMatch(/private|U2Fsd/)
      expect(mode('journal')).toBe(0o600)

      const theirs = keyring.encryptSync('theirs', { context })
      await set(3, theirs)
      const undoing = { ...target, keyring, journal: options.journal }
      const migrated = await read()
      await undo({ ...undoing, dryRun: true })
      expect(await read()).toEqual(migrated)
      const onChanged = vi.fn()
      expect(await undo({ ...undoing, onChanged })).toMatchObject({
        restored: 6,
        failed: 0,
        unfinishedBatches: 1,
        damagedBatches: 0,
      })
      expect(onChanged).toHaveBeenCalledWith(['3'])
      expect(await read()).toEqual(values.with(2, theirs))
      expect(await undo(undoing)).toMatchObject({ restored: 0 })
    })

    it('still restores after a rename', async () => {
      const { table, target, read } = await tableOf(['a'])
      const journal = newJournal()
      await run(target, { journal })
      await database.run(`ALTER TABLE ${table} RENAME COLUMN v TO w`)
      await undo({ ...target, column: 'w', keyring, journal })
      expect(await read('w')).toEqual(['a'])
    })

    it('must be written before the rows are', async () => {
      const { target, read } = await tableOf(['a'])
      vi.spyOn(JournalWriter.prototype, 'save').mockRejectedValue(new Error('disk full'))
      await expect(run(target, { journal: newJournal() })).rejects.toThrow('disk full')
      expect(await read()).toEqual(['a'])
    })

    it('is refused if it is another file, of another table, or under another key', async () => {
      const [first, second] = [await tableOf(['a']), await tableOf(['b'])]
      const { path, read } = folderWith({ notes: 'my notes' })
      await rejects(
        run(first.target, { journal: path('notes') }),
        'INVALID_ARGUMENT',
        /not a journal/,
      )
      expect(read('notes', 'utf8')).toBe('my notes')
      const journal = path('journal')
      await run(first.target, { journal })
      await rejects(
        undo({ ...second.target, keyring, journal }),
        'INVALID_ARGUMENT',
        new RegExp(first.table),
      )
      await rejects(
        undo({ ...first.target, keyring: createKeyring({ keys: [old] }), journal }),
        'UNKNOWN_KEY',
      )
    })
  })

  it('refuses what it cannot do safely, before writing', async () => {
    const { table, target } = await tableOf([underOld('x')], { more: ', n integer, i varchar(8)' })
    await database.run(`CREATE TABLE ${table}_heap (v text)`)
    for (const [options, message] of [
      [{ context: undefined }, /context must be given/],
      [{ table: 'nonesuch' }, /no table/],
      [{ table: 'nonesuch.either' }, /no table/],
      [{ table: `${table}_heap` }, /no primary key/],
      [{ column: 'w' }, /no column "w". It has: id, v, n, i/],
      [{ column: 'id' }, /part of the primary key/],
      [{ index: { column: 'v' } }, /column of its own/],
      [{ range: { after: ['1', '2'] } }, /does not fit/],
      [{ shard: { index: 2, count: 2 } }, /shard.index/],
      [{ db: {} }, /db must be/],
      ...(family === 'sqlite'
        ? []
        : [
            [{ column: 'n' }, /of type int/],
            [{ index: { column: 'i' } }, /token needs 64/],
          ]),
    ]) {
      await rejects(run(target, options), 'INVALID_ARGUMENT', message)
    }
  })

  it.runIf(family === 'sqlite')("minds SQLite's loose types", async () => {
    const ids = [1n, 1.5, '1', Uint8Array.of(1)]
    const { table, target, read } = await tableOf(
      ids.map((id, i) => [id, i === 0 ? 7 : underOld('x')]),
      { id: '', v: '' },
    )
    expect(await run(target, { batchSize: 1 })).toMatchObject({
      migrated: 3,
      failures: [{ key: [{ integer: '1' }] }],
    })
    expect((await read())[0]).toBe(7)
    await database.run(`INSERT INTO ${table} VALUES (NULL, 'x')`)
    await rejects(run(target), 'INVALID_ARGUMENT', /NULL in their primary key/)
  })

  it.runIf(family === 'sqlite')(
    "minds SQLite's collations, conflict clauses and stored forms",
    async () => {
      await database.run(
        'CREATE TABLE odd (id text COLLATE NOCASE, v blob, i text UNIQUE ON CONFLICT REPLACE, PRIMARY KEY (id COLLATE BINARY))',
      )
      await database.run("INSERT INTO odd (id, v) VALUES ('a', ?), ('A', ?)", [
        underOld('x'),
        underOld('x'),
      ])
      const target = { db: database.connection, table: 'odd', column: 'v' }
      expect(await run(target, { batchSize: 1, index: { column: 'i' } })).toMatchObject({
        migrated: 1,
        failed: 1,
      })
      expect(await database.run('SELECT typeof(v) AS form FROM odd')).toEqual([
        { form: 'text' },
        { form: 'text' },
      ])
      await database.run("INSERT INTO odd (id) VALUES (CAST(x'61e9' AS text))")
      await rejects(run(target), 'DATABASE_ERROR', /does not read back/)
    },
  )

  it.runIf(family === 'postgres')('refuses inheritance, and takes partitions', async () => {
    const { table, target } = await tableOf([])
    await database.run(`CREATE TABLE ${table}_child () INHERITS (${table})`)
    await rejects(run(target), 'INVALID_ARGUMENT', /inherit/)
    await database.run('CREATE TABLE parted (id int PRIMARY KEY, v text) PARTITION BY RANGE (id)')
    await database.run('CREATE TABLE parted_rest PARTITION OF parted DEFAULT')
    await database.run('INSERT INTO parted VALUES (1, ?)', [underOld('x')])
    expect(await run({ ...target, table: 'parted' })).toMatchObject({ migrated: 1 })
  })

  it.runIf(family === 'mysql')('fails a value that is too large to fetch or to send', async () => {
    const { table, target, set } = await tableOf([null, null, null], {
      id: 'decimal(39, 0)',
      v: 'longblob',
    })
    const [{ half }] = await database.run('SELECT @@max_allowed_packet DIV 2 AS half')
    await set(1, underOld(new Uint8Array(half + 1000), { output: 'bytes' }))
    await set(2, underOld(new Uint8Array(half - 200), { output: 'bytes' }))
    await database.run(`UPDATE ${table} SET id = 1${'0'.repeat(38)} WHERE id = 3`)
    const message = expect.stringContaining('max_allowed_packet')
    expect(await run(target)).toMatchObject({ nulls: 1, failures: [{ message }, { message }] })
  })

  it.runIf(family === 'postgres')('sees through domains and schemas', async () => {
    for (const sql of [
      'CREATE SCHEMA app',
      'CREATE DOMAIN app.short AS varchar(20)',
      'CREATE TABLE app.t (id char(4) PRIMARY KEY, v app.short)',
      "INSERT INTO app.t VALUES ('a', 'x')",
    ])
      await database.run(sql)
    const report = await run(
      { db: database.connection, table: 'app.t', column: 'v' },
      { dryRun: true },
    )
    expect(report.failures).toMatchObject([{ key: ['a   '], code: 'TOO_LONG' }])
  })

  it.runIf(family === 'mysql')('refuses to write where it could not roll back', async () => {
    const { table, target } = await tableOf([underOld('x')])
    await database.run(`ALTER TABLE ${table} ENGINE = MyISAM`)
    await rejects(run(target), 'INVALID_ARGUMENT', /MyISAM/)
  })
})
