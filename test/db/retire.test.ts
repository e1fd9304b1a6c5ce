import { randomBytes } from 'node:crypto'
import fc from 'fast-check'
import { afterEach, describe, expect, it, vi } from 'vitest'
import { sign } from '../../src/auth/index.js'
import { createKeyring, encryptSync, generateKey } from '../../src/index.js'
import { defineColumns, migrate, scan } from '../../src/jobs/index.js'
import { doorOf } from '../../src/keyring/door.js'
import { functionReader } from '../../src/legacy/index.js'
import { SqlInventory } from '../../src/stores/sql/inventory.js'
import { SqlStore, SqlTable } from '../../src/stores/sql/store.js'
import { DATABASES } from '../support/databases.js'
import { folderWith } from '../support/folder.js'
import { inBytes, inText } from './retire-forms.js'
import { columns, needsOf, openShop, PROVED, stray, unseenOf } from './retire-support.js'
import { current, keyring, old, times } from './support.js'

afterEach(() => vi.restoreAllMocks())

describe.each(DATABASES)('retiring a key on $name', ({ open, family, binary, isServer }) => {
  const [text, bytes] = family === 'mysql' ? ['longtext', 'longblob'] : ['text', binary]

  it('names all that needs the key, until nothing does', async () => {
    const { run, runAll, retire, report, connection: db } = await openShop(open)
    const tables = {
      people: {
        phone: { indexes: { phone_index: {} } },
        settings: { paths: ['secret'] },
        notes: {},
      },
    }
    const before = defineColumns(createKeyring({ keys: [old] }), tables).people
    const declared = { columns: defineColumns(keyring, tables) }
    const settings = await before.settings.encrypt({ secret: 's', other: [`see ${stray()}`] })
    await runAll(
      'CREATE TABLE people (id integer PRIMARY KEY, phone text, phone_index text, settings text, notes text, copy text)',
      'CREATE TABLE links (url text)',
      `INSERT INTO links VALUES ('/?s=${sign(createKeyring({ keys: [old] }), 'x')}'), ('/'), (NULL)`,
    )
    await run('INSERT INTO people VALUES (1, ?, ?, ?, ?, ?)', [
      await before.phone.encrypt('555'),
      before.phone.indexes.phone_index.token('555'),
      JSON.stringify(settings),
      `The token was ${stray()}`,
      `${stray()} ${stray()}`,
    ])
    const found = [
      'links.url signature 1',
      'people.copy envelope 1',
      'people.notes envelope 1',
      'people.settings envelope 1',
    ]
    expect(needsOf(await retire(declared))).toEqual(
      [
        ...found,
        'people.phone value 1',
        'people.phone_index index 1',
        'people.settings value 1',
      ].sort(),
    )

    await migrate({ db, ...declared, journal: folderWith().path('journal') })
    const migrated = await report(declared)
    expect(needsOf(migrated.retire)).toEqual(found)
    expect(migrated.unusedKeys).toEqual([])
    expect(migrated.retire.needs.find(({ table }) => table === 'links').message).toMatch(
      /^1 row of \w+\.links\.url holds a signature that needs the key\./,
    )

    await runAll('DELETE FROM links', 'UPDATE people SET settings = NULL, notes = NULL')
    await run('UPDATE people SET copy = ?', [encryptSync('x', current)])
    const last = await report(declared)
    expect(last.retire).toEqual(PROVED)
    expect(last.caveats.map(({ code }) => code)).toEqual([
      'OUTSIDE_DATABASE',
      'UNDECLARED_INDEXES',
      'DISGUISED_ENVELOPES',
      'LATER_WRITES',
    ])
    expect(await retire({ ...declared, db })).toEqual(PROVED)
  })

  it('finds an envelope in any form, at any place of a table without a key', async () => {
    const { run, retire } = await openShop(open)
    const raw = randomBytes(32)
    const declared = defineColumns(createKeyring({ keys: [current, old, raw] }), {
      users: { ssn: {} },
    })
    await run(`CREATE TABLE hay (n integer, t ${text}, b ${bytes})`)
    const straws = times(1100, (i) => `(${i}, 'straw ${encryptSync('x', current)}')`)
    await run(`INSERT INTO hay (n, t) VALUES ${straws.join(', ')}`)
    const hiding = fc.oneof(fc.tuple(fc.constant('t'), inText), fc.tuple(fc.constant('b'), inBytes))
    const places = fc.uniqueArray(fc.tuple(fc.nat(1099), hiding), {
      minLength: 1,
      maxLength: 40,
      size: 'max',
      selector: ([n]) => n,
    })
    await fc.assert(
      fc.asyncProperty(
        places,
        fc.constantFrom([old, 'old'], [raw, 'keys[2]']),
        async (all, [secret, name]) => {
          for (const [n, [column, hide]] of all) {
            const cell = hide(encryptSync('x', secret, { output: 'bytes' }))
            const storable =
              typeof cell === 'string' && cell.includes('\0') ? JSON.stringify(cell) : cell
            await run(`UPDATE hay SET ${column} = ? WHERE n = ?`, [storable, n])
          }
          const found = needsOf(await retire({ columns: declared, retire: name }))
          await run(`UPDATE hay SET t = NULL, b = NULL WHERE n IN (${all.map(([n]) => n)})`)
          const expected = ['b', 't']
            .map(
              (column) =>
                `hay.${column} envelope ${all.filter(([, [one]]) => one === column).length}`,
            )
            .filter((need) => !need.endsWith(' 0'))
          expect(found).toEqual(expected)
        },
      ),
      { seed: 11, numRuns: 8, endOnFailure: true },
    )
  })

  it('searches a large cell to its end', async () => {
    const { run, retire } = await openShop(open)
    await run(`CREATE TABLE files (t ${text}, b ${bytes})`)
    const filler = '.'.repeat(2 ** 23 - 10)
    await run('INSERT INTO files (t) VALUES (?)', [filler + stray()])
    await run('INSERT INTO files (b) VALUES (?)', [Buffer.from(`${filler}${stray()}`)])
    await run('INSERT INTO files (t) VALUES (?)', [stray()])
    expect(needsOf(await retire())).toEqual(['files.b envelope 1', 'files.t envelope 2'])
  })

  it('proves nothing of a part, of unreadable rows, or of no rows', async () => {
    const { run, retire } = await openShop(open)
    for (const part of [{ shard: { index: 0, count: 2 } }, { where: { id: 2 } }])
      expect(unseenOf(await retire(part))).toEqual(['PART_OF_TABLE'])
    await run('UPDATE users SET ssn = ?', [encryptSync('x', current)])
    expect(unseenOf(await retire())).toEqual(['UNREADABLE_ROWS'])
    await run('DELETE FROM users')
    expect(unseenOf(await retire())).toEqual(['EMPTY_TABLE'])
  })

  it('is not fooled by an envelope that moves to a table already read', async () => {
    const { runAll, retire, url, connection } = await openShop(open)
    await runAll('CREATE TABLE a (v text)', 'CREATE TABLE b (v text)')
    const { read } = SqlInventory.prototype
    let isMoved = false
    vi.spyOn(SqlInventory.prototype, 'read').mockImplementation(async function (relation, visit) {
      await read.call(this, relation, visit)
      if (!isMoved && /^[ab]$/.test(relation.place.table)) {
        isMoved = true
        const other = relation.place.table === 'a' ? 'b' : 'a'
        await runAll(
          `INSERT INTO ${relation.place.table} SELECT * FROM ${other}`,
          `DELETE FROM ${other}`,
        )
      }
    })
    for (const db of [url, connection].filter(Boolean)) {
      isMoved = false
      await runAll('DELETE FROM a', 'DELETE FROM b')
      await runAll(...['a', 'b'].map((table) => `INSERT INTO ${table} VALUES ('${stray()}')`))
      const found = await retire({ db })
      if (isServer || db === url)
        expect(needsOf(found)).toEqual(['a.v envelope 1', 'b.v envelope 1'])
      else expect(unseenOf(found)).toEqual(['CHANGED'])
    }
  })

  it('proves nothing if a table is created, emptied or altered meanwhile', async () => {
    const { runAll, retire } = await openShop(open)
    const changes = [
      ['CREATE TABLE later (v text)', 'INSERT INTO later SELECT v FROM notes', 'DELETE FROM notes'],
      ['UPDATE users SET spare = (SELECT v FROM notes)', 'ALTER TABLE notes DROP COLUMN v'],
      [
        'UPDATE users SET spare = (SELECT v FROM notes)',
        family === 'sqlite' ? 'DROP TABLE notes' : 'TRUNCATE notes',
      ],
    ]
    await runAll('ALTER TABLE users ADD spare text')
    const { page } = SqlTable.prototype
    for (const change of changes) {
      await runAll('DROP TABLE IF EXISTS notes', 'CREATE TABLE notes (n integer, v text)')
      await runAll(`INSERT INTO notes VALUES (1, '${stray()}')`, 'UPDATE users SET spare = NULL')
      vi.spyOn(SqlTable.prototype, 'page').mockImplementationOnce(async function (...given) {
        await runAll(...change)
        return page.apply(this, given)
      })
      expect(unseenOf(await retire()).join()).toMatch(/TABLE_CHANGED|READ_FAILED notes/)
    }
  })

  it('proves nothing if it read another number of rows than there are', async () => {
    const { runAll, retire } = await openShop(open)
    await runAll('CREATE TABLE notes (v text)', `INSERT INTO notes VALUES ('${stray()}'), ('')`)
    const { read } = SqlInventory.prototype
    vi.spyOn(SqlInventory.prototype, 'read').mockImplementation(function (relation, visit) {
      async function* rows() {
        for await (const batch of relation.rows()) yield batch.slice(1)
      }
      return read.call(this, { ...relation, rows }, visit)
    })
    expect(unseenOf(await retire())).toEqual(['COUNT_DIFFERS notes', 'COUNT_DIFFERS users'])
  })

  it('reports its progress, and stops on a signal', async () => {
    const { runAll, retire, connection: db } = await openShop(open)
    const rows = times(2500, () => `('${'.'.repeat(200)}')`)
    await runAll('CREATE TABLE notes (v text)', `INSERT INTO notes VALUES ${rows}`)
    const onProgress = vi.fn()
    expect(await retire({ onProgress })).toEqual(PROVED)
    expect(onProgress).toHaveBeenLastCalledWith(
      expect.objectContaining({ rows: 2502, totalRows: 2502 }),
    )

    const stop = new AbortController()
    const stopInNotes = ({ table }) => table === 'notes' && stop.abort(new Error('Enough'))
    await expect(retire({ db, signal: stop.signal, onProgress: stopInNotes })).rejects.toThrow(
      'Enough',
    )
    expect(await retire({ db })).toEqual(PROVED)
  })
})

