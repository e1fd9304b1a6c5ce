// What the tests of scan and migrate share.
import { afterAll, beforeAll } from 'vitest'
import { createKeyring, encryptSync, generateKey } from '../../src/index.js'
import { legacyReader } from '../../src/legacy/index.js'

export const [current, old] = [generateKey({ id: 'new' }), generateKey({ id: 'old' })]
export const context = 'users.ssn'
export const keyring = createKeyring({
  keys: [current, old],
  legacy: [legacyReader('plaintext', { allowUnauthenticated: true })],
})
export const job = { keyring, context }

export const underOld = (value, options) => encryptSync(value, old, { context, ...options })
export const underNew = (value) => keyring.encryptSync(value, { context })
export const times = (count, make) => Array.from({ length: count }, (_, i) => make(i))

/** A database for the enclosing `describe`. It is filled in before the first test. */
export function useDatabase(open) {
  const database = {}
  beforeAll(async () => void Object.assign(database, await open()))
  afterAll(() => database.close())
  database.runAll = async (...statements) => {
    for (const sql of statements) await database.run(sql)
  }
  return database
}
