import Cryptr from 'cryptr'
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest'
import { createKeyring, generateKey } from '../../src/index.js'
import { createBlindIndex } from '../../src/jobs/index.js'
import { onTerminal, sh, start } from '../support/command.js'
import { createTable, DATABASES } from '../support/databases.js'
import { folderWith } from '../support/folder.js'

const [current, old] = [generateKey({ id: 'new' }), generateKey({ id: 'old' })]
const [before, after] = [old, current].map((key) => createKeyring({ keys: [key] }))
const _keyring = createKeyring({ keys: [current, old] })
const context = 'users.ssn'
const times = (count, make) => Array.from({ length: count }, (_, i) => make(i))
const oldRows = (count) => times(count, (i) => before.encryptSync(`${i}`, { context }))
const opened = (rows) => rows.map((row) => after.decryptSync(row, { context }))

describe.each(DATABASES.filter(({ name }) => name !== 'PGlite'))(
  'the command on $name',
  ({ name, open, isServer }) => {
    let database = {}
    beforeAll(async () => {
      database = await open()
    })
    afterAll(() => database.close())

    async function prepare(values, options) {
      const table = await createTable(database, values, options)
      const folder = folderWith()
      const env = {
        EVERSEAL_KEYS: `${current},${old}`,
        DATABASE_URL: database.url,
        OLD: 'an old password',
      }
      const flags = `--table ${table.table} --column v`
      const hasBegun = async () =>
        expect((await table.read()).some((row) => row.startsWith('EVSLAQUDbmV3'))).toBe(true)
      return {
        ...table,
        flags,
        options: { cwd: folder.root, env },
        untilBegun: () => vi.waitFor(hasBegun, 60_000),
      }
    }

    it('scans, migrates and undoes', async () => {
      const values = [new Cryptr('an old password').encrypt('Ann'), 'Bob', ...oldRows(1), 'EVSLcut']
      const { flags, options, read } = await prepare(values, { more: ', i text' })
      const legacy = '--legacy cryptr --legacy-secret-env OLD --legacy plaintext'
      const run = (rest) => sh(`everseal ${rest} ${flags} ${legacy}`, options)

      const census = await run('scan')
      expect(census).toMatchObject({
        code: 1,
        stderr: expect.stringMatching(/^row 4: .*\[MALFORMED\]\n$/),
      })
      expect(census.stdout).toMatch(
        /^everseal +5 +old +1$.*4 rows: 0 NULL, 3 to migrate, 1 unreadable/ms,
      )
      for (const [rest, message] of [
        ['', /--no-context/],
        ['--context a --no-context', /not both/],
        [`--context ${context}`, /--journal/],
        ['--no-context --shard 1/1', /--shard/],
      ]) {
        expect(await run(`migrate ${rest}`)).toMatchObject({
          code: 2,
          stderr: expect.stringMatching(message),
        })
      }
      expect(await read()).toEqual(values)

      const result = await run(
        `migrate --context ${context} --journal j --index-column i --index-normalize lowercase --json`,
      )
      expect([result.code, JSON.parse(result.stdout)]).toMatchObject([
        1,
        { migrated: 3, failures: [{ key: ['4'] }] },
      ])
      expect(opened((await read()).slice(0, 3))).toEqual(['Ann', 'Bob', '0'])
      expect((await read('i'))[0]).toBe(createBlindIndex(after, context).token('ann'))
      expect((await run('migrate --undo j --bind-row')).code).toBe(2)
      expect(await run('migrate --undo j')).toMatchObject({
        code: 0,
        stdout: expect.stringMatching(/^3 restored/),
      })
      expect(await read()).toEqual(values)
    })

    it('says which key can be retired, after shards have run side by side', async () => {
      const { flags, options } = await prepare(oldRows(300))
      const shards = [0, 1].map((i) =>
        sh(
          `everseal migrate ${flags} --from-context ${context} --no-context --bind-row --shard ${i}/2`,
          options,
        ),
      )
      expect((await Promise.all(shards)).map(({ code }) => code)).toEqual([0, 0])
      expect((await sh(`everseal scan ${flags} --no-context --bind-row`, options)).stdout).toMatch(
        /0 to migrate, 0 unreadable.\nNo row of this column needs: old\./,
      )
    })

    it('names what it worked on, and says why it has no proof', async () => {
      const { table, flags, options } = await prepare([])
      const run = async (rest) => (await sh(`everseal ${rest} ${flags}`, options)).stdout
      const report = JSON.parse(await run('scan --json'))
      expect(report).toMatchObject({ table, column: 'v', noProof: { code: 'EMPTY_TABLE' } })
      const place = `Database ${report.database}, schema ${report.schema}, table ${table}, column v.`
      expect(await run('scan')).toContain('does not prove any key unused. The table is empty.')
      for (const rest of ['scan', 'migrate --no-context --journal j', 'migrate --undo j'])
        expect(await run(rest)).toContain(place)
    })

    it('loses no write of a busy application', async () => {
      const { flags, options, read, set } = await prepare(oldRows(200))
      const expected = times(200, String)
      let isDone = false
      const migration = sh(
        `everseal migrate ${flags} --context ${context} --rate 100`,
        options,
      ).finally(() => {
        isDone = true
      })
      for (let turn = 0; !isDone; turn++) {
        const i = (turn * 37) % 200
        expected[i] = `write ${turn}`
        await set(i + 1, after.encryptSync(expected[i], { context }))
        await new Promise((resolve) => setTimeout(resolve, 2))
      }
      expect((await migration).code).toBe(0)
      expect(opened(await read())).toEqual(expected)
    })

    it.each(['kill -9', ...(isServer ? ['a dropped connection'] : [])])(
      'finishes the job after %s',
      async (mishap) => {
        const values = times(1000, (i) => `value ${i}`)
        const { flags, options, read, untilBegun } = await prepare(values)
        const command = `migrate ${flags} --context ${context} --legacy plaintext --journal j --json`
        const { child, done } = start(
          `exec "$NODE" "$BIN" ${command} --rate 20 --batch-size 5`,
          options,
        )
        await untilBegun()
        if (mishap === 'kill -9') child.kill('SIGKILL')
        else await database.dropOtherConnections()
        expect(await done).toMatchObject(
          mishap === 'kill -9'
            ? { signal: 'SIGKILL' }
            : { code: 4, stderr: expect.stringContaining('DATABASE_ERROR') },
        )

        const again = async () => JSON.parse((await sh(`everseal ${command}`, options)).stdout)
        const second = await again()
        expect([second.current > 0, second.migrated > 0, second.failed]).toEqual([true, true, 0])
        expect(opened(await read())).toEqual(values)
        expect(await again()).toMatchObject({ migrated: 0, current: 1000 })
        await sh(`everseal migrate ${flags} --undo j`, options)
        expect(await read()).toEqual(values)
      },
    )

    it.runIf(name === 'SQLite')('shows progress on a terminal', async () => {
      const { flags, options } = await prepare(oldRows(30))
      const { screen } = await onTerminal(
        `everseal migrate ${flags} --context ${context} --rate 10`,
        options,
      )
      expect(screen).toMatch(/\] \d+% {2}\d+ rows {2}\d+ rows\/s {2}0:0\d left.*30 migrated/s)
    })

    it.runIf(isServer)('never prints the password', async () => {
      for (const password of ['hunter2', 'hun%74er2', 'hun/ter2', 'hun#ter2', 'hun@ter2']) {
        const url = database.url.replace(/\/\/\w+@/, `//nobody:${password}@`)
        for (const flags of [`--db '${url}'`, `'--dbb=${url}'`, `--db '${url}' '${url}'`]) {
          const { code, stdout, stderr } = await sh(`everseal scan ${flags} --table t --column v`)
          expect(code).toBeGreaterThan(1)
          expect(stdout + stderr).not.toMatch(/hun|ter2/)
        }
      }
    })
  },
)

it('does not create a SQLite file that is missing', async () => {
  const { root, list } = folderWith()
  const result = await sh(
    'everseal migrate --db sqlite:typo.db --table t --column v --no-context',
    { cwd: root, env: { EVERSEAL_KEYS: current } },
  )
  expect([result.code, list()]).toEqual([4, []])
})
