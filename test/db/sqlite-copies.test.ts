// Two copies of SQLite in one process cannot see each other's locks.
import { existsSync, writeFileSync } from 'node:fs'
import { expect, it, onTestFinished } from 'vitest'
import { generateKey } from '../../src/index.js'
import { keyWrapper, sqlStore } from '../../src/keys/index.js'
import { create, open } from '../keys/support.js'
import { connect, TARGETS } from '../orm/sequelize/versions.js'
import { folderWith } from '../support/folder.js'

it.each(TARGETS.filter(({ name }) => name === 'SQLite'))(
  "leaves alone a file that Sequelize's driver has open",
  async (target) => {
    const { path } = folderWith()
    const sourceIn = (file) => ({ store: sqlStore(`sqlite:${path(file)}`), wrappers })
    const wrappers = [keyWrapper(generateKey())]
    const sequelize = connect(target, { url: `sqlite:${path('shop.db')}` })
    onTestFinished(() => sequelize.close())
    for (const sql of ['PRAGMA journal_mode = WAL', 'CREATE TABLE users (id)'])
      await sequelize.query(sql)

    await expect(create(sourceIn('shop.db'))).rejects.toMatchObject({ code: 'UNSUPPORTED' })
    expect(existsSync(path('shop.db-wal'))).toBe(true)

    writeFileSync(path('keys.db'), '')
    await create(sourceIn('keys.db'))
    const opened = await Promise.all([1, 2, 3].map(() => open(sourceIn('keys.db'))))
    expect(opened.map(({ revision }) => revision)).toEqual([1, 1, 1])
  },
)
