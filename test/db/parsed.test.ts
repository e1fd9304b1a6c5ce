// Readers that give values rather than text: `parse`, `textEncoding` and `functionReader`.
import { appendFileSync } from 'node:fs'
import { setImmediate } from 'node:timers/promises'
import { describe, expect, it } from 'vitest'
import { createKeyring } from '../../src/index.js'
import { defineColumns, migrate, plan, scan, undo } from '../../src/jobs/index.js'
import { functionReader, legacyReader } from '../../src/legacy/index.js'
import { DATABASES } from '../support/databases.js'
import { rejects } from '../support/helpers.js'
import { caveatCodes, declaredTable, failuresOf, newJournal } from './declared-support.js'
import { current, useDatabase } from './support.js'

const written = (text, encoding = 'utf8') => `old:${Buffer.from(text, encoding).toString('hex')}`
const asJson = (value) => written(JSON.stringify(value))
const matches = (stored) => stored.startsWith('old:')
const open = (stored) => Buffer.from(stored.slice(4), 'hex')
const readerWith = (options) =>
  functionReader({ format: 'ours', authenticated: true, matches, decrypt: open, ...options })
const plaintextWith = (options) =>
  legacyReader('plaintext', { allowUnauthenticated: true, ...options })
const legacy = [readerWith({ parse: 'json' })]
const MOMENT = new Date('1815-12-10T01:02:03.004Z')

