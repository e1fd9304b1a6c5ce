// rotate(), as an application calls it.
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { createKeyring, generateKey, inspect } from '../../src/index.js'
import { defineColumns, rotate } from '../../src/jobs/index.js'
import { defineKeyset, fileStore, keyWrapper, sqlStore } from '../../src/keys/index.js'
import { projectWith } from '../cli/project.js'
import { ROOT } from '../support/application.js'
import { DATABASES } from '../support/databases.js'
import { closing, create, memoryStore, open, statesOf } from './support.js'

const TABLES = { users: { ssn: { bindRow: true, indexes: { ssn_index: {} } } } }
const named = (...names) => DATABASES.filter(({ name }) => names.includes(name))
const refusal = (pattern) => ({ code: 'INVALID_ARGUMENT', message: expect.stringMatching(pattern) })

/** Five rows under the key "old". Without a `store`, the keyset is in the database. */
async function openShop(on = DATABASES[0], { store, refreshMs = 20, masterKey } = {}) {
  const database = await on.open()
  onTestFinished(() => database.close())
  const { run } = database
  await run('CREATE TABLE users (id integer PRIMARY KEY, ssn text, ssn_index text, note text)')
  const db = database.url ?? database.connection
  const wrappers = [keyWrapper(masterKey ?? generateKey())]
  const source = { store: store ?? sqlStore(db), wrappers, refreshMs, onError() {} }
  const keyset = await create(source, { keys: generateKey({ id: 'old' }) })
  const columns = defineColumns(keyset.keyring, TABLES)
  const { ssn } = columns.users
  for (let id = 1; id <= 5; id++) {
    const cells = [ssn.encryptSync(`ssn ${id}`, id), ssn.indexes.ssn_index.token(`ssn ${id}`)]
    await run('INSERT INTO users VALUES (?, ?, ?, NULL)', [id, ...cells])
  }
  const rows = () => run('SELECT * FROM users ORDER BY id')
  const keyIds = async () => (await rows()).map((row) => inspect(row.ssn).keyId)
  return { database, run, source, keyset, ssn, rows, keyIds, job: { db, columns, keyset } }
}

async function namesAskedFor(job) {
  const { code, message } = await rotate(job).catch((error) => error)
  expect(code).toBe('INVALID_ARGUMENT')
  return JSON.parse(/pass confirmNames: (".*")\.$/.exec(message)[1])
}

describe.each(DATABASES)('on $name', (on) => {
  it('moves the rows to a new key, and disables the old one', async () => {
    const { job, keyset, ssn, rows, keyIds } = await openShop(on)
    const steps = []
    const progress = {}
    const onProgress = (report) => {
      progress[steps.at(-1)] = [...(progress[steps.at(-1)] ?? []), report]
    }
    const onStep = ({ name, key }) => steps.push(key ? `${name} ${key.id}` : name)
    const report = await rotate({ ...job, keyId: 'new', onStep, onProgress })

    expect(report).toMatchObject({
      ...{ done: true, keyId: 'new', isNewKey: true, retired: ['old'], stop: undefined },
      ...{ migration: { migrated: 5, failed: 0 }, revision: 4 },
    })
    const codes = report.caveats.map(({ code }) => code)
    expect(codes).toContain('OUTSIDE_DATABASE')
    expect(codes).not.toContain('NAMES_CONFIRMED')
    expect(steps.join(', ')).toBe(
      'check, add, wait new, promote new, wait new, migrate new, prove old, disable old',
    )
    const users = { rows: 5, totalRows: 5, table: 'users' }
    expect(Object.keys(progress)).toEqual(['check', 'migrate new', 'prove old'])
    expect(progress['migrate new'].at(-1)).toEqual(users)
    // The proof reads the declared column, and then the rest of every table.
    expect(progress['prove old']).toEqual([
      users,
      { rows: 6, totalRows: 6, table: 'everseal_keysets' },
      { rows: 11, totalRows: 11, table: 'users' },
    ])
    expect(statesOf(keyset)).toEqual(['disabled', 'primary'])
    expect(await keyIds()).toEqual(Array(5).fill('new'))
    for (const { id, ...row } of await rows()) {
      expect(ssn.decryptSync(row.ssn, id)).toBe(`ssn ${id}`)
      expect(row.ssn_index).toBe(ssn.indexes.ssn_index.token(`ssn ${id}`))
    }
  })

  it('disables nothing without a proof, and goes on once there is one', async () => {
    const { job, run, keyset } = await openShop(on)
    await run('UPDATE users SET note = ? WHERE id = 1', [keyset.keyring.encryptSync('undeclared')])
    expect(await rotate(job)).toMatchObject({
      ...{ done: false, retired: [], caveats: [] },
      stop: { reason: 'proof', retire: { proved: false, needs: [{ column: 'note' }] } },
    })
    expect(statesOf(keyset)).toEqual(['enabled', 'primary'])
    await run('UPDATE users SET note = NULL')
    expect(await rotate(job)).toMatchObject({ done: true, isNewKey: false, retired: ['old'] })
  })
})

