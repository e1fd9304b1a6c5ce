// What earlier releases stored must open, be found and be undone for good.
import { describe, expect, it, onTestFinished } from 'vitest'
import { createKeyring, generateKey } from '../../src/index.js'
import { defineColumns, migrate, undo } from '../../src/jobs/index.js'
import { DATABASES } from '../support/databases.js'
import { folderWith } from '../support/folder.js'
import { bytesOf, readVectors } from '../support/helpers.js'
import { useDatabase } from './support.js'

const [journals, fields] = [readVectors('journals.json'), readVectors('declared-fields.json')]
const toCell = (cell) => (cell?.hex === undefined ? cell : bytesOf(cell.hex, 'hex'))
const toJson = (cell) =>
  cell instanceof Uint8Array ? { hex: Buffer.from(cell).toString('hex') } : cell

it.each(fields.cases)('a field of $definition reads and finds $value', (vector) => {
  const { definition, rowKey, stored, token } = vector
  const value = definition.type === 'date' ? new Date(vector.value) : toCell(vector.value)
  const field = defineColumns(createKeyring({ keys: [fields.key] }), { t: { c: definition } }).t.c
  expect(field.decryptSync(toCell(stored), rowKey)).toEqual(value)
  expect(field.indexes.i?.token(value)).toBe(token)
  if (definition.deterministic) expect(field.tokens(value)[0]).toEqual(toCell(stored))
})

describe.each(DATABASES.filter(({ family }) => family !== 'mysql'))('on $name', (server) => {
  const database = useDatabase(server.open)
  const keyring = createKeyring({ keys: [generateKey(), ...journals.keys] })
  const rows = async () =>
    (await database.run('SELECT * FROM users ORDER BY id')).map((row) =>
      Object.values(row).map(toJson),
    )

  const cases = journals.cases.filter(({ family }) => family === server.family)
  describe.each(cases)('a journal of version $version, $name,', (vector) => {
    const columns = defineColumns(keyring, { users: vector.columns })

    async function migrated() {
      await database.run(`CREATE TABLE users (${vector.definition})`)
      onTestFinished(() => database.run('DROP TABLE users'))
      for (const row of vector.after)
        await database.run(`INSERT INTO users VALUES (${row.map(() => '?')})`, row.map(toCell))
      const journal = folderWith({ journal: vector.journal.join('\n') }).path('journal')
      return { db: database.connection, journal }
    }

    const FORMS = {
      'all at once': async (job) => (await undo({ ...job, columns })).restored,
      async 'column by column'(job) {
        let restored = 0
        for (const column of Object.keys(vector.columns))
          restored += (await undo({ ...job, keyring, table: 'users', column })).restored
        return restored
      },
    }

    it.each(Object.keys(FORMS))('is undone %s', async (form) => {
      expect(await FORMS[form](await migrated())).toBe(vector.restored)
      expect(await rows()).toEqual(vector.before)
    })

    it.each(vector.isWayOut ? [] : Object.keys(FORMS))(
      'is undone %s after a rotation has added to it',
      async (form) => {
        const job = await migrated()
        expect(await migrate({ ...job, columns })).toMatchObject({
          migrated: vector.restored,
          failed: 0,
        })
        expect(await FORMS[form](job)).toBe(2 * vector.restored)
        expect(await rows()).toEqual(vector.before)
      },
    )
  })
})
