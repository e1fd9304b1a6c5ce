// What is particular to Mongoose: how the plugin gets to a model, what its middleware sees, and streams.
import { once } from 'node:events'
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest'
import { generateKey, isEnvelope } from '../../../src/index.js'
import { defineColumns, migrate } from '../../../src/jobs/index.js'
import { createTenants, keyWrapper, memoryStore } from '../../../src/keys/index.js'
import { encryptedFields } from '../../../src/orm/mongoose.js'
import { folderWith } from '../../support/folder.js'
import { startReplicaSet } from '../../support/mongodb.js'
import { expectRefusal, FIXED_IV, fixedIv, keyring, PLAIN, refusal } from '../support.js'
import { declare, openSide, SECRET, seen, textOf, USERS } from './twins.js'
import { connect, openDatabase, SETUPS } from './versions.js'

const tenants = createTenants({ store: memoryStore(), wrappers: [keyWrapper(generateKey())] })
const fieldsOf = (users, options?) => defineColumns(keyring, { users }, options).users
const plugin = (users, options?) => encryptedFields(fieldsOf(users, options))
const LOOKUP = { indexes: { emailIndex: { normalize: 'lowercase', key: 'lookup' } } }

let replicaSet = { url: '', stop() {} }
beforeAll(async () => {
  for (const id of ['acme', 'zeta']) await tenants.create(id)
  if (SETUPS.length > 0) replicaSet = await startReplicaSet(1)
})
afterAll(() => replicaSet.stop())

