import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest'
import { createKeyring } from '../../src/index.js'
import { createField, defineColumns, migrate } from '../../src/jobs/index.js'
import { legacyReader } from '../../src/legacy/index.js'
import { encryptedFields, matches } from '../../src/orm/prisma.js'
import { folderWith } from '../support/folder.js'
import { connect, TARGETS } from './prisma-client.js'
import { refusal } from './support.js'
import { KEYS } from './twin.js'

const MODELS = `
model User {
  id       Int     @id
  name     String?
  mail     String? @unique @map("email")
  phone    String?
  byPhone  String? @map("phone_index")
  byEnding Bytes?  @map("ending_index")
  born     String?
  card     Bytes?
  data     Json?   @map("settings")
  notes    Note[]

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

  @@map("notes")
}

model Country {
  code   String @unique
  region String
  part   String
  motto  String @default("")
  cities City[]

  @@id([region, part])
}

model City {
  name    String  @id
  within  String
  country Country @relation(fields: [within], references: [code])
}`

const tablesOf = ({ family, binary }) => [
  `CREATE TABLE users (id integer PRIMARY KEY, name text, email text, phone text, phone_index text,
    ending_index ${binary}, born text, card ${binary}, settings ${{ postgres: 'jsonb', mysql: 'json', sqlite: 'text' }[family]})`,
  'CREATE TABLE notes (id integer PRIMARY KEY, author integer, old_text text, text text)',
]

const ending = { normalize: (text) => text.slice(-2), output: 'bytes' }
const USERS = {
  email: { deterministic: true },
  phone: { indexes: { phone_index: { normalize: 'digits' }, ending_index: ending } },
  born: { type: 'date', deterministic: true },
  card: { type: 'bytes', output: 'bytes', deterministic: true },
  settings: { paths: ['smtp.password'] },
}
const keyring = createKeyring({ keys: [KEYS.new, KEYS.old] })
const columns = defineColumns(keyring, { users: USERS })
const plaintext = legacyReader('plaintext', { allowUnauthenticated: true })
const CARD = Uint8Array.of(0, 255)
const SETTINGS = { smtp: { host: 'mail', password: 'secret' }, set: 1 }

