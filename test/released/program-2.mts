// A program written for the second release, which must never need a change. "write" stores data in the
// working folder. "read" opens it, changes it, and prints what each call gave. The command loads this
// file as its config.
import { spawnSync } from 'node:child_process'
import { readFileSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { inspect as show } from 'node:util'
import { EversealError, generateKey, generateKeyPair, inspect } from 'everseal'
import { defineColumns, migrate, plan, scan, splitRanges, undo } from 'everseal/db'
import {
  createKeyset,
  createTenants,
  defineKeyset,
  fileStore,
  type Keyset,
  keyWrapper,
  openKeyset,
  sqlStore,
  textStore,
  type Wrapper,
} from 'everseal/keys'
import { defineLegacyReader, functionReader, legacyReader } from 'everseal/legacy'

const Sqlite = createRequire(import.meta.url)('better-sqlite3')

const db = 'sqlite:shop.db'
const data = () => JSON.parse(readFileSync('data.json', 'utf8'))
const wrappers = [keyWrapper(() => data().master)]
const inDatabase = { store: sqlStore(db), wrappers, name: 'shop', refreshMs: 250 }
const inFile = { store: fileStore('keyset.json'), name: 'café', refreshMs: false } as const
const tenantStores = { sql: sqlStore(db, { table: 'tenant_keys' }), file: fileStore('.') }

const legacy = [legacyReader('plaintext', { allowUnauthenticated: true })]
const withIvColumn = defineLegacyReader({
  format: 'ours',
  secret: 'an old password',
  cipher: 'aes-256-gcm',
  key: { from: 'hash', digest: 'sha256' },
  layout: { iv: 12, ciphertext: 'any', tag: 16 },
  encoding: 'base64',
})
const reversed = functionReader({
  format: 'reversed',
  authenticated: false,
  allowUnauthenticated: true,
  matches: (stored) => stored.startsWith('rev:'),
  decrypt: (stored) => [...stored.slice(4)].reverse().join(''),
})

const USERS = {
  email: { deterministic: true },
  phone: { indexes: { phone_index: { normalize: 'numerals' } } },
  born: { type: 'date' },
  settings: { paths: ['smtp.password', 'tokens.*.secret'] },
} as const

export const keyset = defineKeyset(inDatabase)
const columns = defineColumns(keyset.keyring, {
  users: {
    email: { ...USERS.email, legacy },
    phone: { ...USERS.phone, legacy },
    born: { ...USERS.born, legacy },
    settings: { ...USERS.settings, legacy },
  },
  facts: {
    ssn: { type: 'text', bindRow: true, pad: 32, label: 'people.ssn', legacy },
    visits: { type: 'integer', indexes: { visits_index: { bytes: 8, output: 'bytes' } }, legacy },
    score: { type: 'number', legacy },
    active: { type: 'boolean', deterministic: true, legacy },
    extra: { type: 'json', legacy },
    photo: { type: 'bytes', output: 'bytes', legacy },
    card: { legacy: [withIvColumn], parts: { iv: 'card_iv' } },
    note: { legacy: [reversed] },
  },
})
export default columns
const { facts } = columns
// An adapter searches only a column that has no legacy readers.
const { users } = defineColumns(keyset.keyring, { users: USERS })

const TABLES = `PRAGMA page_size = 512;
  CREATE TABLE users (id integer PRIMARY KEY, email text, phone text, phone_index text, born text, settings text);
  INSERT INTO users VALUES (1, 'ada@example.com', '555-0100', NULL, '1815-12-10',
    '{"smtp":{"host":"mail","password":"hunter2"},"tokens":[{"secret":7},{"secret":null}]}');
  CREATE TABLE facts (id integer PRIMARY KEY, ssn text, visits text, visits_index blob, score text, active text,
    extra text, photo blob, card text, card_iv text, note text);
  INSERT INTO facts VALUES (1, '078-05-1120', '5', NULL, '1.5', 'true', '{"a":[1,null]}', x'00ff',
    'jUDFLTHTP2FqeSYDQ712X1tj9QmewUKbsA==', 'AAECAwQFBgcICQoL', 'rev:olleh');
  INSERT INTO facts (id) VALUES (2)`

const person = (id: number) => ({
  id,
  email: `${id}@example.com`,
  phone: `555-010${id}`,
  born: new Date(id),
  settings: { smtp: { host: 'mail', password: `é${id}` } },
})

/** Each adapter writes a row of its own, finds a row by its email and by its phone, and refuses LIKE. */
interface Orm {
  insert(): Promise<unknown>
  find(email: string, phone: string): Promise<unknown>
  like(): Promise<unknown>
}

async function drizzle(): Promise<Orm> {
  const { and, eq, getTableColumns, like } = await import('drizzle-orm')
  const { drizzle } = await import('drizzle-orm/better-sqlite3')
  const { integer, sqliteTable, text } = await import('drizzle-orm/sqlite-core')
  const { protect, sqliteEncrypted } = await import('everseal/drizzle')
  const table = sqliteTable('users', {
    id: integer('id').primaryKey(),
    email: sqliteEncrypted('email', users.email),
    phone: sqliteEncrypted('phone', users.phone),
    phoneIndex: text('phone_index'),
    born: sqliteEncrypted('born', users.born),
    settings: sqliteEncrypted('settings', users.settings),
  })
  const { phoneIndex, ...shown } = getTableColumns(table)
  const orm = protect(drizzle('shop.db'))
  const select = () => orm.select(shown).from(table)
  return {
    insert: async () => orm.insert(table).values(person(2)),
    find: async (email, phone) =>
      select().where(and(eq(table.email, email), eq(table.phone, phone))),
    like: async () => select().where(like(table.email, 'a%')),
  }
}

async function typeorm(): Promise<Orm> {
  const { DataSource, EntitySchema, Like } = await import('typeorm')
  const { encrypted, protect } = await import('everseal/typeorm')
  const User = new EntitySchema<ReturnType<typeof person> & { phone_index: string }>({
    name: 'users',
    columns: {
      id: { type: 'integer', primary: true },
      email: { type: 'text', transformer: encrypted(users.email) },
      phone: { type: 'text', transformer: encrypted(users.phone) },
      phone_index: { type: 'text', select: false },
      born: { type: 'text', transformer: encrypted(users.born) },
      settings: { type: 'text', transformer: encrypted(users.settings) },
    },
  })
  const source = new DataSource({ type: 'better-sqlite3', database: 'shop.db', entities: [User] })
  const repository = (await protect(source).initialize()).getRepository(User)
  return {
    insert: () => repository.insert(person(3)),
    find: (email, phone) => repository.findBy({ email, phone }),
    like: () => repository.findBy({ email: Like('a%') }),
  }
}

async function sequelize(): Promise<Orm> {
  const { DataTypes, Op, Sequelize } = await import('sequelize')
  const { protect } = await import('everseal/sequelize')
  const { TEXT } = DataTypes
  const User = new Sequelize({
    dialect: 'sqlite',
    storage: 'shop.db',
    dialectModule: { Database: AsSqlite3 },
    logging: false,
  }).define(
    'users',
    { email: TEXT, phone: TEXT, phone_index: TEXT, born: TEXT, settings: TEXT },
    { timestamps: false },
  )
  protect(User, users)
  const attributes = { exclude: ['phone_index'] }
  return {
    insert: () => User.create(person(4)),
    find: (email, phone) => User.findAll({ where: { email, phone }, attributes, raw: true }),
    like: () => User.findAll({ where: { email: { [Op.like]: 'a%' } } }),
  }
}

/** As much of the sqlite3 package as Sequelize needs here. */
class AsSqlite3 {
  db = new Sqlite('shop.db')
  constructor(_file: string, _mode: number, opened: () => void) {
    setImmediate(opened)
  }
  serialize = (work: () => void) => work()
  run = (sql: string, values?: object, done?: () => void) => this.all(sql, values, done)
  all(sql: string, values = {}, done?: (error: null, rows: unknown) => void) {
    if (typeof values === 'function') [values, done] = [{}, values as () => void]
    const named = Object.fromEntries(Object.entries(values).map(([k, v]) => [k.slice(1), v]))
    const statement = this.db.prepare(sql)
    const result = statement[statement.reader ? 'all' : 'run'](named)
    done?.call({ lastID: result.lastInsertRowid, changes: result.changes }, null, result)
  }
}

const ORMS = { drizzle, typeorm, sequelize }

async function write() {
  const [master, retired] = [generateKey(), generateKey()]
  const recovery = generateKeyPair()
  const stored: Record<string, string> = {}
  const save = () =>
    writeFileSync(
      'data.json',
      JSON.stringify({ master, retired, recovery: recovery.privateKey, ...stored }),
    )
  const seal = (name: string, { keyring }: Pick<Keyset, 'keyring'>) => {
    stored[name] = keyring.encryptSync(name)
  }
  const first = (id: string) => ({ keys: [generateKey({ id })] })
  save()

  // A key in each state, under other wrappers than it began with.
  const file = await createKeyset(
    { ...inFile, wrappers: [keyWrapper(retired)] },
    first('destroyed'),
  )
  seal('destroyed', file)
  for (const id of ['disabled', 'enabled', 'primary']) {
    await file.promote(await file.add({ id }), { force: true })
    seal(id, file)
  }
  await file.add({ id: 'staged' })
  await file.disable('disabled')
  await file.disable('destroyed')
  await file.destroy('destroyed', { force: true })
  stored.fingerprint = await file.rewrap([
    ...wrappers,
    keyWrapper(recovery.publicKey, { id: 'recovery' }),
  ])

  new Sqlite('shop.db').exec(TABLES).close()
  for (const [kind, store] of Object.entries(tenantStores)) {
    const tenants = createTenants({ store, wrappers })
    for (const id of ['Acme/é', 7, 'gone']) seal(`${kind} ${id}`, await tenants.create(id))
    await tenants.shred('gone')
  }
  save()

  // Halfway through a rotation: row 1 is under the first key, and the adapters' rows under the second.
  await createKeyset(inDatabase, first('2026'))
  await keyset.ready()
  await migrate({ db, columns, journal: 'shop.journal' })
  await keyset.promote(await keyset.add({ id: '2027' }), { force: true })
  for (const connect of Object.values(ORMS)) await (await connect()).insert()
}

async function read() {
  const stored = data()
  const results: Record<string, unknown> = {}
  async function note(name: string, call: () => unknown) {
    try {
      results[name] = await call()
    } catch (error) {
      if (!(error instanceof EversealError)) throw error
      results[name] = `throws ${error.code}${error.retryable ? ', retryable' : ''}`
    }
  }
  const states = ({ keys }: Keyset) => keys.map(({ id, state }) => `${id} ${state}`)

  const source = { ...inFile, wrappers }
  const file = await openKeyset(source)
  await note('keyset', () => [states(file), file.wrappers, file.revision])
  await note('writer', () => inspect(file.keyring.encryptSync('x')).keyId)
  for (const id of ['destroyed', 'disabled', 'enabled', 'primary'])
    await note(`${id} key`, () => file.keyring.decrypt(stored[id]))
  const text = readFileSync('keyset.json', 'utf8')
  const recovery = [keyWrapper(stored.recovery, { id: 'recovery' })]
  const down: Wrapper = { id: 'key', wrap: (key) => key, unwrap: () => Promise.reject(new Error()) }
  const variants = {
    text: { store: textStore(text) },
    base64: { store: textStore(() => Buffer.from(text).toString('base64')) },
    'recovery key': { wrappers: recovery, fingerprint: stored.fingerprint },
    'recovery key without a pin': { wrappers: recovery },
    'retired master key': { wrappers: [keyWrapper(stored.retired)] },
    'other wrapper': { wrappers: [keyWrapper(stored.master, { id: 'other' })] },
    'failing wrapper': { wrappers: [down] },
    'other name': { name: 'staging' },
    'later revision': { minRevision: 1000 },
    'edited keyset': { store: textStore(text.replace('"disabled"', '"disabler"')) },
    'no keyset': { store: fileStore('missing.json') },
    'not a keyset': { store: textStore('hello') },
  }
  for (const [name, variant] of Object.entries(variants))
    await note(name, async () =>
      (await openKeyset({ ...source, ...variant })).keyring.decrypt(stored.primary),
    )
  await note('create twice', () => createKeyset(source))
  await note('promote unforced', () => file.promote('staged'))
  await note('change', async () => {
    await file.enable('disabled')
    await file.promote('staged', { force: true })
    const rewrapped = { ...inFile, wrappers: [keyWrapper(stored.retired, { id: 'next' })] }
    const fingerprint = await file.rewrap(rewrapped.wrappers)
    const again = await openKeyset({ ...rewrapped, fingerprint })
    return [states(again), again.wrappers, await again.keyring.decrypt(stored.disabled)]
  })

  for (const [kind, store] of Object.entries(tenantStores)) {
    const tenants = createTenants({ store, wrappers })
    const open = async (id: string | number, owner = id) =>
      (await tenants.keyring(id)).decrypt(stored[`${kind} ${owner}`])
    for (const id of ['Acme/é', 7, 'gone', 'acme/é']) await note(`${kind} ${id}`, () => open(id))
    await note(`${kind} tombstone`, () => tenants.create('gone'))
    await note(`${kind} shred`, () => tenants.shred(7).then(() => open(7)))
  }

  await keyset.ready()
  const sqlite = new Sqlite('shop.db')
  const row = (table: string) => sqlite.prepare(`SELECT * FROM ${table} WHERE id = 1`).get()
  const search = (table: string, column: string, tokens: unknown[]) =>
    sqlite
      .prepare(`SELECT id FROM ${table} WHERE ${column} IN (${tokens.map(() => '?')})`)
      .all(tokens)
  async function noteRows(when: string) {
    const cells = row('facts')
    await note(`values ${when}`, async () => {
      const visits: number = await facts.visits.decrypt(cells.visits as string)
      return [
        visits,
        facts.ssn.decryptSync(cells.ssn, 1),
        facts.score.decryptSync(cells.score),
        facts.active.decryptSync(cells.active),
        facts.extra.decryptSync(cells.extra),
        show(facts.photo.decryptSync(cells.photo)),
        facts.card.decryptSync({ value: cells.card, iv: cells.card_iv }),
        facts.note.decryptSync(cells.note),
        users.settings.decryptSync(row('users').settings),
      ]
    })
    await note(`searches ${when}`, () => [
      search('facts', 'visits_index', facts.visits.indexes.visits_index.tokens(5)),
      search('facts', 'active', facts.active.tokens(true)),
      search('users', 'phone_index', users.phone.indexes.phone_index.tokens('(555) 0100')),
    ])
  }
  await noteRows('as stored')
  await note('other row', () => facts.ssn.decrypt(row('facts').ssn, 2))
  await note('other type', () => facts.visits.encrypt(1.5))

  for (const [name, connect] of Object.entries(ORMS)) {
    const orm = await connect()
    await note(`${name} migrated row`, () => orm.find('ada@example.com', '555 0100'))
    for (const id of [2, 3, 4])
      await note(`${name} row ${id}`, () => orm.find(person(id).email, `555 010${id}`))
    await note(`${name} like`, orm.like)
  }
  await note('prisma', async () => {
    const { encryptedFields, matches } = await import('everseal/prisma')
    return [typeof encryptedFields({ User: users }), typeof matches(users.email, 'ada@example.com')]
  })

  const job = { db, columns }
  await note('plan', () => plan(job))
  await note('ranges', () => splitRanges({ ...job, rowsPerRange: 2 }))
  await note('scan', () => scan({ ...job, retire: '2026' }))
  await note('no database', () => scan({ ...job, db: 'sqlite:missing.db' }))
  await note('undo', async () => [
    await undo({ ...job, journal: 'shop.journal' }),
    row('users'),
    row('facts'),
  ])
  await note('migrate', () => migrate({ ...job, journal: 'next.journal' }))
  await noteRows('migrated')
  await note('proof', async () => (await scan({ ...job, retire: '2026' })).retire)

  const command = (words: string) => {
    const args = `node_modules/everseal/dist/cli.cjs ${words} --json --config program.mjs`
    const { status, stdout } = spawnSync(process.execPath, args.split(' '), { encoding: 'utf8' })
    return [status, JSON.parse(stdout)]
  }
  await note('rotate', () => command(`rotate --db ${db}`))
  await note('keys destroy', () => command(`keys destroy 2026 --db ${db} --yes`))
  await keyset.refresh()
  await note('keys', () => states(keyset))

  // Wording may improve, and the rest differs from run to run.
  const unpromised = [
    'message',
    'caveats',
    'database',
    'fingerprint',
    'created',
    'changed',
    'settled',
    'wrappedAt',
  ]
  console.log(
    JSON.stringify(results, (key, value) => (unpromised.includes(key) ? undefined : value)),
  )
}

if (process.argv[2] === 'write') await write()
if (process.argv[2] === 'read') await read()
