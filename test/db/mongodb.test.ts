// The jobs on MongoDB: a standalone server and a replica set, through a URL and two drivers' `Db`.
import { existsSync } from 'node:fs'
import { createRequire } from 'node:module'
import { pipeline } from 'node:stream/promises'
import {
  Binary,
  BSONRegExp,
  Code,
  Decimal128,
  Double,
  GridFSBucket,
  Long,
  MaxKey,
  MinKey,
  MongoClient,
  ObjectId,
  Timestamp,
  UUID,
} from 'mongodb'
import { afterAll, beforeAll, describe, expect, it } from 'vitest'
import { createKeyring, generateKey, isEnvelope } from '../../src/index.js'
import { defineColumns, migrate, plan, scan, splitRanges, undo } from '../../src/jobs/index.js'
import { sampleColumn } from '../../src/jobs/sample.js'
import { createTenants, keyWrapper, memoryStore } from '../../src/keys/index.js'
import { functionReader, legacyReader } from '../../src/legacy/index.js'
import { withStore } from '../../src/stores/open.js'
import { ROOT } from '../support/application.js'
import { folderWith } from '../support/folder.js'
import { bytesOf, MONGODB, openMongo, runAsMongosh, startReplicaSet } from '../support/mongodb.js'
import { required } from '../support/servers.js'
import { needsOf } from './retire-support.js'

const [v1, v2] = ['v1', 'v2'].map((id) => generateKey({ id }))
const legacy = [legacyReader('plaintext', { allowUnauthenticated: true })]
const declare = (users, keys = [v1]) => defineColumns(createKeyring({ keys, legacy }), { users })
const strictly = (users) => defineColumns(createKeyring({ keys: [v1] }), { users })
const ordered = (...entries) => new Map(entries)
const codesOf = ({ columns }) =>
  columns.flatMap(({ column, failures }) =>
    failures.map(({ key, code }) => `${column} ${key} ${code}`),
  )

const SIX = `${ROOT}test/versions/mongoose/node_modules/mongodb`
const hasSix = required('test/versions/mongoose', existsSync(SIX))

let set: Awaited<ReturnType<typeof startReplicaSet>>
beforeAll(async () => (set = MONGODB && (await startReplicaSet())))
afterAll(() => set?.stop())

