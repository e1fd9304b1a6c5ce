// What the command does and says while a live column is adopted.
import { expect, it, onTestFinished } from 'vitest'
import { generateKey } from '../../src/index.js'
import { configOf, expectRefusal, MASTER_KEY } from '../cli/keyset-project.js'
import { projectWith } from '../cli/project.js'
import { DATABASES } from '../support/databases.js'

const exports = `import { legacyReader } from 'everseal/legacy'
export const keyset = defineKeyset(source)
const legacy = [legacyReader('plaintext', { allowUnauthenticated: true })]
const indexes = { email_index: { normalize: 'lowercase', key: 'lookup' } }
const stages = {
  kept: { email: { legacy, write: 'legacy', indexes } },
  sealing: { email: { legacy, indexes } },
  last: { email: { indexes } },
  inPlace: { born: { legacy, type: 'date' } },
}
export default defineColumns(keyset.keyring, { users: stages[process.env.STAGE ?? 'kept'] })`
const projectOn = (DATABASE_URL = '') =>
  projectWith({ 'everseal.config.mjs': configOf({ exports }) }, { MASTER_KEY, DATABASE_URL })

it('makes, adds and lists index keys, and keeps one that is declared', async () => {
  const { run } = projectOn()
  expect((await run('keys init')).stdout).toMatch(/^lookup +enabled .* index key$/m)
  expect((await run('keys add --index --id next')).stdout).toContain("{ key: 'next' }")
  expectRefusal(await run('keys disable lookup'), /A declared index makes its tokens with/)
  expect((await run('keys disable next')).code).toBe(0)
  expect(JSON.parse((await run('keys list --json')).stdout).keys).toMatchObject([
    { state: 'primary' },
    { id: 'lookup', state: 'enabled', use: 'index' },
    { id: 'next', state: 'disabled', use: 'index' },
  ])
})

it('imports index keys, and makes none beside imported keys', async () => {
  const [EVERSEAL_KEYS, EVERSEAL_INDEX_KEYS] = ['k1', 'other'].map((id) => generateKey({ id }))
  const { stdout } = await projectOn().run('keys init --import', {
    EVERSEAL_KEYS,
    EVERSEAL_INDEX_KEYS,
  })
  expect(stdout).toMatch(/^other +enabled .* index key$.*names the index key "lookup", which/ms)
  expect(stdout).not.toMatch(/^lookup/m)
})

it('leads on from the tokens that plain code has left stale', async () => {
  const database = await DATABASES[0].open()
  onTestFinished(database.close)
  await database.run('CREATE TABLE users (id integer PRIMARY KEY, email text, email_index text)')
  await database.run('CREATE INDEX tokens ON users (email_index)')
  await database.run(
    "INSERT INTO users (id, email) VALUES (1, 'ann@example.com'), (2, 'bob@example.com')",
  )
  const project = projectOn(database.url)
  await project.run('keys init')
  await project.run('migrate')
  await database.run("UPDATE users SET email = CASE id WHEN 1 THEN 'new@example.com' END")
  const rows = () => database.run('SELECT * FROM users ORDER BY id')
  const stale = await rows()
  const run = (line) => project.run(line, { STAGE: 'sealing' })

  expect(await run('scan')).toMatchObject({
    code: 1,
    stdout: expect.stringContaining('0 values to migrate, 2 with a wrong token, 0 unreadable.'),
    stderr: expect.stringMatching(
      /row 1: The value is readable.*roll-back.*run migrate .*--index-rebuild/,
    ),
  })
  expect((await run('plan')).stdout).toMatch(/wrong token.*run "everseal migrate --index-rebuild"/s)
  expect(JSON.parse((await run('plan --json')).stdout)).toMatchObject({
    ready: false,
    columns: [
      { unreadable: 2, wrongTokens: 2, failures: Array(2).fill({ code: 'INDEX_DIFFERS' }) },
    ],
  })
  expect(await run('migrate --journal j --keep-going')).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/row 2: The value is NULL.*--index-rebuild/),
  })
  expect(await rows()).toEqual(stale)
  expect((await run('migrate --journal j --index-rebuild')).code).toBe(0)
  expect((await rows())[1]).toEqual({ id: 2, email: null, email_index: null })
  expect((await run('scan --check')).code).toBe(0)
  expect((await run('migrate --undo j')).code).toBe(0)
  expect((await rows())[0]).toEqual(stale[0])
})

