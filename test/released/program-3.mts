// A program written for the third release, 0.2.0, which must never need a change. "write" stores data
// in the working folder. "read" opens it, changes it, and prints what each call gave. After the mode
// may come the URL of an empty MongoDB database, and then they do the same there instead. Its
// name must be everseal_release_3, since a journal names the database.
import { spawnSync } from 'node:child_process'
import { readFileSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { createKeyring, EversealError, generateKey, inspect, type KeyringStats } from 'everseal'
import {
  createBlindIndex,
  defineColumns,
  migrate,
  plan,
  type RotateReport,
  type RotateTenantsReport,
  rotate,
  rotateTenants,
  type Stage,
  scan,
  undo,
} from 'everseal/db'
import {
  createKeyset,
  createTenants,
  defineKeyset,
  type Keyset,
  type KeysetHealth,
  keyWrapper,
  memoryStore,
  mongoStore,
  openKeyset,
  sqlStore,
  type TenantInfo,
} from 'everseal/keys'
import type { PlainTables } from 'everseal/kysely'
import { functionReader, legacyReader, withWriter } from 'everseal/legacy'
import type { Db } from 'mongodb'

const Sqlite = createRequire(import.meta.url)('better-sqlite3')

const load = (name: string) => JSON.parse(readFileSync(`${name}.json`, 'utf8'))
const save = (name: string, value: unknown) => writeFileSync(`${name}.json`, JSON.stringify(value))
const wrappers = [keyWrapper(() => load('data').master)]
const firstKeys = () => ({
  keys: [generateKey({ id: 'first' })],
  indexKeys: [generateKey({ id: 'lookup' })],
})
const states = ({ keys }: Pick<Keyset, 'keys'>) =>
  keys.map(({ id, state, use = 'data' }) => `${id} ${state} ${use}`)
const listed = (all: TenantInfo[]) => all.map((one) => [one.id, !!one.shredded, states(one)])

const results: Record<string, unknown> = {}
async function note(name: string, call: () => unknown) {
  try {
    results[name] = await call()
  } catch (error) {
    if (!(error instanceof EversealError)) throw error
    results[name] = `throws ${error.code}`
  }
}

const legacy = [legacyReader('plaintext', { allowUnauthenticated: true })]
const filter = { maxRows: 100 }
const byEmail = { normalize: 'lowercase', key: 'lookup' } as const

// SQLite: a table that is being adopted, and one that belongs to tenants. The command loads these.

const db = 'sqlite:shop.db'
const source = { store: sqlStore(db), wrappers, refreshMs: 250 }
export const keyset = defineKeyset(source)
export const tenants = createTenants({ store: sqlStore(db), wrappers })

const reverse = (text: string) => [...text].reverse().join('')
const reversed = withWriter(
  functionReader({
    format: 'reversed',
    authenticated: false,
    allowUnauthenticated: true,
    matches: (stored) => stored.startsWith('rev:'),
    decrypt: (stored) => reverse(stored.slice(4)),
  }),
  (value) => `rev:${reverse(value)}`,
  { deterministic: true },
)

function usersAt(stage: Extract<Stage, 'filling' | 'filled' | 'encrypting'>) {
  const filled = stage !== 'filling'
  const write = stage === 'encrypting' ? 'envelope' : 'legacy'
  return {
    email: { legacy, write, indexes: { email_index: { ...byEmail, filled } } },
    card: { legacy: [reversed], write },
    born_sealed: { type: 'date', from: 'born', filled },
  } as const
}

const NOTES = {
  body: { tenant: 'org', bindRow: true, filter, indexes: { body_index: { key: 'lookup' } } },
  topic: { tenant: 'org', deterministic: true },
  amount: { type: 'integer', bindRow: true, filter },
} as const

const declare = (stage: Parameters<typeof usersAt>[0]) =>
  defineColumns(keyset.keyring, { users: usersAt(stage) })
const columns = defineColumns(
  keyset.keyring,
  {
    users: usersAt('encrypting'),
    notes: { ...NOTES, body: { ...NOTES.body, legacy } },
    visits: { at_sealed: { type: 'date', from: 'at', unixTime: 'seconds' } },
  },
  { tenants },
)
export default columns
const { notes } = defineColumns(keyset.keyring, { notes: NOTES }, { tenants })

const TABLES = `PRAGMA page_size = 512;
  CREATE TABLE users (id integer PRIMARY KEY, email text UNIQUE, card text, born text);
  INSERT INTO users VALUES (1, 'Ada@example.com', 'rev:2424', '1815-12-10');
  CREATE TABLE visits (id integer PRIMARY KEY, at integer, at_sealed text);
  INSERT INTO visits VALUES (1, 1000000000, NULL);
  CREATE TABLE notes (id integer PRIMARY KEY, org text, body text, body_index text, topic text, amount text);
  CREATE INDEX bodies ON notes (body_index);
  INSERT INTO notes (id, org, body) VALUES (1, 'acme', 'Note 1')`

type Text = string | null
interface Database {
  users: { id: number; email: string; card: Text; born: Text }
  notes: { id: number; org: string; body: Text; topic: Text; amount: Text }
}
type Note = PlainTables<Database, typeof columns>['notes']

const noteOf = (id: number, org = 'acme') =>
  ({ id, org, body: `Note ${id}`, topic: `t${id}`, amount: 10 * id }) satisfies Note
const person = (id: number) => ({
  id,
  email: `${id}@example.com`,
  card: `card ${id}`,
  // The old column gets it as it is, and this driver takes no Date.
  born: `1970-01-0${id}` as never,
})

async function plainKysely() {
  const { Kysely, SqliteDialect } = await import('kysely')
  return new Kysely<Database>({ dialect: new SqliteDialect({ database: new Sqlite('shop.db') }) })
}

async function usersThroughKysely(stage: 'filled' | 'encrypting') {
  const { protect } = await import('everseal/kysely')
  const names = { users: { born: 'born_sealed' } } as const
  return protect(await plainKysely(), declare(stage), { names })
}

/** Each adapter writes a note, and finds notes by a pattern and a range, and by a tenant's topic. */
interface Orm {
  insert(row: ReturnType<typeof noteOf>): Promise<unknown>
  filter(pattern: string, least: number): Promise<unknown>
  find(org: string, topic: string): Promise<unknown>
}

async function kysely(): Promise<Orm> {
  const { protect } = await import('everseal/kysely')
  const orm = protect(await plainKysely(), { notes })
  const select = orm.selectFrom('notes').select(['id', 'body', 'amount']).orderBy('id')
  return {
    insert: (row) => orm.insertInto('notes').values(row).execute(),
    filter: (pattern, least) =>
      select
        .where('org', '=', 'acme')
        .where('body', 'like', pattern)
        .where('amount', '>=', least)
        .execute(),
    find: (org, topic) => select.where('org', '=', org).where('topic', '=', topic).execute(),
  }
}

async function drizzle(): Promise<Orm> {
  const { and, eq, gte, like } = await import('drizzle-orm')
  const { drizzle } = await import('drizzle-orm/better-sqlite3')
  const { integer, sqliteTable, text } = await import('drizzle-orm/sqlite-core')
  const { protect, sqliteEncrypted } = await import('everseal/drizzle')
  const table = sqliteTable('notes', {
    id: integer('id').primaryKey(),
    org: text('org'),
    body: sqliteEncrypted('body', notes.body),
    bodyIndex: text('body_index'),
    topic: sqliteEncrypted('topic', notes.topic),
    amount: sqliteEncrypted('amount', notes.amount),
  })
  const { id, body, amount } = table
  const orm = protect(drizzle('shop.db'))
  const select = () => orm.select({ id, body, amount }).from(table).orderBy(id)
  return {
    insert: async (row) => orm.insert(table).values(row),
    filter: async (pattern, least) =>
      select().where(and(eq(table.org, 'acme'), like(body, pattern), gte(amount, least))),
    find: async (org, topic) => select().where(and(eq(table.org, org), eq(table.topic, topic))),
  }
}

async function typeorm(): Promise<Orm> {
  const { DataSource, EntitySchema, Like, MoreThanOrEqual } = await import('typeorm')
  const { encrypted, protect } = await import('everseal/typeorm')
  const entity = new EntitySchema<ReturnType<typeof noteOf> & { body_index: string }>({
    name: 'notes',
    columns: {
      id: { type: 'integer', primary: true },
      org: { type: 'text' },
      body: { type: 'text', transformer: encrypted(notes.body) },
      body_index: { type: 'text', select: false },
      topic: { type: 'text', transformer: encrypted(notes.topic) },
      amount: { type: 'text', transformer: encrypted(notes.amount) },
    },
  })
  const orm = new DataSource({ type: 'better-sqlite3', database: 'shop.db', entities: [entity] })
  const repository = (await protect(orm).initialize()).getRepository(entity)
  return {
    insert: (row) => repository.insert(row),
    filter: (pattern, least) =>
      repository.find({
        where: { org: 'acme', body: Like(pattern), amount: MoreThanOrEqual(least) },
        order: { id: 'ASC' },
      }),
    find: (org, topic) => repository.findBy({ org, topic }),
  }
}

const ORMS = { kysely, drizzle, typeorm }

async function writeSqlite() {
  const sqlite = new Sqlite('shop.db').exec(TABLES)
  await createKeyset(source, firstKeys())
  await keyset.ready()
  for (const id of ['acme', 'gone', 'empty'])
    await tenants.create(id, { keys: [generateKey({ id })] })

  const filling = { db, columns: declare('filling') }
  for (const sql of (await plan(filling)).statements) sqlite.exec(sql)
  await migrate(filling)
  for (const { next } of (await plan(filling)).columns)
    for (const sql of next?.statements ?? []) sqlite.exec(sql)

  // User 1 and note 1 are in the journal. User 2 is as an older version writes it, and user 3 encrypted.
  await migrate({ db, columns, journal: 'shop.journal' })
  await (await usersThroughKysely('filled')).insertInto('users').values(person(2)).execute()
  await (await usersThroughKysely('encrypting')).insertInto('users').values(person(3)).execute()
  for (const [i, connect] of Object.values(ORMS).entries())
    await (await connect()).insert(noteOf(i + 2))
  await (await kysely()).insert(noteOf(5, 'gone'))
  save('backups', { keyset: keyset.export(), acme: (await tenants.keyset('acme')).export() })
  await tenants.shred('gone')
}

async function readKeysets() {
  const backups = load('backups')
  const store = memoryStore({ throwaway: true, indexKeyIds: ['lookup'] })
  const fresh = defineKeyset({ store, wrappers })
  const standing = ({ status, canRead, canWrite }: KeysetHealth) => [status, canRead, canWrite]
  await note('health', async () => {
    const before = fresh.health()
    await fresh.ready()
    return [before, fresh.health()].map(standing)
  })
  await note('index key', async () => {
    await fresh.add({ id: 'second', use: 'index' })
    return states(fresh).slice(1)
  })
  await note('restore', () => keyset.restore(backups.keyset).then(() => states(keyset)))
  await note('restore another', () => fresh.restore(backups.keyset))
  await note('restore a tenant', async () => {
    const elsewhere = createTenants({ store: memoryStore({ throwaway: true }), wrappers })
    await elsewhere.restore('acme', backups.acme)
    return listed(await elsewhere.list())
  })
  await note('tenants', async () => listed(await tenants.list()))
}

async function readReaders() {
  const keyring = createKeyring({
    keys: [generateKey({ id: 'k' })],
    indexKeys: ['evsk.lookup.gD9cZqaYjlSF36Tn9dWYxbobDqeNbEI2dgJP6aiS5xLBsgVH'],
    legacy: [
      legacyReader('django-fernet-fields', {
        secret: '#=4%=r##x1qt7&qzlv6j9^mniet)*wku0o+y!nb)bmig8tezwr',
      }),
      legacyReader('django-fernet-encrypted-fields', {
        secret: '!*)*$a!)6cr48c)uo)o%w6+9$)8b2+vq_z#0+%n-tjq_ht6)&#',
        salt: 'f39c247976521fd4db9e6212b3103d0a',
      }),
      legacyReader('django-cryptography', {
        secret: '@7v80oo07jlw4p7r^y7ih)5#3gu861hn-5ulg_0@z=42tc3q#t',
      }),
      legacyReader('sql-server-passphrase', {
        secret: 'Juniper pässphrase 鍵 4471',
        allowUnauthenticated: true,
      }),
    ],
  })
  const blobs = [
    'gAAAAABrOONUrnISTsU2DyTHnPyN2HrABH9pIFPekyDajqXtxGqC_qZd_35hKxcycd2UneQJFb15DGyclBS_N5kW2TUXRQlb0w==',
    'gAAAAABrOONUPxlu7AMPHiYFAvFaFnwbM2nECkOmIjeM8Sd5hDOsU2niVBc4ftvM0ae8q3OFoqCaYiWXO_SsYTadTL1VhbVAzA==',
    ...[
      'gAAAAABrOONUZUvBE/h5jiE/gZqE4KMGf2IUjAfdEYHv9eTs6sOki2Qr7pMWtP49CoJAAnj342kfXzL20rO9usLsk/uVLKcxF2CsYeucauEpY0qsmh8pk4Q=',
      'AgAAALgvUNFq530k5bYh03yoeKgAavU5N300f8/0OZRDczmIiE2niqzfM6OMh6ikrSZb2tJHhICxnWgryVz7OPGZFJw=',
    ].map((text) => Buffer.from(text, 'base64')),
  ]
  await note('readers', () => Promise.all(blobs.map((blob) => keyring.decrypt(blob))))
  await note('token', () =>
    createBlindIndex(keyring, 'name', { normalize: 'unaccented', key: 'lookup' }).token('Zoë'),
  )
  await note('other context', () => keyring.decrypt(keyring.encryptSync('x'), { context: 'a' }))
  await note('counts', () => {
    keyring.decryptSync(keyring.encryptSync('x'))
    const { reads, writes, legacyReads, failures }: KeyringStats = keyring.stats()
    return { reads, writes, legacyReads, failures }
  })
}

async function readSqlite() {
  await keyset.ready()
  await readKeysets()
  await readReaders()
  const sqlite = new Sqlite('shop.db')
  const rows = (sql: string) => sqlite.prepare(`SELECT ${sql}`).all()
  const oldCells = () => rows('email, card, born FROM users ORDER BY id')
  async function noteUsers(stage: 'filled' | 'encrypting', when: string) {
    const found = (await usersThroughKysely(stage))
      .selectFrom('users')
      .select(['id', 'email', 'card', 'born'])
      .where('email', 'in', ['Ada@example.com', '2@example.com', '3@example.com'])
    await note(`users ${when}`, () => found.orderBy('id').execute())
  }
  await noteUsers('filled', 'for an older version')
  await noteUsers('encrypting', 'as stored')

  for (const [name, connect] of Object.entries(ORMS)) {
    const orm = await connect()
    await note(`${name} filter`, () => orm.filter('note %', 30))
    await note(`${name} topic`, () => orm.find('acme', 't2'))
    await note(`${name} no such tenant`, () => orm.insert(noteOf(6, 'nobody')))
    await note(`${name} shredded`, () => orm.find('gone', 't5'))
  }
  const [{ body }] = rows('body FROM notes WHERE id = 2')
  const ofAcme = await notes.body.forTenant('acme')
  await note('own row', async () => [inspect(body).keyId, await ofAcme.decrypt(body, 2)])
  await note('other row', () => ofAcme.decrypt(body, 3))
  await note('other tenant', async () => (await notes.body.forTenant('empty')).decrypt(body, 2))
  await note('shared token', () =>
    rows(`id FROM notes WHERE body_index = '${ofAcme.indexes.body_index.token('Note 2')}'`),
  )

  await note('unix time', () =>
    columns.visits.at_sealed.decrypt(rows('at_sealed FROM visits')[0].at_sealed),
  )

  const job = { db, columns }
  await note('plan', () => plan(job))
  await note('scan', () => scan(job))
  await note('undo', async () => [
    await undo({ ...job, journal: 'shop.journal' }),
    oldCells().slice(0, 2),
    rows('body FROM notes WHERE id = 1'),
  ])
  await note('rotate', async () => {
    const steps: string[] = []
    const { migration, ...report }: RotateReport = await rotate({
      ...job,
      keyset,
      keyId: 'second',
      journal: 'next.journal',
      transactionTimeoutMs: 10_000,
      onStep: ({ name }) => name === 'wait' || steps.push(name),
    })
    return [report, migration?.migrated, steps, states(keyset)]
  })
  await noteUsers('encrypting', 'rotated')
  await note('rotate a tenant with no rows', async () => {
    const report: RotateTenantsReport = await rotateTenants({ ...job, tenants: ['empty'] })
    return [report.done, report.failures.map(({ tenant, error }) => [tenant, error.code])]
  })
  await note('rotate tenants up to the wait', async () => {
    const stop = new AbortController()
    const steps: unknown[] = []
    await rotateTenants({
      ...job,
      tenants: 'all',
      keyId: 'next',
      confirmEmpty: true,
      signal: stop.signal,
      onStep({ name, tenants }) {
        steps.push([name, tenants])
        if (name === 'wait') stop.abort()
      },
    }).catch((error) => steps.push(error.name))
    return [steps, listed(await tenants.list())]
  })
  await note('rewrap tenants', () => tenants.rewrap())

  sqlite.exec("UPDATE users SET email = 'two@example.com' WHERE id = 2")
  const stale = { db, columns: declare('encrypting') }
  await note('stale token', async () => (await scan(stale)).columns[0])
  await note('roll back', async () => {
    const filled = { db, columns: declare('filled') }
    const { migrated, failed } = await migrate({ ...filled, rollBack: true })
    await migrate(filled)
    const { columns } = await plan(filled)
    return [migrated, failed, oldCells(), columns.map(({ stage }) => stage)]
  })

  const command = (words: string) => {
    const args = `node_modules/everseal/dist/cli.cjs ${words} --json --config program.mjs`
    const { status, stdout } = spawnSync(process.execPath, args.split(' '), { encoding: 'utf8' })
    return [status, JSON.parse(stdout)]
  }
  await note('tenants shred', () => command('tenants shred empty --yes'))
  await note('tenants list', () => command('tenants list'))
}

// MongoDB. What "write" leaves there is kept as raw BSON, which "read" puts into its own database.

async function onMongodb(url: string) {
  const { default: mongoose } = await import('mongoose')
  const { encryptedFields } = await import('everseal/mongoose')
  const { BSON, MongoClient } = await import('mongodb')
  const client = new MongoClient(url)
  const db: Db = client.db()
  const source = { store: mongoStore(db), wrappers, name: 'shop', refreshMs: 250 }
  const keyset = defineKeyset(source)
  const tenants = createTenants({ store: mongoStore(() => url, { collection: 'keys' }), wrappers })
  const columns = defineColumns(
    keyset.keyring,
    {
      people: {
        email: { legacy, indexes: { emailIndex: { ...byEmail, filled: true } } },
        ssn: { legacy, bindRow: true },
        diary: { legacy, tenant: 'org', filter },
        'profile.born': { legacy, type: 'date', bindRow: true, filter },
        visits: { legacy, type: 'integer' },
        score: { legacy, type: 'number' },
        active: { legacy, type: 'boolean' },
        extra: { legacy, type: 'json' },
        photo: { legacy, type: 'bytes', output: 'bytes' },
        settings: { legacy, paths: ['smtp.password'] },
        'cards.*.number': { legacy, indexes: { 'cards.*.token': {} } },
        'tags.*': { legacy },
      },
    },
    { tenants },
  )
  const job = { db, columns }
  const ORG = '0123456789abcdef01234567'
  const OWN = 'ffffffffffffffffffffffff'

  const connection = await mongoose.createConnection(url).asPromise()
  const schema = new mongoose.Schema({
    org: mongoose.Schema.Types.ObjectId,
    email: String,
    ssn: String,
    diary: String,
    profile: { born: Date },
    visits: Number,
    score: Number,
    active: Boolean,
    extra: Object,
    photo: Buffer,
    settings: Object,
    cards: [{ _id: false, number: String }],
    tags: [String],
  })
  schema.plugin(encryptedFields(columns.people))
  const Person = connection.model('Person', schema, 'people')

  const valuesOf = (n: number) => ({
    org: new BSON.ObjectId(ORG),
    email: `${n}@example.com`,
    ssn: `ssn ${n}`,
    diary: `Day ${n}`,
    profile: { born: new Date(n * 1001) },
    visits: n,
    score: n + 0.5,
    active: n % 2 === 0,
    extra: { a: [n, null, 'é'] },
    photo: Buffer.from([0, 255, n]),
    settings: { smtp: { host: 'mail', password: `secret ${n}` } },
    cards: [{ number: `card ${n}` }, { number: 'shared' }],
    tags: ['a', `tag ${n}`],
  })
  const people = db.collection<{ _id: never }>('people')
  const rawIn = async (name: string) =>
    (await db.collection(name).find({}, { raw: true }).sort({ _id: 1 }).toArray()).map((bytes) =>
      Buffer.from(bytes as never as Uint8Array).toString('base64'),
    )

  async function write() {
    await createKeyset(source, firstKeys())
    await keyset.ready()
    for (const id of [ORG, 'gone']) await tenants.create(id, { keys: [generateKey({ id: 'own' })] })
    await tenants.shred('gone')
    // A journal has a spelling for each kind of _id, and keeps each number's own type.
    const { Decimal128, Double, Long, ObjectId, UUID } = BSON
    const plain = [
      { _id: new ObjectId(ORG), ...valuesOf(1) },
      { _id: 'é"', ssn: 'text', visits: Long.fromNumber(2), score: Decimal128.fromString('2.50') },
      { _id: 3, ssn: 'int', visits: new Double(3), extra: 'a string', tags: ['a', null] },
      { _id: Long.fromString('9007199254740993'), ssn: 'long', extra: [Long.fromNumber(4)] },
      { _id: new UUID('00112233-4455-6677-8899-aabbccddeeff'), ssn: 'uuid', email: null },
      { _id: { part: 1, at: new Date(0) }, active: true },
    ]
    await people.insertMany(plain as never[])
    const before = await rawIn('people')
    await migrate({ ...job, journal: 'mongodb.journal' })
    await Person.create({ _id: OWN, ...valuesOf(2), org: ORG })
    const stored: Record<string, string[]> = {}
    for (const { name } of await db.listCollections().toArray()) stored[name] = await rawIn(name)
    save('mongodb', { before, stored })
  }

  async function read() {
    const { before, stored }: { before: string[]; stored: Record<string, string[]> } =
      load('mongodb')
    const parse = (text: string) =>
      BSON.deserialize(Buffer.from(text, 'base64'), { promoteValues: false })
    for (const [name, all] of Object.entries(stored))
      await db.collection(name).insertMany(all.map(parse))
    await keyset.ready()
    await note('keys', async () => states(await openKeyset({ ...source, store: mongoStore(url) })))
    await note('tenants', async () => listed(await tenants.list()))

    const ids = (where: object) => Person.find(where).sort({ _id: 1 }).select('_id').lean()
    async function noteDocuments(when: string) {
      await note(`documents ${when}`, async () =>
        mongoose.mongo.BSON.EJSON.serialize(await Person.find().sort({ _id: 1 }).lean(), {
          relaxed: false,
        }),
      )
      await note(`searches ${when}`, async () => [
        await ids({ email: '1@example.com' }),
        await ids({ 'cards.number': 'shared' }),
        await ids({ org: ORG, diary: /^Day 2/ }),
      ])
    }
    await noteDocuments('as stored')
    await note('hydrated', async () => {
      const born: Date | null | undefined = (await Person.findById(OWN))?.profile?.born
      return born
    })
    await note('sort', () => Person.find().sort({ email: 1 }))
    const own = parse(stored.people?.find((text) => `${parse(text)._id}` === OWN) ?? '')
    await note('own row', () => columns.people.ssn.decrypt(own.ssn, OWN))
    await note('other row', () => columns.people.ssn.decrypt(own.ssn, ORG))

    await note('scan', () => scan(job))
    await note('undo', async () => {
      const report = await undo({ ...job, db: url, journal: 'mongodb.journal' })
      const now = await rawIn('people')
      return [report, before.map((bytes) => now.includes(bytes))]
    })
    await note('plan', async () =>
      (await plan(job)).columns.map(({ stage, steps }) => [stage, steps]),
    )
    await note('migrate', async () => {
      await keyset.promote(await keyset.add({ id: 'second' }), { force: true })
      const { migrated, failed } = await migrate({ ...job, journal: 'next.journal' })
      return [migrated, failed, states(keyset)]
    })
    await noteDocuments('migrated')
  }

  async function close() {
    keyset.close()
    await Promise.all([connection.close(), client.close()])
  }
  return { write, read, close }
}

const [mode, url] = process.argv.slice(2)
if (mode === 'write' || mode === 'read') {
  if (mode === 'write') save('data', { master: generateKey() })
  const work = url ? await onMongodb(url) : { write: writeSqlite, read: readSqlite, close() {} }
  await work[mode]().finally(work.close)

  // Wording may improve, and the rest differs from run to run.
  const unpromised = [
    ...['message', 'caveats', 'statements', 'database', 'schema', 'fingerprint'],
    ...['created', 'changed', 'settled'],
  ]
  const isMoment = (value: unknown) => typeof value === 'string' && /^20[2-9]\d-.*Z$/.test(value)
  console.log(
    JSON.stringify(results, (key, value) =>
      unpromised.includes(key) || isMoment(value) ? undefined : value,
    ),
  )
}
