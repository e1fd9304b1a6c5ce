// A small shop on SQLite, from plaintext to a retired key: plan, encrypt, rotate, retire.
import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { mkdtempSync, realpathSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import Sqlite from 'better-sqlite3'
import Cryptr from 'cryptr'
import { generateKey } from 'everseal'

const COUNT = 2000
const here = (path) => fileURLToPath(new URL(path, import.meta.url))
const folder = realpathSync(mkdtempSync(join(tmpdir(), 'everseal-demo-')))
process.on('exit', () => rmSync(folder, { recursive: true }))

const { env } = process
env.DATABASE_URL = `sqlite:${join(folder, 'shop.db')}`
env.OLD_PASSWORD = 'an invented password'
env.KEYSET_FILE = join(folder, 'keyset.json')
env.MASTER_KEY = generateKey()

function everseal(line, expectedCode = 0, ...more) {
  console.log(`\n$ everseal ${line}`)
  const args = [
    here('../dist/cli.cjs'),
    ...line.split(' '),
    ...more,
    '--config',
    here('shop/everseal.config.js'),
  ]
  const { status, stdout, stderr } = spawnSync(process.execPath, args, {
    cwd: folder,
    encoding: 'utf8',
  })
  console.log(`${stderr}${stdout}`.trimEnd())
  assert.equal(status, expectedCode)
  return stdout
}

const digits = (id, length) => String(id).padStart(length, '0')
const userOf = (id) => ({
  ssn: `900-11-${digits(id, 4)}`,
  email: `user${id}@example.com`,
  born: new Date(Date.UTC(1980, 0, id)),
  phone: `555-${digits(id, 4)}`,
  notes: `Note ${id}`,
  settings: { theme: 'dark', smtp: { password: `password ${id}` } },
})

console.log(
  `1. A table of ${COUNT} invented people. cryptr wrote the notes, and the rest is plaintext.`,
)
const db = new Sqlite(join(folder, 'shop.db'))
db.exec(`CREATE TABLE users (id integer PRIMARY KEY, ssn text, email text UNIQUE, born text,
  phone text, notes text, settings text, reset_token text)`)
const cryptr = new Cryptr(env.OLD_PASSWORD, { pbkdf2Iterations: 100 })
const insert = db.prepare('INSERT INTO users VALUES (?, ?, ?, ?, ?, ?, ?, NULL)')
db.transaction(() => {
  for (let id = 1; id <= COUNT; id++) {
    const { ssn, email, born, phone, notes, settings } = userOf(id)
    insert.run(
      id,
      ssn,
      email,
      born.toISOString().slice(0, 10),
      phone,
      cryptr.encrypt(notes),
      JSON.stringify(settings),
    )
  }
})()

console.log('\n2. Make the keyset of examples/shop/everseal.config.js, and prepare its columns.')
everseal('keys init --fresh')
everseal('plan')
db.exec(everseal('plan --sql'))

console.log('\n3. Encrypt them.')
everseal('migrate --journal shop.journal')

console.log('\n4. Rotate. One envelope is in a column that nobody declared, so the old key stays.')
const { default: columns, keyset } = await import('./shop/everseal.config.js')
await keyset.ready()
db.prepare('UPDATE users SET reset_token = ? WHERE id = 7').run(keyset.keyring.encryptSync('reset'))
// The keyset is kept outside the database, so rotate wants both to be named.
const names = ['--confirm-names', `${join(folder, 'shop.db')} + ${env.KEYSET_FILE}`]
everseal('rotate --yes', 1, ...names)

console.log('\n5. Clear that column, and go on.')
db.exec('UPDATE users SET reset_token = NULL')
everseal('rotate --yes', 0, ...names)

console.log('\n6. Search and read it, with the new key alone.')
await keyset.refresh()
const { users } = columns
const [token] = users.phone.indexes.phone_index.tokens('555 1234')
const found = db.prepare('SELECT id, email FROM users WHERE phone_index = ?').get(token)
console.log(
  `   555 1234 is user ${found.id}: ${found.email.slice(0, 20)}… is ${users.email.decryptSync(found.email)}`,
)

const rows = db.prepare('SELECT * FROM users').all()
for (const row of rows) {
  for (const [name, value] of Object.entries(userOf(row.id)))
    assert.deepEqual(
      users[name].decryptSync(row[name], users[name].bindRow ? row.id : undefined),
      value,
    )
}
console.log(`   All ${rows.length} rows read back intact.`)
db.close()
