import { randomBytes } from 'node:crypto'
import Cryptr from 'cryptr'
import mysql from 'mysql2/promise'
import pg from 'pg'
import { expect } from 'vitest'
import { createField } from '../../src/columns/field.js'
import { createKeyring, generateKey } from '../../src/index.js'
import { legacyReader } from '../../src/legacy/index.js'
import { serverUrl } from '../support/servers.js'

const [OLD, NEW] = [generateKey({ id: 'old' }), generateKey({ id: 'new' })]
export const KEYS = { old: OLD, new: NEW }
export const keyring = createKeyring({ keys: [NEW, OLD] })
const CRYPTR = { pbkdf2Iterations: 10 }
const legacy = [legacyReader('cryptr', { secret: 'old password', ...CRYPTR })]

export const before = createKeyring({ keys: [OLD] })
export const during = createKeyring({ keys: [NEW, OLD], legacy })
export const legacyBlob = (text) => new Cryptr('old password', CRYPTR).encrypt(text)

export const fieldsOf = (keyring) => ({
  ssn: createField(keyring, 'users.ssn'),
  email: createField(keyring, 'users.email', { deterministic: true }),
  card: createField(keyring, 'users.card', { deterministic: true, output: 'bytes' }),
  profile: createField(keyring, 'users.profile'),
  body: createField(keyring, 'posts.body'),
})

export const PROFILE = { born: new Date(0), tags: new Set(['a']), points: 2n ** 70n, list: [1] }

export const refusal = (message) =>
  expect.objectContaining({ code: 'INVALID_ARGUMENT', message: expect.stringMatching(message) })

export const tablesFor = (kind) => [
  `CREATE TABLE users (id integer PRIMARY KEY, name text, ssn text, email text,
    card ${kind === 'POSTGRES' ? 'bytea' : 'blob'}, profile text)`,
  'CREATE TABLE posts (id integer PRIMARY KEY, author integer, body text)',
]

/** A new database on a server. */
export async function createDatabase(kind) {
  const name = `everseal_orm_${randomBytes(6).toString('hex')}`
  const url = new URL(serverUrl(kind))
  const admin =
    kind === 'POSTGRES' ? new pg.Pool({ connectionString: url.href }) : mysql.createPool(url.href)
  await admin.query(`CREATE DATABASE ${name}`)
  url.pathname = name
  return {
    url: url.href,
    async drop() {
      await admin.query(`DROP DATABASE ${name}`)
      await admin.end()
    },
  }
}

export const mapValues = (object, map) =>
  Object.fromEntries(Object.entries(object).map(([key, value]) => [key, map(value, key)]))

/** For a harness's ways whose results are the driver's, which a twin need not share. */
export const withoutResults = (ways) =>
  mapValues(ways, (way) => way && (async (...given) => void (await way(...given))))

/** The first variant is the filter as it was given. */
export const variantOf = ({ form = 0 }, variants) => variants[form % variants.length]

/** Renders a filter once, so that the twin gets the very objects that the adapter had. */
export function remembered(render) {
  const known = new WeakMap()
  return (filter) => known.get(filter) ?? known.set(filter, render(filter)).get(filter)
}
