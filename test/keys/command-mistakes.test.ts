// The commands, when they are pointed at the wrong database or a service is down.
import { readFileSync } from 'node:fs'
import { expect, it } from 'vitest'
import { defineColumns } from '../../src/jobs/index.js'
import { checkBelongTogether } from '../../src/jobs/rotate/prover.js'
import { keyWrapper, sqlStore } from '../../src/keys/index.js'
import { internalsOf } from '../../src/keys/keyset.js'
import { configOf, expectRefusal, MASTER_KEY, shop, statesOf } from '../cli/keyset-project.js'
import { projectWith } from '../cli/project.js'
import { DATABASES } from '../support/databases.js'
import { open } from './support.js'

const codesOf = ({ stdout }) => JSON.parse(stdout).caveats.map(({ code }) => code)
const namesAskedFor = ({ stderr }) => /--confirm-names "(.*)"/.exec(stderr)?.[1]

it('notices a copy of the database by its table of keysets', async () => {
  const {
    runUnconfirmed: run,
    json,
    database,
    path,
  } = await shop({
    store: 'sqlStore(process.env.DATABASE_URL)',
  })
  await database.run(
    'CREATE TABLE everseal_keysets (name, tenant, document, PRIMARY KEY (name, tenant))',
  )
  await database.run("INSERT INTO everseal_keysets VALUES ('', '', CAST(? AS text))", [
    readFileSync(path('keyset.json'), 'utf8'),
  ])
  await database.run('VACUUM INTO ?', [path('copy.db')])

  // A fresh copy has the same keyset, which shows nothing.
  const line = 'rotate --id k002 --db sqlite:copy.db'
  const names = namesAskedFor(await run(line))
  expect(names).toMatch(/copy\.db \+ .*test\.db$/)
  expectRefusal(await run(`${line} --confirm-names '${names}'`), /seems to be a copy/)
  expect(statesOf(await json('keys list'))).toEqual(['k001 primary', 'k002 staged'])
  expectRefusal(await run('rotate --confirm-names other'), /not what --confirm-names says/)
  expect(codesOf(await run('rotate --json'))).not.toContain('NAMES_CONFIRMED')
  expectRefusal(await run('keys destroy k001 --yes --db sqlite:copy.db'), /seems to be a copy/)
})

it('changes a keyset outside the database only if both are the ones confirmed', async () => {
  const { runUnconfirmed: run, names, database, states, path, read, write } = await shop()
  await database.run('VACUUM INTO ?', [path('copy.db')])
  write('copy.mjs', configOf({ store: "fileStore('copy.json')" }))

  for (const line of ['rotate --id k002 --yes', 'keys destroy k001 --yes --force']) {
    const before = await states()
    const confirmed = `${line} --confirm-names '${names}'`
    expect(namesAskedFor(await run(line))).toBe(names)
    expectRefusal(await run(`${confirmed} --db sqlite:copy.db`), /copy\.db.*not what/)
    write('copy.json', read('keyset.json'))
    expectRefusal(await run(`${confirmed} --config copy.mjs`), /copy\.json.*not what/)
    expect(await states()).toEqual(before)
    expect(codesOf(await run(`${confirmed} --json`))).toContain('NAMES_CONFIRMED')
  }
  expect(await states()).toEqual(['k001 destroyed', 'k002 primary'])
})

const onServer = (...wanted) => DATABASES.filter(({ name }) => wanted.includes(name))

it.each(onServer('PostgreSQL'))('names a server by its parameters too, on $name', async (on) => {
  const { run, database } = await shop({ on })
  const { host, port, pathname } = new URL(database.url)
  const name = `${pathname.slice(1)} on ${host}`
  const asked = await run(`rotate --db '${database.url}?password=hunter2&port=${port}'`)
  expect(namesAskedFor(asked)).toBe(`${name} port=${port} + ${name}`)
})

it.each(onServer('MariaDB', 'MySQL'))(
  'tells the databases behind one URL apart, on $name',
  async (on) => {
    const [here, there] = [await shop({ on }), await shop({ on })]
    const db = here.database.url
    const other = new URL(there.database.url).pathname.slice(1)
    async function check({ table, schema, confirmNames } = {}) {
      const keyset = await open({
        store: sqlStore(db, { table }),
        wrappers: [keyWrapper(MASTER_KEY)],
      })
      const columns = defineColumns(keyset.keyring, { users: { email: {} } })
      return checkBelongTogether(internalsOf(keyset).source, { db, schema, columns }, confirmNames)
    }
    await expect(check()).resolves.toBe(true)
    await expect(check({ confirmNames: 'other' })).rejects.toThrow(/not what/)
    for (const apart of [{ table: `${other}.everseal_keysets` }, { schema: other }])
      await expect(check(apart)).rejects.toThrow(new RegExp(`pass confirmNames: .*${other}`))
  },
)

it('reports a wrapper that was passed over as JSON, with --json', async () => {
  const exports = `const down = { id: 'key', wrap() {}, unwrap() { throw new Error() } }
export default { ...source, wrappers: [...(process.argv.includes('list') ? [down] : []), ...source.wrappers] }`
  const { run } = projectWith({ 'everseal.config.mjs': configOf({ exports }) }, { MASTER_KEY })
  await run('keys init')
  const { code, stderr } = await run('keys list --json')
  expect(JSON.parse(stderr).notice).toContain('KEY_SERVICE_ERROR')
  expect(code).toBe(0)
})
