import { protect } from '../../../src/orm/sequelize.js'
import { columnOf, fieldsOf, isEncrypted, linksOf } from '../conformance/models.js'
import { mapValues, remembered, variantOf, withoutResults } from '../support.js'
import { connect as open, TARGETS, VARIANTS } from './versions.js'

function define(sequelize, { name, table, columns, unique, partialIndex, indexExpression }) {
  const { DataTypes, literal } = sequelize.Sequelize
  function attributeFor({ property, name: field, type, width, array, primary, ...column }) {
    const one = width
      ? DataTypes.STRING(width)
      : DataTypes[type === 'binary' ? 'BLOB' : type.toUpperCase()]
    const attribute = { field, type: array ? DataTypes.ARRAY(one) : one }
    if (primary) attribute.primaryKey = true
    if (column.unique) attribute.unique = true
    if ('default' in column) attribute.defaultValue = column.default
    return [property, attribute]
  }
  const indexes = [
    unique && { unique: true, fields: unique },
    partialIndex && { fields: ['id'], where: literal(partialIndex) },
    indexExpression && { name: 'made', fields: [literal(indexExpression)] },
  ].filter(Boolean)
  const attributes = Object.fromEntries(columns.map(attributeFor))
  return sequelize.define(name, attributes, { tableName: table, indexes })
}

async function connect(setup, { database, models, log }) {
  const sequelize = open(setup, database, { logging: log, logQueryParameters: true })
  for (const model of models) define(sequelize, model)
  const [defined, links] = [sequelize.models, linksOf(models)]
  for (const { child, parent, key: foreignKey, target } of links) {
    defined[parent].hasMany(defined[child], { as: 'children', foreignKey, sourceKey: target })
    defined[child].belongsTo(defined[parent], { as: 'parent', foreignKey, targetKey: target })
  }
  for (const model of models.filter(isEncrypted)) protect(defined[model.name], fieldsOf(model))
  // A model may be added at any time, so some refusals come only with its first statement.
  for (const model of Object.values(defined))
    model.queryGenerator.selectQuery(model.tableName, {}, model)
  return {
    table: (name) => ({ sequelize, Model: defined[name], Parent: defined[links[0]?.parent] }),
    close: () => sequelize.close(),
  }
}

