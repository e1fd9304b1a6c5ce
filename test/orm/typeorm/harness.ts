import { linksOf, nameOf, sqlTypeOf } from '../conformance/models.js'
import { mapValues, remembered, variantOf, withoutResults, wrapWays } from '../support.js'
import { optionsFor, SETUPS } from './versions.js'

function entityOf(setup, model, links) {
  const columnFor = ({ property, name, field, primary, unique, array, width, ...column }) => {
    const type = width ? { type: 'varchar', length: width } : { type: sqlTypeOf(column, setup) }
    const options = { name, primary, unique, array, nullable: !primary, default: column.default }
    return [property, { ...type, ...options, transformer: field && setup.encrypted(field) }]
  }
  const { name, table: tableName, unique, check, partialIndex, generated } = model
  const columns = Object.fromEntries(model.columns.map(columnFor))
  if (generated) columns.made = { type: 'text', asExpression: generated, generatedType: 'STORED' }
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

async function connect(setup, { database, models, log, protects }) {
  const entities = models.map((model) => entityOf(setup, model, linksOf(models)))
  const logger = new setup.orm.SimpleConsoleLogger(false)
  logger.logQuery = (...[sql, parameters]) => log(`${sql} ${JSON.stringify(parameters)}`)
  const source = new setup.orm.DataSource({ ...optionsFor(setup.name, database), entities, logger })
  if (protects) setup.protect(source)
  await source.initialize()
  const table = (name) => ({ source, repo: source.getRepository(name) })
  return { table, close: () => source.destroy() }
}

function ways({ orm, matches, family, name: server }) {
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
    matches: (value, { field }) => [matches(field, value)],
  }
  const operatorOf = remembered((filter) =>
    variantOf(filter, VARIANTS[filter.op](filter.value, filter)),
  )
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
  const SQL = {
    eq: '= :',
    ne: '<> :',
    gt: '> :',
    like: 'LIKE :',
    in: 'IN (:...',
    notIn: 'NOT IN (:...',
  }
  /** The filter as SQL, and its parameters. */
  function asText({ op, of, column, value }, alias, parameters = {}) {
    const parts = of?.map((part) => asText(part, alias, parameters)[0])
    if (of) return [op === 'not' ? `NOT (${parts})` : `(${parts.join(` ${op} `)})`, parameters]
    if (!SQL[op]) return [`${alias}${column} IS ${op === 'isNull' ? '' : 'NOT '}NULL`, parameters]
    const name = `p${Object.keys(parameters).length}`
    parameters[name] = value
    return [`${alias}${column} ${SQL[op]}${name}${Array.isArray(value) ? ')' : ''}`, parameters]
  }
  const order = { id: 'ASC' }
  const isPostgres = family === 'postgres'

  /** Adds short forms. `any` is the filter for find options, and `path` is the column in SQL. */
  function translate(given) {
    const { source, repo, where, column } = given
    const any = where && objects(where)
    const query = () => repo.createQueryBuilder('p')
    const write = () => repo.createQueryBuilder()
    const rows = given.rows?.map((row) => ({ ...row }))
    const filtered = (builder = query()) => builder.where(brackets(where))
    const forEach = (work) =>
      source.transaction(async (manager) => {
        for (const one of any) await work(manager.getRepository(repo.target), one)
      })
    const add = () => write().insert().values(rows)
    return { ...given, any, rows, query, write, add, filtered, forEach, path: `p.${column}` }
  }
  const raw = (change) => (given) => change(given.query(), given.path).getRawMany()

  const operations = {
    find: {
      find: ({ repo, any }) => repo.find({ where: any, order }),
      builder: ({ filtered }) => filtered().orderBy('p.id').getMany(),
      text: ({ query, where }) =>
        query()
          .where(...asText(where, 'p.'))
          .orderBy('p.id')
          .getMany(),
      join: ({ repo, query, where }) =>
        query()
          .innerJoin(repo.target, 'o', ...asText(where, 'o.'))
          .where('o.id = p.id')
          .orderBy('p.id')
          .take(99)
          .getMany(),
    },
    only: {
      find: ({ repo, any, column }) => repo.find({ where: any, select: { [column]: true } }),
      raw: ({ filtered, path, column }) => filtered().select(path, column).getRawMany(),
      execute: ({ filtered, path, column }) => filtered().select(path, column).execute(),
      returning:
        isPostgres &&
        (async ({ filtered, write, column }) =>
          (await filtered(write().delete()).returning([column]).execute()).raw),
    },
    count: {
      countBy: ({ repo, any }) => repo.countBy(any),
      page: async ({ repo, any }) => (await repo.findAndCount({ where: any, take: 1 }))[1],
      raw: async ({ filtered }) => (await filtered().getRawMany()).length,
      exists: async ({ repo, any }) => ((await repo.existsBy(any)) ? repo.countBy(any) : 0),
      changedMeanwhile({ filtered }) {
        const query = filtered()
        const count = query.getCount()
        query.andWhere('p.id = 0')
        return count
      },
    },
    insert: withoutResults({
      insert: ({ repo, rows }) => repo.insert(rows),
      save: ({ repo, rows }) => repo.save(rows),
    }),
    insertOrIgnore: withoutResults({ orIgnore: ({ add }) => add().orIgnore().execute() }),
    upsert: withoutResults({
      upsert: ({ repo, rows, key = 'id' }) => repo.upsert(rows, [key]),
      orUpdate({ add, model, rows, key = 'id' }) {
        const [target, , ...changed] = [key, ...Object.keys(rows[0])].map((one) =>
          nameOf(model, one),
        )
        return add().orUpdate(changed, [target]).execute()
      },
    }),
    update: withoutResults({
      builder: ({ filtered, write, changes }) => filtered(write().update(changes)).execute(),
      transaction: ({ forEach, changes }) => forEach((repo, where) => repo.update(where, changes)),
    }),
    save: withoutResults({
      save: ({ repo, rows }) => repo.save(rows),
      update: ({ repo, id, changes }) => repo.update(id, changes),
    }),
    delete: {
      afterCounting: ({ forEach }) =>
        forEach(async (repo, where) => (await repo.countBy(where)) && repo.delete(where)),
    },
    wholeRows: {
      star: raw((query) => query.select('*')),
      aliasStar: raw((query) => query.select('p.*')),
      longAlias: raw((query) => query.select('p.ssn', 'a'.repeat(64))),
      longTableAlias: ({ repo }) => repo.createQueryBuilder('a'.repeat(62)).getRawMany(),
      update: isPostgres && (({ write }) => write().update({ name: 'A' }).returning('*').execute()),
      delete:
        (isPostgres || server === 'MariaDB') &&
        (({ write }) => write().delete().returning('*').execute()),
      cte:
        isPostgres &&
        (({ source, write }) => {
          const outer = source.createQueryBuilder().select('*').from('gone', 'gone')
          return outer
            .addCommonTableExpression(write().delete().returning('*'), 'gone')
            .getRawMany()
        }),
    },
    order: {
      find: ({ repo, column }) => repo.find({ order: { [column]: 'ASC' } }),
      alias: raw((query, path) => query.select(path, 's').orderBy('s')),
    },
    group: {
      groupBy: raw((query, path) => query.select('COUNT(*)').groupBy(path)),
      alias: raw((query, path) => query.select(path, 's').groupBy('s')),
      position: raw((query, path) => query.select(path).groupBy('1')),
    },
    groups: {
      groupBy: raw((query, path) =>
        query.select(path, 'value').addSelect('COUNT(*)', 'count').groupBy(path),
      ),
    },
    lookUp: {
      ILike: ({ repo, column, value, isNegated }) =>
        repo.findBy({
          [column]: isNegated ? Not(orm.ILike(value)) : orm.ILike(value.replace('_', '\\_')),
        }),
      lower: ({ query, path, value, isNegated }) =>
        query()
          .where(`p.id > 0 AND LOWER(${path}) ${isNegated ? '!=' : '='} LOWER(:value)`, { value })
          .getMany(),
      Raw: ({ repo, column, value, isNegated }) =>
        repo.findBy({
          [column]: orm.Raw((path) => `LOWER(${path}) ${isNegated ? '<>' : '='} :value`, { value }),
        }),
      beforeItsJoin: ({ repo, query, column, value, isNegated }) =>
        query()
          .where(`LOWER(o.${column}) ${isNegated ? '<>' : '='} :value`, { value })
          .innerJoin(repo.target, 'o', 'o.id = p.id')
          .getMany(),
      reusedSubquery: ({ repo, query, column, value, isNegated }) =>
        query()
          .innerJoin(
            (inner) =>
              inner
                .select('o.id', 'found')
                .from(repo.target, 'o')
                .where(`LOWER(o.${column}) ${isNegated ? '<>' : '='} :value`, { value: 'other' }),
            's',
            's.found = p.id',
          )
          .setParameter('value', value)
          .getMany(),
      borrowedParameters({ repo, query, column, value, isNegated }) {
        const inner = repo
          .createQueryBuilder('o')
          .select('o.id')
          .where(`LOWER(o.${column}) ${isNegated ? '<>' : '='} :value`, { value: 'other' })
        return query()
          .where(`p.id IN (${inner.getQuery()})`, { ...inner.getParameters(), value })
          .getMany()
      },
      late: ({ query, path, value, isNegated }) =>
        query()
          .where(`(${path} ${isNegated ? 'NOT ' : ''}ILIKE :value)`)
          .setParameter('value', value)
          .getMany(),
    },
    distinct: {
      select: raw((query, path) => query.select(path).distinct()),
      count: raw((query, path) => query.select(`COUNT(DISTINCT ${path})`)),
      on: raw((query, path) => query.distinctOn([path])),
    },
    aggregate: {
      maximum: ({ repo, column }) => repo.maximum(column),
      sum: ({ repo, column }) => repo.sum(column),
    },
    compare: {
      left: raw((query, path) => query.where(`${path} = p.name`)),
      right: raw((query, path) => query.where(`p.name = ${path}`)),
      join: raw((query, path) => query.innerJoin('people', 'o', `o.${path.slice(2)} = ${path}`)),
    },
    compute: {
      increment: ({ repo, column }) => repo.increment({ id: 1 }, column, 1),
      update: ({ repo, column }) => repo.update(1, { [column]: () => "'x'" }),
      insert: ({ repo, column }) => repo.insert({ id: 99, [column]: () => "'x'" }),
    },
    text: {
      where: raw((query, path) => query.where(`${path} LIKE :text`, { text: 'a@x' })),
      select: raw((query, path) => query.select(`upper(${path})`, 'loud')),
    },
    others: {
      page: ({ repo, any }) =>
        repo.findAndCount({ select: { id: true, ssn: true }, where: any, order, take: 2 }),
      raw: ({ filtered }) =>
        filtered().select('p.age', 'years').addSelect('p.ssn').orderBy('p.id').getRawMany(),
      count: raw((query, path) => query.select(`COUNT(${path})`, 'n').where('p.age IS NOT NULL')),
      ...withoutResults({
        async saveLoaded({ repo, id, changes, rows: [row] }) {
          const entity = await repo.findOneBy({ id })
          for (const one of entity ? [changes, row] : [])
            await repo.save(Object.assign(entity, one))
        },
        writeBack: async ({ repo, id, changes }) =>
          repo.update(id, { ...(await repo.findOneBy({ id })), ...changes }),
        insertSome: ({ add, repo }) =>
          add().into(repo.target, ['id', 'phone', 'email']).orIgnore().execute(),
        overwriteOne: ({ add }) => add().orUpdate(['age'], ['id']).execute(),
      }),
    },
  }
  return wrapWays(operations, (way) => (given) => way(translate(given)))
}

export default {
  name: 'TypeORM',
  setups: SETUPS,
  lacks: () => ({ 'an index on an expression': 'An index takes only columns.' }),
  connect,
  ways,
}
