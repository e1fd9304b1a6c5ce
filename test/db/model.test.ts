// Random schemas through their whole life, beside a model of the truth. FUZZ_SEED changes which, and
// FUZZ_SCALE how many.
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { afterEach, describe, expect, it, vi } from 'vitest'
import { createKeyring, generateKey } from '../../src/index.js'
import { defineColumns, migrate, scan, splitRanges, undo } from '../../src/jobs/index.js'
import { legacyReader } from '../../src/legacy/index.js'
import { SqlTable } from '../../src/stores/sql/store.js'
import { randomFrom } from '../fuzz/mutate.js'
import { DATABASES } from '../support/databases.js'
import { folderWith } from '../support/folder.js'
import { failuresOf } from './declared-support.js'
import { declare } from './model/declare.mjs'
import { Model } from './model/model.js'
import { randomSchema } from './model/schema.js'
import { times, useDatabase } from './support.js'

const ROUNDS = Math.ceil(Number(process.env.FUZZ_SCALE ?? 1))
const [ROWS, BATCH_SIZE, KILLS] = [32, 8, 3]
const [v1, v2, v3] = ['v1', 'v2', 'v3'].map((id) => generateKey({ id }))

afterEach(() => vi.restoreAllMocks())

/** Runs a migration in a child, and calls `write` as each batch begins. It gives how the child ended. */
async function migrateInChild(job, write) {
  const child = fork(new URL('model/child.mjs', import.meta.url), { execArgv: [] })
  const writes = []
  child.on('message', ({ table }) => writes.push(...times(3, () => write(table)))).send(job)
  const [code, signal] = await once(child, 'close')
  await Promise.all(writes)
  return signal ?? code
}

/** Has `write` change a row of each batch, between its reading and its writing. */
function writeBeforeSwaps(write) {
  const { swap } = SqlTable.prototype
  return vi.spyOn(SqlTable.prototype, 'swap').mockImplementation(async function (changes) {
    const spell = (part) => part.hex ?? part.integer ?? part
    const inBatch = new Set(changes.map(({ key }) => String(key.map(spell))))
    const toText = (part) => (part instanceof Uint8Array ? Buffer.from(part).toString('hex') : part)
    if (changes.length > 1)
      await write(this.place.table, (key) => inBatch.has(String(key.map(toText))))
    return swap.call(this, changes)
  })
}

// Another process cannot reach PGlite.
describe.each(DATABASES.filter(({ name }) => name !== 'PGlite'))('on $name', (server) => {
  const database = useDatabase(server.open)

  it.each(times(ROUNDS, (i) => i))(
    'no cell or token of schema %i is lost to writers, kills, undo, rotation or the way out',
    { timeout: 300_000 },
    async (round) => {
      const random = randomFrom(`${server.name} ${round}`)
      const schema = randomSchema(random, server, `t${round}`)
      const library = { createKeyring, defineColumns, legacyReader }
      const only = (...keys) => declare(library, schema, keys, false)
      const columns = declare(library, schema, [v2, v1], true)
      const [outdated, rotating] = [only(v1), only(v3, v2)]
      const model = new Model(database, server, schema, random)
      const anyone = ['plaintext', 'legacy', outdated, columns]
      await model.create(ROWS, anyone)
      const [db, { path }] = [database.url, folderWith()]

      // The first migration is killed again and again, while old and new applications write.
      const options = { db, journal: path('first'), batchSize: BATCH_SIZE }
      const job = { schema, keys: [v2, v1], options }
      for (let kill = 0; kill < KILLS; kill++) {
        const death = { batches: 1 + 6 * kill + random.below(6), ms: random.below(30) }
        const write = (table) => model.write(table, anyone)
        expect(await migrateInChild({ ...job, death }, write)).toBe('SIGKILL')
      }
      expect(await migrateInChild(job, (table) => model.write(table, [columns]))).toBe(0)
      await model.expectSealed(only(v2))
      expect(await scan({ db, columns })).toMatchObject({
        stale: 0,
        unreadable: 0,
        unusedKeys: [{ keyId: 'v1' }],
      })

      expect(await undo({ db, columns, journal: path('first') })).toMatchObject({ succeeded: true })
      await model.expectAsWritten(columns)

      const { stale } = await scan({ db, columns })
      let migrated = 0
      for (const range of await splitRanges({ db, columns, rowsPerRange: 25 }))
        migrated += (await migrate({ db, columns, range, journal: path('second') })).migrated
      expect(migrated).toBe(stale)
      await model.expectSealed(only(v2))

      const spy = writeBeforeSwaps((table, near) => model.write(table, [rotating], near))
      const shards = await Promise.all(
        times(3, (index) => migrate({ db, columns: rotating, shard: { index, count: 3 } })),
      )
      spy.mockRestore()
      expect(shards.map(({ failed }) => failed)).toEqual([0, 0, 0])
      expect(shards.flatMap((shard) => shard.columns).some((one) => one.conflicts > 0)).toBe(true)
      const last = only(v3)
      await model.expectSealed(last)

      const leaving = { db, columns: last, journal: path('out') }
      const left = await migrate({ ...leaving, toPlaintext: true })
      expect(failuresOf(left)).toEqual([])
      await model.expectPlain()
      const again = await migrate({ ...leaving, toPlaintext: true, confirmPlaintext: true })
      expect([again.migrated, failuresOf(again)]).toEqual([0, []])
      expect(await undo(leaving)).toMatchObject({ succeeded: true, restored: left.migrated })
      await model.expectSealed(last)
    },
  )
})