describe
  .skipIf(!MONGODB)
  .each([
    ['a standalone server, by its URL', () => MONGODB, undefined],
    ['a replica set, by a Db', () => set.url, MongoClient],
    ...(hasSix
      ? [['a replica set, by a Db of driver 6', () => set.url, createRequire(SIX)(SIX).MongoClient]]
      : []),
  ])('%s', (_, urlOf, Client) => {
  async function shop(documents, columns) {
    const { url, db: own, client } = await openMongo(urlOf())
    const users = await own.createCollection('users')
    if (documents.length > 0) await users.insertMany(documents)
    // None of these settings may bear on a job.
    const options = {
      readPreference: 'secondaryPreferred',
      useBigInt64: true,
      promoteBuffers: true,
      w: 0,
    }
    const other = Client && new Client(url, options)
    const job = { db: other?.db() ?? url, columns }
    if (other) client.once('topologyClosed', () => other.close())
    const { path } = folderWith()
    const read = (_id) => users.findOne({ _id }, { promoteBuffers: true })
    return { own, client, users, job, read, journalled: { ...job, journal: path('journal') }, path }
  }

  it('migrates paths and arrays, and undoes that to the byte', async () => {
    const columns = declare({
      email: { bindRow: true, indexes: { emailIndex: { normalize: 'lowercase' } } },
      'profile.ssn': { output: 'bytes' },
      'cards.*.number': { bindRow: true, indexes: { 'cards.*.numberIndex': {} } },
      'tags.*': { deterministic: true },
      'grid.*.*': {},
    })
    const id = new ObjectId()
    const { users, job, journalled, read } = await shop(
      [
        {
          _id: id,
          rest: ordered(['2', new Double(1)], ['1', Long.fromInt(1)]),
          email: 'Ada@example.com',
          profile: ordered(['9', 1], ['ssn', '078'], ['1', new Double(2)]),
          cards: [{ number: '4111', kind: 'a' }, null, {}, { number: null }, { number: '5500' }],
          tags: ['x', null, 'y'],
          grid: [['a'], [], null, ['b', 'c']],
        },
        { _id: 2, email: null, profile: null, cards: [], tags: [null] },
        { _id: 3 },
      ],
      columns,
    )
    const before = await bytesOf(users)
    expect(await scan(job)).toMatchObject({ stale: 5, unreadable: 0 })
    expect(await migrate(journalled)).toMatchObject({ migrated: 5, failed: 0 })
    expect(await scan(job)).toMatchObject({ stale: 0, unreadable: 0, noProof: undefined })

    const ada = await read(id)
    const {
      email,
      'cards.*.number': number,
      'tags.*': tag,
    } = strictly({
      email: { bindRow: true },
      'cards.*.number': { bindRow: true, indexes: { 'cards.*.numberIndex': {} } },
      'tags.*': { deterministic: true },
    }).users
    expect(email.decryptSync(ada.email, String(id))).toBe('Ada@example.com')
    expect(ada.emailIndex).toBe(columns.users.email.indexes.emailIndex.token('ada@example.com'))
    expect(ada.profile.ssn).toBeInstanceOf(Uint8Array)
    expect(ada.cards.slice(1, 4)).toEqual([null, {}, { number: null }])
    expect(number.decryptSync(ada.cards[4].number, String(id))).toBe('5500')
    expect(ada.cards[4].numberIndex).toBe(number.indexes['cards.*.numberIndex'].token('5500'))
    expect(ada.tags).toEqual([tag.encryptSync('x'), null, tag.encryptSync('y')])
    expect(ada.grid.flat().map((one) => one && isEnvelope(one))).toEqual([true, null, true, true])
    expect((await bytesOf(users)).slice(0, 2)).toEqual(before.slice(0, 2))

    expect(await undo(journalled)).toMatchObject({ restored: 5, succeeded: true })
    expect(await bytesOf(users)).toEqual(before)
  })

  const IDS = [
    ...[
      new MinKey(),
      null,
      Number.NaN,
      -1,
      1.5,
      new Double(2),
      Long.fromString('9007199254740993'),
    ],
    ...[
      Decimal128.fromString('3.10'),
      '',
      '"quoted"',
      '$x',
      '7',
      7,
      'é😀',
      {},
      { a: new MinKey() },
    ],
    ...[ordered(['2', 1], ['1', 1]), ordered(['1', 1], ['2', 1]), { a: [/x/, new Date(1)] }],
    ...[new Binary(Buffer.from('a')), new Binary(Buffer.from('b'), 2), new UUID(), new ObjectId()],
    ...[false, true, new Date(5), new Timestamp({ t: 2 ** 31, i: 2 }), new Code('x'), new MaxKey()],
  ]

  it('goes through ids of every type, by ranges that JSON has carried', async () => {
    const { own, users, job, journalled } = await shop([], declare({ v: {} }))
    await own.command({ insert: 'users', documents: IDS.map((_id) => ({ _id, v: 'plain' })) })
    const before = await bytesOf(users)
    const ranges = JSON.parse(JSON.stringify(await splitRanges({ ...job, rowsPerRange: 4 })))
    const counts = []
    for (const range of ranges)
      counts.push((await migrate({ ...journalled, range, batchSize: 1 })).migrated)
    expect(counts).toEqual([4, 4, 4, 4, 4, 4, 4, 1])
    expect(await users.countDocuments({ v: /^EVSL/ })).toBe(IDS.length)
    expect(await undo(journalled)).toMatchObject({ restored: IDS.length })
    expect(await bytesOf(users)).toEqual(before)
    const range = { table: 'users', after: [{ hex: '00' }] }
    await expect(scan({ ...job, range })).rejects.toThrow(/must come from splitRanges/)
  })

  it('binds values to the ids that have a text, and fails only those of the others', async () => {
    const uuid = new UUID()
    const ids = [5, new Double(6), Long.fromString('9007199254740993'), 'text', uuid, 1.5]
    const columns = declare({ v: { bindRow: true }, w: {} })
    const { journalled, read } = await shop(
      ids.map((_id) => ({ _id, v: 'v', w: 'w' })),
      columns,
    )
    const report = await migrate(journalled)
    expect(codesOf(report)).toEqual(['v BSON("01000000000000f83f") INVALID_ARGUMENT'])
    expect(report.migrated).toBe(11)
    for (const [i, text] of ['5', '6', '9007199254740993', 'text', String(uuid)].entries())
      expect(columns.users.v.decryptSync((await read(ids[i])).v, text)).toBe('v')
  })

  const TYPED = [
    ['integer', [5, new Double(5), Long.fromInt(5), Decimal128.fromString('5.0')], 5],
    ['number', [0.1, Decimal128.fromString('0.10')], 0.1],
    ['number', [Number.NaN], Number.NaN],
    ['date', [new Date(86_400_000)], new Date(86_400_000)],
    ['boolean', [false], false],
    ['json', [ordered(['2', new Double(1)], ['1', [null, 'a']])], { 2: 1, 1: [null, 'a'] }],
    ['json', ['{"a":1}'], '{"a":1}'],
    ['json', [true], true],
    ['json', [[]], []],
    ['bytes', [Buffer.from('ab')], new Uint8Array([97, 98])],
  ]

  it('encrypts values of other types in place, and has three ways back', async () => {
    const settings = (more) =>
      Object.fromEntries(
        TYPED.map(([type], i) => [`v${i}`, { type, ...(type !== 'bytes' && more) }]),
      )
    const documents = TYPED.flatMap(([, forms], i) =>
      forms.map((form, j) => ({ _id: `${i} ${j}`, [`v${i}`]: form })),
    )
    const { users, journalled, read, path } = await shop(documents, declare(settings()))
    const before = await bytesOf(users)
    const each = async (check) => {
      for (const { _id } of documents) {
        const i = Number.parseInt(_id, 10)
        check((await read(_id))[`v${i}`], TYPED[i][2], `v${i}`)
      }
    }
    const arePlain = () =>
      each((stored, value) =>
        expect(stored).toEqual(value instanceof Uint8Array ? Buffer.from(value) : value),
      )

    expect(await migrate(journalled)).toMatchObject({ migrated: documents.length, failed: 0 })
    const fields = strictly(settings()).users
    await each((stored, value, name) => expect(fields[name].decryptSync(stored)).toEqual(value))
    await undo(journalled)
    expect(await bytesOf(users)).toEqual(before)

    await migrate(journalled)
    const sealed = await bytesOf(users)
    const out = { ...journalled, journal: path('out') }
    expect(await migrate({ ...out, toPlaintext: true })).toMatchObject({ failed: 0, caveats: [] })
    await arePlain()
    await undo(out)
    expect(await bytesOf(users)).toEqual(sealed)

    const columns = declare(settings({ write: 'legacy' }))
    expect(await migrate({ ...out, columns, rollBack: true })).toMatchObject({
      migrated: documents.length - 1,
      failed: 0,
    })
    await users.updateOne({ _id: '9 0' }, { $set: { v9: Buffer.from('ab') } })
    await arePlain()
  })

  it('leaves alone what a type does not read exactly, and a path that meets another shape', async () => {
    const misfits = [
      ['none', 5],
      ['none', new ObjectId()],
      ['none', ['a']],
      ['none', new UUID()],
      ['integer', 1.5],
      ['integer', true],
      ['integer', Long.fromString('9007199254740993')],
      ['number', Long.fromString('9007199254740993'), 'INEXACT'],
      ['number', Decimal128.fromString('0.12345678901234567890123'), 'INEXACT'],
      ['date', 5],
      ['boolean', 1],
      ['json', new Date(0)],
      ['json', { at: new Date(0) }],
      ['json', [Number.NaN]],
      ['deep', [{ v: 'a' }], 'INVALID_ARGUMENT'],
      ['list', 'a', 'INVALID_ARGUMENT'],
      ['list', ['a', 5]],
    ]
    const types = ['integer', 'number', 'date', 'boolean', 'json'].map((type) => [type, { type }])
    const columns = declare({
      none: {},
      ...Object.fromEntries(types),
      'deep.v': {},
      'list.*': {},
      fine: {},
    })
    const { users, journalled } = await shop(
      misfits.map(([name, value], _id) => ({ _id, [name]: value, fine: 'x' })),
      columns,
    )
    const before = await bytesOf(users)
    const report = await migrate(journalled)
    expect(codesOf(report).map((line) => line.replace(/^\S+ /, ''))).toEqual(
      misfits.map(([, , code = 'MALFORMED'], i) => `${i} ${code}`),
    )
    expect(report.migrated).toBe(misfits.length)
    await users.updateMany({}, { $set: { fine: 'x' } })
    expect(await bytesOf(users)).toEqual(before)
  })

  it('encrypts the leaves of a subdocument, and keeps the types of the rest', async () => {
    const columns = declare({ settings: { paths: ['pins.*', 'hosts.*.key'] } })
    const rest = [
      new Date(1),
      new ObjectId(),
      new Double(3),
      Long.MAX_VALUE,
      new BSONRegExp('a', 'x'),
      new UUID(),
    ]
    const settings = ordered(
      ['rest', rest],
      ['2', 1],
      ['pins', [new Double(1), 'b']],
      ['hosts', { 'a.example': { key: { k: 1 } } }],
    )
    const { users, journalled } = await shop(
      [
        { _id: 1, settings },
        { _id: 2, settings: { pins: [new Date(0)] } },
      ],
      columns,
    )
    const before = await bytesOf(users)
    expect(codesOf(await migrate(journalled))).toEqual(['settings 2 MALFORMED'])
    const { pins, hosts } = (await users.findOne({ _id: 1 }, { bsonRegExp: true })).settings
    expect([...pins, hosts['a.example'].key].map((one) => isEnvelope(one))).toEqual([
      true,
      true,
      true,
    ])
    expect(columns.users.settings.decryptSync({ pins, hosts })).toEqual({
      pins: [1, 'b'],
      hosts: { 'a.example': { key: { k: 1 } } },
    })
    const untilPins = (hex) => hex.slice(hex.indexOf('0472657374'), hex.indexOf('0470696e73'))
    expect(untilPins((await bytesOf(users))[0])).toBe(untilPins(before[0]))
    expect(await undo(journalled)).toMatchObject({ restored: 1 })
    expect(await bytesOf(users)).toEqual(before)
  })

  it('decrypts leaves, and leaves encrypted what MongoDB could not keep as plaintext', async () => {
    const fields = { settings: { paths: ['a', 'b.*'] }, v: { type: 'json' } }
    const { settings, v } = strictly(fields).users
    const plain = { a: { _bsontype: 'Long' }, b: [1.5, 'x'] }
    const documents = [
      { _id: 0, settings: { ...settings.encryptSync(plain), at: new Date(1) } },
      { _id: 1, v: v.encryptSync({ 'hush\0': 1 }) },
      { _id: 2, v: v.encryptSync(v.encryptSync(1)) },
    ]
    const { journalled, read, users } = await shop(documents, declare(fields))
    const before = await bytesOf(users)
    const report = await migrate({ ...journalled, toPlaintext: true })
    expect(codesOf(report)).toEqual(['v 1 INVALID_ARGUMENT', 'v 2 LOOKS_ENCRYPTED'])
    expect((await read(0)).settings).toEqual({ ...plain, at: new Date(1) })
    await undo(journalled)
    expect(await bytesOf(users)).toEqual(before)
  })

  it('fills a field from another, and goes back', async () => {
    const fields = (more) =>
      declare({
        born: { from: 'dob', type: 'date', ...more },
        'kids.*.age': { from: 'kids.*.years', type: 'integer', ...more },
      })
    const columns = fields()
    const { users, job, read } = await shop(
      [{ _id: 1, dob: new Date(1500), kids: [{ years: 3 }, {}] }],
      columns,
    )
    await users.createIndex({ dob: 1 }, { unique: true })
    expect(await migrate(job)).toMatchObject({ migrated: 2, failed: 0 })
    const { born, 'kids.*.age': age } = columns.users
    const filled = await read(1)
    expect([born.decryptSync(filled.born), age.decryptSync(filled.kids[0].age)]).toEqual([
      new Date(1500),
      3,
    ])
    const later = { ...job, columns: fields({ filled: true }) }
    expect((await plan(later)).columns[0].next.message).toMatch(/^Drop the unique index "dob_1"/)

    await users.updateOne(
      {},
      { $set: { born: born.encryptSync(new Date(7)), 'kids.1.age': age.encryptSync(9) } },
    )
    expect(await scan(later)).toMatchObject({ unreadable: 2 })
    expect(await migrate({ ...later, rollBack: true })).toMatchObject({ migrated: 2, failed: 0 })
    expect(await read(1)).toMatchObject({ dob: new Date(7), kids: [{ years: 3 }, { years: 9 }] })
  })

  it('gives each element its parts, each document its tenant, and filters by text', async () => {
    const tenants = createTenants({ store: memoryStore(), wrappers: [keyWrapper(generateKey())] })
    const orgs = [new ObjectId(), Long.fromInt(7), new UUID()]
    for (const org of orgs) await tenants.create(String(org))
    const joined = functionReader({
      format: 'joined',
      decrypt: ({ value, n }) => `${value}${n}`,
      authenticated: false,
      allowUnauthenticated: true,
    })
    const columns = defineColumns(
      createKeyring({ keys: [v1] }),
      { users: { 'a.*.v': { tenant: 'org', legacy: [joined], parts: { n: 'a.*.n' } } } },
      { tenants },
    )
    const a = [
      { v: 'x', n: 1 },
      { v: 'y', n: 2 },
    ]
    const { users, journalled, read } = await shop(
      [...orgs, 1.5].map((org, _id) => ({ _id, org, a })),
      columns,
    )
    const before = await bytesOf(users)
    for (const [i, org] of orgs.map(String).entries()) {
      expect(await migrate({ ...journalled, where: { org } })).toMatchObject({
        migrated: 1,
        failed: 0,
      })
      const field = await columns.users['a.*.v'].forTenant(org)
      expect((await read(i)).a.map(({ v }) => field.decryptSync(v))).toEqual(['x1', 'y2'])
    }
    expect(codesOf(await migrate(journalled))).toEqual(['a.*.v 3 NO_TENANT'])
    await undo(journalled)
    expect(await bytesOf(users)).toEqual(before)
  })

  it('writes only what has not changed, in a document whose other fields may have', async () => {
    const { users, job } = await shop(
      [0, 1, 2].map((_id) => ({ _id, a: [{ v: 'x' }, { v: 'y' }] })),
    )
    await withStore(job.db, 'write', async (store) => {
      const table = await store.table({ table: 'users' }, ['a.*.v'])
      const rows = await table.page({}, 10)
      await users.updateOne({ _id: 0 }, { $set: { 'a.0.other': 1 } })
      await users.updateOne({ _id: 1 }, { $pop: { a: -1 } })
      await users.deleteOne({ _id: 2 })
      const changes = rows.map(({ key, cells }) => ({ key, before: cells, after: [['X', 'Y']] }))
      expect(await table.swap(changes)).toEqual(['written', 'changed', 'changed'])
    })
    expect((await users.find().toArray()).map(({ a }) => a)).toEqual([
      [{ v: 'X', other: 1 }, { v: 'Y' }],
      [{ v: 'y' }],
    ])
  })

  it('reports what the server refuses without its words, and writes the rest', async () => {
    const columns = declare({ v: { indexes: { token: { normalize: 'lowercase' } } } })
    const documents = ['secret', 'SECRET', 'secret 2', 'secret 3'].map((v, _id) => ({ _id, v }))
    const { own, users, journalled } = await shop(
      [...documents, { _id: 4, v: 'secret '.repeat(2 ** 21) }],
      columns,
    )
    await users.createIndex({ token: 1 }, { unique: true, sparse: true })
    await own.command({
      collMod: 'users',
      validator: { $or: [{ _id: { $ne: 2 } }, { v: /^secret/ }] },
    })
    const report = await migrate(journalled)
    expect(codesOf(report)).toEqual(['v 1 DUPLICATE', 'v 2 DATABASE_ERROR', 'v 4 LIMIT_EXCEEDED'])
    expect(report.migrated).toBe(2)
    expect(JSON.stringify(report)).not.toMatch(/secret\b(?! goes)|EVSL|E11000/i)
  })

  it('plans each stage, from plaintext to a validator', async () => {
    const fields = (more, filled) => ({
      email: { indexes: { emailIndex: { normalize: 'lowercase', filled } }, ...more },
      'cards.*.pin': { output: 'bytes', type: 'integer', ...more },
    })
    const emails = ['a@x', 'A@x', null, undefined]
    const documents = emails.map((email, _id) => ({
      _id,
      ...(email !== undefined && { email }),
      cards: [{ pin: 1 }],
    }))
    const { own, users, job, journalled } = await shop(
      documents,
      declare(fields({ write: 'legacy' })),
    )
    await users.createIndex(
      { org: 1, email: 1 },
      { unique: true, partialFilterExpression: { email: { $type: 'string' } } },
    )
    const pin = { properties: { cards: { items: { properties: { pin: { bsonType: 'int' } } } } } }
    await own.command({ collMod: 'users', validator: { $jsonSchema: pin } })
    const stagesOf = async (columns) => {
      const report = await plan({ ...job, columns })
      await runAsMongosh(
        own,
        report.columns.flatMap(({ next }) => next?.statements ?? []),
      )
      return report.columns.map(({ stage }) => stage).join()
    }

    const first = await plan(job)
    expect(first.statements).toEqual([
      'db.getCollection("users").createIndex({ "emailIndex": 1 }, {"name":"emailIndex_search"});',
    ])
    expect(first.columns).toMatchObject([
      { stage: 'filling', duplicates: 1, steps: [{ kind: 'add index' }] },
      { steps: [{ kind: 'constraint', statements: [] }] },
    ])
    await runAsMongosh(own, first.statements)
    await own.command({ collMod: 'users', validator: { banned: { $exists: false } } })
    await users.updateOne({ _id: 1 }, { $set: { email: 'b@x' } })
    expect(await plan(job)).toMatchObject({ ready: true })
    await migrate(job)
    expect(await stagesOf(job.columns)).toBe('filled,filled')
    const { emailIndex } = await users.findOne({ _id: 0 })
    await expect(users.insertOne({ emailIndex })).rejects.toThrow(/org_emailIndex_unique/)
    await users.insertMany([{ emailIndex: null }, { emailIndex: null }])
    expect((await plan(job)).columns[0].next.statements).toEqual([])

    expect(await stagesOf(declare(fields()))).toBe('encrypting,encrypting')
    await migrate({ ...journalled, columns: declare(fields()) })
    expect(await stagesOf(strictly(fields()))).toBe('encrypted,encrypted')
    expect(await stagesOf(strictly(fields()))).toBe('enforced,enforced')
    const { email, 'cards.*.pin': sealed } = strictly(fields()).users
    const refused = [
      { email: 'x' },
      { email: [email.encryptSync('x')] },
      { banned: 1 },
      { cards: { pin: 1 } },
    ]
    for (const pin of [1, Buffer.from('1234')])
      refused.push({ cards: [{ pin: sealed.encryptSync(1) }, { pin }] })
    for (const document of refused)
      await expect(users.insertOne(document)).rejects.toMatchObject({ code: 121 })
    await users.insertOne({ email: null, cards: [null, {}, { pin: sealed.encryptSync(1) }] })

    await expect(undo(journalled)).rejects.toThrow(/admits only envelopes/)
    await runAsMongosh(own, (await plan(job)).statements)
    expect(await migrate({ ...job, rollBack: true })).toMatchObject({ migrated: 7, failed: 0 })
    await expect(users.insertOne({ banned: 1 })).rejects.toMatchObject({ code: 121 })
  })

  it('plans to drop the indexes that need plain values', async () => {
    const { own, users, job } = await shop(
      [{ at: new Date(), note: 'x', kind: 'a' }],
      declare({ at: { type: 'date' }, note: {}, kind: {}, typo: {} }),
    )
    await users.createIndex({ at: 1 }, { expireAfterSeconds: 86_400 })
    await users.createIndex({ note: 'text' })
    await users.createIndex({ other: 1 }, { partialFilterExpression: { kind: 'a' } })
    const { statements, caveats } = await plan(job)
    expect(statements).toHaveLength(3)
    expect(caveats).toContainEqual({
      code: 'PATH_UNMATCHED',
      message: expect.stringContaining('"typo"'),
    })
    await runAsMongosh(own, statements)
    expect(await plan(job)).toMatchObject({ ready: true })
  })

  it('proves a key unused only once nothing in the database needs it', async () => {
    const fields = { 'cards.*.number': { indexes: { 'cards.*.token': {} } }, doc: { paths: ['a'] } }
    const { own, users, job, journalled } = await shop(
      [{ _id: 1, cards: [{ number: 'a' }, { number: 'b' }], doc: { a: 'x' } }],
      declare(fields),
    )
    await migrate(journalled)
    const { cards } = await users.findOne()
    const rotated = { ...job, columns: declare(fields, [v2, v1]) }
    const retire = async (more) => (await scan({ ...rotated, retire: 'v1', ...more })).retire
    await migrate(rotated)
    await users.updateOne({}, { $set: { 'cards.1.token': cards[1].token } })
    expect(needsOf(await retire())).toEqual(['users.cards.*.token index 1'])
    await migrate(rotated)

    const text = cards[0].number
    const bytes = Buffer.from(text, 'base64url')
    await own.createCollection('log', { capped: true, size: 4096 })
    await own.createCollection('series', { timeseries: { timeField: 'at' } })
    await own.createCollection('view', { viewOn: 'log' })
    await users.updateOne({}, { $set: { 'cards.0.copy': text, 'doc.b': new Binary(bytes, 128) } })
    await users.insertOne({ 'cards.*.number': text })
    await own.collection('log').insertOne({ deep: [{ list: [...bytes] }], names: { [text]: 1 } })
    await own.collection('series').insertOne({ at: new Date(), v: bytes })
    expect(needsOf(await retire())).toEqual([
      'log.deep envelope 1',
      'log.names envelope 1',
      'series.v envelope 1',
      'users."cards.*.number" envelope 1',
      'users.cards.*.copy envelope 1',
      'users.doc envelope 1',
    ])
    await users.deleteOne({ _id: { $ne: 1 } })
    await users.updateOne({}, { $unset: { 'cards.0.copy': 1, 'doc.b': 1 } })
    for (const name of ['log', 'series']) await own.dropCollection(name)
    expect(needsOf(await retire())).toEqual([])
  })

  it('finds an envelope that GridFS has cut into chunks', async () => {
    const { own, job } = await shop([{}], declare({ v: {} }, [v2, v1]))
    const file = new GridFSBucket(own, { chunkSizeBytes: 16 }).openUploadStream('export')
    await pipeline([`An export: ${createKeyring({ keys: [v1] }).encryptSync('x')}`], file)
    const chunks = own.collection('fs.chunks')
    const reversed = await chunks.find({}, { sort: { n: -1 }, projection: { _id: 0 } }).toArray()
    await chunks.deleteMany()
    await chunks.insertMany(reversed)
    expect((await scan({ ...job, retire: 'v1' })).retire).toMatchObject({
      proved: false,
      needs: [{ table: 'fs.chunks', column: 'data' }],
    })
  })

  it('fails a document that repeats a declared name, of which a driver reads the last', async () => {
    const { own, users, journalled } = await shop([], declare({ v: {}, 'p.v': {} }))
    const twice = (name, ...others) =>
      Object.assign(new Map(), { entries: () => [...others, [name, 'a'], [name, 'b']].values() })
    const documents = [twice('v', ['_id', 1]), { _id: 2, p: twice('v') }]
    await own.command({ insert: 'users', documents })
    const before = await bytesOf(users)
    await own.command({ insert: 'users', documents: [{ _id: 3, p: twice('w', ['v', 'a']) }] })
    const report = await migrate(journalled)
    expect(codesOf(report)).toEqual(['v 1 INVALID_ARGUMENT', 'p.v 2 INVALID_ARGUMENT'])
    expect([report.migrated, ...(await bytesOf(users)).slice(0, 2)]).toEqual([1, ...before])
  })

  it('takes the object that an update of a position makes for an array', async () => {
    const { users, journalled, read } = await shop(
      [{ _id: 1 }, { _id: 2, tags: { 0: 'a', name: 'b' } }],
      declare({ 'tags.*': {} }),
    )
    await users.updateOne({ _id: 1 }, { $set: { 'tags.2': 'a' } })
    const before = await bytesOf(users)
    expect(codesOf(await migrate(journalled))).toEqual(['tags.* 2 INVALID_ARGUMENT'])
    expect((await read(1)).tags).toEqual({ 2: expect.toSatisfy(isEnvelope) })
    await undo(journalled)
    expect(await bytesOf(users)).toEqual(before)
  })

  it('scans a capped collection, and does not make its documents longer', async () => {
    const { own, users, job, journalled } = await shop([], declare({ v: {} }))
    await users.drop()
    await own.createCollection('users', { capped: true, size: 4096 })
    await users.insertOne({ v: 'a' })
    await expect(migrate(journalled)).rejects.toThrow(/is capped/)
    expect(await scan(job)).toMatchObject({ stale: 1 })
  })

  it('fails only the document that is too large, or too deep to guard', async () => {
    const deep = Array.from({ length: 80 }).reduce((inner) => ({ inner }), 1)
    const { journalled } = await shop(
      [
        { _id: 1, p: { v: 'a' }, pad: 'x'.repeat(2 ** 24 - 60) },
        { _id: 2, p: { v: 'a', deep } },
        { _id: 3, p: { v: 'a' } },
      ],
      declare({ 'p.v': {} }),
    )
    const failing = urlOf() === MONGODB ? [1, 2] : [1]
    const report = await migrate(journalled)
    expect(codesOf(report)).toEqual(failing.map((id) => `p.v ${id} LIMIT_EXCEEDED`))
    expect(report.migrated).toBe(3 - failing.length)
  })

  it('samples old values from all over a collection', async () => {
    const { job } = await shop(
      Array.from({ length: 900 }, (_, _id) => ({ _id, a: [null, `v${_id}`] })),
    )
    const options = { db: job.db, table: 'users', column: 'a.*', parts: {}, chosen: { _id: '77' } }
    const { samples, rows, isWhole } = await sampleColumn(options)
    expect([samples[0], rows.seen, isWhole]).toEqual(['v77', 900, true])
  })

  it.each([
    [{ 'tags.*': { indexes: { token: {} } } }, /same object/],
    [{ 'tags.*': { indexes: { 'tags.*.token': {} } } }, /same object/],
    [{ 'tags.*': { indexes: { 'tags.token': {} } } }, /same object/],
    [{ 'a.b': { indexes: { token: {} } } }, /same object/],
    [{ v: { from: 'a.*.v' } }, /same object/],
    [{ a: { type: 'json' }, 'a.b': {} }, /inside, the other/],
    [{ _id: {} }, /"_id"/],
    [{ 'a.$[]': {} }, /names or \* between dots/],
  ])('refuses %j', async (fields, message) => {
    const { job } = await shop([], declare(fields))
    await expect(migrate(job)).rejects.toThrow(message)
  })
})

