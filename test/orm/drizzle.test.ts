import { PGlite } from '@electric-sql/pglite'
import Database from 'better-sqlite3'
import { aliasedTable, eq, like, not, relations, sql } from 'drizzle-orm'
import { drizzle as onSqlite } from 'drizzle-orm/better-sqlite3'
import * as mysqlCore from 'drizzle-orm/mysql-core'
import { drizzle as onMysql } from 'drizzle-orm/mysql2'
import { drizzle as onPostgres } from 'drizzle-orm/node-postgres'
import * as pgCore from 'drizzle-orm/pg-core'
import { drizzle as onPglite } from 'drizzle-orm/pglite'
import * as sqliteCore from 'drizzle-orm/sqlite-core'
import mysql from 'mysql2/promise'
import pg from 'pg'
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest'
import { createField } from '../../src/columns/field.js'
import { inspect } from '../../src/index.js'
import { matches, mysqlEncrypted, pgEncrypted, sqliteEncrypted } from '../../src/orm/drizzle.js'
import { serverUrl } from '../support/servers.js'
import {
  before,
  createDatabase,
  during,
  fieldsOf,
  legacyBlob,
  PROFILE,
  refusal,
  tablesFor,
} from './support.js'

const DIALECTS = {
  POSTGRES: [pgCore.pgTable, pgCore.integer, pgEncrypted],
  MYSQL: [mysqlCore.mysqlTable, mysqlCore.int, mysqlEncrypted],
  MARIADB: [mysqlCore.mysqlTable, mysqlCore.int, mysqlEncrypted],
  SQLITE: [sqliteCore.sqliteTable, sqliteCore.integer, sqliteEncrypted],
}

function schemaOf(kind, keyring) {
  const [table, integer, encrypted] = DIALECTS[kind]
  const fields = fieldsOf(keyring)
  const columns = (...names) => ({
    id: integer('id').primaryKey(),
    ...Object.fromEntries(names.map((name) => [name, encrypted(name, fields[name])])),
  })
  const users = table('users', columns('ssn', 'email', 'card', 'profile'))
  const posts = table('posts', { ...columns('body'), author: integer('author') })
  const ofUsers = relations(users, ({ many }) => ({ posts: many(posts) }))
  const ofPosts = relations(posts, ({ one }) => ({
    user: one(users, { fields: [posts.author], references: [users.id] }),
  }))
  return { users, posts, ofUsers, ofPosts }
}

const TARGETS = [
  {
    name: 'SQLite',
    kind: 'SQLITE',
    drizzle: onSqlite,
    connect: () => new Database(':memory:'),
    raw: (client, text) => client.prepare(text)[text.startsWith('SELECT') ? 'all' : 'run'](),
  },
  { name: 'PGlite', kind: 'POSTGRES', drizzle: onPglite, connect: () => new PGlite() },
  {
    name: 'PostgreSQL',
    kind: 'POSTGRES',
    server: true,
    drizzle: onPostgres,
    connect: (connectionString) => new pg.Pool({ connectionString }),
  },
  ...['MariaDB', 'MySQL'].map((name) => ({
    name,
    kind: name.toUpperCase(),
    server: true,
    drizzle: onMysql,
    connect: (url) => mysql.createPool(url),
    raw: async (client, text) => (await client.query(text))[0],
  })),
]

