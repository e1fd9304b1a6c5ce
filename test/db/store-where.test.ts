import { describe, expect, it } from 'vitest'
import { createTable, DATABASES } from '../support/databases.js'
import { rejects } from '../support/helpers.js'
import { changesOf, idsOf, withTable } from './store-support.js'
import { times, underOld, useDatabase } from './support.js'

const UUID = '0b7e7dee-87b4-4c5e-9a0c-3f1d2c4b5a69'
const OTHER_UUID = `'${UUID.replace('0b', '1b')}'`

/** A type, a row to find and one to pass by, the values that find it, and values that do not fit. */
const SHARED = [
  ['integer', '0', '1', [0, '0', 0n], ['abc', '', '0x', '0.5', 0.5, Number.NaN, Uint8Array.of(0)]],
  [
    'bigint',
    '9007199254740993',
    '9007199254740992',
    ['9007199254740993', 2n ** 53n + 1n],
    [2 ** 53, 2n ** 63n],
  ],
  ['text', "'0'", "'abc'", [0, '0'], [Uint8Array.of(48), undefined, {}, '\ud800']],
  ['text', "'é'''", "'x'", ["é'"], []],
  ['text', 'NULL', "'null'", [null], []],
  ['boolean', 'true', 'false', [true, 'true', '1', 1], ['maybe']],
  ['boolean', 'false', 'true', [false, 'false', '0'], []],
  ['decimal(4, 2)', '1.5', '1', ['1.50', 1.5], ['abc']],
  ['double precision', '0.1', '0', ['0.1', 0.1], ['abc']],
  ['uuid', `'${UUID}'`, OTHER_UUID, [UUID], []],
  ['date', "'2020-02-29'", "'2020-03-01'", ['2020-02-29'], []],
]
const STRICT = [
  ['smallint', '1', '32767', ['1'], ['32768']],
  ['varchar(2)', "'ab'", "'a'", ['ab'], ['abc']],
  ['decimal(4, 2)', '1.23', '99.99', ['1.23'], ['1.234', '100']],
  ['uuid', `'${UUID}'`, OTHER_UUID, [UUID.toUpperCase()], ['abc']],
  ['date', "'2020-02-29'", "'2020-03-01'", [], ['2020-02-30', 'abc']],
  ['time', "'10:00:00'", "'00:00:00'", ['10:00'], ['abc', '10:61']],
]
const CASES = {
  postgres: [
    ...STRICT,
    ['mood', "'sad'", "'glad'", ['sad'], ['mad', 1]],
    ['ext.citext', "'Ann'", "'Bob'", ['aNN'], []],
    ['positive', '1', '2', ['1'], ['-1']],
    ['bytea', "'\\x00ff'", "'\\x00'", [Uint8Array.of(0, 255), '0x00ff', '\\x00FF'], ['00ff', 1]],
    [
      'timestamptz',
      "'2020-01-01 10:00+02'",
      "'2020-01-01 10:00Z'",
      ['2020-01-01T08:00:00Z'],
      ['x'],
    ],
    ['json', "'1'", "'2'", [], ['1']],
  ],
  mysql: [
    ...STRICT,
    ["enum('2', '1', 'it''s')", "'1'", "'2'", ['1', 1], ['3', 'mad', '']],
    ["enum('a', 'it''s')", "'it''s'", "'a'", ["it's"], ['it']],
    ['int unsigned', '4294967295', '0', ['4294967295'], ['-1']],
    ['bit(1)', '1', '0', [true, '1'], ['2']],
    ['float', '0.1', '0', ['0.1'], ['0.1x']],
    ['varchar(9) CHARSET latin1', "'é'", "'?'", ['é'], ['日']],
    ['binary(2)', "x'00ff'", "x'0000'", [Uint8Array.of(0, 255), '0x00ff'], ['0x00', 'ab']],
    [
      'datetime',
      "'2020-01-01 10:00'",
      "'2020-01-01'",
      ['2020-01-01T10:00:00'],
      ['2020-01-01 10:00x'],
    ],
  ],
  sqlite: [
    ['', '5', '6', ['5', 5], []],
    ['', "'5'", "'05'", ['5'], []],
    ['blob', "x'00ff'", "x'00'", [Uint8Array.of(0, 255), '0x00ff'], []],
  ],
}

