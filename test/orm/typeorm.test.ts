import { DataSource, EntitySchema, In, IsNull, Like, Not, Or } from 'typeorm'
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest'
import { createField } from '../../src/columns/field.js'
import { inspect } from '../../src/index.js'
import { encrypted, matches } from '../../src/orm/typeorm.js'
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

const fields = fieldsOf(during)
const DRIVERS = {
  SQLITE: 'better-sqlite3',
  POSTGRES: 'postgres',
  MARIADB: 'mariadb',
  MYSQL: 'mysql',
}

function entitiesOf(kind) {
  const id = { type: 'integer', primary: true }
  const column = (field, type = 'text') => ({ type, nullable: true, transformer: encrypted(field) })
  return [
    new EntitySchema({
      name: 'users',
      columns: {
        id,
        name: { type: 'text', nullable: true },
        ssn: column(fields.ssn),
        email: column(fields.email),
        card: column(fields.card, kind === 'POSTGRES' ? 'bytea' : 'blob'),
        profile: column(fields.profile),
      },
    }),
    new EntitySchema({
      name: 'posts',
      columns: { id, body: column(fields.body) },
      relations: {
        user: {
          type: 'many-to-one',
          target: 'users',
          cascade: true,
          joinColumn: { name: 'author' },
        },
      },
    }),
  ]
}

