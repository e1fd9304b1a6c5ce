import { describe, expect, it } from 'vitest'
import { encryptSync, generateKey, generateKeyPair } from '../../src/index.js'
import { onTerminal, sh } from '../support/command.js'
import {
  ASKED,
  configOf,
  DECLARE,
  expectRefusal,
  MASTER_KEY,
  shop,
  statesOf,
} from './keyset-project.js'
import { projectWith } from './project.js'

const bare = (options, env = {}) =>
  projectWith({ 'everseal.config.mjs': configOf(options) }, { MASTER_KEY, ...env })

describe('keys init', () => {
  it.each([
    ['everseal.config.mjs', 'export default defineKeyset(source); setInterval(() => {}, 1000)'],
    ['everseal.config.mjs', 'export const keyset = await openKeyset(source)'],
    ['everseal.config.ts', 'export const keyset = await openKeyset(source)'],
    ['everseal.config.ts', 'export default source'],
    ['everseal.config.ts', `const keyset = defineKeyset(source); export default ${DECLARE}`],
  ])('works from %s with: %s', async (name, exports) => {
    const { run, read } = projectWith({ [name]: configOf({ exports }) }, { MASTER_KEY })
    const { stdout } = await run('keys init')
    const made = read('keyset.json', 'utf8')
    expect(stdout).toContain(JSON.parse(made).fingerprint)
    expect(stdout).toContain('Back up the keyset')
    expectRefusal(await run('keys init'), /never overwritten/)
    expect(read('keyset.json', 'utf8')).toBe(made)
  })

  it('does not orphan the data of EVERSEAL_KEYS', async () => {
    const keys = [generateKey({ id: 'new' }), generateKey({ id: 'old' })]
    const { run, write, list } = bare()
    expectRefusal(await run('keys list'), /everseal keys init/, 3)
    expectRefusal(await run('keys init --import'), /not set/)
    write('.env', `EVERSEAL_KEYS=${keys}`)
    expectRefusal(await run('keys init'), /--import/)
    expect(list()).not.toContain('keyset.json')
    const made = JSON.parse((await run('keys init --import --json')).stdout)
    expect(statesOf(made)).toEqual(['old enabled', 'new primary'])
    write('value', encryptSync('kept', keys[1]))
    expect((await run('decrypt value --config everseal.config.mjs')).stdout).toBe('kept')

    const fresh = await bare({}, { EVERSEAL_KEYS: keys[0] }).run('keys init --fresh --json')
    expect(statesOf(JSON.parse(fresh.stdout))).toEqual([expect.stringMatching(/^\w{4} primary$/)])
  })
})

it('opens a keyset for every command, whatever the config exports of it', async () => {
  const define = 'const keyset = defineKeyset(source);'
  const { json, write, options } = await shop({ exports: `${define} export default ${DECLARE}` })
  expect(await json('plan')).toMatchObject({ ready: true })
  expect(await json('scan')).toMatchObject({ unreadable: 0 })
  expect(await json('migrate --journal j')).toMatchObject({ failed: 0 })
  expect(await json('migrate --undo j', 1)).toMatchObject({ restored: 0, failed: 0 })
  write('a.mjs', configOf({ exports: `${define} export const { keyring } = keyset` }))
  write('b.mjs', configOf({ exports: `${define} export { keyset }` }))
  const line = 'printf x | everseal encrypt --config a.mjs | everseal decrypt --config b.mjs'
  expect((await sh(line, options)).stdout).toBe('x')
})

it("tells the kind of a store's failure, and not its message", async () => {
  const result = await bare({ store: "{ read() { throw new RangeError('hunter2') } }" }).run(
    'keys list',
  )
  expectRefusal(result, /The cause: RangeError at everseal.config.mjs:3/, 4)
  expect(result.stderr).not.toContain('hunter2')
})

it('takes a key through its states', async () => {
  const { run, json } = await shop({ refreshMs: 3_600_000 })
  const { keyId, keys } = await json('keys add --id k002')
  expect(keyId).toBe('k002')
  expect(Date.parse(keys[1].settled) - Date.parse(keys[1].created)).toBe(7_200_000)
  expect((await run('keys list')).stdout).toMatch(
    /k002 +staged .* can be promoted from .*Revision +2/s,
  )
  expectRefusal(await run('keys promote k002'), /pass --force/)
  expect(statesOf(await json('keys promote k002 --force'))).toEqual([
    'k001 enabled',
    'k002 primary',
  ])
  expect(statesOf(await json('keys disable k001'))).toEqual(['k001 disabled', 'k002 primary'])
  expectRefusal(await run('keys destroy k001 --yes'), /may write with an earlier key.*--force/)
  expect(statesOf(await json('keys enable k001'))).toEqual(['k001 enabled', 'k002 primary'])
})

