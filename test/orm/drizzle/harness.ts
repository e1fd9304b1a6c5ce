import { linksOf, sqlTypeOf } from '../conformance/models.js'
import { mapValues, withoutResults, wrapWays } from '../support.js'
import { SETUPS } from './versions.js'

function tableOf(setup, model, tables) {
  const { kit } = setup
  const { sql } = kit
  const keys = model.columns.filter(({ primary }) => primary)
  function columnFor(column) {
    const { name, field, references } = column
    const type = sqlTypeOf(column, setup)
    const timestamptz = (key) => kit.timestamp(key, { withTimezone: true })
    const plain = { timestamptz, ...kit }[
      /^(integer|text|jsonb?|datetime|timestamptz)$/.exec(type)?.[0]
    ]
    let built = field
      ? kit.encrypted(name, field, { type })
      : (plain ?? kit.customType({ dataType: () => type }))(name)
    if (column.array) built = built.array()
    if (column.primary && keys.length === 1) built = built.primaryKey()
    if (column.unique) built = built.unique()
    if ('default' in column) built = built.default(column.default)
    return references ? built.references(() => tables[references[0]][references[1]]) : built
  }
  const columns = Object.fromEntries(model.columns.map((one) => [one.property, columnFor(one)]))
  if (model.generated) columns.made = kit.text('made').generatedAlwaysAs(sql.raw(model.generated))
  const { unique, check, partialIndex, indexExpression } = model
  return kit.table(model.table, columns, (t) => ({
    ...(keys.length > 1 && { a: kit.primaryKey({ columns: keys.map((key) => t[key.property]) }) }),
    ...(unique && { b: kit.uniqueIndex('b').on(...unique.map((property) => t[property])) }),
    ...(check && { c: kit.check('c', sql.raw(check)) }),
    ...(partialIndex && { d: kit.index('d').on(t.id).where(sql.raw(partialIndex)) }),
    ...(indexExpression && { e: kit.index('e').on(sql.raw(indexExpression)) }),
  }))
}

function optionsOf(kit, tables, [link]) {
  const { child, key, parent, target } = link ?? {}
  if (kit.defineRelations) {
    const relate = (r) => ({
      [parent]: { children: r.many[child]({ from: r[parent][target], to: r[child][key] }) },
    })
    return { relations: kit.defineRelations(tables, link && relate) }
  }
  const [from, to] = [tables[child], tables[parent]]
  const links = link && {
    up: kit.relations(from, ({ one }) => ({
      parent: one(to, { fields: [from[key]], references: [to[target]] }),
    })),
    down: kit.relations(to, ({ many }) => ({ children: many(from) })),
  }
  return { schema: { ...tables, ...links } }
}

async function connect(setup, { database, models, log, protects }) {
  const [{ kit }, tables, links] = [setup, {}, linksOf(models)]
  for (const model of models) tables[model.name] = tableOf(setup, model, tables)
  const logger = { logQuery: (...query) => log(JSON.stringify(query)) }
  const client = setup.openClient?.(database.url)
  const close = async () => (client?.end ? client.end() : client?.close())
  const options = { logger, ...optionsOf(kit, tables, links) }
  const db = kit.drizzle(client ?? database.connection, options)
  if (protects) kit.protect(db)
  const parents = db.query[links[0]?.parent]
  return { table: (name) => ({ db, t: tables[name], query: db.query[name], parents }), close }
}

const isSynchronous = ({ family, variant }) => family === 'sqlite' && !variant

