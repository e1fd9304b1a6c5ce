import Sqlite from 'better-sqlite3'
import { afterEach, beforeEach, describe, expect, it } from 'vitest'
import { createKeyring, generateKey } from '../../src/index.js'
import { defineColumns } from '../../src/jobs/index.js'
import { configOf, projectWith } from '../cli/project.js'
import { onTerminal, sh } from '../support/command.js'
import { DATABASES } from '../support/databases.js'
import { widestText } from './plan-support.js'

const [current, old] = [generateKey({ id: 'new' }), generateKey({ id: 'old' })]
const ROTATED = { EVERSEAL_KEYS: `${current},${old}` }
const TABLES = {
  users: { ssn: { bindRow: true }, phone: { indexes: { phone_index: { normalize: 'digits' } } } },
  cards: { pan: {} },
}
const fieldsOf = (key) => defineColumns(createKeyring({ keys: key }), TABLES)

describe.each(DATABASES.filter(({ name }) => name !== 'PGlite'))(
  'the declared form on $name',
  ({ name, open, isServer, family }) => {
    const text = widestText(family)
    let database = {}
    beforeEach(async () => {
      database = await open()
    })
    afterEach(() => database.close())

    const read = async (table, column) =>
      (await database.run(`SELECT ${column} AS x FROM ${table} ORDER BY id`)).map(({ x }) => x)
    const sealed = async (table, column) =>
      (await read(table, column)).map((cell) => cell?.startsWith('EVSL') ?? null)
    const projectFor = (tables) =>
      projectWith({
        '.env': `DATABASE_URL=${database.url}\nEVERSEAL_KEYS=${old}\n`,
        'everseal.config.mjs': configOf(JSON.stringify(tables)),
      })

    async function shop({ cards = 2, index = ', phone_index varchar(64)' } = {}) {
      await database.run(
        `CREATE TABLE users (id integer PRIMARY KEY, team varchar(9), ssn ${text}, phone ${text}${index})`,
      )
      await database.run(
        `CREATE TABLE cards (id integer PRIMARY KEY, team varchar(9), pan ${text})`,
      )
      await database.run(`INSERT INTO users (id, team, ssn, phone)
        VALUES (1, 'a', 'one', '555-1'), (2, NULL, 'two', NULL), (3, 'NULL', 'three', '555-3')`)
      const rows = Array.from(
        { length: cards },
        (_, i) => `(${i + 1}, '${'ab'[i % 2]}', 'card ${i}')`,
      )
      await database.run(`INSERT INTO cards VALUES ${rows}`)
      return projectFor(TABLES)
    }

    /** The text has each of the report's caveats, line by line. */
    async function expectSameCaveats(run, line, env) {
      const { stdout } = await run(line, env)
      const { caveats } = JSON.parse((await run(`${line} --json`, env)).stdout)
      expect(caveats).not.toEqual([])
      const notes = stdout.trimEnd().split('Notes:')[1].split('\n- ').slice(1)
      expect(notes.sort()).toEqual(caveats.map(({ message }) => message).sort())
    }

    it.runIf(isServer)('widens a column in which longer values would not fit', async () => {
      await database.run('CREATE TABLE t (id integer PRIMARY KEY, v varchar(120))')
      await database.run("INSERT INTO t VALUES (1, 'short')")
      expect(await projectFor({ t: { v: {} } }).run('plan --sql')).toMatchObject({
        code: 0,
        stdout: expect.stringMatching(/^-- In t: Widen "v".*\nALTER TABLE .*text.*;\n$/),
        stderr: expect.stringContaining('a value near its width of 120 will not fit'),
      })
    })

    it('plans, encrypts, rotates and retires a key', async () => {
      const { run } = await shop({ index: '' })
      expect((await run('plan')).stdout).toMatch(
        /^Database .*^users\.phone +3 +1 +- +- +2 +- +\d+ +2 steps$.*Not ready.*^1\. users: Add the column/ms,
      )
      const script = await run('plan --sql')
      const { statements, caveats } = JSON.parse((await run('plan --json')).stdout)
      expect(script).toMatchObject({
        code: 0,
        stdout: `${statements.join('\n')}\n`,
        stderr: `Notes:\n${caveats.map(({ message }) => `- ${message}\n`).join('')}`,
      })
      for (const statement of statements) await database.run(statement)
      expect((await run('plan')).stdout).toContain('Ready to migrate 7 values.')
      expect((await run('plan --sql')).stdout).toBe('')

      expect([(await run('scan')).code, (await run('scan --check')).code]).toEqual([0, 1])
      expect(await run('migrate')).toMatchObject({
        code: 2,
        stderr: expect.stringContaining('--journal'),
      })
      const { stdout } = await run('migrate --journal j')
      expect(stdout).toMatch(
        /^users\.phone +3 +1 +- +2 +-$.*^3 columns: 7 values migrated, 0 failed/ms,
      )
      expect(stdout.match(/The old values/g)).toHaveLength(1)
      expect(stdout).toMatch(/^ {4}[A-Z].*users.*;\n(.*;\n)* {4}[A-Z].*cards.*;$/m)
      expect((await run('scan --check')).code).toBe(0)

      expect((await run('scan --check --table cards --column pan', ROTATED)).code).toBe(1)
      expect(await run('scan --retire old', ROTATED)).toMatchObject({
        code: 1,
        stdout: expect.stringMatching(
          /users\.phone_index hold an index token.*Keep the key "old"/s,
        ),
      })
      await database.run('CREATE TABLE audit (id integer PRIMARY KEY, entry text)')
      await database.run('INSERT INTO audit SELECT id, pan FROM cards')
      expect((await run('migrate', ROTATED)).code).toBe(0)
      const { users } = fieldsOf(current)
      expect(users.ssn.decryptSync((await read('users', 'ssn'))[1], 2)).toBe('two')
      expect((await read('users', 'phone_index'))[0]).toBe(
        users.phone.indexes.phone_index.token('5551'),
      )

      expect(await run('scan --retire old', ROTATED)).toMatchObject({
        code: 1,
        stdout: expect.stringContaining('audit.entry hold an undeclared envelope'),
      })
      await database.run('DELETE FROM audit')
      expect(await run('scan --retire old', ROTATED)).toMatchObject({
        code: 0,
        stdout: expect.stringContaining('Proved: nothing in this database needs the key "old".'),
      })
      expect((await run('scan --retire odl', ROTATED)).code).toBe(1)

      const backwards = { EVERSEAL_KEYS: `${old},${current}` }
      expect((await run('migrate', backwards)).stderr).toContain('--allow-older-key')
      expect((await run('migrate --allow-older-key', backwards)).code).toBe(0)
    })

    it('undoes, and fails where it restores nothing', async () => {
      const { run } = await shop()
      await run('migrate --journal j')
      expect(await run('migrate --undo j')).toMatchObject({
        code: 0,
        stdout: expect.stringMatching(/^users\.ssn +3 +- +- +-$.*7 values restored/ms),
      })
      expect(await read('users', 'ssn')).toEqual(['one', 'two', 'three'])
      await run('migrate --journal k')
      await run('migrate', ROTATED)
      for (const form of ['', '--table cards --column pan']) {
        expect(await run(`migrate --undo k ${form}`, ROTATED)).toMatchObject({
          code: 1,
          stdout: expect.stringContaining('Nothing was restored.'),
          stderr: expect.stringContaining('row 2: It has changed since'),
        })
      }
    })

    it('takes only the rows that --where picks', async () => {
      const { run } = await shop()
      const state = async (flags) => {
        expect((await run(`migrate --journal j ${flags}`)).code).toBe(0)
        return [...(await sealed('users', 'ssn')), ...(await sealed('cards', 'pan'))]
          .map(Number)
          .join('')
      }
      expect(await state('--where team=NULL')).toBe('01000')
      expect(await state("--where 'users.team=\\NULL' --where users.id=3")).toBe('01100')
      expect(await state('--where cards.team=a')).toBe('01110')
      expect(
        await state(
          '--table cards --column pan --context cards.pan --legacy plaintext --where id=2',
        ),
      ).toBe('01111')
      for (const flags of [
        'user.id=1',
        'users.id=1 --where team=a',
        'id=1 --where id=2',
        'id',
        'no=1',
      ])
        expect((await run(`migrate --journal j --where ${flags}`)).code).toBe(2)
      expect(await state('--where team=a')).toBe('11111')
    })

    it('decrypts for good only with consent', async () => {
      const { run, options } = await shop()
      await run('migrate --journal j')
      const answer = (keys, flags = '') =>
        onTerminal(`everseal migrate --to-plaintext ${flags}`, {
          cwd: options.cwd,
          dialogue: [['go on: ', keys]],
        })
      expect(await run('migrate --to-plaintext <<< yes')).toMatchObject({
        code: 2,
        stderr: expect.stringContaining('--yes'),
      })
      const place = database.url.split('/').at(-1)
      expect(await answer('y\r')).toEqual({
        code: 2,
        screen: expect.stringMatching(
          new RegExp(`${place}.*users.ssn.*users.phone.*cards.pan`, 's'),
        ),
      })
      expect((await answer('\x04')).code).toBe(2)
      expect((await run('migrate --to-plaintext --dry-run')).stdout).toContain(
        '7 values to decrypt',
      )
      expect(await sealed('cards', 'pan')).toEqual([true, true])

      expect((await answer('yes\r', '--table cards --column pan --context cards.pan')).code).toBe(0)
      expect(await read('cards', 'pan')).toEqual(['card 0', 'card 1'])
      expect((await run('migrate --to-plaintext --yes')).stdout).toContain('5 values decrypted')
      expect(await read('users', 'phone')).toEqual(['555-1', null, '555-3'])
    })

    it('stops at a side effect, and replaces foreign tokens, as it is told', async () => {
      const { run } = await shop()
      const kind = name === 'SQLite' ? 'VIRTUAL' : 'STORED'
      await database.run(
        `ALTER TABLE cards ADD ending text GENERATED ALWAYS AS (substr(pan, 6)) ${kind}`,
      )
      expect((await run('plan')).stdout).toMatch(/^cards\.pan .* consent$/m)
      expect(await run('migrate --journal j')).toMatchObject({
        code: 2,
        stderr: expect.stringMatching(/cards\.ending.*--allow-side-effects/),
      })
      expect((await run('migrate --journal j --allow-side-effects')).code).toBe(0)
      await database.run(`UPDATE users SET phone_index = '${'0'.repeat(64)}' WHERE id = 1`)
      expect(await run('migrate --allow-side-effects')).toMatchObject({
        code: 1,
        stderr: expect.stringMatching(/^users\.phone, row 1: .*--index-rebuild/),
      })
      expect((await run('migrate --allow-side-effects --index-rebuild')).code).toBe(0)
    })

    it('names the row that a duplicate collides with', async () => {
      await database.run('CREATE TABLE t (id integer PRIMARY KEY, v varchar(200) UNIQUE)')
      const tables = { t: { v: { deterministic: true } } }
      const values = [old, current].map((keys) =>
        defineColumns(createKeyring({ keys }), tables).t.v.encryptSync('x'),
      )
      await database.run('INSERT INTO t VALUES (1, ?), (2, ?)', values)
      expect(await projectFor(tables).run('migrate', ROTATED)).toMatchObject({
        code: 1,
        stderr: expect.stringMatching(/^t\.v, row 1: .* The other is row 2\. \[DUPLICATE\]\n$/),
      })
    })

    it.runIf(isServer)('says that it waits for a locked row, and goes on without it', async () => {
      const { options } = await shop()
      const holder = await database.connect()
      await holder.query('BEGIN')
      await holder.query('SELECT id FROM users WHERE id = 2 FOR UPDATE')
      const result = await sh('everseal migrate --journal j --lock-timeout 0.2', options)
      await holder.end()
      expect(result).toMatchObject({
        code: 1,
        stderr: expect.stringMatching(
          /^Waiting for row 2 of users.*\nusers\.ssn, row 2: .*\[LOCKED\]\n$/,
        ),
      })
      expect(await sealed('users', 'ssn')).toEqual([true, false, true])
    })

    describe.runIf(name === 'SQLite')('in its output', () => {
      it('has the same caveats in text and in JSON', async () => {
        const { run } = await shop()
        await expectSameCaveats(run, 'plan')
        await expectSameCaveats(run, 'migrate --dry-run')
        await run('migrate --journal j')
        const one = '--table cards --column pan'
        await expectSameCaveats(run, `migrate ${one} --context cards.pan --dry-run`, ROTATED)
        await run('migrate', ROTATED)
        for (const line of ['scan', 'scan --retire old', `scan ${one}`, 'migrate --undo j'])
          await expectSameCaveats(run, line, ROTATED)
      })

      it('shows a few failures of each kind, and gives a file all of them', async () => {
        const { run, options } = await shop({ cards: 50 })
        await database.run("UPDATE cards SET pan = 'EVSLcut'")
        const { code, stderr } = await run('scan')
        expect([code, stderr.match(/^cards\.pan, row \d+: /gm).length]).toEqual([1, 3])
        expect(stderr).toContain('cards.pan: 47 more rows failed with MALFORMED.')
        expect((await sh('everseal scan 2> all >&-; wc -l < all', options)).stdout.trim()).toBe(
          '50',
        )
        expect((await run('scan --table cards --column pan')).stderr.match(/^row /gm)).toHaveLength(
          50,
        )
      })

      it('has one progress bar over all the tables', async () => {
        const { options } = await shop({ cards: 27 })
        const { screen } = await onTerminal('everseal migrate --journal j --rate 10', options)
        expect(screen).toMatch(/\] 76% {2}23 rows .* left {2}cards.*32 values migrated/s)
      })

      it('puts what has no statement into comments, and fails for a missing table', async () => {
        await database.run('CREATE TABLE t (id integer PRIMARY KEY, v text CHECK (length(v) < 9))')
        expect(
          await projectFor({ t: { v: {} }, 'no\nsuch': { v: {} } }).run('plan --sql'),
        ).toMatchObject({
          code: 1,
          stdout: expect.stringMatching(
            /^-- Not planned.*no table.*\n-- By hand, in t: .*check.*\n$/,
          ),
        })
      })
    })
  },
)

it('changes determinism only with consent', async () => {
  const { run, options } = projectWith({}, { EVERSEAL_KEYS: old, DATABASE_URL: 'sqlite:a.db' })
  const db = new Sqlite(`${options.cwd}/a.db`).exec(
    'CREATE TABLE t (id integer PRIMARY KEY, v text)',
  )
  db.prepare('INSERT INTO t (v) VALUES (?)').run(createKeyring({ keys: old }).encryptSync('x'))
  db.close()
  const line = 'migrate --table t --column v --no-context --suite 6'
  expect((await run(line)).stderr).toContain('--allow-determinism-change')
  expect((await run(`${line} --allow-determinism-change`)).stdout).toContain('1 migrated')
})
