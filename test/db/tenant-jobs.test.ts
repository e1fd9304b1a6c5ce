// The jobs, on a table whose rows belong to many tenants.
import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { createKeyring, generateKey, inspect } from '../../src/index.js'
import {
  defineColumns,
  migrate,
  plan,
  rotate,
  rotateTenants,
  scan,
  splitRanges,
  undo,
} from '../../src/jobs/index.js'
import { createTenants, fileStore, sqlStore } from '../../src/keys/index.js'
import { legacyReader } from '../../src/legacy/index.js'
import { create, memoryStore, newSource, service } from '../keys/support.js'
import { DATABASES } from '../support/databases.js'
import { folderWith } from '../support/folder.js'

const PLAIN = [legacyReader('plaintext', { allowUnauthenticated: true })]
const WITH_URL = DATABASES.filter(({ name }) => name !== 'PGlite')
const BODY = { tenant: 'org', bindRow: true, indexes: { body_index: {} } }

function listing() {
  const store = memoryStore()
  return Object.assign(store, { list: () => [...store.texts.keys()] })
}

/** The table `notes`, with two rows for each tenant. Tenants in `down` have withdrawn their master key. */
async function setUp(options = {}) {
  const { on = DATABASES[0], ids = ['a', 'b'], type = 'varchar(40)', body = BODY } = options
  const database = await on.open()
  onTestFinished(() => database.close())
  const [wrapper, down] = [service(), new Set()]
  const refusing = { ...wrapper, unwrap: () => Promise.reject(new Error('no')) }
  const source = {
    store: options.inDatabase ? sqlStore(database.url) : listing(),
    wrappers: (id) => [down.has(id) ? refusing : wrapper],
    cache: { ttlMs: options.ttlMs ?? 300, max: options.max },
    onError() {},
  }
  const keyring =
    options.keyring ??
    createKeyring({ keys: [generateKey()], indexKeys: [generateKey({ id: 'ix' })] })
  /** As a process that has just started. */
  function start(settings = body) {
    const tenants = createTenants(source)
    const columns = defineColumns(keyring, { notes: { body: settings } }, { tenants })
    return { tenants, columns, job: { db: database.url, columns } }
  }
  const app = start()
  await database.run(
    `CREATE TABLE notes (id integer PRIMARY KEY, org ${type}, body text, body_index varchar(64), other text)`,
  )
  let last = 0
  async function insert(org, value, token = null) {
    const sql = 'INSERT INTO notes (id, org, body, body_index) VALUES (?, ?, ?, ?)'
    await database.run(sql, [++last, org, value, token])
    return last
  }
  async function write(org) {
    const field = await app.columns.notes.body.forTenant(org)
    const text = `note ${last + 1}`
    const sealed = field.encryptSync(text, body.bindRow ? last + 1 : undefined)
    return insert(org, sealed, field.indexes.body_index?.token(text))
  }
  for (const id of ids) {
    await app.tenants.create(id, options.keys && { keys: options.keys })
    for (let i = 0; i < (options.rows ?? 2); i++) await write(id)
  }
  const rows = () => database.run('SELECT * FROM notes ORDER BY id')
  return {
    ...{ database, wrapper, down, keyring, source, start, insert, write, rows, ...app },
    journal: folderWith().path('journal'),
    async read(id) {
      const { org, body: stored } = (await rows())[id - 1]
      const field = await start().columns.notes.body.forTenant(org)
      return field.decryptSync(stored, body.bindRow ? id : undefined)
    },
    rotate(more) {
      const confirmNames = options.inDatabase ? undefined : database.url.slice('sqlite:'.length)
      return rotateTenants({ ...start().job, tenants: 'all', confirmNames, ...more })
    },
    async states() {
      const all = await app.tenants.list()
      return Object.fromEntries(
        all.map(({ id, keys }) => [id, keys.map((key) => key.state).join()]),
      )
    },
  }
}

const codesOf = (items) => items.map(({ code }) => code)
const ROTATED = 'disabled,primary'