for (const [kind, type] of Object.entries(DRIVERS)) {
  const server = kind !== 'SQLITE'
  describe.skipIf(server && !serverUrl(kind))(`TypeORM on ${type}`, () => {
    let database = null
    let source = null
    let users = null
    const raw = (text) => source.query(text)
    const ids = async (where) =>
      (await users.find({ where, order: { id: 'ASC' } })).map(({ id }) => id)
    const insertUnderOldKey = (id, email) =>
      raw(
        `INSERT INTO users (id, email) VALUES (${id}, '${fieldsOf(before).email.encryptSync(email)}')`,
      )

    beforeAll(async () => {
      database = server ? await createDatabase(kind) : undefined
      const place = server ? { url: database.url } : { database: ':memory:' }
      source = await new DataSource({ type, ...place, entities: entitiesOf(kind) }).initialize()
      users = source.getRepository('users')
      for (const statement of tablesFor(kind)) await raw(statement)
    })
    afterAll(async () => {
      await source.destroy()
      await database?.drop()
    })
    beforeEach(async () => {
      await raw('DELETE FROM users')
      await raw('DELETE FROM posts')
    })

    test.each(['save', 'insert', 'upsert', 'update', 'save again'])(
      '%s stores envelopes',
      async (how) => {
        const row = { id: 1, name: 'Ada', ssn: '078', email: 'a@x', card: '4111', profile: PROFILE }
        if (how !== 'save' && how !== 'insert') await users.insert({ id: 1, profile: { gone: 1 } })
        if (how === 'upsert') await users.upsert({ ...row }, ['id'])
        else if (how === 'update') await users.update(1, { ...row })
        else if (how === 'insert') await users.insert({ ...row })
        else expect(await users.save({ ...row })).toEqual(row)
        const [stored] = await raw('SELECT * FROM users')
        for (const name of ['ssn', 'email', 'card', 'profile']) {
          expect(during.decryptSync(stored[name], { context: `users.${name}` })).toEqual(row[name])
        }
        expect(stored.card).toBeInstanceOf(Uint8Array)
        expect(await users.find()).toEqual([row])
      },
    )

    test('keeps NULL, and encrypts the empty string', async () => {
      await users.save({ id: 1, ssn: '', email: null })
      expect(await raw('SELECT ssn, email, card FROM users')).toEqual([
        { ssn: expect.stringMatching(/^EVSL/), email: null, card: null },
      ])
      const rows = await users.findBy({ email: IsNull(), ssn: Not(IsNull()) })
      expect(rows).toMatchObject([{ ssn: '', email: null, card: null }])
    })

    test('finds, updates and deletes rows under both keys during a rotation', async () => {
      await insertUnderOldKey(1, 'a@x')
      await users.insert([
        { id: 2, email: 'a@x', card: '4111' },
        { id: 3, email: 'b@x', card: '4112' },
      ])
      const stored = await raw('SELECT email FROM users ORDER BY id')
      expect(stored.map(({ email }) => inspect(email).keyId)).toEqual(['old', 'new', 'new'])
      // One operator throughout: TypeORM's own are changed by each use.
      const email = matches(fields.email, 'a@x')
      expect(await ids({ email })).toEqual([1, 2])
      expect(await ids({ email: Not(email) })).toEqual([3])
      expect(await ids({ email: Or(email, matches(fields.email, 'b@x')) })).toEqual([1, 2, 3])
      expect(await ids({ card: matches(fields.card, '4112') })).toEqual([3])
      expect(await users.createQueryBuilder().where({ email }).getCount()).toBe(2)
      expect((await users.update({ email }, { name: 'Ada' })).affected).toBe(2)
      await users.delete({ email })
      expect(await ids({})).toEqual([3])
    })

    test('cascades, and loads and filters relations', async () => {
      const posts = source.getRepository('posts')
      await posts.save({ id: 1, body: 'hello', user: { id: 1, email: 'a@x', card: '4111' } })
      expect(fields.body.decryptSync((await raw('SELECT body FROM posts'))[0].body)).toBe('hello')
      const where = { user: { email: matches(fields.email, 'a@x') } }
      expect(await posts.findAndCount({ where, relations: { user: true }, take: 5 })).toMatchObject(
        [[{ body: 'hello', user: { email: 'a@x', card: '4111' } }], 1],
      )
    })

    test('save rewrites only the randomised columns that the entity holds', async () => {
      await insertUnderOldKey(1, 'a@x')
      await users.update(1, { ssn: '078', card: '4111' })
      const [first] = await raw('SELECT ssn, email, card FROM users')
      await users.save({ id: 1, name: 'Ada', email: 'a@x', card: '4111' })
      expect(await raw('SELECT ssn, email, card FROM users')).toEqual([first])
      await users.save(await users.findOneBy({ id: 1 }))
      const [second] = await raw('SELECT ssn, email, card FROM users')
      expect(second.ssn).not.toBe(first.ssn)
      expect(fields.ssn.decryptSync(second.ssn)).toBe('078')
      expect(second.email).toBe(first.email)
    })

    test('gives equal values different ciphertexts', async () => {
      await users.save({ id: 1, ssn: '078' })
      const { ssn } = await users.findOneBy({ id: 1 })
      await users.insert([2, 3].map((id) => ({ id, ssn })))
      expect(await raw('SELECT DISTINCT ssn FROM users')).toHaveLength(3)
    })

    test("cannot see TypeORM's own operators, as the manual says", async () => {
      await insertUnderOldKey(1, 'a@x')
      await users.insert({ id: 2, ssn: '078', email: 'a@x' })
      expect(await ids({ email: 'a@x' })).toEqual([2])
      expect(await ids({ email: In(['a@x']) })).toEqual([2])
      expect(await ids({ ssn: '078' })).toEqual([])
      expect(await ids({ email: Like('a@%') })).toEqual([])
    })

    test('reads a legacy row, and refuses a value from another column', async () => {
      await raw(`INSERT INTO users (id, ssn) VALUES (1, '${legacyBlob('078')}')`)
      expect(await users.find()).toMatchObject([{ ssn: '078' }])
      await users.update(1, { email: 'a@x' })
      await raw('UPDATE users SET ssn = email')
      await expect(users.find()).rejects.toMatchObject({ code: 'AUTH_FAILED' })
    })
  })
}

test('refuses what cannot work', () => {
  const bound = createField(during, 'users.ssn', { bindRow: true })
  expect(() => encrypted(bound)).toThrow(refusal(/bound to its row/))
  expect(() => encrypted({})).toThrow(refusal(/createField/))
  expect(() => matches(fields.ssn, '078')).toThrow(refusal(/cannot be searched/))
  expect(() => matches(fields.email, null)).toThrow(refusal(/IS NULL/))
})
