// A live column on its way to envelopes and back, without an ORM.
import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto'
import { describe, expect, it } from 'vitest'
import { createKeyring, generateKey, inspect, isEnvelope } from '../../src/index.js'
import { defineColumns, migrate, plan, scan, undo } from '../../src/jobs/index.js'
import { functionReader, legacyReader, withWriter } from '../../src/legacy/index.js'
import { DATABASES } from '../support/databases.js'
import { bytesOf, fails, rejects } from '../support/helpers.js'
import { caveatCodes, declaredTable, failuresOf, newJournal } from './declared-support.js'
import { current, old, useDatabase } from './support.js'

const indexKeys = ['lookup', 'lookup2'].map((id) => generateKey({ id }))
const [keyring, oldKeyring] = [[current, old], [old]].map((keys) =>
  createKeyring({ keys, indexKeys }),
)
const fieldOf = (definition) => defineColumns(keyring, { t: { v: definition } }).t.v

const plaintext = legacyReader('plaintext', { allowUnauthenticated: true })
const READS = { legacy: [plaintext] }
const KEEPS = { ...READS, write: 'legacy' }
const INDEX = { normalize: 'lowercase', key: 'lookup' }
const indexes = { i: INDEX }

// An application's own format.
const SECRET = randomBytes(32)
function encryptOld(text, iv = Buffer.alloc(12)) {
  const cipher = createCipheriv('aes-256-gcm', SECRET, iv)
  const parts = [iv, cipher.update(text), cipher.final(), cipher.getAuthTag()]
  return `v1:${Buffer.concat(parts).toString('hex')}`
}
function decryptOld(stored) {
  const bytes = Buffer.from(stored.slice(3), 'hex')
  const cipher = createDecipheriv('aes-256-gcm', SECRET, bytes.subarray(0, 12))
  cipher.setAuthTag(bytes.subarray(-16))
  return `${cipher.update(bytes.subarray(12, -16))}${cipher.final()}`
}
const encryptRandomly = (text) => encryptOld(text, randomBytes(12))
const reader = functionReader({
  format: 'v1',
  matches: (stored) => stored.startsWith('v1:'),
  decrypt: decryptOld,
  authenticated: true,
})
const writing = (encrypt, deterministic = false, ...others) => ({
  legacy: [withWriter(reader, encrypt, { deterministic }), ...others],
  write: 'legacy',
})

