// A small shop serves logins, while its plain email column is encrypted and its key is rotated.
// These are the steps of docs/guides/encrypt-a-column.md and rotate-a-key.md, on SQLite.
import { execFile } from 'node:child_process'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import Sqlite from 'better-sqlite3'
import { generateKey, inspect } from 'everseal'
import { closeShop, counts, deploy, sendVisitors } from './shop/traffic.js'

const COMMAND = fileURLToPath(new URL('dist/cli.cjs', import.meta.resolve('everseal/package.json')))
const CONFIG = fileURLToPath(new URL('shop/everseal.config.js', import.meta.url))

const folder = mkdtempSync(join(tmpdir(), 'everseal-demo-'))
process.chdir(folder)
process.on('exit', () => rmSync(folder, { recursive: true }))
process.on('SIGINT', () => process.exit(130))
process.env.DATABASE_URL = 'sqlite:shop.db'
process.env.MASTER_KEY = generateKey()

const db = new Sqlite('shop.db')
db.exec(`
  PRAGMA journal_mode = WAL;
  CREATE TABLE users (id integer PRIMARY KEY, email text NOT NULL UNIQUE);
  WITH RECURSIVE ids (id) AS (SELECT 1 UNION SELECT id + 1 FROM ids WHERE id < 2000)
  INSERT INTO users SELECT id, 'user' || id || '@example.com' FROM ids`)
const storedRows = () => db.prepare('SELECT * FROM users ORDER BY id').all()

/** Runs the real command, in a process of its own, with one version's declaration. */
async function everseal(version, line) {
  const args = [COMMAND, ...line.split(' '), '--config', CONFIG]
  const env = { ...process.env, VERSION: version }
  return (await promisify(execFile)(process.execPath, args, { env })).stdout
}

async function step(title, work) {
  process.stdout.write(`  ${title.padEnd(52)}`)
  await work()
  const requests = String(counts.logins + counts.signups)
  console.log(`${requests.padStart(9)}${String(counts.failed).padStart(8)}`)
}

function show(rows) {
  const short = (cell) => String(cell).replace(/^(.{16}).{2,}(.{15})$/, '$1…$2')
  const line = (cells) => cells.map((cell, i) => short(cell).padEnd(i === 0 ? 4 : 34)).join('')
  for (const cells of [Object.keys(rows[0]), ...rows.slice(0, 2).map(Object.values)])
    console.log(`  ${line(cells).trimEnd()}`)
}

const users = storedRows()
console.log(`A shop on Drizzle and SQLite has ${users.length} users, who log in by email.`)
show(users)

await deploy('plain')
const visitors = sendVisitors(users)
console.log(`\n${'It stays open through every step.'.padEnd(55)}requests  failed`)

await step('Make a keyset, and add a column for search tokens', async () => {
  await everseal('indexing', 'keys init')
  db.exec(await everseal('indexing', 'plan --sql'))
})
await step('Deploy the adapter, and give each row its token', async () => {
  await deploy('indexing')
  await everseal('indexing', 'migrate')
})
await step('Make the tokens unique, and deploy that', async () => {
  db.exec(await everseal('indexing', 'plan --sql'))
  await deploy('indexed')
})
await step('Deploy encryption, and encrypt the old rows', async () => {
  await deploy('encrypting')
  await everseal('encrypting', 'migrate --journal email.journal')
})
await step('Deploy without the reader of plaintext', () => deploy('encrypted'))
await step('Rotate to the key "2027", and disable the old one', () =>
  everseal('encrypted', 'rotate --id 2027'),
)
await step('Check that every row opens', () => everseal('encrypted', 'scan --check'))

await closeShop()
await visitors

const rows = storedRows()
const rotated = rows.filter(({ email }) => inspect(email).keyId === '2027')
console.log(`\n${rotated.length} of ${rows.length} rows are encrypted under "2027".`)
show(rows)
db.close()

const { logins, signups, failed } = counts
console.log(`\n${logins} logins and ${signups} sign-ups. Failed requests: ${failed}.`)
if (failed > 0 || rotated.length !== users.length) process.exitCode = 1
