import { once } from 'node:events'
import { createServer } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { inspect } from 'node:util'
import Sqlite from 'better-sqlite3'
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest'
import { sqlStore } from '../../src/keys/index.js'
import { CLOCK, IN_DATABASE } from '../../src/keys/stores/store.js'
import { withStore } from '../../src/stores/open.js'
import { DATABASES } from '../support/databases.js'
import { folderWith } from '../support/folder.js'
import { keepsTheContract, request } from './store-contract.js'

let tables = 0
const newTable = () => `keysets_${++tables}`

const fails = (promise, message, retryable = false) =>
  expect(promise).rejects.toMatchObject({
    code: 'KEY_SERVICE_ERROR',
    message: expect.stringMatching(message),
    retryable,
    cause: { code: 'DATABASE_ERROR' },
  })

const isRefused = (promise, message) =>
  expect(promise).rejects.toMatchObject({
    code: 'INVALID_ARGUMENT',
    message: expect.stringMatching(message),
  })

describe.each(DATABASES)('$name', ({ name, family, isServer, open }) => {
  let database: Awaited<ReturnType<typeof open>>
  beforeAll(async () => {
    database = await open()
  }, 60_000)
  afterAll(() => database.close())

  describe('by its connection', () => {
    keepsTheContract(() => sqlStore(database.connection, { table: newTable() }))
  })
  if (name !== 'PGlite') {
    describe('by its URL', () => {
      keepsTheContract(() => sqlStore(async () => database.url, { table: newTable() }))
    })
  }

  async function holding(text) {
    const table = newTable()
    const store = sqlStore(database.connection, { table })
    await store.swap(undefined, text, request())
    return { table, store }
  }

  it('tells the time from its last read, and connects for it only when that is old', async () => {
    const { table } = await holding('text')
    const db = vi.fn(() => database.connection)
    const store = sqlStore(db, { table })
    const clock = Reflect.get(store, CLOCK)
    // No time passes here, however slow the machine is.
    vi.useFakeTimers({ toFake: ['Date', 'performance'] })
    onTestFinished(() => void vi.useRealTimers())
    const before = Date.now()
    await store.read(request())
    const kept = await clock(request())
    expect(db).toHaveBeenCalledTimes(1)
    vi.setSystemTime(Date.now() + 86_400_000)
    const asked = await clock(request())
    expect(db).toHaveBeenCalledTimes(2)
    expect(kept).toBeGreaterThanOrEqual(before - 1)
    expect(asked).toBeGreaterThanOrEqual(before - 1)
    if (isServer) expect(asked).toBeLessThan(Date.now())
    else expect(asked).toBe(Date.now())
  })

  it('says whether it is in the database that a job is given', async () => {
    const { table, store } = await holding('text')
    const { place } = await withStore(database.connection, 'read', (all) =>
      all.table({ table }, []),
    )
    const locate = (one, db, at = place) => Reflect.get(one, IN_DATABASE).locate(db, async () => at)
    const isInside = async (...given) => (await locate(...given)).isInside
    expect(await locate(store, database.connection)).toEqual({ name: undefined, isInside: true })
    expect(await isInside(store, database.connection, { ...place, database: 'other' })).toBe(false)
    if (name === 'PGlite') return
    expect(await isInside(store, database.url)).toBe(false)
    expect(await locate(sqlStore(database.url, { table }), ` ${database.url}`)).toEqual({
      name: await withStore(database.url, 'read', async (all) => all.nameOf(place)),
      isInside: true,
    })
  })

  it('takes a schema, and any name for the table', async () => {
    const schema = { sqlite: 'main', postgres: 'public' }[family] ?? database.url.split('/').at(-1)
    const table = 'Odd "na`me?'
    await sqlStore(database.connection, { table: `${schema}.${table}` }).swap(
      undefined,
      'x',
      request(),
    )
    expect(await sqlStore(database.connection, { table }).read(request())).toBe('x')
  })

  it('refuses a table that could lose a key, or confuse two tenants', async () => {
    async function madeAs(definition) {
      const table = newTable()
      await database.run(`CREATE TABLE ${table} ${definition}`)
      return sqlStore(database.connection, { table })
    }
    const keyless = await madeAs('(name varchar(9) PRIMARY KEY, tenant text, document text)')
    await fails(keyless.swap(undefined, 'x', request()), /primary key/)
    const doubled = await madeAs('(name text, tenant text, document text)')
    await database.run(`INSERT INTO keysets_${tables} VALUES ('', '', 'x'), ('', '', 'y')`)
    await fails(doubled.read(request()), /several rows/)

    if (family === 'postgres') await database.run('CREATE EXTENSION citext')
    const label = { sqlite: 'text COLLATE NOCASE', postgres: 'citext', mysql: 'varchar(9)' }[family]
    const columns = `(name ${label} NOT NULL, tenant ${label} NOT NULL, document varchar(9), PRIMARY KEY (name, tenant))`
    const loose = await madeAs(columns)
    await loose.swap(undefined, 'x', request({ tenant: 'a' }))
    expect(await loose.read(request({ tenant: 'A' }))).toBeUndefined()
    expect(await loose.swap('x', 'y', request({ tenant: 'A' }))).toBe(false)
    await fails(loose.swap(undefined, 'y', request({ tenant: 'A' })), /collation|UNIQUE/)
    if (family !== 'sqlite')
      await fails(loose.swap('x', 'far too long', request({ tenant: 'a' })), /too long|not keep/)
    expect(await loose.read(request({ tenant: 'a' }))).toBe('x')
    if (family === 'mysql')
      await fails(
        (
          await madeAs(
            '(name varchar(9), tenant varchar(9), document text, PRIMARY KEY (name, tenant)) ENGINE = MyISAM',
          )
        ).read(request()),
        /InnoDB/,
      )
  })

  it.skipIf(isServer)("waits for the application's transaction, and stays out of it", async () => {
    const { store, table } = await holding('one')
    const other = await holding('kept')
    await database.run('BEGIN')
    await database.run(`DELETE FROM ${other.table}`)
    const calls = [store.swap('one', 'two', request()), other.store.read(request())]
    calls.push(sqlStore(database.connection, { table: 'missing' }).read(request()))
    await sleep(100)
    expect(await database.run(`SELECT document FROM ${table}`)).toEqual([{ document: 'one' }])
    await database.run('ROLLBACK')
    expect(await Promise.all(calls)).toEqual([true, 'kept', undefined])
    expect(await store.read(request())).toBe('two')
  })

  it.runIf(isServer)('refuses a single connection, and leaves its transaction be', async () => {
    const { table, store } = await holding('one')
    const client = await database.connect()
    onTestFinished(() => client.end())
    await isRefused(sqlStore(client, { table }).read(request()), /single connection/)
    await client.query('BEGIN')
    await client.query(`UPDATE ${table} SET document = 'mine'`)
    for (const db of family === 'mysql' ? [client, client.connection] : [client])
      await isRefused(sqlStore(db, { table }).read(request()), /pool or a URL/)
    const swapped = store.swap('one', 'two', request())
    expect(await store.read(request())).toBe('one')
    await client.query('COMMIT')
    expect([await swapped, await store.read(request())]).toEqual([false, 'mine'])
  })

  it.runIf(isServer)('does not take what a role cannot see for a missing keyset', async () => {
    const { table } = await holding('one')
    const role = `role_${database.url.split('_').at(-1)}`
    const who = family === 'mysql' ? `${role}@localhost` : role
    await database.run(`CREATE USER ${who}`)
    onTestFinished(async () => {
      if (family === 'postgres') await database.run(`DROP OWNED BY ${role}`)
      await database.run(`DROP USER ${who}`)
    })
    const url = database.url.replace(/\/\/\w+@/, `//${role}@`)
    const store = sqlStore(url, { table })
    await fails(store.read(request()), /denied/)
    await database.run(`GRANT SELECT ON ${table} TO ${who}`)
    expect(await store.read(request())).toBe('one')
    await fails(store.swap('one', 'two', request()), /denied/)
    await fails(sqlStore(url).swap(undefined, 'x', request()), /denied/)
    await database.run(`GRANT INSERT, UPDATE ON ${table} TO ${who}`)
    expect(await store.swap('one', 'two', request())).toBe(true)
    expect(await store.swap(undefined, 'x', request({ tenant: 'a' }))).toBe(true)
    if (family !== 'postgres') return

    await database.run(`ALTER TABLE ${table} ENABLE ROW LEVEL SECURITY`)
    await fails(store.read(request()), /Row-level security/)
    await database.run(`CREATE SCHEMA closed; ALTER TABLE ${table} SET SCHEMA closed`)
    await database.run(`ALTER ROLE ${role} SET search_path = closed, public`)
    await fails(store.read(request()), /USAGE/)
  })
})

