import { columnOf, isEncrypted, linksOf, sqlTypeOf } from '../conformance/models.js'
import { mapValues, remembered, variantOf, withoutResults } from '../support.js'
import { optionsFor, SETUPS } from './versions.js'

function entityOf(setup, model, links) {
  const columnFor = ({ property, name, field, primary, unique, array, width, ...column }) => {
    const type = width ? { type: 'varchar', length: width } : { type: sqlTypeOf(column, setup) }
    const options = { name, primary, unique, array, nullable: !primary, default: column.default }
    return [property, { ...type, ...options, transformer: field && setup.encrypted(field) }]
  }
  const { name, table: tableName, unique, check, partialIndex, generated } = model
  const columns = Object.fromEntries(model.columns.map(columnFor))
  if (generated) columns.made = { type: 'text', asExpression: generated }
  const relations = {}
  for (const { child, parent, target, ...link } of links) {
    const joinColumn = { name: link.name, referencedColumnName: target }
    if (name === child) relations.parent = { type: 'many-to-one', target: parent, joinColumn }
    if (name === parent)
      relations.children = { type: 'one-to-many', target: child, inverseSide: 'parent' }
  }
  return new setup.orm.EntitySchema({
    ...{ name, tableName, columns, relations },
    uniques: unique && [{ columns: unique }],
    checks: check && [{ expression: check }],
    indices: partialIndex && [{ columns: ['id'], where: partialIndex }],
  })
}

async function connect(setup, { database, models, log }) {
  const entities = models.map((model) => entityOf(setup, model, linksOf(models)))
  const logger = new setup.orm.SimpleConsoleLogger(false)
  logger.logQuery = (...[sql, parameters]) => log(`${sql} ${JSON.stringify(parameters)}`)
  const source = new setup.orm.DataSource({ ...optionsFor(setup.name, database), entities, logger })
  if (models.some(isEncrypted)) setup.protect(source)
  await source.initialize()
  function table(name) {
    const rows = source.getRepository(name)
    return { source, rows, query: () => rows.createQueryBuilder('p') }
  }
  return { table, close: () => source.destroy() }
}

