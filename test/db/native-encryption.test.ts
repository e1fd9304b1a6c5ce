// Columns that the database itself encrypted, written by the real servers and moved by migrate.
import { beforeAll, describe, expect, it } from 'vitest'
import { createKeyring } from '../../src/index.js'
import { defineColumns, migrate } from '../../src/jobs/index.js'
import { legacyReader } from '../../src/legacy/index.js'
import { createTable, DATABASES, HAS_SERVERS } from '../support/databases.js'
import { folderWith } from '../support/folder.js'
import { bytesOf } from '../support/helpers.js'
import { context, current, useDatabase } from './support.js'

const secret = 'an invented pässword'
const VALUES = [
  '',
  'A',
  'exactly 16 bytes',
  'Zoë · 鍵 🔐',
  'one\ntwo\r\n',
  'long é '.repeat(6000),
  null,
]
const consent = { allowUnauthenticated: true }
const newOnly = createKeyring({ keys: [current] })
const useServer = (wanted) => useDatabase(DATABASES.find(({ name }) => name === wanted)?.open)

/** The server fills the column with `sql`, in which `plain` is the value. */
async function encrypted(database, sql, { v, plain = 'text', values = VALUES }) {
  const nulls = values.map(() => null)
  const table = await createTable(database, nulls, { v, more: `, plain ${plain}` })
  for (const [i, value] of values.entries())
    await database.run(`UPDATE ${table.table} SET plain = ? WHERE id = ?`, [value, i + 1])
  await database.run(`UPDATE ${table.table} SET v = ${sql}`)
  return table
}

function run(table, format, options) {
  const legacy = [legacyReader(format, { secret, ...options })]
  const keyring = createKeyring({ keys: [current], legacy })
  return migrate({ ...table.target, keyring, context, journal: folderWith().path('journal') })
}

async function migrated(table, format, options) {
  await run(table, format, options)
  return (await table.read()).map((cell) => cell && newOnly.decryptSync(cell, { context }))
}

async function expectUntouched(table, format, options, expected = 'AUTH_FAILED') {
  const before = await table.read()
  const report = await run(table, format, options)
  expect(report.failures.map(({ code }) => code)).toEqual(
    before.filter(Boolean).map(() => expected),
  )
  expect(await table.read()).toEqual(before)
}

describe.skipIf(!HAS_SERVERS)('pgcrypto', () => {
  const database = useServer('PostgreSQL')
  beforeAll(() => database.run('CREATE EXTENSION pgcrypto'))
  const pgp = (settings = '') => `pgp_sym_encrypt(plain, '${secret}', '${settings}')`
  const bytes = "convert_to(plain, 'UTF8')"

  it.each([
    [pgp(), 'bytea'],
    [pgp('cipher-algo=aes256, compress-algo=1, s2k-count=1024'), 'bytea'],
    [pgp('cipher-algo=aes192, compress-algo=2, s2k-mode=1, s2k-digest-algo=md5'), 'bytea'],
    [pgp('cipher-algo=3des, s2k-mode=0, unicode-mode=1'), 'bytea'],
    [pgp('sess-key=1, cipher-algo=aes256, s2k-cipher-algo=3des, s2k-digest-algo=sha512'), 'bytea'],
    [pgp('convert-crlf=1'), 'bytea', { 'convert-crlf': 1 }],
    [pgp('disable-mdc=1, compress-algo=1'), 'bytea', consent],
    [pgp('disable-mdc=1, cipher-algo=3des'), 'bytea', consent],
    [`${pgp()}::text`, 'text'],
    [`encode(${pgp()}, 'base64')`, 'text'],
    [`armor(${pgp()})`, 'text'],
    [`armor(${pgp()}, ARRAY['Version', 'Comment'], ARRAY['1', 'see: here'])`, 'text'],
  ])('migrates %s', async (sql, v, options) => {
    const table = await encrypted(database, sql, { v })
    expect(await migrated(table, 'pgcrypto-pgp', options)).toEqual(VALUES)
  })

  it('keeps bytes as bytes', async () => {
    const table = await encrypted(database, `pgp_sym_encrypt_bytea(${bytes}, '${secret}')`, {
      v: 'bytea',
    })
    const expected = VALUES.map((value) => (value === null ? null : bytesOf(value)))
    expect(await migrated(table, 'pgcrypto-pgp')).toEqual(expected)
  })

  it('leaves rows alone under a wrong password, or without consent to a missing hash', async () => {
    const v = 'bytea'
    await expectUntouched(await encrypted(database, pgp(), { v }), 'pgcrypto-pgp', {
      secret: 'other',
    })
    await expectUntouched(await encrypted(database, pgp('disable-mdc=1'), { v }), 'pgcrypto-pgp')
  })

  it.each([
    [`encrypt(${bytes}, 'short', 'aes')`, 'bytea', { secret: 'short' }],
    [`encrypt(${bytes}, '${secret}', 'aes-ecb')`, 'bytea', { type: 'aes-ecb' }],
    [
      `encode(encrypt(${bytes}, '${secret.repeat(2)}', 'aes'), 'base64')`,
      'text',
      { secret: secret.repeat(2) },
    ],
    [`encode(encrypt(${bytes}, '${secret}', '3des'), 'hex')`, 'text', { type: '3des' }],
    [`encrypt_iv(${bytes}, '${secret}', '\\x0102ff', 'aes')`, 'bytea', { iv: '\\x0102ff' }],
    [
      `encrypt_iv(${bytes}, '${secret}', 'an IV that is too long', 'aes-cbc/pad:pkcs')`,
      'bytea',
      { iv: 'an IV that is too long', ivEncoding: 'utf8' },
    ],
  ])('migrates %s', async (sql, v, options) => {
    const table = await encrypted(database, sql, { v })
    expect(await migrated(table, 'pgcrypto-raw', { ...consent, ...options })).toEqual(VALUES)
  })

  it('migrates encrypt_iv with an IV in another column', async () => {
    const { table, read } = await encrypted(database, 'NULL', { v: 'bytea' })
    await database.runAll(
      `ALTER TABLE ${table} ADD iv bytea DEFAULT gen_random_bytes(16)`,
      `UPDATE ${table} SET v = encrypt_iv(${bytes}, '${secret}', iv, 'aes')`,
    )
    const legacy = [legacyReader('pgcrypto-raw', { secret, ...consent })]
    const declared = { legacy, parts: { iv: 'iv' }, output: 'bytes' }
    const columns = defineColumns(newOnly, { [table]: { v: declared } })
    await migrate({ db: database.connection, columns, journal: folderWith().path('journal') })
    const { v } = defineColumns(newOnly, { [table]: { v: {} } })[table]
    expect((await read()).map((cell) => v.decryptSync(cell))).toEqual(VALUES)
  })
})

