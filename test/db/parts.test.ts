// Legacy values whose IV, salt or associated data lie in other columns.
import { createCipheriv, randomBytes, randomUUID } from 'node:crypto'
import { afterEach, describe, expect, it, vi } from 'vitest'
import { createKeyring } from '../../src/index.js'
import { defineColumns, migrate, plan, scan, undo } from '../../src/jobs/index.js'
import { defineLegacyReader, functionReader, legacyReader } from '../../src/legacy/index.js'
import { encrypted } from '../../src/orm/typeorm.js'
import { SqlTable } from '../../src/stores/sql/store.js'
import { DATABASES } from '../support/databases.js'
import { rejects } from '../support/helpers.js'
import { caveatCodes, declaredTable, failuresOf, newJournal } from './declared-support.js'
import { current, keyring, old, useDatabase } from './support.js'

afterEach(() => vi.restoreAllMocks())

const secret = randomBytes(32)
const LONG = 'a value that is longer than one block'

/** A value's cell and that of its IV. */
function written(text, mode = 'cbc', iv = randomBytes(16)) {
  const cipher = createCipheriv(`aes-256-${mode}`, secret, iv)
  return [Buffer.concat([cipher.update(text), cipher.final()]).toString('hex'), iv.toString('hex')]
}

/** Given a value alone, it takes the first block for the IV. */
const readerOf = (mode) =>
  defineLegacyReader({
    format: mode,
    secret,
    cipher: `aes-256-${mode}`,
    key: { from: 'secret' },
    layout: { iv: 16, ciphertext: 'any' },
    parts: { iv: 'iv' },
    encoding: 'hex',
    allowUnauthenticated: true,
  })
const WITH_IV = { legacy: [readerOf('cbc')], parts: { iv: 'iv' } }

/** Takes any record, and shows what it got. */
const echo = functionReader({
  format: 'echo',
  authenticated: true,
  decrypt: ({ value, ...parts }) => value && JSON.stringify(parts),
})

describe('a field with parts', () => {
  const fieldOf = (v, ring = keyring) => defineColumns(ring, { t: { v } }).t.v
  const field = fieldOf(WITH_IV)
  const [value, iv] = written(LONG)

  it('reads old rows, envelopes, plain rows and NULL', async () => {
    const envelope = field.encryptSync('new')
    const rows = [
      [{ value, iv }, LONG],
      [{ value: envelope, iv }, 'new'],
      [{ value: envelope }, 'new'],
      [envelope, 'new'],
      [{ value: 'plain', iv: null }, 'plain'],
      [{ value: 'plain', iv: '' }, 'plain'],
      [{ value: '', iv }, ''],
      [{ value: null, iv }, null],
    ]
    for (const [stored, expected] of rows)
      expect([field.decryptSync(stored), await field.decrypt(stored)]).toEqual([expected, expected])
  })

  it('never offers a value without its parts', async () => {
    await rejects(field.decrypt(value), 'INVALID_ARGUMENT', /"t.v".*pass \{ value, iv \}/)
    await rejects(field.decrypt({ value }), 'INVALID_ARGUMENT', /part "iv" is missing/)
    await rejects(field.decrypt({ iv }), 'INVALID_ARGUMENT', /Pass \{ value, iv \}/)
    await rejects(field.decrypt({ value: 'plain', iv }), 'AUTH_FAILED')
    const unread = fieldOf({ parts: { iv: 'iv' } })
    await rejects(unread.decrypt({ value, iv }), 'NOT_AN_ENVELOPE', /with its parts \(iv\)/)
    expect(() => encrypted(field).from(value)).toThrow(/needs its row.s parts/)
  })

  it('spells an integer one way, and refuses what has no one spelling', async () => {
    const bound = fieldOf({ legacy: [echo], parts: { aad: 'id' } })
    for (const aad of [7, 7n, '7']) expect(bound.decryptSync({ value, aad })).toBe('{"aad":"7"}')
    for (const aad of [1.5, 2 ** 53, true, new Date(), {}])
      await rejects(bound.decrypt({ value, aad }), 'INVALID_ARGUMENT', /"aad"/)
  })

  it('gives its parts to a reader with a tag, when a value begins like an envelope by chance', () => {
    const bound = fieldOf({ legacy: [echo], parts: { iv: 'iv' } }, createKeyring({ keys: [old] }))
    expect(bound.decryptSync({ value: 'EVSLbyChance', iv: 'x' })).toBe('{"iv":"x"}')
  })

  it.each([
    [{ v: { parts: {} } }, /at least a part/],
    [{ v: { parts: { iv: 5 } } }, /parts.iv must be a string/],
    [{ v: { parts: { value: 'iv' } } }, /named "value"/],
    [{ v: { parts: { iv: 'iv' }, paths: ['a'] } }, /paths takes no parts/],
    [{ v: { parts: { iv: 'v' } } }, /"t.v" is a part of "v"/],
    [{ v: { parts: { iv: 'w' } }, w: {} }, /"t.w" is a part of "v"/],
    [{ v: { parts: { iv: 'i' } }, w: { indexes: { i: {} } } }, /"t.i" is a part of "v"/],
  ])('is not declared as %j', (t, message) => {
    expect(() => defineColumns(keyring, { t })).toThrow(message)
  })
})

