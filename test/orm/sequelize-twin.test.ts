import { Op } from 'sequelize'
import { expect, test } from 'vitest'
import { protect } from '../../src/orm/sequelize.js'
import { connect, TARGETS, VARIANTS } from './sequelize-support.js'
import { compareWithTwin, people, TABLES } from './twin.js'

const NAMES = ['id', 'team', 'email', 'mobile', 'age', 'ssn']
const attribute = (column) => (column === 'phone' ? 'mobile' : column)
const values = (row) => Object.fromEntries(Object.entries(row).map(([k, v]) => [attribute(k), v]))
const shown = (row) => row && NAMES.map((name) => row[name] ?? null)
const byId = () => [['id', 'ASC']]

function sideOf(sequelize, tableName, more) {
  const { INTEGER, TEXT } = sequelize.Sequelize
  const id = () => ({ type: INTEGER, primaryKey: true })
  const mobile = { type: TEXT, field: 'phone' }
  const attributes = { id: id(), team: INTEGER, email: TEXT, mobile, ssn: TEXT, ...more }
  const Person = sequelize.define('Person', attributes, { tableName })
  const Team = sequelize.define('Team', { id: id() }, { tableName: 'teams' })
  Team.hasMany(Person, { as: 'members', foreignKey: 'team' })
  Person.belongsTo(Team, { as: 'squad', foreignKey: 'team' })
  return { sequelize, Person, Team }
}

const AS_KEY = (column, condition) => ({ [attribute(column)]: condition })
const nested = (path) => (column, condition) => ({ [`$${path}.${column}$`]: condition })

/** Each comparison is spelled in one of the ways that Sequelize has for it. */
function filterOf(draw, leaf = AS_KEY, { op, of, column, value } = draw.filter()) {
  if (of) return { [Op[op]]: of.map((part) => filterOf(draw, leaf, part)) }
  const spellings = {
    eq: () => [value, { [Op.eq]: value }, { [Op.or]: [value, null] }],
    ne: () => [{ [Op.ne]: value }, { [Op.not]: value }, { [Op.ne]: value, [Op.not]: null }],
    in: () => [
      { [Op.in]: value },
      { [Op.in]: [...value, null] },
      { [Op.in]: [] },
      { [Op.or]: value },
    ],
    notIn: () => [value, [...value, null], []].map((list) => ({ [Op.notIn]: list })),
    isNull: () => [null, { [Op.is]: null }],
    isNotNull: () => [{ [Op.not]: null }, { [Op.ne]: null }],
  }
  return leaf(column, draw.pick(spellings[op]?.() ?? [{ [Op[op]]: value }]))
}

/** Both sides get the same objects, so one that was changed would show. */
const filtered = (work, leaf?) => (draw) => {
  const [filter, changes, id] = [filterOf(draw, leaf), values(draw.changes()), draw.id()]
  return (side) => work({ ...side, where: filter, changes, id })
}
const written = (work) => (draw) => {
  const [changes, other, id] = [values(draw.changes()), values(draw.changes()), draw.id()]
  return (side) => work({ ...side, changes, other, id })
}
const impossible = (work) => (draw) => {
  const name = draw.impossible(attribute(draw.encryptedColumn()))
  return ({ Person }) => work(Person, name)
}
const membersOf = (teams) =>
  teams.map(({ id, members }) => [id, members.map(shown).sort((a, b) => a[0] - b[0])])
const findAll = async ({ Person, where }) =>
  (await Person.findAll({ where, order: byId(), hooks: false })).map(shown)

