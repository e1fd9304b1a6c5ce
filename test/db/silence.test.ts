import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import mysql from 'mysql2/promise'
import pg from 'pg'
import { describe, it, vi } from 'vitest'
import { defineColumns, migrate, plan, scan } from '../../src/jobs/index.js'
import { withStore } from '../../src/stores/open.js'
import { createTable, DATABASES } from '../support/databases.js'
import { job, times, underOld, useDatabase } from './support.js'

const REASON = new Error('Enough')
const PATIENCE = { timeout: 30_000 }
const CONNECTING = /^/
const QUIT = { postgres: /^X\0\0\0.$/s, mysql: /^.\0\0\0.$/s }

/** A way to the server that can fall silent: it then holds back all that clients send, and aborts `signal`. */
async function relayTo(url, onTestFinished) {
  const [target, stop] = [new URL(url), new AbortController()]
  const [sockets, held] = [[], []]
  let trigger = null
  let isSilent = false
  const server = createServer({ allowHalfOpen: true }, (near) => {
    const far = connect(Number(target.port), target.hostname)
    for (const socket of [near, far]) sockets.push(socket.on('error', () => {}))
    const pass = (action) => (isSilent ? held.push(action) : action())
    far.pipe(near)
    near.on('end', () => pass(() => far.end()))
    near.on('data', (data) => {
      isSilent ||= trigger?.test(data.toString('latin1')) === true
      if (isSilent) stop.abort(REASON)
      pass(() => far.write(data))
    })
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => {
    server.close()
    for (const socket of sockets) socket.destroy()
  })
  return {
    url: Object.assign(new URL(url), { port: server.address().port }).href,
    signal: stop.signal,
    hangUps: () => sockets.filter((socket, i) => i % 2 === 0 && socket.readableEnded).length,
    silenceAt(pattern) {
      trigger = pattern
    },
    resume() {
      ;[trigger, isSilent] = [null, false]
      for (const action of held.splice(0)) action()
    },
  }
}

const SERVERS = DATABASES.filter(({ isServer }) => isServer)

// The tests wait together, so that the grace passes only once.
vi.setConfig({ maxConcurrency: 20 })

describe.concurrent.each(SERVERS)('a signal, on $name', ({ open, family }) => {
  const database = useDatabase(open)
  const isPostgres = family === 'postgres'
  const poolOf = (url) =>
    isPostgres
      ? new pg.Pool({ connectionString: url, max: 1 }).on('error', () => {})
      : mysql.createPool({ uri: url, connectionLimit: 1 })
  async function clientOf(url) {
    const client = isPostgres ? new pg.Client(url) : await mysql.createConnection(url)
    client.on('error', () => {})
    if (isPostgres) await client.connect()
    return client
  }
  const rowsOf = async (db, sql) => {
    const result = await db.query(sql)
    return result.rows ?? result[0]
  }

  async function setUp({ onTestFinished, expect }) {
    const made = await createTable(
      database,
      times(4, () => underOld('x')),
    )
    const relay = await relayTo(database.url, onTestFinished)
    const run = (db, more) => migrate({ ...made.target, ...job, db, signal: relay.signal, ...more })
    const givesUp = (promise) => expect(promise).rejects.toBe(REASON)
    return { ...made, relay, run, givesUp }
  }

  const each = (cases, test) => (context) => Promise.all(cases.map((one) => test(context, one)))

  it(
    'ends a wait on a URL, while connecting or in a statement, and hangs up',
    each([CONNECTING, /UPDATE /], async (context, moment) => {
      const { relay, run, givesUp } = await setUp(context)
      relay.silenceAt(moment)
      await givesUp(run(relay.url))
      await context.expect.poll(relay.hangUps, PATIENCE).toBe(1)
    }),
  )

  it(
    'ends the waits of scan and plan too',
    each([scan, plan], async (context, work) => {
      const { table, relay, givesUp } = await setUp(context)
      const columns = defineColumns(job.keyring, { [table]: { v: { label: job.context } } })
      relay.silenceAt(/OFFSET 0/)
      await givesUp(work({ db: relay.url, columns, signal: relay.signal }))
    }),
  )

  it('gives the result of a job that had only to say goodbye', async (context) => {
    const { relay, run } = await setUp(context)
    relay.silenceAt(QUIT[family])
    context.expect(await run(relay.url)).toMatchObject({ migrated: 4 })
  })

  it(
    'ends a wait on a pool, which never gets an abandoned connection back',
    each([CONNECTING, /START TRANSACTION/, /UPDATE /], async (context, moment) => {
      const { relay, run, givesUp } = await setUp(context)
      const pool = poolOf(relay.url)
      relay.silenceAt(moment)
      await givesUp(run(pool))
      if (moment !== CONNECTING) await context.expect.poll(relay.hangUps, PATIENCE).toBe(1)
      relay.resume()
      context.expect(await run(pool, { signal: undefined })).toMatchObject({ migrated: 4 })
      await pool.end()
    }),
  )

  it(
    "ends a wait on the caller's connection, which is left open and as it was",
    each(
      [/START TRANSACTION/, /UPDATE /, /COMMIT/, ...(isPostgres ? [] : [/SET time_zone/])],
      async (context, moment) => {
        const { table, relay, run, givesUp, read } = await setUp(context)
        const client = await clientOf(relay.url)
        if (!isPostgres) await client.query("SET time_zone = '+03:00'")
        relay.silenceAt(moment)
        await givesUp(run(client))
        const inserted = client.query(`INSERT INTO ${table} VALUES (5, NULL)`)
        relay.resume()
        await inserted
        context.expect(await read()).toHaveLength(5)
        if (!isPostgres)
          context.expect(await rowsOf(client, 'SELECT @@time_zone z')).toEqual([{ z: '+03:00' }])
        context.expect(await run(client, { signal: undefined })).toMatchObject({ failed: 0 })
        await client.end()
      },
    ),
  )

  it("does not end a transaction of the caller's", async (context) => {
    const { table, relay, run, givesUp, read } = await setUp(context)
    const client = await clientOf(relay.url)
    await client.query('BEGIN')
    await client.query(`INSERT INTO ${table} VALUES (5, NULL)`)
    relay.silenceAt(/^/)
    await givesUp(Promise.race([run(client), run(client)]))
    relay.resume()
    context.expect(await rowsOf(client, `SELECT id FROM ${table}`)).toHaveLength(5)
    context.expect(await read()).toHaveLength(4)
    await client.end()
  })

  it.runIf(!isPostgres)(
    "ends a snapshot on the caller's connection",
    each([/START TRANSACTION/, /USING binary/, /RELEASE/], async (context, moment) => {
      const { table, relay, givesUp, read } = await setUp(context)
      const client = await clientOf(relay.url)
      async function search(store) {
        const inventory = await store.inventory([])
        const relation = inventory.relations.find(({ place }) => place.table === table)
        relay.silenceAt(moment)
        await store.snapshot([], () => inventory.read(relation, async () => {}))
      }
      await givesUp(withStore(client, 'read', search, relay.signal))
      relay.resume()
      await client.query(`INSERT INTO ${table} VALUES (5, NULL)`)
      context.expect(await read()).toHaveLength(5)
      await client.end()
    }),
  )

  it('lets a batch finish on a healthy server, even one that outlasts the grace', async (context) => {
    const { target, read } = await setUp(context)
    const [before, stop, holder] = [await read(), new AbortController(), await database.connect()]
    await holder.query('BEGIN')
    await holder.query(`SELECT id FROM ${target.table} WHERE id = 1 FOR UPDATE`)
    function onWait() {
      stop.abort(REASON)
      setTimeout(() => holder.end(), 4500)
    }
    const options = { db: database.url, batchSize: 2, lockTimeoutMs: 60_000, signal: stop.signal }
    await context.expect(migrate({ ...target, ...job, ...options, onWait })).rejects.toBe(REASON)
    context
      .expect((await read()).map((v, i) => v === before[i]))
      .toEqual([false, false, true, true])
  })
})
