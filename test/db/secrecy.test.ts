// What a database, and so its logs, gets to see of the values that a migration replaces.
import { createHash } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import Sqlite from 'better-sqlite3'
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest'
import { createKeyring } from '../../src/index.js'
import { createBlindIndex, defineColumns, migrate, scan, undo } from '../../src/jobs/index.js'
import { functionReader } from '../../src/legacy/index.js'
import {
  createTable,
  DATABASES,
  HAS_SERVERS,
  openMysql,
  openPostgres,
  startServers,
} from '../support/databases.js'
import { folderWith } from '../support/folder.js'
import { context, job, keyring, old, underNew, underOld, useDatabase } from './support.js'

let servers = {}
beforeAll(async () => {
  if (HAS_SERVERS) servers = await startServers()
})
afterAll(() => servers.stop?.())

function fileFromNow(path) {
  const start = readFileSync(path).length
  return () => readFileSync(path).subarray(start).toString()
}

/** `record` gives a `db`, and a function for all that the database has been sent since. */
const WITNESSES = [
  {
    ...DATABASES[0],
    record({ connection }) {
      const sent = []
      const db = new Sqlite(connection.name, { verbose: (sql) => sent.push(sql) })
      return [db, () => sent.join('\n')]
    },
  },
  {
    ...DATABASES[1],
    record({ connection }) {
      const { mock } = vi.spyOn(connection, 'execProtocolRawSync')
      return [connection, () => Buffer.concat(mock.calls.map(([message]) => message)).toString()]
    },
  },
  HAS_SERVERS && {
    name: 'PostgreSQL',
    open: () => openPostgres(servers.postgres),
    record: ({ url }) => [
      `${url}?options=-clog_statement%3Dall`,
      fileFromNow(join(servers.folder, 'postgres.log')),
    ],
  },
  ...(HAS_SERVERS ? ['MariaDB', 'MySQL'] : []).map((name) => ({
    name,
    open: () => openMysql(servers[name.toLowerCase()]),
    async record({ url, run }) {
      const path = join(servers.folder, name.toLowerCase(), 'general.log')
      await run(`SET GLOBAL general_log_file = '${path}', GLOBAL general_log = 1`)
      return [url, fileFromNow(path)]
    },
  })),
].filter(Boolean)

/** Only their starts, since a log may cut a long value short. */
function spellingsOf(value) {
  const digests = ['md5', 'sha1', 'sha256'].map((name) => createHash(name).update(value).digest())
  const encoded = [Buffer.from(value), ...digests].flatMap((bytes) => [
    bytes.toString('hex').slice(0, 60),
    bytes.toString('base64').slice(0, 12),
  ])
  return [value.slice(0, 30), ...encoded].map((text) => text.toLowerCase())
}

describe.each(WITNESSES)('$name', ({ open, record }) => {
  const database = useDatabase(open)

  it('is sent no old value, old token or digest of one, until undo restores them', async () => {
    const plain = ['078-05-1120', '219-09-9999', '457-55-5462', '123-45-6789']
    const values = [plain[0], plain[1], underOld(plain[2]), underNew(plain[3])]
    const { table, target, read } = await createTable(database, values, { more: ', i text' })
    const token = createBlindIndex(createKeyring({ keys: [old] }), context).token(plain[2])
    await database.run(`UPDATE ${table} SET i = ? WHERE id = 3`, [token])

    const [db, sent] = await record(database)
    const wasSent = (value) =>
      spellingsOf(value).some((text) => sent().toLowerCase().includes(text))
    // Envelopes of one key begin alike, so only their ends tell them apart.
    const wasSentWhole = (value) =>
      [value, Buffer.from(value).toString('hex')].some((text) =>
        sent().toLowerCase().includes(text.toLowerCase()),
      )
    const journal = folderWith().path('journal')
    const options = { ...target, ...job, db, index: { column: 'i' } }
    await scan(options)
    expect(await migrate({ ...options, journal, batchSize: 3 })).toMatchObject({ migrated: 4 })
    expect([...plain, token].filter(wasSent)).toEqual([])
    expect(values.filter(wasSentWhole)).toEqual([])
    expect((await read('i')).map(wasSent)).toEqual([true, true, true, true])

    await undo({ ...target, db, keyring, journal })
    expect([...plain, token].filter(wasSent)).toEqual([plain[0], plain[1], token])
    if (db instanceof Sqlite) db.close()
  })

  it('is sent no part, even by undo', async () => {
    const salt = 'the salt of the first row'
    const { table } = await createTable(database, ['old'], { more: ', salt text' })
    await database.run(`UPDATE ${table} SET salt = ?`, [salt])
    const decrypt = (row) => row.salt === salt && 'opened'
    const legacy = [functionReader({ format: 'ours', authenticated: true, decrypt })]
    const columns = defineColumns(keyring, { [table]: { v: { legacy, parts: { salt: 'salt' } } } })

    const [db, sent] = await record(database)
    const options = { db, columns, journal: folderWith().path('journal') }
    const before = sent().length
    expect([(await migrate(options)).migrated, (await undo(options)).restored]).toEqual([1, 1])
    const log = sent().slice(before).toLowerCase()
    expect([table, ...spellingsOf(salt)].filter((text) => log.includes(text))).toEqual([table])
    if (db instanceof Sqlite) db.close()
  })
})
