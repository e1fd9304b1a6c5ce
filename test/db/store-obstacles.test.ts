import Sqlite from 'better-sqlite3'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { createTable, DATABASES } from '../support/databases.js'
import { folderWith } from '../support/folder.js'
import { rejects } from '../support/helpers.js'
import { changesOf, codesOf, idsOf, withTable } from './store-support.js'
import { times, underOld, useDatabase } from './support.js'

const swapAll = async (opened) => codesOf(await opened.swap(changesOf(await opened.page({}, 5000))))

describe.each(DATABASES.filter(({ isServer }) => isServer))(
  'on $name',
  ({ open, family, name }) => {
    const database = useDatabase(open)
    const isPostgres = family === 'postgres'
    const tableOf = (count, options) =>
      createTable(
        database,
        times(count, () => 'a'),
        options,
      )

    async function session(...statements) {
      const client = await database.connect()
      onTestFinished(() => client.end())
      for (const sql of statements) await client.query(sql)
      return client
    }
    const lockRows = (table, ids) =>
      session('BEGIN', ...ids.map((id) => `SELECT 1 FROM ${table} WHERE id = ${id} FOR UPDATE`))
    const timeoutOf = (ms) =>
      ({
        PostgreSQL: `SET statement_timeout = ${ms}`,
        MariaDB: `SET max_statement_time = ${ms / 1000}`,
        MySQL: `SET max_execution_time = ${ms}`,
      })[name]
    const withTimeout = (ms) => session(timeoutOf(ms))
    const limitsWrites = name !== 'MySQL'

    async function onUpdate(table, body) {
      if (isPostgres)
        await database.run(
          `CREATE FUNCTION ${table}() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN ${body}; RETURN NEW; END$$`,
        )
      await database.run(
        `CREATE TRIGGER ${table} BEFORE UPDATE ON ${table} FOR EACH ROW ${isPostgres ? `EXECUTE FUNCTION ${table}()` : body}`,
      )
    }

    /** Counts the statements that a connection is sent from now on, and those that fail. */
    function watch(client) {
      const spies = (isPostgres ? ['query'] : ['query', 'execute']).map((name) =>
        vi.spyOn(client, name),
      )
      const outcomes = () => spies.flatMap(({ mock }) => mock.settledResults)
      return {
        sent: () => outcomes().length,
        failed: () => outcomes().filter(({ type }) => type === 'rejected').length,
      }
    }

    describe('a locked row', () => {
      it('is announced, given up on, and holds up no other', async () => {
        const { table, read } = await tableOf(4)
        await lockRows(table, [2])
        const onWait = vi.fn()
        const results = await withTable(
          database.url,
          table,
          ['v'],
          { lockTimeoutMs: 1100, onWait },
          swapAll,
        )
        expect([results, onWait.mock.calls]).toEqual([
          ['written', 'LOCKED', 'written', 'written'],
          [[['2']]],
        ])
        expect(await read()).toEqual(['new 1', 'a', 'new 3', 'new 4'])
      })

      it('is written once it is free, after the rest, even if the wait outlasts a statement', async () => {
        const { table, read } = await tableOf(4)
        const holder = await lockRows(table, [1, 2])
        await holder.query(`UPDATE ${table} SET v = 'theirs' WHERE id = 2`)
        const db = await withTimeout(300)
        const { failed } = watch(db)
        const results = withTable(db, table, ['v'], { lockTimeoutMs: 60_000 }, swapAll)
        await vi.waitFor(() => expect(failed()).toBeGreaterThan(0), 30_000)
        expect(await read()).toEqual(['a', 'a', 'new 3', 'new 4'])
        await holder.query('COMMIT')
        expect(await results).toEqual(['written', 'changed', 'written', 'written'])
      })

      it('is not waited for if lockTimeoutMs is 0, nor mistaken for a deleted one', async () => {
        const { table } = await tableOf(3)
        const onWait = vi.fn()
        await withTable(
          database.url,
          table,
          ['v'],
          { lockTimeoutMs: 0, onWait },
          async (opened) => {
            const changes = changesOf(await opened.page({}, 9))
            await database.run(`DELETE FROM ${table} WHERE id = 3`)
            await lockRows(table, [1])
            expect(codesOf(await opened.swap(changes))).toEqual(['LOCKED', 'written', 'changed'])
          },
        )
        expect(onWait).not.toHaveBeenCalled()
        await rejects(
          withTable(database.url, table, ['v'], { lockTimeoutMs: -1 }, swapAll),
          'INVALID_ARGUMENT',
        )
      })

      it('shares its wait with hundreds of others', async () => {
        const { table } = await tableOf(400)
        await lockRows(
          table,
          times(200, (i) => 2 * i + 1),
        )
        const db = await session()
        const { sent } = watch(db)
        const results = await withTable(db, table, ['v'], { lockTimeoutMs: 100 }, swapAll)
        expect(results).toEqual(times(400, (i) => (i % 2 ? 'written' : 'LOCKED')))
        expect(sent()).toBeLessThan(200)
      })

      it.runIf(isPostgres)('is waited for less each time that the wait is in vain', async () => {
        const { table } = await tableOf(1)
        await lockRows(table, [1])
        const db = await session()
        const { mock } = vi.spyOn(db, 'query')
        await withTable(db, table, ['v'], { lockTimeoutMs: 400 }, async (opened) => {
          for (let i = 0; i < 4; i++) expect(await swapAll(opened)).toEqual(['LOCKED'])
        })
        const waits = mock.calls.map(([sql]) => Number(/lock_timeout = (\d+)/.exec(sql)?.[1]))
        expect(waits.filter((ms) => ms > 20)).toEqual([400, 200, 100, 100])
      })

      it('is found among others when only a trigger meets the lock', async () => {
        const [{ table }, { table: audit }] = [await tableOf(20), await tableOf(20)]
        await onUpdate(table, `UPDATE ${audit} SET v = 'seen' WHERE id = NEW.id`)
        await lockRows(audit, [1, 7])
        const results = await withTable(database.url, table, ['v'], { lockTimeoutMs: 100 }, swapAll)
        expect(results).toEqual(times(20, (i) => (i === 0 || i === 6 ? 'LOCKED' : 'written')))
      })
    })

    describe('a locked table', () => {
      it('is not tried row by row', async () => {
        const { table } = await tableOf(400)
        await (isPostgres
          ? session('BEGIN', `LOCK ${table} IN SHARE MODE`)
          : session(`LOCK TABLES ${table} READ`))
        const db = await session()
        const { failed } = watch(db)
        expect(await withTable(db, table, ['v'], { lockTimeoutMs: 100 }, swapAll)).toEqual(
          times(400, () => 'LOCKED'),
        )
        expect(failed()).toBeLessThan(30)
      })

      it('ends a job that cannot even read it', async () => {
        const { table } = await tableOf(1)
        await (isPostgres
          ? session('BEGIN', `LOCK ${table}`)
          : session(`LOCK TABLES ${table} WRITE`))
        await withTable(database.url, table, ['v'], { lockTimeoutMs: 0 }, async (opened, store) => {
          await rejects(opened.page({}, 1), 'DATABASE_ERROR', /keeps the table .* locked/)
          await rejects(
            store.snapshot([opened], () => opened.count({})),
            'DATABASE_ERROR',
            /keeps the table .* locked/,
          )
        })
      })
    })

    describe('a statement timeout', () => {
      const slowTrigger = (table, seconds) =>
        onUpdate(
          table,
          isPostgres ? `PERFORM pg_sleep(${seconds})` : `SET @slept = SLEEP(${seconds})`,
        )

      /** These servers let no column sleep, and one that is slow by its work would depend on the load. */
      async function sleepingOnW() {
        const client = await session()
        const execute = client.execute.bind(client)
        vi.spyOn(client, 'execute').mockImplementation(async (statement, ...rest) => {
          const sql = statement.sql.replaceAll('t.`w`', '(t.`w` + SLEEP(0.01))')
          await client.query(timeoutOf(sql === statement.sql ? 0 : 300))
          return execute({ ...statement, sql }, ...rest)
        })
        return client
      }

      it.runIf(limitsWrites)('shrinks the batch for good', async () => {
        const { table } = await tableOf(32)
        await slowTrigger(table, 0.05)
        const db = await withTimeout(700)
        const { failed } = watch(db)
        await withTable(db, table, ['v'], {}, async (opened) => {
          const changes = changesOf(await opened.page({}, 99))
          expect(await opened.swap(changes.slice(0, 16))).toEqual(times(16, () => 'written'))
          const timeouts = failed()
          expect(await opened.swap(changes.slice(16))).toEqual(times(16, () => 'written'))
          expect([timeouts > 0, failed()]).toEqual([true, timeouts])
        })
      })

      it.runIf(limitsWrites)('costs only the row that is too slow alone', async () => {
        const { table } = await tableOf(3)
        await slowTrigger(table, 'CASE NEW.id WHEN 2 THEN 9 ELSE 0 END')
        await withTable(await withTimeout(300), table, ['v'], {}, async (opened) => {
          const results = await opened.swap(changesOf(await opened.page({}, 9)))
          expect(results).toMatchObject([
            'written',
            { message: expect.stringMatching(/statement timeout/) },
            'written',
          ])
        })
      })

      it('splits reads, counts and searches, within a snapshot too', async () => {
        // Comparing `w` takes at least 10 ms a row.
        if (isPostgres) {
          await database.runAll(
            "CREATE TYPE slow AS ENUM ('0', '1')",
            "CREATE FUNCTION slowly(slow, slow) RETURNS bool LANGUAGE plpgsql STABLE AS 'BEGIN PERFORM pg_sleep(0.01); RETURN $1::text = $2::text; END'",
            'CREATE OPERATOR = (leftarg = slow, rightarg = slow, function = slowly)',
          )
        }
        const w = isPostgres
          ? "slow GENERATED ALWAYS AS (CASE WHEN id % 2 = 0 THEN '0'::slow ELSE '1'::slow END) STORED"
          : 'int AS (id % 2) VIRTUAL'
        const values = times(48, (i) => ([3, 23, 43].includes(i) ? underOld('a') : 'a'))
        const { table } = await createTable(database, values, { more: `, w ${w}` })
        const db = isPostgres
          ? `${database.url}?options=-cstatement_timeout%3D300`
          : await sleepingOnW()
        const within = (read) =>
          withTable(db, table, ['v'], { where: { w: 0 } }, async (opened, store) => {
            const { result, doubt } = await store.snapshot([opened], () => read(opened))
            expect(doubt).toBeUndefined()
            return result
          })
        const pages = await within(async (opened) => {
          const found = [await opened.page({}, 99)]
          while (found.at(-1).length > 0)
            found.push(await opened.page({ after: found.at(-1).at(-1).key }, 99))
          return found
        })
        expect([pages.length > 2, idsOf(pages.flat())]).toEqual([true, times(24, (i) => 2 * i + 2)])
        await within(async (opened) => {
          expect([await opened.count({}), await opened.keyAt(['2'], 22)]).toEqual([24, ['46']])
          expect(idsOf(await opened.sampleEnvelopes(0, 4))).toEqual([4, 24, 44])
          expect(idsOf(await opened.sampleEnvelopes(0, 2))).toEqual([4, 44])
        })
      })
    })

    it.runIf(isPostgres)('a serialisation failure is retried', async () => {
      const { table } = await tableOf(4)
      const holder = await session('BEGIN', `UPDATE ${table} SET v = 'theirs' WHERE id = 2`)
      const db = await session('SET default_transaction_isolation = serializable')
      const { failed } = watch(db)
      const results = withTable(db, table, ['v'], {}, swapAll)
      const waiting =
        "SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
      await vi.waitFor(async () => expect(await database.run(waiting)).toHaveLength(1), 30_000)
      await holder.query('COMMIT')
      expect([await results, failed() > 0]).toEqual([
        ['written', 'changed', 'written', 'written'],
        true,
      ])
    })

    it('a batch that keeps colliding is written in smaller ones', async () => {
      const { table } = await tableOf(4)
      const collide = isPostgres
        ? "RAISE SQLSTATE '40001'"
        : "SIGNAL SQLSTATE '40001' SET MYSQL_ERRNO = 1213"
      const body = `IF ${isPostgres ? "nextval('tries')" : '(@tries := IFNULL(@tries, 0) + 1)'} <= 4 THEN ${collide}; END IF`
      if (isPostgres) await database.run('CREATE SEQUENCE tries')
      await onUpdate(table, body)
      expect(await withTable(database.url, table, ['v'], {}, swapAll)).toEqual(
        times(4, () => 'written'),
      )
    })
  },
)

