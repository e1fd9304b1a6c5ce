// Real databases behind one small interface: embedded ones always, servers where there are some.
import { spawn } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { PGlite } from '@electric-sql/pglite'
import { citext } from '@electric-sql/pglite/contrib/citext'
import Sqlite from 'better-sqlite3'
import mysql from 'mysql2/promise'
import pg from 'pg'
import { serverUrl } from './servers.js'

const uniqueName = () => `everseal_${randomUUID().slice(0, 8)}`
const inDatabase = (url, name) => url.replace(/\/[^/]*$/, `/${name}`)

function numbered(sql) {
  let position = 0
  return sql.replace(/(?<=[(,=] ?)\?/g, () => `$${++position}`)
}

async function openSqlite() {
  const folder = mkdtempSync(join(tmpdir(), 'everseal-'))
  const connection = new Sqlite(join(folder, 'test.db'))
  connection.pragma('journal_mode = WAL')
  return {
    connection,
    url: `sqlite:${join(folder, 'test.db')}`,
    async run(sql, parameters = []) {
      const statement = connection.prepare(sql)
      return statement.reader ? statement.all(parameters) : statement.run(parameters)
    },
    async close() {
      connection.close()
      rmSync(folder, { recursive: true })
    },
  }
}

async function openPglite() {
  const connection = await PGlite.create({ extensions: { citext } })
  const run = async (sql, parameters) => (await connection.query(numbered(sql), parameters)).rows
  return { connection, run, close: () => connection.close() }
}

export async function openPostgres(server, settings = '') {
  const [admin, name] = [new pg.Client(server), uniqueName()]
  await admin.connect()
  await admin.query(`CREATE DATABASE ${name} ${settings}`)
  const url = inDatabase(server, name)
  const connection = new pg.Pool({ connectionString: url, application_name: 'test' }).on(
    'error',
    () => {},
  )
  return {
    connection,
    url,
    run: async (sql, parameters) => (await connection.query(numbered(sql), parameters)).rows,
    async connect() {
      const client = new pg.Client(url)
      await client.connect()
      return client
    },
    dropOtherConnections: () =>
      admin.query(
        `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '${name}' AND application_name <> 'test'`,
      ),
    async close() {
      await connection.end()
      await admin.query(`DROP DATABASE ${name} WITH (FORCE)`)
      await admin.end()
    },
  }
}

export async function openMysql(server) {
  const [own, name] = [await mysql.createConnection(server), uniqueName()]
  await own.query(`CREATE DATABASE ${name} CHARACTER SET utf8mb4`)
  await own.query(`USE ${name}`)
  await own.query("SET sql_mode = CONCAT(@@sql_mode, ',ANSI_QUOTES')")
  const url = inDatabase(server, name)
  const connection = mysql.createPool(url)
  connection.pool.on('connection', (one) => one.on('error', () => {}).query("SET sql_mode = ''"))
  const asBuffer = (value) => (value instanceof Uint8Array ? Buffer.from(value) : value)
  return {
    connection,
    url,
    run: async (sql, parameters) =>
      (await (parameters ? own.execute(sql, parameters.map(asBuffer)) : own.query(sql)))[0],
    connect: () => mysql.createConnection(url),
    async dropOtherConnections() {
      const [others] = await own.query(
        `SELECT id FROM information_schema.PROCESSLIST WHERE db = '${name}' AND id <> CONNECTION_ID()`,
      )
      for (const { id } of others) await own.query(`KILL ${id}`)
    },
    async close() {
      await connection.end()
      await own.query(`DROP DATABASE ${name}`)
      await own.end()
    },
  }
}

const POSTGRES = { family: 'postgres', binary: 'bytea', uuid: 'uuid' }
const MYSQL = { family: 'mysql', binary: 'blob', uuid: 'uuid', isServer: true }
const [postgresUrl, mariaDbUrl, mysqlUrl] = ['POSTGRES', 'MARIADB', 'MYSQL'].map(serverUrl)

export const HAS_SERVERS = Boolean(postgresUrl && mariaDbUrl && mysqlUrl)

export const DATABASES = [
  { name: 'SQLite', family: 'sqlite', binary: 'blob', uuid: 'text', open: openSqlite },
  { name: 'PGlite', ...POSTGRES, open: openPglite },
  postgresUrl && {
    name: 'PostgreSQL',
    ...POSTGRES,
    isServer: true,
    open: (settings) => openPostgres(postgresUrl, settings),
  },
  mariaDbUrl && { name: 'MariaDB', ...MYSQL, open: () => openMysql(mariaDbUrl) },
  mysqlUrl && { name: 'MySQL', ...MYSQL, uuid: 'char(36)', open: () => openMysql(mysqlUrl) },
].filter(Boolean)

/** Servers for one test file alone, which it may configure as it likes. They are of this run's versions. */
export async function startServers({ SERVERS = 'postgres mariadb mysql', ...env } = {}) {
  const versioned = SERVERS.replace(
    /\S+/g,
    (kind) => process.env.SERVERS?.split(' ').find((one) => one.startsWith(`${kind}-`)) ?? kind,
  )
  const urls = SERVERS.toUpperCase().replace(/(\w+)\S*/g, '$EVERSEAL_TEST_$1')
  const report = `echo "${urls} $EVERSEAL_TEST_SERVER_FILES"; read -r _`
  const child = spawn(
    fileURLToPath(new URL('../../.ci/servers', import.meta.url)),
    ['sh', '-c', report],
    {
      env: { ...process.env, ...env, SERVERS: versioned },
      stdio: ['pipe', 'pipe', 'inherit'],
    },
  )
  const exited = once(child, 'exit')
  for await (const line of createInterface(child.stdout)) {
    const values = line.split(' ')
    const named = `${SERVERS} folder`.split(' ').map((kind, i) => [kind.split('-')[0], values[i]])
    return { ...Object.fromEntries(named), stop: () => child.stdin.end() && exited }
  }
  throw new Error('The servers did not start.')
}

/** A table with an `id` and a value `v`, filled with `[id, v]` pairs or with values for ids from 1. */
export async function createTable(
  database,
  values,
  { id = 'integer', v = 'text', more = '' } = {},
) {
  const table = uniqueName()
  await database.run(`CREATE TABLE ${table} (id ${id} PRIMARY KEY, v ${v}${more})`)
  const rows = values.map((value, i) => (Array.isArray(value) ? value : [i + 1, value]))
  for (let start = 0; start < rows.length; start += 500) {
    const some = rows.slice(start, start + 500)
    await database.run(
      `INSERT INTO ${table} (id, v) VALUES ${some.map(() => '(?, ?)').join(', ')}`,
      some.flat(),
    )
  }
  const plain = (value) => (value instanceof Uint8Array ? new Uint8Array(value) : value)
  return {
    table,
    target: { db: database.connection, table, column: 'v' },
    read: async (column = 'v') =>
      (await database.run(`SELECT ${column} AS x FROM ${table} ORDER BY id`)).map(({ x }) =>
        plain(x),
      ),
    set: (id, value) => database.run(`UPDATE ${table} SET v = ? WHERE id = ?`, [value, id]),
  }
}