it('does not take a SQLite file that is missing, or none at all, for an empty one', async () => {
  const folder = folderWith()
  await fails(sqlStore(`sqlite:${folder.path('none.db')}`).read(request()), /unable to open/)
  expect(folder.list()).toEqual([])
  await isRefused(sqlStore('sqlite::memory:').swap(undefined, 'x', request()), /no file/)
  await fails(
    sqlStore(new Sqlite(), { table: 'other.keys' }).read(request()),
    /not attached|unknown database/,
  )
})

it("has SQLite wait for the disk, and puts the application's setting back", async () => {
  const statements = []
  const db = new Sqlite(folderWith().path('a.db'), { verbose: (sql) => statements.push(sql) })
  onTestFinished(() => void db.close())
  db.pragma('synchronous = OFF')
  await sqlStore(db).swap(undefined, 'x', request())
  expect(statements.join('\n')).toMatch(/synchronous = EXTRA\nBEGIN.*\nCOMMIT\n/s)
  expect(db.pragma('synchronous', { simple: true })).toBe(0)
})

it.each(['postgres', 'mysql'])(
  'lets go of a silent %s server, and hides the password',
  async (scheme) => {
    const server = createServer((socket) => socket.resume()).listen(0, '127.0.0.1')
    await once(server, 'listening')
    const store = sqlStore(`${scheme}://app:hunter2@127.0.0.1:${server.address().port}/shop`)
    const controller = new AbortController()
    const stopped = expect(store.read(controller)).rejects.toThrow('too slow')
    await once(server, 'connection')
    controller.abort(new Error('too slow'))
    await Promise.all([stopped, once(server.close(), 'close')])

    const refused = store.read(request())
    await fails(refused, /ECONNREFUSED/, true)
    expect(inspect(await refused.catch((error) => error))).not.toContain('hunter2')
  },
)

it('refuses bad arguments, and asks for db only when it is needed', async () => {
  for (const options of [{ table: '' }, { table: 'a.b.c' }, { table: 1 }, { schema: 'a' }])
    expect(() => sqlStore('sqlite:a.db', options)).toThrow(
      expect.objectContaining({ code: 'INVALID_ARGUMENT' }),
    )
  await isRefused(sqlStore(() => undefined).read(request()), /variable set/)
  await isRefused(sqlStore({ query() {} }).read(request()), /must be a URL/)
})
