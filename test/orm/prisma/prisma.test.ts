// What is particular to Prisma. The rules that every adapter shares are in ../conformance.
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest'
import { createKeyring, inspect } from '../../../src/index.js'
import { createBlindIndex, createField, defineColumns, migrate } from '../../../src/jobs/index.js'
import { legacyReader } from '../../../src/legacy/index.js'
import { encryptedFields, matches } from '../../../src/orm/prisma.js'
import { folderWith } from '../../support/folder.js'
import { before, during, expectRefusal, KEYS, keyring, legacyBlob, refusal } from '../support.js'
import { hasOtherVersions, openClient, readReplicasFor, TARGETS } from './client.js'

const MODELS = `
model User {
  id       Int     @id
  name     String? @default("anonymous")
  ssn      String? // no @default("here")
  mail     String? @unique @map("email")
  phone    String?
  byPhone  String? @map("phone_index")
  byEnding Bytes?  @map("ending_index")
  born     String?
  card     Bytes?
  data     Json?   @map("settings")
  notes    Note[]
  posts    Post[]

  @@unique([name, mail])
  @@unique([name, phone(sort: Desc)])
  @@unique([name, byPhone])
  @@map("users")
}

model Note {
  id     Int     @id
  author Int?
  user   User?   @relation(fields: [author], references: [id])
  text   String? @map("old_text")
  draft  String? @map("text")
  tags   Tag[]

  @@map("notes")
}

model Post {
  id     Int     @id
  body   String?
  data   String?
  author Int?
  user   User?   @relation(fields: [author], references: [id])
  tags   Tag[]

  @@map("posts")
}

model Tag {
  id     Int   @id
  postId Int   @map("post")
  post   Post  @relation(fields: [postId], references: [id])
  noteId Int?  @map("note")
  note   Note? @relation(fields: [noteId], references: [id])

  @@map("tags")
}`

const tablesOf = ({ family, binary }) => [
  `CREATE TABLE users (id integer PRIMARY KEY, name text, ssn text, email text, phone text, phone_index text,
    ending_index ${binary}, born text, card ${binary}, settings ${{ postgres: 'jsonb', mysql: 'json', sqlite: 'text' }[family]})`,
  'CREATE TABLE notes (id integer PRIMARY KEY, author integer, old_text text, text text)',
  'CREATE TABLE posts (id integer PRIMARY KEY, body text, data text, author integer)',
  'CREATE TABLE tags (id integer PRIMARY KEY, post integer, note integer)',
]

const ending = { normalize: (text) => text.slice(-2), output: 'bytes' }
const USERS = {
  ssn: {},
  email: { deterministic: true },
  phone: { indexes: { phone_index: { normalize: 'digits' }, ending_index: ending } },
  born: { type: 'date', deterministic: true },
  card: { type: 'bytes', output: 'bytes', deterministic: true },
  settings: { paths: ['smtp.password'] },
}
const columns = defineColumns(keyring, { users: USERS })
const plaintext = legacyReader('plaintext', { allowUnauthenticated: true })
const CARD = Uint8Array.of(0, 255)
const SETTINGS = { smtp: { host: 'mail', password: 'secret' }, set: 1 }
const orderBy = { id: 'asc' }

const OTHERS = { posts: { body: {}, data: { deterministic: true } }, notes: { text: {} } }
const declaredFields = (keyring) => defineColumns(keyring, { users: USERS, ...OTHERS })

function singleFields(keyring, indexOptions = { normalize: 'digits' }) {
  const field = (label, options?) => createField(keyring, label, options)
  const index = createBlindIndex(keyring, 'users.phone', indexOptions)
  return {
    User: {
      ssn: field('users.ssn'),
      mail: field('users.email', { deterministic: true }),
      card: field('users.card', { deterministic: true, output: 'bytes' }),
      phone: { field: field('users.phone'), index, indexField: 'byPhone' },
    },
    Note: { draft: field('notes.text') },
    Post: { body: field('posts.body'), data: field('posts.data', { deterministic: true }) },
  }
}

