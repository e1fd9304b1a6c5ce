// What the tests of retiring a key share.
import { expect, onTestFinished } from 'vitest'
import { encryptSync } from '../../src/index.js'
import { defineColumns, scan } from '../../src/jobs/index.js'
import { keyring, old } from './support.js'

export const columns = defineColumns(keyring, { users: { ssn: {} } })
export const stray = () => encryptSync('x', old)
export const PROVED = { keyId: 'old', proved: true, needs: [], unseen: [] }

/** A database of the test's own, whose one declared row is under the new key. */
export async function openShop(open) {
  const database = await open()
  onTestFinished(() => database.close())
  const runAll = async (...statements) => {
    for (const sql of statements) await database.run(sql)
  }
  await runAll(
    'CREATE TABLE users (id integer PRIMARY KEY, ssn text)',
    `INSERT INTO users VALUES (1, '${await columns.users.ssn.encrypt('1')}')`,
  )
  const report = (options) =>
    scan({ db: database.url ?? database.connection, columns, retire: 'old', ...options })
  return { ...database, runAll, report, retire: async (options) => (await report(options)).retire }
}

/** Each need as `table.column kind rows`. There must be no other obstacle. */
export function needsOf({ proved, needs, unseen }) {
  expect({ proved, unseen }).toEqual({ proved: needs.length === 0, unseen: [] })
  return needs.map(({ table, column, kind, rows }) => `${table}.${column} ${kind} ${rows}`).sort()
}

/** Each obstacle as `CODE table`. */
export function unseenOf({ proved, unseen }) {
  expect(proved).toBe(false)
  return unseen.map(({ code, table }) => [code, table].join(' ').trim()).sort()
}
