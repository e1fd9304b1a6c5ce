import { expect, test } from 'vitest'
import { encryptedFields } from '../../src/orm/prisma.js'
import { connect, TARGETS } from './prisma-client.js'
import { compareWithTwin, people, TABLES } from './twin.js'

const pairOf = (name, table, fields) => `
model ${name} {
  id    Int     @id
  team  Int?
  email String?
  phone String?
  ssn   String?
  ${fields.join('\n  ')}
  crew  ${name}Crew? @relation(fields: [team], references: [id])
  @@map("${table}")
}
model ${name}Crew {
  id     Int @id
  people ${name}[]
  @@map("${table}_crews")
}`
const MODELS =
  pairOf('Person', 'people', [
    'age String?',
    'byPhone String? @map("phone_index")',
    'byAge String? @map("age_index")',
  ]) + pairOf('Twin', 'twins', ['age Int?'])
const CREWS = ['people_crews', 'twins_crews'].flatMap((table) => [
  `CREATE TABLE ${table} (id integer PRIMARY KEY)`,
  `INSERT INTO ${table} VALUES (1), (2), (3)`,
])

const select = { id: true, team: true, email: true, phone: true, age: true, ssn: true }
const orderBy = { id: 'asc' }

/** The encrypted side has an age as text. */
function sideOf(client, model, ageOf, skip) {
  const typed = (column, value) => {
    if (Array.isArray(value)) return value.map((item) => typed(column, item))
    return column === 'age' && value !== null ? ageOf(value) : value
  }
  const data = (changes) =>
    Object.fromEntries(Object.entries(changes).map(([name, value]) => [name, typed(name, value)]))

  function where({ op, of, column, value, form }) {
    if (of) return { [op.toUpperCase()]: of.map(where) }
    const v = typed(column, value ?? null)
    const forms = {
      eq: [v, { equals: v }, { not: { notIn: [v] } }, { equals: v, in: skip }, { equals: skip }],
      ne: [{ not: v }, { not: { equals: v } }, { not: { in: [v], equals: null } }, { not: {} }],
      in: [{ in: v }, { not: { notIn: v } }, { in: v, notIn: [v?.[0]] }, { in: [] }],
      notIn: [{ notIn: v }, { not: { in: v } }, { notIn: [] }, { not: { in: [] } }],
      isNull: [null, { equals: null }],
      isNotNull: [{ not: null }, { not: { equals: null } }],
      gt: [{ gt: v }],
      like: [{ contains: v }],
    }[op]
    return { [column]: forms[form % forms.length] }
  }
  return { client, model, rows: client[model], crews: client[`${model}Crew`], data, where }
}

/** Prisma has several spellings of each condition, and some that are empty. */
function filterOf(draw) {
  const spell = (filter) =>
    filter.of ? { ...filter, of: filter.of.map(spell) } : { ...filter, form: draw.below(20) }
  return spell(draw.filter())
}