describe.each(named('SQLite', 'PostgreSQL'))('on $name', (on) => {
  it('stops at a signal before each step and between batches, and then goes on', async () => {
    const { job, keyset, keyIds } = await openShop(on)
    const reason = new Error('Stop.')
    async function abort(optionsWith) {
      const controller = new AbortController()
      const options = { ...job, keyId: 'new', batchSize: 2, signal: controller.signal }
      const more = optionsWith(() => controller.abort(reason))
      await expect(rotate({ ...options, ...more })).rejects.toBe(reason)
      return statesOf(keyset).join(' ')
    }
    const abortAt = (name) => abort((stop) => ({ onStep: (step) => step.name === name && stop() }))

    expect(await abortAt('add')).toBe('primary')
    expect(await abortAt('promote')).toBe('primary staged')
    let step = ''
    await abort((stop) => ({
      onStep: ({ name }) => (step = name),
      onProgress: () => step === 'migrate' && stop(),
    }))
    expect(new Set(await keyIds())).toEqual(new Set(['old', 'new']))
    expect(await abortAt('disable')).toBe('enabled primary')

    const onStep = vi.fn()
    expect(await rotate({ ...job, onStep })).toMatchObject({ done: true, isNewKey: false })
    expect(onStep.mock.calls[0][0]).toMatchObject({ name: 'resume', key: { id: 'new' } })
    expect(await keyIds()).toEqual(Array(5).fill('new'))
  })

  it('refuses a copy of the database, whatever is confirmed', async () => {
    const [shop, copy] = [await openShop(on), await openShop(on)]
    await copy.run('UPDATE everseal_keysets SET document = ?', [shop.keyset.export()])
    for (const { id, ssn, ssn_index } of await shop.rows())
      await copy.run('UPDATE users SET ssn = ?, ssn_index = ? WHERE id = ?', [ssn, ssn_index, id])
    const job = { ...shop.job, db: copy.job.db }

    const confirmNames = await namesAskedFor(job)
    await expect(rotate({ ...job, confirmNames: 'other' })).rejects.toMatchObject(
      refusal(/not what confirmNames says/),
    )
    expect(statesOf(shop.keyset)).toEqual(['primary'])
    await expect(rotate({ ...job, confirmNames })).rejects.toMatchObject(refusal(/to be a copy/))
    expect(statesOf(shop.keyset)).toEqual(['primary', 'staged'])
    expect(await copy.keyIds()).toEqual(Array(5).fill('old'))
  })

  it("takes the driver's object that the keyset's store has", async () => {
    const { job, database, source } = await openShop(on)
    const db = database.connection
    const keyset = await open({ ...source, store: sqlStore(db) })
    const columns = defineColumns(keyset.keyring, TABLES)
    expect(await rotate({ ...job, db, keyset, columns })).toMatchObject({ done: true })
  })
})