describe.each(WITH_URL)('on $name', (on) => {
  it('plans, migrates, scans and undoes in one pass, beside a shredded tenant', async () => {
    const body = { ...BODY, legacy: PLAIN }
    const t = await setUp({
      on,
      ids: [1, 2, 3],
      type: 'integer',
      body,
      inDatabase: true,
      ttlMs: 60_000,
    })
    const plain = [await t.insert(1, 'one'), await t.insert(2, 'two')]
    await t.insert(null, null)
    await t.tenants.shred(3)
    const { job } = t.start()

    expect((await plan(job)).columns[0]).toMatchObject({ rows: 9, legacy: 2, shredded: 2 })
    const [range] = await splitRanges({ ...job, rowsPerRange: 100 })
    expect(await migrate({ ...job, range, dryRun: true })).toMatchObject({ migrated: 2 })
    const { columns, caveats } = await migrate({ ...job, journal: t.journal })
    expect(columns[0]).toMatchObject({ migrated: 2, current: 4, shredded: 2, nulls: 1, failed: 0 })
    expect(codesOf(caveats)).toContain('JOURNAL_OUTLIVES')
    expect([await t.read(plain[0]), await t.read(plain[1])]).toEqual(['one', 'two'])
    expect((await plan(job)).columns[0].stage).toBe('encrypted')
    expect((await scan(job)).columns[0]).toMatchObject({
      ...{ stale: 0, unreadable: 0, shredded: 2 },
      groups: [{ tenantKey: 'primary', keyId: undefined, rows: 6 }],
      tokens: [{ tenantKey: 'primary', rows: 6 }],
    })

    await t.tenants.shred(2)
    const undone = await undo({ ...t.start().job, journal: t.journal })
    expect(undone.columns[0]).toMatchObject({ restored: 1, shredded: 1, failed: 0 })
    expect((await t.rows()).map((row) => row.body).filter((v) => /^(one|two)$/.test(v))).toEqual([
      'one',
    ])
  })

  it('does not write a row under the tenant that it has just left', async () => {
    const t = await setUp({ on, body: { ...BODY, legacy: PLAIN }, ttlMs: 60_000 })
    const id = await t.insert('a', 'moved')
    const { read } = t.source.store
    const usual = read.getMockImplementation()
    // The keys are asked for after the rows were read.
    let isArmed = false
    const { job } = t.start({ ...BODY, bindRow: false, legacy: PLAIN })
    await t.database.run('DELETE FROM notes WHERE NOT id = ?', [id])
    read.mockImplementation(async (request) => {
      if (!isArmed) await t.database.run("UPDATE notes SET org = 'b'")
      isArmed = true
      return usual(request)
    })
    const { columns } = await migrate({ ...job, journal: t.journal })
    expect(columns[0]).toMatchObject({ conflicts: 1, migrated: 1 })
    const [{ body }] = await t.rows()
    expect((await job.columns.notes.body.forTenant('b')).decryptSync(body)).toBe('moved')
  })

  it('rotates all tenants, with their keysets in the same database', async () => {
    const t = await setUp({ on, ids: ['a', 'A', 'gone'], inDatabase: true, ttlMs: 500 })
    await t.tenants.shred('gone')
    const report = await t.rotate()
    expect(report).toMatchObject({ done: true, shredded: ['gone'], migration: { migrated: 4 } })
    expect(await t.states()).toEqual({ a: ROTATED, A: ROTATED, gone: '' })
    expect([await t.read(1), await t.read(3)]).toEqual(['note 1', 'note 3'])
  })
})

it.each(WITH_URL.filter(({ uuid }) => uuid === 'uuid'))('takes a UUID on $name', async (on) => {
  const id = crypto.randomUUID()
  const t = await setUp({ on, ids: [id], type: 'uuid', ttlMs: 60_000 })
  await t.database.run('UPDATE notes SET org = ?', [id.toUpperCase()])
  expect(await scan(t.job)).toMatchObject({ unreadable: 0, stale: 0 })
})

