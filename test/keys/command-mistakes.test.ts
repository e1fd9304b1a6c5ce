// The commands, when they are pointed at the wrong database or a service is down.
import { readFileSync } from 'node:fs'
import { expect, it } from 'vitest'
import { configOf, expectRefusal, MASTER_KEY, shop, statesOf } from '../cli/keyset-project.js'
import { projectWith } from '../cli/project.js'

it('takes no key away on the word of a copy of the database', async () => {
  const { run, json, database, path } = await shop({
    store: 'sqlStore(process.env.DATABASE_URL)',
  })
  await database.run(
    'CREATE TABLE everseal_keysets (name, tenant, document, PRIMARY KEY (name, tenant))',
  )
  await database.run("INSERT INTO everseal_keysets VALUES ('', '', CAST(? AS text))", [
    readFileSync(path('keyset.json'), 'utf8'),
  ])
  await database.run('VACUUM INTO ?', [path('copy.db')])

  expectRefusal(await run('rotate --id k002 --db sqlite:copy.db'), /seems to be a copy/)
  expect(statesOf(await json('keys list'))).toEqual(['k001 primary', 'k002 staged'])
  expect(await json('rotate')).toMatchObject({ done: true, retired: ['k001'] })
  expectRefusal(await run('keys destroy k001 --yes --db sqlite:copy.db'), /seems to be a copy/)
})

it('reports a wrapper that was passed over as JSON, with --json', async () => {
  const exports = `const down = { id: 'key', wrap() {}, unwrap() { throw new Error() } }
export default { ...source, wrappers: [...(process.argv.includes('list') ? [down] : []), ...source.wrappers] }`
  const { run } = projectWith({ 'everseal.config.mjs': configOf({ exports }) }, { MASTER_KEY })
  await run('keys init')
  const { code, stderr } = await run('keys list --json')
  expect(JSON.parse(stderr).notice).toContain('KEY_SERVICE_ERROR')
  expect(code).toBe(0)
})