it.each(named('PostgreSQL'))('refuses a connection that it cannot check, on $name', async (on) => {
  const { job, database } = await openShop(on)
  const db = await database.connect()
  await expect(rotate({ ...job, db }).finally(() => db.end())).rejects.toMatchObject(
    refusal(/cannot be checked for a copy.*a pool or a URL/),
  )
})

it.each(named('PostgreSQL'))(
  'never has the application write with a key that does not fit, on $name',
  async (on) => {
    const { job, run, ssn, keyset } = await openShop(on)
    const [{ width }] = await run('SELECT max(length(ssn)) AS width FROM users')
    await run(`ALTER TABLE users ALTER ssn TYPE varchar(${width})`)
    const writers = new Set()
    const onProgress = () => writers.add(inspect(ssn.encryptSync('x', 1)).keyId)
    const { stop } = await rotate({ ...job, keyId: 'a-much-longer-id', onProgress })
    onProgress()
    expect(stop).toMatchObject({ reason: 'plan', plan: { ready: false } })
    expect([...writers]).toEqual(['old'])
    expect(statesOf(keyset)).toEqual(['primary', 'staged'])
  },
)

it('stops at a signal in the middle of a wait', async () => {
  const { job, keyset } = await openShop(undefined, { refreshMs: 3_600_000 })
  const controller = new AbortController()
  const onStep = ({ name }) => void (name === 'wait' && setImmediate(() => controller.abort('why')))
  await expect(rotate({ ...job, onStep, signal: controller.signal })).rejects.toBe('why')
  expect(statesOf(keyset)).toEqual(['primary', 'staged'])
})

it.each(['goes back', 'fails'])('hands over the new key if the store %s', async (mishap) => {
  const store = memoryStore()
  const { job, source, keyset, rows } = await openShop(undefined, { store })
  const before = keyset.export()
  const onError = vi.fn()
  let isDown = false
  const read = (...given) => (isDown ? Promise.reject(new Error('gone')) : store.read(...given))
  const own = await open({ ...source, store: { ...store, read }, onError, refreshMs: 60_000 })
  const columns = defineColumns(own.keyring, TABLES)
  function onStep({ name }) {
    if (name !== 'prove') return
    keyset.close()
    store.text = before
    isDown = mishap === 'fails'
    throw new Error('failover')
  }
  const rotation = { ...job, keyset: own, columns }
  const confirmNames = await namesAskedFor(rotation)
  expect(onError).not.toHaveBeenCalled()
  await expect(rotate({ ...rotation, confirmNames, onStep })).rejects.toThrow('failover')
  own.close()

  const [error] = onError.mock.lastCall
  expect(error.message).toMatch(/a failover can lose/)
  const restarted = await open(source)
  const { ssn } = defineColumns(restarted.keyring, TABLES).users
  const [{ ssn: stored }] = await rows()
  expect(() => ssn.decryptSync(stored, 1)).toThrow(expect.objectContaining({ code: 'UNKNOWN_KEY' }))
  await restarted.restore(error.keyset)
  expect(ssn.decryptSync(stored, 1)).toBe('ssn 1')
})

it('proves a key that another has disabled meanwhile, and leaves it unusable', async () => {
  const { job, keyset } = await openShop()
  const stored = keyset.keyring.encryptSync('elsewhere')
  const onStep = ({ name, key }) => name === 'disable' && keyset.disable(key.id)
  expect(await rotate({ ...job, onStep })).toMatchObject({ done: true, retired: ['old'] })
  expect(() => keyset.keyring.decryptSync(stored)).toThrow(/disabled/)
})

it('goes by the store, where the keyset is not open or has not refreshed', async () => {
  const { job, source, keyset } = await openShop(undefined, { refreshMs: false })
  const unopened = closing(defineKeyset(source))
  const columns = defineColumns(unopened.keyring, TABLES)
  expect(await rotate({ ...job, keyset: unopened, columns })).toMatchObject({
    isNewKey: true,
    stop: { reason: 'deploy' },
    revision: 2,
  })
  expect(keyset.revision).toBe(1)
  expect(await rotate({ ...job, deployed: 2 })).toMatchObject({ isNewKey: false, revision: 3 })
  await expect(rotate({ ...job, deployed: 2 })).rejects.toMatchObject(refusal(/deployed: 3/))
  expect(await rotate({ ...job, deployed: 3 })).toMatchObject({ done: true })
})