describe('a row that cannot be opened', () => {
  it('fails if its tenant is missing, unknown or out of reach, and holds up no other', async () => {
    const body = { ...BODY, legacy: PLAIN }
    const t = await setUp({ ids: ['down'], rows: 150, body, ttlMs: 60_000 })
    await t.tenants.create('up')
    for (const org of [null, 'nobody', '', 'up']) await t.insert(org, 'plain')
    t.down.add('down')
    t.source.store.read.mockClear()
    const { columns } = await migrate({ ...t.start().job, journal: t.journal, batchSize: 10 })
    expect(columns[0]).toMatchObject({ migrated: 1, failed: 153, shredded: 0, stoppedEarly: false })
    expect(codesOf(columns[0].failures).slice(149)).toEqual([
      ...['KEY_SERVICE_ERROR', 'NO_TENANT', 'UNKNOWN_KEY', 'INVALID_ARGUMENT'],
    ])
    expect(t.source.store.read).toHaveBeenCalledTimes(3)
    expect(await plan(t.start().job)).toMatchObject({ ready: false })
    expect(await scan(t.start().job)).toMatchObject({ unreadable: 153, unusedKeys: [] })
  })

  it('is not counted as shredded while it can still be read', async () => {
    const t = await setUp({ ids: ['gone'] })
    await t.insert('gone', 'plain')
    await t.insert('gone', t.keyring.encryptSync('from before', { context: 'notes.body' }))
    await t.tenants.shred('gone')
    const [column] = (await scan(t.job)).columns
    expect(column.shredded).toBe(2)
    expect(codesOf(column.failures)).toEqual(['SHREDDED', 'SHREDDED'])
  })

  it('fails if it was copied from another tenant', async () => {
    const t = await setUp()
    await t.database.run("UPDATE notes SET org = 'b' WHERE id = 1")
    expect(await migrate(t.job)).toMatchObject({ failed: 1, migrated: 0 })
  })
})

const server = WITH_URL.find(({ isServer }) => isServer)
it.runIf(server)('refuses a tenant column of bytes', async () => {
  const t = await setUp({ on: server, ids: [], type: server.binary })
  await expect(scan(t.job)).rejects.toThrow(/cannot name a tenant/)
})

it('outlasts the keyrings, with room for only one of them', async () => {
  const body = { ...BODY, legacy: PLAIN }
  const t = await setUp({ ids: ['a', 'b', 'c'], body, ttlMs: 200, max: 1 })
  for (let i = 0; i < 6; i++) await t.insert('abc'[i % 3], 'plain')
  const report = await migrate({ ...t.job, journal: t.journal, batchSize: 3, rowsPerSecond: 12 })
  expect(report).toMatchObject({ migrated: 6, failed: 0 })
})

it('decrypts, and rolls back, all but the rows of a shredded tenant', async () => {
  for (const way of ['toPlaintext', 'rollBack']) {
    const t = await setUp({ body: { tenant: 'org' } })
    await t.tenants.shred('b')
    const { job } = t.start({ tenant: 'org', legacy: PLAIN, write: 'legacy' })
    const { columns } = await migrate({ ...job, [way]: true })
    expect(columns[0]).toMatchObject({ migrated: 2, shredded: 2, failed: 0 })
    expect((await t.rows())[0].body).toBe('note 1')
  }
})

it('fills a column from an old one', async () => {
  const t = await setUp({ body: { tenant: 'org' }, rows: 0 })
  for (const org of ['a', 'b', null]) await t.insert(org, null)
  await t.database.run("UPDATE notes SET other = 'old'")
  await t.tenants.shred('b')
  const { columns } = await migrate(t.start({ tenant: 'org', from: 'other' }).job)
  expect(codesOf(columns[0].failures)).toEqual(['SHREDDED', 'NO_TENANT'])
  expect(await t.read(1)).toBe('old')
})