describe("a field with write: 'legacy'", () => {
  it.each([
    [{}, 'Zoë', 'Zoë'],
    [{}, '', ''],
    [{ output: 'bytes' }, 'Zoë', bytesOf('Zoë')],
    [{ type: 'bytes', output: 'bytes' }, Uint8Array.of(0, 255), Uint8Array.of(0, 255)],
    [{ type: 'integer' }, -5, '-5'],
    [{ type: 'json' }, { a: [1] }, '{"a":[1]}'],
    [{ paths: ['a.*'] }, { a: ['x', 1, { y: null }] }, { a: ['x', 1, { y: null }] }],
    [writing(encryptOld), 'Zoë', encryptOld('Zoë')],
    [
      { ...writing(encryptOld), paths: ['a'] },
      { a: 'x', b: 'y' },
      { a: encryptOld('x'), b: 'y' },
    ],
  ])('writes the old form, and reads both: %#', async (options, value, stored) => {
    const field = fieldOf({ ...KEEPS, ...options })
    const sealed = fieldOf({ ...options, write: 'envelope' }).encryptSync(value)
    expect([field.encryptSync(value), await field.encrypt(value)]).toEqual([stored, stored])
    expect([field.decryptSync(stored), field.decryptSync(sealed)]).toEqual([value, value])
    expect(field.encryptSync(null)).toBe(null)
  })

  const envelope = fieldOf({}).encryptSync('secret')
  it.each([
    ['an envelope', KEEPS, envelope],
    ['an envelope in a document', { ...KEEPS, paths: ['a'] }, { a: envelope }],
    ['a number that would come back as text', KEEPS, 5],
    ["another reader's text", { ...KEEPS, legacy: [plaintext, reader] }, encryptOld('x')],
    ['what the writer alters', writing((text) => encryptOld(text.trim())), ' x'],
    ['what the reader cannot open', writing(() => 'v1:00'), 'x'],
  ])('refuses %s', (_, options, value) => {
    fails(() => fieldOf(options).encryptSync(value), 'INVALID_ARGUMENT', /would not read back/)
  })

  it.each([
    [{ write: 'legacy' }, /first legacy reader must be able to write/],
    [{ ...KEEPS, legacy: [reader, plaintext] }, /first legacy reader must be able to write/],
    [{ ...KEEPS, parts: { iv: 'iv' } }, /parts cannot have/],
    [{ ...KEEPS, from: 'w' }, /from takes no legacy/],
    [{ filled: true }, /filled goes with from/],
    [{ from: 'v' }, /declared twice/],
  ])('is not declared as %j', (options, message) => {
    fails(() => fieldOf(options), 'INVALID_ARGUMENT', message)
  })

  it('waits for an async writer, and shows nothing that a writer throws', async () => {
    const slow = fieldOf(writing(async (text) => encryptOld(text)))
    expect(await slow.encrypt('x')).toBe(encryptOld('x'))
    fails(() => slow.encryptSync('x'), 'INVALID_ARGUMENT', /is async/)
    const broken = fieldOf(writing((text) => JSON.parse(text)))
    const error = await rejects(broken.encrypt('secret'), 'INVALID_ARGUMENT', /threw an error/)
    expect(`${error.stack} ${error.cause}`).not.toContain('secret')
  })

  it('searches the old form only if a value has one', () => {
    const tokens = (options, value = 'x') =>
      fieldOf({ ...options, deterministic: true }).tokens(value)
    expect(tokens(KEEPS)).toEqual(['x', ...tokens({})])
    expect(tokens(KEEPS, envelope)).toEqual(tokens({}, envelope))
    expect(tokens(writing(encryptOld, true, plaintext))).toEqual([
      encryptOld('x'),
      'x',
      ...tokens({}),
    ])
    expect(tokens(writing(encryptOld, true, plaintext), encryptOld('x'))).not.toContain(
      encryptOld('x'),
    )
    fails(() => tokens(writing(encryptRandomly)), 'INVALID_ARGUMENT', /no search can find it/)
    fails(() => tokens(writing(encryptRandomly, true)), 'INVALID_ARGUMENT', /gave two results/)
  })
})