describe.each(TARGETS)('declared columns in Prisma $version on $name', (target) => {
  let [plain, Prisma, database, statements, close, prisma, old] = []
  const extend = (models) => plain.$extends(encryptedFields(models))
  const stored = async () => (await database.run('SELECT * FROM users ORDER BY id'))[0]
  const ids = async (where, client = prisma) =>
    (await client.user.findMany({ where, orderBy: { id: 'asc' } })).map(({ id }) => id)

  beforeAll(async () => {
    const connected = await connect(target, MODELS, tablesOf(target))
    ;({ plain, Prisma, database, statements, close } = connected)
    prisma = extend(columns)
    old = extend(defineColumns(createKeyring({ keys: [KEYS.old] }), { users: USERS }))
  })
  afterAll(() => close?.())
  beforeEach(async () => {
    for (const table of ['notes', 'users']) await database.run(`DELETE FROM ${table}`)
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
    await prisma.user.createMany({
      data: [
        { id: 3, data: Prisma.DbNull },
        { id: 4, data: Prisma.JsonNull },
      ],
    })
    const settings = { ...USERS.settings, legacy: [plaintext] }
    await migrate({
      db: database.connection,
      journal: folderWith().path('journal'),
      columns: defineColumns(keyring, { users: { settings } }),
    })
    const documents = async (client) =>
      (await client.user.findMany({ orderBy: { id: 'asc' } })).map(({ data }) => data)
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

  test('searches a column with legacy readers only through matches', async () => {
    const [email, phone] = [USERS.email, USERS.phone].map((one) => ({
      ...one,
      legacy: [plaintext],
    }))
    const { users } = defineColumns(keyring, { users: { email, phone } })
    const client = extend({ User: users })
    await old.user.create({ data: { id: 1, mail: 'a@x', phone: '1' } })
    await plain.user.create({ data: { id: 2, mail: 'a@x', phone: '1' } })
    await expect(ids({ mail: 'a@x' }, client)).rejects.toEqual(refusal(/legacy readers.*matches/))
    expect(await ids({ mail: { not: null } }, client)).toEqual([1, 2])
    expect(await ids({ mail: matches(users.email, 'a@x') }, client)).toEqual([1])
    expect(await ids({ phone: matches(users.phone, '(1)') }, client)).toEqual([1])
    for (const mail of [matches(users.phone, 'a@x'), { eversealMatches: 'a@x' }])
      await expect(ids({ mail }, client)).rejects.toEqual(refusal(/field of User.mail/))
  })

  test('refuses what ciphertext cannot answer, before any SQL', async () => {
    const { mail, name } = prisma.user.fields
    const secret = 'secret'
    const filters = [
      [{ mail: { contains: secret } }, /User.mail .* LIKE/],
      [{ mail: { equals: secret, mode: 'insensitive' } }, /LIKE/],
      [{ born: { not: { gt: '2000-01-01' } } }, /a range/],
      [{ mail: { not: { not: secret } } }, /not inside not/],
      [{ mail: { in: [secret, null] } }, /takes a string/],
      [{ mail: { equals: name } }, /User.mail .* another column/],
      [{ OR: [{ name: { not: { lt: mail } } }] }, /User.mail .* another column/],
      [{ notes: { some: { user: { name: { equals: mail } } } } }, /another column/],
      [{ data: { equals: SETTINGS } }, /encrypted document/],
      [{ data: { path: ['smtp', 'password'], equals: Prisma.JsonNull } }, /encrypted document/],
    ]
    const skipping = { data: [{ id: 1, mail: secret }], skipDuplicates: true }
    const cases = [
      ...filters.map(([where, message]) => ['findMany', { where }, message]),
      ['findMany', { orderBy: { born: 'asc' } }, /User.born .* ordering/],
      ['groupBy', { by: 'phone' }, /grouping/],
      ['groupBy', { by: 'byPhone' }, /User.byPhone .* grouping/],
      ['groupBy', { by: 'name', having: { name: { equals: mail } } }, /another column/],
      ['aggregate', { _min: { born: true } }, /an aggregate/],
      ['upsert', { where: { mail: secret }, create: { id: 1 }, update: {} }, /unique key/],
      [
        'upsert',
        { where: { name_byPhone: { name: 'a', byPhone: 'token' } }, create: { id: 1 }, update: {} },
        /byPhone is a blind index/,
      ],
      ['createMany', skipping, /key of an upsert/],
      ['create', { data: { id: 1, born: secret } }, /exact text of a Date/],
      ['create', { data: { id: 1, born: new Date() } }, /String to Prisma/],
      ['create', { data: { id: 1, card: secret } }, /Uint8Array/],
      ['create', { data: { id: 1, data: JSON.stringify(SETTINGS) } }, /not JSON text/],
      ['create', { data: { id: 1, byPhone: 'token' } }, /filled from User.phone/],
    ]
    for (const [operation, args, message] of cases) {
      const error = await prisma.user[operation](args).catch((error) => error)
      expect(error, String(message)).toEqual(refusal(message))
      expect(error.message).not.toContain(secret)
    }
    const data = { user: { update: { data: SETTINGS } } }
    await expect(prisma.note.update({ where: { id: 1 }, data })).rejects.toEqual(refusal(/where/))
    expect(statements).toEqual([])
  })

  test.runIf(target.family === 'mysql')('refuses a value that MySQL would cut short', async () => {
    const create = prisma.user.create({ data: { id: 1, mail: 'a'.repeat(120) } })
    await expect(create).rejects.toEqual(refusal(/User.mail holds 191 bytes/))
  })

  test('refuses a declaration that does not fit the schema', () => {
    const cases = [
      [{ User: { email: {} } }, /no model for the table "User"/],
      [{ users: { mail: {} } }, /no field for the column "mail"/],
      [{ users: { email: { indexes: { lost: {} } } } }, /User.mail has a blind index in "lost"/],
      [{ users: { email: { indexes: { card: {} } } } }, /User.card must be String/],
      [{ users: { email: { paths: ['a'] } } }, /must be Json/],
      [{ users: { email: { bindRow: true } } }, /bound to its row/],
      [{ users: { born: { type: 'bytes' } } }, /both type and output/],
      [{ users: { card: { output: 'bytes' } } }, /both type and output/],
      [
        { users: { phone_index: { deterministic: true } }, 'old.users': { born: {} } },
        /Two declared tables/,
      ],
      [{ users: { email: {} } }, /User.mail .* duplicates/],
      [{ Country: { motto: {} } }, /a default in the schema/],
      ...['code', 'part'].map((name) => [{ Country: { [name]: {} } }, /primary or foreign/]),
      ...['name', 'within'].map((name) => [{ City: { [name]: {} } }, /primary or foreign/]),
    ]
    for (const [tables, message] of cases)
      expect(() => extend(defineColumns(keyring, tables))).toThrow(refusal(message))
    const { email } = columns.users
    expect(() => extend({ Note: { text: email } })).toThrow(refusal(/whole declaration/))
    expect(() => extend({ User: { mail: { field: email } } })).toThrow(refusal(/Pass it alone/))
    const other = encryptedFields({ User: { mail: createField(keyring, 'other') } })
    expect(() => prisma.$extends(other)).toThrow(refusal(/already encrypts User.mail/))
  })

  test('checks the client at start-up, and reads no key', async () => {
    const unread = createKeyring({ keys: () => expect.unreachable() })
    const extension = encryptedFields(defineColumns(unread, { users: USERS }))
    expect(plain.$extends(extension).user).toBeDefined()
    const changed = (changes) => () =>
      extension(new Proxy({}, { get: (_, name) => (name in changes ? changes : plain)[name] }))
    for (const changes of [
      { _clientVersion: '5.22.0' },
      { _runtimeDataModel: undefined },
      { _engineConfig: { inlineSchema: btoa(MODELS) } },
    ])
      expect(changed(changes)).toThrow(refusal(/Use Prisma 6 or 7/))
    const { query } = extension(
      new Proxy({}, { get: (_, name) => (name === '$extends' ? (given) => given : plain[name]) }),
    )
    const call = query.$allModels.$allOperations({ model: 'User', operation: 'findMany', args: {} })
    await expect(call).rejects.toEqual(refusal(/Use Prisma 6 or 7/))
    expect(changed({ _activeProvider: 'mongodb' })).toThrow(refusal(/not MongoDB/))
  })
})

const SCHEMAS = ['billing', 'shop']
const IN_SCHEMAS = SCHEMAS.map(
  (schema) => `model ${schema} {
  id   Int @id
  iban String
  tags String[]
  @@map("accounts")
  @@schema("${schema}")
}`,
).join('\n')

const POSTGRES = TARGETS.filter(({ family }) => family === 'postgres')
test.each(POSTGRES)('Prisma $version tells tables apart by @@schema', async (target) => {
  const tables = SCHEMAS.flatMap((schema) => [
    `CREATE SCHEMA ${schema}`,
    `CREATE TABLE ${schema}.accounts (id integer PRIMARY KEY, iban text, tags text[])`,
  ])
  const { plain, close } = await connect(target, IN_SCHEMAS, tables)
  const extend = (declared) => plain.$extends(encryptedFields(defineColumns(keyring, declared)))
  try {
    const prisma = extend({ 'billing.accounts': { iban: {} } })
    for (const schema of SCHEMAS) await prisma[schema].create({ data: { id: 1, iban: 'GB00' } })
    expect((await plain.billing.findFirst()).iban).toMatch(/^EVSL/)
    expect((await plain.shop.findFirst()).iban).toBe('GB00')
    expect(() => extend({ accounts: { iban: {} } })).toThrow(refusal(/more than one model/))
    expect(() => extend({ 'shop.accounts': { tags: {} } })).toThrow(refusal(/cannot be a list/))
  } finally {
    await close()
  }
})
