// A table of invented records, encrypted under one secret and suite, then moved to another.
import assert from 'node:assert/strict'
import { createKeyring, generateKey, generateSalt, inspect } from 'everseal'
import { legacyReader } from 'everseal/legacy'

const OLD_COLUMN = [
  '35a36b4b6a77f996f877803645dafd46cd8ea5643185a75c2b368429b288e3fa2e3f2f8ecb216afe9705e64e93b8613b38d8489a42db6c20c8a0653d823639d7570474866380f3a44a4130ace0ad6a2e81c82483597951b1efd1fde263e9ac9847ee88f09ed10bb24d152b',
  '4f74a6cb23126dc78366aaf1b188ad6c:910ea4a10cc2fe65cadcc06ccd4995a3',
  '54994c2184e7852b5f817fb928ec2ee3',
]
const COUNT = 10_000
const ssnOf = (id) => `900-${String(id % 100).padStart(2, '0')}-${String(id).padStart(4, '0')}`
const bound = ({ id }) => ({ context: ['users.ssn', id] })

function census(table) {
  const counts = {}
  for (const row of table) {
    const { suite, keyId } = inspect(row.ssn)
    const label = `suite ${suite}, key "${keyId}"`
    counts[label] = (counts[label] ?? 0) + 1
  }
  for (const [label, count] of Object.entries(counts)) console.log(`   ${count} rows: ${label}`)
}

function readAll(keyring, table) {
  for (const row of table) assert.equal(keyring.decryptSync(row.ssn, bound(row)), ssnOf(row.id))
  console.log(`   All ${table.length.toLocaleString('en-US')} rows read back intact.`)
}

console.log('1. Encrypt a column with a password, under suite 1 (PBKDF2 and AES-256-GCM).')
const password = { id: 'first', password: 'an invented password', salt: generateSalt() }
const before = createKeyring({ keys: [password], suite: 1 })
await before.ready()
const table = Array.from({ length: COUNT }, (_, id) => ({
  id,
  ssn: before.encryptSync(ssnOf(id), bound({ id })),
}))
console.log(`   ${ssnOf(7)} is stored as ${table[7].ssn}`)
census(table)

console.log('\n2. Put a new key first, which writes suite 5, and upgrade half of the rows.')
const key = generateKey({ id: 'second' })
const during = createKeyring({ keys: [key, password] })
for (const row of table.slice(0, COUNT / 2)) row.ssn = await during.upgrade(row.ssn, bound(row))
census(table)

console.log('\n3. Read the mixed rows through one decrypt().')
readAll(during, table)
const { derivations, hits, misses } = during.stats()
console.log(`   Cache: ${derivations} slow derivation, ${hits} hits, ${misses} misses.`)

console.log('\n4. Upgrade the rest, and retire the password.')
for (const row of table) row.ssn = await during.upgrade(row.ssn, bound(row))
census(table)
readAll(createKeyring({ keys: [key] }), table)

console.log('\n5. Read a column that three other writers filled, through the same decrypt().')
const secret = 'an old password'
const consent = { allowUnauthenticated: true }
const reader = createKeyring({
  keys: [key],
  legacy: [
    legacyReader('cryptr', { secret }),
    legacyReader('node-cipheriv', { secret, keyFrom: 'sha256', ...consent }),
    legacyReader('node-create-cipher', {
      secret,
      algorithm: 'aes192',
      outputEncoding: 'hex',
      ...consent,
    }),
  ],
})
for (const stored of OLD_COLUMN) {
  const { value, format } = await reader.open(stored)
  assert.equal(await reader.decrypt(await reader.upgrade(stored)), value)
  console.log(`   ${stored.slice(0, 24)}… is ${value}, written by ${format}`)
}
