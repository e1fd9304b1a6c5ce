// An application that writes each row in a transaction, and reports the rows that were committed.
// It is copied into a project, and is given the first id that it may write.
import { createRequire } from 'node:module'
import { setTimeout as sleep } from 'node:timers/promises'
import columns, { keyset } from './everseal.config.mjs'

const require = createRequire(process.env.BIN)
const url = process.env.DATABASE_URL

async function connect() {
  if (url.startsWith('sqlite:')) {
    const db = require('better-sqlite3')(url.slice('sqlite:'.length), { timeout: 200 })
    return async (sql) => db.exec(sql === 'BEGIN' ? 'BEGIN IMMEDIATE' : sql)
  }
  const client = url.startsWith('mysql:')
    ? await require('mysql2/promise').createConnection(url)
    : await new (require('pg').Pool)({ connectionString: url }).connect()
  return (sql) => client.query(sql)
}

let holdMs = 0
process.on('disconnect', () => process.exit())
process.on('message', (message) => {
  if (message.export) process.send({ keyset: keyset.export() })
  else holdMs = message.holdMs
})

await keyset.ready()
const run = await connect()
const { ssn, email } = columns.users

for (let id = Number(process.argv[2]); ; id++) {
  try {
    await run('BEGIN')
    await run(`INSERT INTO users (id) VALUES (${id})`)
    const cells = [await ssn.encrypt(`ssn ${id}`), email.encryptSync(`${id}@example.com`)]
    await run(`UPDATE users SET ssn = '${cells[0]}', email = '${cells[1]}' WHERE id = ${id}`)
    if (holdMs > 0) {
      process.send({ isHolding: true })
      await sleep(holdMs)
      holdMs = 0
    }
    await run('COMMIT')
    process.send({ id })
  } catch (error) {
    // A refusal loses nothing.
    if (!['KEY_SERVICE_ERROR', 'SQLITE_BUSY'].includes(error.code)) throw error
    await run('ROLLBACK').catch(() => {})
  }
  await sleep(50)
}