if (SETUPS.length === 0) test.skip('Mongoose needs a server')
describe.each(SETUPS)('Mongoose $version', (setup) => {
  async function start() {
    const [database, sent] = [await openDatabase(), []]
    const mongoose = await connect(setup, database, (command) => sent.push(command))
    onTestFinished(() => mongoose.disconnect().then(database.close))
    const users = database.connection.collection('users')
    const modelOf = (paths, ...plugins) =>
      mongoose.model(
        'User',
        plugins.reduce((schema, one) => schema.plugin(one), new mongoose.Schema(paths)),
      )
    return { mongoose, Schema: mongoose.Schema, database, sent, users, modelOf }
  }

  test('validators, getters, hooks and isModified see plaintext, and an idle save writes nothing', async () => {
    const { modelOf, sent, users } = await start()
    const saw = []
    const email = {
      type: String,
      validate: (value) => saw.push(value),
      get: (value) => `<${value}>`,
    }
    const hooks = (schema) =>
      schema
        .pre('init', (stored) => void saw.push(stored.email))
        .post('save', (user) => void saw.push(user.email))
    const User = modelOf({ email }, hooks, plugin({ email: LOOKUP }))
    await User.create({ email: 'ada~@x' })
    const ada = await User.findOne()
    expect(saw).toEqual(['ada~@x', '<ada~@x>', 'ada~@x'])
    const before = await users.findOne()
    sent.length = 0
    expect(ada.set({ email: 'ada~@x' }).isModified()).toBe(false)
    await ada.save()
    expect(sent.filter((command) => !command.find)).toEqual([])
    expect([isEnvelope(before.email), await users.findOne()]).toEqual([true, before])
  })

  test('commands that wait for the connection are encrypted once, and the debug log has no plaintext', async () => {
    const { database, users } = await start()
    const log = vi.fn()
    const mongoose = new setup.library.Mongoose({ debug: log })
    onTestFinished(() => mongoose.disconnect())
    const User = mongoose.model(
      'User',
      new mongoose.Schema({ email: String }).plugin(plugin({ email: LOOKUP })),
    )
    const early = [
      User.collection.insertOne({ email: 'ada~@x' }),
      User.create({ email: 'bob~@x' }),
      User.find().cursor().toArray(),
    ]
    await new Promise((resolve) => setImmediate(resolve))
    await Promise.all([...early, mongoose.connect(database.url)])
    const { email } = fieldsOf({ email: {} })
    expect(
      (await users.find().toArray()).map((user) => email.decryptSync(user.email)).sort(),
    ).toEqual(['ada~@x', 'bob~@x'])
    expect(textOf(log.mock.calls)).toMatch(/^(?![^~]*~).*EVSL/s)
  })

  test('every model of the collection encrypts, however it was made', async () => {
    const { mongoose, Schema, database, users } = await start()
    const schema = new Schema({ ssn: String }).plugin(plugin({ ssn: {} }))
    const another = () => mongoose.connection.useDb(database.connection.databaseName)
    const models = [
      mongoose.model('User', schema),
      mongoose.model('Plain', new Schema({ ssn: String }), 'users'),
      another().model('Clone', schema.clone(), 'users'),
      another().model('Added', new Schema({ name: String }).add(schema), 'users'),
      mongoose.model('Moved', schema, 'users').useConnection(another()),
      mongoose.connection.model('Elsewhere', schema) &&
        mongoose.connection.model('Elsewhere', undefined, 'users'),
    ]
    for (const Model of models)
      expect((await Model.findById((await Model.create({ ssn: '078~' })).id)).ssn).toBe('078~')
    expect((await users.find().toArray()).map(({ ssn }) => isEnvelope(ssn))).toEqual(
      models.map(() => true),
    )
  })

  test('a discriminator may bring fields of its own, but not other ones for the same path', async () => {
    const { modelOf, Schema, users } = await start()
    const User = modelOf({ ssn: String }, plugin({ ssn: {} }))
    const Staff = User.discriminator(
      'Staff',
      new Schema({ iban: String }).plugin(plugin({ iban: {} })),
    )
    await Staff.create({ ssn: '078~', iban: 'DE~' })
    expect(textOf(await users.findOne())).not.toMatch(SECRET)
    expect(await User.findOne()).toMatchObject({ ssn: '078~', iban: 'DE~' })
    const other = new Schema({ iban: String }).plugin(plugin({ iban: { deterministic: true } }))
    expect(() => User.discriminator('Guest', other)).toThrow(refusal(/same column/))
  })

  test('a plugin that would do nothing is refused', async () => {
    const { mongoose, modelOf, Schema } = await start()
    const card = new Schema({ number: String }).plugin(plugin({ number: {} }))
    for (const paths of [
      { card },
      { cards: [card] },
      { wallet: new Schema({ cards: { type: Map, of: card } }) },
    ])
      expect(() => modelOf(paths)).toThrow(refusal(/embeds a schema .*\.number"/))
    const User = modelOf({ cards: [card], ssn: String }, plugin({ 'cards.*.number': {} }))
    expect(() => User.schema.plugin(plugin({ ssn: {} }))).toThrow(refusal(/made already/))
    const Typo = mongoose.model(
      'Typo',
      new Schema({ cards: [{ number: String }] }).plugin(plugin({ 'cards.number': {} })),
    )
    await expectRefusal(
      () => Typo.create({ cards: [{ number: '41~' }] }),
      /no path for Typo.cards.number/,
      SECRET,
    )
    expect(() => encryptedFields({})).toThrow(refusal(/one table/))
  })

  test.each([
    ['a TTL index', { at: { type: Date, expires: 60 } }, { at: { type: 'date' } }, /range/],
    ['a text index', { note: { type: String, text: true } }, { note: {} }, /pattern/],
    ['an ObjectId', { owner: 'ObjectId' }, { owner: {} }, /does not fit/],
    ['a number with no declared type', { age: Number }, { age: {} }, /does not fit/],
    ['an array that is declared as text', { tags: [String] }, { tags: {} }, /does not fit/],
    [
      'an index in another object',
      { a: { b: String } },
      { 'a.b': { indexes: { token: {} } } },
      /beside it/,
    ],
    ['one field inside another', { a: Object }, { a: { type: 'json' }, 'a.b': {} }, /inside it/],
    [
      'a filter in an array',
      { tags: [String] },
      { 'tags.*': { filter: { maxRows: 1 } } },
      /cannot have filter/,
    ],
  ])('%s is refused when the model is made', async (_, paths, declared, message) => {
    const { modelOf } = await start()
    expect(() => modelOf(paths, plugin(declared))).toThrow(refusal(message))
  })

  test.each([
    ['plaintext', [PLAIN], []],
    ['a cipher and plaintext', [FIXED_IV, PLAIN], [[fixedIv.encrypt('12'), 12]]],
  ])('old values in %s read the same before and after migrate', async (_, legacy, more) => {
    const { mongoose, modelOf } = await start()
    const { db } = mongoose.connection
    const { Decimal128, Long } = mongoose.mongo
    const pairs = [
      ...['12', 'true', '"a"', 'words', 12, true, { a: [1] }].map((value) => [value, value]),
      [Decimal128.fromString('1.50'), 1.5],
      [Long.fromInt(3), 3],
      ...more,
    ]
    await db.collection('users').insertMany(pairs.map(([v], _id) => ({ _id, v, w: v })))
    const v = { type: 'json', legacy }
    const columns = defineColumns(keyring, { users: { v, w: { ...v, parts: { iv: 'iv' } } } })
    const User = modelOf(
      { _id: Number, v: Object, w: Object, iv: String },
      encryptedFields(columns.users),
    )
    const read = () => User.find().sort('_id').lean()
    const expected = pairs.map(([, value], _id) => ({ _id, v: value, w: value }))
    expect(await read()).toEqual(expected)
    const report = await migrate({ db, columns, journal: folderWith().path('journal') })
    expect(report).toMatchObject({ migrated: 2 * pairs.length, failed: 0 })
    expect(await read()).toEqual(expected)
  })

  test('a position that is set where there is no array reads back as it does on plaintext', async () => {
    const { modelOf, users } = await start()
    const paths = { _id: Number, tags: [String], cards: [{ number: String }] }
    const User = modelOf(paths, plugin({ 'tags.*': {}, 'cards.*.number': {} }))
    await users.insertOne({ _id: 1 })
    await User.updateOne({ _id: 1 }, { 'tags.0': 'a~', 'cards.1.number': 'b~' })
    expect(textOf(await users.findOne())).not.toMatch(SECRET)
    expect(await User.findById(1).lean()).toEqual({
      _id: 1,
      tags: { 0: 'a~' },
      cards: { 1: { number: 'b~' } },
    })
  })

  test('NaN is in no range, as on plaintext, and is refused as the end of one', async () => {
    const { modelOf, database } = await start()
    const ratio = { type: 'number', filter: { maxRows: 9 } }
    const { collection } = modelOf({ _id: Number, ratio: Number }, plugin({ ratio }))
    for (const one of [collection, database.connection.collection('twins')]) {
      await one.insertMany([Number.NaN, 1].map((ratio, _id) => ({ _id, ratio })))
      expect(await one.distinct('_id', { ratio: { $gt: 0 } })).toEqual([1])
      expect(await one.distinct('_id', { ratio: { $not: { $lt: 2 } } })).toEqual([0])
    }
    await expect(collection.findOne({ ratio: { $gt: Number.NaN } })).rejects.toEqual(refusal(/NaN/))
  })

  test('JSON that its schema keeps from being an array can be tested for null', async () => {
    const { modelOf } = await start()
    const User = modelOf({ _id: Number, prefs: Map }, plugin({ prefs: { type: 'json' } }))
    await User.create([{ _id: 1, prefs: { list: [null] } }, { _id: 2 }])
    expect(await User.distinct('_id', { prefs: null })).toEqual([2])
  })

  test('a duplicate is reported under the name of its field', async () => {
    const { modelOf } = await start()
    const unique = (schema) => schema.index({ emailIndex: 1 }, { unique: true, sparse: true })
    const User = modelOf({ email: String }, unique, plugin({ email: LOOKUP }))
    await User.createIndexes()
    await User.create([{ email: 'ada~@x' }, {}, {}])
    const error = await User.create({ email: 'ADA~@x' }).catch((thrown) => thrown)
    expect([error.code, error.keyPattern]).toEqual([11_000, { email: 1 }])
    expect(textOf(error)).not.toMatch(SECRET)
  })

  test('values are bound to an _id of any usual type, and a filter goes through them all', async () => {
    const { mongoose, modelOf } = await start()
    const users = mongoose.connection.db.collection('users')
    const { ObjectId, UUID, Long } = mongoose.mongo
    const fields = fieldsOf({ ssn: { bindRow: true, filter: { maxRows: 2000 } } })
    const User = modelOf({ _id: Object, ssn: String }, encryptedFields(fields))
    const ids = [
      ...Array(1000).keys(),
      Long.fromString('9007199254740993'),
      'text',
      new UUID(),
      new ObjectId(),
    ]
    await User.collection.insertMany(ids.map((_id) => ({ _id, ssn: `${_id}~` })))
    expect(await User.countDocuments({ ssn: /~$/ })).toBe(ids.length)
    for (const _id of ids.slice(-5))
      expect(fields.ssn.decryptSync((await users.findOne({ _id })).ssn, String(_id))).toBe(
        `${_id}~`,
      )
    await expectRefusal(
      () => User.collection.insertOne({ _id: { a: 1 }, ssn: '~' }),
      /bound to its row/,
      SECRET,
    )
  })

  test("an ObjectId can name a tenant, and a value is never sealed for another than its document's", async () => {
    const { mongoose, modelOf } = await start()
    const [org, other] = [new mongoose.Types.ObjectId(), new mongoose.Types.ObjectId()]
    for (const id of [org, other]) await tenants.create(String(id))
    const ofTenant = { tenant: 'meta.org' }
    const User = modelOf(
      { meta: { org: 'ObjectId' }, ssn: String, tags: [String] },
      plugin({ ssn: ofTenant, 'tags.*': ofTenant }, { tenants }),
    )
    const { _id } = await User.create({ meta: { org }, ssn: '1~', tags: ['a~'] })
    await User.updateOne({ _id }, { ssn: '2~' })
    const inserted = { _id: new mongoose.Types.ObjectId(), meta: { org } }
    for (const write of [
      () => User.updateOne({ _id }, { meta: { org: other }, ssn: '3~' }),
      () => User.updateOne({ _id }, { 'meta.org': other, ssn: '3~', $push: { tags: 'b~' } }),
      () => User.updateOne({ _id }, { $unset: { meta: 1 } }),
      () => User.updateOne({ _id }, { 'meta.org': other, tags: [], $setOnInsert: { ssn: '3~' } }),
      () =>
        User.collection.updateOne(
          { _id },
          { $set: { 'meta.org': other, tags: [], ssn: undefined } },
          { ignoreUndefined: true },
        ),
      () =>
        User.updateOne(
          { _id },
          { ssn: '3~', $setOnInsert: { 'meta.org': other } },
          { upsert: true },
        ),
      () =>
        User.updateOne(
          { _id, 'meta.org': org },
          { 'meta.org': other, ssn: '3~' },
          { upsert: true },
        ),
      () =>
        User.bulkWrite([
          { insertOne: { document: inserted } },
          { updateOne: { filter: { _id: inserted._id }, update: { ssn: '3~' } } },
        ]),
    ])
      await expectRefusal(write, /tenant/, SECRET)
    expect(await User.find().select('ssn tags -_id').lean()).toEqual([{ ssn: '2~', tags: ['a~'] }])
    await User.updateOne({ _id }, { 'meta.org': other, ssn: '3~', tags: [] })
    expect(await User.findOne()).toMatchObject({ ssn: '3~' })
  })

  test('an unset that misses the elements of an array does not free them of their tenant', async () => {
    const { modelOf } = await start()
    const User = modelOf(
      { org: String, cards: [{ number: String }] },
      plugin({ 'cards.*.number': { tenant: 'org' } }, { tenants }),
    )
    const { _id } = await User.create({ org: 'acme', cards: [{ number: '41~' }] })
    const update = { org: 'zeta', $unset: { 'cards.number': 1 } }
    await expectRefusal(() => User.updateOne({ _id }, update), /tenant/, SECRET)
  })

  test('an upsert binds what it inserts to a new _id, and a token may have null as its default', async () => {
    const { modelOf } = await start()
    const User = modelOf(
      { email: String, note: String, noteIndex: { type: String, default: null } },
      plugin({ email: { ...LOOKUP, bindRow: true }, note: { indexes: { noteIndex: {} } } }),
    )
    for (const note of ['a~', 'b~'])
      await User.updateOne({ email: 'ada~@x' }, { note }, { upsert: true })
    expect(await User.find({ note: { $ne: 'a~' } })).toMatchObject([
      { email: 'ada~@x', note: 'b~' },
    ])
    const tokenAlone = () =>
      User.updateOne({ email: /^bob~@x$/i }, { note: 'c~' }, { upsert: true })
    await expectRefusal(tokenAlone, /must set "email"/, SECRET)
    expect(await User.countDocuments()).toBe(1)
  })

  test('a collation is followed or refused, wherever the server would apply it', async () => {
    const { mongoose, modelOf, Schema, users } = await start()
    const collation = { locale: 'en', strength: 1 }
    const fields = plugin({
      name: { indexes: { nameIndex: { normalize: 'unaccented' } }, legacy: [PLAIN] },
      ssn: { indexes: { ssnIndex: { key: 'lookup' } } },
    })
    const unique = (schema) => schema.index({ ssnIndex: 1 }, { unique: true, collation })
    const paths = { name: String, ssn: String }
    expect(() => modelOf(paths, unique, fields)).toThrow(refusal(/strength 1/))
    const User = mongoose.model('Loose', new Schema(paths, { collation }).plugin(fields), 'users')
    await User.createCollection()
    await User.create({ name: 'José~' })
    await users.insertOne({ name: 'JOSÉ~' })
    for (const query of [
      () => User.bulkWrite([{ deleteMany: { filter: { ssn: 'a~' } } }]),
      () => User.aggregate().sortByCount('ssn'),
    ])
      await expectRefusal(query, /strength 1/, SECRET)
    expect(await User.collection.countDocuments({ name: 'jose~' })).toBe(2)
  })

  test('an old value of another type than the declared one fails its read', async () => {
    const { modelOf, users } = await start()
    const User = modelOf({ zip: String }, plugin({ zip: { legacy: [PLAIN] } }))
    await users.insertOne({ _id: 1, zip: 12_345 })
    await expect(User.find()).rejects.toMatchObject({
      code: 'MALFORMED',
      message: expect.stringMatching(/User.zip .* _id "1"/),
    })
  })

  describe('on a replica set', () => {
    async function side(columns?) {
      const one = await openSide(setup, columns, replicaSet.url)
      onTestFinished(one.close)
      await one.User.createCollection({ changeStreamPreAndPostImages: { enabled: true } })
      return one
    }
    const bound = () =>
      declare((path) => ({ tenant: 'org', bindRow: path !== 'tags.*' }), keyring, { tenants })

    test("a transaction's look-ups and filters see its own writes", async () => {
      const { User, connection } = await side(bound())
      await connection.transaction(async (session) => {
        await User.create([USERS[0]], { session })
        await User.updateOne({ _id: 1 }, { note: 'changed~' }, { session })
        expect(await User.countDocuments({ note: /changed/ }).session(session)).toBe(1)
      })
      expect((await User.findById(1)).note).toBe('changed~')
    })

    test('a change stream gives what it does on plaintext', async () => {
      async function changesOf({ User, connection }) {
        const { operationTime } = await connection.db.command({ ping: 1 })
        const images = { fullDocument: 'required', fullDocumentBeforeChange: 'whenAvailable' }
        const watch = () =>
          User.watch([{ $match: { operationType: { $in: ['insert', 'update', 'delete'] } } }], {
            ...images,
            startAtOperationTime: operationTime,
          })
        await User.create(USERS[0])
        for (const update of [
          { email: 'new~@x', 'cards.1.number': '60~', 'settings.smtp.password': 'new~' },
          { $push: { tags: 'c~', cards: { _id: 7, number: '7~' } }, $unset: { email: 1 } },
        ])
          await User.updateOne({ _id: 1 }, update)
        await User.deleteOne({ _id: 1 })
        const [pulled, pushed, all] = [watch(), watch(), []]
        for (let i = 0; i < 4; i++) all.push(await pulled.next())
        await new Promise((resolve, reject) =>
          pushed.on('error', reject).on('change', (change) => all.push(change) === 8 && resolve()),
        )
        await Promise.all([pulled.close(), pushed.close()])
        return all.map(({ fullDocument, fullDocumentBeforeChange, updateDescription }) =>
          seen([fullDocument, fullDocumentBeforeChange, updateDescription]),
        )
      }
      expect(await changesOf(await side(bound()))).toEqual(await changesOf(await side()))
    })

    test('a change stream refuses what it cannot do, and ends at a change that it cannot read', async () => {
      const { User, database } = await side(declare())
      const ofTenants = (await side(bound())).User
      for (const [watch, message] of [
        [() => User.collection.watch([{ $match: { 'fullDocument.email': 'a~@x' } }]), /rotation/],
        [() => User.collection.watch([{ $project: { fullDocument: 1 } }]), /expression/],
        [() => ofTenants.collection.watch(), /option fullDocument/],
      ])
        await expectRefusal(watch, message, SECRET)
      const { operationTime } = await User.db.db.command({ ping: 1 })
      await database.connection.collection('users').insertOne({ _id: 1, email: 'plain~@x' })
      const stream = User.watch([], { startAtOperationTime: operationTime }).on('change', () => {})
      expect((await once(stream, 'error'))[0].message).toMatch(/User.email could not be read/)
    })
  })
})
