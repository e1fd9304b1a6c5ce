import { describe, expect, it } from 'vitest'
import { createKeyring } from '../../src/index.js'
import { defineColumns, migrate, plan, scan, undo } from '../../src/jobs/index.js'
import { sampleColumn } from '../../src/jobs/sample.js'
import { functionReader, legacyReader } from '../../src/legacy/index.js'
import { createTable, DATABASES } from '../support/databases.js'
import { folderWith } from '../support/folder.js'
import { changesOf, codesOf, withTable } from './store-support.js'
import {
  context,
  current,
  keyring,
  old,
  times,
  underNew,
  underOld,
  useDatabase,
} from './support.js'

const limits = { maxMessageBytes: 1000 }
const legacy = [legacyReader('plaintext', { allowUnauthenticated: true })]
const strict = createKeyring({ keys: [current, old], legacy, limits })
const LARGE = 'a b '.repeat(10_000)
/** Only a cell that stayed on the server fails in these words. */
const unfetched = (id) => ({
  key: [String(id)],
  code: 'LIMIT_EXCEEDED',
  message: expect.stringMatching(/^The stored value is over limits.maxMessageBytes \(1000\)/),
})

describe.each(DATABASES)('a cell that is too large, in $name', ({ name, open, family, binary }) => {
  const database = useDatabase(open)
  const text = family === 'mysql' ? 'longtext' : 'text'
  const tableOf = async (values, options) => {
    const made = await createTable(database, values, { v: text, ...options })
    return { ...made, job: { ...made.target, keyring: strict, context } }
  }

  it('fails its own row in a scan, which then proves nothing', async () => {
    const { job } = await tableOf([underNew('x'), underOld(LARGE), null, underNew('y')])
    expect(await scan(job)).toMatchObject({
      rows: 4,
      nulls: 1,
      unreadable: 1,
      failures: [unfetched(2)],
      unusedKeys: [],
      noProof: { code: 'UNREADABLE_ROWS' },
    })
  })

  it('is measured in bytes of UTF-8', async () => {
    const v = family === 'mysql' ? 'longtext CHARACTER SET latin1' : text
    const { job } = await tableOf([`${family === 'sqlite' ? '\0' : ''}${'€'.repeat(10_000)}`], {
      v,
    })
    expect(await scan(job)).toMatchObject({ failures: [unfetched(1)] })
  })

  it('fails its own row as bytes too', async () => {
    const { job } = await tableOf([new Uint8Array(40_000), null], { v: binary })
    expect(await scan(job)).toMatchObject({ nulls: 1, failures: [unfetched(1)] })
  })

  it("holds up neither the row's other columns nor the other rows, but does a proof", async () => {
    const { table, read } = await tableOf([LARGE, 'small'], { more: ', w text' })
    await database.run(`UPDATE ${table} SET w = 'beside'`)
    const columns = defineColumns(strict, { [table]: { v: { legacy }, w: { legacy } } })
    const job = { db: database.connection, columns }
    expect((await plan(job)).columns).toMatchObject([{ failures: [unfetched(1)] }, { legacy: 2 }])
    expect((await migrate({ ...job, journal: folderWith().path('j') })).columns).toMatchObject([
      { migrated: 1, failures: [unfetched(1)] },
      { migrated: 2, failed: 0 },
    ])
    expect((await read())[0]).toBe(LARGE)
    expect((await read('w')).map((w) => columns[table].w.decryptSync(w))).toEqual([
      'beside',
      'beside',
    ])
    expect((await scan({ ...job, retire: 'old' })).retire).toMatchObject({
      proved: false,
      unseen: [{ code: 'UNREADABLE_ROWS' }],
    })
  })

  it('fails a row that grows between its read and its write', async () => {
    const { job, set, read } = await tableOf(['theirs', underOld('y')])
    const growing = functionReader({
      format: 'ours',
      authenticated: true,
      decrypt: () => set(1, LARGE).then(() => 'x'),
    })
    const keyring = createKeyring({ keys: [current, old], legacy: [growing], limits })
    expect(await migrate({ ...job, keyring, journal: folderWith().path('j') })).toMatchObject({
      migrated: 1,
      conflicts: 1,
      failures: [unfetched(1)],
    })
    expect((await read())[0]).toBe(LARGE)
  })

  it('fails its own row in an undo', async () => {
    const { target, job, read } = await tableOf([LARGE, 'small'])
    const journal = folderWith().path('j')
    await migrate({ ...job, keyring, journal })
    expect(await undo({ ...target, keyring: strict, journal })).toMatchObject({
      restored: 1,
      changedSince: 0,
      failures: [unfetched(1)],
      succeeded: false,
    })
    await undo({ ...target, keyring, journal })
    expect(await read()).toEqual([LARGE, 'small'])
  })

  it('is not written, as it could not be read again', async () => {
    const { table, read } = await tableOf(['a', 'b', 'c'])
    const swap = async (opened) =>
      opened.swap(
        changesOf(await opened.page({}, 3), ({ cells }) => (cells[0] === 'b' ? LARGE : 'z')),
      )
    const options = { limitsOf: () => limits, withVersions: true }
    const results = await withTable(database.connection, table, ['v'], options, swap)
    expect(codesOf(results)).toEqual(['written', 'LIMIT_EXCEEDED', 'written'])
    expect(await read()).toEqual(['z', 'b', 'z'])
  })

  it('is not a value at the limit in its longest spelling, nor a document of small leaves', async () => {
    const hex = Buffer.from(underOld('x'.repeat(1000), { output: 'bytes' })).toString('hex')
    expect(await migrate((await tableOf([hex])).job)).toMatchObject({ migrated: 1 })
    const { table } = await tableOf([JSON.stringify({ secret: 'x', rest: LARGE })])
    const columns = defineColumns(strict, { [table]: { v: { paths: ['secret'], legacy } } })
    const job = { db: database.connection, columns, journal: folderWith().path('j') }
    expect(await migrate(job)).toMatchObject({ migrated: 1, failed: 0 })
  })

  it('is left out of a sample', async () => {
    const { target } = await tableOf([underOld('x'.repeat(2.5e6)), 'small'])
    expect(await sampleColumn({ ...target, parts: {} })).toMatchObject({
      samples: ['small'],
      rows: { seen: 2, unusable: 1, envelopes: 0 },
    })
  })

  it.runIf(name === 'SQLite')('makes a sample of envelopes smaller, from both ends', async () => {
    const { table } = await tableOf(times(5, () => underOld('x')))
    await database.run(`UPDATE ${table} SET v = v || hex(zeroblob(9e6))`)
    const sample = (opened) => opened.sampleEnvelopes(0, 40)
    const rows = await withTable(
      database.connection,
      table,
      ['v'],
      { limitsOf: () => limits },
      sample,
    )
    expect(rows.map(({ key }) => key[0])).toEqual(['1', '5'])
  })

  it.runIf(name === 'PostgreSQL')(
    'may be within the limit, if no string holds its hex',
    async () => {
      const { table, job } = await tableOf([null, underOld('x')])
      await database.run(`UPDATE ${table} SET v = repeat(repeat('a', 16384), 16384) WHERE id = 1`)
      expect(await migrate({ ...job, keyring })).toMatchObject({
        migrated: 1,
        failures: [{ code: 'LIMIT_EXCEEDED', message: expect.stringContaining('268435444 bytes') }],
      })
    },
  )
})
