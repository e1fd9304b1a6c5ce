// What a query costs through each adapter, against the same ORM with no adapter and a plain table.
// For PostgreSQL and MongoDB, run it as `.ci/servers npm run bench -- server-queries`.
import assert from 'node:assert/strict'
import pg from 'pg'
import { defineColumns } from '../dist/db.js'
import { createKeyring, generateKey } from '../dist/index.js'
import { defineKeyset, keyWrapper, memoryStore } from '../dist/keys.js'
import { figure, interleave, printTable } from './measure.js'
import { mongooseClient, namesIn, PLAIN, SQL_CLIENTS, TABLES, VALUES } from './orm-clients.js'

const keyset = defineKeyset({
  store: memoryStore({ indexKeyIds: ['lookup'], throwaway: true }),
  wrappers: [keyWrapper(generateKey())],
  maxStaleMs: 120_000,
})
await keyset.ready()
const columns = {
  // Two keys, as during a rotation, and a search by a deterministic column.
  ...defineColumns(createKeyring({ keys: [generateKey(), generateKey()] }), {
    everseal_keyring: {
      email: { deterministic: true },
      ssn: {},
      phone: { indexes: { token: {} } },
    },
  }),
  // As the README recommends.
  ...defineColumns(keyset.keyring, {
    everseal_keyset: {
      email: { indexes: { token: { normalize: 'lowercase', key: 'lookup' } } },
      ssn: {},
      phone: {},
    },
  }),
}

const rowOf = (id) => ({
  id,
  email: `user${id}@example.com`,
  ssn: `078-05-${id}`,
  phone: `555-${id}`,
})
const ROWS = Array.from({ length: 10_000 }, (_, i) => rowOf(i + 1))
const INDEXED = { [PLAIN]: ['email', 'phone'], everseal_keyring: ['email', 'token'] }
INDEXED.everseal_keyset = ['token']
let lastId = ROWS.length

function storedIn(table) {
  if (table === PLAIN) return ROWS.map((row) => ({ ...row }))
  return ROWS.map((row) => {
    const stored = { id: row.id }
    for (const name of VALUES) {
      const field = columns[table][name]
      stored[name] = field.encryptSync(row[name])
      stored.token ??= field.indexes?.token?.token(row[name])
    }
    return stored
  })
}

async function fill(run) {
  for (const table of TABLES) {
    const names = namesIn(table)
    const tuples = storedIn(table).map((row) => `(${row.id}, ${names.map((n) => `'${row[n]}'`)})`)
    await run(`DROP TABLE IF EXISTS ${table}`)
    await run(`CREATE TABLE ${table} (id integer PRIMARY KEY, ${names.map((n) => `${n} text`)})`)
    await run(`INSERT INTO ${table} VALUES ${tuples}`)
    for (const name of INDEXED[table])
      await run(`CREATE INDEX ${table}_${name} ON ${table} (${name})`)
    await run(`ANALYZE ${table}`)
  }
}

async function fillCollections(db) {
  for (const table of TABLES) {
    await db.dropCollection(table)
    await db.collection(table).insertMany(storedIn(table))
    for (const name of INDEXED[table]) await db.collection(table).createIndex({ [name]: 1 })
  }
}

const only = (names) => (rows) => rows.map((row) => names.map((name) => row[name]))
const reading = (run, rows, view) => ({ run, view, expected: view(rows) })

/** Inserts come last, as they lengthen the list. */
const WORKS = {
  list: ({ list }) => reading(list, ROWS, only(['ssn', 'phone'])),
  find: ({ find }) => reading(() => find(ROWS[77].email), [ROWS[77]], only(['id', ...VALUES])),
  insert: ({ insert }) => ({ run: () => insert(rowOf(++lastId)), view: () => undefined }),
}

async function checkInsert({ insert, find }) {
  const row = rowOf(++lastId)
  await insert({ ...row })
  assert.deepEqual(only(VALUES)(await find(row.email)), only(VALUES)([row]))
}

/** V8 takes many more calls to optimise an ORM than a cipher. */
const WARM_UP = 1000

/** One row of the table for each work. */
async function compare(name, bare, guarded, works) {
  const [, ...encrypted] = TABLES.map((table) => guarded.tables[table])
  const rows = []
  for (const work of works) {
    const tables = [bare.tables[PLAIN], ...encrypted, guarded.tables[PLAIN]]
    const jobs = tables.map((table) => ({ ...WORKS[work](table), isAsync: true }))
    if (work !== 'list') for (let i = 0; i < WARM_UP; i++) for (const { run } of jobs) await run()
    const [plain, ...others] = await interleave(jobs)
    rows.push([`${name}: ${work}`, ...[plain, ...others.map((time) => time / plain)].map(figure)])
  }
  for (const table of encrypted) await checkInsert(table)
  for (const client of [bare, guarded]) await client.close()
  return rows
}

const HEAD = [
  'query',
  'plain, µs',
  '× with a keyring',
  '× with a keyset',
  '× with nothing encrypted',
]

export async function onSqlite() {
  const rows = []
  for (const [name, connect] of Object.entries(SQL_CLIENTS)) {
    const clients = [await connect(), await connect(undefined, columns)]
    for (const { run } of clients) await fill(run)
    rows.push(...(await compare(name, ...clients, Object.keys(WORKS))))
  }
  printTable('Queries on SQLite in memory: list 10,000 rows, find one, insert one', HEAD, rows)
}

export async function onServers() {
  const { EVERSEAL_TEST_POSTGRES: postgres, EVERSEAL_TEST_MONGODB: mongodb } = process.env
  if (!postgres || !mongodb)
    throw new Error('Run this as `.ci/servers npm run bench -- server-queries`.')
  const rows = []
  const pool = new pg.Pool({ connectionString: postgres })
  await fill((text) => pool.query(text))
  for (const [name, connect] of Object.entries(SQL_CLIENTS)) {
    const clients = [await connect(postgres), await connect(postgres, columns)]
    rows.push(...(await compare(name, ...clients, ['find', 'insert'])))
  }
  await pool.query(`DROP TABLE ${TABLES}`)
  await pool.end()

  const [admin, ...clients] = await Promise.all(
    [undefined, undefined, columns].map((given) => mongooseClient(mongodb, given)),
  )
  await fillCollections(admin.db)
  rows.push(...(await compare('Mongoose', ...clients, Object.keys(WORKS))))
  for (const table of TABLES) await admin.db.dropCollection(table)
  await admin.close()
  printTable('Queries on PostgreSQL, and on MongoDB for Mongoose', HEAD, rows)
}
