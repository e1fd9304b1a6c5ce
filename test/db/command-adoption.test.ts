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
