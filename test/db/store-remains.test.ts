import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, it } from 'vitest'
import { createTable, DATABASES } from '../support/databases.js'
import { changesOf, withTable } from './store-support.js'
import { times, useDatabase } from './support.js'

const SERVER_FILES = process.env.EVERSEAL_TEST_SERVER_FILES
const filesIn = (folder, pattern) =>
  readdirSync(folder)
    .filter((name) => pattern.test(name))
    .map((name) => readFileSync(join(folder, name)))

async function tablespaces(server, { runAll, url }, table) {
  await runAll(`FLUSH TABLES ${table} FOR EXPORT`, 'UNLOCK TABLES')
  return filesIn(join(SERVER_FILES, server, 'data', url.split('/').at(-1)), /\.ibd$/)
}

/** How to gather statistics, and the contents of the files of the table, its indexes and the statistics. */
const KINDS = {
  SQLite: {
    analyse: 'ANALYZE #',
    contents: ({ connection: { name } }) =>
      [name, `${name}-wal`].filter(existsSync).map((path) => readFileSync(path)),
  },
  PostgreSQL: {
    analyse: 'ANALYZE #',
    async contents({ run }, table) {
      await run('CHECKPOINT')
      const files = await run(
        `SELECT pg_read_binary_file(pg_relation_filepath(oid)) AS file FROM pg_class WHERE relname LIKE '${table}%' OR relname IN ('pg_statistic', 'pg_toast_2619')`,
      )
      const statistics = await run(
        `SELECT histogram_bounds::text AS file FROM pg_stats WHERE tablename = '${table}' AND attname = 'v'`,
      )
      return [...files, ...statistics].map(({ file }) => Buffer.from(file))
    },
  },
  MariaDB: {
    analyse: 'ANALYZE TABLE # PERSISTENT FOR ALL',
    async contents(database, table) {
      await database.run('FLUSH TABLES mysql.column_stats')
      const statistics = filesIn(join(SERVER_FILES, 'mariadb/data/mysql'), /^column_stats\./)
      return [...(await tablespaces('mariadb', database, table)), ...statistics]
    },
  },
  MySQL: {
    analyse: 'ANALYZE TABLE # UPDATE HISTOGRAM ON v',
    async contents(database, table) {
      const histograms = await database.run(
        `SELECT FROM_BASE64(SUBSTRING_INDEX(HISTOGRAM ->> '$.buckets[0][0]', ':', -1)) AS first
          FROM information_schema.COLUMN_STATISTICS WHERE TABLE_NAME = '${table}'`,
      )
      return [
        ...(await tablespaces('mysql', database, table)),
        ...histograms.map(({ first }) => first),
      ]
    },
  },
}

describe.each(DATABASES)('what remains in $name', ({ open, family, name }) => {
  const database = useDatabase(open)
  const { analyse, contents } = KINDS[name] ?? KINDS.PostgreSQL

  it.skipIf(family === 'mysql' && !SERVER_FILES)(
    'is cleared by the statements that it gives',
    async () => {
      const { table } = await createTable(
        database,
        times(600, (i) => `078-05-${1000 + i}`),
        { v: 'varchar(99)' },
      )
      await database.runAll(`CREATE INDEX ${table}_v ON ${table} (v)`, analyse.replace('#', table))
      const remains = await withTable(database.connection, table, ['v'], {}, async (opened) => {
        await opened.swap(
          changesOf(await opened.page({}, 1000), ({ key }) => key[0].padEnd(60, 'x')),
        )
        return opened.remains
      })
      const copies = async () =>
        (await contents(database, table)).filter((file) => file.includes('078-05-')).length

      expect(await copies()).toBeGreaterThan(0)
      await database.runAll(...remains.match(/(?<=^ {2}).*(?=;$)/gm))
      expect(await copies()).toBe(0)
      expect(remains).toMatch(/log.*replicas.*backups/s)
    },
  )
})
