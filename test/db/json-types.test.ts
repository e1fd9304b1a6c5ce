// MySQL's JSON holds types that its text does not show.
import { describe, expect, it } from 'vitest'
import { createKeyring, generateKey } from '../../src/index.js'
import { defineColumns, migrate, undo } from '../../src/jobs/index.js'
import { createTable, DATABASES } from '../support/databases.js'
import { folderWith } from '../support/folder.js'
import { changesOf, withTable } from './store-support.js'
import { current, keyring, times, useDatabase } from './support.js'

const TYPED = `'price', CAST('19.90' AS DECIMAL(10, 2)), 'exact', 12345678901234567890.123456789,
  'at', TIMESTAMP '2020-01-02 03:04:05', 'day', DATE '2020-01-02', 'time', TIME '03:04:05',
  'bytes', X'00ff', 'unsigned', CAST(1 AS UNSIGNED), 'whole', 1e0`
const NAMES = TYPED.match(/(?<=')[a-z]+(?=',)/g)

describe.each(DATABASES.filter(({ name }) => name === 'MySQL'))(
  'documents in $name',
  ({ open }) => {
    const database = useDatabase(open)

    async function tableOf(documents, paths) {
      const { table, read } = await createTable(database, [], { v: 'json' })
      await database.run(
        `INSERT INTO ${table} VALUES ${documents.map((sql, i) => `(${i}, ${sql})`)}`,
      )
      const jobWith = (keys) => ({
        db: database.connection,
        columns: defineColumns(keys, { [table]: { v: { paths } } }),
        journal: folderWith().path('journal'),
      })
      return { read, jobWith }
    }

    it('keep the types outside their paths, through a migration, an undo, a rotation and decryption', async () => {
      const document = `JSON_OBJECT('card', 'my card', ${TYPED}, 'list', JSON_ARRAY(JSON_OBJECT('pin', 12, ${TYPED})))`
      const { read, jobWith } = await tableOf([document, document], ['card', 'list.*.pin'])
      const values = ['$', '$.list[0]'].flatMap((at) =>
        NAMES.map((name) => `v -> '${at}."${name}"'`),
      )
      const outside = () =>
        read(`CONCAT_WS(' ', ${values.map((sql) => `JSON_TYPE(${sql}), ${sql}`)})`)
      const [before, plain] = [await outside(), await read('CAST(v AS CHAR)')]
      expect(before[0]).toContain('DECIMAL 19.90 DECIMAL 12345678901234567890.123456789 DATETIME')

      const job = jobWith(keyring)
      expect(await migrate(job)).toMatchObject({ migrated: 2, failed: 0 })
      expect(await read()).toMatchObject(times(2, () => ({ card: expect.stringMatching(/^EVSL/) })))
      expect(await outside()).toEqual(before)
      expect(await undo(job)).toMatchObject({ restored: 2, failed: 0 })
      expect([await outside(), await read('CAST(v AS CHAR)')]).toEqual([before, plain])

      await migrate(jobWith(keyring))
      const rotated = createKeyring({ keys: [generateKey({ id: 'newer' }), current] })
      for (const options of [{ allowOlderKey: true }, { toPlaintext: true }]) {
        expect(await migrate({ ...jobWith(rotated), ...options })).toMatchObject({
          migrated: 2,
          failed: 0,
        })
        expect(await outside()).toEqual(before)
      }
      expect(await read('CAST(v AS CHAR)')).toEqual(plain)
    })

    it('are edited under any name, and in any shape', async () => {
      const names = ['', '0', '*', 'a.b', 'a"b\\', "it's", '$[0]', 'é😀', '\n\0', '__proto__']
      const leaves = ['text', 1.5, true, [], {}, [1, { n: null }], { n: 's', s: ['"n1"'] }]
      const documents = leaves.flatMap((leaf) => [
        Object.fromEntries(names.map((name) => [name, leaf])),
        [leaf, leaf],
      ])
      const literal = (value) =>
        `CONVERT(X'${Buffer.from(JSON.stringify(value)).toString('hex')}' USING utf8mb4)`
      const { read, jobWith } = await tableOf(documents.map(literal), ['*'])
      const [job, plain] = [jobWith(keyring), await read('CAST(v AS CHAR)')]
      expect(await migrate(job)).toMatchObject({ migrated: documents.length, failed: 0 })
      for (const text of await read('CAST(v AS CHAR)'))
        for (const leaf of Object.values(JSON.parse(text))) expect(leaf).toMatch(/^EVSL/)
      await undo(job)
      expect(await read('CAST(v AS CHAR)')).toEqual(plain)
    })

    it('are refused one by one if they have more new values than a statement takes', async () => {
      const { table } = await createTable(database, [`[${times(33_000, () => 1)}]`, '[1]'], {
        v: 'json',
      })
      const results = await withTable(database.connection, table, ['v'], {}, async (opened) =>
        opened.swap(
          changesOf(await opened.page({}, 2), ({ cells }) => cells[0].replaceAll('1', '2')),
        ),
      )
      expect(results).toMatchObject([
        { message: expect.stringContaining('too many values') },
        'written',
      ])
    })
  },
)
