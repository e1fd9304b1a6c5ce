import { inspect } from 'node:util'
import { mongoStore } from '../../../src/keys/index.js'
import { encryptedFields } from '../../../src/orm/mongoose.js'
import { runAsMongosh } from '../../support/mongodb.js'
import { fieldsOf, isEncrypted, linksOf, nameOf } from '../conformance/models.js'
import { mapValues, remembered, variantOf, withoutResults, wrapWays } from '../support.js'
import { connect as open, SETUPS } from './versions.js'

const pathOf = (model, property) => (property === 'id' ? '_id' : nameOf(model, property))

function schemaOf({ Schema }, model) {
  const { Mixed } = Schema.Types
  const TYPES = { integer: Number, text: String, binary: Buffer, json: Mixed, date: Date }
  const VALUES = { integer: Mixed, number: Number, boolean: Boolean, bytes: Buffer, ...TYPES }
  function pathFor({ property, type, field, declared, unique, references, ...column }) {
    // A schema has the type of the values. With Mixed, a wrong one gets past Mongoose's own casting.
    const valueType =
      field?.type === 'integer' || field?.paths ? Mixed : VALUES[field?.type ?? 'text']
    const path = {
      type: declared || field?.from ? valueType : TYPES[type],
      default: column.default,
    }
    return [
      pathOf(model, property),
      { ...path, ...(unique && { unique }), ...(references && { ref: references[0] }) },
    ]
  }
  const keys = model.columns.filter(({ primary, property }) => primary && property !== 'id')
  const shardKey = Object.fromEntries(keys.map(({ name }) => [name, 1]))
  const schema = new Schema(Object.fromEntries(model.columns.map(pathFor)), {
    ...{ versionKey: false, minimize: false, ...(keys.length > 0 && { shardKey }) },
  })
  if (model.unique)
    schema.index(Object.fromEntries(model.unique.map((name) => [name, 1])), { unique: true })
  if (model.partialIndex) {
    const ssn = /NULL/.test(model.partialIndex) ? { $exists: true } : { $gt: '' }
    schema.index({ _id: 1 }, { partialFilterExpression: { ssn } })
  }
  return schema
}

async function connect(setup, { database, models, log }) {
  const mongoose = await open(setup, database, (command) =>
    log(inspect(command, { depth: 20, maxArrayLength: null })),
  )
  const links = linksOf(models)
  try {
    for (const model of models) {
      const schema = schemaOf(mongoose, model)
      for (const { child, parent, name } of links)
        if (parent === model.name)
          schema.virtual('children', { ref: child, localField: '_id', foreignField: name })
      if (isEncrypted(model)) schema.plugin(encryptedFields(fieldsOf(model)))
      // A discriminator may add paths, so a missing one is refused only with the first command.
      await mongoose.model(model.name, schema, model.table).exists({})
    }
  } catch (error) {
    await mongoose.disconnect()
    throw error
  }
  return {
    table: (name) => ({ Model: mongoose.models[name], Parent: mongoose.models[links[0]?.parent] }),
    close: () => mongoose.disconnect(),
  }
}

const escaped = (text) => text.replace(/[\\^$*+?()[\]{}|.]/g, '\\$&')
const regexOf = (like) =>
  `^${like.replace(/\\?./gsu, (token) => ({ '%': '.*', _: '.' })[token] ?? escaped(token.replace(/^\\/, '')))}$`

// The first variant of each means what it does in SQL, and the others what they do in MongoDB.
const VARIANTS = {
  eq: (value) => [value, { $eq: value }, { $in: [value] }, { $not: { $ne: value } }],
  ne: (value) => [{ $nin: [value, null] }, { $ne: value }, { $not: { $eq: value } }],
  in: (list) => [list, [...list, null], []].map(($in) => ({ $in })),
  notIn: (list) => [list.length > 0 ? [...list, null] : [], list].map(($nin) => ({ $nin })),
  isNull: () => [null, { $exists: false }, { $in: [null] }],
  isNotNull: () => [{ $ne: null }, { $exists: true }],
  gt: (value) => [{ $gt: value }, { $gte: value, $lt: 41 }],
  like: (value) => [{ $regex: regexOf(value), $options: 's' }, RegExp(regexOf(value), 'i')],
}