for (const target of TARGETS) {
  const { kind, server } = target
  describe.skipIf(server && !serverUrl(kind))(`Drizzle on ${target.name}`, () => {
    const schema = schemaOf(kind, during)
    const { users, posts } = schema
    const old = schemaOf(kind, before)
    let database = null
    let client = null
    let db = null
    const raw = async (text) =>
      target.raw ? target.raw(client, text) : (await client.query(text)).rows
    const ids = async (where, table = users) =>
      (await db.select().from(table).where(where).orderBy(table.id)).map(({ id }) => id)

    beforeAll(async () => {
      database = server ? await createDatabase(kind) : undefined
      client = target.connect(database?.url)
      db = target.drizzle(client, { schema, mode: 'default' })
      for (const statement of tablesFor(kind)) await raw(statement)
    })
    afterAll(async () => {
      await (server ? client.end() : client.close())
      await database?.drop()
    })
    beforeEach(async () => {
      await raw('DELETE FROM users')
      await raw('DELETE FROM posts')
    })

    test('stores envelopes of text, binary and typed values', async () => {
      const row = { id: 1, ssn: '078', email: 'a@x', card: '4111', profile: PROFILE }
      await db.insert(users).values(row)
      const [stored] = await raw('SELECT * FROM users')
      for (const name of ['ssn', 'email', 'card', 'profile']) {
        expect(during.decryptSync(stored[name], { context: `users.${name}` })).toEqual(row[name])
      }
      expect(stored.card).toBeInstanceOf(Uint8Array)
      expect(await db.select().from(users)).toEqual([row])
      await db.update(users).set({ ssn: '079' })
      const [{ ssn }] = await raw('SELECT ssn FROM users')
      expect(fieldsOf(during).ssn.decryptSync(ssn)).toBe('079')
    })

    test('keeps NULL, and encrypts the empty string, in a prepared statement too', async () => {
      const values = { id: 1, ssn: sql.placeholder('ssn'), email: sql.placeholder('email') }
      await db.insert(users).values(values).prepare('insert').execute({ ssn: '', email: null })
      expect(await raw('SELECT ssn, email, card FROM users')).toEqual([
        { ssn: expect.stringMatching(/^EVSL/), email: null, card: null },
      ])
      expect(await db.select().from(users)).toMatchObject([{ ssn: '', email: null, card: null }])
    })

    test('finds rows under both keys during a rotation', async () => {
      await db.insert(old.users).values({ id: 1, email: 'a@x', card: '4111' })
      await db.insert(users).values([
        { id: 2, email: 'a@x', card: '4111' },
        { id: 3, email: 'b@x', card: '4112' },
      ])
      const stored = await raw('SELECT email FROM users ORDER BY id')
      expect(stored.map(({ email }) => inspect(email).keyId)).toEqual(['old', 'new', 'new'])
      expect(await ids(matches(users.email, 'a@x'))).toEqual([1, 2])
      expect(await ids(matches(users.card, '4111'))).toEqual([1, 2])
      expect(await ids(not(matches(users.email, 'a@x')))).toEqual([3])
      const alias = aliasedTable(users, 'u')
      expect(await ids(matches(alias.email, 'b@x'), alias)).toEqual([3])
      const where = (table) => matches(table.email, 'a@x')
      expect(await db.query.users.findMany({ where })).toHaveLength(2)
    })

    test("leaves Drizzle's own operators alone without protect", async () => {
      await db.insert(old.users).values({ id: 1, ssn: '078', email: 'a@x' })
      await db.insert(users).values({ id: 2, ssn: '078', email: 'a@x' })
      expect(await ids(eq(users.email, 'a@x'))).toEqual([2])
      expect(await ids(eq(users.ssn, '078'))).toEqual([])
      expect(await ids(like(users.email, 'a@%'))).toEqual([])
    })

    test('reads a legacy row, and refuses a value from another column', async () => {
      await raw(`INSERT INTO users (id, ssn) VALUES (1, '${legacyBlob('078')}')`)
      expect(await db.select().from(users)).toMatchObject([{ ssn: '078' }])
      await db.update(users).set({ email: 'a@x' })
      await raw('UPDATE users SET ssn = email')
      await expect(ids()).rejects.toMatchObject({ code: 'AUTH_FAILED' })
    })

    test('decrypts a join', async () => {
      await db.insert(users).values({ id: 1, card: '4111' })
      await db.insert(posts).values({ id: 1, author: 1, body: 'hello' })
      const rows = await db.select().from(posts).innerJoin(users, eq(users.id, posts.author))
      expect(rows).toMatchObject([{ posts: { body: 'hello' }, users: { card: '4111' } }])
    })

    // Drizzle loads relations with LATERAL, which MariaDB lacks.
    test.skipIf(kind === 'MARIADB')('decrypts relations, which come through JSON', async () => {
      const user = { id: 1, ssn: '', email: null, profile: PROFILE }
      const number = '4111 '.repeat(40)
      await db.insert(users).values({ ...user, card: number })
      await db.insert(posts).values({ id: 1, author: 1, body: 'hello' })
      const load = async (card) =>
        (
          await db.query.posts.findFirst({
            with: { user: { columns: { id: true, ssn: true, email: true, profile: true, card } } },
          })
        ).user
      expect(await load(false)).toEqual(user)
      if (kind === 'SQLITE') await expect(load(true)).rejects.toThrow(/JSON cannot hold BLOB/)
      else expect((await load(true)).card).toBe(number)
    })
  })
}

test('refuses what cannot work', () => {
  const { users } = schemaOf('MYSQL', during)
  const bound = createField(during, 'users.ssn', { bindRow: true })
  expect(() => pgEncrypted('ssn', bound)).toThrow(refusal(/bound to its row/))
  expect(() => pgEncrypted('ssn', undefined)).toThrow(refusal(/createField/))
  expect(() => matches(users.ssn, '078')).toThrow(refusal(/cannot be searched/))
  expect(() => matches(users.email, null)).toThrow(refusal(/IS NULL/))
  expect(() => matches(users.email, sql.placeholder('email'))).toThrow(refusal(/./))
  expect(() => matches(users.id, 1)).toThrow(refusal(/encrypted column/))
  expect(() => users.card.mapFromDriverValue('text')).toThrow(refusal(/needs a binary column/))
})

test('declares the SQL type', () => {
  const typesOf = (kind) => {
    const { ssn, card } = schemaOf(kind, during).users
    return [ssn.getSQLType(), card.getSQLType()]
  }
  expect(typesOf('POSTGRES')).toEqual(['text', 'bytea'])
  expect(typesOf('MYSQL')).toEqual(['longtext', 'longblob'])
  expect(typesOf('SQLITE')).toEqual(['text', 'blob'])
  const email = mysqlEncrypted('email', fieldsOf(during).email, { type: 'varchar(255)' })
  expect(mysqlCore.mysqlTable('t', { email }).email.getSQLType()).toBe('varchar(255)')
})
