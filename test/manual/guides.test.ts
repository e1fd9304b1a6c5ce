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
import { deploysOf, inDialect } from './deploys.js'
import { checkTypes, follow, shellIn, stepsOf, take } from './follow.js'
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
  for (let id = 1; id <= 200; id++) await insert(id, store(ssnOf(id), id))
  const shell = shellIn(application, { DATABASE_URL: db.url, ...env })

  async function expectAllUnder(keyring) {
    const all = await db.run('SELECT * FROM users')
    for (const { id, ssn } of all) expect(keyring.decryptSync(ssn, contextOf(id))).toBe(ssnOf(id))
  }
  return { application, database: db, db: db.connection, shell, expectAllUnder }
}

/** Each version signs a user up, upserts and changes an address. Then every version looks them all up. */
const DRIZZLE_TRAFFIC = `
  import assert from 'node:assert'
  import { eq } from 'drizzle-orm'
  const [run, ...folders] = process.argv.slice(2)
  const load = async (v) => ({ ...(await import(\`./\${v}/db.js\`)), ...(await import(\`./\${v}/schema.js\`)) })
  const versions = await Promise.all(folders.map(load))
  for (const [i, { db, users }] of versions.entries()) {
    const id = 1000 + 10 * run + i
    const [first, email] = [\`new\${id}@example.com\`, \`user\${id}@example.com\`]
    await db.insert(users).values({ id, email: first })
    await db.update(users).set({ email }).where(eq(users.email, first))
    for (const { db, users } of versions) {
      const again = () => db.insert(users).values({ id: -id, email })
      await assert.rejects(async () => await again(), (error) => /unique|duplicate/i.test(error.cause ?? error))
      await (again().onConflictDoUpdate?.({ target: users.email, set: { email } }) ??
        again().onDuplicateKeyUpdate({ set: { email } }))
      for (const one of [1, id]) {
        const found = await db.select().from(users).where(eq(users.email, \`user\${one}@example.com\`))
        assert.deepEqual(found.map(({ id }) => id), [one])
      }
      for (const row of await db.select().from(users)) assert.equal(row.email, \`user\${row.id}@example.com\`)
    }
  }
  process.exit()`

const DRIZZLE_ORIGINAL = {
  'schema.ts': `
    import { integer, pgTable, text } from 'drizzle-orm/pg-core'
    export const users = pgTable('users', { id: integer('id').primaryKey(), email: text('email').unique() })`,
  'db.ts': `
    import { drizzle } from 'drizzle-orm/node-postgres'
    export const db = drizzle(process.env.DATABASE_URL ?? '')`,
}

const DROP_UNIQUE_TOKENS = {
  postgres: 'DROP INDEX users_email_index_idx1',
  mysql: 'DROP INDEX email_index_2 ON users',
  sqlite: 'DROP INDEX users_email_index_',
}

/** Each version adds a row, and then every version reads them all. */
const TYPEORM_TRAFFIC = `
  import assert from 'node:assert'
  const ssnOf = ${ssnOf}
  const [run, ...folders] = process.argv.slice(2)
  const versions = await Promise.all(folders.map((v) => import(\`./\${v}/db.js\`)))
  const tables = versions.map(({ source, User }) => source.getRepository(User))
  for (const [i, users] of tables.entries()) {
    const id = 1000 + 10 * run + i
    await users.save({ id, ssn: ssnOf(id) })
  }
  for (const users of tables)
    for (const { id, ssn } of await users.find()) assert.equal(ssn, ssnOf(id))
  process.exit()`

const TYPEORM_ORIGINAL = {
  'db.ts': `
    import CryptoJS from 'crypto-js'
    import { DataSource, EntitySchema } from 'typeorm'
    const { OLD_SECRET, DATABASE_URL: url } = process.env
    const transformer = {
      to: (ssn) => CryptoJS.AES.encrypt(ssn, OLD_SECRET).toString(),
      from: (stored) => CryptoJS.AES.decrypt(stored, OLD_SECRET).toString(CryptoJS.enc.Utf8),
    }
    const columns = { id: { type: 'integer', primary: true }, ssn: { type: 'text', transformer } }
    export const User = new EntitySchema({ name: 'users', columns })
    export const source = await new DataSource({ type: 'postgres', url, entities: [User] }).initialize()`,
}

