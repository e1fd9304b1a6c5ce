// The command on MongoDB, from plaintext to a retired key.
import Cryptr from 'cryptr'
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest'
import { generateKey } from '../../src/index.js'
import { start } from '../support/command.js'
import {
  bytesOf,
  MONGODB,
  openMongo,
  PATIENTLY,
  runAsMongosh,
  startReplicaSet,
} from '../support/mongodb.js'
import { projectWith } from './project.js'

const CONFIG = `import { defineColumns } from 'everseal/db'
import { defineKeyset, keyWrapper, mongoStore } from 'everseal/keys'
import { legacyReader } from 'everseal/legacy'
export const keyset = defineKeyset({
  store: mongoStore(() => process.env.DATABASE_URL),
  wrappers: [keyWrapper(() => process.env.MASTER_KEY)],
  refreshMs: 50,
})
const legacy = process.env.STRICT ? [] : [legacyReader('plaintext', { allowUnauthenticated: true })]
export default defineColumns(keyset.keyring, {
  users: { 'cards.*.number': { legacy, bindRow: true, indexes: { 'cards.*.token': {} } } },
})`

let set: Awaited<ReturnType<typeof startReplicaSet>>
const SHORT_TRANSACTIONS = ['--setParameter', 'transactionLifetimeLimitSeconds=3']
beforeAll(async () => (set = MONGODB && (await startReplicaSet(1, SHORT_TRANSACTIONS))))
afterAll(() => set?.stop())

async function shop(url, count) {
  const { db, url: DATABASE_URL } = await openMongo(url)
  const users = db.collection('users')
  await users.insertMany(
    Array.from({ length: count }, (_, i) => ({ org: { id: i }, cards: [{ number: `card ${i}` }] })),
  )
  const project = projectWith(
    { 'everseal.config.mjs': CONFIG },
    { DATABASE_URL, MASTER_KEY: generateKey() },
  )
  async function run(line, env) {
    const { code, stdout, stderr } = await project.run(line, env)
    expect(code, stdout + stderr).toBe(0)
    return stdout
  }
  expect(await run('keys init')).not.toMatch(/table/)
  return { db, users, run, options: project.options }
}

it.each([
  ['mongodb://me:hunter2@127.0.0.1:99999/shop', 'Unable to parse'],
  ['mongodb://me:hunter2/shop', 'Unable to parse'],
  ['mongodb://me:hunter2:x@127.0.0.1/shop', 'unescaped characters'],
  ['mongodb://me:hunter2@127.0.0.1/a.b', 'Database names'],
  ['postgres://me:hunter2@127.0.0.1:99999/shop', 'Invalid URL'],
])('says what is wrong with %s', async (DATABASE_URL, cause) => {
  const { run } = projectWith({}, { DATABASE_URL, EVERSEAL_KEYS: generateKey() })
  const { stderr } = await run('scan --table users --column email')
  expect(stderr).toMatch(new RegExp(`${cause}.*Correct the URL`))
  expect(stderr).not.toMatch(/hunter2|again/)
})

describe.skipIf(!MONGODB)('the command on MongoDB', () => {
  it('plans, migrates, rotates and enforces', async () => {
    const { db, users, run } = await shop(MONGODB, 3)
    await runAsMongosh(db, [await run('plan --sql')])
    expect(await run('plan')).toMatch(/^Database everseal_\w+ on 127.*Ready to migrate 3 values/s)
    expect(
      JSON.parse(await run('migrate --journal j --where users.org.id=1 --json')),
    ).toMatchObject({ migrated: 1 })
    await run('migrate --journal j')
    expect(JSON.parse(await run('rotate --yes --json'))).toMatchObject({ done: true })
    const script = await run('plan --sql', { STRICT: 'yes' })
    expect(script).toMatch(/^\/\/ In users: /)
    await runAsMongosh(db, [script])
    await expect(users.insertOne({ cards: [{ number: 'x' }] })).rejects.toMatchObject({ code: 121 })
  })

  it('identifies an old format', async () => {
    const { db, url } = await openMongo()
    const old = new Cryptr('an old password')
    await db.collection('users').insertOne({ notes: ['one note', 'another'].map(old.encrypt) })
    const { run } = projectWith({}, { DATABASE_URL: url, OLD: 'an old password' })
    const { stdout, stderr } = await run(
      "identify --table users --column 'notes.*' --legacy-secret-env OLD",
    )
    expect(stdout, stderr).toContain("legacyReader('cryptr'")
  })

  it.each([
    ['a standalone server', () => MONGODB],
    ['a replica set', () => set.url],
  ])('loses nothing when it is killed, on %s', async (_, urlOf) => {
    const { users, run, options } = await shop(urlOf(), 1500)
    const plain = await bytesOf(users)
    const sealed = () => users.countDocuments({ 'cards.number': /^EVSL/ })
    for (const least of [1, 300]) {
      const { child, done } = start(
        'everseal migrate --journal j --batch-size 20 --rate 500',
        options,
      )
      await vi.waitUntil(async () => (await sealed()) >= least, { ...PATIENTLY, interval: 5 })
      process.kill(-child.pid, 'SIGKILL')
      await done
    }
    expect(await sealed()).toBeLessThan(1500)
    await run('migrate --journal j')
    expect(await sealed()).toBe(1500)
    await run('migrate --undo j')
    expect(await bytesOf(users)).toEqual(plain)
  })
})