describe('keys destroy', () => {
  async function withDisabled(options) {
    const project = await shop({ ids: ['k002', 'k001'], refreshMs: 10, ...options })
    await project.keyset.disable('k001')
    return project
  }

  it('takes only a disabled key, and asks', async () => {
    const { run, converse, states } = await withDisabled()
    expectRefusal(await run('keys destroy k002 --yes'), /Only a disabled key/)
    const mistaken = await run('keys destroy hunter2')
    expectRefusal(mistaken, /no key with that id/, 3)
    expect(mistaken.stderr).not.toContain('hunter2')
    expectRefusal(await run('keys destroy k001'), /backup.*journal.*--yes/)
    const answer = (word) => converse('keys destroy k001', `${word}\n`)
    expect((await answer('no')).code).toBe(2)
    expect(await states()).toContain('k001 disabled')
    expect(await answer('yes')).toMatchObject({
      code: 0,
      screen: expect.stringContaining('Proved'),
    })
    expect(await states()).toContain('k001 destroyed')
  })

  it('judges the index tokens of a disabled key, as scan does', async () => {
    const { json, keyset, users, database, states } = await shop({ ids: ['k002', 'k001'] })
    const [current, old] = users.phone.indexes.phone_index.tokens('555-1')
    await database.run('UPDATE users SET phone_index = ? WHERE id = 1', [old])
    await keyset.disable('k001')
    for (const line of ['scan --retire k001', 'keys destroy k001 --yes --force'])
      expect((await json(line, 1)).retire).toMatchObject({ needs: [{ kind: 'index' }], unseen: [] })
    expect(await states()).toContain('k001 disabled')
    await database.run('UPDATE users SET phone_index = ? WHERE id = 1', [current])
    expect(await json('keys destroy k001 --yes --force')).toMatchObject({ destroyed: true })
  })

  it('goes without a proof only where it is told that there is no database', async () => {
    const { run, write, states } = await withDisabled()
    const line = 'keys destroy k001 --yes'
    expectRefusal(await run(`${line} --no-database`), /declares columns/)
    const apart = `const keyset = defineKeyset(source); export const columns = ${DECLARE}`
    write(
      'everseal.config.mjs',
      configOf({ exports: `${apart}; export default defineKeyset(source)` }),
    )
    expectRefusal(await run(line), /not on the keyring/)
    expectRefusal(await run('rotate --yes'), /not on the keyring/)
    write('everseal.config.mjs', configOf({ exports: 'export default source' }))
    expectRefusal(await run(line), /--no-database/)
    expect((await run(`${line} --no-database`)).code).toBe(0)
    expect(await states()).toContain('k001 destroyed')
  })

  it('gives up if the keyset changed since the proof', async () => {
    const { converse, states, keyset } = await withDisabled()
    async function answer() {
      await keyset.enable('k001')
      await keyset.disable('k001')
      return 'yes\n'
    }
    const { code, screen } = await converse('keys destroy k001', answer)
    expect(screen).toContain('changed meanwhile')
    expect(code).toBe(4)
    expect(await states()).toContain('k001 disabled')
  })
})

describe('keys rewrap', () => {
  const wrappers = (...names) => ({
    more: `wrappers: [${names.map((name) => `keyWrapper(process.env.${name})`)}]`,
  })

  it('asks before it drops a wrapper, though another has its id', async () => {
    const env = { A: generateKey(), B: generateKey(), PUBLIC: generateKeyPair().publicKey }
    const { run, write } = bare(wrappers('MASTER_KEY', 'A'), env)
    const use = (...names) => write('everseal.config.mjs', configOf(wrappers(...names)))
    const differenceAfter = async (line) =>
      JSON.parse((await run(`${line} --json`)).stdout).difference
    await run('keys init')
    use('MASTER_KEY', 'B')
    expect(await differenceAfter('keys list')).toEqual({
      added: ['key'],
      dropped: ['key'],
      unchecked: [],
    })
    expectRefusal(await run('keys rewrap'), /Drop "key".*--yes/)
    expect((await run('keys rewrap --yes')).stdout).toContain('No other keyset was rewrapped')
    use('A')
    expectRefusal(await run('keys list'), /another secret/, 3)
    use('B', 'MASTER_KEY', 'PUBLIC')
    expect(await differenceAfter('keys rewrap')).toEqual({
      added: ['key'],
      dropped: [],
      unchecked: [],
    })
    expectRefusal(await run('keys rewrap'), /could not be shown to be the same/)
  })

  it('does not undo a rewrap that someone else makes while it compares the wrappers', async () => {
    const { run, write } = bare()
    await run('keys init')
    const exports = `const [real] = source.wrappers
let calls = 0
async function unwrap(...args) {
  if (++calls === 2) await (await openKeyset(source)).rewrap([real])
  return real.unwrap(...args)
}
export default { ...source, wrappers: [{ ...real, unwrap }] }`
    write('everseal.config.mjs', configOf({ exports }))
    expectRefusal(
      await run('keys rewrap --yes'),
      /Someone else rewrapped the keyset meanwhile\. /,
      4,
    )
  })

  it('shows a new fingerprint before it saves, where one is pinned', async () => {
    const { run, read, write, options } = bare()
    const { fingerprint } = JSON.parse((await run('keys init --json')).stdout)
    const stored = () => JSON.parse(read('keyset.json', 'utf8')).fingerprint
    write('everseal.config.mjs', configOf({ more: `fingerprint: '${fingerprint}'` }))
    expectRefusal(await run('keys rewrap --yes'), /pinned.*--force/)
    expect(stored()).toBe(fingerprint)
    const dialogue = [[ASKED, 'yes\n']]
    const { screen } = await onTerminal('everseal keys rewrap', { ...options, dialogue })
    expect(stored()).not.toBe(fingerprint)
    expect(screen.split(ASKED)[0]).toContain(`${fingerprint},${stored()}`)
  })
})