describe.each(DATABASES)('on $name', ({ name, family, binary, open }) => {
  const database = useDatabase(open)
  const [isSqlite, isPostgres] = [family === 'sqlite', family === 'postgres']
  const EMAIL = 'v varchar(255), i varchar(64)'

  /** `as` gives the job and the field for one declaration of the column `v`. */
  async function tableOf(sql, ...rows) {
    const made = await declaredTable(database, sql, { v: {} })
    const { table } = made
    if (rows.length > 0) await made.insert(...rows)
    const run = (statement, ...values) =>
      database.run(statement.replaceAll('$t', table), values.length > 0 ? values : undefined)
    function as(v, keys = keyring) {
      const columns = defineColumns(keys, { [table]: { v } })
      const job = { db: database.connection, columns }
      return {
        job,
        field: columns[table].v,
        migrate: (options) => migrate({ ...job, ...options }),
        scan: () => scan(job),
        async plan() {
          const report = await plan(job)
          return { ...report.columns[0], ready: report.ready, statements: report.statements }
        },
      }
    }
    return { ...made, run, as }
  }

  describe("under write: 'legacy'", () => {
    it('migrate mends the tokens, rotates the envelopes and leaves the rest', async () => {
      const { as, insert, read } = await tableOf(EMAIL)
      const kept = as({ ...KEEPS, indexes })
      const { token } = kept.field.indexes.i
      const sealed = as({}, oldKeyring).field.encryptSync('Eve')
      await insert(
        ['Ann', null],
        ['Bob', token('was')],
        [null, token('gone')],
        ['Dan', token('dan')],
        [sealed, token('eve')],
        [null, null],
      )
      expect(await kept.scan()).toMatchObject({ stale: 4, unreadable: 0 })
      expect(await kept.migrate()).toMatchObject({ migrated: 4, failed: 0 })
      const cells = await read('v')
      expect(cells.toSpliced(4, 1)).toEqual(['Ann', 'Bob', null, 'Dan', null])
      expect([inspect(cells[4]).keyId, kept.field.decryptSync(cells[4])]).toEqual(['new', 'Eve'])
      expect(await read('i')).toEqual(['ann', 'bob', null, 'dan', 'eve', null].map(token))
      const scanned = await kept.scan()
      expect(scanned).toMatchObject({ stale: 0, unreadable: 0 })
      expect(caveatCodes(scanned)).toContain('WRITES_LEGACY')
    })

    it.each(['date', 'boolean'])(
      'no job starts on a %s, which has many spellings',
      async (type) => {
        const { migrate, scan, plan, field } = (await tableOf(EMAIL)).as({ ...KEEPS, type })
        const advice = /second column, with from/
        for (const job of [migrate, scan]) await expect(job()).rejects.toThrow(advice)
        expect((await plan()).problem.message).toMatch(advice)
        fails(
          () => field.encryptSync(type === 'date' ? new Date() : true),
          'INVALID_ARGUMENT',
          advice,
        )
      },
    )

    it('a row fails if a deterministic writer would not find it', async () => {
      const { as } = await tableOf(EMAIL, [encryptOld('a'), null], [encryptRandomly('b'), null])
      for (const encrypt of [encryptOld, async (text) => encryptOld(text)]) {
        const { migrate, scan } = as({ ...writing(encrypt, true), indexes })
        for (const job of [migrate, scan])
          expect(failuresOf(await job())).toEqual(['v 2 INVALID_ARGUMENT'])
      }
      expect(await as({ ...writing(encryptOld), indexes }).migrate()).toMatchObject({
        migrated: 1,
        failed: 0,
      })
    })

    it.each([
      ['plaintext', 'text', KEEPS, ['a', 'Zoë']],
      ['a legacy format', 'text', writing(encryptOld), ['a', 'Zoë']],
      [
        'bytes',
        binary,
        { ...KEEPS, type: 'bytes', output: 'bytes' },
        [bytesOf('a'), Uint8Array.of(255)],
      ],
      ['documents', 'text', { ...KEEPS, paths: ['s'] }, [{ s: 'a', t: 1 }, { s: [2] }]],
    ])(
      'rollBack gives back %s, also of rows that undo leaves',
      async (_, type, options, values) => {
        const { as, insert, read } = await tableOf(`v ${type}`)
        const [kept, sealing] = [as(options), as({ ...options, write: 'envelope' })]
        const cellOf = ({ field }, value) =>
          options.paths ? JSON.stringify(field.encryptSync(value)) : field.encryptSync(value)
        await insert([cellOf(kept, values[0])], [cellOf(sealing, values[1])], [null])
        const journal = newJournal()
        expect(await sealing.migrate({ journal })).toMatchObject({ migrated: 1, failed: 0 })
        expect((await undo({ ...sealing.job, journal })).caveats).toContainEqual({
          code: 'ENVELOPES_REMAIN',
          message: expect.stringContaining('still has 1 envelope,'),
        })
        expect((await kept.plan()).next.message).toMatch(/its 1 encrypted row with .*--roll-back/)

        await rejects(
          sealing.migrate({ rollBack: true }),
          'INVALID_ARGUMENT',
          /No column has a form/,
        )
        for (const dryRun of [true, false])
          expect(await kept.migrate({ rollBack: true, dryRun })).toMatchObject({
            migrated: 1,
            failed: 0,
          })
        expect(await read('v')).toEqual([...values.map((value) => cellOf(kept, value)), null])
        expect(caveatCodes(await undo({ ...sealing.job, journal }))).not.toContain(
          'ENVELOPES_REMAIN',
        )
      },
    )

    it('rollBack fills tokens, keeps what would be misread, and can be undone', async () => {
      const { as, insert, read } = await tableOf(EMAIL)
      const { encryptSync } = as({}).field
      const cells = [encryptSync('Ann'), encryptSync(encryptSync('inner'))]
      await insert(...cells.map((cell) => [cell, null]))
      const [kept, journal] = [as({ ...KEEPS, indexes }), newJournal()]
      expect(failuresOf(await kept.migrate({ rollBack: true, journal }))).toEqual([
        'v 2 INVALID_ARGUMENT',
      ])
      expect(await read('v')).toEqual(['Ann', cells[1]])
      expect(await read('i')).toEqual([kept.field.indexes.i.token('ann'), null])
      await undo({ ...kept.job, journal })
      expect(await read('v')).toEqual(cells)
    })
  })

  describe('a second column', () => {
    const day = (text) => new Date(text)
    const TIMES = [
      '2020-02-03 04:05:06.5',
      day('2020-02-03T04:05:06.5Z'),
      day('1999-12-31T23:59:59.123Z'),
    ]
    const DOCUMENTS = ['{"b": [1.5], "a": "é"}', { a: 'é', b: [1.5] }, { z: null, y: ['"'] }]
    // The old column's type, a literal in it, its value, and another value.
    const CASES = [
      ['date', 'date', '2020-02-03', day('2020-02-03'), day('1969-07-20')],
      ['date', 'varchar(40)', '2020-02-03', day('2020-02-03'), day('1969-07-20')],
      ['date', isPostgres ? 'timestamp(3)' : 'datetime(3)', ...TIMES],
      isPostgres && [
        'date',
        'timestamptz',
        '2020-02-03 06:05:06.5+02',
        TIMES[1],
        day('2001-01-01'),
      ],
      family === 'mysql' && [
        'date',
        'datetime',
        '2020-02-03 04:05:06',
        day('2020-02-03T04:05:06Z'),
        day('2001-01-01'),
      ],
      ['integer', 'bigint', '9007199254740991', 2 ** 53 - 1, -7],
      ['number', 'decimal(10, 2)', '12.50', 12.5, -0.07],
      ['number', 'double precision', '0.1', 0.1, 1e21],
      ['bytes', binary, 'abc', bytesOf('abc'), Uint8Array.of(255, 0)],
      ['boolean', 'boolean', '1', true, false],
      ['json', 'json', ...DOCUMENTS],
      isPostgres && ['json', 'jsonb', ...DOCUMENTS],
      isPostgres && ['text', 'inet', '10.0.0.0/8', '10.0.0.0/8', '10.1.0.0/16'],
    ].filter(Boolean)

    it.each(CASES)(
      'takes a %s from %s, and gives it back',
      async (type, native, literal, value, other) => {
        const { as, run, read } = await tableOf(`w ${native}`)
        await run(`INSERT INTO $t VALUES (1, '${literal}'), (2, NULL)`)
        const [first, second] = [as({ type, from: 'w' }), as({ type, from: 'w', filled: true })]
        const values = async () => (await read('v')).map((cell) => first.field.decryptSync(cell))
        const planned = await first.plan()
        expect(planned).toMatchObject({
          stage: 'filling',
          legacy: 1,
          steps: [{ kind: 'add column' }],
          caveats: [],
        })
        await database.runAll(...planned.statements)
        expect(await first.migrate()).toMatchObject({ migrated: 1, failed: 0 })
        expect(await values()).toEqual([value, null])
        expect(await second.scan()).toMatchObject({ stale: 0, unreadable: 0 })

        await run('UPDATE $t SET v = ?', first.field.encryptSync(other))
        for (const job of [second.scan, second.migrate])
          expect(failuresOf(await job())).toEqual(['v 1 DISAGREES', 'v 2 DISAGREES'])
        expect(await second.migrate({ rollBack: true })).toMatchObject({ migrated: 2, failed: 0 })
        await run('UPDATE $t SET v = NULL')
        await first.migrate()
        expect(await values()).toEqual([other, other])
      },
    )

    it('follows the old one only with a journal, which can undo that', async () => {
      const { as, insert, read } = await tableOf(`w integer, ${EMAIL}`)
      const { job, field, scan, migrate, plan } = as({
        type: 'integer',
        from: 'w',
        indexes: { i: {} },
      })
      const [sealed, { token }] = [field.encryptSync(1), field.indexes.i]
      await insert(
        [2, sealed, token(1)],
        [null, sealed, token(1)],
        [3, null, null],
        [null, null, token(1)],
      )
      const scanned = await scan()
      expect([scanned.stale, caveatCodes(scanned)]).toEqual([
        4,
        expect.arrayContaining(['DISAGREES']),
      ])
      await rejects(migrate(), 'INVALID_ARGUMENT', /differ from the old column/)
      const journal = newJournal()
      expect(await migrate({ journal })).toMatchObject({ migrated: 4, failed: 0 })
      expect((await read('v')).map((cell) => field.decryptSync(cell))).toEqual([2, null, 3, null])
      expect(await read('i')).toEqual([2, null, 3, null].map(token))
      expect(await plan()).toMatchObject({
        stage: 'filled',
        next: { message: expect.stringMatching(/^Set filled: true/) },
      })
      expect(await undo({ ...job, journal })).toMatchObject({ restored: 2, failed: 0 })
      expect((await read('v')).slice(0, 2)).toEqual([sealed, sealed])
    })

    it('loses nothing: no digits, and no value that only the old one has', async () => {
      const { as, insert, read } = await tableOf('w varchar(40), v text')
      await insert(['2020-02-03 04:05:06.000007', null], ['soon', null])
      const first = as({ type: 'date', from: 'w' })
      for (const job of [first.scan, first.migrate])
        expect(failuresOf(await job())).toEqual(['v 1 INEXACT', 'v 2 MALFORMED'])
      expect((await first.plan()).next.message).toMatch(/^Mend the rows/)
      const second = as({ type: 'text', from: 'w', filled: true })
      expect(failuresOf(await second.migrate({ rollBack: true }))).toEqual([
        'v 1 DISAGREES',
        'v 2 DISAGREES',
      ])
      expect(await read('w')).toEqual(['2020-02-03 04:05:06.000007', 'soon'])
    })

    it.each([
      ['2020-02-03 04:05:06.500 +00:00', '1999-12-31 00:00:00.000 +00:00', ' 23:59:59.120 +00:00'],
      ['2020-02-03T04:05:06.500-03:30', '1999-12-31T00:00:00.000+00:00', 'T23:59:59.120+00:00'],
      ['2020-02-03T04:05:06.500000Z', '1999-12-31T00:00:00.000000Z', 'T23:59:59.120000Z'],
      ['2020-02-03 04:05:06', '1999-12-31 00:00:00', ' 23:59:59.120'],
      ['2020-02-03', '1999-12-31', 'T23:59:59.120Z'],
    ])('rolls dates back into text that is spelt like %s', async (example, midnight, time) => {
      const { as, insert, read, run } = await tableOf('w varchar(40), v text')
      const { field, migrate } = as({ type: 'date', from: 'w', filled: true })
      const sealed = (text) => field.encryptSync(day(text))
      await insert([null, sealed('1999-12-31')], [null, sealed('1999-12-31T23:59:59.12Z')])
      expect(failuresOf(await migrate({ rollBack: true }))).toEqual([
        'v 1 DISAGREES',
        'v 2 DISAGREES',
      ])
      await run(`INSERT INTO $t (id, w, v) VALUES (3, '${example}', '${sealed('1999-12-31')}')`)
      expect(await migrate({ rollBack: true })).toMatchObject({ migrated: 3, failed: 0 })
      expect(await read('w')).toEqual([midnight, `1999-12-31${time}`, midnight])
    })

    it('does not take ciphertext in the old one for the value', async () => {
      const { as, insert, read } = await tableOf('w text, v text')
      const [envelope, foreign] = [as({}).field.encryptSync('a'), encryptOld('b')]
      await insert([envelope, null], [foreign, null], ['c', null])
      const { scan, migrate, plan, field } = as({ from: 'w' })
      expect((await plan()).ready).toBe(false)
      for (const job of [scan, migrate])
        expect(failuresOf(await job())).toEqual(['v 1 INVALID_ARGUMENT', 'v 2 LOOKS_ENCRYPTED'])
      const confirmed = await migrate({ confirmPlaintext: true })
      expect(failuresOf(confirmed)).toEqual(['v 1 INVALID_ARGUMENT'])
      expect(caveatCodes(confirmed)).toContain('CONFIRMED_PLAINTEXT')
      expect((await read('v')).map((cell) => field.decryptSync(cell))).toEqual([null, foreign, 'c'])
    })

    it.runIf(family === 'mysql')('does not copy mojibake without a word', async () => {
      const { as, insert } = await tableOf('w text CHARACTER SET latin1, v text')
      await insert(['"ZoÃ«"', null], ['"Zoë"', null])
      expect(failuresOf(await as({ type: 'json', from: 'w' }).migrate())).toEqual(['v 1 GARBLED'])
    })

    it.skipIf(isSqlite)(
      'needs a type, and is not rolled back into a column that would round it',
      async () => {
        const { as, insert, read } = await tableOf('w decimal(4, 1), v text')
        const second = as({ type: 'number', from: 'w', filled: true })
        await insert([null, second.field.encryptSync(1.25)], [null, second.field.encryptSync(1e9)])
        await rejects(as({ from: 'w' }).migrate(), 'INVALID_ARGUMENT', /Declare the type of "v"/)
        expect(failuresOf(await second.migrate({ rollBack: true }))).toEqual([
          'v 1 DATABASE_ERROR',
          'v 2 DATABASE_ERROR',
        ])
        expect(await read('w')).toEqual([null, null])
      },
    )

    it.skipIf(isSqlite)('is offered in place of a change under running code', async () => {
      const { as } = await tableOf('v date', ['2020-02-03'])
      const planned = await as({ ...READS, type: 'date' }).plan()
      expect(planned.steps).toMatchObject([
        { changesReads: true, message: expect.stringContaining("v_sealed: { from: 'v' }") },
      ])
      expect(caveatCodes(planned)).toContain('CHANGES_READS')
      expect(planned.next.message).toContain('a second column')
    })

    it('keeps the unique key of the old one, or says that it will go', async () => {
      const { as, read } = await tableOf(`w integer UNIQUE, ${EMAIL}`, [1, null, null])
      const from = { type: 'integer', from: 'w', bindRow: true }
      expect(caveatCodes(await as(from).plan())).toContain('NOT_UNIQUE')
      const indexed = as({ ...from, indexes: { i: { key: 'lookup' } } })
      await indexed.migrate()
      expect(indexed.field.decryptSync((await read('v'))[0], 1)).toBe(1)
      await database.runAll(...(await indexed.plan()).next.statements)
      expect(caveatCodes(await indexed.plan())).not.toContain('NOT_UNIQUE')
    })
  })

  describe('plan', () => {
    it('leads a unique column through every stage', async () => {
      const { as, run, read } = await tableOf('v varchar(40) UNIQUE', ['Ann@example.com'], [null])
      async function expectAt(version, stage, message) {
        const { next, ...planned } = await version.plan()
        expect([planned.stage, next.message]).toEqual([stage, expect.stringMatching(message)])
        await database.runAll(...planned.statements, ...next.statements)
      }
      const kept = as({ ...KEEPS, indexes })
      await expectAt(as(READS), 'encrypting', /first declare it with write: 'legacy'/)
      await expectAt(kept, 'filling', /run "everseal migrate"/)
      await kept.migrate()
      await expectAt(kept, 'filled', /make its tokens unique/)
      const [token] = await read('i')
      await expect(run('UPDATE $t SET i = ? WHERE id = 2', token)).rejects.toThrow(
        /unique|duplicate/i,
      )
      await expectAt(kept, 'filled', /^Set filled: true on "i"/)
      await expectAt(
        as({ ...KEEPS, indexes: { i: { ...INDEX, filled: true } } }),
        'filled',
        /^Take write: 'legacy' out.*deploy\.$/,
      )
      const sealing = as({ ...READS, indexes })
      await expectAt(sealing, 'encrypting', /run "everseal migrate"/)
      const migrated = await sealing.migrate({ journal: newJournal() })
      expect([migrated.failed, caveatCodes(migrated)]).toEqual([0, ['UNPROVEN', 'COPIES_REMAIN']])
      await expectAt(sealing, 'encrypted', /legacy readers away/)
      await expectAt(as({ indexes }), 'encrypted', /refuse anything but an envelope/)
      expect(await as({ indexes }).plan()).toMatchObject({
        ready: true,
        stage: isSqlite ? 'encrypted' : 'enforced',
        caveats: [],
      })
      expect(await read('i')).toEqual([token, null])
    })

    const [hasExpressions, hasPartial] = [name !== 'MariaDB', family !== 'mysql']
    // The old key, and the `team` of a second Ann that it lets in.
    it.each(
      [
        ['(team, v)', 2],
        hasPartial && ['(v) WHERE team = 1', 2],
        hasExpressions && ['((lower(v)))'],
        hasExpressions && ['(team, (lower(v)))', 2],
      ].filter(Boolean),
    )('makes the tokens unique as by %s', async (key, team) => {
      const { as, run, read } = await tableOf(`team integer, ${EMAIL}`, [1, 'Ann', null])
      await run(`CREATE UNIQUE INDEX $t_key ON $t ${key}`)
      // One that leaves out more rows does not do.
      if (hasPartial) await run('CREATE UNIQUE INDEX $t_few ON $t (i) WHERE team = 9')
      if (team) await run(`INSERT INTO $t VALUES (2, ${team}, 'ANN', NULL)`)
      const kept = as({ ...KEEPS, indexes })
      await kept.migrate()
      const { next, duplicates } = await kept.plan()
      expect([duplicates, next.statements.length]).toEqual([0, 1])
      await database.runAll(...next.statements)
      const [token] = await read('i')
      await expect(run("INSERT INTO $t VALUES (3, 1, 'other', ?)", token)).rejects.toThrow(
        /unique|duplicate/i,
      )
      const planned = await kept.plan()
      expect(planned.next.statements).toEqual([])
      expect(caveatCodes(planned)).not.toContain('NOT_UNIQUE')
    })

    it.runIf(hasExpressions)('offers no weaker key for one that it cannot copy', async () => {
      const { as, run } = await tableOf(`team integer, ${EMAIL}`)
      await run('CREATE UNIQUE INDEX $t_key ON $t (v, (coalesce(team, 0)))')
      const kept = as({ ...KEEPS, indexes })
      expect((await kept.plan()).next).toEqual({
        message: expect.stringMatching(/By hand.*_key" on \(i, team\)/),
        statements: [],
      })
      await run('CREATE UNIQUE INDEX $t_tokens ON $t (i, (coalesce(team, 0)))')
      expect((await kept.plan()).next.message).toMatch(/^Set filled/)
    })

    it.runIf(hasExpressions)('notes tokens that mind case where the key did not', async () => {
      const { as, run } = await tableOf(`${EMAIL} UNIQUE`)
      await run('CREATE UNIQUE INDEX $t_key ON $t ((lower(v)))')
      expect(caveatCodes(await as({ indexes: { i: { key: 'lookup' } } }).plan())).toContain(
        'IGNORES_CASE',
      )
      expect(caveatCodes(await as({ indexes }).plan())).not.toContain('IGNORES_CASE')
    })

    it.runIf(isPostgres)('does not trust an index whose build failed', async () => {
      const { as, run } = await tableOf(`${EMAIL}, UNIQUE (v)`, ['a', 'same'], ['b', 'same'])
      await expect(run('CREATE UNIQUE INDEX CONCURRENTLY ON $t (i)')).rejects.toThrow(/unique/)
      const kept = as({ ...KEEPS, indexes })
      await kept.migrate()
      expect((await kept.plan()).next.statements).toEqual([expect.stringContaining('UNIQUE INDEX')])
    })

    it('finds the rows that would collide, and asks for no key until they are mended', async () => {
      const rows = [
        [1, 'ann', null],
        [1, ' ann', null],
        [2, 'Ann', null],
        [null, 'bob', null],
        [null, ' bob', null],
      ]
      const { as, run } = await tableOf(`team integer, ${EMAIL}, UNIQUE (team, v)`, ...rows)
      const kept = as({ ...KEEPS, indexes })
      const found = {
        ...{
          ready: false,
          duplicates: 1,
          failures: [{ code: 'DUPLICATE', key: ['2'], otherKey: ['1'] }],
        },
        next: { message: expect.stringMatching(/^Mend the rows/), statements: [] },
      }
      expect(await kept.plan()).toMatchObject(found)
      await kept.migrate()
      expect(await kept.plan()).toMatchObject(found)

      // Once it is encrypted, only a key that is there can stand in the way of a rotation.
      await as({ ...READS, indexes }).migrate({ journal: newJournal() })
      expect(await as({ indexes }).plan()).toMatchObject({ ...found, ready: true })
      await run('UPDATE $t SET i = NULL')
      await run('CREATE UNIQUE INDEX $t_tokens ON $t (team, i)')
      expect(await as({ indexes }).plan()).toMatchObject(found)
    })

    it('says which unique keys lapse in a rotation, and replaces an index key', async () => {
      const { as } = await tableOf(`${EMAIL} UNIQUE, j varchar(64)`)
      const lapses = async (more) =>
        caveatCodes(await as({ indexes: more }).plan()).includes('UNIQUE_LAPSES')
      expect([await lapses({ i: {} }), await lapses({ i: INDEX })]).toEqual([true, false])
      const [keyless, keyed] = [{ normalize: 'lowercase' }, { ...INDEX, key: 'lookup2' }]
      const { next } = await as({ indexes: { i: INDEX, j: keyed } }).plan()
      expect(await lapses({ i: keyless, j: keyed })).toBe(true)
      await database.runAll(...next.statements)
      expect(await lapses({ i: keyless, j: keyed })).toBe(false)
    })
  })

  it.each([
    ['text', 'text'],
    ['bytes', binary],
  ])('the check on %s refuses plaintext, and is named by each way back', async (output, type) => {
    const cellOf = (text) => (output === 'text' ? text : bytesOf(text))
    const { as, run, read, table } = await tableOf(`v ${type}`, [cellOf('plain')])
    const [reading, kept, last] = [READS, KEEPS, {}].map((options) => as({ ...options, output }))
    const journal = newJournal()
    await reading.migrate({ journal })
    const { next } = await last.plan()
    const rebuild = async (check) => {
      await run(`CREATE TABLE rebuilt (id integer PRIMARY KEY, v ${type} ${check})`)
      await database.runAll(`INSERT INTO rebuilt SELECT * FROM ${table}`, `DROP TABLE ${table}`)
      await run('ALTER TABLE rebuilt RENAME TO $t')
    }
    await (isSqlite
      ? rebuild(/CHECK \(.*\)/.exec(next.message)[0])
      : database.runAll(...next.statements))
    expect(await last.plan()).toMatchObject({ ready: true, stage: 'enforced', next: undefined })

    const insert = (id, cell) => run(`INSERT INTO $t VALUES (${id}, ?)`, cell)
    const shortest = as({ output, deterministic: true }).field.encryptSync('')
    for (const cell of [
      ...['', 'x'.repeat(99), 'evsl'.repeat(30)].map(cellOf),
      shortest.slice(0, 20),
    ])
      await expect(insert(2, cell)).rejects.toThrow(/constraint/i)
    await insert(2, shortest)
    await insert(3, null)
    expect(await last.plan()).toMatchObject({ ready: true, stale: 1 })

    const message = isSqlite ? /only envelopes to "v".*Rebuild/ : /_v_sealed" admits only .* DROP /
    await rejects(undo({ ...reading.job, journal }), 'INVALID_ARGUMENT', message)
    await rejects(kept.migrate({ rollBack: true }), 'INVALID_ARGUMENT', message)
    await rejects(reading.migrate({ toPlaintext: true }), 'INVALID_ARGUMENT', message)
    expect(isEnvelope((await read('v'))[0])).toBe(true)
    const planned = await kept.plan()
    expect(planned).toMatchObject({ ready: false, steps: [{ kind: 'constraint' }] })
    await (isSqlite ? rebuild('') : database.runAll(...planned.statements))
    await kept.migrate({ rollBack: true })
    expect(await read('v')).toEqual([cellOf('plain'), cellOf(''), null])
  })
})
