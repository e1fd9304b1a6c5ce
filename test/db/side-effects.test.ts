import { existsSync } from 'node:fs'
import { describe, expect, it } from 'vitest'
import { adviceOf } from '../../src/errors.js'
import { migrate, plan } from '../../src/jobs/index.js'
import { createTable, DATABASES } from '../support/databases.js'
import { folderWith } from '../support/folder.js'
import { planning } from './plan-support.js'
import { job, useDatabase } from './support.js'

const effectsOf = (report) =>
  report.columns.flatMap(({ sideEffects }) =>
    sideEffects.map(({ kind, name }) => `${kind} ${name}`),
  )

describe.each(DATABASES)('side effects on $name', ({ open, family, name }) => {
  const database = useDatabase(open)
  const { jobOf, planOf } = planning(database)
  const newJournal = () => folderWith().path('journal')

  async function referenced(action) {
    const parent = await createTable(database, ['a@b'], { v: 'varchar(200) UNIQUE' })
    const more = `, FOREIGN KEY (v) REFERENCES ${parent.table} (v) ON UPDATE ${action}`
    return { parent, child: await createTable(database, ['a@b'], { v: 'varchar(200)', more }) }
  }

  const actions = ['CASCADE', 'SET NULL', ...(family === 'mysql' ? [] : ['SET DEFAULT'])]
  it.each(actions)('stops for ON UPDATE %s before any table is written', async (action) => {
    const first = await createTable(database, ['harmless'])
    const { parent, child } = await referenced(action)
    const journal = newJournal()
    const declared = jobOf({ [first.table]: { v: {} }, [parent.table]: { v: {} } })
    for (const options of [declared, { ...job, ...parent.target }]) {
      const error = await migrate({ ...options, journal }).catch((thrown) => thrown)
      expect(error.code).toBe('INVALID_ARGUMENT')
      expect(error.message).toContain(`"${child.table}" has ON UPDATE ${action}`)
      expect(adviceOf(error).remedy).toBe('allow side effects')
      const { caveats } = await migrate({ ...options, dryRun: true })
      expect(caveats.map(({ code }) => code)).toContain('DESTROYS_DATA')
    }
    const all = [await first.read(), await parent.read(), await child.read()]
    expect(all).toEqual([['harmless'], ['a@b'], ['a@b']])
    expect(existsSync(journal)).toBe(false)

    const report = await migrate({ ...declared, journal, allowSideEffects: true })
    expect(report).toMatchObject({ migrated: 2, failed: 0 })
    expect(report.caveats.map(({ code }) => code)).toContain('DESTROYS_DATA')
    expect(await child.read()).toEqual(action === 'CASCADE' ? await parent.read() : [null])
  })

  it('sees no harm in a foreign key that only refuses, or that is its own', async () => {
    const { parent } = await referenced('RESTRICT')
    const { child } = await referenced('CASCADE')
    expect(
      effectsOf(await planOf({ [parent.table]: { v: {} }, [child.table]: { v: {} } })),
    ).toEqual([])
  })

  const storages = ['STORED', ...(family === 'postgres' ? [] : ['VIRTUAL'])]
  it.each(storages)('stops for a %s generated column', async (storage) => {
    const more = `, lower integer, low text GENERATED ALWAYS AS (CASE WHEN length('"') = 1 THEN replace(lower(v), '"', '') END) ${storage},
      other integer GENERATED ALWAYS AS (lower + length('v')) ${storage}`
    const { table, read } = await createTable(database, ['A'], { more })
    const options = jobOf({ [table]: { v: {} } })
    const report = await plan(options)
    expect([report.ready, effectsOf(report)]).toEqual([false, ['generated column low']])
    expect((await plan({ ...options, allowSideEffects: true })).ready).toBe(true)
    await expect(migrate({ ...options, journal: newJournal() })).rejects.toThrow(`"${table}.low"`)
    expect(await read('low')).toEqual(['a'])
  })

  it.runIf(family !== 'postgres')('follows one generated column to the next', async () => {
    const more = ', a text AS (lower(v)) VIRTUAL, b text AS (upper(a)) VIRTUAL'
    const { table } = await createTable(database, [], { more })
    expect(effectsOf(await planOf({ [table]: { v: {} } }))).toEqual([
      'generated column a',
      'generated column b',
    ])
  })

  it('says what becomes of uniqueness and of case, in the run that first encrypts', async () => {
    const caseless = { sqlite: 'text COLLATE NOCASE', postgres: 'citext', mysql: 'text' }[family]
    if (family === 'postgres') await database.run('CREATE EXTENSION citext')
    const { table, target } = await createTable(database, ['a'], {
      v: 'varchar(200) UNIQUE',
      more: `, w ${caseless}`,
    })
    await database.run(`UPDATE ${table} SET w = 'b'`)
    const codesOf = async (options) =>
      (await migrate(options)).caveats
        .map(({ code }) => code)
        .filter((code) => /UNIQUE|CASE/.test(code))
    expect(await codesOf({ ...job, ...target, dryRun: true })).toEqual(['NOT_UNIQUE'])
    const declared = jobOf({ [table]: { v: {}, w: { deterministic: true } } })
    for (const options of [{ dryRun: true }, { journal: newJournal() }])
      expect(await codesOf({ ...declared, ...options })).toEqual(['NOT_UNIQUE', 'IGNORES_CASE'])
    for (const options of [{}, { toPlaintext: true }])
      expect(await codesOf({ ...declared, ...options })).toEqual([])
  })

  it("counts what depends on an index's column", async () => {
    const more = ', token text, start text GENERATED ALWAYS AS (substr(token, 1, 2)) STORED'
    const { target } = await createTable(database, ['a'], { more })
    const options = { ...job, ...target, index: { column: 'token' }, journal: newJournal() }
    await expect(migrate(options)).rejects.toThrow(/\.start"/)
  })

  it('names triggers, rules, timestamps and expression indexes, and goes on', async () => {
    const stamp = family === 'mysql' ? ' ON UPDATE current_timestamp' : ''
    const more = `, w varchar(9), at timestamp DEFAULT '2020-01-01 00:00:00'${stamp}`
    const { table, target, read } = await createTable(database, ['a'], { v: 'varchar(200)', more })
    const body = {
      postgres: 'EXECUTE FUNCTION suppress_redundant_updates_trigger()',
      mysql: 'SET @seen = 1',
      sqlite: 'BEGIN SELECT 1; END',
    }[family]
    const trigger = (name, event) =>
      `CREATE TRIGGER ${name} BEFORE ${event} ON ${table} FOR EACH ROW ${body}`
    await database.runAll(trigger('touch', 'UPDATE'), trigger('born', 'INSERT'))
    if (family !== 'mysql') await database.run(trigger('elsewhere', 'UPDATE OF w'))
    if (name !== 'MariaDB') {
      await database.runAll(
        `CREATE INDEX lowered ON ${table} ((lower(v)))`,
        `CREATE INDEX plain ON ${table} (v DESC, (lower(w)))`,
      )
    }
    if (family === 'postgres')
      await database.run(`CREATE RULE tell AS ON UPDATE TO ${table} DO ALSO NOTIFY changed`)
    const expected = {
      postgres: ['expression index lowered', 'rule tell', 'trigger touch'],
      mysql: [
        'timestamp at',
        ...(name === 'MySQL' ? ['expression index lowered'] : []),
        'trigger touch',
      ],
      sqlite: ['expression index lowered', 'trigger touch'],
    }[family]
    const planned = await planOf({ [table]: { v: {} } })
    expect([planned.ready, effectsOf(planned)]).toEqual([true, expected])

    const stamps = await read('at')
    for (const options of [{ dryRun: true }, { journal: newJournal() }]) {
      const { migrated, caveats } = await migrate({ ...job, ...target, ...options })
      expect(migrated).toBe(1)
      expect(caveats.filter(({ code }) => code === 'SIDE_EFFECT')).toHaveLength(expected.length)
    }
    expect(await read('at')).toEqual(stamps)
  })
})
