// An application that writes, reads and searches until its input ends. Any miss ends it with an error.
// It is copied into a project, and is given the first id that it may write.
import assert from 'node:assert/strict'
import { createRequire } from 'node:module'
import { setTimeout as sleep } from 'node:timers/promises'
import columns, { keyset } from './everseal.config.mjs'

const require = createRequire(process.env.BIN)
const url = process.env.DATABASE_URL
const [firstId, seededRows] = process.argv.slice(2).map(Number)

function connect() {
  if (url.startsWith('sqlite:')) {
    const db = require('better-sqlite3')(url.slice('sqlite:'.length), { timeout: 30_000 })
    return (sql, values) => db.prepare(sql)[sql.startsWith('SELECT') ? 'all' : 'run'](values)
  }
  if (url.startsWith('mysql:')) {
    const pool = require('mysql2/promise').createPool(url)
    return async (sql, values) => (await pool.query(sql, values))[0]
  }
  const pool = new (require('pg').Pool)({ connectionString: url })
  return async (sql, values) => {
    let count = 0
    return (
      await pool.query(
        sql.replaceAll('?', () => `$${++count}`),
        values,
      )
    ).rows
  }
}

const query = connect()
const { email, phone } = columns.users
const index = phone.indexes.phone_index

async function search(column, tokens, id) {
  const rows = await query(
    `SELECT * FROM users WHERE ${column} IN (${tokens.map(() => '?')})`,
    tokens,
  )
  assert.deepEqual(
    rows.map((row) => [email.decryptSync(row.email), phone.decryptSync(row.phone, row.id)]),
    [[`${id}@example.com`, `555-${id}`]],
  )
}

let isRunning = true
process.stdin.on('end', () => (isRunning = false)).resume()
const keysWritten = new Set()

for (let round = 0; isRunning; round++) {
  // A busy machine can hold a timer back for longer than the test's short interval.
  await keyset.ready()
  const id = firstId + round
  keysWritten.add(keyset.keys.find(({ state }) => state === 'primary').id)
  await query('INSERT INTO users (id, email, phone, phone_index) VALUES (?, ?, ?, ?)', [
    id,
    email.encryptSync(`${id}@example.com`),
    phone.encryptSync(`555-${id}`, id),
    index.token(`555-${id}`),
  ])
  // The latest row of the other process is the one most likely to be under a key that this one lacks.
  const [other] = await query('SELECT max(id) AS id FROM users WHERE id < ? OR id >= ?', [
    firstId,
    id + 1,
  ])
  for (const wanted of [other.id, 1 + (round % seededRows), id]) {
    await keyset.ready()
    await search('email', email.tokens(`${wanted}@example.com`), wanted)
    await search('phone_index', index.tokens(`555-${wanted}`), wanted)
  }
  if (round === 0) console.log('running')
  await sleep(40)
}
console.log(JSON.stringify([...keysWritten]))
process.exit()