function ways({ library, family }) {
  const { Op, col, fn, literal } = library
  const VARIANTS = {
    eq: (value) => [{ [Op.eq]: value }, value, { [Op.or]: [value, null] }],
    ne: (value) => [{ [Op.ne]: value }, { [Op.not]: value }, { [Op.ne]: value, [Op.not]: null }],
    in: (list) => [
      ...[list, [...list, null], []].map((one) => ({ [Op.in]: one })),
      { [Op.or]: list },
    ],
    notIn: (list) => [list, [...list, null], []].map((one) => ({ [Op.notIn]: one })),
    isNull: () => [null, { [Op.is]: null }],
    isNotNull: () => [{ [Op.not]: null }, { [Op.ne]: null }],
  }
  const conditionOf = ({ op, value, form }) =>
    variantOf({ form }, VARIANTS[op]?.(value) ?? [{ [Op[op]]: value }])
  const render = (filter, leaf) =>
    filter.of
      ? { [Op[filter.op]]: filter.of.map((part) => render(part, leaf)) }
      : leaf(filter.column, conditionOf(filter))
  const on = remembered((filter) => render(filter, (key, condition) => ({ [key]: condition })))
  const order = () => [['id', 'ASC']]
  const shown = (row) => row?.get({ plain: true })
  const findAll = async (Model, options) =>
    (await Model.findAll({ order: order(), ...options })).map(shown)
  const childrenOf = async (Parent, include, limit?) =>
    (await findAll(Parent, { include, limit })).map(({ id, children }) => [
      id,
      children.sort((a, b) => a.id - b.id),
    ])
  const nameOf = ({ model }, column) => columnOf(model, column).name
  const finding =
    (options) =>
    (table, { column }) =>
      table.Model.findAll(options(column, nameOf(table, column)))
  const selecting =
    (...attributes) =>
    ({ Model }) =>
      Model.findAll({ attributes, raw: true })
  const querying =
    (options) =>
    ({ sequelize, Model }) =>
      sequelize.query('SELECT * FROM people', { model: Model, ...options })

  return {
    find: {
      findAll: ({ Model }, { where }) => findAll(Model, { where: on(where), hooks: false }),
      raw: ({ Model }, { where }) => Model.findAll({ where: on(where), order: order(), raw: true }),
      'where()'(table, { where }) {
        const leaf = (column, condition) => library.where(col(nameOf(table, column)), condition)
        return findAll(table.Model, { where: render(where, leaf) })
      },
    },
    count: {
      count: ({ Model }, { where }) => Model.count({ where: on(where) }),
      scope: ({ Model }, { where }) => Model.scope({ where: on(where) }).count(),
    },
    insert: {
      bulkCreate: async ({ Model }, { rows }) => (await Model.bulkCreate(rows)).map(shown),
      create: async ({ Model }, { rows: [row] }) => shown(await Model.create(row)),
    },
    insertOrIgnore: withoutResults({
      bulkCreate: ({ Model }, { rows }) => Model.bulkCreate(rows, { ignoreDuplicates: true }),
    }),
    upsert: {
      async upsert(table, { rows: [row], key }) {
        const options = key && { conflictFields: [nameOf(table, key)] }
        return shown((await table.Model.upsert(row, options))[0])
      },
      async bulkCreate({ Model }, { rows, key }) {
        const [, ...updateOnDuplicate] = Object.keys(rows[0])
        const options = { updateOnDuplicate, ...(key && { conflictAttributes: [key] }) }
        return (await Model.bulkCreate(rows, options)).map(shown)
      },
    },
    update: withoutResults({
      update: ({ Model }, { where, changes }) => Model.update(changes, { where: on(where) }),
      hooks: ({ Model }, { where, changes }) =>
        Model.update(changes, { where: on(where), individualHooks: true }),
    }),
    save: {
      loaded: ({ sequelize, Model }, { id, changes }) =>
        sequelize.transaction(async (transaction) => {
          const row = await Model.findByPk(id, { transaction })
          return [row?.set(changes).changed(), shown(await row?.save({ transaction }))]
        }),
      ...withoutResults({
        built: ({ Model }, { id, changes }) =>
          Model.build({ id }, { isNewRecord: false }).update(changes),
      }),
    },
    delete: { destroy: ({ Model }, { where }) => Model.destroy({ where: on(where) }) },
    wholeRows: {
      star: selecting('*'),
      col: selecting(col('*')),
      literal: selecting(literal('*')),
      literalTable: selecting(literal('people.*')),
      literalList: selecting(literal('id, people.*')),
      distinctOn: family === 'postgres' && selecting(literal('DISTINCT ON (id) *')),
      longAlias: selecting(['ssn', 'a'.repeat(70)]),
      model: querying({}),
      modelAndRaw: querying({ raw: true }),
      mapToModel: querying({ mapToModel: true }),
      returning:
        family === 'postgres' &&
        (({ Model }) => Model.update({ name: 'A' }, { where: {}, returning: true, raw: true })),
    },
    order: {
      attribute: finding((column) => ({ order: [[column, 'DESC']] })),
      col: finding((_, name) => ({ order: col(name) })),
      alias: finding((_, name) => ({ attributes: [[name, 'code']], order: ['code'] })),
      include: ({ Parent }, { column }) =>
        Parent.findAll({ include: 'children', order: [['children', column, 'ASC']] }),
    },
    group: {
      count: (table, { column }) => table.Model.count({ group: [nameOf(table, column)] }),
      include: (table, { column }) =>
        table.Parent.findAll({
          include: 'children',
          group: col(`children.${nameOf(table, column)}`),
        }),
    },
    distinct: {
      count: ({ Model }, { column }) => Model.count({ col: column, distinct: true }),
      beside: finding((column) => ({
        attributes: [[fn('DISTINCT', col('name')), 'name'], column],
      })),
      literal: finding((column) => ({ attributes: [literal('DISTINCT name'), column] })),
    },
    aggregate: { max: ({ Model }, { column }) => Model.max(column) },
    compare: {
      left: finding((column) => ({ where: { [column]: { [Op.col]: 'name' } } })),
      leftCol: finding((column) => ({ where: { [column]: { [Op.eq]: col('name') } } })),
      right: finding((_, name) => ({ where: { name: { [Op.col]: `people.${name}` } } })),
      rightCol: finding((_, name) => ({ where: { name: col(name) } })),
    },
    compute: {
      increment: ({ Model }, { column }) => Model.increment(column, { where: {} }),
      fn: ({ Model }, { column }) => Model.update({ [column]: fn('now') }, { where: {} }),
      col: ({ Model }, { column }) => Model.update({ [column]: col('name') }, { where: {} }),
    },
    text: mapValues(
      {
        where: (_, name) => ({ where: literal(`${name} LIKE 'a%'`) }),
        order: (_, name) => ({ order: literal(`id, ${name}`) }),
        group: (_, name) => ({ group: literal(name) }),
      },
      finding,
    ),
    others: {
      async findAndCountAll({ Model }, { where }) {
        const found = await Model.findAndCountAll({ where: on(where), order: order(), limit: 3 })
        return [found.count, found.rows.map(shown)]
      },
      countColumn: ({ Model }, { where }) => Model.count({ where: on(where), col: 'ssn' }),
      sum: ({ Model }, { where }) => Model.sum('team', { where: on(where) }),
      include: ({ Parent }, { where }) =>
        childrenOf(Parent, { association: 'children', where: on(where) }),
      limit: ({ Model, Parent }, { where }) =>
        childrenOf(Parent, { model: Model.scope({ where: on(where) }), as: 'children' }, 2),
      separate: ({ Parent }, { where }) =>
        childrenOf(Parent, { association: 'children', where: on(where), separate: true }),
      nestedKeys: (table, { where }) =>
        table.Model.findAll({
          include: { association: 'parent', include: ['children'] },
          where: render(where, (key, test) => ({
            [`$parent.children.${nameOf(table, key)}$`]: test,
          })),
          order: [...order(), ['parent', 'children', 'id', 'ASC']],
          raw: true,
          nest: true,
        }),
      async increment({ Model }, { where }) {
        await Model.increment('team', { where: on(where) })
      },
      async findOrCreate({ Model }, { id, changes: { ssn, ...where } }) {
        const defaults = { id: id + 50, ssn }
        const [row, isNew] = await Model.findOrCreate({ where, defaults, order: order() })
        return [shown(row), isNew]
      },
    },
  }
}

export default {
  name: 'Sequelize',
  setups: [...TARGETS, ...VARIANTS],
  lacks: () => ({
    'a check': 'A model has none.',
    'a generated column': 'A model has none.',
    'an object with no declared type': 'Its validation takes no object for a text column.',
  }),
  connect,
  ways,
}