describe.each(DATABASES)('on $name', ({ open, family, binary, uuid }) => {
  const database = useDatabase(open)
  const tableOf = (...given) => declaredTable(database, ...given)
  const run = (job, options) => migrate({ ...job, journal: newJournal(), ...options })
  const opened = async (table, column = 'v') =>
    (await table.read(column)).map((cell) => table.after[column].decryptSync(cell))

  async function filled(rows, v = WITH_IV, sql = 'v text, iv text') {
    const table = await tableOf(sql, { v })
    await table.insert(...rows)
    const set = (id, column, cell) =>
      database.run(`UPDATE ${table.table} SET ${column} = ? WHERE id = ?`, [cell, id])
    return { ...table, set }
  }

  function beforeFirstSwap(interfere) {
    const { swap } = SqlTable.prototype
    vi.spyOn(SqlTable.prototype, 'swap').mockImplementationOnce(async function (changes) {
      await interfere()
      return swap.call(this, changes)
    })
  }

  it('scans, migrates and restores a half-encrypted column, and writes no part', async () => {
    const [, stale] = written('')
    const rows = [written(LONG), ['plain', null], ['', ''], ['', stale], [null, stale]]
    const table = await filled(rows, { ...WITH_IV, indexes: { i: {} } })
    await database.run(`ALTER TABLE ${table.table} ADD i text`)
    const { groups } = (await scan(table.job)).columns[0]
    expect(groups.map(({ format, rows }) => `${format} ${rows}`)).toEqual(['plaintext 3', 'cbc 1'])
    await rejects(migrate(table.job), 'INVALID_ARGUMENT', /journal/)

    const journal = newJournal()
    expect(await run(table.job, { journal })).toMatchObject({ migrated: 4, failed: 0 })
    expect(await opened(table)).toEqual([LONG, 'plain', '', '', null])
    expect((await table.read('i'))[0]).toBe(table.after.v.indexes.i.token(LONG))
    expect(await table.read('iv')).toEqual(rows.map(([, iv]) => iv))
    expect(await scan(table.job)).toMatchObject({ stale: 0, unreadable: 0 })

    expect(await undo({ ...table.job, journal })).toMatchObject({ restored: 4, succeeded: true })
    expect(await table.read('v')).toEqual(rows.map(([v]) => v))
    expect(await table.read('i')).toEqual(rows.map(() => null))
  })

  it('gives readers the same parts as the application does, from keys and shared columns too', async () => {
    const parts = { id: 'id', n: 'n', u: 'u', c: 'c', b: 'b', none: 'x' }
    const table = await tableOf(
      `v text, w text, n bigint, u ${uuid}, c char(4), b ${binary}, x integer`,
      { v: { legacy: [echo], parts }, w: { legacy: [echo], parts: { aad: 'n' }, bindRow: true } },
    )
    await table.insert(['old', 'old', '5000000000', randomUUID(), 'ab', Buffer.of(0, 255), null])
    const [{ v, id, n, u, c, b, x }] = await database.run(`SELECT * FROM ${table.table}`)
    const expected = table.after.v.decryptSync({ value: v, id, n, u, c, b, none: x })
    expect(JSON.parse(expected)).toMatchObject({ id: '1', n: '5000000000', u, none: null })

    const journal = newJournal()
    const where = { n: 5000000000 }
    expect(await run(table.job, { journal, where })).toMatchObject({ migrated: 2, failed: 0 })
    expect(await opened(table)).toEqual([expected])
    expect(table.after.w.decryptSync((await table.read('w'))[0], 1)).toBe('{"aad":"5000000000"}')
    expect(await undo({ ...table.job, journal })).toMatchObject({ restored: 2 })
  })

  it('migrates a table as attr_encrypted leaves it', async () => {
    const iv = randomBytes(12)
    const cipher = createCipheriv('aes-256-gcm', secret, iv)
    const sealed = Buffer.concat([cipher.update(LONG), cipher.final(), cipher.getAuthTag()])
    const inLines = (bytes) => bytes.toString('base64').replace(/.{1,60}/g, '$&\n')
    const rows = [inLines(sealed), '', null].map((value) => [value, inLines(iv)])
    const table = await filled(rows, {
      ...WITH_IV,
      legacy: [legacyReader('attr-encrypted', { secret })],
    })
    expect(await run(table.job)).toMatchObject({ migrated: 2, failed: 0 })
    expect(await opened(table)).toEqual([LONG, '', null])
  })

  it('pages by a unique key that is a part', async () => {
    await database.runAll(
      'CREATE TABLE keyless (name varchar(9) NOT NULL UNIQUE, v text)',
      "INSERT INTO keyless VALUES ('ada', 'old')",
    )
    const columns = defineColumns(keyring, {
      keyless: { v: { legacy: [echo], parts: { aad: 'name' } } },
    })
    const job = { db: database.connection, columns, journal: newJournal() }
    expect([(await migrate(job)).migrated, (await undo(job)).restored]).toEqual([1, 1])
  })

  it('loses no write to a part, or to a value and its part', async () => {
    const iv = Buffer.alloc(16)
    const [second, third] = [written('theirs'), written('late')]
    const table = await filled([written('0 stays', 'cbc', iv), written('old'), [third[0], null]])
    beforeFirstSwap(async () => {
      // In CBC, a bit of the IV is a bit of the text.
      await table.set(1, 'iv', `01${'00'.repeat(15)}`)
      await table.set(2, 'v', second[0])
      await table.set(2, 'iv', second[1])
      await table.set(3, 'iv', third[1])
    })
    const report = await run(table.job, { confirmPlaintext: true })
    expect(report.columns).toMatchObject([{ migrated: 3, conflicts: 3 }])
    expect(await opened(table)).toEqual(['1 stays', 'theirs', 'late'])
  })

  describe('undo', () => {
    async function migrated() {
      const rows = [written('a'), written('b'), ['plain', null], [null, written('')[1]]]
      const table = await filled(rows)
      await table.set(4, 'v', table.before.v.encryptSync('rotated'))
      const journal = newJournal()
      await run(table.job, { journal })
      // The declaration has lost its parts by now.
      const columns = defineColumns(keyring, { [table.table]: { v: {} } })
      return { ...table, rows, undo: () => undo({ ...table.job, columns, journal }) }
    }

    it('leaves a row whose parts have changed, until they are put back', async () => {
      const table = await migrated()
      for (const id of [1, 3, 4]) await table.set(id, 'iv', written('')[1])
      const report = await table.undo()
      expect(report).toMatchObject({ restored: 2, succeeded: false })
      expect(failuresOf(report)).toEqual(['v 1 PARTS_CHANGED', 'v 3 PARTS_CHANGED'])
      await table.set(1, 'iv', table.rows[0][1])
      await table.set(3, 'iv', '')
      expect(await table.undo()).toMatchObject({ restored: 2, succeeded: true })
    })

    it('restores only what needs no parts once their column is dropped', async () => {
      const table = await migrated()
      await database.run(`ALTER TABLE ${table.table} DROP COLUMN iv`)
      const report = await table.undo()
      expect(failuresOf(report)).toEqual(['v 1 PARTS_CHANGED', 'v 2 PARTS_CHANGED'])
      const [first, , third] = await table.read('v')
      expect([report.restored, table.after.v.decryptSync(first), third]).toEqual([2, 'a', 'plain'])
    })

    it('leaves a row whose part changes under it', async () => {
      const table = await migrated()
      beforeFirstSwap(() => table.set(1, 'iv', null))
      expect((await table.undo()).columns).toMatchObject([{ restored: 3, changedSince: 1 }])
    })
  })

  it('plans the width of what the values decrypt to', async () => {
    const rows = [written(LONG), ['z'.repeat(90), written('')[1]]]
    const table = await filled(rows, WITH_IV, 'v varchar(96), iv char(32)')
    const { columns, statements } = await plan(table.job)
    const widthNeeded = table.after.v.encryptSync(LONG).length
    expect(columns).toMatchObject([{ legacy: 1, unreadable: 1, widthNeeded }])
    await database.runAll(...statements)
    expect(await run(table.job)).toMatchObject({ migrated: 1, failed: 1 })
  })

  it('refuses a part that is missing, or that drivers spell differently', async () => {
    const table = await tableOf('v text, iv date', { v: WITH_IV })
    const missing = await tableOf('v text', { v: WITH_IV })
    const refusals = [[missing, /has no column "iv"/]]
    if (family !== 'sqlite') refusals.push([table, /"iv" cannot be a part/])
    for (const [{ job }, message] of refusals) {
      await rejects(run(job), 'INVALID_ARGUMENT', message)
      await rejects(scan(job), 'INVALID_ARGUMENT', message)
      expect((await plan(job)).columns[0].problem.message).toMatch(message)
    }
  })

  it('looks for a retiring key inside such values, and in their parts', async () => {
    const envelope = createKeyring({ keys: [old] }).encryptSync('inner')
    const table = await filled([written(envelope), [null, envelope]])
    const { retire, unreadable } = await scan({ ...table.job, retire: 'old' })
    const needs = retire.needs.filter((need) => need.table === table.table)
    expect([unreadable, needs.map(({ column }) => column)]).toEqual([0, ['v', 'iv']])
  })

  it('goes to plaintext, where leftover parts cause errors and never another value', async () => {
    // This plain value is, with its IV, also the ciphertext of another.
    const [twice, iv] = written('other', 'ctr')
    const rows = [written('Ada', 'ctr'), written(twice, 'ctr', Buffer.from(iv, 'hex')), ['', iv]]
    const v = { legacy: [readerOf('ctr')], parts: { iv: 'iv' } }
    const table = await filled(rows, v)
    const job = {
      ...table.job,
      columns: defineColumns(createKeyring({ keys: [current] }), { [table.table]: { v } }),
    }
    const journal = newJournal()
    const report = await run(job, { toPlaintext: true, journal })
    expect(failuresOf(report)).toEqual(['v 2 LOOKS_ENCRYPTED'])
    expect(caveatCodes(report)).toContain('PARTS_REMAIN')
    expect(await table.read('v')).toEqual(['Ada', rows[1][0], ''])
    await rejects(table.after.v.decrypt({ value: 'Ada', iv: rows[0][1] }), 'AUTH_FAILED')

    expect(await run(job, { toPlaintext: true })).toMatchObject({ migrated: 0, failed: 2 })
    const confirmed = await run(job, { toPlaintext: true, confirmPlaintext: true })
    expect(confirmed).toMatchObject({ migrated: 0, failed: 1 })
    expect(await undo({ ...job, journal })).toMatchObject({ restored: 1, succeeded: true })
  })
})