describe.each(DATABASES)('on $name', ({ open: connect, family, binary }) => {
  const database = useDatabase(connect)
  const keyring = createKeyring({ keys: [current] })

  /** With no plaintext reader but the column's own. */
  async function filled(v, cells, sql = 'v text') {
    const table = await declaredTable(database, `${sql}, i text`, { v })
    await table.insert(...cells.map((cell) => [cell, null]))
    const job = { db: database.connection, columns: defineColumns(keyring, table.declared) }
    const field = table.after.v
    const opened = async () => Promise.all((await table.read('v')).map((one) => field.decrypt(one)))
    return { ...table, field, opened, job, journaled: { ...job, journal: newJournal() } }
  }

  it.each([
    [{}, [{ plan: 'pro' }, '5', 5, true, null]],
    [{ type: 'json' }, [{ plan: 'pro' }, '5', '{}', 5, null]],
    [{ type: 'text', indexes: { i: {} } }, ['5', '"5"', null]],
    [{ type: 'integer', deterministic: true }, [5, null]],
    [{ type: 'boolean' }, [false, null]],
    [{ type: 'date', deterministic: true, indexes: { i: {} } }, [MOMENT, null]],
    [{ deterministic: true }, ['5', null]],
    [{ indexes: { i: {} } }, ['a', 5, null]],
  ])('seals parsed values as the field would, in %j', async (settings, values) => {
    const cells = values.map(asJson)
    const table = await filled({ ...settings, legacy }, cells)
    const { job, journaled, field } = table
    expect(await table.opened()).toEqual(values)
    expect(await scan(job)).toMatchObject({ stale: values.length, unreadable: 0 })
    const [planned] = (await plan(job)).columns

    expect(await migrate(journaled)).toMatchObject({ migrated: values.length, failed: 0 })
    expect(await table.opened()).toEqual(values)
    const [sealed, own] = [await table.read('v'), values.map((value) => field.encryptSync(value))]
    const lengthsOf = (all) => all.map((cell) => cell?.length ?? null)
    expect(lengthsOf(sealed)).toEqual(lengthsOf(own))
    expect(planned.widthNeeded).toBe(Math.max(...lengthsOf(own)))
    if (settings.deterministic) expect(sealed).toEqual(own)
    const tokens = values.map((value) =>
      value === null ? null : (field.indexes.i?.token(value) ?? null),
    )
    expect(await table.read('i')).toEqual(tokens)
    expect(await scan(job)).toMatchObject({ stale: 0, unreadable: 0 })

    expect(await undo(journaled)).toMatchObject({ restored: values.length, succeeded: true })
    expect(await table.read('v')).toEqual(cells)
  })

  it('leaves a parsed value that the column cannot hold', async () => {
    for (const settings of [{ type: 'text' }, { deterministic: true }, { indexes: { i: {} } }]) {
      const table = await filled({ ...settings, legacy }, [asJson({ a: 1 })])
      expect((await scan(table.job)).unreadable).toBe(1)
      expect((await plan(table.job)).ready).toBe(false)
      expect(await migrate(table.job)).toMatchObject({ migrated: 0, failed: 1 })
    }
  })

  it('keeps a parsed null out of a column that is NOT NULL, and plans for it', async () => {
    const table = await filled({ legacy }, [asJson(null)], 'v text NOT NULL')
    const { ready, columns } = await plan(table.job)
    expect([ready, columns[0].steps[0].message]).toEqual([false, expect.stringMatching(/NOT NULL/)])
    expect(failuresOf(await migrate(table.job))).toEqual(['v 1 DATABASE_ERROR'])
    expect(await table.read('v')).toEqual([asJson(null)])
  })

  it('does not undo a NULL that has been written over, even with the word', async () => {
    const table = await filled({ legacy }, [asJson(null)])
    await migrate(table.journaled)
    await database.run(`UPDATE ${table.table} SET v = 'null'`)
    expect((await undo(table.journaled)).columns).toMatchObject([{ changedSince: 1 }])
  })

  it('seals the parsed leaves of a document, and decrypts them for good', async () => {
    const document = { a: { n: 1 }, b: '5', c: 5, d: null }
    const leaves = Object.entries(document).map(([name, value]) => [name, asJson(value)])
    const stored = JSON.stringify(Object.fromEntries(leaves))
    const type = family === 'postgres' ? 'jsonb' : 'text'
    const table = await filled({ paths: ['*'], legacy }, [stored, stored], `v ${type}`)
    const parsed = async () =>
      (await table.read('v')).map((cell) => (typeof cell === 'string' ? JSON.parse(cell) : cell))
    expect(await table.opened()).toEqual([document, document])
    expect(await migrate({ ...table.job, where: { id: 1 } })).toMatchObject({ migrated: 1 })
    expect((await parsed())[0]).toMatchObject({ a: expect.stringMatching(/^EVSL/), d: null })
    expect(await table.opened()).toEqual([document, document])
    await migrate({ ...table.job, toPlaintext: true })
    expect(await parsed()).toEqual([document, document])
  })

  it('writes parsed values as plaintext of their type', async () => {
    const table = await filled({ type: 'json', legacy }, [{ a: 1 }, '5', null].map(asJson))
    expect(await migrate({ ...table.journaled, toPlaintext: true })).toMatchObject({ failed: 0 })
    expect(await table.read('v')).toEqual(['{"a":1}', '"5"', null])
    expect(await undo(table.journaled)).toMatchObject({ restored: 3 })
  })

  it('writes no plaintext that the plaintext reader would parse into another value', async () => {
    const table = await filled({ legacy: [plaintextWith({ parse: 'json' })] }, ['"5"', '{"a":1}'])
    expect(await migrate(table.journaled)).toMatchObject({ migrated: 2 })
    const report = await migrate({ ...table.job, toPlaintext: true })
    expect(failuresOf(report)).toEqual(['v 1 LOOKS_ENCRYPTED', 'v 2 INVALID_ARGUMENT'])
    expect(await table.opened()).toEqual(['5', { a: 1 }])
  })

  it('seals text of another encoding as text', async () => {
    const textEncoding = 'utf-16le'
    const old = await filled({ legacy: [readerWith({ textEncoding })], deterministic: true }, [
      written('Zoë', 'utf16le'),
    ])
    await migrate(old.job)
    expect(await old.read('v')).toEqual(old.field.tokens('Zoë'))

    const v = { legacy: [plaintextWith({ textEncoding, validate: () => true })], output: 'bytes' }
    const plain = await filled(v, [Buffer.from('Zoë', 'utf16le')], `v ${binary}`)
    await migrate(plain.journaled)
    // In UTF-8, that reader would take it for two other characters.
    expect(await migrate({ ...plain.job, toPlaintext: true })).toMatchObject({ failed: 1 })
    expect(await plain.opened()).toEqual(['Zoë'])
  })

  it('waits for an async function everywhere, and wants a journal if it proves nothing', async () => {
    const decrypt = (stored) => setImmediate(JSON.parse(open(stored)))
    const reader = readerWith({ decrypt, authenticated: false, allowUnauthenticated: true })
    const table = await filled({ type: 'json', legacy: [reader] }, [asJson({ a: 1 })])
    const { job, journaled } = table
    expect(() => table.field.decryptSync(asJson([]))).toThrow(/async/)
    expect(await table.opened()).toEqual([{ a: 1 }])
    expect(await scan({ ...job, retire: 'new' })).toMatchObject({ stale: 1, unreadable: 0 })
    expect(caveatCodes(await plan(job))).toContain('NEEDS_JOURNAL')
    for (const toPlaintext of [false, true]) {
      await rejects(migrate({ ...job, toPlaintext }), 'INVALID_ARGUMENT', /journal/)
      expect(await migrate({ ...journaled, toPlaintext })).toMatchObject({ migrated: 1 })
      expect(await undo(journaled)).toMatchObject({ restored: 1 })
    }
  })

  it('takes no line of a journal from a legacy reader', async () => {
    const table = await filled({ legacy }, [asJson(1)])
    await migrate(table.journaled)
    const batch = {
      table: table.table,
      column: 'v',
      indexColumns: [],
      otherColumns: [],
      entries: [],
    }
    appendFileSync(table.journaled.journal, `${asJson(batch)};\n`)
    const columns = defineColumns(createKeyring({ keys: [current], legacy }), table.declared)
    expect(await undo({ ...table.journaled, columns })).toMatchObject({ damagedBatches: 1 })
  })
})
