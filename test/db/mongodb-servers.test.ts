// What each kind of MongoDB deployment allows, and the jobs while servers fail and others write.
import { execFileSync } from 'node:child_process'
import { afterAll, afterEach, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest'
import { createKeyring, generateKey } from '../../src/index.js'
import { defineColumns, migrate, plan, scan, undo } from '../../src/jobs/index.js'
import { mongoStore } from '../../src/keys/index.js'
import { legacyReader } from '../../src/legacy/index.js'
import { Server } from '../../src/stores/mongodb/server.js'
import { withStore } from '../../src/stores/open.js'
import { request } from '../keys/store-contract.js'
import { folderWith } from '../support/folder.js'
import {
  bytesOf,
  MONGODB,
  openMongo,
  PATIENTLY,
  startMongo,
  startReplicaSet,
} from '../support/mongodb.js'
import { needsOf, unseenOf } from './retire-support.js'

const [v1, v2] = ['v1', 'v2'].map((id) => generateKey({ id }))
const legacy = [legacyReader('plaintext', { allowUnauthenticated: true })]
const FIELDS = { ssn: { bindRow: true, indexes: { token: {} } }, 'pay.*': { type: 'number' } }
const declare = (...keys) => defineColumns(createKeyring({ keys, legacy }), { users: FIELDS })
const columns = declare(v2, v1)
const stray = () => declare(v1).users.ssn.encryptSync('x', '0')

async function shop(url, count = 3) {
  const { db, client, url: own } = await openMongo(url)
  const users = db.collection('users')
  await users.insertMany(
    Array.from({ length: count }, (_, _id) => ({ _id, ssn: `hush-${_id}`, pay: [73519.25] })),
  )
  const job = { db: own, columns }
  const retire = async (more) => (await scan({ ...job, retire: 'v1', ...more })).retire
  return {
    db,
    client,
    users,
    job,
    retire,
    journalled: { ...job, journal: folderWith().path('journal') },
  }
}

const { run } = Server.prototype
const hooks = new Set()
vi.spyOn(Server.prototype, 'run').mockImplementation(async function (command, how) {
  for (const hook of hooks) if (hook.isDue(command) && hooks.delete(hook)) await hook.act()
  return run.call(this, command, how)
})
afterEach(() => expect([...hooks].filter((hook) => hooks.delete(hook))).toEqual([]))

/** Runs `act` once, just before a job sends such a command. */
const justBefore = (isDue, act) => hooks.add({ isDue, act })

describe.skipIf(!MONGODB)('MongoDB', () => {
  const LOUD = ['--slowms', '-1', '--setParameter', 'enableTestCommands=1']
  const servers = {}
  beforeAll(async () => {
    ;[servers.alone, servers.set] = await Promise.all([startMongo(LOUD), startReplicaSet(3, LOUD)])
  })
  afterAll(() => Promise.all(Object.values(servers).map((one) => one.stop())))

  describe.each([
    ['a standalone server', 'alone'],
    ['a replica set', 'set'],
  ])('as %s', (_, name) => {
    const primary = () => servers[name].primary?.() ?? servers[name]

    it('gets no old value into its log or its profiler', async () => {
      const { db, journalled, retire, job } = await shop(servers[name].url)
      const server = await primary()
      const logged = server.log().length
      await db.command({ profile: 2 })
      await plan(job)
      expect(await migrate(journalled)).toMatchObject({ migrated: 6 })
      expect(await retire()).toMatchObject({ proved: true })
      await db.command({ profile: 0 })
      const profile = JSON.stringify(await db.collection('system.profile').find().toArray())
      for (const record of [profile, server.log().slice(logged)]) {
        expect(record).toContain('EVSL')
        expect(record).not.toMatch(/hush|73519\.25/)
        expect(record.includes('$toHashedIndexKey')).toBe(name === 'alone')
      }
    })

    it.each([
      ['text', 'a', 'b'],
      ['the last digit of a double', 0.3, 0.1 + 0.2],
      ['a fraction deep inside', { a: [{ b: [[1]] }] }, { a: [{ b: [[1.5]] }] }],
      ['a date', new Date(1), new Date(2)],
      ['the order of an array', ['a', 'b'], ['b', 'a']],
    ])('loses no change of %s that comes just before a write', async (_, first, second) => {
      const { users, job } = await shop(servers[name].url)
      await users.updateMany({}, { $set: { v: first } })
      await withStore(job.db, 'write', async (store) => {
        const table = await store.table({ table: 'users' }, ['v'])
        const rows = await table.page({}, 3)
        justBefore(
          ({ update }) => update,
          () => users.updateOne({ _id: 1 }, { $set: { v: second } }),
        )
        const changes = rows.map(({ key, cells }) => ({ key, before: cells, after: ['new'] }))
        expect(await table.swap(changes)).toEqual(['written', 'changed', 'written'])
      })
      expect((await users.find().toArray()).map(({ v }) => v)).toEqual(['new', second, 'new'])
    })

    it('loses no write of a busy application, though the server fails', async () => {
      const count = 400
      const { users, journalled, job } = await shop(servers[name].url, count)
      const expected = Array.from({ length: count }, (_, i) => ({
        ssn: `hush-${i}`,
        pay: [73519.25],
      }))
      const { ssn, 'pay.*': pay } = columns.users
      let isBusy = true
      async function write(lane) {
        for (let turn = 0; isBusy; turn++) {
          const _id = (4 * 37 * turn + lane) % count
          const value = `changed ${turn}`
          // Each can be repeated, as its answer may be lost.
          const sealed = { ssn: ssn.encryptSync(value, _id), token: ssn.indexes.token.token(value) }
          const [update, change] =
            turn % 2
              ? [sealed, { ssn: value }]
              : [{ pay: [turn + 0.5, 1] }, { pay: [turn + 0.5, 1] }]
          await vi.waitFor(
            () => users.updateOne({ _id }, { $set: update }, { writeConcern: { w: 'majority' } }),
            PATIENTLY,
          )
          Object.assign(expected[_id], change)
        }
      }
      const writers = Promise.all([0, 1, 2, 3].map(write))
      const mishaps = [
        async () => (await primary()).restart(),
        ...(name === 'set'
          ? [
              async () =>
                vi.waitFor(
                  async () =>
                    (await primary()).admin({ replSetStepDown: 2, secondaryCatchUpPeriodSecs: 1 }),
                  PATIENTLY,
                ),
            ]
          : []),
      ]
      for (const [i, mishap] of mishaps.entries())
        justBefore(({ updates }) => updates?.[0].q._id.$eq >= 100 * (i + 1), mishap)
      const report = await migrate({ ...journalled, batchSize: 50 }).finally(() => (isBusy = false))
      await writers
      expect(report.failed).toBe(0)
      await migrate(journalled)

      expect(await scan(job)).toMatchObject({ stale: 0, unreadable: 0 })
      const found = (await users.find().sort({ _id: 1 }).toArray()).map((one) => ({
        ssn: ssn.decryptSync(one.ssn, one._id),
        pay: one.pay.map((sealed) => pay.decryptSync(sealed)),
      }))
      expect(found).toEqual(expected)
    })

    it('counts a write whose answer was lost, and can undo it', async () => {
      const { users, journalled } = await shop(servers[name].url)
      const plain = await bytesOf(users)
      const writeConcernError = { code: 91, errmsg: 'shutting down' }
      const data = {
        failCommands: [name === 'set' ? 'commitTransaction' : 'update'],
        writeConcernError,
      }
      await (await primary()).admin({ configureFailPoint: 'failCommand', mode: { times: 2 }, data })
      expect(await migrate(journalled)).toMatchObject({ migrated: 6, failed: 0 })
      await (await primary()).admin({ configureFailPoint: 'failCommand', mode: 'off' })
      await undo(journalled)
      expect(await bytesOf(users)).toEqual(plain)
    })

    it.each([
      ['an update', (notes, text) => notes.updateOne({}, { $set: { text } })],
      ['findAndModify', (notes, text) => notes.findOneAndUpdate({}, { $set: { text } })],
      [
        '$merge',
        (notes, text) => notes.aggregate([{ $set: { text } }, { $merge: 'notes' }]).toArray(),
      ],
      [
        'bulkWrite',
        ({ namespace }, text, client) =>
          client.bulkWrite([{ namespace, name: 'insertOne', document: { text } }]),
      ],
    ])('proves a key unused at one moment, or not at all, beside %s', async (_, write) => {
      const { db, client, journalled, retire } = await shop(servers[name].url)
      await migrate(journalled)
      await db.collection('notes').insertOne({})
      justBefore(
        ({ find }) => find === 'notes',
        () => write(db.collection('notes'), stray(), client),
      )
      const report = await retire()
      if (name === 'set') expect(needsOf(report)).toEqual([])
      else expect(unseenOf(report)).toContain('CHANGED')
      expect(needsOf(await retire())).toEqual(['notes.text envelope 1'])
    })

    it('gives no proof if a collection is replaced meanwhile', async () => {
      const { db, journalled, retire } = await shop(servers[name].url)
      await migrate(journalled)
      await db.collection('notes').insertOne({ text: stray() })
      justBefore(
        ({ aggregate, pipeline }) => aggregate === 'notes' && pipeline[0].$match,
        () => db.renameCollection('notes', 'moved'),
      )
      expect(unseenOf(await retire())).toContain('TABLE_CHANGED moved')
    })
  })

  describe('as a replica set', () => {
    async function inTransaction(client, write) {
      const session = client.startSession()
      session.startTransaction()
      await write({ session })
      return session
    }

    it("waits for the application's transaction, and then reports its document as locked", async () => {
      const { client, users, journalled } = await shop(servers.set.url)
      const session = await inTransaction(client, (options) =>
        users.updateOne({ _id: 1 }, { $set: { ssn: 'later' } }, options),
      )
      const report = await migrate({ ...journalled, lockTimeoutMs: 100 })
      expect(report).toMatchObject({
        migrated: 4,
        columns: [{ failures: [{ key: ['1'], code: 'LOCKED' }] }, {}],
      })
      const onWait = vi.fn(() => session.commitTransaction())
      expect(await migrate({ ...journalled, onWait })).toMatchObject({ migrated: 2, failed: 0 })
      expect(columns.users.ssn.decryptSync((await users.findOne({ _id: 1 })).ssn, 1)).toBe('later')
    })

    it('gives no proof while a transaction is open', async () => {
      const { client, users, journalled, retire } = await shop(servers.set.url)
      await migrate(journalled)
      const session = await inTransaction(client, (options) =>
        users.insertOne({ note: stray() }, options),
      )
      expect(unseenOf(await retire({ transactionTimeoutMs: 0 }))).toEqual(['OPEN_TRANSACTION'])
      const onOpenTransactions = () => session.commitTransaction()
      expect(needsOf(await retire({ onOpenTransactions }))).toEqual(['users.note envelope 1'])
    })

    it('sees a write that a majority does not have yet', async () => {
      const { users, journalled, retire } = await shop(servers.set.url)
      await migrate(journalled)
      const primary = await servers.set.primary()
      const others = servers.set.members.filter((one) => one !== primary)
      const halt = (mode) =>
        Promise.all(
          others.map(({ admin }) => admin({ configureFailPoint: 'stopReplProducer', mode })),
        )
      await halt('alwaysOn')
      await users.insertOne({ note: stray() }, { writeConcern: { w: 1 } })
      justBefore(
        ({ readConcern }) => readConcern,
        () => void setTimeout(halt, 500, 'off'),
      )
      expect(needsOf(await retire())).toEqual(['users.note envelope 1'])
    })

    it('finishes a scan that outlasts its snapshot, with no proof', async () => {
      const { journalled, retire, job } = await shop(servers.set.url)
      await migrate(journalled)
      const { admin } = await servers.set.primary()
      const data = { failCommands: ['find'], errorCode: 239 }
      justBefore(
        ({ readConcern }) => readConcern?.atClusterTime,
        () => admin({ configureFailPoint: 'failCommand', mode: { times: 1 }, data }),
      )
      const { columns, noProof } = await scan(job)
      expect([columns[0].rows, noProof.message]).toEqual([
        3,
        expect.stringContaining('minSnapshotHistoryWindowInSeconds'),
      ])
      expect(needsOf(await retire())).toEqual([])
    })

    it('lets a secondary be scanned, and gives no write, proof or keyset there', async () => {
      const { db, job, journalled, retire } = await shop(servers.set.url)
      const primary = await servers.set.primary()
      const secondary = servers.set.members.find((one) => one !== primary)
      const there = { db: secondary.url.replace('/test', `/${db.databaseName}`) }
      await vi.waitFor(
        async () => expect(await scan({ ...job, ...there })).toMatchObject({ stale: 6 }),
        PATIENTLY,
      )
      expect(unseenOf(await retire(there))).toEqual(['REPLICA'])
      await expect(migrate({ ...journalled, ...there })).rejects.toThrow(/not the primary/)
      await expect(mongoStore(there.db).read(request())).rejects.toMatchObject({ retryable: true })
    })
  })

  it('speaks TLS, and only to a server that the authority has signed', async () => {
    const { path } = folderWith()
    const make = 'req -x509 -newkey rsa:2048 -nodes -subj /CN=a -addext subjectAltName=IP:127.0.0.1'
    for (const name of [path('own.pem'), path('other.pem')])
      execFileSync('openssl', [...make.split(' '), '-keyout', name, '-out', name], {
        stdio: 'pipe',
      })
    const server = await startMongo([
      ...['--tlsMode', 'allowTLS', '--tlsAllowConnectionsWithoutCertificates'],
      ...['--tlsCertificateKeyFile', path('own.pem'), '--tlsCAFile', path('own.pem')],
    ])
    onTestFinished(server.stop)
    const { journalled } = await shop(server.url)
    const trusting = (name) => `${journalled.db}&tls=true&tlsCAFile=${path(name)}`
    const db = `${trusting('other.pem')}&serverSelectionTimeoutMS=1000`
    await expect(migrate({ ...journalled, db })).rejects.toThrow(/self.signed certificate/)
    const inClear = trusting('own.pem').replace('&tls=true', '')
    await expect(migrate({ ...journalled, db: inClear })).rejects.toThrow(/Add tls=true/)
    expect(await migrate({ ...journalled, db: trusting('own.pem') })).toMatchObject({ migrated: 6 })
  })

  it('says what a user with too few rights cannot prove', async () => {
    const server = await startMongo(['--auth'])
    onTestFinished(server.stop)
    const urlOf = (user) => server.url.replace('//', `//${user}:pw@`).concat('&authSource=admin')
    await server.admin({ createUser: 'root', pwd: 'pw', roles: ['root'] })
    const { db, client, job, journalled, retire } = await shop(urlOf('root'))
    const as = async (user, ...roles) => {
      await client.db('admin').command({ createUser: user, pwd: 'pw', roles })
      return { db: job.db.replace('root', user) }
    }
    const [read, readWrite] = ['read', 'readWrite'].map((role) => ({ role, db: db.databaseName }))
    const reader = await as('reader', read)
    await expect(migrate({ ...journalled, ...reader })).rejects.toThrow(
      /failed: Unauthorized, in answer to update\./,
    )
    expect(await migrate({ ...journalled, ...(await as('writer', readWrite)) })).toMatchObject({
      migrated: 6,
    })
    expect(unseenOf(await retire(reader))).toEqual(['TRANSACTIONS_UNKNOWN'])
    expect(needsOf(await retire(await as('prover', read, 'clusterMonitor')))).toEqual([])
  })

  it('migrates a sharded collection, and gives no proof there', async () => {
    const sets = await Promise.all([
      startReplicaSet(1, ['--configsvr'], 'config'),
      startReplicaSet(1, ['--shardsvr'], 'shard'),
    ])
    const router = await startMongo(['--configdb', `config/${sets[0].hosts}`], 'mongos')
    onTestFinished(() => Promise.all([router, ...sets].map((one) => one.stop())))
    await router.admin({ transitionFromDedicatedConfigServer: 1 })
    await router.admin({ addShard: `shard/${sets[1].hosts}` })
    const { db, url } = await openMongo(router.url)
    await router.admin({ shardCollection: `${db.databaseName}.users`, key: { org: 'hashed' } })
    const users = db.collection('users')
    await users.insertMany(
      Array.from({ length: 30 }, (_, i) => ({ _id: i % 2 ? i : `id ${i}`, org: i, ssn: 'x' })),
    )
    const plain = await bytesOf(users)
    const job = { db: url, columns, journal: folderWith().path('journal') }
    expect(await migrate({ ...job, batchSize: 7 })).toMatchObject({ migrated: 30, failed: 0 })
    expect(unseenOf((await scan({ db, columns, retire: 'v1' })).retire)).toEqual(['NO_SNAPSHOT'])
    await undo(job)
    expect(await bytesOf(users)).toEqual(plain)
    const store = mongoStore(db)
    expect([await store.swap(undefined, 'a', request()), await store.read(request())]).toEqual([
      true,
      'a',
    ])

    // Only another shard takes the same id.
    for (let org = 100; (await users.countDocuments({ _id: 1 })) < 2; org++)
      await users.insertOne({ _id: 1, org, ssn: 'y' }).catch(() => {})
    await expect(migrate(job)).rejects.toThrow(/have the same _id/)
    await expect(migrate({ ...job, batchSize: 1 })).rejects.toThrow(
      /fewer rows than the database counts/,
    )
    expect((await users.distinct('ssn', { _id: 1 })).sort()).toEqual(['x', 'y'])
  })
})
