import { describe, expect, it } from 'vitest'
import { defineColumns, migrate, undo } from '../../src/jobs/index.js'
import { createTable, DATABASES } from '../support/databases.js'
import { folderWith } from '../support/folder.js'
import { rejects } from '../support/helpers.js'
import { job, keyring, underNew, useDatabase } from './support.js'

const refuses = (options) => rejects(undo(options), 'INVALID_ARGUMENT', /No row matches/)

describe.each(DATABASES)('the column that an undo picks on $name', ({ open, family, isServer }) => {
  const database = useDatabase(open)

  it('is never another that holds the same plaintext', async () => {
    const sealed = underNew('same')
    const more = ", w varchar(200) DEFAULT 'same'"
    const { table, target, read } = await createTable(database, [sealed], { more })
    const journal = folderWith().path('journal')
    await migrate({ ...target, ...job, toPlaintext: true, journal })
    await refuses({ ...target, column: 'w', keyring, journal })
    await database.run(`ALTER TABLE ${table} RENAME COLUMN v TO was`)
    await refuses({ ...target, column: 'w', keyring, journal })
    await database.run(`ALTER TABLE ${table} RENAME COLUMN was TO v`)
    await undo({ ...target, keyring, journal })
    expect([await read(), await read('w')]).toEqual([[sealed], ['same']])
  })

  it('may be a copy that holds the same envelopes', async () => {
    const { table, target, read } = await createTable(database, ['a'], { more: ', w text' })
    const journal = folderWith().path('journal')
    await migrate({ ...target, ...job, journal })
    await database.run(`UPDATE ${table} SET w = v`)
    await undo({ ...target, column: 'w', keyring, journal })
    expect(await read('w')).toEqual(['a'])
  })

  it.runIf(family === 'postgres')('is in another schema only once its own has gone', async () => {
    const db = database.connection
    const journal = folderWith().path('journal')
    const jobOf = (...schemas) => {
      const tables = schemas.map((schema) => [`${schema}.t`, { v: {} }])
      return { db, journal, columns: defineColumns(keyring, Object.fromEntries(tables)) }
    }
    const sealed = jobOf('a').columns['a.t'].v.encryptSync('1')
    for (const [schema, value] of Object.entries({ a: sealed, b: '1' })) {
      await database.runAll(
        `CREATE SCHEMA ${schema}`,
        `CREATE TABLE ${schema}.t (id int PRIMARY KEY, v text)`,
        `INSERT INTO ${schema}.t VALUES (1, '${value}')`,
      )
    }
    await migrate({ ...jobOf('a'), toPlaintext: true })
    await refuses(jobOf('b'))
    if (isServer)
      await refuses({ db: `${database.url}?schema=b`, table: 't', column: 'v', keyring, journal })
    await database.run('ALTER TABLE a.t ALTER v TYPE int USING v::int')
    await refuses(jobOf('b'))
    await database.runAll('ALTER TABLE a.t ALTER v TYPE text', 'ALTER SCHEMA a RENAME TO c')
    await refuses(jobOf('b', 'c'))
    await undo(jobOf('c'))
    expect(await database.run('SELECT b.t.v AS b, c.t.v AS c FROM b.t, c.t')).toEqual([
      { b: '1', c: sealed },
    ])
  })
})