describe.skipIf(!MONGODB)('db', () => {
  const columns = declare({ v: {} })

  it('must hold the collection, and be named in full', async () => {
    const { url, db, client } = await openMongo()
    const refusal = (more) =>
      scan({ db, columns, ...more }).catch(({ code, message }) => `${code} ${message}`)
    expect(await refusal()).toMatch(/^INVALID_ARGUMENT There is no collection "users"/)
    await db.createCollection('users', { viewOn: 'other' })
    expect(await refusal()).toMatch(/^INVALID_ARGUMENT "users" is a view/)
    expect(await refusal({ schema: 'other' })).toMatch(/^INVALID_ARGUMENT The schema/)
    expect(await refusal({ db: client })).toMatch(/^INVALID_ARGUMENT .* a Db of mongodb/)
    expect(await refusal({ db: url.replace(/\w+$/, '') })).toMatch(/^INVALID_ARGUMENT db must name/)
    for (const password of ['hunter2', 'hunter2/x', 'hunter2:x', 'hunter2%zz']) {
      const said = await refusal({ db: url.replace('//', `//nobody:${password}@`) })
      expect(said).toMatch(/^(DATABASE_ERROR|INVALID_ARGUMENT) /)
      expect(said).not.toContain('hunter2')
    }
  })
})
