// The example of a migration that is shared out through a queue.
import { fileURLToPath } from 'node:url'
import { expect, it, onTestFinished, vi } from 'vitest'
import { createKeyring, generateKey } from '../../src/index.js'
import { defineColumns, scan } from '../../src/jobs/index.js'
import { sh, start } from '../support/command.js'
import { openPostgres } from '../support/databases.js'
import { serverUrl } from '../support/servers.js'

const [postgres, redis] = [serverUrl('POSTGRES'), serverUrl('REDIS')]
const [current, old] = [generateKey({ id: 'new' }), generateKey({ id: 'old' })]
const under = (keys) =>
  defineColumns(createKeyring({ keys }), {
    users: { ssn: { bindRow: true }, email: { indexes: { email_index: {} } } },
    notes: { body: {} },
  })
const ids = Array.from({ length: 300 }, (_, i) => i + 1)

it.runIf(postgres && redis)(
  'finishes though a worker is killed',
  { timeout: 120_000 },
  async () => {
    const { run, url, close } = await openPostgres(postgres)
    onTestFinished(close)
    await run('CREATE TABLE users (id int PRIMARY KEY, ssn text, email text, email_index text)')
    await run('CREATE TABLE notes (id int PRIMARY KEY, body text)')
    const before = under(old)
    for (const id of ids) {
      const { ssn, email } = before.users
      await run('INSERT INTO users VALUES (?, ?, ?, ?)', [
        id,
        ssn.encryptSync(`ssn ${id}`, id),
        email.encryptSync(`email ${id}`),
        email.indexes.email_index.token(`email ${id}`),
      ])
      await run('INSERT INTO notes VALUES (?, ?)', [
        id,
        before.notes.body.encryptSync(`note ${id}`),
      ])
    }

    const cwd = fileURLToPath(new URL('../../examples/bullmq', import.meta.url))
    const env = {
      EVERSEAL_KEYS: `${current},${old}`,
      DATABASE_URL: url,
      REDIS_URL: redis,
      QUEUE: url.split('/').at(-1),
      ROWS_PER_JOB: '100',
      ROWS_PER_SECOND: '50',
      LOCK_MS: '2000',
    }
    expect((await sh('"$NODE" enqueue.js', { cwd, env })).stdout).toMatch(/8 jobs/)

    function startWorker() {
      const { child } = start('exec "$NODE" worker.js', { cwd, env })
      onTestFinished(() => child.kill('SIGKILL'))
      return child
    }
    const stale = async () => (await scan({ db: url, columns: under([current, old]) })).stale
    const patiently = { timeout: 100_000, interval: 200 }
    const doomed = startWorker()
    await vi.waitFor(async () => expect(await stale()).toBeLessThan(900), patiently)
    startWorker()
    doomed.kill('SIGKILL')
    await vi.waitFor(async () => expect(await stale()).toBe(0), patiently)

    const { users, notes } = under(current)
    const rows = await run('SELECT * FROM users JOIN notes USING (id) ORDER BY id')
    expect(
      rows.map(({ id, ssn, email, email_index, body }) => [
        users.ssn.decryptSync(ssn, id),
        users.email.decryptSync(email),
        email_index,
        notes.body.decryptSync(body),
      ]),
    ).toEqual(
      ids.map((id) => [
        `ssn ${id}`,
        `email ${id}`,
        users.email.indexes.email_index.token(`email ${id}`),
        `note ${id}`,
      ]),
    )
  },
)
