// What is particular to Sequelize. The rules that every adapter shares are in ../conformance.
import { inspect } from 'node:util'
import { cast, col, DataTypes, fn, json, literal, Model, Op, Sequelize, where } from 'sequelize'
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest'
import { defineColumns } from '../../../src/jobs/index.js'
import { protect } from '../../../src/orm/sequelize.js'
import { expectRefusal, keyring, refusal } from '../support.js'
import { connect, isInstalled, load, TARGETS } from './versions.js'

const { BLOB, DATE, INTEGER, STRING, TEXT } = DataTypes
const columns = defineColumns(keyring, {
  users: {
    ssn: {},
    work_email: { deterministic: true },
    born: { type: 'date' },
    admin: { type: 'boolean', indexes: { admin_index: {} } },
    card: { type: 'bytes', output: 'bytes', deterministic: true },
    phone: { indexes: { phone_index: { normalize: 'digits' } } },
    settings: { paths: ['smtp.password'] },
    notes: { paths: ['pin'] },
  },
  members: { role: { indexes: { role_index: { output: 'bytes' } } } },
})
// Every secret has a "!", which no ciphertext, token or statement has outside "!=".
const SECRET = /!(?!=)/
const ADA = {
  name: 'Ada',
  ssn: '078!05',
  workEmail: 'ada!@example.com',
  born: new Date('1815-12-10'),
  admin: true,
  card: Buffer.from('4111!'),
  phone: '555!0100',
  settings: { smtp: { host: 'mail', password: 'hunter!2' } },
  notes: { pin: '12!34' },
}

function defineModels(sequelize) {
  const define = (name, attributes, options?) =>
    sequelize.define(name, attributes, { underscored: true, ...options })
  const User = define(
    'User',
    {
      name: STRING,
      logins: { type: INTEGER, defaultValue: 0 },
      ssn: { type: STRING, validate: { is: /^\d+!\d+$/ } },
      workEmail: { type: STRING, unique: true },
      born: TEXT,
      admin: TEXT,
      adminIndex: STRING,
      card: BLOB,
      phone: TEXT,
      phoneIndex: STRING,
      settings: DataTypes.JSON,
      notes: TEXT,
    },
    { timestamps: true, paranoid: true, scopes: { ada: { where: { phone: ADA.phone } } } },
  )
  const Member = define('Member', { role: TEXT, roleIndex: { type: BLOB, allowNull: false } })
  const [Post, Club] = ['Post', 'Club'].map((name) => define(name, { ssn: STRING }))
  protect(User, columns.users)
  protect(Member, columns.members)
  User.hasMany(Post)
  Post.belongsTo(User)
  Club.belongsToMany(User, { through: Member })
  User.hasMany(Member, { constraints: false })
  return { User, Member, Post, Club }
}