it('says nothing of a pause between reading a value and making its token', async () => {
  const database = await DATABASES[0].open()
  onTestFinished(database.close)
  await database.run('CREATE TABLE users (id integer PRIMARY KEY, email text, email_index text)')
  await database.run("INSERT INTO users (id, email) VALUES (1, 'old:ann'), (2, 'old:bob')")
  const exports = `import { functionReader } from 'everseal/legacy'
export const keyset = defineKeyset(source)
function decrypt(stored) {
  const { now } = Date
  Date.now = () => now() + 600_000
  return stored.slice(4)
}
const legacy = [functionReader({ format: 'slow', authenticated: true, matches: (stored) => stored.startsWith('old:'), decrypt })]
export default defineColumns(keyset.keyring, { users: { email: { legacy, indexes: { email_index: {} } } } })`
  const { run } = projectWith(
    { 'everseal.config.mjs': configOf({ exports, more: 'maxStaleMs: 120_000' }) },
    { MASTER_KEY, DATABASE_URL: database.url },
  )
  await run('keys init')
  expect(await run('migrate')).toMatchObject({ code: 0, stderr: '' })
  expect((await run('scan --check')).code).toBe(0)
})

it.each(DATABASES.filter(({ name }) => name === 'PostgreSQL'))(
  'leads there and back on $name',
  async ({ open }) => {
    const database = await open()
    onTestFinished(database.close)
    await database.run('CREATE TABLE users (id integer PRIMARY KEY, email text UNIQUE, born date)')
    await database.run("INSERT INTO users VALUES (1, 'ann@example.com'), (2, 'Ann@example.com')")
    const project = projectOn(database.url)
    async function run(line, STAGE = 'kept', code = 0) {
      const result = await project.run(line, { STAGE })
      expect(result.code, result.stderr).toBe(code)
      return result.stdout + result.stderr
    }
    async function runSql(stage = 'kept') {
      const { code, stdout: script } = await project.run('plan --sql', { STAGE: stage })
      expect(code).toBe(0)
      for (const line of script.trimEnd().split('\n')) await database.run(line)
      return script
    }

    await run('keys init')
    expect(await run('plan --sql', 'inPlace')).toMatch(
      /^-- In users: .*born_sealed: \{ from: 'born' \}.*\nALTER /,
    )
    expect(await run('plan')).toMatch(
      /2 steps, review.*The other is row 1.*users\.email \(stage: filling\): Take its steps/s,
    )
    await database.run("UPDATE users SET email = 'bob@example.com' WHERE id = 2")
    await runSql()
    expect(await run('scan --check', 'kept', 1)).toMatch(/email_index +no token/)
    await run('migrate')
    expect(await run('scan --check')).toMatch(/plaintext.*key lookup.*does not protect those yet/s)
    expect(await runSql()).toMatch(
      /^-- In users: .*tokens unique.*\nCREATE UNIQUE INDEX CONCURRENTLY .*;\n$/,
    )

    await database.run('ALTER TABLE users ALTER email TYPE varchar(255)')
    expect(await run('plan')).toMatch(/Widen "email".*stage: filled\): Set filled: true/s)
    expect(await runSql()).toMatch(/^-- In users: Widen "email".*\nALTER .* TYPE text;\n$/)

    await run('migrate --journal j', 'sealing')
    expect(await runSql('last')).toMatch(/^-- .*\nALTER .* NOT VALID;\nALTER .* VALIDATE .*;\n$/)
    expect(await run('plan', 'last')).toContain(
      'users.email (stage: enforced): Nothing is left to do.',
    )
    await database.run(/ALTER .*;/.exec(await run('migrate --roll-back', 'kept', 2))[0])
    expect(await run('migrate --roll-back')).toContain('2 values rolled back, 0 failed.')
    expect(await database.run('SELECT email FROM users ORDER BY id')).toEqual([
      { email: 'ann@example.com' },
      { email: 'bob@example.com' },
    ])
  },
)
