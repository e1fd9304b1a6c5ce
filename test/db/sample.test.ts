// Sampling a column for identify: from all over the table, whatever its key, and with bounded work.
import { createHash } from 'node:crypto'
import { afterAll, beforeAll, describe, expect, it } from 'vitest'
import { encryptSync, generateKey } from '../../src/index.js'
import { sampleColumn } from '../../src/jobs/sample.js'
import { DATABASES } from '../support/databases.js'
import { rejects } from '../support/helpers.js'

const ROWS = 12_000
const md5 = (i) => createHash('md5').update(`${i}`).digest('hex')
const uuid = (i) => md5(i).replace(/^(.{8})(.{4}).(...).(...)/, '$1-$2-4$3-8$4-')
const moment = (i) => new Date(1e12 + i * 1e7).toISOString().slice(0, 19).replace('T', ' ')

describe.each(DATABASES)('$name', ({ family, open, uuid: uuidType }) => {
  let database: Awaited<ReturnType<typeof open>>
  let tables = 0
  beforeAll(async () => {
    database = await open()
    if (family === 'postgres') await database.run("CREATE TYPE tier AS ENUM ('free', 'pro')")
  })
  afterAll(() => database.close())

  async function tableOf(columns, key, rows) {
    const table = `t${tables++}`
    await database.run(`CREATE TABLE ${table} (${columns}, v text, PRIMARY KEY (${key}))`)
    if (rows.length > 0) await database.run(`INSERT INTO ${table} VALUES (${rows.join('), (')})`)
    return table
  }
  const sample = (table, more) =>
    sampleColumn({
      db: database.url ?? database.connection,
      table,
      column: 'v',
      parts: {},
      ...more,
    })

  const tier = { postgres: 'tier', mysql: "enum('free', 'pro')", sqlite: 'text' }[family]
  const binary = (i) => (family === 'postgres' ? `'\\x${md5(i)}'` : `x'${md5(i)}'`)
  it.each([
    ['integers with an outlier', 'a bigint', (i) => (i === 0 ? 9e15 : i)],
    ['UUIDs', `a ${uuidType}`, (i) => `'${uuid(i)}'`],
    ['text', 'a varchar(50)', (i) => `'user_${i % 2 ? md5(i) : md5(i).toUpperCase()}'`],
    ['bytes', { postgres: 'a bytea', mysql: 'a binary(16)', sqlite: 'a blob' }[family], binary],
    ['times', family === 'postgres' ? 'a timestamp' : 'a datetime', (i) => `'${moment(i)}'`],
    ['two columns', `a ${tier}, b integer`, (i) => `'${i % 9 ? 'free' : 'pro'}', ${i}`],
  ])('reaches every tenth of a table keyed by %s', async (_name, columns, keyOf) => {
    const key = columns.includes(', b') ? 'a, b' : 'a'
    const rows = Array.from({ length: ROWS }, (_, i) => `${keyOf(i)}, '${i}'`)
    const table = await tableOf(columns, key, rows)
    const inOrder = await database.run(`SELECT v FROM ${table} ORDER BY ${key}`)
    const tenths = new Map(inOrder.map(({ v }, i) => [v, Math.floor((10 * i) / ROWS)]))

    const { samples, rows: counts, isWhole } = await sample(table)
    expect(new Set(samples.map((value) => tenths.get(value))).size).toBe(10)
    expect([samples.length, isWhole]).toEqual([64, false])
    expect(counts.seen).toBeLessThanOrEqual(6400)
  })

  it('looks further in a sparse column, and counts each row once', async () => {
    const envelope = encryptSync('x', generateKey())
    const cell = (i) => (i % 3000 === 1500 ? `'old ${i}'` : ['NULL', "''", `'${envelope}'`][i % 3])
    const table = await tableOf(
      'a integer',
      'a',
      Array.from({ length: 9000 }, (_, i) => `${i}, ${cell(i)}`),
    )
    const { samples, ...rest } = await sample(table)
    expect(samples.sort()).toEqual(['old 1500', 'old 4500', 'old 7500'])
    const rows = { seen: 9000, nulls: 2997, empty: 3000, envelopes: 3000, unusable: 0 }
    expect(rest).toEqual({ table, rows, isWhole: true })
  })

  it('puts a chosen row first, and takes parts from any column', async () => {
    const table = await tableOf('a integer, iv text', 'a', [
      "1, 'x', 'one'",
      "2, NULL, 'two'",
      "3, 'z', NULL",
    ])
    const { samples } = await sample(table, { parts: { iv: 'iv', aad: 'a' }, chosen: { a: '2' } })
    expect(samples).toEqual([
      { value: 'two', iv: null, aad: '2' },
      { value: 'one', iv: 'x', aad: '1' },
    ])
    await rejects(sample(table, { chosen: { a: '3' } }), 'INVALID_ARGUMENT', /no old value/)
    await rejects(sample(table, { chosen: { a: '4' } }), 'INVALID_ARGUMENT', /No row/)
    expect((await sample(await tableOf('a integer', 'a', []))).samples).toEqual([])
  })
})