function render(model, filter) {
  const { op, of, column, value } = filter
  if (!of)
    return {
      [pathOf(model, column)]: variantOf(
        filter,
        VARIANTS[op](value instanceof Uint8Array ? Buffer.from(value) : value),
      ),
    }
  const parts = of.map((part) => render(model, part))
  if (op !== 'not') return { [`$${op}`]: parts }
  const [inner] = of
  return {
    $nor:
      inner.column && inner.form === undefined
        ? [...parts, { [pathOf(model, inner.column)]: null }]
        : parts,
  }
}

function ways() {
  const finding = (query) => async (given) => (await query(given).sort('_id')).map(given.shown)
  const piped = (stagesOf) => (given) => given.Model.aggregate(stagesOf(given))
  const updating =
    (updateOf) =>
    ({ Model, name }) =>
      Model.collection.updateMany({}, updateOf(name))
  const toArray = async (cursor) => {
    const all = []
    for await (const one of cursor) all.push(one)
    return all
  }
  /** The filter that finds a row, and the update that makes it. */
  function upserting({ _id, ...cells }, key = '_id') {
    return key === '_id'
      ? [{ _id }, { $set: cells }]
      : [{ [key]: cells[key] ?? 'a token' }, { $set: cells, $setOnInsert: { _id } }]
  }

  const renderers = new Map()
  function translate({ where, rows, changes, key, ...given }) {
    const { model, column } = given
    const path = (property) => property && pathOf(model, property)
    const stored = (row) =>
      Object.fromEntries(
        Object.entries(row).map(([name, value]) => [
          path(name),
          value instanceof Uint8Array ? Buffer.from(value) : value,
        ]),
      )
    function shown(found) {
      const document = found?.toObject?.() ?? found
      const cells = model.columns.filter(({ property }) => path(property) in (document ?? {}))
      const values = Object.fromEntries(
        cells.map(({ property }) => [property, document[path(property)]]),
      )
      return (
        document &&
        mapValues(values, (value) =>
          value?._bsontype ? value.buffer.subarray(0, value.position) : value,
        )
      )
    }
    if (!renderers.has(model))
      renderers.set(
        model,
        remembered((filter) => render(model, filter)),
      )
    return {
      ...{ ...given, shown, name: path(column), key: path(key) },
      ...{
        where: where && renderers.get(model)(where),
        rows: rows?.map(stored),
        changes: changes && stored(changes),
      },
    }
  }

  const operations = {
    find: {
      find: finding(({ Model, where }) => Model.find(where)),
      lean: finding(({ Model, where }) => Model.find(where, null, { middleware: false }).lean()),
      cursor: async ({ Model, where, shown }) =>
        (await toArray(Model.find(where).sort('_id').cursor())).map(shown),
      aggregate: finding(({ Model, where }) => Model.aggregate().match(where)),
      collection: async ({ Model, where, shown }) =>
        (await Model.collection.find(where).sort('_id').toArray()).map(shown),
    },
    only: {
      select: ({ Model, where, name }) => Model.find(where).select(`${name} -_id`).lean(),
      project: piped(({ where, name }) => [{ $match: where }, { $project: { [name]: 1, _id: 0 } }]),
    },
    count: {
      countDocuments: ({ Model, where }) => Model.countDocuments(where),
      aggregate: async ({ Model, where }) =>
        (await Model.aggregate().match(where).count('n'))[0]?.n ?? 0,
    },
    insert: {
      insertMany: async ({ Model, rows, shown }) => (await Model.insertMany(rows)).map(shown),
      create: async ({ Model, rows: [row], shown }) => shown(await Model.create(row)),
      ...withoutResults({
        bulkWrite: ({ Model, rows }) =>
          Model.bulkWrite(rows.map((document) => ({ insertOne: { document } }))),
        bulkSave: ({ Model, rows }) => Model.bulkSave(rows.map((row) => new Model(row))),
      }),
    },
    upsert: {
      findOneAndUpdate: async ({ Model, rows: [row], key, shown }) =>
        shown(
          await Model.findOneAndUpdate(...upserting(row, key), {
            upsert: true,
            returnDocument: 'after',
          }),
        ),
      ...withoutResults({
        updateOne: ({ Model, rows: [row], key }) =>
          Model.updateOne(...upserting(row, key), { upsert: true }),
        bulkWrite: ({ Model, rows, key }) =>
          Model.bulkWrite(
            rows
              .map((row) => upserting(row, key))
              .map(([filter, update]) => ({ updateOne: { filter, update, upsert: true } })),
          ),
      }),
    },
    update: withoutResults({
      updateMany: ({ Model, where, changes }) => Model.updateMany(where, changes),
      bulkWrite: ({ Model, where, changes }) =>
        Model.bulkWrite([{ updateMany: { filter: where, update: changes } }]),
    }),
    save: {
      async loaded({ Model, id, changes, shown }) {
        const document = await Model.findById(id)
        return shown(await document?.set(changes).save())
      },
      findByIdAndUpdate: async ({ Model, id, changes, shown }) =>
        shown(await Model.findByIdAndUpdate(id, changes)),
      async bulkSave({ Model, id, changes }) {
        const documents = await Model.find({ _id: id })
        await Model.bulkSave(documents.map((one) => one.set(changes)))
      },
    },
    delete: {
      deleteMany: async ({ Model, where }) => (await Model.deleteMany(where)).deletedCount,
    },
    wholeRows: {
      root: piped(() => [{ $group: { _id: null, all: { $push: '$$ROOT' } } }]),
      renamed: piped(() => [{ $project: { code: '$ssn' } }]),
      entries: piped(() => [{ $project: { all: { $objectToArray: '$$ROOT' } } }]),
      lookup: ({ Parent }) =>
        Parent.aggregate().lookup({
          from: 'people',
          localField: '_id',
          foreignField: 'team',
          as: 'all',
        }),
      unionWith: ({ Parent }) => Parent.aggregate().unionWith('people'),
      metadata: ({ Model, where }) =>
        Model.findOneAndUpdate(where, { name: 'A' }, { includeResultMetadata: true }),
    },
    order: {
      sort: ({ Model, name }) => Model.find().sort(`-${name}`),
      stage: piped(({ name }) => [{ $set: { code: `$${name}` } }, { $sort: { code: 1 } }]),
      populate: ({ Parent, name }) =>
        Parent.aggregate().lookup({
          from: 'people',
          pipeline: [{ $sort: { [name]: 1 } }],
          as: 'all',
        }),
    },
    group: {
      group: piped(({ name }) => [{ $group: { _id: { code: `$${name}` } } }]),
      sortByCount: piped(({ name }) => [{ $sortByCount: `$${name}` }]),
    },
    groups: {
      group: piped(({ name }) => [
        { $group: { _id: `$${name}`, count: { $sum: 1 } } },
        { $set: { value: '$_id' } },
      ]),
      composite: piped(({ name }) => [
        { $group: { _id: { value: `$${name}` }, count: { $sum: 1 } } },
        { $project: { value: '$_id.value', count: 1 } },
      ]),
    },
    lookUp: {
      collation: finding(({ Model, name, value, isNegated }) =>
        Model.find({ [name]: isNegated ? { $nin: [value, null] } : value }).collation({
          locale: 'en',
          strength: 2,
        }),
      ),
      regex: finding(({ Model, name, value, isNegated }) => {
        const pattern = RegExp(`^${escaped(value)}$`, 'i')
        return Model.find({ [name]: isNegated ? { $not: pattern, $ne: null } : pattern })
      }),
    },
    distinct: { distinct: ({ Model, name }) => Model.distinct(name) },
    aggregate: {
      max: piped(({ name }) => [{ $group: { _id: null, most: { $max: `$${name}` } } }]),
    },
    compute: {
      inc: updating((name) => ({ $inc: { [name]: 1 } })),
      rename: updating((name) => ({ $rename: { name } })),
      pipeline: updating((name) => [{ $set: { [name]: '$name' } }]),
    },
    compare: {
      lookup: ({ Parent, name }) =>
        Parent.aggregate().lookup({
          from: 'people',
          localField: 'code',
          foreignField: name,
          as: 'all',
        }),
    },
    others: {
      findOne: async ({ Model, where, shown }) => shown(await Model.findOne(where).sort('_id')),
      distinct: ({ Model, where }) => Model.distinct('team', where),
      async 'related, by populate'({ Parent, where, shown }) {
        const parents = await Parent.find()
          .sort('_id')
          .populate({ path: 'children', match: where, options: { sort: '_id' } })
        return parents.map(({ children }) => children.map(shown))
      },
      async 'related, by $lookup'({ Model, Parent, where, shown }) {
        const pipeline = [{ $match: where }, { $sort: { _id: 1 } }]
        const lookup = {
          from: Model.collection.name,
          localField: '_id',
          foreignField: 'team',
          pipeline,
          as: 'all',
        }
        return (await Parent.aggregate().sort('_id').lookup(lookup).unwind('all')).map(({ all }) =>
          shown(all),
        )
      },
      async page({ Model, where, shown }) {
        const facets = { rows: [{ $sort: { _id: 1 } }, { $limit: 3 }], total: [{ $count: 'n' }] }
        const [{ rows, total }] = await Model.aggregate().match(where).facet(facets)
        return [rows.map(shown), total]
      },
      'update by $unset': async ({ Model, where, name }) =>
        (await Model.updateMany(where, { $unset: { [name]: 1 } })).matchedCount,
      'update by replacing': async ({ Model, rows: [{ _id, ...cells }], shown }) =>
        shown(await Model.findOneAndReplace({ _id }, cells, { upsert: true })),
      'update by findOneAndDelete': async ({ Model, where, shown }) =>
        shown(await Model.findOneAndDelete(where).sort('_id')),
    },
  }
  return wrapWays(operations, (way) => (given) => way(translate(given)))
}