describe('a locked SQLite file', () => {
  const database = useDatabase(DATABASES[0].open)

  function holding(...statements) {
    const other = new Sqlite(database.connection.name)
    onTestFinished(() => void other.close())
    for (const sql of statements) other.exec(sql)
    return other
  }

  it('refuses the batch, and leaves the connection as it was', async () => {
    const { table } = await createTable(
      database,
      times(400, () => 'a'),
    )
    holding('BEGIN IMMEDIATE')
    const tries = vi.spyOn(database.connection, 'transaction')
    expect(
      await withTable(database.connection, table, ['v'], { lockTimeoutMs: 100 }, swapAll),
    ).toEqual(times(400, () => 'LOCKED'))
    expect(tries.mock.calls.length).toBeLessThan(30)
    expect(database.connection.pragma('busy_timeout', { simple: true })).toBe(5000)
  })

  it('ends a job that cannot even read it', async () => {
    const path = folderWith().path('test.db')
    const other = new Sqlite(path).exec('CREATE TABLE t (id integer PRIMARY KEY, v text)')
    await withTable(`sqlite:${path}`, 't', ['v'], { lockTimeoutMs: 0 }, async (opened) => {
      other.exec('BEGIN EXCLUSIVE')
      await rejects(opened.page({}, 1), 'DATABASE_ERROR', /keeps the table .* locked/)
      setTimeout(() => other.close())
      expect(await opened.count({})).toBe(0)
    })
  })

  it('can be freed by this process during the wait', async () => {
    const { table } = await createTable(database, ['a', 'a'])
    const other = holding('BEGIN IMMEDIATE')
    const onWait = vi.fn().mockImplementationOnce(() => setTimeout(() => other.exec('COMMIT')))
    expect(await withTable(database.url, table, ['v'], { onWait }, swapAll)).toEqual([
      'written',
      'written',
    ])
  })
})