function ways({ orm, family, name: server }) {
  const { And, Brackets, Equal, FindOperator, In, IsNull, Not, NotBrackets, Or } = orm
  const VARIANTS = {
    eq: (value) => [value, Equal(value), Or(Equal(value), IsNull())],
    ne: (value) => [Not(value), And(Not(value), Not(Equal(value))), Not(Or(In([]), Not(value)))],
    in: (list) => [In(list), In([...list, null])],
    notIn: (list) => [list, [...list, null], []].map((values) => Not(In(values))),
    isNull: () => [IsNull()],
    isNotNull: () => [Not(IsNull())],
    gt: (value) => [orm.MoreThan(value)],
    like: (value) => [orm.Like(value)],
  }
  const operatorOf = remembered((filter) => variantOf(filter, VARIANTS[filter.op](filter.value)))
  function brackets(filter) {
    if (!filter.of) return { [filter.column]: operatorOf(filter) }
    const [first, second] = filter.of.map(brackets)
    if (filter.op === 'not') return new NotBrackets((query) => query.where(first))
    return new Brackets((query) => query.where(first)[`${filter.op}Where`](second))
  }
  function both(a, b) {
    const operand = (value) => (value instanceof FindOperator ? value : Equal(value))
    const merge = (value, key) => (key in a ? And(operand(a[key]), operand(value)) : value)
    return { ...a, ...mapValues(b, merge) }
  }
  /** Find options take a list of objects, of which any may match. */
  function objects(filter, isNegated = false) {
    const { op, of, column } = filter
    if (!of) return [{ [column]: isNegated ? Not(operatorOf(filter)) : operatorOf(filter) }]
    if (op === 'not') return objects(of[0], !isNegated)
    const [first, second] = of.map((part) => objects(part, isNegated))
    if ((op === 'or') !== isNegated) return [...first, ...second]
    return first.flatMap((a) => second.map((b) => both(a, b)))
  }
  const forEachObject =
    (work) =>
    ({ source, rows }, given) =>
      source.transaction(async (manager) => {
        const results = []
        for (const where of objects(given.where))
          results.push(await work(manager.getRepository(rows.target), where, given))
        return results
      })
  const order = { id: 'ASC' }
  const builder = ({ rows }) => rows.createQueryBuilder()
  const filtered = ({ query }, { where }) => query().where(brackets(where))
  const raw =
    (change) =>
    ({ query }, { column }) =>
      change(query(), `p.${column}`).getRawMany()
  const copies = (rows) => rows.map((row) => ({ ...row }))
  const isPostgres = family === 'postgres'

  return {
    find: {
      find: ({ rows }, { where }) => rows.find({ where: objects(where), order }),
      builder: (table, given) => filtered(table, given).orderBy('p.id').getMany(),
    },
    count: {
      countBy: ({ rows }, { where }) => rows.countBy(objects(where)),
      page: async ({ rows }, { where }) =>
        (await rows.findAndCount({ where: objects(where), take: 1 }))[1],
      raw: async (table, given) => (await filtered(table, given).getRawMany()).length,
      exists: async ({ rows }, { where }) => Number(await rows.existsBy(objects(where))),
      changedMeanwhile(table, given) {
        const query = filtered(table, given)
        const count = query.getCount()
        query.andWhere('p.id = 0')
        return count
      },
    },
    insert: withoutResults({
      insert: (table, { rows }) => table.rows.insert(copies(rows)),
      save: (table, { rows }) => table.rows.save(copies(rows)),
    }),
    insertOrIgnore: withoutResults({
      orIgnore: (table, { rows }) =>
        builder(table).insert().values(copies(rows)).orIgnore().execute(),
    }),
    upsert: withoutResults({
      upsert: (table, { rows, key = 'id' }) => table.rows.upsert(copies(rows), [key]),
      orUpdate(table, { rows, key = 'id' }) {
        const nameOf = (property) => columnOf(table.model, property).name
        const [, ...changed] = Object.keys(rows[0]).map(nameOf)
        return builder(table)
          .insert()
          .values(copies(rows))
          .orUpdate(changed, [nameOf(key)])
          .execute()
      },
    }),
    update: withoutResults({
      builder: (table, { where, changes }) =>
        builder(table).update(changes).where(brackets(where)).execute(),
      transaction: forEachObject((rows, where, { changes }) => rows.update(where, changes)),
    }),
    save: withoutResults({
      partial: ({ rows }, { id, changes }) => rows.save({ id, ...changes }),
      update: ({ rows }, { id, changes }) => rows.update(id, changes),
    }),
    delete: {
      afterCounting: forEachObject(async (rows, where) => [
        await rows.countBy(where),
        (await rows.delete(where)).affected,
      ]),
    },
    wholeRows: {
      star: raw((query) => query.select('*')),
      aliasStar: raw((query) => query.select('p.*')),
      longAlias: raw((query) => query.select('p.ssn', 'a'.repeat(64))),
      longTableAlias: ({ rows }) => rows.createQueryBuilder('a'.repeat(62)).getRawMany(),
      update:
        isPostgres && ((table) => builder(table).update({ name: 'A' }).returning('*').execute()),
      delete:
        (isPostgres || server === 'MariaDB') &&
        ((table) => builder(table).delete().returning('*').execute()),
      cte:
        isPostgres &&
        ((table) =>
          table.source
            .createQueryBuilder()
            .addCommonTableExpression(builder(table).delete().returning('*'), 'gone')
            .select('*')
            .from('gone', 'gone')
            .getRawMany()),
    },
    order: {
      find: ({ rows }, { column }) => rows.find({ order: { [column]: 'ASC' } }),
      alias: raw((query, path) => query.select(path, 's').orderBy('s')),
    },
    group: {
      groupBy: raw((query, path) => query.select('COUNT(*)').groupBy(path)),
      alias: raw((query, path) => query.select(path, 's').groupBy('s')),
      position: raw((query, path) => query.select(path).groupBy('1')),
    },
    distinct: {
      select: raw((query, path) => query.select(path).distinct()),
      count: raw((query, path) => query.select(`COUNT(DISTINCT ${path})`)),
      on: raw((query, path) => query.distinctOn([path])),
    },
    aggregate: {
      maximum: ({ rows }, { column }) => rows.maximum(column),
      sum: ({ rows }, { column }) => rows.sum(column),
    },
    compare: {
      left: raw((query, path) => query.where(`${path} = p.name`)),
      right: raw((query, path) => query.where(`p.name = ${path}`)),
      join: raw((query, path) => query.innerJoin('people', 'o', `o.${path.slice(2)} = ${path}`)),
    },
    compute: {
      increment: ({ rows }, { column }) => rows.increment({ id: 1 }, column, 1),
      update: ({ rows }, { column }) => rows.update(1, { [column]: () => "'x'" }),
      insert: ({ rows }, { column }) => rows.insert({ id: 99, [column]: () => "'x'" }),
    },
    text: {
      where: raw((query, path) => query.where(`${path} LIKE :text`, { text: 'a@x' })),
      select: raw((query, path) => query.select(`upper(${path})`, 'loud')),
    },
    others: {
      page: ({ rows }, { where }) =>
        rows.findAndCount({
          select: { id: true, ssn: true },
          where: objects(where),
          order,
          take: 2,
        }),
      raw: (table, given) =>
        filtered(table, given)
          .select('p.age', 'years')
          .addSelect('p.ssn')
          .orderBy('p.id')
          .getRawMany(),
      countColumn: ({ query }, { column }) =>
        query().select(`COUNT(p.${column})`, 'n').where('p.phone IS NOT NULL').getRawOne(),
      ...withoutResults({
        saveMany: (table, { rows }) => table.rows.save(copies(rows)),
        async saveLoaded(table, { id, changes, rows: [row] }) {
          const entity = await table.rows.findOneBy({ id })
          for (const change of entity ? [changes, row] : [])
            await table.rows.save(Object.assign(entity, change))
        },
        writeBack: async ({ rows }, { id, changes }) =>
          rows.update(id, { ...(await rows.findOneBy({ id })), ...changes }),
        insertSome: (table, { rows }) =>
          builder(table)
            .insert()
            .into(table.rows.target, ['id', 'phone', 'email'])
            .values(copies(rows))
            .orIgnore()
            .execute(),
        overwriteOne: (table, { rows }) =>
          builder(table).insert().values(copies(rows)).orUpdate(['age'], ['id']).execute(),
      }),
    },
  }
}

export default {
  name: 'TypeORM',
  setups: SETUPS,
  lacks: () => ({ 'an index on an expression': 'An index takes only columns.' }),
  connect,
  ways,
}
