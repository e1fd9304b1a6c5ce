// The guides are followed in order in one project, on each database, which is in use meanwhile.
// The guide to deploying is also followed on its platforms, in test/apps.
import Sqlite from 'better-sqlite3'
import CryptoJS from 'crypto-js'
import { expect, it, onTestFinished } from 'vitest'
import { keyWrapper, openKeyset, sqlStore } from '../../src/keys/index.js'
import { adminOf, VAULT } from '../keys/services/vault-server.js'
import { applicationWith } from '../support/application.js'
import { DATABASES } from '../support/databases.js'
import { projectIn } from './deploys.js'
import { checkTypes, shellIn, stepsOf, take } from './follow.js'
import { GUIDES, isGuide, pages } from './pages.js'

const [ENCRYPT, LEAVE, ROTATE, TENANTS, KEY_SERVICE, DEPLOY] = GUIDES
const SLOW = { timeout: 300_000 }
const OLD_SECRET = 'an old secret'
const ssnOf = (id) => `078-05-${String(id).padStart(4, '0')}`

/** Each version signs a user up, upserts and changes an address. Then every version looks them all up. */
const TRAFFIC = `
  import assert from 'node:assert'
  import { eq } from 'drizzle-orm'
  const ssnOf = ${ssnOf}
  const [run, ...folders] = process.argv.slice(2)
  const load = async (v) => ({ ...(await import(\`./\${v}/db.js\`)), ...(await import(\`./\${v}/schema.js\`)) })
  const versions = await Promise.all(folders.map(load))
  for (const [i, { db, users }] of versions.entries()) {
    const id = 1000 + 10 * run + i
    const [first, email] = [\`new\${id}@example.com\`, \`user\${id}@example.com\`]
    await db.insert(users).values({ id, email: first, ...(users.ssn && { ssn: ssnOf(id) }) })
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
      for (const row of await db.select().from(users)) {
        assert.equal(row.email, \`user\${row.id}@example.com\`)
        if (users.ssn) assert.equal(row.ssn, ssnOf(row.id))
      }
    }
  }
  process.exit()`

const PLAIN = {
  'schema.ts': `
    import { integer, pgTable, text } from 'drizzle-orm/pg-core'
    export const users = pgTable('users', { id: integer('id').primaryKey(), email: text('email').unique() })`,
  'db.ts': `
    import { drizzle } from 'drizzle-orm/node-postgres'
    export const db = drizzle(process.env.DATABASE_URL ?? '')`,
}

/** The first guide's schema, with a column that crypto-js encrypts. */
const WITH_CRYPTO_JS = {
  'schema.ts': `
    import CryptoJS from 'crypto-js'
    import { customType } from 'drizzle-orm/pg-core'
    const { OLD_SECRET } = process.env
    const secret = customType({
      dataType: () => 'text',
      toDriver: (ssn) => CryptoJS.AES.encrypt(ssn, OLD_SECRET).toString(),
      fromDriver: (stored) => CryptoJS.AES.decrypt(stored, OLD_SECRET).toString(CryptoJS.enc.Utf8),
    })
    ${stepsOf(ENCRYPT).at(-1).files['schema.ts'].replace('email:', "ssn: secret('ssn'), $&")}`,
}

const DROP_UNIQUE_TOKENS = {
  postgres: 'DROP INDEX users_email_index_idx1',
  mysql: 'DROP INDEX email_index_2 ON users',
  sqlite: 'DROP INDEX users_email_index_',
}

async function expectOnlyEnvelopes({ database, family }, column) {
  const rows = await database.run(`SELECT ${column} FROM users`)
  expect(rows.length).toBeGreaterThan(200)
  for (const row of rows) expect(row[column]).toMatch(/^EVSL/)
  if (family === 'sqlite') return
  await expect(database.run(`UPDATE users SET ${column} = 'plain' WHERE id = 1`)).rejects.toThrow(
    /_sealed/,
  )
}

/** The state of each key, as a master key from one of the reader's files shows it. */
async function keysUnder({ application, database }, file, id) {
  const wrappers = [keyWrapper(application.read(file, 'utf8').trim(), { id })]
  const keyset = await openKeyset({ store: sqlStore(database.connection), wrappers })
  const states = Object.fromEntries(keyset.keys.map(({ id, state }) => [id, state]))
  keyset.close()
  return states
}

async function encryptColumn(shop, project) {
  const { database } = shop
  await database.run(
    'CREATE TABLE users (id integer PRIMARY KEY, email varchar(255) NOT NULL UNIQUE)',
  )
  for (let id = 1; id <= 200; id++)
    await database.run('INSERT INTO users VALUES (?, ?)', [id, `user${id}@example.com`])
  await project.beginWith(ENCRYPT, PLAIN)
  await project.follow(ENCRYPT)
  await expectOnlyEnvelopes(shop, 'email')
}