/** Each takes a side, and what was drawn for it. */
const FILTERED = {
  findMany: ({ rows }, { where }) => rows.findMany({ where, select, orderBy }),
  findFirst: ({ rows }, { where }) => rows.findFirst({ where, select, orderBy, skip: 1 }),
  findUnique: ({ rows }, { where, id }) => rows.findUnique({ where: { id, AND: where }, select }),
  count: ({ rows }, { where }) => rows.count({ where, select: { _all: true, ssn: true } }),
  groupBy: ({ rows }, { where }) =>
    rows.groupBy({ where, by: 'team', _count: { age: true }, orderBy: { team: 'asc' } }),
  quantify: ({ crews }, { where, id }) =>
    crews.findMany({ where: { people: { [['some', 'every', 'none'][id % 3]]: where } }, orderBy }),
  include: ({ crews }, { where }) =>
    crews.findMany({
      select: { people: { where, select, orderBy }, _count: { select: { people: { where } } } },
      orderBy,
    }),
  fluent: ({ crews }, { where }) =>
    crews.findUnique({ where: { id: 1 } }).people({ where, select, orderBy }),
  update: ({ rows }, { where, id, data }) =>
    rows.update({ where: { id, AND: where }, data, select }),
  updateMany: ({ rows }, { where, data }) => rows.updateMany({ where, data }),
  nestedUpdate: ({ crews }, { where, data: { team, ...data } }) =>
    crews.update({ where: { id: 2 }, data: { people: { updateMany: { where, data } } } }),
  reusedFilter: async ({ rows }, { where, id }) => {
    const some = { AND: [where, { id: { gt: id } }] }
    return [await rows.count({ where: some }), await rows.deleteMany({ where: some })]
  },
  batch: ({ client, rows }, { where, data }) =>
    client.$transaction([rows.updateMany({ where, data }), rows.count({ where })]),
  transaction: ({ client, model }, { where, data }) =>
    client.$transaction(async (tx) => {
      await tx[model].updateMany({ where, data })
      return tx[model].findMany({ where, select, orderBy })
    }),
}
const BY_ID = {
  create: ({ rows }, { id, data }) => rows.create({ data: { id: id + 10, ...data }, select }),
  createMany: ({ rows }, { id, data }) =>
    rows.createMany({ data: [{ id: id + 20, ...data }, { id: id + 40 }] }),
  upsert: ({ rows }, { id, data }) =>
    rows.upsert({ where: { id }, create: { id, ...data }, update: data, select }),
  nestedUpsert: ({ crews }, { id, data: { team, ...data } }) => {
    const upsert = { where: { id: id + 8 }, create: { id: id + 8, ...data }, update: data }
    return crews.update({ where: { id: 3 }, data: { people: { upsert } } })
  },
  delete: ({ rows }, { id }) => rows.delete({ where: { id }, select }),
}
const IMPOSSIBLE = {
  orderBy: ({ rows }, column) => rows.findMany({ select, orderBy: [{ [column]: 'asc' }, orderBy] }),
  distinct: ({ rows }, column) => rows.findMany({ select, distinct: column, orderBy }),
  max: ({ rows }, column) => rows.aggregate({ _max: { [column]: true } }),
  compare: ({ rows }) => rows.count({ where: { email: { equals: rows.fields.phone } } }),
}

const withTextAges = (result) =>
  JSON.parse(JSON.stringify(result), (name, value) =>
    name === 'age' && value !== null ? String(value) : value,
  )

const mapValues = (object, map) =>
  Object.fromEntries(Object.entries(object).map(([name, value]) => [name, map(value)]))

const drawn = (drawFilter) => (work) => (draw) => {
  const [filter, id, changes] = [drawFilter?.(draw), draw.id(), draw.changes()]
  return async (side) =>
    withTextAges(
      await work(side, { where: filter && side.where(filter), id, data: side.data(changes) }),
    )
}

const operations = {
  ...mapValues(FILTERED, drawn(filterOf)),
  ...mapValues(BY_ID, drawn()),
  ...mapValues(IMPOSSIBLE, (work) => (draw) => {
    const column = draw.impossible(draw.encryptedColumn())
    return (side) => work(side, column)
  }),
}

test.each(TARGETS)(
  'Prisma $version on $name agrees with a plaintext twin',
  async (target) => {
    const { plain, Prisma, database, statements, close } = await connect(target, MODELS, [
      ...TABLES,
      ...CREWS,
    ])
    try {
      const encrypted = plain.$extends(encryptedFields({ Person: people }))
      const sides = {
        encrypted: sideOf(encrypted, 'person', String, Prisma.skip),
        plain: sideOf(plain, 'twin', Number, Prisma.skip),
      }
      await compareWithTwin({ run: database.run, sides, operations, count: 250 })
      const leaks = statements.filter((text) => /@x|\+1 55|078\.05/.test(text))
      expect(leaks.length).toBeGreaterThan(0)
      expect(leaks.filter((text) => !text.includes('twins'))).toEqual([])
    } finally {
      await close()
    }
  },
  300_000,
)
