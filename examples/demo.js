// A column that several writers filled over the years: scan it, migrate it, and search it.
import assert from 'node:assert/strict'
import { createCipheriv, createHash, randomBytes } from 'node:crypto'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { PGlite } from '@electric-sql/pglite'
import CryptoJS from 'crypto-js'
import Cryptr from 'cryptr'
import { createKeyring, generateKey, generateSalt } from 'everseal'
import { createBlindIndex, createField, migrate, scan } from 'everseal/db'
import { legacyReader } from 'everseal/legacy'

const COUNT = 2000
const context = 'users.ssn'
const secret = 'an old password'
const ssnOf = (id) => `900-${String(id % 100).padStart(2, '0')}-${String(id).padStart(4, '0')}`

function asTutorialsDo(text) {
  const iv = randomBytes(16)
  const cipher = createCipheriv('aes-256-cbc', createHash('sha256').update(secret).digest(), iv)
  return `${iv.toString('hex')}:${cipher.update(text, 'utf8', 'hex')}${cipher.final('hex')}`
}

console.log(`1. A table of ${COUNT} invented people, whose column five writers filled.`)
const password = { id: 'first', password: 'an invented password', salt: generateSalt() }
const earlier = createKeyring({ keys: [password], suite: 1 })
const cryptr = new Cryptr(secret, { pbkdf2Iterations: 1000 })
const writers = [
  (text) => text,
  asTutorialsDo,
  (text) => CryptoJS.AES.encrypt(text, secret).toString(),
  (text) => cryptr.encrypt(text),
  (text) => earlier.encryptSync(text, { context }),
]
const values = Array.from({ length: COUNT }, (_, i) => writers[i % writers.length](ssnOf(i + 1)))
const db = await PGlite.create()
await db.query('CREATE TABLE users (id serial PRIMARY KEY, ssn text, ssn_index text)')
await db.query('INSERT INTO users (ssn) SELECT unnest($1::text[])', [values])
for (const value of values.slice(0, writers.length)) console.log(`   ${value.slice(0, 72)}`)

const key = generateKey({ id: 'second' })
const consent = { allowUnauthenticated: true }
const keyring = createKeyring({
  keys: [key, password],
  legacy: [
    legacyReader('cryptr', { secret, pbkdf2Iterations: 1000 }),
    legacyReader('crypto-js', { secret, ...consent }),
    legacyReader('node-cipheriv', { secret, keyFrom: 'sha256', ...consent }),
    legacyReader('plaintext', consent),
  ],
})
const column = { db, table: 'users', column: 'ssn', keyring, context }
const index = { column: 'ssn_index', normalize: 'digits' }

async function census() {
  const { groups, unusedKeys } = await scan({ ...column, index })
  for (const { rows, format, suite, keyId } of groups) {
    console.log(`   ${rows} rows: ${format}${suite ? `, suite ${suite}, key "${keyId}"` : ''}`)
  }
  for (const { keyId } of unusedKeys) console.log(`   No row needs "${keyId}" any more.`)
}

console.log('\n2. Scan it, with a new key first and a reader for each old format.')
await census()

console.log('\n3. Migrate it, saving the old values in a journal and filling a blind index.')
const folder = mkdtempSync(join(tmpdir(), 'everseal-demo-'))
const { migrated, failed } = await migrate({ ...column, index, journal: join(folder, 'journal') })
rmSync(folder, { recursive: true })
console.log(`   ${migrated} rows migrated, ${failed} failed.`)

console.log('\n4. Scan it again.')
await census()
const { derivations, hits, misses } = keyring.stats()
console.log(`   The cache so far: ${derivations} slow derivations, ${hits} hits, ${misses} misses.`)

console.log('\n5. Search it, with the new key alone.')
const final = createKeyring({ keys: [key] })
const ssn = createField(final, context)
const tokens = createBlindIndex(final, context, { normalize: 'digits' }).tokens('900 34 1234')
const [found] = (await db.query('SELECT id, ssn FROM users WHERE ssn_index = ANY($1)', [tokens]))
  .rows
console.log(
  `   "900 34 1234" is user ${found.id}: ${found.ssn.slice(0, 24)}… is ${ssn.decryptSync(found.ssn)}`,
)

const { rows } = await db.query('SELECT id, ssn FROM users')
for (const row of rows) assert.equal(ssn.decryptSync(row.ssn), ssnOf(row.id))
console.log(`   All ${rows.length} rows read back intact.`)
await db.close()