describe.each(DATABASES)('a table of $name', ({ open, family, binary, name }) => {
  const database = useDatabase(async () => {
    const opened = await open()
    const types = [
      'CREATE SCHEMA ext',
      'CREATE EXTENSION citext SCHEMA ext',
      "CREATE TYPE mood AS ENUM ('sad', 'glad')",
      'CREATE DOMAIN positive AS int CHECK (VALUE > 0)',
    ]
    for (const sql of family === 'postgres' ? types : []) await opened.run(sql)
    return opened
  })
  const filtered = (table, where, use = (opened) => opened.page({}, 10).then(idsOf)) =>
    withTable(database.connection, table, ['v'], { where }, use)

  it.each([...SHARED, ...CASES[family]].filter(([type]) => type !== 'uuid' || name !== 'MySQL'))(
    'is limited by a column of type %j that holds %s',
    async (type, wanted, other, finding, misfits) => {
      const { table } = await createTable(database, [], { more: `, w ${type}` })
      await database.run(`INSERT INTO ${table} VALUES (1, 'a', ${other}), (2, 'a', ${wanted})`)
      for (const w of finding) expect(await filtered(table, { w }), String(w)).toEqual([2])
      for (const w of misfits)
        await rejects(filtered(table, { w }), 'INVALID_ARGUMENT', /does not fit/)
    },
  )

  it('is not limited by an unknown column, nor by one that is being worked on', async () => {
    const { table } = await createTable(database, ['a'])
    await rejects(filtered(table, { w: 1 }), 'INVALID_ARGUMENT', /no column "w"/)
    await rejects(filtered(table, { v: 'a' }), 'INVALID_ARGUMENT', /cannot name "v"/)
    expect(await filtered(table, { id: '1' })).toEqual([1])
  })

  it('reads, counts and writes only the rows that pass', async () => {
    const values = times(12, () => underOld('a'))
    const { table, read } = await createTable(database, values, { more: ', a int, b int' })
    await database.run(`UPDATE ${table} SET a = id % 2, b = id % 3`)
    await filtered(table, { a: '0', b: '0' }, async (opened) => {
      const rows = await opened.page({}, 10)
      expect(idsOf(rows)).toEqual([6, 12])
      expect([await opened.count({}), await opened.count({ after: ['6'] })]).toEqual([2, 1])
      expect([await opened.keyAt(undefined, 2), await opened.row(['2'])]).toEqual([
        ['12'],
        undefined,
      ])
      await database.run(`UPDATE ${table} SET a = 1 WHERE id = 6`)
      expect(await opened.swap(changesOf(rows))).toEqual(['changed', 'written'])
    })
    expect(await read()).toEqual([...values.slice(0, 11), 'new 12'])
  })

  it.each(['text', binary])('gives envelopes from both ends of a %s column', async (v) => {
    const bytes = underOld('a', { output: 'bytes' })
    const hex = Buffer.from(bytes).toString('hex')
    const texts = ['plain', underOld('a'), hex, 'EVS', `\\x${hex}`, `0x${hex.toUpperCase()}`]
    const values =
      v === 'text' ? [...texts, underOld('a')] : [...texts.map((text) => Buffer.from(text)), bytes]
    const { table } = await createTable(database, [...values, null], { v })
    await filtered(table, undefined, async (opened) => {
      const sample = (limit) => opened.sampleEnvelopes(0, limit).then(idsOf)
      expect([await sample(1), await sample(3), await sample(4)]).toEqual([
        [2],
        [2, 3, 7],
        [2, 3, 6, 7],
      ])
      for (const limit of [5, 8, 100]) expect(await sample(limit)).toEqual([2, 3, 5, 6, 7])
      expect(idsOf(await opened.sampleEnvelopes(0, 10, { reach: 2 }))).toEqual([2, 7])
    })
  })
})
