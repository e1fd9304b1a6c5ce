import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { createTable, DATABASES } from '../support/databases.js'
import { codesOf, withTable } from './store-support.js'
import { useDatabase } from './support.js'

const POSTGRES = DATABASES.filter(({ family }) => family === 'postgres')

describe.each(POSTGRES)('swapping by version on $name', ({ open, isServer }) => {
  const database = useDatabase(open)
  const tableOf = (options) => createTable(database, ['a', 'b'], { more: ', w text', ...options })

  /** Reads the rows, lets `meanwhile` happen, and writes `value` to them. */
  const swapAround = (table, meanwhile, { value = 'new', db = database.connection } = {}) =>
    withTable(db, table, ['v', 'w'], { withVersions: true, lockTimeoutMs: 0 }, async (opened) => {
      const rows = await opened.page({}, 9)
      expect(rows.map(({ version }) => typeof version)).toEqual(rows.map(() => 'string'))
      await meanwhile()
      const changes = rows.map(({ key, cells, version }) => ({
        key,
        version,
        before: cells,
        after: [value, cells[1]],
      }))
      return codesOf(await opened.swap(changes))
    })

  const lowering = (table) => `CREATE FUNCTION ${table}() RETURNS trigger LANGUAGE plpgsql
    AS $$BEGIN UPDATE ${table} SET v = lower(v) WHERE v <> lower(v); RETURN NULL; END$$`

  async function session() {
    const client = await database.connect()
    onTestFinished(() => client.end())
    return client
  }

  it.each(
    ['', null, '-', ';', 'é'.repeat(3000), 'EVSLa-_', 'EVSL;-', 'EVSLé', 'EVSL\\\n'].map(
      (value, i) => [i, value],
    ),
  )('writes value %i to a single row', async (_, value) => {
    const { table, read } = await createTable(database, ['a'], { more: ', w text' })
    expect(await swapAround(table, () => {}, { value })).toEqual(['written'])
    expect(await read()).toEqual([value])
  })

  it.runIf(isServer)('takes one statement, even if a foreign key refers to the rows', async () => {
    const { table, read } = await tableOf()
    await database.run(`CREATE TABLE ${table}_child (id int REFERENCES ${table} ON UPDATE CASCADE)`)
    const db = await session()
    const query = vi.spyOn(db, 'query')
    expect(await swapAround(table, () => query.mockClear(), { db })).toEqual(['written', 'written'])
    expect(query.mock.calls.filter(([sql]) => sql.includes(table))).toHaveLength(1)
    expect(await read()).toEqual(['new', 'new'])
  })

  it.each([
    ["UPDATE $ SET v = 'theirs' WHERE id = 1", 'changed', ['theirs', 'new']],
    ["UPDATE $ SET w = 'token' WHERE id = 1", 'changed', ['a', 'new']],
    ['UPDATE $ SET v = v WHERE id = 1', 'written', ['new', 'new']],
    ['DELETE FROM $ WHERE id = 1', 'changed', ['new']],
    ['VACUUM FULL $', 'written', ['new', 'new']],
  ])('goes by the cells after %s', async (sql, first, values) => {
    const { table, read } = await tableOf()
    const meanwhile = () => database.run(sql.replace('$', table))
    expect(await swapAround(table, meanwhile)).toEqual([first, 'written'])
    expect(await read()).toEqual(values)
  })

  it('does not write to another column that has been given the name', async () => {
    const { table, read } = await tableOf({ more: ", w text, next text DEFAULT 'theirs'" })
    const rename = () =>
      database.runAll(`ALTER TABLE ${table} DROP v`, `ALTER TABLE ${table} RENAME next TO v`)
    expect(await swapAround(table, rename)).toEqual(['changed', 'changed'])
    expect(await read()).toEqual(['theirs', 'theirs'])
  })

  it('rolls back a value that the column cuts', async () => {
    const { table, read } = await tableOf({ v: 'varchar(3)' })
    const results = await swapAround(table, () => {}, { value: 'new  ' })
    expect([results, await read()]).toEqual([
      ['DATABASE_ERROR', 'DATABASE_ERROR'],
      ['a', 'b'],
    ])
  })

  it('sees what a trigger that was added meanwhile does after the update', async () => {
    const { table, read } = await tableOf()
    const add = () =>
      database.runAll(
        lowering(table),
        `CREATE TRIGGER later AFTER UPDATE ON ${table} FOR EACH ROW EXECUTE FUNCTION ${table}()`,
      )
    const results = await swapAround(table, add, { value: 'NEW' })
    expect([results, await read()]).toEqual([
      ['DATABASE_ERROR', 'DATABASE_ERROR'],
      ['a', 'b'],
    ])
  })

  it.each([
    'CREATE RULE told AS ON UPDATE TO $ DO ALSO NOTIFY told',
    'ALTER TABLE $ ADD UNIQUE (v), ADD FOREIGN KEY (w) REFERENCES $ (v) ON UPDATE CASCADE',
  ])('gives no versions after %s', async (sql) => {
    const { table } = await tableOf()
    await database.run(sql.replaceAll('$', table))
    const rows = await withTable(
      database.connection,
      table,
      ['v'],
      { withVersions: true },
      (opened) => opened.page({}, 9),
    )
    expect(rows.map(({ version }) => version)).toEqual([undefined, undefined])
  })

  it.runIf(isServer)('gives no versions where a transaction could miss a new trigger', async () => {
    const { table } = await tableOf()
    const db = await session()
    await db.query("SET default_transaction_isolation = 'repeatable read'")
    const rows = await withTable(db, table, ['v'], { withVersions: true }, (one) => one.page({}, 9))
    expect(rows.map(({ version }) => version)).toEqual([undefined, undefined])
  })

  it.runIf(isServer)('gives way to a lock, and writes the other rows', async () => {
    const { table, read } = await tableOf()
    const holder = await session()
    const lock = () => holder.query(`BEGIN; UPDATE ${table} SET v = 'theirs' WHERE id = 2`)
    expect(await swapAround(table, lock)).toEqual(['written', 'LOCKED'])
    await holder.query('COMMIT')
    expect(await read()).toEqual(['new', 'theirs'])
  })
})