describe.skipIf(TARGETS.length === 0).each(TARGETS)('on $name', (target) => {
  const { open, family } = target
  let [database, sequelize, User, Member, Post, Club, ada, bob] = []
  const [statements, others] = [[], []]
  const another = (setup) => others[others.push(connect(setup, database)) - 1]
  const logging = (sql) => statements.push(sql)
  const namesWhere = async (where) =>
    (await User.findAll({ where, order: ['name'] })).map(({ name }) => name)

  beforeAll(async () => {
    database = await open()
    const options = { logging, logQueryParameters: true, typeValidation: true }
    sequelize = connect(target, database, { ...options, operatorsAliases: { $any: Op.or } })
    ;({ User, Member, Post, Club } = defineModels(sequelize))
    await sequelize.sync()
  })
  afterAll(async () => {
    for (const one of [sequelize, ...others]) await one.close()
    await database.close()
  })
  beforeEach(async () => {
    for (const model of [Member, Post, Club, User]) await model.destroy({ where: {}, force: true })
    ada = await User.create(ADA, { hooks: false })
    bob = await User.create({ name: 'Bob', phone: '555!0199' })
    return () => expect(statements.splice(0).join('\n')).not.toMatch(SECRET)
  })

  test("typed values and documents pass Sequelize's own check of types", async () => {
    for (const user of [ada, await User.findByPk(ada.id)]) expect(user.toJSON()).toMatchObject(ADA)
    await expect(ada.update({ born: 'yesterday' })).rejects.toThrow(/Date/)
  })

  test('validators see plaintext, and an unchanged instance is not written', async () => {
    await expect(User.create({ ssn: 'none' })).rejects.toThrow('Validation is on ssn failed')
    const loaded = await User.findByPk(ada.id)
    const before = statements.length
    await loaded.set(ADA).save()
    await ada.save()
    expect(statements).toHaveLength(before)
  })

  test("Sequelize's own errors show no plaintext, and still hold it for those who ask", async () => {
    const invalid = { ...ADA, ssn: 'not!valid' }
    const Versioned = sequelize.define('Versioned', { ssn: TEXT }, { version: true })
    await protect(Versioned, { ssn: columns.users.ssn }).sync({ force: true })
    const stale = await Versioned.create({ ssn: '1!1' })
    await Versioned.increment('version', { where: {} })
    const errors = []
    for (const action of [
      () => User.create(invalid, { hooks: false }),
      () => User.update(invalid, { where: {} }),
      () => User.scope('ada').bulkCreate([invalid], { validate: true }),
      () => User.create(ADA),
      () => User.findOrCreate({ where: { name: 'Eve' }, defaults: { ...ADA, name: 'Eve' } }),
      () => stale.update({ ssn: '2!2' }),
    ])
      errors.push(await action().then(expect.unreachable, (error) => error))
    for (const error of errors)
      expect(inspect(error, { depth: 6 }) + JSON.stringify(error)).not.toMatch(/\w!\w/)
    expect(errors[0].errors[0]).toMatchObject({ value: invalid.ssn, instance: { name: 'Ada' } })
  })

  test('a misspelt filter is refused, before its value reaches the database', async () => {
    const where = { [Op.or]: [{ workEmial: ADA.workEmail }] }
    for (const action of [
      () => User.findAll({ where }),
      () => User.destroy({ where, force: true }),
      () => Post.findAll({ include: { model: User, where } }),
    ])
      await expect(action()).rejects.toThrow(refusal(/"workEmial" that the model User/))
  })

  test("a column's Op.or of nothing is left out, as it is for a plain column", async () => {
    for (const nothing of [[], {}, [{ [Op.notIn]: [] }], [{ [Op.and]: [] }, { [Op.or]: [] }]])
      for (const column of ['name', 'phone', 'workEmail']) {
        const where = { [column]: { [Op.or]: nothing } }
        expect(await namesWhere(where)).toEqual(['Ada', 'Bob'])
        expect(await namesWhere({ [Op.or]: [where, { name: 'Bob' }] })).toEqual(['Bob'])
        expect(await namesWhere({ [Op.not]: where })).toEqual([])
      }
    expect(await namesWhere({ phone: { [Op.or]: [{ [Op.or]: [] }, ADA.phone] } })).toEqual(['Ada'])
  })

  test("what is beside a column's Op.or or Op.and is ignored, as it is for a plain column", async () => {
    const pairs = { name: ['Ada', 'Bob'], phone: [ADA.phone, bob.phone] }
    for (const [column, [hers, his]] of Object.entries(pairs)) {
      for (const [condition, names] of [
        [{ [Op.or]: [hers, his], [Op.ne]: his }, ['Ada', 'Bob']],
        [{ [Op.eq]: his, $any: [hers] }, ['Ada']],
        [{ [Op.and]: [hers], [Op.not]: hers }, ['Ada']],
        [{ [Op.and]: [hers], [Op.or]: [his] }, ['Bob']],
        [{ [Op.and]: [{ [Op.or]: [], [Op.eq]: hers }] }, ['Ada', 'Bob']],
        [{ [Op.and]: { [Op.or]: [hers, his], [Op.ne]: his } }, ['Ada']],
        [{ [Op.not]: hers, [Op.in]: [hers, his] }, ['Bob']],
      ])
        expect(await namesWhere({ [column]: condition }), inspect(condition)).toEqual(names)
    }
  })

  test('an encrypted column is decrypted under any alias, and no other column is', async () => {
    await Post.create({ UserId: ada.id, ssn: 'plain' })
    const attributes = ['ssn', [col('User.ssn'), 'theirs'], 'User.phone']
    const include = { model: User, attributes: [['work_email', 'mail']] }
    expect(await Post.findOne({ attributes, include, raw: true })).toEqual({
      ssn: 'plain',
      theirs: ADA.ssn,
      phone: ADA.phone,
      'User.mail': ADA.workEmail,
    })
    const swapped = { attributes: [['name', 'ssn']], raw: true }
    expect(await User.findByPk(ada.id, swapped)).toEqual({ ssn: 'Ada' })
    const star = { attributes: ['*'], raw: true }
    expect(await User.findByPk(ada.id, star)).toHaveProperty('ssn', ADA.ssn)
    const long = { attributes: [['ssn', 'n'.repeat(70)]], raw: true }
    expect(Object.values(await User.findByPk(ada.id, long))).toEqual([ADA.ssn])
    const mapped = { model: User, mapToModel: true }
    const [found] = await sequelize.query("SELECT * FROM users WHERE name = 'Ada'", mapped)
    expect(found.toJSON()).toMatchObject(ADA)
    const renamed = `SELECT work_email AS ${sequelize.getQueryInterface().quoteIdentifier('workEmail')} FROM users WHERE name = 'Ada'`
    expect(await sequelize.query(renamed, mapped)).toMatchObject([{ workEmail: ADA.workEmail }])
  })

  test('models that share the definition of an attribute keep their own columns', async () => {
    const id = { type: INTEGER, primaryKey: true }
    const define = (name) => sequelize.define(name, { id, ssn: TEXT }, { tableName: name })
    const [{ ssn }, isSecret] = [columns.users, ({ name }) => name.startsWith('secret')]
    for (const names of ['secret1 open1', 'open2 secret2']) {
      const models = names.split(' ').map(define)
      protect(models.find(isSecret), { ssn })
      for (const model of models) {
        await model.sync()
        const [, second] = await model.bulkCreate([1, 2, 3].map((id) => ({ id, ssn: 'a b' })))
        await second.update({ ssn: 'b c' })
        await model.update({ ssn: 'c d' }, { where: { id: 3 } })
        await model.create({ id: 4, ssn: 'd e' })
        await model.upsert({ id: 5, ssn: 'e f' })
        const rows = await database.run(`SELECT ssn FROM ${model.name} ORDER BY id`)
        const read = (row) => (isSecret(model) ? ssn.decryptSync(row.ssn) : row.ssn)
        expect(rows.map(read)).toEqual(['a b', 'b c', 'c d', 'd e', 'e f'])
      }
    }
  })

  test('DISTINCT and counts work where no ciphertext is compared', async () => {
    const attributes = [[fn('DISTINCT', col('logins')), 'logins']]
    expect(await User.findAll({ attributes, raw: true })).toEqual([{ logins: 0 }])
    expect(await User.count({ col: 'adminIndex' })).toBe(1)
    const counted = { attributes: [[fn('count', col('*')), 'users']], order: col('users') }
    expect(await User.findAll(counted)).toHaveLength(1)
    expect(await User.findAll({ attributes: [[fn('count', literal('*')), 'n']] })).toHaveLength(1)
  })

  test('a literal may name a plain column, and test an encrypted one for NULL', async () => {
    const posts = "(SELECT count(*) FROM posts WHERE posts.ssn = 'ssn') = 0"
    const where = literal(`work_email IS NULL AND ${posts}`)
    const order = literal('substr(name, 1, 2)')
    expect(await User.findAll({ where, order })).toMatchObject([{ name: 'Bob' }])
  })

  test('equality works in each of its spellings', async () => {
    const { phoneIndex } = await bob.reload()
    expect(await namesWhere({ phone: '(555) 0100!' })).toEqual(['Ada'])
    expect(await namesWhere({ card: ADA.card })).toEqual(['Ada'])
    expect(await namesWhere({ admin: { [Op.is]: true } })).toEqual(['Ada'])
    expect(await namesWhere({ admin: { [Op.not]: true } })).toEqual(['Bob'])
    expect(await namesWhere({ settings: null })).toEqual(['Bob'])
    expect(await namesWhere({ phone: ADA.phone, phoneIndex })).toEqual([])
    expect(await namesWhere({ $any: { phone: ADA.phone, phoneIndex } })).toEqual(['Ada', 'Bob'])
    expect(await namesWhere(where(User.getAttributes().workEmail, ADA.workEmail))).toEqual(['Ada'])
    expect(await namesWhere(where(col('User.phone'), '!=', ADA.phone))).toEqual(['Bob'])
    expect(await User.scope('ada').count()).toBe(1)
    await expect(namesWhere({ phone: undefined })).rejects.toThrow('"undefined" value')
  })

  test('through tables, nested includes and limits work from a model that is not protected', async () => {
    const club = await Club.create({})
    await club.addUser(ada, { through: { role: 'chair!' } })
    await club.addUser(bob, { through: { role: 'guest!' } })
    await Post.bulkCreate([{ UserId: ada.id }, { UserId: bob.id }])
    const through = { where: { role: 'chair!' } }
    const posts = { model: Post, include: { model: User, where: { workEmail: ADA.workEmail } } }
    for (const limit of [undefined, 5]) {
      const include = { model: User, required: true, through, include: posts }
      const [found] = await Club.findAll({ include, limit })
      const wanted = { Users: [{ ...ADA, Member: { role: 'chair!' }, Posts: [{ User: ADA }] }] }
      expect(found.toJSON()).toMatchObject(wanted)
      expect((await found.reload()).toJSON()).toMatchObject(wanted)
    }
    expect(await club.getUsers({ through })).toMatchObject([{ name: 'Ada' }])
    const guests = { include: User, where: { '$Users.Member.role$': 'guest!' } }
    expect((await Club.findOne({ ...guests, subQuery: false })).Users[0].phone).toBe(bob.phone)
    const on = { id: { [Op.col]: 'Post.user_id' }, phone: bob.phone }
    expect(await Post.count({ include: { model: User, on, required: true } })).toBe(1)
    const created = await Post.create({ User: { ssn: '1!2' } }, { include: User })
    expect((await created.getUser()).ssn).toBe('1!2')
  })

  test("an include's filter overrides its model's scope in a subquery too", async () => {
    await (await Club.create({})).addUser(bob, { through: { role: 'guest!' } })
    const chairs = Member.scope({ where: { role: 'chair!' } })
    const members = { model: chairs, where: { role: 'guest!' } }
    const include = { model: User, required: true, include: members }
    expect(await Club.findAll({ include, limit: 5 })).toMatchObject([{ Users: [{ name: 'Bob' }] }])
  })

  test('soft deletion, restoring and counting up find their rows, and return plaintext', async () => {
    const where = Object.freeze({ phone: ADA.phone })
    expect(await User.destroy({ where })).toBe(1)
    expect(await namesWhere({})).toEqual(['Bob'])
    await User.restore({ where })
    expect((await ada.increment('logins')).ssn).toBe(ADA.ssn)
    const [[incremented]] = await User.increment('logins', { where })
    const [, updated] = await User.update({ ssn: '1!1' }, { where, returning: true })
    await ada.update({ ssn: '2!2' }, { returning: ['ssn', 'phone'] })
    expect(ada).toMatchObject({ ssn: '2!2', phone: ADA.phone })
    expect((await ada.reload()).logins).toBe(2)
    if (family === 'postgres')
      expect([incremented[0].ssn, updated[0].ssn]).toEqual([ADA.ssn, '1!1'])
  })

  test('a value and its token are written together under omitNull', async () => {
    await bob.update({ phone: '8!' })
    await bob.update({ phone: null }, { omitNull: true, fields: ['phone'] })
    expect(await namesWhere({ phone: '8!' })).toEqual(['Bob'])
    const options = { omitNull: true, allowNull: ['phone'] }
    const queries = sequelize.getQueryInterface()
    await queries.bulkUpdate('users', { phone: null }, { id: bob.id }, options)
    expect(await namesWhere({ phone: '8!' })).toEqual([])
  })

  test("the query interface encrypts by a table's name", async () => {
    const queries = sequelize.getQueryInterface()
    await queries.bulkUpdate('users', { settings: ADA.settings }, { phone: bob.phone })
    expect((await bob.reload()).settings).toEqual(ADA.settings)
    await queries.bulkDelete('users', { phone: bob.phone })
    expect(await namesWhere({})).toEqual(['Ada'])
  })

  test.skipIf(family === 'sqlite')('findOrCreate finds the row that beat it', async () => {
    const row = { workEmail: 'new!@example.com' }
    User.addHook('beforeCreate', 'race', () => User.create(row, { hooks: false }))
    const [user, isNew] = await User.findOrCreate({ where: row }).finally(() =>
      User.removeHook('beforeCreate', 'race'),
    )
    expect([user.workEmail, isNew]).toEqual([row.workEmail, false])
  })

  test.runIf(family === 'postgres')('a returned value that is damaged is an error', async () => {
    await database.run("UPDATE users SET ssn = 'damaged'")
    await expect(ada.increment('logins')).rejects.toHaveProperty('name', 'EversealError')
    expect(ada.ssn).toBe(ADA.ssn)
  })

  /** Each defines a class, and gives a function that inits it on a connection, by default a new one. */
  const REOPENERS = {
    init() {
      class Again extends Model {}
      const options = (sequelize) => ({ sequelize, tableName: 'again', timestamps: false })
      return (sequelize = another(target)) =>
        Again.init({ ssn: TEXT, born: TEXT }, options(sequelize))
    },
    'sequelize-typescript'() {
      load('reflect-metadata')
      const typed = load('sequelize-typescript')
      class Again extends typed.Model {}
      for (const name of ['ssn', 'born']) typed.Column({ type: TEXT })(Again.prototype, name)
      typed.Table({ tableName: 'again' })(Again)
      return (sequelize = another({ ...target, library: typed })) => {
        sequelize.addModels([Again])
        return Again
      }
    },
  }
  const hows = isInstalled ? Object.keys(REOPENERS) : ['init']
  test.each(hows)('a second init keeps the protection: %s', async (how) => {
    const [init, { ssn, born }] = [REOPENERS[how](), columns.users]
    const [Again, row] = [protect(init(), { ssn, born }), { ssn: ADA.ssn, born: ADA.born }]
    await Again.sync({ force: true })
    for (const again of [() => init(Again.sequelize), init, () => protect(init(), { ssn, born })]) {
      again()
      const { id } = await Again.create(row)
      const [stored] = await database.run('SELECT * FROM again WHERE id = ?', [id])
      expect({ ssn: ssn.decryptSync(stored.ssn), born: born.decryptSync(stored.born) }).toEqual(row)
      expect(await Again.findByPk(id)).toMatchObject(row)
      await expect(Again.findAll({ order: ['ssn'] })).rejects.toThrow(refusal(/ordering/))
    }
  })

  test('a subclass on the same table inherits the protection', async () => {
    const options = () => ({ sequelize: another(target), tableName: 'users' })
    const { ssn, born } = columns.users
    const Base = class Base extends Model {}.init({ ssn: TEXT, born: TEXT }, options())
    const Heir = class Heir extends protect(Base, { ssn, born }) {}.init({ ssn: TEXT }, options())
    await Heir.update({ ssn: '9!9' }, { where: { id: bob.id } })
    expect((await bob.reload()).ssn).toBe('9!9')
  })

  const find = (options) => () => User.findAll(options)
  const posts = (options) => () => Post.findAll({ include: User, ...options })
  const set = (values) => () => User.update(values, { where: {} })
  const bySsn = () => ({ model: User, where: { ssn: '1!' } })
  test.each([
    [/no index for equality/, find({ where: { SSN: ADA.ssn } })],
    [/pattern/, find({ where: { workEmail: { [Op.startsWith]: 'a!' } } })],
    [/a range/, find({ where: where(col('born'), '>', new Date()) })],
    [/whole values/, find({ where: { settings: { smtp: { host: 'mail' } } } })],
    [/expression/, find({ where: { 'settings.smtp.password': 'x!' } })],
    [/expression/, find({ where: json('settings.smtp.password', 'x!') })],
    [/names it/, find({ where: literal("settings->>'$.smtp.password' = 'x!'") })],
    [/expression/, find({ where: where(fn('upper', col('work_email')), 'a!') })],
    [/expression/, find({ where: { phone: { [Op.in]: literal('(SELECT 1)') } } })],
    [/expression/, find({ attributes: [[cast(col('born'), 'date'), 'day']] })],
    [/expression/, find({ attributes: [[fn('abs', { phone: '1!' }), 'same']] })],
    [/another column/, find({ where: { name: { [Op.eq]: col('ssn') } } })],
    [/ordering/, find({ attributes: [['ssn', 'name']], order: col('name') })],
    [/ordering/, posts({ order: [[User, 'workEmail', 'ASC']] })],
    [/grouping/, posts({ group: 'User.ssn' })],
    [/grouping/, find({ attributes: [['phone', 'p']], having: { p: '1!' } })],
    [/ordering/, posts({ order: [[User, 'phoneIndex', 'ASC']] })],
    [/aggregate/, posts({ attributes: [[fn('json_agg', col('User.*')), 'users']] })],
    [/expression/, find({ attributes: [[fn('row_to_json', col('User')), 'user']] })],
    [/pattern/, find({ where: { phone: { [Op.ne]: { [Op.like]: '1!' } } } })],
    [/take an array/, find({ where: { phone: { [Op.in]: '1!' } } })],
    [/whole values/, find({ where: { phone: { [Op.or]: '1!' } } })],
    [/whole values/, find({ where: { phone: {} } })],
    [/User.workEmail is encrypted/, find({ where: literal("work_email = 'a!'") })],
    [/User.ssn is encrypted/, find({ attributes: [['ssn', 'code']], order: [literal('code')] })],
    [/User.ssn is encrypted/, posts({ attributes: [[literal('max(User.ssn)'), 'most']] })],
    [/User.born is/, () => Post.count({ where: literal('1 IN (SELECT born FROM users)') })],
    [/User.ssn is encrypted/, set({ name: literal('ssn') })],
    [/ordering/, find({ attributes: ['ssn'], order: literal('1 DESC') })],
    [/equality/, posts({ where: { '$User.ssn$': ADA.ssn } })],
    [
      /equality/,
      () => User.findAll({ include: { model: Post, separate: true, include: bySsn() } }),
    ],
    [/expression/, set({ name: col('ssn') })],
    [/blind index/, () => Member.bulkCreate([{}], { updateOnDuplicate: ['roleIndex'] })],
    [/upsert/, () => User.upsert(ADA)],
    [/upsert/, () => User.bulkCreate([ADA], { updateOnDuplicate: ['name'] })],
  ])('refusal %#, %s, comes before any SQL', async (message, work) => {
    const before = statements.length
    await expectRefusal(work, message, SECRET)
    expect(statements).toHaveLength(before)
  })
})

