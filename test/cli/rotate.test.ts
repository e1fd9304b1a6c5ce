import { expect, it } from 'vitest'
import { generateKeyPair } from '../../src/index.js'
import { keyUnderWay } from '../../src/jobs/rotate/rotation.js'
import { DATABASES } from '../support/databases.js'
import { configOf, expectRefusal, MASTER_KEY, shop, statesOf } from './keyset-project.js'
import { projectWith } from './project.js'

it.each([
  ['enabled primary', false, undefined],
  ['enabled primary', true, 1],
  ['disabled primary', true, undefined],
  ['primary enabled', true, undefined],
  ['enabled primary staged staged', false, 3],
  ['staged primary', true, 1],
])('finds the rotation under way in: %s (promoted: %s)', (states, wasPromoted, id) => {
  const dates = { created: new Date(0), changed: new Date(wasPromoted ? 1 : 0) }
  const keys = states.split(' ').map((state, id) => ({ id, state, ...dates }))
  expect(keyUnderWay(keys)?.id).toBe(id)
})

it('makes a new key for an imported keyset, and retires all the older ones', async () => {
  const { converse, states, json } = await shop({ ids: ['2027', '2026'] })
  const { screen } = await converse('rotate --id 2025', 'yes\n')
  expect(screen).toMatch(/this very file.*1\/7.*3\/7.*5\/7.*7\/7.*Done\..*keys\s+destroy\s+2027/s)
  expect(await states()).toEqual(['2026 disabled', '2027 disabled', '2025 primary'])
  expect(await json('scan')).toMatchObject({ stale: 0, unreadable: 0 })
})

it('disables nothing without a proof, and says when it made no new key', async () => {
  const { run, json, database, keyset, states } = await shop()
  await database.run('UPDATE users SET note = ? WHERE id = 1', [keyset.keyring.encryptSync('x')])
  expect(await json('rotate --yes --id k002', 1)).toMatchObject({
    done: false,
    isNewKey: true,
    stop: { reason: 'proof', retire: { needs: [{ column: 'note' }] } },
  })
  expect(await states()).toEqual(['k001 enabled', 'k002 primary'])
  await database.run('UPDATE users SET note = NULL')
  expectRefusal(await run('rotate --yes --id k003'), /"k002" is under way/)
  const { stdout, code } = await run('rotate --yes')
  expect(code).toBe(0)
  expect(stdout).toContain('made no new key')
  expect(stdout).not.toMatch(/done/i)
  expect(await states()).toEqual(['k001 disabled', 'k002 primary'])
})

it('changes nothing until its checks pass', async () => {
  const { run, json, write, read, database } = await shop()
  const before = read('keyset.json', 'utf8')
  expectRefusal(await run('rotate'), /this very file.*--yes/)
  expectRefusal(await run('rotate --yes --where id=1'), /unknown option/)
  expectRefusal(await run('rotate --yes --deployed 1'), /This one refreshes/)
  expectRefusal(await run('rotate --yes --journal nowhere/j'), /Cannot write/, 4)
  expectRefusal(await run('rotate --yes --db sqlite:nothing.db'), /DATABASE_ERROR/, 4)
  write('text.mjs', configOf({ store: `textStore(${JSON.stringify(before)})` }))
  expectRefusal(await run('rotate --config text.mjs'), /read-only/)
  await database.run("UPDATE users SET email = 'plain' WHERE id = 1")
  expect((await json('rotate --yes', 1)).stop.reason).toBe('plan')
  await database.run('DELETE FROM users')
  expectRefusal(await run('rotate --yes'), /empty/)
  expect(read('keyset.json', 'utf8')).toBe(before)
})

it('does not replace a key pair with a secret key', async () => {
  const project = projectWith({ 'everseal.config.mjs': configOf() }, { MASTER_KEY })
  await project.run('keys init --import', { EVERSEAL_KEYS: generateKeyPair().privateKey })
  expectRefusal(await project.run('rotate --yes --db sqlite:shop.db'), /replace with a secret/)
})

it('wants a journal before it converts plaintext', async () => {
  const exports = `import { legacyReader } from 'everseal/legacy'
const legacy = [legacyReader('plaintext', { allowUnauthenticated: true })]
export default defineColumns(defineKeyset(source).keyring, { users: { note: { legacy } } })`
  const { run, database, states } = await shop({ exports })
  await database.run("UPDATE users SET note = 'a plain note'")
  expectRefusal(await run('rotate --yes'), /Give --journal/)
  expect(await states()).toEqual(['k001 primary'])
})

it('stops at each wait of a keyset that is deployed', async () => {
  const { run, json, states } = await shop({ refreshMs: false })
  expect(await run('rotate --id k002')).toMatchObject({
    code: 1,
    stdout: expect.stringContaining('everseal rotate --deployed 2'),
  })
  expect(statesOf(await json('rotate', 1))).toEqual(['k001 primary', 'k002 staged'])
  expect(await json('rotate --deployed 2', 1)).toMatchObject({ stop: { reason: 'deploy' } })
  expectRefusal(await run('rotate --deployed 2'), /--deployed 3/)
  expect((await json('scan')).stale).toBe(6)
  expect(await json('rotate --deployed 3')).toMatchObject({ done: true, retired: ['k001'] })
  expectRefusal(await run('rotate --deployed 4'), /No rotation/)
  expect(await states()).toEqual(['k001 disabled', 'k002 primary'])
})

it('does not say done when someone calls the rotation off', async () => {
  const { converse, keyset, states } = await shop()
  await keyset.add({ id: 'k002' })
  const { code, screen } = await converse('rotate', () =>
    keyset.disable('k002').then(() => 'yes\n'),
  )
  expect(screen).toContain('called off')
  expect(code).toBe(2)
  expect(await states()).toEqual(['k001 primary', 'k002 disabled'])
})

it('does not say done when someone disables the old key too early', async () => {
  const { converse, keyset } = await shop()
  await keyset.promote(await keyset.add(), { force: true })
  const { code, screen } = await converse('rotate', () =>
    keyset.disable('k001').then(() => 'yes\n'),
  )
  expect(screen).toContain('That key is disabled')
  expect(code).not.toBe(0)
})

const postgres = DATABASES.filter(({ name }) => name === 'PostgreSQL')

it.each(postgres)('promotes no key whose longer id would not fit, on $name', async (on) => {
  const { json, database, states } = await shop({ on })
  const [{ width }] = await database.run('SELECT max(length(email)) AS width FROM users')
  await database.run(`ALTER TABLE users ALTER email TYPE varchar(${width})`)
  expect((await json('rotate --id a-much-longer-id', 1)).stop.reason).toBe('plan')
  expect(await states()).toEqual(['k001 primary', 'a-much-longer-id staged'])
})

it.each(DATABASES.filter(({ name }) => name !== 'PGlite'))(
  'can run twice at once on $name',
  async (on) => {
    const { json, states } = await shop({ on, rows: 40, refreshMs: 400 })
    const line = 'rotate --yes --batch-size 5 --rate 100'
    const [first, second] = await Promise.all([json(line), json(line)])
    expect(second.keyId).toBe(first.keyId)
    expect(await states()).toEqual(['k001 disabled', `${first.keyId} primary`])
    expect(await json('scan')).toMatchObject({ stale: 0, unreadable: 0 })
  },
)