it('says in a plan what shredding leaves, and which keys hold only within a tenant', async () => {
  const t = await setUp()
  await t.database.run('CREATE UNIQUE INDEX one ON notes (body_index)')
  expect(codesOf((await plan(t.job)).caveats)).toContain('NOT_UNIQUE')
  const { job } = t.start({ ...BODY, indexes: { body_index: { key: 'ix' } } })
  const codes = codesOf((await plan({ ...job, rebuildIndexes: true })).caveats)
  expect(codes).toContain('SHARED_TOKENS')
  expect(codes).not.toContain('NOT_UNIQUE')
  await migrate({ ...job, rebuildIndexes: true })
  expect((await scan(job)).columns[0].tokens).toMatchObject([{ keyId: 'ix', rows: 4 }])
})

describe("the declaration's own keyset", () => {
  it('is rotated beside tenants that have a key of the same id', async () => {
    const keys = () => [generateKey({ id: 'v1' })]
    const keyset = await create(newSource({ refreshMs: 20 }), { keys: keys() })
    const t = await setUp({ keyring: keyset.keyring, keys: keys(), ttlMs: 60_000 })
    await t.database.run('UPDATE notes SET other = body')
    await t.tenants.shred('b')
    const confirmNames = t.database.url.slice('sqlite:'.length)
    expect(await rotate({ ...t.job, keyset, confirmNames })).toMatchObject({ retired: ['v1'] })
    expect(await t.states()).toEqual({ a: 'primary', b: '' })
  })

  it("is needed by an envelope inside a tenant's value, and unproved while a tenant is down", async () => {
    const old = generateKey({ id: 'old' })
    const t = await setUp({ keyring: createKeyring({ keys: [generateKey(), old] }) })
    const retire = async () => (await scan({ ...t.start().job, retire: 'old' })).retire
    expect((await retire()).proved).toBe(true)
    t.down.add('b')
    expect(codesOf((await retire()).unseen)).toEqual(['UNREADABLE_ROWS'])
    t.down.clear()
    const inner = createKeyring({ keys: [old] }).encryptSync('x')
    await t.insert('a', (await t.columns.notes.body.forTenant('a')).encryptSync(inner, 5))
    expect((await retire()).needs).toMatchObject([{ kind: 'envelope', column: 'body' }])
  })
})

