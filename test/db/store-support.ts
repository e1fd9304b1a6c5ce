// What the tests of the store share.
import { withStore } from '../../src/stores/open.js'

export const withTable = (db, table, columns, options, use) =>
  withStore(db, 'write', async (store) =>
    use(await store.table({ table }, columns, options), store),
  )

export const idsOf = (rows) => rows.map(({ key }) => Number(key[0]))

/** Changes that put `make(row)` in each row's first cell. */
export const changesOf = (rows, make = ({ key }) => `new ${key}`) =>
  rows.map((row) => ({
    key: row.key,
    before: row.cells,
    after: [make(row), ...row.cells.slice(1)],
  }))

export const codesOf = (results) => results.map((result) => result.code ?? result)