describe('protect', () => {
  const offline = () => new Sequelize({ dialect: 'postgres' })
  const modelOf = (attributes) => offline().define('User', attributes)
  const { ssn, phone } = columns.users

  test.each([
    [/no attribute for the column "ssn"/, { ssn: { type: TEXT, field: 'code' } }, { ssn }],
    [/primary or foreign key/, { ssn: { type: TEXT, references: { model: 'a' } } }, { ssn }],
    [/type/, { ssn: DATE }, { ssn }],
    [/field must come from/, { ssn: TEXT }, columns],
    [/columns must be/, { ssn: TEXT }, undefined],
  ])('refuses a definition: %s', (message, attributes, fields) => {
    expect(() => protect(modelOf(attributes), fields)).toThrow(refusal(message))
  })

  test.each([
    { name: 'lower_ssn', unique: true, fields: [fn('lower', col('ssn'))] },
    { unique: true, fields: ['id'], where: { ssn: { [Op.ne]: '' } } },
  ])('refuses an index whose objects read an encrypted column: %#', (index) => {
    const User = offline().define('User', { ssn: TEXT }, { indexes: [index] })
    expect(() => protect(User, { ssn })).toThrow(refusal(/ssn is encrypted.*SQL/))
  })

  test('refuses an association that is later keyed by an encrypted column', async () => {
    const User = protect(modelOf({ ssn: TEXT }), { ssn })
    const Post = User.sequelize.define('Post', {})
    Post.belongsTo(User, { targetKey: 'ssn' })
    await expect(Post.create({ UserSsn: '1!' })).rejects.toThrow(refusal(/ssn .* foreign key/))
  })

  test('refuses an association that is keyed by a blind index', async () => {
    const User = protect(modelOf({ phone: TEXT, phone_index: TEXT }), { phone })
    User.hasMany(User.sequelize.define('Call', {}), { sourceKey: 'phone_index' })
    await expect(User.findAll()).rejects.toThrow(refusal(/User\.phone_index .* foreign key/))
  })

  test('refuses what is not a model, and internals that have moved', () => {
    expect(() => protect(class extends Model {}, { ssn })).toThrow(refusal(/after its init/))
    const User = modelOf({ ssn: TEXT })
    User.sequelize.options.dialect = 'mssql'
    expect(() => protect(User, { ssn })).toThrow(refusal(/dialect mssql/))
    User.queryGenerator.arithmeticQuery = undefined
    expect(() => protect(User, { ssn })).toThrow(refusal(/version of Sequelize/))
  })

  test('can be repeated, and leaves other instances alone', () => {
    const { users } = defineColumns(keyring, { users: { ssn: {} } })
    const [User, Other] = [modelOf({ ssn: TEXT }), modelOf({ ssn: TEXT })]
    expect(protect(protect(User, users), users)).toBe(User)
    expect(() => protect(User, { ssn })).toThrow(refusal(/another field/))
    const sql = Other.queryGenerator.selectQuery('Users', { where: { ssn: 'plain' } }, Other)
    expect(sql).toContain("'plain'")
  })
})
