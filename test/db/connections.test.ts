import mysql from 'mysql2'
import { describe, expect, it, vi } from 'vitest'
import { migrate, scan, splitRanges } from '../../src/jobs/index.js'
import { createTable, DATABASES } from '../support/databases.js'
import { rejects } from '../support/helpers.js'
import { job, times, underOld, useDatabase } from './support.js'

describe.each(DATABASES)("a caller's connection to $name", ({ name, open, family, isServer }) => {
  const database = useDatabase(open)
  const staleTable = (count = 1) =>
    createTable(
      database,
      times(count, () => underOld('x')),
    )
  const single = async () => (isServer ? database.connect() : database.connection)
  const runOn = (db, sql) => (family === 'sqlite' ? db.exec(sql) : db.query(sql))

  it('is refused behind a wrapper or a proxy, before any statement', async () => {
    const { target } = await staleTable()
    const sent = []
    const query = (...given) => sent.push(given) && database.connection.query(...given)
    class Wrapper {
      query = query
      execute = query
      beginTransaction() {}
      transaction(work) {
        return work(this)
      }
    }
    const one = await single()
    const wrappers = [
      { query },
      new Wrapper(),
      new Proxy(database.connection, {}),
      { ...one, query },
    ]
    for (const db of wrappers) {
      await rejects(migrate({ ...target, ...job, db }), 'INVALID_ARGUMENT', /wrapper or proxy/)
      await rejects(scan({ ...target, ...job, db }), 'INVALID_ARGUMENT', /wrapper or proxy/)
    }
    expect(sent).toEqual([])
    await one.end?.()
  })

  it('is refused inside a transaction, which stays as it was', async () => {
    const { table, target, read } = await staleTable()
    const db = await single()
    await runOn(db, family === 'sqlite' ? 'BEGIN' : 'START TRANSACTION')
    await runOn(db, `INSERT INTO ${table} VALUES (2, NULL)`)
    const refusal = ['INVALID_ARGUMENT', /inside a transaction/]
    await rejects(migrate({ ...target, ...job, db }), ...refusal)
    await rejects(scan({ ...target, ...job, db }), ...refusal)
    await rejects(splitRanges({ ...target, db, rowsPerRange: 1 }), ...refusal)
    if (family === 'postgres') {
      await expect(db.query('SELECT 1 / 0')).rejects.toThrow()
      await rejects(migrate({ ...target, ...job, db }), ...refusal)
    }
    await runOn(db, 'ROLLBACK')
    expect(await read()).toHaveLength(1)
    expect(await migrate({ ...target, ...job, db })).toMatchObject({ migrated: 1 })
    await db.end?.()
  })

  it('is not written to in a transaction that the application begins meanwhile', async () => {
    const { table, target, read } = await staleTable(2)
    const db = await single()
    const onProgress = vi
      .fn()
      .mockImplementationOnce(() => db[isServer ? 'query' : 'exec']('BEGIN'))
    await rejects(
      migrate({ ...target, ...job, db, batchSize: 1, onProgress }),
      undefined,
      /transaction/,
    )
    await runOn(db, `INSERT INTO ${table} VALUES (3, NULL)`)
    await runOn(db, 'ROLLBACK')
    expect(await read()).toHaveLength(2)
    await db.end?.()
  })

  it('serves several jobs at once', async () => {
    const [first, second] = [await staleTable(9), await staleTable(9)]
    const db = await single()
    const both = (action) =>
      Promise.all(
        [first, second].map(({ target }) => action({ ...target, ...job, db, batchSize: 2 })),
      )
    expect(await both(migrate)).toMatchObject(times(2, () => ({ migrated: 9 })))
    expect(await both(scan)).toMatchObject(times(2, () => ({ unusedKeys: [{ keyId: 'old' }] })))
    await db.end?.()
  })

  it.runIf(name === 'PGlite')('is refused from within its transaction()', async () => {
    const { target } = await staleTable()
    await database.connection.transaction(async (inside) => {
      await rejects(migrate({ ...target, ...job, db: inside }), 'INVALID_ARGUMENT')
      await rejects(migrate({ ...target, ...job }), 'INVALID_ARGUMENT', /inside a transaction/)
    })
  })

  it.runIf(isServer)('may be checked out of a pool, and is left so', async () => {
    const { target } = await staleTable()
    const db = await database.connection[family === 'mysql' ? 'getConnection' : 'connect']()
    expect(await migrate({ ...target, ...job, db })).toMatchObject({ migrated: 1 })
    db.release()
  })

  it.runIf(family === 'mysql')('may take callbacks, and gets its settings back', async () => {
    for (const db of [
      mysql.createConnection(database.url),
      mysql.createPool({ uri: database.url, connectionLimit: 1 }),
    ]) {
      const { target } = await staleTable()
      await db.promise().query("SET time_zone = '+03:00', autocommit = 0, max_sort_length = 99")
      expect(await migrate({ ...target, ...job, db })).toMatchObject({ migrated: 1 })
      const [rows] = await db
        .promise()
        .query('SELECT @@time_zone AS a, @@autocommit AS b, @@max_sort_length AS c')
      expect(rows).toEqual([{ a: '+03:00', b: 0, c: 99 }])
      await db.promise().end()
    }
  })
})
