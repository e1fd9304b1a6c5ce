import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest'
import { createBlindIndex } from '../../src/columns/blind-index.js'
import { createField } from '../../src/columns/field.js'
import { inspect } from '../../src/index.js'
import { encryptedFields } from '../../src/orm/prisma.js'
import { serverUrl } from '../support/servers.js'
import { adapterFor, generateClient, hasOtherVersions, tablesFor } from './prisma-client.js'
import { before, createDatabase, during, fieldsOf, legacyBlob, refusal } from './support.js'

function modelsOf(keyring, indexOptions = { normalize: 'digits' }) {
  const { ssn, email, card, body } = fieldsOf(keyring)
  const phone = {
    field: createField(keyring, 'users.phone'),
    index: createBlindIndex(keyring, 'users.phone', indexOptions),
    indexField: 'phoneIndex',
  }
  const data = createField(keyring, 'posts.data', { deterministic: true })
  return { User: { ssn, email, card, phone }, Post: { body, data } }
}

const CARD = Uint8Array.of(0, 255, 4)
const orderBy = { id: 'asc' }

for (const [version, provider] of [
  [7, 'sqlite'],
  [7, 'postgresql'],
  [6, 'postgresql'],
]) {
  const isInstalled = version === 7 || hasOtherVersions()
  const server = provider !== 'sqlite'
  describe.skipIf(!isInstalled || (server && !serverUrl('POSTGRES')))(
    `Prisma ${version} on ${provider}`,
    () => {
      let folder = null
      let database = null
      let skip = null
      let plain = null
      let prisma = null
      let old = null
      const raw = (text) => plain.$queryRawUnsafe(text)
      const ids = async (where) =>
        (await prisma.user.findMany({ where, orderBy })).map(({ id }) => id)

      /** A column as SQL reads it, opened without the extension: plaintext would throw. */
      async function opened(table, column) {
        const rows = await raw(`SELECT ${column} AS value FROM ${table} ORDER BY id`)
        const context = `${table}.${column}`
        return rows.map(({ value }) =>
          value === null ? null : during.decryptSync(value, { context }),
        )
      }

      async function seedRotation() {
        const posts = { create: { id: 1, body: 'hello', data: 'x', tags: { create: { id: 1 } } } }
        const ada = { id: 1, name: 'Ada', ssn: '078', email: 'a@x', phone: '555-1', card: CARD }
        await old.user.create({ data: { ...ada, posts } })
        await prisma.user.createMany({
          data: [{ id: 2, email: 'b@x', phone: '(555) 1', card: CARD }, { id: 3 }],
        })
      }

      beforeAll(async () => {
        folder = mkdtempSync(join(tmpdir(), 'everseal-'))
        const { PrismaClient, Prisma } = await import(
          generateClient(folder, provider, undefined, version)
        )
        database = server ? await createDatabase('POSTGRES') : undefined
        const adapter = await adapterFor(version, provider, database?.url ?? ':memory:')
        skip = Prisma.skip
        plain = new PrismaClient({ adapter })
        prisma = plain.$extends(encryptedFields(modelsOf(during)))
        old = plain.$extends(encryptedFields(modelsOf(before)))
        for (const statement of tablesFor(provider)) await plain.$executeRawUnsafe(statement)
      })
      afterAll(async () => {
        await plain?.$disconnect()
        await database?.drop()
        rmSync(folder, { recursive: true })
      })
      beforeEach(async () => {
        for (const table of ['tags', 'posts', 'users'])
          await plain.$executeRawUnsafe(`DELETE FROM ${table}`)
      })

      test('stores envelopes, keeps NULL, and encrypts the empty string', async () => {
        const data = { id: 1, ssn: '', email: null, card: CARD, phone: '555-1' }
        expect(await prisma.user.create({ data })).toMatchObject(data)
        expect(await opened('users', 'ssn')).toEqual([''])
        expect(await opened('users', 'email')).toEqual([null])
        expect(await opened('users', 'card')).toEqual([CARD])
        expect(await opened('users', 'phone')).toEqual(['555-1'])
        expect(data.phone).toBe('555-1')
      })

      test('encrypts in every top-level write', async () => {
        const { user } = prisma
        const upsert = (id) =>
          user.upsert({ where: { id }, create: { id, ssn: 'created' }, update: { ssn: 'updated' } })
        await user.createMany({ data: [1, 2, 3, 4, 5].map((id) => ({ id, ssn: 'many' })) })
        const returned = [
          await user.update({ where: { id: 2 }, data: { ssn: { set: 'set' } } }),
          await upsert(3),
          ...(await user.updateManyAndReturn({ where: { id: 5 }, data: { ssn: 'five' } })),
          await upsert(6),
          ...(await user.createManyAndReturn({ data: { id: 7, ssn: 'seven' } })),
        ]
        expect(await user.updateMany({ where: { id: 4 }, data: { ssn: 'four' } })).toEqual({
          count: 1,
        })
        expect(returned.map(({ ssn }) => ssn)).toEqual([
          'set',
          'updated',
          'five',
          'created',
          'seven',
        ])
        expect((await opened('users', 'ssn')).join()).toBe(
          'many,set,updated,four,five,created,seven',
        )
        expect((await user.delete({ where: { id: 1 } })).ssn).toBe('many')
      })

      test('encrypts in nested writes to many', async () => {
        const write = (posts) => prisma.user.update({ where: { id: 1 }, data: { posts } })
        const upsert = (id) => ({ where: { id }, create: { id, body: 'e' }, update: { body: 'f' } })
        await prisma.user.create({ data: { id: 1, posts: { create: [{ id: 1, body: 'a' }] } } })
        await write({ createMany: { data: [2, 3, 4, 5].map((id) => ({ id, data: `d${id}` })) } })
        await write({ update: [{ where: { id: 2 }, data: { body: { set: 'b' } } }] })
        await write({ updateMany: { where: { data: 'd3' }, data: { body: 'c' } } })
        await write({ upsert: [upsert(4), upsert(6)], deleteMany: { data: 'd5' } })
        await write({ connectOrCreate: { where: { id: 7 }, create: { id: 7, body: 'g' } } })
        expect(await opened('posts', 'body')).toEqual(['a', 'b', 'c', 'f', 'e', 'g'])
      })

      test('encrypts in nested writes to one, from a model with no encrypted field', async () => {
        const post = { create: { id: 1, user: { create: { id: 1, ssn: 'deep' } } } }
        await prisma.tag.create({ data: { id: 1, post } })
        expect(await opened('users', 'ssn')).toEqual(['deep'])
        const forms = {
          a: { update: { data: 'a' } },
          b: { update: { data: { set: 'b' } } },
          c: { update: { data: { data: 'c' } } },
          d: { update: { where: { id: 1 }, data: { data: { set: 'd' } } } },
          e: { upsert: { create: { id: 2 }, update: { data: 'e' } } },
        }
        for (const [value, post] of Object.entries(forms)) {
          await prisma.tag.update({ where: { id: 1 }, data: { post } })
          expect(await opened('posts', 'data')).toEqual([value])
        }
        await prisma.post.update({
          where: { id: 1 },
          data: { user: { update: { data: { ssn: 'w' } } } },
        })
        expect(await opened('users', 'ssn')).toEqual(['w'])
      })

      test('keeps the blind index in step', async () => {
        const { index } = modelsOf(during).User.phone
        const indexAfter = async (data) => {
          await prisma.user.update({ where: { id: 1 }, data })
          return (await raw('SELECT phone_index FROM users'))[0].phone_index
        }
        await prisma.user.create({ data: { id: 1 } })
        expect(await indexAfter({ phone: '555-1' })).toBe(index.token('5551'))
        expect(await indexAfter({ name: 'Ada', phone: skip })).toBe(index.token('5551'))
        expect(await indexAfter({ phone: { set: '2' }, phoneIndex: 'stale' })).toBe(
          index.token('2'),
        )
        await expect(indexAfter({ phoneIndex: 'alone' })).rejects.toEqual(refusal(/filled from/))
        expect(await indexAfter({ phone: null })).toBe(null)
      })

      test('filters under both keys during a rotation', async () => {
        await seedRotation()
        const stored = await raw('SELECT email FROM users WHERE id < 3 ORDER BY id')
        expect(stored.map(({ email }) => inspect(email).keyId)).toEqual(['old', 'new'])
        const cases = [
          [{ email: 'a@x' }, [1]],
          [{ email: { equals: 'b@x', mode: 'default' } }, [2]],
          [{ email: { in: ['a@x', 'b@x'], not: 'b@x' } }, [1]],
          [{ email: { in: [] } }, []],
          [{ email: { notIn: ['a@x'] } }, [2]],
          [{ email: { not: { in: ['b@x'] } } }, [1]],
          [{ email: skip }, [1, 2, 3]],
          [{ ssn: null }, [2, 3]],
          [{ ssn: { not: null } }, [1]],
          [{ card: CARD }, [1, 2]],
          [{ phone: '5551' }, [1, 2]],
          [{ phone: '5551', AND: { email: 'b@x' } }, [2]],
          [{ OR: [{ email: 'a@x' }, { phone: null }] }, [1, 3]],
          [{ NOT: { email: 'a@x', phone: '5551' } }, [2]],
          [{ posts: { some: { data: 'x' } } }, [1]],
          [{ posts: { none: { user: { is: { email: 'a@x' } } } } }, [2, 3]],
          [{ posts: { some: { user: { email: 'a@x' } } } }, [1]],
        ]
        for (const [where, found] of cases)
          expect(await ids(where), JSON.stringify(where)).toEqual(found)
        expect(await prisma.user.count({ where: { phone: '5551' } })).toBe(2)
        const where = { id: 1, AND: { email: 'a@x' } }
        expect((await prisma.user.update({ where, data: { name: 'A' } })).name).toBe('A')
        expect(await prisma.user.deleteMany({ where: { email: 'b@x' } })).toEqual({ count: 1 })
      })

      test('findUnique finds a row under either key', async () => {
        await seedRotation()
        const find = (where) => prisma.user.findUnique({ where })
        const wheres = [
          { email: 'a@x' },
          { email: 'b@x' },
          { email: 'c@x' },
          { name_email: { name: 'Ada', email: 'a@x' } },
          { name_email: { name: 'Bob', email: 'a@x' } },
          { id: 1 },
          { id: 1 },
        ]
        const rows = await Promise.all(wheres.map(find))
        expect(rows.map((row) => row?.email ?? '-').join()).toBe('a@x,b@x,-,a@x,-,a@x,a@x')
        await expect(
          prisma.user.findUniqueOrThrow({ where: { email: 'c@x' } }),
        ).rejects.toMatchObject({ code: 'P2025' })
        await expect(find({ name_email: { name: skip, email: 'a@x' } })).rejects.toEqual(
          refusal(/exact value/),
        )
      })

      test('decrypts included, selected and fluent relations', async () => {
        await seedRotation()
        const include = { post: { select: { body: true, user: { omit: { email: true } } } } }
        const { post } = await prisma.tag.findFirst({ include })
        expect(post).toMatchObject({ body: 'hello', user: { ssn: '078', card: CARD } })
        expect(post.user).not.toHaveProperty('email')
        const posts = { where: { data: 'x' } }
        expect(
          await prisma.user.findFirst({
            orderBy,
            select: { posts, _count: { select: { posts } } },
          }),
        ).toMatchObject({ posts: [{ body: 'hello' }], _count: { posts: 1 } })
        const ada = prisma.user.findUnique({ where: { email: 'a@x' } })
        expect(await ada.posts(posts)).toMatchObject([{ body: 'hello' }])
        expect(
          (
            await prisma.tag
              .findUnique({ where: { id: 1 } })
              .post()
              .user()
          ).ssn,
        ).toBe('078')
        expect(await prisma.user.findUnique({ where: { id: 9 } }).posts()).toBe(null)
      })

      test('works in transactions, which still roll back', async () => {
        const create = (client, id) => client.user.create({ data: { id, email: `e${id}` } })
        const find = (client, id) => client.user.findUnique({ where: { email: `e${id}` } })
        const batch = await prisma.$transaction([create(prisma, 1), find(prisma, 1)])
        expect(batch).toMatchObject([{ email: 'e1' }, { email: 'e1' }])
        const failing = prisma.$transaction(async (tx) => {
          await create(tx, 2)
          throw new Error(`saw ${(await find(tx, 2)).email}`)
        })
        await expect(failing).rejects.toThrow('saw e2')
        await expect(
          prisma.$transaction([create(prisma, 3), create(prisma, 1)]),
        ).rejects.toMatchObject({ code: 'P2002' })
        const refused = prisma.user.findMany({ where: { ssn: '078' } })
        await expect(prisma.$transaction([create(prisma, 4), refused])).rejects.toEqual(
          refusal(/searched/),
        )
        expect(await opened('users', 'email')).toEqual(['e1'])
      })

      test('encrypts what an earlier extension adds, and feeds plaintext to its computed fields', async () => {
        const create = ({ args, query }) => query({ data: { ...args.data, ssn: 'added' } })
        const shout = { needs: { ssn: true }, compute: ({ ssn }) => ssn.toUpperCase() }
        const client = plain
          .$extends({ query: { user: { create } }, result: { user: { shout } } })
          .$extends(encryptedFields(modelsOf(during)))
        expect((await client.user.create({ data: { id: 1 } })).shout).toBe('ADDED')
        expect(await opened('users', 'ssn')).toEqual(['added'])
      })

      test('reads a legacy row, and refuses a value from another column', async () => {
        await plain.user.create({ data: { id: 1, ssn: legacyBlob('078') } })
        expect((await prisma.user.update({ where: { id: 1 }, data: { email: 'a@x' } })).ssn).toBe(
          '078',
        )
        await plain.$executeRawUnsafe('UPDATE users SET ssn = email')
        await expect(ids({})).rejects.toMatchObject({ code: 'AUTH_FAILED' })
      })

      test('counts encrypted fields', async () => {
        await seedRotation()
        const ssn = { ssn: true }
        expect(await prisma.user.count({ select: ssn })).toEqual({ ssn: 1 })
        const having = { ssn: { _count: { gt: 0 } } }
        expect(await prisma.user.groupBy({ by: 'name', _count: ssn, having })).toEqual([
          { name: 'Ada', _count: { ssn: 1 } },
        ])
      })

      const email = 'secret'
      test.each([
        ['user', 'findMany', { where: { ssn: email } }, /cannot be searched/],
        ['user', 'findMany', { where: { email: { contains: email } } }, /only with equals/],
        ['user', 'findMany', { where: { phone: { not: { gt: email } } } }, /only with equals/],
        [
          'user',
          'findMany',
          { where: { email: { equals: email, mode: 'insensitive' } } },
          /only with/,
        ],
        ['post', 'findMany', { where: { user: { email: { startsWith: email } } } }, /only with/],
        ['user', 'findMany', { orderBy: [{ id: 'asc' }, { email: 'asc' }] }, /ordering/],
        ['post', 'findMany', { orderBy: { user: { ssn: { sort: 'asc' } } } }, /ordering/],
        ['user', 'findMany', { orderBy: { _relevance: { fields: ['ssn'] } } }, /ordering/],
        ['user', 'findMany', { include: { posts: { orderBy: { body: 'asc' } } } }, /ordering/],
        ['user', 'findMany', { distinct: 'email' }, /DISTINCT/],
        ['user', 'findMany', { cursor: { email } }, /unique key/],
        ['user', 'findUnique', { where: { email: null } }, /exact value/],
        ['user', 'findUnique', { where: { email: { not: email } } }, /exact value/],
        ['user', 'aggregate', { _max: { ssn: true } }, /aggregate/],
        ['user', 'groupBy', { by: ['email'] }, /grouping/],
        [
          'user',
          'groupBy',
          { by: 'id', having: { OR: [{ ssn: { _min: { gt: email } } }] } },
          /grouping/,
        ],
        ['user', 'upsert', { where: { email }, create: { id: 1 }, update: {} }, /unique key/],
        ['user', 'delete', { where: { name_email: { name: 'Ada', email } } }, /unique key/],
        ['post', 'create', { data: { id: 1, user: { connect: { email } } } }, /unique key/],
        ['post', 'create', { data: { id: 1, user: { invent: { email } } } }, /nested write/],
        ['user', 'create', { data: { id: 1, ssn: [email] } }, /string or bytes/],
        ['user', 'updateMany', { data: { ssn: { push: email } } }, /string or bytes/],
        ['user', 'create', { data: { toJSON: () => ({ id: 1, email }) } }, /toJSON/],
      ])('refuses %s.%s(%j)', async (model, operation, args, message) => {
        const error = await prisma[model][operation](args).catch((error) => error)
        expect(error).toEqual(refusal(message))
        expect(error.message).not.toContain(email)
      })

      test('refuses an encrypted field on either side of a comparison', async () => {
        const { email, name } = prisma.user.fields
        for (const where of [{ name: { equals: email } }, { email: { equals: name } }]) {
          await expect(ids(where)).rejects.toEqual(refusal(/User.email .* another column/))
        }
      })

      test('fills a truncated index, and refuses to take its matches for equal', async () => {
        const models = modelsOf(during, { bytes: 2 })
        const { user } = plain.$extends(encryptedFields(models))
        await user.create({ data: { id: 1, phone: '1' } })
        await expect(user.deleteMany({ where: { phone: '1' } })).rejects.toEqual(
          refusal(/truncated/),
        )
        const where = { phoneIndex: { in: models.User.phone.index.tokens('1') } }
        expect(await user.findMany({ where })).toMatchObject([{ phone: '1' }])
      })

      test('refuses a declaration that does not fit the schema', () => {
        const { ssn, phone } = modelsOf(during).User
        const cases = [
          [{ user: { ssn } }, /no model "user"/],
          [{ User: { snn: ssn } }, /no field "snn"/],
          [{ User: { ssn: undefined } }, /createField/],
          [{ User: { card: ssn } }, /must be String/],
          [{ User: { name: ssn } }, /@default/],
          [{ User: { ssn: createField(during, 'ssn', { bindRow: true }) } }, /bound to its row/],
          [{ User: { phone: { ...phone, indexField: 'phone' } } }, /listed twice/],
          [{ User: { phone: { ...phone, index: ssn } } }, /createBlindIndex/],
        ]
        for (const [models, message] of cases) {
          expect(() => plain.$extends(encryptedFields(models))).toThrow(refusal(message))
        }
      })
    },
  )
}