function ways(setup) {
  const { kit, family, version } = setup
  const { eq, and, sql, alias, count } = kit
  const [isMysql, isNew] = [family === 'mysql', version === '1.0']
  const operators = { ...kit, in: kit.inArray, notIn: kit.notInArray }
  const on = (t, { op, of, column, value }) =>
    of ? operators[op](...of.map((part) => on(t, part))) : operators[op](t[column], value)
  function asObject({ op, of, column, value }) {
    if (op === 'matches') return { RAW: (t) => kit.matches(t[column], value) }
    if (!of) return { [column]: { [op]: value ?? true } }
    return op === 'not' ? { NOT: asObject(of[0]) } : { [op.toUpperCase()]: of.map(asObject) }
  }
  const orderBy = (t) => t.id
  const relational = (condition) => ({ where: isNew ? { RAW: condition } : condition })
  const upsert = (insert, target, set) =>
    isMysql ? insert.onDuplicateKeyUpdate({ set }) : insert.onConflictDoUpdate({ target, set })
  const proposed = ({ name }) => sql.raw(isMysql ? `values(${name})` : `excluded.${name}`)
  const ifAsync = (way) => !isSynchronous(setup) && way
  const builder = () => new kit.QueryBuilder()

  /** Adds short forms. `hit` is the filter and `c` the column, and `name` is that as SQL text. */
  function translate(given) {
    const { db, t, where, column } = given
    const [c, hit, other] = [t[column], where && on(t, where), alias(t, 'other')]
    const all = (from = t, through = db) => through.select().from(from)
    const only = (value, through = db) => through.select({ value }).from(t)
    const set = (values = given.changes, through = db) => through.update(t).set(values)
    const add = (values = given.rows) => db.insert(t).values(values)
    return { ...given, c, hit, other, all, only, set, add, name: c && sql.raw(c.name) }
  }

  const operations = {
    find: {
      select: ({ all, t, hit }) => all().where(hit).orderBy(t.id),
      subquery({ all, t, where }) {
        const inner = all().where(kit.gt(t.id, -1)).as('inner')
        return all(inner).where(on(inner, where)).orderBy(inner.id)
      },
      with({ db, all, hit, where }) {
        const some = db.$with('some').as(all().where(hit))
        return all(some, db.with(some)).where(on(some, where)).orderBy(some.id)
      },
      inSubquery({ all, only, t, hit }) {
        const ids = only(t.id, builder()).where(hit)
        return all().where(kit.inArray(t.id, ids)).orderBy(t.id)
      },
      findMany: ({ query, where }) =>
        query.findMany({ ...relational((t) => on(t, where)), orderBy }),
      object: isNew && (({ query, where }) => query.findMany({ where: asObject(where), orderBy })),
      transaction: ifAsync(({ db, all, t, hit }) =>
        db.transaction((tx) => all(t, tx).where(hit).orderBy(t.id)),
      ),
      changedMeanwhile: ifAsync(({ all, t, hit }) => {
        const query = all().where(hit).orderBy(t.id).$dynamic()
        const rows = query.execute()
        query.where(eq(t.id, 0))
        return rows
      }),
    },
    only: {
      select: ({ db, t, c, column, hit }) =>
        db
          .select({ [column]: c })
          .from(t)
          .where(hit),
      prepared: ({ db, t, c, column, hit }) =>
        db
          .select({ [column]: c })
          .from(t)
          .where(hit)
          .prepare()
          .execute(),
      join: ({ db, t, other, column, hit }) =>
        db
          .select({ [column]: other[column] })
          .from(t)
          .innerJoin(other, eq(other.id, t.id))
          .where(hit),
      findMany: ({ query, column, where }) =>
        query.findMany({ columns: { [column]: true }, ...relational((t) => on(t, where)) }),
      returning:
        !isMysql &&
        (({ db, t, c, column, hit }) =>
          db
            .delete(t)
            .where(hit)
            .returning({ [column]: c })),
    },
    count: { $count: async ({ db, t, hit }) => Number(await db.$count(t, hit)) },
    insert: withoutResults({
      values: ({ add }) => add(),
      prepared({ add, rows: [row] }) {
        const placeholders = mapValues(row, (_, name) => sql.placeholder(name))
        return add(placeholders).prepare().execute(row)
      },
    }),
    insertOrIgnore: withoutResults({
      values: ({ db, t, add, rows }) =>
        isMysql ? db.insert(t).ignore().values(rows) : add().onConflictDoNothing(),
    }),
    upsert: withoutResults({
      values: ({ add, t, rows: [row], key = 'id' }) => upsert(add(row), t[key], row),
      proposed({ add, t, rows, key = 'id' }) {
        const { id, ...set } = mapValues(rows[0], (_, property) => proposed(t[property]))
        return upsert(add(), t[key], set)
      },
    }),
    update: withoutResults({
      set: ({ set, hit }) => set().where(hit),
      transaction: ({ db, set, hit, changes }) =>
        db.transaction((tx) =>
          set(changes, tx).where(hit)[isSynchronous(setup) ? 'run' : 'execute'](),
        ),
    }),
    save: withoutResults({ set: ({ set, t, id }) => set().where(eq(t.id, id)) }),
    delete: {
      async afterCounting({ db, t, hit }) {
        const counted = await db.$count(t, hit)
        await db.delete(t).where(hit)
        return Number(counted)
      },
    },
    wholeRows: {
      star: ({ only, t }) => only(sql`${t}.*`),
      longAlias: ({ only, t }) => only(sql`${t.ssn}`.mapWith(t.ssn).as('a'.repeat(70))),
      extras:
        isNew &&
        (({ only, t, parents }) => parents.findFirst({ extras: { ssn: () => only(t.ssn) } })),
      delete: !isMysql && (({ db, t }) => db.delete(t).returning()),
      insert: !isMysql && (({ add, changes }) => add({ id: 2, ...changes }).returning()),
    },
    order: {
      desc: ({ all, t, c }) => all().orderBy(t.id, kit.desc(c)),
      findMany: ({ query, column }) => query.findMany({ orderBy: (t) => t[column] }),
      object: isNew && (({ query, column }) => query.findMany({ orderBy: { [column]: 'asc' } })),
    },
    group: {
      groupBy: ({ only, c }) => only(count()).groupBy(c),
      subquery({ all, only, c }) {
        const inner = only(c).as('inner')
        return all(inner).groupBy(inner.value)
      },
    },
    groups: {
      alias({ db, t, column }) {
        const other = kit.aliasedTable(t, 'other')
        return db
          .select({ value: other[column], count: count() })
          .from(other)
          .groupBy(other[column])
      },
      groupBy: ({ db, t, c }) => db.select({ value: c, count: count() }).from(t).groupBy(c),
      subquery: ({ db, all, t, c }) =>
        all(
          db
            .select({ value: c, count: count().as('n') })
            .from(t)
            .groupBy(c)
            .as('groups'),
        ),
    },
    lookUp: {
      lower: ({ all, c, value, isNegated }) =>
        all().where((isNegated ? kit.ne : eq)(sql`lower(${c})`, value)),
      text: ({ all, c, value, isNegated }) =>
        all().where(
          isNegated ? sql`LOWER(${c}) != LOWER(${value})` : sql`LOWER(${c}) = LOWER(${value})`,
        ),
      ilike: ({ all, c, value, isNegated }) =>
        all().where((isNegated ? kit.notIlike : kit.ilike)(c, value.toUpperCase())),
    },
    distinct: {
      select: ({ db, t, c }) => db.selectDistinct({ c }).from(t),
      count: ({ only, c }) => only(kit.countDistinct(c)),
      union: ({ only, c }) => only(c).union(only(c)),
      subquery: ({ all, t, c }) => all(builder().selectDistinct({ c }).from(t).as('once')),
      on: family === 'postgres' && (({ db, t, c }) => db.selectDistinctOn([c]).from(t)),
    },
    aggregate: { min: ({ only, c }) => only(kit.min(c)) },
    compare: {
      left: ({ all, t, c }) => all().where(eq(c, t.name)),
      right: ({ all, t, c }) => all().where(eq(t.name, c)),
      inPlain: ({ all, only, t, c }) => all().where(kit.inArray(c, only(t.name))),
      plainIn: ({ all, only, t, c }) => all().where(kit.inArray(t.name, only(c))),
      join: ({ all, other, c, column }) => all().innerJoin(other, eq(other[column], c)),
      joinPlain: ({ all, other, c }) => all().innerJoin(other, eq(c, other.name)),
    },
    compute: {
      increment: ({ set, c, column }) => set({ [column]: sql`${c} + 1` }),
      insert: ({ add, column }) => add({ id: 99, [column]: sql`upper('a')` }),
    },
    text: {
      where: ({ all, name }) => all().where(sql`${name} like 'a%'`),
      group: ({ only, name }) => only(count()).groupBy(name),
      findManyWhere: ({ query, name }) => query.findMany(relational(sql`${name} > 'a'`)),
      findManyOrder: ({ query, name }) => query.findMany({ orderBy: () => name }),
      extras: ({ query, name }) => query.findMany({ extras: { n: sql`upper(${name})`.as('n') } }),
    },
    others: {
      countColumn: ({ only, hit, c }) => only(count(c)).where(hit),
      selectedCondition: ({ only, t, hit }) => only(hit).orderBy(t.id),
      join({ db, t, other, where }) {
        const rows = db.select({ id: t.id, ssn: t.ssn, other }).from(t)
        return rows.leftJoin(other, and(eq(other.id, t.team), on(other, where))).orderBy(t.id)
      },
      unionAll({ all, t, hit }) {
        const team = all().where(eq(t.team, 1))
        return all().where(hit).unionAll(team).orderBy(sql`1`)
      },
      // Drizzle loads relations with LATERAL, which MariaDB lacks.
      related:
        setup.name !== 'MariaDB' &&
        (({ parents, where }) => {
          const children = { ...relational((t) => on(t, where)), orderBy }
          return parents.findMany({ orderBy, with: { children } })
        }),
      returning:
        !isMysql &&
        (async ({ set, hit }) => (await set().where(hit).returning()).sort((a, b) => a.id - b.id)),
      ...withoutResults({
        async writeBack({ all, set, t, id, changes }) {
          const [row] = await all().where(eq(t.id, id))
          await set({ ...row, ...changes }).where(eq(t.id, id))
        },
        upsertOtherValues: ({ add, t, rows, changes }) => upsert(add(rows[0]), t.id, changes),
        insertSelect:
          version !== '0.36' &&
          (({ db, t, hit, id }) => {
            const fields = { ...kit.getTableColumns(t), id: sql`${t.id} + 100000`.as('id') }
            const some = and(eq(t.id, id), hit)
            return db.insert(t).select((qb) => qb.select(fields).from(t).where(some))
          }),
      }),
    },
  }
  return wrapWays(operations, (way) => (given) => way(translate(given)))
}

export default {
  name: 'Drizzle',
  setups: SETUPS,
  lacks: () => ({}),
  synchronous: (setup) => (isSynchronous(setup) ? ['insert: prepared', 'update: transaction'] : []),
  connect,
  ways,
}
