// Each guide is followed from start to finish, on each database, which is in use meanwhile.
// The guide to deploying is followed on its platforms, in test/apps.
import Sqlite from 'better-sqlite3'
import CryptoJS from 'crypto-js'
import { describe, expect, it, onTestFinished } from 'vitest'
import { createKeyring, generateKey } from '../../src/index.js'
import { createKeyset, keyWrapper, openKeyset, sqlStore } from '../../src/keys/index.js'
import { adminOf, VAULT } from '../keys/services/vault-server.js'
import { applicationWith } from '../support/application.js'
import { DATABASES } from '../support/databases.js'
import { checkTypes, follow, shellIn } from './follow.js'
import { isGuide, pages } from './pages.js'

const SLOW = { timeout: 300_000 }
const ssnOf = (id) => `078-05-${String(id).padStart(4, '0')}`
const contextOf = (id) => ({ context: ['users.ssn', id] })
const sealedBy = (keys) => {
  const keyring = createKeyring({ keys })
  return (ssn, id) => keyring.encryptSync(ssn, contextOf(id))
}

async function shop(kind, store, env = {}) {
  const application = applicationWith({})
  const db = await kind.open()
  onTestFinished(() => db.close())
  await db.run('CREATE TABLE users (id integer PRIMARY KEY, ssn text)')
  const insert = (id, ssn) => db.run('INSERT INTO users VALUES (?, ?)', [id, ssn])
  const rows = () => db.run('SELECT * FROM users')
  for (let id = 1; id <= 200; id++) await insert(id, store(ssnOf(id), id))
  const shell = shellIn(application, { DATABASE_URL: db.url, ...env })

  async function expectAllUnder(keyring) {
    const all = await rows()
    for (const { id, ssn } of all) expect(keyring.decryptSync(ssn, contextOf(id))).toBe(ssnOf(id))
    return all.length
  }
  return { application, db: db.connection, insert, rows, shell, expectAllUnder }
}

/** The application at work: through the guide's ssn.ts, it reads every row and prints a new one. */
const TRAFFIC = `
  import assert from 'node:assert'
  import { readFileSync } from 'node:fs'
  import { fromDatabase, toDatabase } from './ssn.js'
  const ssnOf = ${ssnOf}
  const rows = JSON.parse(readFileSync('rows.json'))
  for (const { id, ssn } of rows) assert.equal(await fromDatabase(ssn, id), ssnOf(id))
  const id = rows.length + 1
  console.log(JSON.stringify([id, await toDatabase(ssnOf(id), id)]))`

async function followUnderTraffic(guide, { application, insert, rows, shell, expectAllUnder }) {
  application.write('traffic.js', TRAFFIC)
  await follow(guide, shell, async () => {
    if (!application.list().includes('ssn.js')) return
    application.write('rows.json', JSON.stringify(await rows()))
    await insert(...JSON.parse(await shell.run('node traffic.js')))
  })
  expect(await expectAllUnder(createKeyring({ keys: shell.env.EVERSEAL_KEYS }))).toBe(204)
}

async function open(source) {
  const keyset = await openKeyset(source)
  onTestFinished(() => keyset.close())
  return keyset
}

it('types every guide', SLOW, () => {
  const guides = pages.filter(isGuide).map(({ path }) => path)
  expect(guides).toHaveLength(7)
  checkTypes(applicationWith({}), guides)
})

it('follows the README', SLOW, async () => {
  const application = applicationWith({})
  const db = new Sqlite(application.path('shop.db'))
  db.exec('CREATE TABLE users (id integer PRIMARY KEY, ssn text, email text)').close()
  const shell = shellIn(application, {})
  await follow('README.md', shell)
  expect(shell.transcript).toContain('078-05-1120\n')
  // A new shell has only what the reader was told to save.
  await shellIn(application, {}).run(
    'MASTER_KEY=$(cat master.key) DATABASE_URL=sqlite:shop.db everseal scan --check',
  )
})

describe.each(DATABASES.filter(({ name }) => name !== 'PGlite'))('on $name', (kind) => {
  it('encrypts an existing column', SLOW, async () => {
    await followUnderTraffic('docs/guides/encrypt-a-column.md', await shop(kind, String))
  })

  it('moves off another library', SLOW, async () => {
    const env = { EVERSEAL_KEYS: generateKey(), OLD_SECRET: 'an old secret' }
    const old = await shop(kind, (ssn) => CryptoJS.AES.encrypt(ssn, env.OLD_SECRET).toString(), env)
    await followUnderTraffic('docs/guides/leave-another-library.md', old)
    expect(old.shell.transcript).toMatch(/confirmed.*legacyReader\('crypto-js'/s)
  })

  it.skipIf(!VAULT)('moves the keys to a key service', SLOW, async () => {
    // The guide uses the default mount, which the run on an earlier database may have made.
    await adminOf(VAULT)('sys/mounts/transit', { type: 'transit' }).catch(() => {})
    await adminOf(VAULT)('transit/keys/everseal')
    const env = { EVERSEAL_KEYS: generateKey(), VAULT_ADDR: VAULT, VAULT_TOKEN: 'dummy-root' }
    const { application, db, shell, expectAllUnder } = await shop(
      kind,
      sealedBy(env.EVERSEAL_KEYS),
      env,
    )
    await follow('docs/guides/key-service.md', shell)
    await shell.run('node start.js')

    expect(shell.transcript).toContain('Vault denied access')
    const wrappers = [keyWrapper(application.read('recovery.key', 'utf8').trim())]
    await expectAllUnder(
      (await open({ name: 'production', store: sqlStore(db), wrappers })).keyring,
    )
  })

  it('rotates a key, and recovers from a leak', SLOW, async () => {
    const [keys, MASTER_KEY] = [generateKey({ id: '2026' }), generateKey()]
    const { db, shell, expectAllUnder } = await shop(kind, sealedBy(keys), { MASTER_KEY })
    const leaked = { store: sqlStore(db), wrappers: [keyWrapper(MASTER_KEY)], refreshMs: 100 }
    const created = await createKeyset(leaked, { keys })
    created.close()
    await follow('docs/guides/rotate-a-key.md', shell)

    const wrappers = [keyWrapper(shell.env.MASTER_KEY_2, { id: 'master-2' })]
    const keyset = await open({ ...leaked, wrappers })
    await expectAllUnder(keyset.keyring)
    expect(Object.fromEntries(keyset.keys.map(({ id, state }) => [id, state]))).toEqual({
      2026: 'destroyed',
      2027: 'disabled',
      '2027-b': 'primary',
    })
    await expect(openKeyset(leaked)).rejects.toMatchObject({ code: 'UNKNOWN_KEY' })
  })
})

it('gives each tenant a key, and erases one', SLOW, async () => {
  const application = applicationWith({ 'keys.db': '' })
  await follow(
    'docs/guides/tenants.md',
    shellIn(application, { KEYS_DATABASE_URL: 'sqlite:keys.db' }),
  )
  expect(application.read('backup.txt', 'utf8')).toMatch(/^EVSL/)
})
