import { protect } from '../../../src/orm/sequelize.js'
import { fieldsOf, isEncrypted, linksOf, nameOf } from '../conformance/models.js'
import { remembered, variantOf, withoutResults, wrapWays } from '../support.js'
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
  async function childrenOf(Parent, include, limit?) {
    const parents = await findAll(Parent, { include: { as: 'children', ...include }, limit })
    return parents.map(({ id, children }) => [id, children.sort((a, b) => a.id - b.id)])
  }
  const finding = (options) => (given) => given.Model.findAll(options(given.column, given.name))
  const selecting = (column) => (given) => given.Model.findAll({ attributes: [column], raw: true })
  const querying = (options) => (given) =>
    given.sequelize.query('SELECT * FROM people', { model: given.Model, ...options })

  /** `where` is rendered, or by `whereWith` with its columns' names. `name` is that of `column`. */
  function translate({ where, ...given }) {
    const named = (property) => property && nameOf(given.model, property)
    const whereWith = (leaf) => render(where, (key, condition) => leaf(named(key), condition))
    return { ...given, where: where && on(where), whereWith, named, name: named(given.column) }
  }

  const operations = {
    find: {
      findAll: ({ Model, where }) => findAll(Model, { where, hooks: false }),
      raw: ({ Model, where }) => Model.findAll({ where, order: order(), raw: true }),
      'where()': ({ Model, whereWith }) =>
        findAll(Model, { where: whereWith((name, test) => library.where(col(name), test)) }),
    },
    only: {
      findAll: ({ Model, where, column }) => findAll(Model, { where, attributes: [column] }),
      raw: ({ Model, where, column }) => Model.findAll({ where, attributes: [column], raw: true }),
    },
    count: {
      count: ({ Model, where }) => Model.count({ where }),
      scope: ({ Model, where }) => Model.scope({ where }).count(),
    },
    insert: {
      bulkCreate: async ({ Model, rows }) => (await Model.bulkCreate(rows)).map(shown),
      create: async ({ Model, rows: [row] }) => shown(await Model.create(row)),
    },
    insertOrIgnore: withoutResults({
      bulkCreate: ({ Model, rows }) => Model.bulkCreate(rows, { ignoreDuplicates: true }),
    }),
    upsert: {
      upsert: async ({ Model, rows: [row], key, named }) =>
        shown((await Model.upsert(row, key && { conflictFields: [named(key)] }))[0]),
      async bulkCreate({ Model, rows, key }) {
        const [, ...updateOnDuplicate] = Object.keys(rows[0])
        const options = { updateOnDuplicate, ...(key && { conflictAttributes: [key] }) }
        return (await Model.bulkCreate(rows, options)).map(shown)
      },
    },
    update: withoutResults({
      update: ({ Model, where, changes }) => Model.update(changes, { where }),
      hooks: ({ Model, where, changes }) => Model.update(changes, { where, individualHooks: true }),
    }),
    save: {
      loaded: ({ sequelize, Model, id, changes }) =>
        sequelize.transaction(async (transaction) => {
          const row = await Model.findByPk(id, { transaction })
          return [row?.set(changes).changed(), shown(await row?.save({ transaction }))]
        }),
      built: async ({ Model, id, changes }) =>
        void (await Model.build({ id }, { isNewRecord: false }).update(changes)),
    },
    delete: { destroy: ({ Model, where }) => Model.destroy({ where }) },
    wholeRows: {
      star: selecting('*'),
      col: selecting(col('*')),
      literal: selecting(literal('*')),
      literalTable: selecting(literal('people.*')),
      distinctOn: family === 'postgres' && selecting(literal('DISTINCT ON (id) *')),
      longAlias: selecting(['ssn', 'a'.repeat(70)]),
      model: querying({}),
      modelAndRaw: querying({ raw: true }),
      mapToModel: querying({ mapToModel: true }),
      returning:
        family === 'postgres' &&
        (({ Model, where }) => Model.update({ name: 'A' }, { where, returning: true, raw: true })),
    },
    order: {
      attribute: finding((column) => ({ order: [[column, 'DESC']] })),
      col: finding((_, name) => ({ order: col(name) })),
      alias: finding((_, name) => ({ attributes: [[name, 'code']], order: ['code'] })),
      include: ({ Parent, column }) =>
        Parent.findAll({ include: 'children', order: [['children', column, 'ASC']] }),
    },
    group: {
      count: ({ Model, name }) => Model.count({ group: [name] }),
      include: ({ Parent, name }) =>
        Parent.findAll({ include: 'children', group: col(`children.${name}`) }),
    },
    groups: {
      findAll: ({ Model, column, name }) =>
        Model.findAll({
          attributes: [
            [name, 'value'],
            [fn('count', col('id')), 'count'],
          ],
          group: [column],
          raw: true,
        }),
      count: async ({ Model, column }) =>
        (await Model.count({ attributes: [column], group: column })).map((row) => ({
          ...row,
          value: row[column],
        })),
    },
    lookUp: {
      lower: ({ Model, name, value, isNegated }) =>
        findAll(Model, {
          where: library.where(fn('lower', col(name)), isNegated ? { [Op.ne]: value } : value),
        }),
      underItsKey: ({ Model, column, name, value, isNegated }) =>
        findAll(Model, {
          where: { [column]: library.where(fn('lower', col(name)), isNegated ? '!=' : '=', value) },
        }),
      bothLower: ({ Model, name, value, isNegated }) =>
        findAll(Model, {
          where: library.where(fn('LOWER', col(name)), isNegated ? '!=' : '=', fn('LOWER', value)),
        }),
      iLike:
        family === 'postgres' &&
        (({ Model, column, value, isNegated }) =>
          findAll(Model, { where: { [column]: { [isNegated ? Op.notILike : Op.iLike]: value } } })),
    },
    distinct: {
      count: ({ Model, column }) => Model.count({ col: column, distinct: true }),
      beside: finding((key) => ({ attributes: [[fn('DISTINCT', col('name')), 'name'], key] })),
      literal: finding((column) => ({ attributes: [literal('DISTINCT name'), column] })),
    },
    aggregate: { max: ({ Model, column }) => Model.max(column) },
    compare: {
      left: finding((column) => ({ where: { [column]: { [Op.col]: 'name' } } })),
      leftCol: finding((column) => ({ where: { [column]: { [Op.eq]: col('name') } } })),
      right: finding((_, name) => ({ where: { name: { [Op.col]: `people.${name}` } } })),
      rightCol: finding((_, name) => ({ where: { name: col(name) } })),
    },
    compute: {
      increment: ({ Model, column }) => Model.increment(column, { where: {} }),
      fn: ({ Model, column }) => Model.update({ [column]: fn('now') }, { where: {} }),
      col: ({ Model, column }) => Model.update({ [column]: col('name') }, { where: {} }),
    },
    text: {
      where: finding((_, name) => ({ where: literal(`${name} LIKE 'a%'`) })),
      order: finding((_, name) => ({ order: literal(`id, ${name}`) })),
      group: finding((_, name) => ({ group: literal(name) })),
    },
    others: {
      async findAndCountAll({ Model, where }) {
        const { count, rows } = await Model.findAndCountAll({ where, order: order(), limit: 3 })
        return [count, rows.map(shown)]
      },
      countColumn: ({ Model, where }) => Model.count({ where, col: 'ssn' }),
      sum: ({ Model, where }) => Model.sum('team', { where }),
      include: ({ Model: model, Parent, where }) => childrenOf(Parent, { model, where }),
      limit: ({ Model, Parent, where }) => childrenOf(Parent, { model: Model.scope({ where }) }, 2),
      separate: ({ Model: model, Parent, where }) =>
        childrenOf(Parent, { model, where, separate: true }),
      nestedKeys: ({ Model, whereWith }) =>
        Model.findAll({
          include: { association: 'parent', include: ['children'] },
          where: whereWith((name, test) => ({ [`$parent.children.${name}$`]: test })),
          order: [...order(), ['parent', 'children', 'id', 'ASC']],
          raw: true,
          nest: true,
        }),
      increment: async ({ Model, where }) => void (await Model.increment('team', { where })),
      async findOrCreate({ Model, id, changes: { ssn, ...where } }) {
        const defaults = { id: id + 50, ssn }
        const [row, isNew] = await Model.findOrCreate({ where, defaults, order: order() })
        return [shown(row), isNew]
      },
    },
  }
  return wrapWays(operations, (way) => (given) => way(translate(given)))
}

export default {
  name: 'Sequelize',
  setups: [...TARGETS, ...VARIANTS],
  lacks: () => ({
    'columns without protect': 'Only protect() encrypts.',
    'a check': 'A model has none.',
    'a generated column': 'A model has none.',
    'an object with no declared type': 'Its validation takes no object for a text column.',
  }),
  // It puts the values of a filter into the statement.
  maxParameters: () => 3000,
  connect,
  ways,
}