async function leaveLibrary(shop, project) {
  const { database, shell } = shop
  await database.run('ALTER TABLE users ADD ssn text')
  for (const { id } of await database.run('SELECT id FROM users')) {
    const stored = CryptoJS.AES.encrypt(ssnOf(id), OLD_SECRET).toString()
    await database.run('UPDATE users SET ssn = ? WHERE id = ?', [stored, id])
  }
  await project.beginWith(LEAVE, WITH_CRYPTO_JS)
  await project.follow(LEAVE)
  expect(shell.transcript).toMatch(/confirmed.*legacyReader\('crypto-js'/s)
  await expectOnlyEnvelopes(shop, 'ssn')
}

async function rotateKey(shop, project) {
  const { shell } = shop
  await project.follow(ROTATE, {
    before(code) {
      if (code.includes('$OLD_ID')) shell.env.OLD_ID = /Disabled: "(.+?)"/.exec(shell.transcript)[1]
    },
  })
  expect(await keysUnder(shop, 'master-2.key')).toEqual({
    [shell.env.OLD_ID]: 'destroyed',
    2027: 'disabled',
    '2027-b': 'primary',
    lookup: 'enabled',
  })
  await expect(keysUnder(shop, 'master.key')).rejects.toMatchObject({ code: 'WRONG_KEY' })
  // A key that is saved only after it has encrypted can be lost with the store.
  for (const id of ['2027', '2027-b']) {
    const { keys } = JSON.parse(shop.application.read(`keyset-${id}.json`, 'utf8'))
    expect(keys.at(-1)).toMatchObject({ id, state: 'staged' })
  }
}

async function addTenants({ database, shell }, project) {
  await database.run('CREATE TABLE notes (id integer PRIMARY KEY, org_id text, body text)')
  await project.follow(TENANTS, {
    async before(code) {
      if (!code.includes('$NAMES')) return
      const refusal = await shell.run('everseal rotate --all-tenants 2>&1 || true')
      shell.env.NAMES = /--confirm-names ["'](.+?)["']/.exec(refusal)[1]
    },
  })
  expect(shell.transcript).toMatch(/Order anvils.*Call Hank.*2 tenants rotated/s)
  expect(shell.transcript).toMatch(/shredded +unreadable.*\n(.+\n)*notes.body +2 +- +1 +- +1 +-/)
}

async function moveToVault(shop, project) {
  // The guide uses the default mount, which the run on an earlier database may have made.
  await adminOf(VAULT)('sys/mounts/transit', { type: 'transit' }).catch(() => {})
  await adminOf(VAULT)('transit/keys/everseal')
  Object.assign(shop.shell.env, { VAULT_ADDR: VAULT, VAULT_TOKEN: 'dummy-root' })
  await project.follow(KEY_SERVICE)
  expect(shop.shell.transcript).toContain('Vault denied access')
  expect(await keysUnder(shop, 'recovery.key', 'recovery')).toMatchObject({ '2027-b': 'primary' })
  await expect(keysUnder(shop, 'master-2.key')).rejects.toMatchObject({ code: 'UNKNOWN_KEY' })
}

async function callLambda({ application, shell }, project) {
  await project.follow(DEPLOY, { until: 'Workers and edge runtimes' })
  application.write(
    'call.js',
    `import { handler } from './lambda.js'
    console.log((await handler({ body: 'User7@example.com' })).body)
    process.exit()`,
  )
  expect(await shell.run('node call.js')).toBe('{"id":7}\n')
}

async function goBack({ database, family }, project) {
  await project.rollBackTo(LEAVE, 3)
  await project.goBackTo(LEAVE, 0)
  // The first guide's versions know nothing of `ssn`, so they cannot run beside one that expects it.
  project.stop()
  await project.rollBackTo(ENCRYPT, 4)
  await project.goBackTo(ENCRYPT, 3)
  await database.run(DROP_UNIQUE_TOKENS[family])
  await project.goBackTo(ENCRYPT, 0)
}

it('leads from each guide to the next', () => {
  const guides = pages.filter(isGuide)
  expect(guides.map(({ path }) => path).sort()).toEqual(['README.md', ...GUIDES].sort())
  const textOf = (page) => guides.find(({ path }) => path === page).text
  expect(textOf('README.md').match(/(?<=^\d\. .*\()docs\/guides\/[^)]+/gm)).toEqual(GUIDES)
  for (const [i, next] of GUIDES.slice(1).entries())
    expect(textOf(GUIDES[i])).toContain(`](${next.replace('docs/guides/', '')})`)
})

it('types every guide', SLOW, () => {
  checkTypes(applicationWith({}), [...stepsOf('README.md'), ...stepsOf(...GUIDES)])
})

it('follows the README', SLOW, async () => {
  const application = applicationWith({})
  const db = new Sqlite(application.path('shop.db'))
  db.exec(
    'CREATE TABLE users (id integer PRIMARY KEY, ssn text, email text, email_index text UNIQUE)',
  ).close()
  const shell = shellIn(application, {})
  for (const step of stepsOf('README.md')) await take(step, shell)
  expect(shell.transcript).toContain('078-05-1120\n')
  // A new shell has only what the reader was told to save.
  await shellIn(application, {}).run(
    'MASTER_KEY=$(cat master.key) DATABASE_URL=sqlite:shop.db everseal scan --check',
  )
})

it.each(DATABASES.filter(({ name }) => name !== 'PGlite'))(
  'follows the guides in order on $name, and goes back',
  { timeout: 900_000 },
  async ({ family, open }) => {
    const application = applicationWith({ 'traffic.js': TRAFFIC, 'keys.db': '' })
    const database = await open()
    onTestFinished(() => database.close())
    const env = { DATABASE_URL: database.url, KEYS_DATABASE_URL: 'sqlite:keys.db', OLD_SECRET }
    const shop = { application, database, family, shell: shellIn(application, env) }
    const project = projectIn(shop)

    await encryptColumn(shop, project)
    await leaveLibrary(shop, project)
    await rotateKey(shop, project)
    await addTenants(shop, project)
    if (VAULT) await moveToVault(shop, project)
    await callLambda(shop, project)
    await goBack(shop, project)
  },
)
