// Rows, tenants and filters on the paths that Sequelize alone has.
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest'
import { generateKey } from '../../../src/index.js'
import { defineColumns } from '../../../src/jobs/index.js'
import { createTenants, keyWrapper, memoryStore } from '../../../src/keys/index.js'
import { protect } from '../../../src/orm/sequelize.js'
import { expectRefusal, keyring } from '../support.js'
import { connect, TARGETS, VARIANTS } from './versions.js'

const tenants = createTenants({ store: memoryStore(), wrappers: [keyWrapper(generateKey())] })
for (const id of [1, 2]) await tenants.create(id)
const [tenant, filter] = ['org_id', { maxRows: 5 }]
const declared = {
  notes: {
    title: { tenant, filter, indexes: { title_index: {} } },
    door_code: { tenant, bindRow: true },
    size: { type: 'number', filter },
  },
  links: { why: { bindRow: true } },
}
const columns = defineColumns(keyring, declared, { tenants })

function defineModels(sequelize, { BIGINT, INTEGER, TEXT, UUID, UUIDV4 }) {
  const define = (name, attributes, options?) =>
    sequelize.define(name, attributes, { underscored: true, ...options })
  const Org = define('Org', {})
  const Note = define(
    'Note',
    {
      id: { type: UUID, primaryKey: true, defaultValue: UUIDV4 },
      ...{ place: INTEGER, title: TEXT, titleIndex: TEXT, doorCode: TEXT, size: TEXT },
    },
    { timestamps: true, paranoid: true },
  )
  const Tag = define('Tag', { id: { type: BIGINT, primaryKey: true } })
  const Link = define('Link', { why: TEXT })
  Org.hasMany(Note, { foreignKey: 'orgId' })
  Note.belongsTo(Org, { foreignKey: 'orgId' })
  Note.belongsTo(Note, { as: 'parent', constraints: false })
  Note.belongsToMany(Tag, { through: Link })
  Tag.belongsToMany(Note, { through: Link })
  return { Org, Tag, Note: protect(Note, columns.notes), Link: protect(Link, columns.links) }
}

const note = (place, title) => ({ place, title, doorCode: `${title}!`, size: place })
const titles = (rows) => rows.map(({ title }) => title).sort()
const plain = (result) => JSON.parse(JSON.stringify(result))
const SETUPS = [...TARGETS, ...VARIANTS]