describe.skipIf(!HAS_SERVERS).each(['MariaDB', 'MySQL'])('AES_ENCRYPT of %s', (name) => {
  const database = useServer(name)
  const aes = `AES_ENCRYPT(plain, '${secret}')`

  it.each([
    [aes, 'mediumblob'],
    [`HEX(${aes})`, 'mediumtext'],
    [`TO_BASE64(${aes})`, 'mediumtext'],
    [
      "AES_ENCRYPT(plain, UNHEX(REPEAT('01ff80', 20)))",
      'mediumblob',
      { secret: bytesOf('01ff80'.repeat(20), 'hex') },
    ],
  ])('migrates %s', async (sql, v, options) => {
    const table = await encrypted(database, sql, { v })
    expect(await migrated(table, 'mysql-aes', { ...consent, ...options })).toEqual(VALUES)
  })

  // MariaDB has modes only from version 11.2.
  it
    .runIf(name === 'MySQL')
    .each(['256-ecb', '192-cbc', '128-cfb1', '256-cfb8', '256-cfb128', '192-ofb'])(
    'migrates the mode aes-%s',
    async (mode) => {
      const iv = mode.endsWith('ecb') ? undefined : '0f'.repeat(16)
      await database.run(`SET block_encryption_mode = 'aes-${mode}'`)
      const sql = iv ? aes.replace(')', `, X'${iv}')`) : aes
      const values = VALUES.slice(1)
      const table = await encrypted(database, sql, { v: 'mediumblob', values })
      await database.run('SET block_encryption_mode = DEFAULT')
      const options = { ...consent, block_encryption_mode: `aes-${mode}`, init_vector: iv }
      expect(await migrated(table, 'mysql-aes', options)).toEqual(values)
    },
  )

  it('migrates text from a latin1 column only once its encoding is given', async () => {
    const values = ['Zoë', 'café: 5 €']
    const table = await encrypted(database, aes, {
      v: 'blob',
      plain: 'text CHARACTER SET latin1',
      values,
    })
    await expectUntouched(table, 'mysql-aes', consent)
    const options = { ...consent, textEncoding: 'windows-1252' }
    expect(await migrated(table, 'mysql-aes', options)).toEqual(values)
  })

  it('migrates raw ciphertext from a latin1 column only once that is binary', async () => {
    const values = VALUES.slice(0, 5)
    const table = await encrypted(database, aes, { v: 'text CHARACTER SET latin1', values })
    await expectUntouched(table, 'mysql-aes', consent, 'NOT_AN_ENVELOPE')
    await database.run(`ALTER TABLE ${table.table} MODIFY v blob`)
    expect(await migrated(table, 'mysql-aes', consent)).toEqual(values)
  })

  it('leaves rows alone under a wrong secret', async () => {
    const table = await encrypted(database, aes, { v: 'mediumblob' })
    await expectUntouched(table, 'mysql-aes', { ...consent, secret: 'other' })
  })
})