/** Values of every type are encrypted where they are, so there are no old fields to look after. */
function adoption({ url, connection: db }) {
  const [users, nothing] = [db.collection('users'), () => {}]
  return {
    ...{
      movesValues: false,
      store: mongoStore(url),
      dropOld: nothing,
      addOld: nothing,
      clearOld: nothing,
    },
    create: () => users.createIndex('email', { unique: true }),
    run: (statements) => runAsMongosh(db, statements),
    dropUniqueTokens: () => users.dropIndex('email_index_unique'),
  }
}

export default {
  name: 'Mongoose',
  setups: SETUPS,
  lacks: () => ({
    insertOrIgnore: 'An unordered insert reports its duplicates.',
    text: 'It has no SQL.',
    'NULL in a list': 'There, null matches a field that is null or missing.',
    'a range of bytes': 'MongoDB orders bytes by their length first.',
    'columns without protect': 'Only the plugin encrypts.',
    'an object with no declared type': 'A String path takes no object.',
    'a check': 'A schema has none.',
    'a generated column': 'A schema has none.',
    'an index on an expression': 'MongoDB has none.',
    'a second definition of a table': 'All models of a collection share its guard.',
    'an index that the schema must have': 'The adapter adds the tokens beneath the schema.',
    'a default that the database fills': 'Mongoose fills it, so it is encrypted.',
    'a foreign key to another column': 'A ref is to _id.',
  }),
  // A command has no parameters.
  maxParameters: () => 3000,
  adoption,
  connect,
  ways,
}