describe.skipIf(SETUPS.length === 0).each(SETUPS)('$version on $name $variant', (target) => {
  const { col, DataTypes, fn, Op, where } = target.library
  let [database, sequelize, Org, Note, Tag, Link, a, b, c, tag] = []
  const sent = []
  const like = (pattern) => ({ title: { [Op.like]: pattern } })
  const found = async (options) => titles(await Note.findAll(options))

  beforeAll(async () => {
    database = await target.open()
    const options = { logging: (sql) => sent.push(sql), logQueryParameters: true, pool: { max: 1 } }
    sequelize = connect(target, database, options)
    ;({ Org, Note, Tag, Link } = defineModels(sequelize, DataTypes))
    await sequelize.sync()
  })
  afterAll(async () => {
    await sequelize.close()
    await database.close()
  })
  beforeEach(async () => {
    for (const model of [Link, Tag, Note, Org]) await model.destroy({ where: {}, force: true })
    const Notes = [note(1, 'ada@x'), note(2, 'bob@x')]
    ;[a, b] = (await Org.create({ id: 1, Notes }, { include: Note })).Notes
    c = await (await Org.create({ id: 2 })).createNote({ ...note(3, 'ada@y'), parentId: b.id })
    tag = await Tag.create({ id: target.family === 'sqlite' ? 7 : '9007199254740993' })
    await tag.addNotes([a, c], { through: { why: 'first' } })
    sent.length = 0
    return () => expect(sent.join('\n')).not.toMatch(/(ada|bob)[@%]|@[xyz]/)
  })

  test('reads through includes with limits, with no other cells', async () => {
    const attributes = ['doorCode']
    const parent = { association: 'parent', attributes, required: true }
    const tags = { model: Tag, attributes: ['id'], through: { attributes: ['why'] } }
    expect(plain(await Note.findAll({ attributes, include: [parent, tags], limit: 1 }))).toEqual([
      expect.objectContaining({
        doorCode: 'ada@y!',
        parent: { doorCode: 'bob@x!' },
        Tags: [{ id: expect.anything(), Link: { why: 'first' } }],
      }),
    ])
    const deep = { model: Note, attributes, include: [parent] }
    expect(plain(await Org.findAll({ include: [deep], where: { id: 2 } }))).toEqual([
      { id: 2, Notes: [{ doorCode: 'ada@y!', parent: { doorCode: 'bob@x!' } }] },
    ])
    const linked = await tag.getNotes({
      attributes,
      joinTableAttributes: ['why'],
      order: ['place'],
    })
    expect(plain(linked[0])).toEqual({ doorCode: 'ada@x!', Link: { why: 'first' } })
  })

  test('reads and filters a separate include', async () => {
    for (const more of [{ separate: true }, { limit: 1 }]) {
      const notes = { model: Note, attributes: ['doorCode', 'orgId'], where: like('ada%'), ...more }
      expect(plain(await Org.findAll({ include: [notes], order: ['id'] }))).toEqual([
        { id: 1, Notes: [{ doorCode: 'ada@x!', orgId: 1 }] },
        { id: 2, Notes: [{ doorCode: 'ada@y!', orgId: 2 }] },
      ])
    }
  })

  test('filters in joins, subqueries and scopes', async () => {
    const parent = { association: 'parent', where: like('bob%') }
    expect(await found({ include: [parent, Tag], limit: 1 })).toEqual(['ada@y'])
    const nested = { place: 3, '$parent.title$': { [Op.startsWith]: 'bob' } }
    expect(await found({ include: 'parent', where: nested })).toEqual(['ada@y'])
    const page = { include: { model: Note, where: like('%@y') }, limit: 1, distinct: true }
    expect(await Org.findAndCountAll(page)).toMatchObject({ count: 1, rows: [{ id: 2 }] })
    const linked = { include: { model: Note, where: like('%@y') }, limit: 1 }
    expect(titles((await Tag.findOne(linked)).Notes)).toEqual(['ada@y'])
    const scoped = Note.scope({ where: like('ada%') })
    expect(titles(await scoped.findAll({ include: Tag, limit: 5 }))).toEqual(['ada@x', 'ada@y'])
    const included = await Org.findAll({ include: scoped, limit: 5 })
    expect(titles(included.flatMap(({ Notes }) => Notes))).toEqual(['ada@x', 'ada@y'])
  })

  test('a condition that Sequelize ignores names no row and no tenant', async () => {
    const id = { [Op.or]: [a.id, b.id], [Op.eq]: a.id }
    await expectRefusal(() => Note.update({ doorCode: 'x!' }, { where: { id } }), /one row/, /!/)
    const orgId = { [Op.and]: [{ [Op.gt]: 0 }], [Op.eq]: 1 }
    await expectRefusal(() => found({ where: { orgId, title: 'ada@y' } }), /tenant/, /@/)
  })

  test('filters on a column without its table, beside a join', async () => {
    const lowered = where(fn('lower', col('title')), { [Op.like]: 'bob%' })
    expect(await found({ include: Org, where: lowered })).toEqual(['bob@x'])
    expect(await Org.count({ include: Note, where: lowered })).toBe(1)
  })

  test('filters beside a comparison whose operator is text', async () => {
    for (const [operator, value] of [
      ['>', 2],
      ['BETWEEN', target.library.literal('2 AND 3')],
      ['NOT LIKE', '1'],
    ].slice(0, target.family === 'postgres' ? 2 : 3)) {
      const both = [like('ada%'), where(col('place'), operator, value)]
      expect(await found({ where: both })).toEqual(['ada@y'])
    }
    expect(await found({ where: where(col('size'), '>=', 2) })).toEqual(['ada@y', 'bob@x'])
  })

  test('uses the one connection of its transaction', async () => {
    await sequelize.transaction(async (transaction) => {
      await Note.update({ title: 'ada@z' }, { where: { id: b.id }, transaction })
      await a.destroy({ transaction })
      expect(await found({ where: like('ada%'), transaction })).toEqual(['ada@y', 'ada@z'])
    })
    await a.restore()
    expect(await Note.count({ where: like('ada%') })).toBe(3)
  })

  test('seals for the row as hooks leave it', async () => {
    Note.addHook('beforeCreate', 'stamp', (row) => void row.set({ orgId: 2 }))
    try {
      await Note.create({ ...note(4, 'ada@z'), orgId: 1 })
      await Note.bulkCreate([note(5, 'bob@z')], { individualHooks: true })
    } finally {
      Note.removeHook('beforeCreate', 'stamp')
    }
    expect(await found({ where: { orgId: 2 } })).toEqual(['ada@y', 'ada@z', 'bob@z'])
  })

  test('moves a row through its association only with every value', async () => {
    const other = await Org.findByPk(2)
    for (const move of [() => other.addNote(a), () => other.setNotes([]), () => b.setOrg(other)])
      await expectRefusal(move, /tenant's keyset/, /ada/)
    await expectRefusal(() => a.increment('orgId'), /tenant's keyset/, /ada/)
    await Note.update({ ...note(1, 'ada@z'), orgId: 2 }, { where: { id: a.id } })
    expect(await found({ where: { orgId: 2 } })).toEqual(['ada@y', 'ada@z'])
  })

  test('finds or creates, upserts, and updates a through table', async () => {
    for (const method of ['findOrCreate', 'findCreateFind'])
      for (const isNew of [true, false]) {
        const options = { where: { orgId: 2, title: `${method}@z` }, defaults: { doorCode: 'z' } }
        expect(await Note[method](options)).toMatchObject([{ doorCode: 'z' }, isNew])
      }
    await Note.upsert({ id: a.id, orgId: 1, ...note(1, 'ada@z') })
    // MySQL may find a text key that is spelt otherwise, so there an upsert must overwrite it.
    const updateOnDuplicate = ['id', 'title', 'doorCode', 'orgId']
    await Note.bulkCreate([{ id: b.id, orgId: 1, ...note(2, 'bob@z') }], { updateOnDuplicate })
    expect(await found({ where: { orgId: 1 } })).toEqual(['ada@z', 'bob@z'])
    await tag.addNote(a, { through: { why: 'second' } })
    expect((await Link.findAll()).map(({ why }) => why).sort()).toEqual(['first', 'second'])
  })

  // With MariaDB's own driver, a schema is another database.
  test.skipIf(target.variant)('looks up the row of an update in its own schema', async () => {
    if (target.family === 'postgres') await sequelize.createSchema('other')
    const Other = Note.schema('other')
    const columns = Object.values(Note.rawAttributes).map(({ field, type }) => [field, type])
    await sequelize.queryInterface.createTable(Other.getTableName(), Object.fromEntries(columns))
    const row = await Other.create({ id: a.id, orgId: 2, ...note(1, 'ada@z') })
    await row.update({ title: 'bob@z' })
    expect(titles(await Other.findAll({ where: like('%@z') }))).toEqual(['bob@z'])
  })

  test.runIf(target.family !== 'sqlite')('waits for a row that is being moved', async () => {
    await database.run('BEGIN')
    await database.run(
      'UPDATE notes SET org_id = 2, title = NULL, door_code = NULL WHERE place = 1',
    )
    const saved = sequelize.transaction((transaction) =>
      a.update({ title: 'ada@z' }, { transaction }),
    )
    await new Promise((resolve) => setTimeout(resolve, 100))
    await database.run('COMMIT')
    await saved
    expect(await found({ where: { orgId: 2 } })).toEqual(['ada@y', 'ada@z'])
  })

  test.runIf(target.family === 'postgres')('returns just what is asked for', async () => {
    const options = { where: { id: a.id }, returning: ['door_code'] }
    const [, [row]] = await Note.update({ place: 5 }, options)
    expect([row.doorCode, row.orgId]).toEqual(['ada@x!', undefined])
  })

  test.for(['a.b', 'a->b', 'a"b', 'a`b'])('refuses an encrypted column named %s', async (field) => {
    const Odd = sequelize.define('Odd', { value: { type: DataTypes.TEXT, field } })
    const { odds } = defineColumns(keyring, { odds: { [field]: {} } })
    await expectRefusal(() => protect(Odd, odds), /in its name/, /ada/)
    sequelize.modelManager.removeModel(Odd)
  })
})