describe('the key to retire', () => {
  const { open } = DATABASES[0]
  const withKeys = (...keys) => defineColumns(createKeyring({ keys }), { users: { ssn: {} } })
  function withReader(decrypt) {
    const legacy = [
      functionReader({ format: 'ours', authenticated: true, matches: () => true, decrypt }),
    ]
    return { columns: defineColumns(keyring, { users: { ssn: { legacy } } }) }
  }

  it('must be in the keyring, and not the one that writes', async () => {
    const { run, retire } = await openShop(open)
    expect(await retire({ retire: 'keys[1]' })).toEqual({ ...PROVED, keyId: 'keys[1]' })
    for (const name of ['new', 'keys[0]'])
      expect(unseenOf(await retire({ retire: name }))).toEqual(['KEY_WRITES'])
    for (const name of ['Old', 'keys[2]'])
      expect(unseenOf(await retire({ retire: name }))).toEqual(['UNKNOWN_KEY'])

    const raw = randomBytes(32)
    const twice = withKeys({ id: 'named', key: raw }, raw, current)
    expect(unseenOf(await retire({ columns: twice, retire: 'keys[1]' }))).toEqual(['KEY_WRITES'])

    await run(`CREATE TABLE notes AS SELECT '${stray()}' AS v`)
    expect(await retire({ columns: withKeys(current) })).toMatchObject({
      needs: [{ table: 'notes', rows: 1 }],
      unseen: [{ code: 'UNKNOWN_KEY' }],
    })
  })

  it("can be needed by the metadata of another key's envelope", async () => {
    const { run, retire } = await openShop(open)
    const options = { context: 'users.ssn', metadata: { wrapped: stray() } }
    await run('UPDATE users SET ssn = ?', [encryptSync('x', current, options)])
    expect(needsOf(await retire())).toEqual(['users.ssn envelope 1'])
  })

  it("can be needed inside another tenant's value", async () => {
    const { run, retire } = await openShop(open)
    const theirs = encryptSync('x', generateKey({ id: 'theirs' }), { metadata: { was: stray() } })
    await run('INSERT INTO users VALUES (2, ?)', [theirs])
    expect(needsOf(await retire({ where: { id: 1 } }))).toEqual(['users.ssn envelope 1'])
  })

  it('can be needed before a leaf, or by what a reader passes over', async () => {
    const { run, retire } = await openShop(open)
    const withSsn = (ssn) => ({ columns: defineColumns(keyring, { users: { ssn } }) })
    const inDocument = withSsn({ paths: ['z'] })
    const document = inDocument.columns.users.ssn.encryptSync({ a: stray(), z: 'z' })
    await run('UPDATE users SET ssn = ?', [JSON.stringify(document)])
    expect(needsOf(await retire(inDocument))).toEqual(['users.ssn envelope 1'])

    await run('UPDATE users SET ssn = ?', [`ours ${stray()}`])
    expect(needsOf(await retire(withReader(() => 'x')))).toEqual(['users.ssn envelope 1'])
  })

  it('is not proved unused by a value that could be read only once', async () => {
    const { run, retire } = await openShop(open)
    await run("UPDATE users SET ssn = 'ours'")
    const decrypt = vi.fn().mockResolvedValueOnce('x').mockRejectedValue(new Error('Down'))
    expect(unseenOf(await retire(withReader(decrypt)))).toEqual(['UNREADABLE_ROWS'])
  })

  it('is not proved unused if the keys change meanwhile', async () => {
    const { retire } = await openShop(open)
    const own = createKeyring({ keys: [current, old] })
    const onProgress = () => doorOf(own).replaceKeys([current, old, randomBytes(32)])
    const found = await retire({ columns: defineColumns(own, { users: { ssn: {} } }), onProgress })
    expect(unseenOf(found)).toEqual(['KEYS_CHANGED'])
  })

  it('is not proved unused by a filter that skips a table', async () => {
    const { run, retire } = await openShop(open)
    await run('CREATE TABLE staff (id integer PRIMARY KEY, ssn text)')
    const both = defineColumns(keyring, { users: { ssn: {} }, staff: { ssn: {} } })
    const found = await retire({ columns: both, where: { users: { id: 1 } } })
    expect(unseenOf(found)).toEqual(['PART_OF_TABLE'])
  })

  it('is not proved unused by a table that came and went around the snapshot', async () => {
    const { runAll, retire } = await openShop(open)
    await runAll(`CREATE TABLE notes AS SELECT '${stray()}' AS v`)
    const { snapshot } = SqlStore.prototype
    vi.spyOn(SqlStore.prototype, 'snapshot').mockImplementation(async function (...given) {
      await runAll('CREATE TABLE brief AS SELECT * FROM notes', 'DELETE FROM notes')
      const result = await snapshot.apply(this, given)
      await runAll('INSERT INTO notes SELECT * FROM brief', 'DROP TABLE brief')
      return result
    })
    expect(unseenOf(await retire())).toEqual(['TABLE_CHANGED brief'])
  })

  it('is given by name, and only with declared columns', async () => {
    const db = 'sqlite:never-opened.db'
    for (const retire of [old, '', 1, null, ['old'], 'keys[-1]']) {
      const error = await scan({ db, columns, retire }).catch((thrown) => thrown)
      expect(error).toMatchObject({
        code: 'INVALID_ARGUMENT',
        message: expect.stringMatching(/^retire/),
      })
      expect(error.message).not.toContain(old)
    }
    await expect(
      scan({ db, keyring, table: 't', column: 'c', retire: 'old' }),
    ).rejects.toMatchObject({
      code: 'INVALID_ARGUMENT',
    })
  })
})
