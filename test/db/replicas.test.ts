// Real replicas that lag. Neither a proof nor a keyset may come from one.
import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { chmodSync } from 'node:fs'
import { join } from 'node:path'
import mysql from 'mysql2/promise'
import pg from 'pg'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { generateKey } from '../../src/index.js'
import { defineColumns } from '../../src/jobs/index.js'
import { keyWrapper, sqlStore } from '../../src/keys/index.js'
import { create, open } from '../keys/support.js'
import { ROOT } from '../support/application.js'
import { HAS_SERVERS, openMysql, openPostgres } from '../support/databases.js'
import { folderWith } from '../support/folder.js'
import { openShop, PROVED, unseenOf } from './retire-support.js'

const PATIENTLY = { timeout: 120_000, interval: 200 }
const ON_REPLICA = { code: 'KEY_SERVICE_ERROR', retryable: true, message: /replica/ }
const isRefused = (promise) =>
  expect(promise).rejects.toMatchObject({
    ...ON_REPLICA,
    message: expect.stringMatching(ON_REPLICA.message),
  })

/** `fill` may put data in the server's folder first. */
async function startServer(kind, flags = [], fill = () => {}) {
  const [{ root }, port] = [folderWith(), Number(execFileSync(`${ROOT}.ci/free-port`))]
  chmodSync(root, 0o755)
  fill(join(root, 'data'))
  const child = spawn(`${ROOT}.ci/server`, [kind, root, port, ...flags], {
    stdio: ['ignore', 'ignore', 'pipe'],
  })
  let log = ''
  child.stderr.on('data', (text) => (log += text))
  onTestFinished(
    () => child.kill(kind === 'postgres' ? 'SIGQUIT' : 'SIGKILL') && once(child, 'exit'),
  )
  const url =
    kind === 'postgres'
      ? `postgres://postgres@127.0.0.1:${port}/postgres`
      : `mysql://root@127.0.0.1:${port}/mysql`
  const run = async (sql, at = url) => {
    const client = kind === 'postgres' ? new pg.Client(at) : await mysql.createConnection(at)
    await (kind === 'postgres' && client.connect())
    return client.query(sql).finally(() => client.end())
  }
  await vi.waitFor(() => run('SELECT 1'), PATIENTLY).catch(() => expect.unreachable(log))
  return { url, port, run, there: (other) => other.replace(/:\d+\//, `:${port}/`) }
}

describe.skipIf(!HAS_SERVERS)('replicas', { timeout: 300_000 }, () => {
  it('a standby of PostgreSQL gives no keyset, and after a failover gets the lost key back', async () => {
    const primary = await startServer('postgres')
    const { url, run, retire } = await openShop(() => openPostgres(primary.url))
    let current = url
    const source = { store: sqlStore(() => current), wrappers: [keyWrapper(generateKey())] }
    const running = await create(source)
    const { ssn } = defineColumns(running.keyring, { users: { ssn: {} } }).users

    const bin = (await primary.run("SELECT setting FROM pg_config WHERE name = 'BINDIR'")).rows[0]
      .setting
    const standby = await startServer('postgres', [], (data) =>
      execFileSync(join(bin, 'pg_basebackup'), [
        '-d',
        primary.url,
        '-D',
        data,
        '-R',
        '-N',
        '-c',
        'fast',
      ]),
    )
    expect(unseenOf(await retire({ db: standby.there(url) }))).toEqual(['REPLICA'])
    await standby.run("ALTER SYSTEM SET primary_conninfo = ''")
    await standby.run('SELECT pg_reload_conf()')
    await vi.waitUntil(
      async () => (await run('SELECT FROM pg_stat_replication')).length === 0,
      PATIENTLY,
    )

    await running.promote(await running.add(), { force: true })
    current = standby.there(url)
    await isRefused(running.refresh())
    await isRefused(open(source))
    const stored = ssn.encryptSync('written during the failover')

    await standby.run('SELECT pg_promote()')
    const { keyset: saved } = await running.refresh().catch((error) => error)
    expect(() => ssn.encryptSync('x')).toThrow(/has lost the key/)
    const restarted = await open(source)
    await restarted.restore(saved)
    await running.refresh()
    const read = defineColumns(restarted.keyring, { users: { ssn: {} } }).users.ssn.decryptSync
    expect([stored, ssn.encryptSync('later')].map((one) => read(one))).toEqual([
      'written during the failover',
      'later',
    ])
  })

  it('a logical subscriber of PostgreSQL gives no proof', async () => {
    const server = await startServer('postgres', ['--wal_level=logical'])
    const [source, copy] = [
      await openShop(() => openPostgres(server.url)),
      await openShop(() => openPostgres(server.url)),
    ]
    await source.runAll('CREATE PUBLICATION everything FOR ALL TABLES')
    await copy.runAll(
      `CREATE SUBSCRIPTION copy CONNECTION '${source.url}' PUBLICATION everything WITH (slot_name = NONE, create_slot = false, enabled = false)`,
    )
    expect(unseenOf(await copy.retire())).toEqual(['REPLICA'])
    await copy.run('DROP SUBSCRIPTION copy')
    expect([await source.retire(), await copy.retire()]).toEqual([PROVED, PROVED])
  })

  it.each([
    [
      'mysql',
      (port) =>
        `CHANGE REPLICATION SOURCE TO SOURCE_HOST = '127.0.0.1', SOURCE_PORT = ${port}, SOURCE_USER = 'root'`,
    ],
    [
      'mariadb',
      (port) =>
        `CHANGE MASTER TO MASTER_HOST = '127.0.0.1', MASTER_PORT = ${port}, MASTER_USER = 'root'`,
    ],
  ])('a replica of %s gives neither, though it can be written to', async (kind, follow) => {
    const [primary, replica] = await Promise.all(
      [1, 2].map((id) => startServer(kind, [`--server-id=${id}`, '--log-bin=binlog'])),
    )
    const { url, runAll, retire } = await openShop(() => openMysql(primary.url))
    await runAll('CREATE USER app', `GRANT ALL ON ${new URL(url).pathname.slice(1)}.* TO app`)
    const asApp = (db) => db.replace('root@', 'app@')
    const sourceIn = (db) => ({ store: sqlStore(db), wrappers })
    const wrappers = [keyWrapper(generateKey())]
    await create(sourceIn(asApp(url)))
    const there = replica.there(url)
    await replica.run(follow(primary.port))
    await replica.run('START REPLICA')
    await vi.waitUntil(
      () =>
        replica.run('SELECT 1 FROM everseal_keysets', there).then(
          ([rows]) => rows[0],
          () => false,
        ),
      PATIENTLY,
    )

    for (const db of [there, asApp(there)]) {
      expect(unseenOf(await retire({ db }))).toEqual(['REPLICA'])
      await isRefused(open(sourceIn(db)))
    }
    const allowed = { store: sqlStore(there, { allowReplica: true }), wrappers }
    expect((await open(allowed)).revision).toBe(1)
    await replica.run('STOP REPLICA')
    expect(unseenOf(await retire({ db: there }))).toEqual(['REPLICA'])
    expect(unseenOf(await retire({ db: asApp(there) }))).toEqual(['REPLICATION_UNKNOWN'])
    // After a failover, nobody may have cleared its source yet.
    expect((await open(sourceIn(there))).revision).toBe(1)
    await replica.run('RESET REPLICA ALL')
    expect([await retire(), await retire({ db: there })]).toEqual([PROVED, PROVED])
  })
})
