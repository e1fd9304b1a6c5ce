// No snapshot shows what an open transaction has written, so a proof must outwait it.
import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import Sqlite from 'better-sqlite3'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { createKeyring } from '../../src/index.js'
import { defineColumns, scan } from '../../src/jobs/index.js'
import { DATABASES } from '../support/databases.js'
import { needsOf, openShop, PROVED, stray, unseenOf } from './retire-support.js'
import { old, times } from './support.js'

const oldSsn = () =>
  defineColumns(createKeyring({ keys: [old] }), { users: { ssn: {} } }).users.ssn.encryptSync('2')
const BRIEFLY = { transactionTimeoutMs: 1 }

describe.each(DATABASES.filter(({ name }) => name !== 'PGlite'))('$name', ({ open, family }) => {
  /** Its scans run as a user who may only read, and whose sessions are not the application's. */
  async function openWithReader() {
    const shop = await openShop(open)
    await shop.run('CREATE TABLE notes (v varchar(200))')
    const [user, url] = [`reader_${randomUUID().slice(0, 8)}`, new URL(shop.url)]
    const grants = {
      postgres: [`CREATE ROLE ${user} LOGIN IN ROLE pg_read_all_data`],
      mysql: [
        `CREATE USER ${user}`,
        `GRANT SELECT ON ${url.pathname.slice(1)}.* TO ${user}`,
        `GRANT REPLICATION CLIENT ON *.* TO ${user}`,
      ],
    }
    await shop.runAll(...(grants[family] ?? []))
    const db = shop.url.replace(/\/\/\w+@/, `//${user}@`)

    async function begin(...statements) {
      const client = shop.connect
        ? await shop.connect()
        : new Sqlite(shop.url.slice('sqlite:'.length))
      onTestFinished(() => (client.end ?? client.close).call(client))
      const run = async (sql) => (client.query ?? client.exec).call(client, sql)
      for (const sql of statements) await run(sql)
      return run
    }
    return { ...shop, begin, asReader: (options) => shop.retire({ db, ...options }) }
  }

  it.each([
    [
      'inserted into a declared table',
      () => `INSERT INTO users VALUES (2, '${oldSsn()}')`,
      'users.ssn value 1',
    ],
    ['updated a row', () => `UPDATE users SET ssn = '${oldSsn()}'`, 'users.ssn value 1'],
    [
      'written to a table without a key',
      () => `INSERT INTO notes VALUES ('${stray()}')`,
      'notes.v envelope 1',
    ],
  ])('waits for one that has %s, and then sees its row', async (_, write, need) => {
    const { begin, asReader } = await openWithReader()
    const run = await begin('BEGIN', write())
    const withheld = await asReader(BRIEFLY)
    expect(unseenOf(withheld)).toEqual(['OPEN_TRANSACTION'])
    expect(withheld.unseen[0].message).toMatch(
      /Still open: .*(session \d+ of postgres|rows of|is writing)/,
    )

    const onOpenTransactions = vi.fn(() => void run('COMMIT'))
    expect(needsOf(await asReader({ onOpenTransactions }))).toEqual([need])
    expect(onOpenTransactions).toHaveBeenCalledWith([expect.any(String)])
  })

  it('calls no key unused in a plain scan either, and proves it once the transaction is rolled back', async () => {
    const { begin, report, asReader } = await openWithReader()
    const run = await begin('BEGIN', `INSERT INTO users VALUES (2, '${oldSsn()}')`)
    expect(await report({ retire: undefined })).toMatchObject({
      unusedKeys: [],
      noProof: { code: 'OPEN_TRANSACTION' },
    })
    expect(await asReader({ onOpenTransactions: () => void run('ROLLBACK') })).toEqual(PROVED)
  })

  it.runIf(family === 'mysql')(
    'keeps no lock while it waits, which could deadlock the application',
    async () => {
      const { begin, run, asReader } = await openWithReader()
      await run('CREATE TABLE accounts (id integer PRIMARY KEY, v text)')
      await run(`INSERT INTO accounts VALUES ${times(5000, (i) => `(${i}, '')`)}`)
      const update = (id) => `UPDATE accounts SET v = 'x' WHERE id = ${id}`
      const [first, second] = [await begin('BEGIN', update(10)), await begin('BEGIN', update(4900))]
      const scanning = asReader()
      const isWaiting = async () =>
        (
          await run(
            `SELECT 1 FROM information_schema.PROCESSLIST WHERE DB = DATABASE() AND INFO LIKE '%accounts%ORDER BY%SHARE%' AND ID <> CONNECTION_ID()`,
          )
        ).length > 0
      await vi.waitUntil(isWaiting, 30_000)
      await first('COMMIT')
      await sleep(500)
      await vi.waitUntil(isWaiting, 30_000)
      await second('SELECT 1 FROM accounts FOR UPDATE NOWAIT')
      await second(update(10))
      await second('COMMIT')
      expect(await scanning).toEqual(PROVED)
    },
  )

  it.runIf(family === 'mysql')(
    'gets past a row that is always locked by one transaction or another',
    async () => {
      const { begin, asReader } = await openWithReader()
      let isBusy = true
      const writers = times(3, async () => {
        const run = await begin()
        while (isBusy)
          for (const sql of [
            'BEGIN',
            'SELECT id FROM users FOR UPDATE',
            'DO SLEEP(0.02)',
            'COMMIT',
          ])
            await run(sql)
      })
      await sleep(200)
      const verdict = await asReader().finally(() => (isBusy = false))
      await Promise.all(writers)
      expect(verdict).toEqual(PROVED)
    },
  )

  it.runIf(family === 'sqlite')('changes nothing, and runs no trigger', async () => {
    const { run, runAll, retire } = await openWithReader()
    await runAll(
      'PRAGMA user_version = 7',
      ...['users', 'notes'].map(
        (table) => `CREATE TRIGGER on_${table} AFTER DELETE ON ${table} BEGIN SELECT own(); END`,
      ),
    )
    const state = async () => [await run('PRAGMA data_version'), await run('PRAGMA user_version')]
    const before = await state()
    expect([await retire(), await state()]).toEqual([PROVED, before])
  })

  it('stops waiting when it is aborted', async () => {
    const { begin, asReader } = await openWithReader()
    await begin('BEGIN', "INSERT INTO notes VALUES ('')")
    const stop = new AbortController()
    const scanning = asReader({
      signal: stop.signal,
      onOpenTransactions: () => stop.abort('enough'),
    })
    await expect(scanning).rejects.toBe('enough')
  })

  it.runIf(family !== 'sqlite')(
    'waits for one that has only read, but not for a later one',
    async () => {
      const { begin, retire } = await openWithReader()
      const run = await begin('BEGIN', 'SELECT * FROM users')
      const waits = []
      async function onOpenTransactions(names) {
        waits.push(names)
        await begin('BEGIN', 'SELECT * FROM users')
        await run('COMMIT')
      }
      // InnoDB's list of transactions is up to 100 ms old.
      await vi.waitUntil(async () => !(await retire(BRIEFLY)).proved, {
        interval: 300,
        timeout: 30_000,
      })
      expect(await retire({ onOpenTransactions })).toEqual(PROVED)
      expect(waits).toEqual([[expect.stringMatching(/^session \d+ of (postgres|root)$/)]])
    },
  )

  it.runIf(family === 'mysql')(
    'finds a write in any part of a long table, whatever its key',
    async () => {
      const { begin, runAll, asReader } = await openWithReader()
      const digits = `(${times(10, (i) => `SELECT ${i} AS d`).join(' UNION ')})`
      await runAll(
        'CREATE TABLE long_one (a varchar(9), b integer, n integer, v text, PRIMARY KEY (a, b), KEY (n))',
        `INSERT INTO long_one SELECT CONCAT(p.d, q.d, r.d, s.d), t.d, 0, '' FROM ${[...'pqrst'].map((name) => `${digits} AS ${name}`)} WHERE t.d < 3`,
      )
      for (const a of ['', '3333', '5000', 'z']) {
        const run = await begin(
          'BEGIN',
          `REPLACE INTO long_one VALUES ('${a}', 1, 0, '${stray()}')`,
        )
        expect(unseenOf(await asReader(BRIEFLY))).toEqual(['OPEN_TRANSACTION'])
        await run('ROLLBACK')
      }
      expect(await asReader()).toEqual(PROVED)
    },
  )

  it.runIf(family === 'mysql')(
    'waits for a prepared XA transaction, which no session has',
    async () => {
      const { connect, run, retire, asReader } = await openWithReader()
      const [client, xid] = [await connect(), `'${randomUUID()}'`]
      for (const sql of [
        `XA START ${xid}`,
        `INSERT INTO users VALUES (2, '${oldSsn()}')`,
        `XA END ${xid}`,
        `XA PREPARE ${xid}`,
      ])
        await client.query(sql)
      await client.end()
      try {
        await vi.waitFor(
          async () => expect(unseenOf(await retire(BRIEFLY))).toEqual(['PREPARED_TRANSACTION']),
          30_000,
        )
        expect(unseenOf(await asReader(BRIEFLY))).toEqual([expect.stringMatching(/_TRANSACTION$/)])
      } finally {
        await run(`XA COMMIT ${xid}`)
      }
      expect(needsOf(await asReader())).toEqual(['users.ssn value 1'])
    },
  )

  it.runIf(family !== 'mysql')('proves nothing where it cannot tell', async () => {
    const { url, run, asReader } = await openWithReader()
    if (family === 'postgres') await run('REVOKE EXECUTE ON FUNCTION pg_lock_status() FROM PUBLIC')
    const readOnly = family === 'sqlite' && {
      db: new Sqlite(url.slice('sqlite:'.length), { readonly: true }),
    }
    onTestFinished(() => void readOnly.db?.close())
    expect(unseenOf(await asReader(readOnly))).toEqual(['TRANSACTIONS_UNKNOWN'])
  })
})

it('refuses a bad time limit', async () => {
  const columns = defineColumns(createKeyring({ keys: [old] }), { users: { ssn: {} } })
  const scanning = scan({ db: 'sqlite::memory:', columns, transactionTimeoutMs: -1 })
  await expect(scanning).rejects.toThrow(/transactionTimeoutMs must be/)
})