describe('rotateTenants', () => {
  it('takes 1,000 tenants through two waits, one migration and one proof', async () => {
    const ids = Array.from({ length: 1000 }, (_, i) => `t${i}`)
    const t = await setUp({ ids, rows: 1, ttlMs: 3000 })
    const [steps, passes] = [[], []]
    const report = await t.rotate({
      onStep: ({ name, tenants }) => steps.push(`${name} ${tenants.length}`),
      onProgress: ({ rows }) => rows === 100 && passes.push(steps.at(-1)),
    })
    expect(report).toMatchObject({ done: true, failures: [], migration: { migrated: 1000 } })
    const names = ['check', 'add', 'wait', 'promote', 'wait', 'migrate', 'prove', 'disable']
    expect(steps).toEqual(names.map((name) => `${name} 1000`))
    expect(passes).toEqual(['check 1000', 'migrate 1000', 'prove 1000'])
    expect(new Set(Object.values(await t.states()))).toEqual(new Set([ROTATED]))
  }, 180_000)

  it("rotates one tenant without any other's keys", async () => {
    const t = await setUp()
    t.down.add('b')
    const before = await t.rows()
    const report = await t.rotate({ tenants: ['a'], keyId: 'a-longer-id' })
    expect(report).toMatchObject({ done: true, tenants: [{ tenant: 'a', isNewKey: true }] })
    expect(codesOf(report.caveats)).toContain('OTHER_ROWS')
    const after = await t.rows()
    expect(inspect(after[0].body).keyId).toBe('a-longer-id')
    expect(after.slice(2)).toEqual(before.slice(2))
    await expect(t.rotate({ tenants: ['a', 'b'] })).rejects.toThrow(/"b" cannot be rotated/)
    expect(await t.states()).toEqual({ a: ROTATED, b: 'primary' })
  })

  it('keeps the old key of just those tenants whose key is needed', async () => {
    const t = await setUp({ ids: ['copied', 'late', 'token', 'free', 'moved', 'gone'] })
    const before = await t.rows()
    await t.database.run('UPDATE notes SET other = body WHERE id = 1')
    await t.database.run('UPDATE notes SET body = ? WHERE id = 11', [before[8].body])
    await t.tenants.shred('gone')
    async function onStep({ name }) {
      if (name !== 'prove') return
      await t.database.run('UPDATE notes SET body = ? WHERE id = 3', [before[2].body])
      await t.database.run('UPDATE notes SET body_index = ? WHERE id = 5', [before[4].body_index])
    }
    const { done, tenants } = await t.rotate({ onStep })
    expect(done).toBe(false)
    expect(tenants.map(({ tenant, retire }) => [tenant, retire?.needs[0].kind])).toEqual([
      ['copied', 'envelope'],
      ['free', undefined],
      ['late', 'value'],
      ['moved', 'envelope'],
      ['token', 'index'],
    ])
    const kept = 'enabled,primary'
    expect(await t.states()).toMatchObject({ copied: kept, late: kept, token: kept, free: ROTATED })
  })

  it('finds what an imported key wrote before it had an id', async () => {
    const key = crypto.getRandomValues(new Uint8Array(32))
    const t = await setUp({ keys: [{ id: 'raw', key }] })
    const stray = createKeyring({ keys: [key] }).encryptSync('x')
    await t.database.run('UPDATE notes SET other = ? WHERE id = 1', [stray])
    expect((await t.rotate()).tenants.map(({ stop }) => stop)).toEqual(['proof', 'proof'])
  })

  it('goes on without a tenant that is down, empty or shredded meanwhile', async () => {
    const t = await setUp({ ids: ['a', 'down', 'gone'] })
    await t.tenants.create('empty')
    t.down.add('down')
    async function onStep({ name }) {
      if (name !== 'promote') return
      await t.tenants.shred('gone')
      await t.tenants.create('new')
      await t.write('new')
    }
    const report = await t.rotate({ onStep })
    expect(report).toMatchObject({ done: false, shredded: ['gone'], tenants: [{ done: true }] })
    expect(report.failures.map(({ tenant }) => tenant)).toEqual(['down', 'empty'])
    const untouched = { down: 'primary', empty: 'primary', new: 'primary' }
    expect(await t.states()).toEqual({ a: ROTATED, gone: '', ...untouched })
    expect(await t.rotate({ tenants: ['empty'], confirmEmpty: true })).toMatchObject({ done: true })
  })

  it('goes on from wherever each tenant was left', async () => {
    const t = await setUp({ ids: ['fresh', 'staged', 'promoted', 'finished'], ttlMs: 150 })
    const stopAt = (last) => {
      const controller = new AbortController()
      return {
        signal: controller.signal,
        onStep: ({ name }) => name === last && controller.abort(),
      }
    }
    const only = (id, more) => t.rotate({ tenants: [id], keyId: 'next', ...more })
    await expect(only('staged', stopAt('wait'))).rejects.toThrow(/abort/)
    await expect(only('promoted', stopAt('prove'))).rejects.toThrow(/abort/)
    await only('finished')
    const onStep = vi.fn()
    const { done, tenants } = await t.rotate({ keyId: 'next', onStep })
    expect(done).toBe(true)
    expect(tenants.filter(({ isNewKey }) => isNewKey)).toMatchObject([{ tenant: 'fresh' }])
    expect(onStep.mock.calls.filter(([{ name }]) => name === 'prove')).toHaveLength(1)
    expect(new Set(Object.values(await t.states()))).toEqual(new Set([ROTATED]))
  })

  it('shares a rotation with another run', async () => {
    const t = await setUp()
    const reports = await Promise.all([t.rotate(), sleep(200).then(() => t.rotate())])
    expect(reports.map(({ done }) => done)).toEqual([true, true])
    expect(await t.read(1)).toBe('note 1')
  })

  it('changes nothing while a row names no tenant, or the names are not confirmed', async () => {
    const t = await setUp()
    await expect(t.rotate({ confirmNames: undefined })).rejects.toThrow(/confirmNames/)
    await expect(t.rotate({ where: { org: 'a' } })).rejects.toThrow(/where/)
    await t.insert(null, 'orphan')
    expect(await t.rotate()).toMatchObject({ done: false, plan: { ready: false } })
    expect(await t.states()).toEqual({ a: 'primary', b: 'primary' })
  })

  it.runIf(WITH_URL.length > 1)('gives no proof while a transaction is open', async () => {
    const t = await setUp({ on: WITH_URL[1], inDatabase: true, ttlMs: 500 })
    const client = await t.database.connect()
    await client.query('BEGIN; UPDATE notes SET other = body WHERE id = 0; SELECT txid_current()')
    const { tenants } = await t.rotate({ transactionTimeoutMs: 50 }).finally(() => client.end())
    expect(tenants.map(({ retire }) => codesOf(retire.unseen))).toEqual([
      ['OPEN_TRANSACTION'],
      ['OPEN_TRANSACTION'],
    ])
  })
})