it('wants the names of a store elsewhere, and to know that its file is shared', async () => {
  const path = projectWith({}).path('keyset.json')
  const { job, keyset } = await openShop(undefined, { store: fileStore(path) })
  const confirmed = { ...job, confirmNames: await namesAskedFor(job) }
  expect(confirmed.confirmNames).toBe(`${job.db.slice('sqlite:'.length)} + ${path}`)
  for (const confirmShared of [undefined, false, () => 'no'])
    await expect(rotate({ ...confirmed, confirmShared })).rejects.toMatchObject(
      refusal(/this very file.*confirmShared: true/),
    )
  expect(keyset.revision).toBe(1)
  const { done, caveats } = await rotate({ ...confirmed, confirmShared: async (at) => at === path })
  expect([done, caveats[0].code]).toEqual([true, 'NAMES_CONFIRMED'])
})

it('confirms the database alone for a store that has no name', async () => {
  const { job } = await openShop(undefined, { store: memoryStore() })
  expect(await namesAskedFor(job)).toBe(job.db.slice('sqlite:'.length))
})

it('leaves a missing table to the plan', async () => {
  const { job, run } = await openShop()
  await run('DROP TABLE users')
  expect(await rotate(job)).toMatchObject({ keyId: undefined, stop: { reason: 'plan' } })
})

it('refuses every bad option before it changes the keyset', async () => {
  const { job, keyset } = await openShop()
  const twoTables = defineColumns(keyset.keyring, { ...TABLES, notes: { body: {} } })
  for (const [bad, pattern] of [
    [{ keyset: keyset.keyring }, /keyset must be/],
    [{ columns: defineColumns(createKeyring({ keys: generateKey() }), TABLES) }, /not on the/],
    [{ columns: twoTables, where: { users: { id: 1 } } }, /every declared table/],
    [{ where: { id: 99 } }, /No row matches/],
    [{ db: undefined }, /db/],
    [{ keyId: 'no spaces' }, /id/],
    [{ deployed: 1 }, /This one refreshes/],
    [{ dryRun: true }, /unknown property "dryRun"/],
    ...[
      ...['deployed', 'confirmNames', 'confirmShared', 'journal', 'signal', 'batchSize'],
      ...['rowsPerSecond', 'lockTimeoutMs', 'transactionTimeoutMs', 'rebuildIndexes'],
      ...['confirmPlaintext', 'allowSideEffects', 'onStep', 'onProgress', 'onFailure', 'onWait'],
      'onOpenTransactions',
    ].map((name) => [{ [name]: -1 }, new RegExp(`^${name} must`)]),
  ])
    await expect(rotate({ ...job, ...bad })).rejects.toMatchObject(refusal(pattern))
  await expect(rotate()).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' })
  expect(keyset.revision).toBe(1)
})

it.each([
  ['js', 'cjs'],
  ['cjs', 'js'],
])("takes a keyset and columns from the %s build in the %s build's", async (theirs, ours) => {
  const load = (entry, ending) => {
    const path = join(ROOT, 'dist', `${entry}.${ending}`)
    return ending === 'cjs' ? createRequire(path)(path) : import(pathToFileURL(path).href)
  }
  const masterKey = generateKey()
  const { job, keyIds } = await openShop(undefined, { masterKey })
  const keys = await load('keys', theirs)
  const source = { store: keys.sqlStore(job.db), wrappers: [keys.keyWrapper(masterKey)] }
  const keyset = closing(keys.defineKeyset({ ...source, onError() {} }))
  const columns = (await load('db', theirs)).defineColumns(keyset.keyring, TABLES)
  const options = { db: job.db, keyset, columns, keyId: 'longer' }
  expect(await (await load('db', ours)).rotate(options)).toMatchObject({ done: true })
  expect(await keyIds()).toEqual(Array(5).fill('longer'))
})
