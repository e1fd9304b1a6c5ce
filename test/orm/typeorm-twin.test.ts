import { test } from 'vitest'
import { compareWithTwin, people, TABLES } from './twin.js'
import { optionsFor, SETUPS } from './typeorm-versions.js'

function entitiesOf({ orm, encrypted }) {
  const text = { type: 'text', nullable: true }
  const integer = { type: 'integer', nullable: true }
  const shared = { id: { type: 'integer', primary: true }, team: integer }
  const sealed = Object.entries(people).map(([name, field]) => [
    name,
    { ...text, transformer: encrypted(field) },
  ])
  const indexes = {
    phoneIndex: { ...text, name: 'phone_index' },
    ageIndex: { ...text, name: 'age_index', select: false },
  }
  return [
    { name: 'people', columns: { ...shared, ...Object.fromEntries(sealed), ...indexes } },
    { name: 'twins', columns: { ...shared, email: text, phone: text, age: integer, ssn: text } },
  ].map((options) => new orm.EntitySchema(options))
}

function operationsOf(orm) {
  const { And, Brackets, Equal, In, IsNull, Like, MoreThan, Not, NotBrackets, Or } = orm
  const OPERATORS = {
    eq: (value) => value,
    ne: Not,
    in: In,
    notIn: (list) => Not(In(list)),
    isNull: IsNull,
    isNotNull: () => Not(IsNull()),
    gt: MoreThan,
    like: Like,
  }
  const objectOf = ({ op, column, value }) => ({ [column]: OPERATORS[op](value) })
  function bracketsOf(filter) {
    if (filter.of === undefined) return objectOf(filter)
    const [first, second] = filter.of.map(bracketsOf)
    if (filter.op === 'not') return new NotBrackets((query) => query.where(first))
    return new Brackets((query) => query.where(first)[`${filter.op}Where`](second))
  }

  // Both sides get the same objects, so one that the first use changed would show.
  const where = (draw) => objectOf(draw.filter(0))
  const order = { id: 'ASC' }
  const visible = (rows) => rows.map(({ phoneIndex, ...row }) => row)
  const filtered = (draw, work) => {
    const condition = bracketsOf(draw.filter())
    return (table) => work(table.createQueryBuilder('p').where(condition))
  }
  const withArguments = (draws, work) => (draw) => {
    const drawn = draws(draw)
    return (table) => work(table, ...drawn)
  }
  const write = (draws, work) =>
    withArguments(draws, async (...given) => {
      await work(...given)
    })
  const row = (draw, id = draw.id()) => ({ id, ...draw.changes() })
  const twoRows = (draw) => [[row(draw), row(draw, 30 + draw.below(3))]]
  const refused = (work) => withArguments((draw) => [draw.impossible(draw.encryptedColumn())], work)

  return {
    find: withArguments(
      (draw) => [[{ ...where(draw), ...where(draw) }, where(draw)]],
      async (table, where) => visible(await table.find({ where, order })),
    ),
    operators: withArguments(
      (draw) => {
        const column = draw.pick(['email', 'phone', 'age'])
        const value = () => draw.value(column)
        const operators = [
          () => Or(Equal(value()), IsNull()),
          () => And(Not(value()), Not(Equal(value()))),
          () => Not(In([value(), null])),
          () => In([value(), null]),
          () => Not(In([])),
          () => Not(Or(In([]), Not(value()))),
        ]
        return [{ [column]: draw.pick(operators)() }]
      },
      (table, where) => Promise.all([table.countBy(where), table.existsBy(where)]),
    ),
    page: withArguments(
      (draw) => [where(draw)],
      (table, where) =>
        table.findAndCount({ select: { id: true, ssn: true }, where, order, take: 2 }),
    ),
    builder: (draw) =>
      filtered(draw, async (query) => visible(await query.orderBy('p.id').getMany())),
    count: (draw) => filtered(draw, (query) => query.getCount()),
    raw: (draw) =>
      filtered(draw, (query) =>
        query.select('p.age', 'years').addSelect('p.ssn').orderBy('p.id').getRawMany(),
      ),
    text: withArguments(
      (draw) => [draw.encryptedColumn(), draw.encryptedColumn()],
      (table, a, b) =>
        table
          .createQueryBuilder('p')
          .select(`COUNT(p.${a})`, 'n')
          .where(`p.${b} IS NOT NULL`)
          .getRawOne(),
    ),
    save: write(twoRows, (table, rows) => table.save(structuredClone(rows))),
    saveLoaded: write(
      (draw) => [draw.id(), draw.changes(), draw.changes()],
      async (table, id, ...changes) => {
        const entity = await table.findOneBy({ id })
        for (const change of entity ? changes : []) await table.save(Object.assign(entity, change))
      },
    ),
    writeBack: write(
      (draw) => [draw.id(), draw.changes()],
      async (table, id, changes) =>
        table.update(id, { ...(await table.findOneBy({ id })), ...changes }),
    ),
    insert: write(
      (draw) => [[row(draw, 40 + draw.below(99)), row(draw, 140 + draw.below(99))]],
      (table, rows) => table.insert(rows),
    ),
    insertSome: write(
      (draw) => [row(draw)],
      (table, values) =>
        table
          .createQueryBuilder()
          .insert()
          .into(table.target, ['id', 'phone', 'email'])
          .values(values)
          .orIgnore()
          .execute(),
    ),
    upsert: write(twoRows, (table, rows) => table.upsert(rows, ['id'])),
    orUpdate: write(twoRows, (table, rows) =>
      table.createQueryBuilder().insert().values(rows).orUpdate(['age'], ['id']).execute(),
    ),
    update: write(
      (draw) => [where(draw), draw.changes()],
      (table, where, changes) =>
        table.manager.transaction((manager) => manager.update(table.target, where, changes)),
    ),
    updateBuilder: write(
      (draw) => [bracketsOf(draw.filter()), draw.changes()],
      (table, where, changes) => table.createQueryBuilder().update(changes).where(where).execute(),
    ),
    countThenDelete: withArguments(
      (draw) => [{ ...where(draw), team: draw.value('team') }],
      async (table, where) => [await table.countBy(where), (await table.delete(where)).affected],
    ),
    order: refused((table, column) => table.find({ order: { [column]: 'ASC' } })),
    group: refused((table, column) =>
      table.createQueryBuilder('p').select('COUNT(*)').groupBy(`p.${column}`).getRawMany(),
    ),
    maximum: refused((table, column) => table.maximum(column)),
    increment: refused((table, column) => table.increment({ id: 1 }, column, 1)),
    compare: refused((table, column) =>
      table.createQueryBuilder('p').where(`p.${column} = :v`, { v: '7' }).getCount(),
    ),
  }
}

test.for(SETUPS)('TypeORM $version on $name agrees with plaintext', async (setup) => {
  const database = await setup.open()
  const options = { ...optionsFor(setup.name, database), entities: entitiesOf(setup) }
  const [source, plain] = [1, 2].map(() => new setup.orm.DataSource(options))
  try {
    for (const statement of TABLES) await database.run(statement)
    await setup.protect(source).initialize()
    await plain.initialize()
    await compareWithTwin({
      run: database.run,
      sides: { encrypted: source.getRepository('people'), plain: plain.getRepository('twins') },
      operations: operationsOf(setup.orm),
      count: 200,
    })
  } finally {
    for (const each of [source, plain]) if (each.isInitialized) await each.destroy()
    await database.close()
  }
})