const operationsOf = ({ col, fn, where }) => ({
  findAll: filtered(findAll),
  'where()': filtered(findAll, (column, condition) => where(col(column), condition)),
  raw: filtered(async ({ Person, where }) =>
    (await Person.findAll({ where, order: byId(), raw: true })).map(shown),
  ),
  findAndCountAll: filtered(async ({ Person, where }) => {
    const { count, rows } = await Person.findAndCountAll({ where, order: byId(), limit: 3 })
    return [count, rows.map(shown)]
  }),
  scope: filtered(({ Person, where }) => Person.scope({ where }).count({ col: 'ssn' })),
  sum: filtered(({ Person, where }) => Person.sum('team', { where })),
  include: filtered(async ({ Team, where }) =>
    membersOf(await Team.findAll({ include: { association: 'members', where }, order: byId() })),
  ),
  'include with a limit': filtered(async ({ Team, Person, where }) => {
    const include = { model: Person.scope({ where }), as: 'members' }
    return membersOf(await Team.findAll({ include, order: byId(), limit: 2 }))
  }),
  separate: filtered(async ({ Team, where }) => {
    const include = { association: 'members', where, separate: true }
    return membersOf(await Team.findAll({ include, order: byId() }))
  }),
  'nested keys': filtered(async ({ Person, where }) => {
    const include = { association: 'squad', include: ['members'] }
    const order = [...byId(), ['squad', 'members', 'id', 'ASC']]
    const rows = await Person.findAll({ include, where, order, raw: true, nest: true })
    return rows.map((row) => [shown(row), shown(row.squad.members)])
  }, nested('squad.members')),
  update: filtered(async ({ Person, where, changes }) => {
    await Person.update(changes, { where })
  }),
  'update with hooks': filtered(async ({ Person, where, changes }) => {
    await Person.update(changes, { where, individualHooks: true })
  }),
  'count and destroy': filtered(async ({ Person, where }) => [
    await Person.count({ where }),
    await Person.destroy({ where }),
  ]),
  increment: filtered(async ({ Person, where }) => {
    await Person.increment('team', { where })
  }),
  create: written(async ({ Person, changes, id }) =>
    shown(await Person.create({ id, ...changes })),
  ),
  save: written(({ sequelize, Person, changes, id }) =>
    sequelize.transaction(async (transaction) => {
      const person = await Person.findByPk(id, { transaction })
      return [person?.set(changes).changed(), shown(await person?.save({ transaction }))]
    }),
  ),
  upsert: written(async ({ Person, changes, id }) =>
    shown((await Person.upsert({ id, ...changes }))[0]),
  ),
  bulkCreate: written(async ({ Person, changes, other, id }) => {
    const rows = [
      { id, ...changes },
      { id: id + 1, ...other },
    ]
    return (await Person.bulkCreate(rows, { updateOnDuplicate: Object.keys(changes) })).map(shown)
  }),
  findOrCreate: written(async ({ Person, changes: { ssn, ...where }, id }) => {
    const defaults = { id: id + 100, ssn }
    const [person, isNew] = await Person.findOrCreate({ where, defaults, order: byId() })
    return [shown(person), isNew]
  }),
  order: impossible((Person, name) => Person.findAll({ order: [name] })),
  group: impossible((Person, name) => Person.count({ group: [name] })),
  max: impossible((Person, name) => Person.max(name)),
  function: impossible((Person, name) => Person.update({ [name]: fn('now') }, { where: {} })),
})

const RUNS = [...TARGETS, ...VARIANTS.map((variant) => ({ ...variant, count: 150 }))]

test.skipIf(RUNS.length === 0).each(RUNS)(
  'Sequelize answers as it does on plaintext, or refuses, on $name',
  async (target) => {
    const { open, library, count } = target
    const { INTEGER, TEXT } = library.DataTypes
    const database = await open()
    const connections = [connect(target, database), connect(target, database)]
    try {
      for (const sql of TABLES) await database.run(sql)
      await database.run('CREATE TABLE teams (id integer PRIMARY KEY)')
      await database.run('INSERT INTO teams VALUES (1), (2), (3)')
      const indexes = { mobileIndex: { type: TEXT, field: 'phone_index' }, age_index: TEXT }
      const encrypted = sideOf(connections[0], 'people', { age: TEXT, ...indexes })
      const plain = sideOf(connections[1], 'twins', { age: INTEGER })
      expect(protect(encrypted.Person, people)).toBe(encrypted.Person)
      const operations = operationsOf(library)
      await compareWithTwin({ run: database.run, sides: { encrypted, plain }, operations, count })
    } finally {
      await Promise.all(connections.map((one) => one.close()))
      await database.close()
    }
  },
  180_000,
)
