import { afterAll, beforeAll, describe, expect, it } from 'vitest'
import { cacheOf } from '../../src/columns/tenancy.js'
import { generateKey } from '../../src/index.js'
import { defineColumns, migrate, rotate, rotateTenants, scan } from '../../src/jobs/index.js'
import { createTenants, keyWrapper, mongoStore, sqlStore } from '../../src/keys/index.js'
import { CLOCK } from '../../src/keys/stores/store.js'
import { folderWith } from '../support/folder.js'
import { MONGODB, openMongo, startReplicaSet } from '../support/mongodb.js'
import { keepsTheContract, request } from './store-contract.js'
import { create, statesOf } from './support.js'

let set: Awaited<ReturnType<typeof startReplicaSet>>
beforeAll(async () => (set = MONGODB && (await startReplicaSet())))
afterAll(() => set?.stop())

const wrappers = [keyWrapper(generateKey())]

describe.skipIf(!MONGODB)('mongoStore', () => {
  describe('on a standalone server, by its URL', () => {
    keepsTheContract(async () => mongoStore((await openMongo()).url))
  })
  describe('on a replica set, by a Db', () => {
    keepsTheContract(async () => mongoStore((await openMongo(set.url)).db, { collection: 'a.b' }))
  })

  it("lists the tenants of one name, and tells the server's time", async () => {
    const { db } = await openMongo()
    const store = mongoStore(() => db)
    const ids = Array.from({ length: 150 }, (_, i) => `$${i}`)
    for (const scope of [{}, { name: 'other', tenant: 'x' }, ...ids.map((tenant) => ({ tenant }))])
      await store.swap(undefined, 'text', request(scope))
    expect((await store.list(request())).toSorted()).toEqual(ids.toSorted())
    const before = Date.now()
    expect(await Reflect.get(store, CLOCK)(request())).toBeGreaterThanOrEqual(before)
  })

  it('refuses what could lose a keyset, and a database of another kind', async () => {
    const { db, url } = await openMongo()
    await db.createCollection('everseal_keysets', { capped: true, size: 4096 })
    await expect(mongoStore(db).swap(undefined, 'x', request())).rejects.toMatchObject({
      code: 'KEY_SERVICE_ERROR',
      retryable: false,
      message: expect.stringMatching(/without capped/),
    })
    await db.collection('everseal_keysets').insertOne({ _id: { name: '', tenant: '' } })
    await expect(mongoStore(db).read(request())).rejects.toThrow(/does not hold text/)
    await expect(mongoStore('sqlite:x').read(request())).rejects.toThrow(/must be a mongodb/)
    await expect(mongoStore(undefined).read(request())).rejects.toThrow(/db is missing/)
    await expect(sqlStore(url).read(request())).rejects.toThrow(/with mongoStore/)
  })

  async function shop(url, storeOf = (client) => mongoStore(client.db())) {
    const { db, client } = await openMongo(url)
    const keyset = await create({ store: storeOf(client), wrappers, refreshMs: 20 })
    const columns = defineColumns(keyset.keyring, { users: { 'tags.*': {} } })
    await db.collection('users').insertOne({ tags: [columns.users['tags.*'].encryptSync('x')] })
    return { db, keyset, columns }
  }

  it.each([
    ['a standalone server', () => MONGODB],
    ['a replica set', () => set.url],
  ])('is rotated with its database, on %s', async (_, urlOf) => {
    const job = await shop(urlOf())
    expect(await rotate(job)).toMatchObject({ done: true })
    expect(statesOf(job.keyset)).toEqual(['disabled', 'primary'])
    expect(await scan({ db: job.db, columns: job.columns })).toMatchObject({
      stale: 0,
      unreadable: 0,
    })
  })

  it('waits for the next primary when its own has just stepped down', async () => {
    const { db } = await openMongo(set.url)
    const command = db.command.bind(db)
    let stale = 2
    db.command = async (sent, options) => ({
      ...(await command(sent, options)),
      ...(sent.hello && stale-- > 0 && { isWritablePrimary: false }),
    })
    expect(await mongoStore(db).read(request())).toBeUndefined()
  })

  it('asks for the names where the keyset is elsewhere', async () => {
    const url = `sqlite:${folderWith({ 'keys.db': '' }).path('keys.db')}`
    for (const store of [sqlStore(url), mongoStore((await openMongo()).db)])
      await expect(rotate(await shop(MONGODB, () => store))).rejects.toThrow(/pass confirmNames/)
  })

  it("rotates tenants, and loads them on the application's own client", async () => {
    const { db, keyset } = await shop(set.url)
    const tenants = createTenants({ store: mongoStore(db), wrappers, cache: { ttlMs: 1000 } })
    const columns = defineColumns(
      keyset.keyring,
      { notes: { text: { tenant: 'org', from: 'old' } } },
      { tenants },
    )
    for (const org of ['a', 'b']) {
      await tenants.create(org)
      await db.collection('notes').insertOne({ org, old: org })
    }
    await cacheOf(tenants).loadApart('a')
    await migrate({ db, columns })
    const before = await db.collection('notes').distinct('text')
    expect(await rotateTenants({ db, columns, tenants: 'all' })).toMatchObject({ done: true })
    expect(await db.collection('notes').countDocuments({ text: { $in: before } })).toBe(0)
    expect(await scan({ db, columns })).toMatchObject({ stale: 0, unreadable: 0 })
  })
})
