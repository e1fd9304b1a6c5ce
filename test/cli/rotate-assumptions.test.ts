// What a rotation must not take on trust: clocks, open transactions, and that the store keeps its keys.
import { describe, expect, it, vi } from 'vitest'
import { inspect } from '../../src/index.js'
import { defineColumns, scan } from '../../src/jobs/index.js'
import { start } from '../support/command.js'
import { DATABASES } from '../support/databases.js'
import { expectRefusal, shop } from './keyset-project.js'

const SERVERS = DATABASES.filter(({ isServer }) => isServer)
const DAY = 86_400_000

/** The environment of a host whose clock is wrong by so much. */
function clockOffBy(ms) {
  const code = `const Real = Date
    globalThis.Date = class extends Real {
      constructor(...given) { super(...(given.length > 0 ? given : [Real.now() + ${ms}])) }
      static now() { return Real.now() + ${ms} }
    }`
  return { NODE_OPTIONS: `--import=data:text/javascript;base64,${btoa(code)}` }
}

function inBackground(line, { options }) {
  const { child, done } = start(`exec "$NODE" "$BIN" ${line}`, options)
  let said = ''
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (said += text))
  return { child, done, says: (pattern) => vi.waitUntil(() => pattern.exec(said), 50_000) }
}

describe('clocks', () => {
  it.each([-60 * DAY, 60 * DAY])(
    'rotate waits two intervals for a key dated %i ms off',
    async (offset) => {
      const project = await shop({ refreshMs: 600_000 })
      expect((await project.runUnconfirmed('keys add --id k002', clockOffBy(offset))).code).toBe(0)
      const { child, done, says } = inBackground(
        `rotate --yes --confirm-names '${project.names}'`,
        project,
      )
      const [, until] = await says(/2\/7 Waiting until (\S+)/)
      child.kill()
      await done
      expect(Math.round((Date.parse(until) - Date.now()) / 600_000)).toBe(2)
      expect(await project.states()).toEqual(['k001 primary', 'k002 staged'])
    },
  )

  it.each(SERVERS)("the other commands go by $name's clock", async (on) => {
    const { runUnconfirmed: run, keyset } = await shop({ on, refreshMs: 600_000 })
    await run('keys add --id k002', clockOffBy(-DAY))
    await keyset.refresh()
    expect(Math.round((keyset.keys[1].created - Date.now()) / DAY)).toBeCloseTo(0)
    expectRefusal(await run('keys promote k002', clockOffBy(DAY)), /may not have the key/)
    await keyset.promote('k002', { force: true })
    await keyset.disable('k001')
    expectRefusal(
      await run('keys destroy k001 --yes', clockOffBy(DAY)),
      /may write with an earlier key/,
    )
  })
})

it('scan proves nothing while other processes may still write with the key', async () => {
  const { keyset, database } = await shop({ refreshMs: 600_000, rows: 0 })
  const columns = defineColumns(keyset.keyring, { users: { note: {} } })
  const later = (ms) => vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + ms })
  const retire = async () => (await scan({ db: database.url, columns, retire: 'k001' })).retire
  await keyset.add({ id: 'k002' })
  try {
    later(1_200_000)
    await keyset.promote('k002')
    await database.run('INSERT INTO users (id, note) VALUES (1, ?)', [
      columns.users.note.encryptSync(''),
    ])
    expect(await retire()).toMatchObject({ proved: false, unseen: [{ code: 'OTHERS_MAY_WRITE' }] })
    later(1_200_000)
    expect(await retire()).toMatchObject({ proved: true })
  } finally {
    vi.useRealTimers()
  }
})

it.each(SERVERS)('rotate and keys destroy outwait an import on $name', async (on) => {
  const project = await shop({ on })
  const { database, users, json, states } = project
  const importer = await database.connect()
  const [early, late] = [101, 102].map(
    (id) =>
      `INSERT INTO users (id, email) VALUES (${id}, '${users.email.encryptSync(`${id}@example.com`)}')`,
  )
  try {
    for (const sql of ['BEGIN', early]) await importer.query(sql)
    const { done, says } = inBackground('rotate --id k002', project)
    await says(/Waiting for open transactions to end: session \d+/)
    await importer.query('COMMIT')
    expect(await done).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/maxStaleMs to\s+100.*keys export/s),
    })
    const rows = await database.run('SELECT email FROM users')
    expect(rows.map(({ email }) => inspect(email).keyId)).toEqual(Array(4).fill('k002'))

    for (const sql of ['BEGIN', late]) await importer.query(sql)
    expect(await json('keys destroy k001 --yes --transaction-timeout 0.1', 1)).toMatchObject({
      destroyed: false,
      retire: { unseen: [{ code: 'OPEN_TRANSACTION' }] },
    })
    expect(await states()).toEqual(['k001 disabled', 'k002 primary'])
  } finally {
    await importer.end()
  }
})

it.each(SERVERS.filter(({ family }) => family === 'mysql'))(
  'a user with rights on its database alone can rotate on $name',
  async (on) => {
    const { runUnconfirmed, database, states } = await shop({ on })
    const name = new URL(database.url).pathname.slice(1)
    for (const sql of [`CREATE USER ${name}`, `GRANT ALL ON ${name}.* TO ${name}`])
      await database.run(sql)
    const run = (line) =>
      runUnconfirmed(line, { DATABASE_URL: database.url.replace('root@', `${name}@`) })
    expect(await run('rotate --id k002')).toMatchObject({ code: 0, stderr: '' })
    const { stdout } = await run('scan --retire k001')
    expect(stdout).toMatch(on.name === 'MySQL' ? /REPLICATION\s+CLIENT/ : /Proved/)
    expect(await run('keys destroy k001 --yes')).toMatchObject({ code: 0, stderr: '' })
    expect(await states()).toEqual(['k001 destroyed', 'k002 primary'])
  },
)

it('keys export saves what keys restore puts back', async () => {
  const { run, json, read, write, mode, keyset, states } = await shop()
  const backup = read('keyset.json', 'utf8')
  await keyset.promote(await keyset.add({ id: 'k002' }), { force: true })
  const latest = read('keyset.json', 'utf8')
  expect((await run('keys export')).stdout).toBe(latest)
  expect((await run('keys export -o saved.json')).stdout).toMatch(/^Revision 3/)
  expect([read('saved.json', 'utf8'), mode('saved.json')]).toEqual([latest, 0o600])
  expectRefusal(await run('keys export -o saved.json'), /--force/)
  expect(await json('keys restore saved.json')).toMatchObject({ restored: false, revision: 3 })

  write('keyset.json', backup)
  write('saved.json', Buffer.from(`\ufeff${latest.replaceAll('\n', '\r\n')}`, 'utf16le'))
  expect((await run('keys restore saved.json')).stdout).toMatch(/was restored.*"k002", as staged/s)
  expect(await states()).toEqual(['k001 primary', 'k002 staged'])

  write('wrong.json', 'evsk.secret')
  const { code, stderr } = await run('keys restore wrong.json')
  expect([code, stderr]).toEqual([
    1,
    expect.stringMatching(/saved keyset cannot be restored.*MALFORMED/),
  ])
  expect(stderr).not.toContain('secret')
})