async function expectOnlyEnvelopes(database, family, column) {
  const rows = await database.run(`SELECT ${column} FROM users`)
  expect(rows.length).toBeGreaterThan(200)
  for (const row of rows) expect(row[column]).toMatch(/^EVSL/)
  if (family === 'sqlite') return
  await expect(database.run(`UPDATE users SET ${column} = 'plain' WHERE id = 1`)).rejects.toThrow(
    /_sealed/,
  )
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
  db.exec(
    'CREATE TABLE users (id integer PRIMARY KEY, ssn text, email text, email_index text UNIQUE)',
  ).close()
  const shell = shellIn(application, {})
  await follow('README.md', shell)
  expect(shell.transcript).toContain('078-05-1120\n')
  // A new shell has only what the reader was told to save.
  await shellIn(application, {}).run(
    'MASTER_KEY=$(cat master.key) DATABASE_URL=sqlite:shop.db everseal scan --check',
  )
})

describe.each(DATABASES.filter(({ name }) => name !== 'PGlite'))('on $name', (kind) => {
  const { family } = kind

  it('encrypts an existing column, and goes back', SLOW, async () => {
    const application = applicationWith({})
    const database = await kind.open()
    onTestFinished(() => database.close())
    await database.run(
      'CREATE TABLE users (id integer PRIMARY KEY, email varchar(255) NOT NULL UNIQUE)',
    )
    for (let id = 1; id <= 200; id++)
      await database.run('INSERT INTO users VALUES (?, ?)', [id, `user${id}@example.com`])
    const deploys = deploysOf('docs/guides/encrypt-a-column.md', {
      ...{ application, database, family, original: DRIZZLE_ORIGINAL, traffic: DRIZZLE_TRAFFIC },
      shell: shellIn(application, { DATABASE_URL: database.url }),
    })

    await deploys.goForward()
    await expectOnlyEnvelopes(database, family, 'email')
    await deploys.goBackTo(4)
    await deploys.deploy(3)
    await database.run(DROP_UNIQUE_TOKENS[family])
    await deploys.deploy(0)
  })

  it('moves off another library, and goes back', SLOW, async () => {
    const env = { MASTER_KEY: generateKey(), OLD_SECRET: 'an old secret' }
    const old = await shop(kind, (ssn) => CryptoJS.AES.encrypt(ssn, env.OLD_SECRET).toString(), env)
    const deploys = deploysOf('docs/guides/leave-another-library.md', {
      ...old,
      ...{ family, original: TYPEORM_ORIGINAL, traffic: TYPEORM_TRAFFIC },
    })

    await deploys.goForward()
    expect(old.shell.transcript).toMatch(/confirmed.*legacyReader\('crypto-js'/s)
    await expectOnlyEnvelopes(old.database, family, 'ssn')
    await deploys.goBackTo(3)
    await deploys.deploy(0)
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

  it('gives each tenant a key, and erases one', SLOW, async () => {
    const database = await kind.open()
    onTestFinished(() => database.close())
    await database.run('CREATE TABLE notes (id integer PRIMARY KEY, org_id text, body text)')
    const env = { DATABASE_URL: database.url, KEYS_DATABASE_URL: 'sqlite:keys.db' }
    const shell = shellIn(applicationWith({ 'keys.db': '' }), env)
    for (const { code, ...step } of stepsOf('docs/guides/tenants.md')) {
      if (code.includes('$NAMES')) {
        const refusal = await shell.run('everseal rotate --all-tenants 2>&1 || true')
        shell.env.NAMES = /--confirm-names ["'](.+?)["']/.exec(refusal)[1]
      }
      // The client's pool would keep a script running.
      const end = step.language === 'ts' && !step.file ? 'process.exit()' : ''
      await take({ ...step, code: inDialect(family, code) + end }, shell)
    }
    expect(shell.transcript).toMatch(/Order anvils.*Call Hank.*2 tenants rotated/s)
    expect(shell.transcript).toMatch(/shredded +unreadable.*\nnotes.body +2 +- +1 +- +1 +-/)
  })
})
