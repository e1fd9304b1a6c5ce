import { encryptedFields } from '../../../src/orm/prisma.js'
import { columnOf, fieldsOf, isEncrypted, linksOf } from '../conformance/models.js'
import { mapValues, variantOf, wrapWays } from '../support.js'
import { openClient, TARGETS } from './client.js'

const TYPES = { integer: 'Int', text: 'String', binary: 'Bytes', json: 'Json', date: 'DateTime' }

function schemaOf({ name, columns, unique, partialIndex }, links, { family }) {
  const keys = columns.filter(({ primary }) => primary).map(({ property }) => property)
  const isKey = (column) => column.primary || column.unique || column.references
  const lines = columns.map((column) => {
    const isText = column.type === 'text' && !isKey(column) && !('default' in column) && !unique
    const mysqlType = column.width ? `@db.VarChar(${column.width})` : isText && '@db.Text'
    const parts = [
      `${column.property} ${TYPES[column.type]}${column.array ? '[]' : column.primary ? '' : '?'}`,
      `@map("${column.name}")`,
      column.primary && keys.length === 1 && '@id',
      column.unique && '@unique',
      'default' in column && `@default("${column.default}")`,
      family === 'mysql' && mysqlType,
    ]
    return parts.filter(Boolean).join(' ')
  })
  for (const { child, key, parent, target } of links) {
    if (name === child)
      lines.push(`parent ${parent}? @relation(fields: [${key}], references: [${target}])`)
    if (name === parent) lines.push(`children ${child}[]`)
  }
  if (keys.length > 1) lines.push(`@@id([${keys}])`)
  if (unique) lines.push(`@@unique([${unique}])`)
  if (partialIndex) lines.push(`@@index([id], where: raw("${partialIndex}"))`)
  return `model ${name} {\n${lines.join('\n')}\n}`
}

/** The client has a typed value as its text. */
function conversionsOf({ model, DbNull }) {
  const typeOf = (property) => columnOf(model, property)?.field?.type
  const isSpelled = (property) => ![undefined, 'text', 'bytes'].includes(typeOf(property))
  function toClient(value, property) {
    if (value === null && columnOf(model, property)?.type === 'json') return DbNull
    if (value == null || typeof value === 'string' || !isSpelled(property)) return value
    return typeOf(property) === 'date' ? value.toISOString() : JSON.stringify(value)
  }
  function fromClient(value, property) {
    if (Array.isArray(value)) return value.map((item) => fromClient(item))
    if (value?.constructor === Object) return mapValues(value, fromClient)
    if (typeof value !== 'string' || !isSpelled(property)) return value
    return typeOf(property) === 'date' ? new Date(value) : JSON.parse(value)
  }
  return { toClient, fromClient }
}

async function connect(setup, { database, models, everyModel, log, protects }) {
  const schema = everyModel.map((model) => schemaOf(model, linksOf(everyModel), setup))
  const { plain, Prisma } = await openClient(setup, schema.join('\n'), database, log)
  const fields = models.filter(isEncrypted).map((model) => [model.name, fieldsOf(model)])
  const client = protects ? plain.$extends(encryptedFields(Object.fromEntries(fields))) : plain
  const parents = client[linksOf(models)[0]?.parent]
  return {
    table: (name) => ({
      client,
      name,
      api: client[name],
      parents,
      skip: Prisma.skip,
      DbNull: Prisma.DbNull,
    }),
    close: () => plain.$disconnect(),
  }
}

const VARIANTS = {
  eq: (v, skip) => [
    { equals: v },
    v,
    { not: { notIn: [v] } },
    { equals: v, in: skip },
    { equals: skip },
  ],
  ne: (v) => [{ not: v }, { not: { equals: v } }, { not: { in: [v], equals: null } }, { not: {} }],
  in: (v) => [{ in: v }, { not: { notIn: v } }, { in: v, notIn: [v[0]] }, { in: [] }],
  notIn: (v) => [{ notIn: v }, { not: { in: v } }, { notIn: [] }, { not: { in: [] } }],
  isNull: () => [null, { equals: null }],
  isNotNull: () => [{ not: null }, { not: { equals: null } }],
  gt: (v) => [{ gt: v }],
  like: (v) => [{ contains: v }],
}

/** Gives a way its arguments in Prisma's terms, with `changes` as `data`, and turns its result back. */
const translated = (way) => async (given) => {
  const { toClient, fromClient } = conversionsOf(given)
  function whereOf(filter) {
    const { op, of, column, value } = filter
    if (of) return { [op.toUpperCase()]: of.map(whereOf) }
    const spell = (one) => toClient(one, column)
    const operand = Array.isArray(value) ? value.map(spell) : spell(value)
    return { [column]: variantOf(filter, VARIANTS[op](operand, given.skip)) }
  }
  const where = given.where && whereOf(given.where)
  const data = given.changes && mapValues(given.changes, toClient)
  const list = given.rows?.map((row) => mapValues(row, toClient))
  return fromClient(await way({ ...given, where, data, list }))
}

