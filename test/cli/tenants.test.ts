// The built command, in a project with tenants.
import { expect, it, onTestFinished } from 'vitest'
import { generateKey } from '../../src/index.js'
import { onTerminal, start } from '../support/command.js'
import { DATABASES } from '../support/databases.js'
import { ASKED, expectRefusal } from './keyset-project.js'
import { projectWith } from './project.js'

const [OLD, NEW] = [generateKey(), generateKey()]

const configOf = (more = '') => `import { defineColumns } from 'everseal/db'
import { createTenants, defineKeyset, keyWrapper, sqlStore } from 'everseal/keys'
import { legacyReader } from 'everseal/legacy'
const store = sqlStore(process.env.DATABASE_URL)
const wrappers = process.env.MASTERS.split(' ').map((id) => keyWrapper(process.env[id], { id }))
const tenants = createTenants({ store, wrappers, cache: { ttlMs: 500 }, ${more} })
const legacy = [legacyReader('plaintext', { allowUnauthenticated: true })]
export const keyset = defineKeyset({ store, wrappers, refreshMs: 100 })
export default defineColumns(keyset.keyring, { notes: { body: { tenant: 'org', legacy } } }, { tenants })`

async function project(on = DATABASES[0]) {
  const database = await on.open()
  onTestFinished(() => database.close())
  await database.run('CREATE TABLE notes (id integer PRIMARY KEY, org varchar(20), body text)')
  await database.run("INSERT INTO notes VALUES (1, 'acme', 'one'), (2, 'bolt', 'two')")
  const env = { OLD, NEW, MASTERS: 'OLD', DATABASE_URL: database.url }
  const folder = projectWith({ 'everseal.config.mjs': configOf() }, env)
  async function ok(line, more) {
    const { code, stdout, stderr } = await folder.run(line, more)
    expect(code, stdout + stderr).toBe(0)
    return stdout
  }
  for (const line of ['keys init', 'tenants create acme', 'tenants create bolt']) await ok(line)
  return { ...folder, ok, database }
}

it('migrates, shreds, and rotates after a kill', async () => {
  const { ok, run, options } = await project(DATABASES.findLast(({ name }) => name !== 'PGlite'))
  await ok('migrate --journal first.journal')
  expectRefusal(await run('tenants shred bolt'), /lost for good.*--yes/)
  const dialogue = [[ASKED, 'yes\n']]
  expect((await onTerminal('everseal tenants shred bolt', { ...options, dialogue })).code).toBe(0)
  expect(await ok('scan --check')).toMatch(/shredded +unreadable.*\nnotes.body +2 +- +1 +- +1 +-/)
  expectRefusal(await run('rotate --tenant bolt'), /SHREDDED/, 3)
  expectRefusal(await run('rotate --tenant acme --all-tenants'), /does not go with/)

  const { child, done } = start('exec "$NODE" "$BIN" rotate --tenant acme > out & wait', options)
  await expect.poll(() => ok('tenants list'), { timeout: 30_000 }).toMatch(/\(\w+\)/)
  if (child.exitCode === null) process.kill(-child.pid, 'SIGKILL')
  await done
  expect(await ok('rotate --all-tenants')).toMatch(
    /Done\. 1 tenant rotated, 0 stopped, 0 failed, 1 shredded/,
  )
  expect(await ok('tenants list')).toMatch(/acme .*\(disabled\) +OLD\nbolt +shredded/)

  const own = await ok('rotate')
  expect(own).toMatch(/No tenant got a new key/)
  await ok(`keys destroy --yes -- ${/Disabled: "(.+?)"/.exec(own)[1]}`)
}, 120_000)

it('rewraps every tenant, so that the old master key can go', async () => {
  const { ok, run, write } = await project()
  await ok('migrate --journal first.journal')
  const [both, last] = [{ MASTERS: 'NEW OLD' }, { MASTERS: 'NEW' }]
  await ok('keys rewrap --no-tenants', both)
  const failed = await run('keys rewrap --yes --json', last)
  expect(failed.code).toBe(1)
  expect(JSON.parse(failed.stdout).tenants.failures).toHaveLength(2)

  expect(await ok('keys rewrap', both)).toMatch(/2 tenants rewrapped, 0 shredded, 0 failed/)
  await ok('keys rewrap --no-tenants --yes', last)
  expectRefusal(await run('keys rewrap', last), /Drop "OLD" from the tenant "acme"/)
  await ok('keys rewrap --yes', last)
  await ok('scan --check', last)

  write('everseal.config.mjs', configOf('fingerprint() {}'))
  expectRefusal(await run('keys rewrap', last), /pinned/)
  write('everseal.config.mjs', configOf("name: 'misspelt'"))
  expectRefusal(await run('keys rewrap', last), /lists no tenants.*--no-tenants/)
  write('everseal.config.mjs', configOf().replace(/export default.*/, ''))
  expectRefusal(await run('keys rewrap', last), /also holds 2 tenants/)
  await ok('keys rewrap --no-tenants', last)
  write('everseal.config.mjs', configOf('store: { read() {} }'))
  expectRefusal(await run('keys rewrap', last), /cannot list its tenants.*--no-tenants/)
}, 120_000)
