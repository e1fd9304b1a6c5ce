// A program written for the first release, which must never need a change. "write" stores data in the
// working folder. "read" opens it, changes it, and prints what each call gave.
import { execFileSync } from 'node:child_process'
import { generateKeyPairSync } from 'node:crypto'
import { readFileSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { inspect as show } from 'node:util'
import * as everseal from 'everseal'
import { hashPasswordSync, sign, verifyPassword, verifySignature } from 'everseal/auth'
import { createBlindIndex, createField, migrate, scan, undo } from 'everseal/db'
import { identify, legacyReader } from 'everseal/legacy'
import { decryptFile, decryptRange, encryptFile } from 'everseal/stream'

const { createKeyring, decrypt, encrypt, generateKey, inspect } = everseal
const Sqlite = createRequire(import.meta.url)('better-sqlite3')

const PASSWORD = 'an invented password'
const COSTS = [{ iterations: 10 }, { logN: 4 }, { memoryKiB: 16, passes: 1 }]
const VALUES = [
  'é🔒',
  '',
  new Uint8Array([0, 255]),
  { at: new Date(0), n: 2n ** 70n, list: [1.5, null] },
]
const context = ['users.ssn', 42]
const plaintext = legacyReader('plaintext', { allowUnauthenticated: true })
const column = {
  db: 'sqlite:shop.db',
  table: 'users',
  column: 'ssn',
  context: 'users.ssn',
  bindRow: true,
}
const index = { column: 'ssn_index', normalize: 'digits' } as const

async function write() {
  const [key, next] = [generateKey({ id: 'old' }), generateKey({ id: 'new' })]
  const rsa = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey
  const secrets = [
    PASSWORD,
    PASSWORD,
    PASSWORD,
    key,
    key,
    key,
    everseal.generateKeyPair({ id: 'pair' }).privateKey,
  ]
  secrets.push(String(rsa.export({ type: 'pkcs8', format: 'pem' })))
  const envelopes = []
  for (const [i, secret] of secrets.entries())
    for (const value of i < 5 ? VALUES : VALUES.slice(0, 1)) {
      const options = {
        suite: i + 1,
        cost: COSTS[i],
        context,
        metadata: i === 5 ? undefined : { tenant: 7 },
      }
      envelopes.push({ secret: i, stored: await encrypt(value, secret, options) })
    }

  const keyring = createKeyring({ keys: [key], legacy: [plaintext] })
  writeFileSync('plain.txt', 'a stream of some length')
  await encryptFile(keyring, 'plain.txt', 'stream.evsl', { context })
  new Sqlite('shop.db')
    .exec(`PRAGMA page_size = 512; CREATE TABLE users (id integer PRIMARY KEY, ssn text, ssn_index text);
      INSERT INTO users (ssn) VALUES ('078-05-1120'), (''), (NULL)`)
    .close()
  await migrate({ ...column, keyring, index, journal: 'shop.journal' })

  const data = {
    key,
    next,
    secrets,
    envelopes,
    email: createField(keyring, 'users.email', { deterministic: true }).encryptSync(
      'ada@example.com',
    ),
    signature: sign(keyring, 'user=42', { context }),
    hash: hashPasswordSync(PASSWORD),
  }
  writeFileSync('data.json', JSON.stringify(data))
}

async function read() {
  const { key, next, secrets, envelopes, email, signature, hash } = JSON.parse(
    readFileSync('data.json', 'utf8'),
  )
  const results: Record<string, unknown> = {}
  async function note(name: string, call: () => unknown) {
    try {
      results[name] = await call()
    } catch (error) {
      if (!(error instanceof everseal.EversealError)) throw error
      results[name] = `throws ${error.code}`
    }
  }

  for (const [i, { secret, stored }] of envelopes.entries())
    await note(`envelope ${i}`, async () => {
      const { suite, keyId, metadata } = inspect(stored)
      return [suite, keyId, metadata, show(await decrypt(stored, secrets[secret], { context }))]
    })

  const keyring = createKeyring({ keys: `${next},${key}`, legacy: [plaintext] })
  const { stored } = envelopes[16]
  await note('upgrade', () => [
    keyring.needsUpgrade(stored),
    inspect(keyring.upgradeSync(stored, { context })).keyId,
  ])
  await note('other context', () => keyring.decryptSync(stored))
  await note('other key', () => decrypt(stored, generateKey({ id: 'old' }), { context }))
  await note('unknown key', () => createKeyring({ keys: [next] }).decrypt(stored, { context }))
  await note('other password', () => decrypt(envelopes[0].stored, 'another', { context }))
  await note('cut short', () => decrypt(stored.slice(0, 24), key, { context }))
  await note('no envelope', () => decrypt('hello', key))
  await note('no such suite', () => encrypt('x', key, { suite: 99 }))
  await note('size', () => everseal.envelopeSize(100))

  await note('range', async () =>
    show(await decryptRange(keyring, 'stream.evsl', { context, start: 2, end: 8 })),
  )
  await decryptFile(keyring, 'stream.evsl', 'restored.txt', { context })
  await note('stream', () => readFileSync('restored.txt', 'utf8'))
  await note('signature', () => verifySignature(keyring, 'user=42', signature, { context }))
  await note('password', () => verifyPassword(PASSWORD, hash))
  await note('search', () =>
    createField(keyring, 'users.email', { deterministic: true })
      .tokens('ada@example.com')
      .indexOf(email),
  )
  await note('identify', async () => {
    const [best] = await identify(
      ['U2FsdGVkX19zgsbVA5jQGi8kU5zbuFXmrTSis7lM/Ng='],
      ['an old password'],
    )
    return best?.format
  })

  const db = new Sqlite('shop.db')
  const rows = () => db.prepare('SELECT ssn FROM users').pluck().all()
  const tokens = createBlindIndex(keyring, 'users.ssn', { normalize: 'digits' }).tokens('078051120')
  const field = createField(keyring, 'users.ssn', { bindRow: true })
  await note('index', () =>
    db.prepare('SELECT id FROM users WHERE ssn_index IN (?, ?)').all(tokens),
  )
  await note('rows', () => rows().map((ssn: string, i: number) => field.decryptSync(ssn, i + 1)))
  await note('scan', () => scan({ ...column, keyring, index }))
  await note('undo', async () => [
    await undo({ db: column.db, table: 'users', column: 'ssn', keyring, journal: 'shop.journal' }),
    rows(),
  ])
  await note('migrate', () =>
    migrate({ ...column, keyring, index: { ...index, rebuild: true }, journal: 'next.journal' }),
  )

  const flags =
    '--db sqlite:shop.db --table users --column ssn --context users.ssn --bind-row --json'
  await note('command', () => {
    const args = ['node_modules/everseal/dist/cli.cjs', 'scan', ...flags.split(' ')]
    const env = { EVERSEAL_KEYS: `${next},${key}` }
    return JSON.parse(execFileSync(process.execPath, args, { env, encoding: 'utf8' }))
  })
  console.log(JSON.stringify(results))
}

await (process.argv[2] === 'write' ? write() : read())