function ways({ family }) {
  const orderBy = { id: 'asc' }
  const nested = (parents, id, children) => parents.update({ where: { id }, data: { children } })
  const operations = {
    find: {
      findMany: ({ api, where }) => api.findMany({ where, orderBy }),
      batch: async ({ client, api, where }) =>
        (await client.$transaction([api.count({ where }), api.findMany({ where, orderBy })]))[1],
    },
    only: {
      select: ({ api, where, column }) => api.findMany({ where, select: { [column]: true } }),
      omit({ api, where, column, model }) {
        const others = model.columns.map(({ property }) => [property, property !== column])
        return api.findMany({ where, omit: Object.fromEntries(others) })
      },
    },
    count: { count: ({ api, where }) => api.count({ where }) },
    insert: {
      createMany: ({ api, list }) => api.createMany({ data: list }),
      create: ({ api, list: [data] }) => api.create({ data }),
    },
    insertOrIgnore: {
      createMany: ({ api, list }) => api.createMany({ data: list, skipDuplicates: true }),
    },
    upsert: {
      upsert: ({ api, list: [row], key = 'id' }) =>
        api.upsert({ where: { [key]: row[key] ?? 'token' }, create: row, update: row }),
    },
    update: {
      updateMany: ({ api, where, data }) => api.updateMany({ where, data }),
      batch: ({ client, api, where, data }) =>
        client.$transaction([api.updateMany({ where, data }), api.count({ where })]),
      transaction: ({ client, name, where, data }) =>
        client.$transaction(async (tx) => {
          await tx[name].updateMany({ where, data })
          return tx[name].findMany({ where, orderBy })
        }),
    },
    save: { update: ({ api, id, data }) => api.update({ where: { id }, data }) },
    delete: {
      afterCounting: async ({ api, where }) => [
        await api.count({ where }),
        await api.deleteMany({ where }),
      ],
    },
    wholeRows: {
      include: ({ parents }) => parents.findMany({ include: { children: true } }),
      delete: ({ api, id }) => api.delete({ where: { id } }),
      updateMany:
        family !== 'mysql' && (({ api }) => api.updateManyAndReturn({ data: { name: 'A' } })),
    },
    order: {
      orderBy: ({ api, column }) => api.findMany({ orderBy: [orderBy, { [column]: 'asc' }] }),
      include: ({ parents, column }) =>
        parents.findMany({ include: { children: { orderBy: { [column]: { sort: 'asc' } } } } }),
    },
    group: { groupBy: ({ api, column }) => api.groupBy({ by: [column] }) },
    groups: {
      groupBy: async ({ api, column }) =>
        (await api.groupBy({ by: [column], _count: true })).map(
          ({ _count, [column]: value, ...rest }) => ({
            value,
            count: _count + Object.keys(rest).length,
          }),
        ),
    },
    lookUp: {
      equals: ({ api, column, value, isNegated }) =>
        api.findMany({
          where: { [column]: { [isNegated ? 'not' : 'equals']: value, mode: 'insensitive' } },
        }),
      in: ({ api, column, value, isNegated }) =>
        api.findMany({
          where: {
            [column]: {
              [isNegated ? 'notIn' : 'in']: [value.toUpperCase(), '-'],
              mode: 'insensitive',
            },
          },
        }),
    },
    distinct: { findMany: ({ api, column }) => api.findMany({ distinct: column }) },
    aggregate: { max: ({ api, column }) => api.aggregate({ _max: { [column]: true } }) },
    compare: {
      left: ({ api, column }) => api.count({ where: { [column]: { equals: api.fields.name } } }),
      right: ({ api, column }) => api.count({ where: { name: { equals: api.fields[column] } } }),
    },
    others: {
      findFirst: ({ api, where }) => api.findFirst({ where, orderBy, skip: 1 }),
      findUnique: ({ api, where, id }) => api.findUnique({ where: { id, AND: where } }),
      countColumn: ({ api, where }) => api.count({ where, select: { _all: true, ssn: true } }),
      groupBy: ({ api, where }) =>
        api.groupBy({ where, by: 'team', _count: { age: true }, orderBy: { team: 'asc' } }),
      quantify({ parents, where, id }) {
        const children = { [['some', 'every', 'none'][id % 3]]: where }
        return parents.findMany({ where: { children }, orderBy })
      },
      include: ({ parents, where }) =>
        parents.findMany({
          select: { children: { where, orderBy }, _count: { select: { children: { where } } } },
          orderBy,
        }),
      fluent: ({ parents, where }) =>
        parents.findUnique({ where: { id: 1 } }).children({ where, orderBy }),
      updateOne: ({ api, where, id, data }) => api.update({ where: { id, AND: where }, data }),
      nestedUpdate: ({ parents, where, data: { team, ...data } }) =>
        nested(parents, 2, { updateMany: { where, data } }),
      nestedUpsert({ parents, id, data: { team, ...update } }) {
        const where = { id: id + 8 }
        return nested(parents, 3, { upsert: { where, create: { ...where, ...update }, update } })
      },
      deleteOne: ({ api, id }) => api.delete({ where: { id } }),
    },
  }
  return wrapWays(operations, translated)
}

const NO_SQL = 'Its schema and its queries take no SQL.'

export default {
  name: 'Prisma',
  setups: TARGETS,
  lacks: ({ family, version }) => ({
    text: NO_SQL,
    compute: 'It has no arithmetic on a String.',
    insertOrIgnore: family === 'sqlite' && 'It has no skipDuplicates on SQLite.',
    'columns without protect': 'Only the extension encrypts.',
    'a check': NO_SQL,
    'a generated column': NO_SQL,
    'an index on an expression': NO_SQL,
    'a partial index': version === 6 && NO_SQL,
    'a second definition of a table': 'It allows one model for a table.',

    'an upsert that any key may stop': 'On MySQL it looks the row up by the given key.',
    'ignoring case in plaintext': family !== 'postgres' && 'Only on PostgreSQL has it a mode.',
    'a range of bytes': 'It compares Bytes only for equality.',
    'NULL in a list': 'Its lists take no null.',
    'text in a binary column': 'A value has the type of its column.',
    'a document in a text column': 'A value has the type of its column.',
    'an object with no declared type': 'A value has the type of its column.',
  }),
  maxParameters: ({ family }) => ({ sqlite: 999, postgres: 32_767, mysql: 65_535 })[family],
  connect,
  ways,
}
