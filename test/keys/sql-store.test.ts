import { afterAll, beforeAll, describe } from 'vitest'
import { sqlStore } from '../../src/keys/index.js'
import { DATABASES } from '../support/databases.js'
import { keepsTheContract } from './store-contract.js'

let tables = 0
const newTable = () => `keysets_${++tables}`

describe.each(DATABASES)('$name', ({ name, open }) => {
  let database: Awaited<ReturnType<typeof open>>
  beforeAll(async () => {
    database = await open()
  }, 60_000)
  afterAll(() => database.close())

  describe('by its connection', () => {
    keepsTheContract(() => sqlStore(database.connection, { table: newTable() }))
  })
  describe.skipIf(name === 'PGlite')('by its URL', () => {
    keepsTheContract(() => sqlStore(async () => database.url, { table: newTable() }))
  })
})