describe('a list of tenants', () => {
  const stores = [
    ['fileStore', async () => fileStore(folderWith().path('tenants'))],
    ...WITH_URL.map((on) => [
      on.name,
      async () => {
        const database = await on.open()
        onTestFinished(() => database.close())
        return sqlStore(database.connection)
      },
    ]),
  ]

  it.each(stores)('has those of one name, in %s', async (_, open) => {
    const common = { store: await open(), wrappers: [service()] }
    const tenants = createTenants(common)
    expect(await tenants.list()).toEqual([])
    await expect(tenants.rewrap()).rejects.toThrow(/lists no tenants/)
    await createTenants({ ...common, name: 'other' }).create('elsewhere')
    if (!common.store.localPath) await create(common)
    for (const id of ['é/..', 'a', 'A', 7]) await tenants.create(id)
    await tenants.shred('a')
    const listed = (await tenants.list()).map(({ id, shredded }) => [id, shredded !== undefined])
    expect(listed).toEqual([
      ['7', false],
      ['A', false],
      ['a', true],
      ['é/..', false],
    ])
  })

  it('is refused by a store that has none, or by a folder with a damaged file', async () => {
    const wrappers = [service()]
    const unlisted = createTenants({ store: memoryStore(), wrappers })
    for (const call of [unlisted.list, unlisted.rewrap])
      await expect(call()).rejects.toMatchObject({ code: 'UNSUPPORTED' })
    const folder = folderWith()
    const tenants = createTenants({ store: fileStore(folder.root), wrappers })
    await tenants.create('a')
    folder.write(folder.list()[0], '{')
    await expect(tenants.list()).rejects.toMatchObject({ code: 'MALFORMED' })
  })
})

describe('tenants.rewrap', () => {
  it('covers a tenant that is created meanwhile, and names one that fails', async () => {
    const [store, old, next, lost] = [listing(), service('old'), service('new'), service('lost')]
    const under = (wrappers) => createTenants({ store, wrappers })
    const before = under((id) => [id === 'lost' ? lost : old])
    for (const id of ['a', 'gone', 'lost']) await before.create(id)
    await before.shred('gone')
    const beforeSave = ({ tenant }) => tenant === 'a' && before.create('late')
    expect(await under([next, old]).rewrap({ beforeSave })).toMatchObject({
      ...{ done: false, rewrapped: ['a', 'late'], shredded: ['gone'] },
      failures: [{ tenant: 'lost', error: { code: 'UNKNOWN_KEY' } }],
    })
    await under([next]).keyring('late')
  })

  it('has each new fingerprint pinned first', async () => {
    const pins = new Map()
    const source = { store: listing(), wrappers: [service()], fingerprint: (id) => pins.get(id) }
    pins.set('a', [(await createTenants(source).create('a')).fingerprint])
    const tenants = createTenants(source)
    await expect(tenants.rewrap()).rejects.toThrow(/beforeSave/)
    await expect(tenants.rewrap({ beforeSave: () => tenants.keyring('x') })).rejects.toThrow()
    await tenants.rewrap({ beforeSave: ({ tenant, fingerprint }) => pins.set(tenant, fingerprint) })
    await createTenants(source).keyring('a')
  })
})
