// What the tests of declared columns share.
import { randomUUID } from 'node:crypto'
import { createKeyring } from '../../src/index.js'
import { defineColumns } from '../../src/jobs/index.js'
import { folderWith } from '../support/folder.js'
import { bytesOf } from '../support/helpers.js'
import { current, keyring, old } from './support.js'

const [newOnly, oldOnly] = [current, old].map((key) => createKeyring({ keys: [key] }))

export const newJournal = () => folderWith().path('journal')
export const caveatCodes = ({ caveats }) => caveats.map(({ code }) => code)
export const failuresOf = ({ columns }) =>
  columns.flatMap(({ failures }) =>
    failures.map(({ column, key, code }) => `${column} ${key} ${code}`),
  )

/**
 * A table with an `id`, the columns of `sql`, and a declaration of them. `before` and `after` are its
 * fields under the old key alone and the new key alone.
 */
export async function declaredTable(database, sql, definitions, prefix = '') {
  const table = `${prefix}t_${randomUUID().slice(0, 8)}`
  await database.run(`CREATE TABLE ${table} (id integer PRIMARY KEY, ${sql})`)
  const declared = { [table]: definitions }
  let lastId = 0
  return {
    table,
    declared,
    job: { db: database.connection, columns: defineColumns(keyring, declared) },
    before: defineColumns(oldOnly, declared)[table],
    after: defineColumns(newOnly, declared)[table],
    /** Each row has a cell for every column but the `id`, which counts from 1. */
    async insert(...rows) {
      await database.run(
        `INSERT INTO ${table} VALUES ${rows.map((row) => `(?, ${row.map(() => '?')})`)}`,
        rows.flatMap((row) => [++lastId, ...row]),
      )
    },
    read: async (column) =>
      (await database.run(`SELECT ${column} AS x FROM ${table} ORDER BY id`)).map(({ x }) =>
        x instanceof Uint8Array ? bytesOf(x) : x,
      ),
  }
}

/** One job for the tables of several. */
export function jobOf(...tables) {
  const declared = Object.assign({}, ...tables.map((table) => table.declared))
  return { db: tables[0].job.db, columns: defineColumns(keyring, declared) }
}