describe.each(TARGETS)('Prisma $version on $name', (target) => {
  let [plain, Prisma, database, prisma, old] = []
  const statements = []
  const extend = (models) => plain.$extends(encryptedFields(models))
  const stored = async () => (await database.run('SELECT * FROM users ORDER BY id'))[0]
  const ids = async (where, client = prisma) =>
    (await client.user.findMany({ where, orderBy })).map(({ id }) => id)

  beforeAll(async () => {
    database = await target.open()
    for (const statement of tablesOf(target)) await database.run(statement)
    ;({ plain, Prisma } = await openClient(target, MODELS, database, (sql) => statements.push(sql)))
    prisma = extend(columns)
    old = extend(defineColumns(before, { users: USERS }))
  })
  afterAll(async () => {
    await plain.$disconnect()
    await database.close()
  })
  beforeEach(async () => {
    for (const table of ['notes', 'tags', 'posts', 'users'])
      await database.run(`DELETE FROM ${table}`)
    statements.length = 0
  })

  test('resolves @map and @@map in every form, and encrypts once if it is added twice', async () => {
    const clients = [
      prisma,
      extend({ User: columns.users }),
      extend({ User: { mail: columns.users.email } }),
      prisma.$extends(encryptedFields(columns)),
    ]
    for (const client of clients) {
      expect((await client.user.create({ data: { id: 1, mail: 'a@x' } })).mail).toBe('a@x')
      expect(columns.users.email.decryptSync((await stored()).email)).toBe('a@x')
      expect(await client.user.deleteMany({ where: { mail: 'a@x' } })).toEqual({ count: 1 })
    }
    const notes = defineColumns(keyring, { 'public.notes': { text: {} } })
    await extend(notes).note.create({ data: { id: 1, text: 'plain', draft: 'secret' } })
    const [note] = await database.run('SELECT * FROM notes')
    expect(note.old_text).toBe('plain')
    expect(notes['public.notes'].text.decryptSync(note.text)).toBe('secret')
  })

  test('fills every index, also when a loaded row is written back', async () => {
    const { phone_index, ending_index } = columns.users.phone.indexes
    const { data, ...row } = await old.user.create({ data: { id: 1, phone: '555-01' } })
    expect(await ids({ phone: '(555) 01' })).toEqual([1])
    await prisma.user.update({ where: { id: 1 }, data: { ...row, phone: '555-02' } })
    expect((await stored()).phone_index).toBe(phone_index.token('55502'))
    expect(await ids({ byEnding: { in: ending_index.tokens('02') } })).toEqual([1])
    await prisma.user.updateMany({ data: { phone: null } })
    expect(await stored()).toMatchObject({ phone: null, phone_index: null, ending_index: null })
  })

  test('asks for the related row under a filter that is empty, as Prisma does', async () => {
    await prisma.user.create({ data: { id: 1, mail: 'a@x', notes: { create: { id: 1 } } } })
    await prisma.note.create({ data: { id: 2 } })
    for (const mail of [{}, { equals: Prisma.skip }, { contains: Prisma.skip }, { not: {} }])
      for (const client of [plain, prisma])
        expect(await client.note.findMany({ where: { user: { mail } } })).toMatchObject([{ id: 1 }])
  })

  test('gives a typed value as text, and stores it as its type', async () => {
    const data = { id: 1, born: '1815-12-10T01:00+01:00', card: CARD }
    expect(await old.user.create({ data })).toMatchObject({ born: '1815-12-10', card: CARD })
    expect(columns.users.born.decryptSync((await stored()).born)).toEqual(new Date('1815-12-10'))
    expect(await ids({ born: new Date('1815-12-10').toISOString(), card: CARD })).toEqual([1])

    const cases = [
      ['integer', '-7', -7, '1.5'],
      ['number', '0.5', 0.5, '0.12345678901234567890123'],
      ['boolean', 'false', false, 'no'],
      ['json', '{"a":[1]}', { a: [1] }, 'null'],
    ]
    for (const [type, text, value, wrong] of cases) {
      const typed = defineColumns(keyring, { users: { born: { type } } })
      const write = (born) => extend(typed).user.update({ where: { id: 1 }, data: { born } })
      expect((await write(text)).born).toBe(text)
      expect(typed.users.born.decryptSync((await stored()).born)).toEqual(value)
      await expect(write(wrong)).rejects.toEqual(refusal(/exact text/))
    }
    const untyped = extend(defineColumns(keyring, { users: { born: {} } }))
    await expect(ids({}, untyped)).rejects.toMatchObject({ code: 'MALFORMED' })
  })

  test('keeps a document in a Json field, in the form that migrate has', async () => {
    await old.user.create({ data: { id: 1, data: SETTINGS } })
    await plain.user.create({ data: { id: 2, data: SETTINGS } })
    const nulls = [Prisma.DbNull, Prisma.JsonNull].map((data, i) => ({ id: i + 3, data }))
    await prisma.user.createMany({ data: nulls })
    const settings = { ...USERS.settings, legacy: [plaintext] }
    await migrate({
      db: database.connection,
      journal: folderWith().path('journal'),
      columns: defineColumns(keyring, { users: { settings } }),
    })
    const documents = async (client) =>
      (await client.user.findMany({ orderBy })).map(({ data }) => data)
    const sealed = { ...SETTINGS, smtp: { host: 'mail', password: expect.stringMatching(/^EVSL/) } }
    expect(await documents(plain)).toEqual([sealed, sealed, null, null])
    const newest = defineColumns(createKeyring({ keys: [KEYS.new] }), { users: USERS })
    expect(await documents(extend(newest))).toEqual([SETTINGS, SETTINGS, null, null])
    expect(await ids({ data: { equals: Prisma.DbNull } })).toEqual([3])
    expect(await ids({ data: { not: Prisma.AnyNull } })).toEqual([1, 2])

    await prisma.note.create({ data: { id: 1, author: 3 } })
    const user = { update: { where: {}, data: { data: SETTINGS } } }
    await prisma.note.update({ where: { id: 1 }, data: { user } })
    await prisma.user.update({ where: { id: 3 }, data: { name: 'Cy', data: Prisma.skip } })
    expect((await documents(plain))[2]).toEqual(sealed)
  })

  test('updates and deletes by an encrypted unique key, under either key', async () => {
    await old.user.create({ data: { id: 1, name: 'Ada', mail: 'a@x', phone: '1' } })
    await prisma.user.create({ data: { id: 2, name: 'Bob', mail: 'b@x', phone: '1' } })
    const touch = (where, client = prisma) =>
      client.user.update({ where, data: { born: '2000-01-01' } }).then(
        ({ id }) => id,
        ({ code }) => code,
      )
    const cases = [
      [{ mail: 'a@x' }, 1],
      [{ mail: 'b@x', notes: { none: {} } }, 2],
      [{ id: 1, phone: '1' }, 1],
      [{ name_phone: { name: 'Bob', phone: '1' } }, 2],
      [{ mail: 'c@x' }, 'P2025'],
      [{ mail: 'a@x', id: 2 }, 'P2025'],
      [{ mail: 'a@x', NOT: { phone: '1' } }, 'P2025'],
      [{ mail: null }, 'INVALID_ARGUMENT'],
    ]
    for (const [where, result] of cases)
      expect(await touch(where), JSON.stringify(where)).toBe(result)

    // The row may change after it is found, so the write must repeat the whole condition.
    statements.length = 0
    await touch({ mail: 'a@x', NOT: { name: 'Eve' } })
    expect(statements.slice(1).join()).toContain('Eve')

    const failing = prisma.$transaction(async (tx) => {
      await tx.user.create({ data: { id: 3, mail: 'c@x' } })
      throw new Error(`touched ${await touch({ mail: 'c@x' }, tx)}`)
    })
    await expect(failing).rejects.toThrow('touched 3')
    const remove = (mail) => prisma.user.delete({ where: { mail } })
    await expect(prisma.$transaction([remove('b@x')])).rejects.toEqual(refusal(/unique key/))
    expect(await remove('b@x').notes()).toEqual([])
    await prisma.user.create({ data: { id: 4, mail: 'a@x' } })
    await expect(remove('a@x')).rejects.toEqual(refusal(/More than one row/))
    expect(await ids({})).toEqual([1, 4])
    expect(statements.filter((text) => text.includes('@x'))).toEqual([])
  })

  test('finds the row of a nested write, or a cursor, by an index key', async () => {
    const phone = { indexes: { phone_index: { normalize: 'digits', key: 'lookup' } } }
    const [early, client] = [before, keyring].map((keys) =>
      extend(defineColumns(keys, { users: { phone } })),
    )
    const sizes = target.family === 'mysql' ? '(name(9), phone_index(99))' : '(name, phone_index)'
    await database.run(`CREATE UNIQUE INDEX by_phone ON users ${sizes}`)
    onTestFinished(() =>
      database.run(`DROP INDEX by_phone${target.family === 'mysql' ? ' ON users' : ''}`),
    )
    const users = ['Ada', 'Bob'].map((name, i) => ({ id: i + 1, name, phone: '555-01' }))
    await early.user.createMany({ data: users })
    const where = { name_phone: { name: 'Bob', phone: '(555) 01' } }
    const create = { id: 3, name: 'Bob', phone: '555-01' }
    const authorBy = async (id, user) => (await client.note.create({ data: { id, user } })).author
    expect(await authorBy(1, { connect: where })).toBe(2)
    expect(await authorBy(2, { connectOrCreate: { where, create } })).toBe(2)
    expect(await client.user.findMany({ cursor: where, orderBy })).toMatchObject([users[1]])
    const writes = [client.user.upsert({ where, create, update: { ssn: 'changed' } })]
    expect(await client.$transaction(writes)).toMatchObject([{ id: 2, ssn: 'changed' }])
    expect(await ids({}, client)).toEqual([1, 2])
  })

  test('searches only the migrated rows of a column through matches', async () => {
    const reading = (name) => ({ [name]: { ...USERS[name], legacy: [plaintext] } })
    const { users } = defineColumns(keyring, {
      users: { ...reading('email'), ...reading('phone') },
    })
    const client = extend({ User: users })
    await old.user.create({ data: { id: 1, mail: 'a@x', phone: '1' } })
    await plain.user.create({ data: { id: 2, mail: 'a@x', phone: '1' } })
    expect(await ids({ mail: 'a@x' }, client)).toEqual([1, 2])
    expect(await ids({ mail: { not: null } }, client)).toEqual([1, 2])
    expect(await ids({ mail: matches(users.email, 'a@x') }, client)).toEqual([1])
    expect(await ids({ phone: matches(users.phone, '(1)') }, client)).toEqual([1])
    for (const mail of [matches(users.phone, 'a@x'), { eversealMatches: 'a@x' }])
      await expect(ids({ mail }, client)).rejects.toEqual(refusal(/field of User.mail/))
  })

  test('refuses what ciphertext cannot answer, before any SQL', async () => {
    const { mail } = prisma.user.fields
    const secret = 'secret'
    const filters = [
      [{ mail: { equals: secret, mode: 'insensitive' } }, /no index that ignores case/],
      [{ born: { not: { gt: '2000-01-01' } } }, /a range/],
      [{ mail: { not: { not: secret } } }, /not inside not/],
      [{ mail: { not: { equals: secret, mode: 'insensitive' } } }, /mode inside not/],
      [{ mail: { not: { equals: secret, mode: 'default' }, mode: 'insensitive' } }, /mode inside/],
      [{ mail: { in: [secret, null] } }, /takes a string/],
      [{ OR: [{ name: { not: { lt: mail } } }] }, /User.mail .* another column/],
      [{ notes: { some: { user: { name: { equals: mail } } } } }, /another column/],
      [{ data: { equals: SETTINGS } }, /encrypted document/],
      [{ data: { path: ['smtp', 'password'], equals: Prisma.JsonNull } }, /encrypted document/],
    ]
    const where = { name_byPhone: { name: 'a', byPhone: 'token' } }
    const cases = [
      ...filters.map(([where, message]) => ['findMany', { where }, message]),
      ['groupBy', { by: 'name', having: { name: { equals: mail } } }, /another column/],
      ['upsert', { where, create: { id: 1 }, update: {} }, /byPhone is a blind index/],
      ['create', { data: { id: 1, born: secret } }, /exact text of a Date/],
      ['create', { data: { id: 1, born: 1 } }, /String to Prisma/],
      ['create', { data: { id: 1, card: secret } }, /Uint8Array/],
      ['create', { data: { id: 1, data: JSON.stringify(SETTINGS) } }, /not JSON text/],
    ]
    for (const [operation, args, message] of cases)
      await expectRefusal(() => prisma.user[operation](args), message, secret, String(message))
    const data = { user: { update: { data: SETTINGS } } }
    await expect(prisma.note.update({ where: { id: 1 }, data })).rejects.toEqual(refusal(/where/))
    expect(statements).toEqual([])
  })

  test.runIf(target.family === 'mysql')('knows the default width of a String', async () => {
    const create = prisma.user.create({ data: { id: 1, mail: 'a'.repeat(120) } })
    await expect(create).rejects.toEqual(refusal(/User.mail holds 191 bytes/))
  })

  test('refuses a declaration that does not fit the schema', async () => {
    const cases = [
      [{ User: { email: {} } }, /no model for the table "User"/],
      [{ users: { mail: {} } }, /no field for the column "mail"/],
      [{ users: { born: { indexes: { card: {} } } } }, /User.card .*type/],
      [{ users: { born: { paths: ['a'] } } }, /User.born .*JSON/],
      [{ users: { born: { type: 'bytes' } } }, /both type and output/],
      [{ users: { card: { output: 'bytes' } } }, /both type and output/],
      [
        { users: { phone_index: { deterministic: true } }, 'old.users': { born: {} } },
        /Two declared tables/,
      ],
    ]
    for (const [tables, message] of cases)
      await expectRefusal(() => extend(defineColumns(keyring, tables)), message, /EVSL/)
    const { email } = columns.users
    expect(() => extend({ Note: { text: email } })).toThrow(refusal(/whole declaration/))
    expect(() => extend({ User: { mail: { field: email } } })).toThrow(refusal(/Pass it alone/))
    const other = encryptedFields({ User: { mail: createField(keyring, 'other') } })
    expect(() => prisma.$extends(other)).toThrow(refusal(/already encrypts User.mail/))
  })

  // MySQL cannot return the rows of a write.
  const forms = target.family === 'mysql' ? [] : [declaredFields, singleFields]
  describe.each(forms)('with $name', (fieldsUnder) => {
    let [prisma, old] = []
    const ids = async (where) =>
      (await prisma.user.findMany({ where, orderBy })).map(({ id }) => id)
    beforeAll(() => {
      ;[prisma, old] = [keyring, before].map((one) => extend(fieldsUnder(one)))
    })

    /** A column as SQL reads it, opened without the extension: plaintext would throw. */
    async function opened(table, column) {
      const rows = await database.run(`SELECT ${column} AS value FROM ${table} ORDER BY id`)
      const context = `${table}.${column}`
      return rows.map(({ value }) => value && keyring.decryptSync(value, { context }))
    }

    async function seedRotation() {
      const posts = { create: { id: 1, body: 'hello', data: 'x', tags: { create: { id: 1 } } } }
      const ada = { id: 1, name: 'Ada', ssn: '078', mail: 'a@x', phone: '555-1', card: CARD }
      await old.user.create({ data: { ...ada, posts } })
      await prisma.user.createMany({
        data: [{ id: 2, mail: 'b@x', phone: '(555) 1', card: CARD }, { id: 3 }],
      })
    }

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
      const { count } = await user.updateMany({ where: { id: 4 }, data: { ssn: 'four' } })
      expect(`${count} ${returned.map(({ ssn }) => ssn)}`).toBe('1 set,updated,five,created,seven')
      expect((await opened('users', 'ssn')).join()).toBe('many,set,updated,four,five,created,seven')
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
      for (const note of [{ create: { id: 1 } }, { update: { data: { draft: 'w' } } }])
        await prisma.tag.update({ where: { id: 1 }, data: { note } })
      expect(await opened('notes', 'text')).toEqual(['w'])
    })

    test('filters under both keys during a rotation', async () => {
      await seedRotation()
      const cases = [
        [{ mail: 'a@x' }, [1]],
        [{ mail: { equals: 'b@x', mode: 'default' } }, [2]],
        [{ mail: { in: ['a@x', 'b@x'], not: 'b@x' } }, [1]],
        [{ mail: { not: { equals: 'b@x', mode: 'default' } } }, [1]],
        [{ mail: { in: [] } }, []],
        [{ mail: { notIn: ['a@x'] } }, [2]],
        [{ mail: { not: { in: ['b@x'] } } }, [1]],
        [{ mail: Prisma.skip }, [1, 2, 3]],
        [{ ssn: null }, [2, 3]],
        [{ ssn: { not: null } }, [1]],
        [{ card: CARD }, [1, 2]],
        [{ phone: '5551' }, [1, 2]],
        [{ phone: '5551', AND: { mail: 'b@x' } }, [2]],
        [{ OR: [{ mail: 'a@x' }, { phone: null }] }, [1, 3]],
        [{ NOT: { mail: 'a@x', phone: '5551' } }, [2]],
        [{ posts: { some: { data: 'x' } } }, [1]],
        [{ posts: { none: { user: { is: { mail: 'a@x' } } } } }, [2, 3]],
        [{ posts: { some: { user: { mail: 'a@x' } } } }, [1]],
      ]
      for (const [where, found] of cases)
        expect(await ids(where), JSON.stringify(where)).toEqual(found)
      expect(await prisma.user.count({ where: { phone: '5551' } })).toBe(2)
      const where = { id: 1, AND: { mail: 'a@x' } }
      expect((await prisma.user.update({ where, data: { name: 'A' } })).name).toBe('A')
      expect(await prisma.user.deleteMany({ where: { mail: 'b@x' } })).toEqual({ count: 1 })
    })

    test('findUnique finds a row under either key', async () => {
      await seedRotation()
      const find = (where) => prisma.user.findUnique({ where })
      const mails = ['a@x', 'b@x', 'c@x'].map((mail) => ({ mail }))
      const pairs = ['Ada', 'Bob'].map((name) => ({ name_mail: { name, mail: 'a@x' } }))
      const rows = await Promise.all([...mails, ...pairs, { id: 1 }, { id: 1 }].map(find))
      expect(rows.map((row) => row?.mail ?? '-').join()).toBe('a@x,b@x,-,a@x,-,a@x,a@x')
      const missing = prisma.user.findUniqueOrThrow({ where: { mail: 'c@x' } })
      await expect(missing).rejects.toMatchObject({ code: 'P2025' })
      const partial = find({ name_mail: { name: Prisma.skip, mail: 'a@x' } })
      await expect(partial).rejects.toEqual(refusal(/exact value/))
    })

    test('decrypts included, selected and fluent relations', async () => {
      await seedRotation()
      const include = { post: { select: { body: true, user: { omit: { mail: true } } } } }
      const { post } = await prisma.tag.findFirst({ include })
      expect(post).toMatchObject({ body: 'hello', user: { ssn: '078', card: CARD } })
      expect(post.user).not.toHaveProperty('mail')
      const posts = { where: { data: 'x' } }
      const select = { posts, _count: { select: { posts } } }
      const first = await prisma.user.findFirst({ orderBy, select })
      expect(first).toMatchObject({ posts: [{ body: 'hello' }], _count: { posts: 1 } })
      const ada = prisma.user.findUnique({ where: { mail: 'a@x' } })
      expect(await ada.posts(posts)).toMatchObject([{ body: 'hello' }])
      const tag = prisma.tag.findUnique({ where: { id: 1 } })
      expect((await tag.post().user()).ssn).toBe('078')
      expect(await prisma.user.findUnique({ where: { id: 9 } }).posts()).toBe(null)
    })

    test('works in transactions, which still roll back', async () => {
      const create = (client, id) => client.user.create({ data: { id, mail: `e${id}` } })
      const find = (client, id) => client.user.findUnique({ where: { mail: `e${id}` } })
      const batch = await prisma.$transaction([create(prisma, 1), find(prisma, 1)])
      expect(batch).toMatchObject([{ mail: 'e1' }, { mail: 'e1' }])
      const failing = prisma.$transaction(async (tx) => {
        await create(tx, 2)
        throw new Error(`saw ${(await find(tx, 2)).mail}`)
      })
      await expect(failing).rejects.toThrow('saw e2')
      const batchOf = (id, second) => prisma.$transaction([create(prisma, id), second])
      await expect(batchOf(3, create(prisma, 1))).rejects.toMatchObject({ code: 'P2002' })
      const refused = prisma.user.findMany({ where: { ssn: '078' } })
      await expect(batchOf(4, refused)).rejects.toEqual(refusal(/ssn/))
      expect(await opened('users', 'email')).toEqual(['e1'])
    })

    test('encrypts what an earlier extension adds, and feeds plaintext to its computed fields', async () => {
      const create = ({ args, query }) => query({ data: { ...args.data, ssn: 'added' } })
      const shout = { needs: { ssn: true }, compute: ({ ssn }) => ssn.toUpperCase() }
      const client = plain
        .$extends({ query: { user: { create } }, result: { user: { shout } } })
        .$extends(encryptedFields(fieldsUnder(keyring)))
      expect((await client.user.create({ data: { id: 1 } })).shout).toBe('ADDED')
      expect(await opened('users', 'ssn')).toEqual(['added'])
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
  })

  describe('with fields from createField', () => {
    test('keeps NULL, reads a legacy row, and searches the others', async () => {
      const { user } = extend(singleFields(during))
      await plain.user.create({ data: { id: 1, ssn: legacyBlob('078') } })
      const data = { mail: '', phone: null }
      await user.update({ where: { id: 1 }, data: { toJSON: () => data } })
      expect(await user.findMany({ where: { mail: '' } })).toMatchObject([{ ...data, ssn: '078' }])
      expect(await stored()).toMatchObject({ email: expect.stringMatching(/^EVSL/), phone: null })
      const where = { name: { equals: user.fields.mail } }
      await expect(user.count({ where })).rejects.toEqual(refusal(/User.mail .* another column/))
    })

    test('keeps the blind index in step', async () => {
      const { user } = extend(singleFields(during))
      const { index } = singleFields(during).User.phone
      const indexAfter = async (data) => {
        await user.update({ where: { id: 1 }, data })
        return (await stored()).phone_index
      }
      await user.create({ data: { id: 1 } })
      expect(await indexAfter({ phone: '555-1' })).toBe(index.token('5551'))
      expect(await indexAfter({ name: 'Ada', phone: Prisma.skip })).toBe(index.token('5551'))
      expect(await indexAfter({ phone: { set: '2' }, byPhone: 'stale' })).toBe(index.token('2'))
      await expect(indexAfter({ byPhone: 'alone' })).rejects.toEqual(refusal(/alone/))
      expect(await indexAfter({ phone: null })).toBe(null)
    })

    test('fills a truncated index, and refuses to take its matches for equal', async () => {
      const models = singleFields(during, { bytes: 2 })
      const { user } = extend(models)
      await user.create({ data: { id: 1, phone: '1' } })
      await expect(user.deleteMany({ where: { phone: '1' } })).rejects.toEqual(refusal(/truncated/))
      const where = { byPhone: { in: models.User.phone.index.tokens('1') } }
      expect(await user.findMany({ where })).toMatchObject([{ phone: '1' }])
    })

    const [mail, mode] = ['secret', 'insensitive']
    const having = { OR: [{ ssn: { _min: { gt: mail } } }] }
    test.each([
      ['user', 'findMany', { where: { ssn: mail } }, /ssn/],
      ['user', 'findMany', { where: { mail: { contains: mail } } }, /only with|LIKE/],
      ['user', 'findMany', { where: { phone: { not: { gt: mail } } } }, /only with|range/],
      ['user', 'findMany', { where: { mail: { equals: mail, mode } } }, /ignores case/],
      ['post', 'findMany', { where: { user: { mail: { startsWith: mail } } } }, /only with|LIKE/],
      ['user', 'findMany', { orderBy: [{ id: 'asc' }, { mail: 'asc' }] }, /ordering/],
      ['post', 'findMany', { orderBy: { user: { ssn: { sort: 'asc' } } } }, /ordering/],
      ['user', 'findMany', { orderBy: { _relevance: { fields: ['ssn'] } } }, /ordering/],
      ['user', 'findMany', { include: { posts: { orderBy: { body: 'asc' } } } }, /ordering/],
      ['user', 'findMany', { distinct: 'mail' }, /DISTINCT/],
      ['user', 'findMany', { cursor: { mail } }, /unique key/],
      ['user', 'findUnique', { where: { mail: null } }, /exact value/],
      ['user', 'findUnique', { where: { mail: { not: mail } } }, /exact value/],
      ['user', 'aggregate', { _max: { ssn: true } }, /aggregate/],
      ['user', 'groupBy', { by: ['mail'] }, /grouping/],
      ['user', 'groupBy', { by: 'id', having }, /grouping/],
      ['user', 'upsert', { where: { mail }, create: { id: 1 }, update: {} }, /unique key/],
      ['user', 'delete', { where: { name_mail: { name: 'Ada', mail } } }, /unique key/],
      ['post', 'create', { data: { id: 1, user: { connect: { mail } } } }, /unique key/],
      ['post', 'create', { data: { id: 1, user: { invent: { mail } } } }, /nested write/],
      ['user', 'create', { data: { id: 1, ssn: [mail] } }, /string or bytes/],
      ['user', 'updateMany', { data: { ssn: { push: mail } } }, /string or bytes/],
    ])('refuses %s.%s(%j)', async (model, operation, args, message) => {
      await expectRefusal(() => extend(singleFields(during))[model][operation](args), message, mail)
    })

    test('refuses fields that do not fit the schema', async () => {
      const { ssn, phone } = singleFields(during).User
      const cases = [
        [{ user: { ssn } }, /no model "user"/],
        [{ User: { snn: ssn } }, /no field "snn"/],
        [{ User: { ssn: undefined } }, /createField/],
        [{ User: { card: ssn } }, /User.card .*type/],
        [{ User: { name: ssn } }, /default/],
        [{ User: { phone: { ...phone, indexField: 'phone' } } }, /User.phone/],
        [{ User: { phone: { ...phone, index: ssn } } }, /createBlindIndex/],
      ]
      for (const [models, message] of cases)
        await expectRefusal(() => extend(models), message, /EVSL/)
    })
  })

  async function inEachOrder(orders, check) {
    for (const [order, build] of Object.entries(orders)) {
      await database.run('DELETE FROM users')
      await expect(check(build()), order).resolves.toBeUndefined()
    }
  }
  const bothOrders = (theirs) => ({
    'ours last': () => plain.$extends(theirs).$extends(encryptedFields(columns)),
    'ours first': () => extend(columns).$extends(theirs),
  })
  async function expectSealed(id, mail) {
    const [{ email }] = await database.run('SELECT email FROM users WHERE id = ?', [id])
    expect(columns.users.email.decryptSync(email)).toBe(mail)
  }

  test.runIf(hasOtherVersions())('is right beside read replicas', async () => {
    const { readReplicas } = await readReplicasFor(target.version)
    const { plain: replica } = await openClient(target, MODELS, database)
    onTestFinished(() => replica.$disconnect())
    const ours = encryptedFields(columns)
    const [theirs, sealed] = [(one) => readReplicas({ replicas: [one] }), replica.$extends(ours)]
    const orders = {
      'ours last': () => plain.$extends(theirs(replica)).$extends(ours),
      'ours first': () => plain.$extends(ours).$extends(theirs(replica)),
      'ours last, and on the replica': () => plain.$extends(theirs(sealed)).$extends(ours),
      'ours first, and on the replica': () => plain.$extends(ours).$extends(theirs(sealed)),
    }
    await inEachOrder(orders, async (client) => {
      for (const [id, one] of [client, client.$primary(), client.$replica()].entries()) {
        const mail = `${id}@x`
        await one.user.create({ data: { id, mail } })
        await expectSealed(id, mail)
        for (const where of [{ id }, { mail }])
          expect(await one.user.findUnique({ where })).toMatchObject({ id, mail })
        expect(await one.user.count({ where: { mail: { not: mail } } })).toBe(id)
      }
    })
  })

  test.each(['its client', '$parent'])('is right beside a user of %s', async (via) => {
    const theirs = Prisma.defineExtension((own) => {
      const usersOf = (self) =>
        (via === '$parent' ? Prisma.getExtensionContext(self).$parent : own).user
      const user = {
        signUp(data) {
          return usersOf(this).create({ data })
        },
        async byMail(mail) {
          await null
          return usersOf(this).findFirst({ where: { mail } })
        },
      }
      return own.$extends({ model: { user } })
    })
    await inEachOrder(bothOrders(theirs), async (client) => {
      const signUp = ({ user }, id) => user.signUp({ id, mail: `${id}@x` })
      await signUp(client, 1)
      await client.$transaction([signUp(client, 2)])
      // Its own client would be outside the transaction, with or without us.
      if (via === '$parent') await client.$transaction((tx) => signUp(tx, 3))
      for (const id of via === '$parent' ? [1, 2, 3] : [1, 2]) await expectSealed(id, `${id}@x`)
      expect(await client.user.byMail('1@x')).toMatchObject({ mail: '1@x' })
    })
  })

  test("covers another extension's hooks, computed methods and clients", async () => {
    const theirs = Prisma.defineExtension((own) => {
      const readdress = (id, mail) => own.user.update({ where: { id }, data: { mail } })
      const create = ({ args, query }) => query({ data: { ...args.data, mail: 'added@x' } })
      const move = { needs: { id: true }, compute: (user) => (mail) => readdress(user.id, mail) }
      return own.$extends({
        query: { user: { create, delete: ({ args }) => readdress(args.where.id, 'gone@x') } },
        result: { user: { move } },
        client: {
          $later: async () => own,
          $editor: (id) => ({ to: (mail) => readdress(id, mail) }),
        },
      })
    })
    await inEachOrder(bothOrders(theirs), async (client) => {
      const user = await client.user.create({ data: { id: 1 } })
      await expectSealed(1, 'added@x')
      const later = await client.$later()
      for (const [mail, change] of Object.entries({
        'moved@x': user.move,
        'edited@x': client.$editor(1).to,
        'later@x': (mail) => later.user.update({ where: { id: 1 }, data: { mail } }),
        'gone@x': () => client.user.delete({ where: { id: 1 } }),
      })) {
        expect(await change(mail)).toMatchObject({ mail })
        await expectSealed(1, mail)
      }
      expect((await plain.user.findFirst()).mail).toMatch(/^EVSL/)
    })
  })

  test("covers another extension's lists of queries and generators, and refuses its envelopes", async () => {
    const theirs = Prisma.defineExtension((own) => {
      const signUp = (id, mail = `${id}@x`) => own.user.create({ data: { id, mail } })
      const user = {
        signUp,
        inList: (id) => [signUp(id)],
        inRecord: async (id) => ({ query: signUp(id) }),
        async *all() {
          await null
          yield* await own.user.findMany({ orderBy })
        },
      }
      return own.$extends({ model: { user } })
    })
    await inEachOrder(bothOrders(theirs), async (client) => {
      await client.$transaction([...client.user.inList(1), (await client.user.inRecord(2)).query])
      for (const id of [1, 2]) await expectSealed(id, `${id}@x`)
      const mails = []
      for await (const { mail } of client.user.all()) mails.push(mail)
      expect(mails).toEqual(['1@x', '2@x'])
    })
    const { mail } = await plain.user.findFirst()
    const signingUp = bothOrders(theirs)['ours last']().user.signUp(3, mail)
    await expect(signingUp).rejects.toEqual(refusal(/envelope/))
  })

  test('stores what toJSON gives, also beside an extension for which Prisma copies it', async () => {
    class Settings {
      props = SETTINGS
      toJSON() {
        return this.props
      }
    }
    const theirs = { query: { $allOperations: ({ args, query }) => query(args) } }
    await inEachOrder({ alone: () => prisma, ...bothOrders(theirs) }, async (client) => {
      const { data } = await client.user.create({ data: { id: 1, data: new Settings() } })
      expect(data).toEqual(SETTINGS)
      expect((await plain.user.findFirst()).data.smtp.password).toMatch(/^EVSL/)
    })
  })

  test('keeps apart two clients on one base, which itself stays raw', async () => {
    await Promise.all(
      [old, prisma, plain].map(({ user }, id) => user.create({ data: { id, ssn: 'a' } })),
    )
    const [first, second, { ssn }] = await plain.user.findMany({ orderBy })
    expect([inspect(first.ssn).keyId, inspect(second.ssn).keyId, ssn]).toEqual(['old', 'new', 'a'])
  })

  test.runIf(target.family === 'sqlite')('says when a write has too many tokens', async () => {
    const where = { mail: { notIn: Array.from({ length: 600 }, (_, i) => `${i}`) } }
    await expect(prisma.user.deleteMany({ where })).rejects.toMatchObject({
      code: 'LIMIT_EXCEEDED',
    })
  })

  test('checks the client at start-up', () => {
    const extension = encryptedFields(columns)
    const changed = (changes) => () =>
      extension(new Proxy({}, { get: (_, name) => (name in changes ? changes : plain)[name] }))
    for (const changes of [
      { _clientVersion: '5.22.0' },
      { _runtimeDataModel: undefined },
      { _originalClient: undefined },
      { _engineConfig: { inlineSchema: btoa(MODELS) } },
    ])
      expect(changed(changes)).toThrow(refusal(/Use Prisma 6 or 7/))

    const inlineSchema = (where) =>
      plain._engineConfig.inlineSchema.replace('@@map("users")', `@@index([id], where: ${where})\n`)
    const partial = (where) => changed({ _engineConfig: { inlineSchema: inlineSchema(where) } })
    expect(partial('{ name: "Ada", mail: { not: "" } }')).toThrow(refusal(/User.mail .* partial/))
    expect(partial('{ name: "Ada", ssn: null, mail: { not: null } }')).not.toThrow()
    expect(changed({ _activeProvider: 'mongodb' })).toThrow(refusal(/not MongoDB/))
  })
})

const SCHEMAS = ['billing', 'shop']
const IN_SCHEMAS = SCHEMAS.map(
  (schema) => `model ${schema} {
  id   Int @id
  iban String
  @@map("accounts")
  @@schema("${schema}")
}`,
).join('\n')

const POSTGRES = TARGETS.filter(({ family }) => family === 'postgres')
test.each(POSTGRES)('Prisma $version tells tables apart by @@schema', async (target) => {
  const database = await target.open()
  const { plain } = await openClient(target, IN_SCHEMAS, database)
  onTestFinished(() => plain.$disconnect().then(database.close))
  const extend = (declared) => plain.$extends(encryptedFields(defineColumns(keyring, declared)))
  const prisma = extend({ 'billing.accounts': { iban: {} } })
  for (const schema of SCHEMAS) {
    await database.run(`CREATE SCHEMA ${schema} CREATE TABLE accounts (id integer, iban text)`)
    await prisma[schema].create({ data: { id: 1, iban: 'GB00' } })
  }
  expect((await plain.billing.findFirst()).iban).toMatch(/^EVSL/)
  expect((await plain.shop.findFirst()).iban).toBe('GB00')
  expect(() => extend({ accounts: { iban: {} } })).toThrow(refusal(/more than one model/))
})
