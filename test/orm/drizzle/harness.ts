import { columnOf, isEncrypted, linksOf, sqlTypeOf } from '../conformance/models.js'
import { mapValues, withoutResults } from '../support.js'
import { SETUPS } from './versions.js'

function tableOf(setup, model, tables) {
  const { kit } = setup
  const { sql } = kit
  const keys = model.columns.filter(({ primary }) => primary)
  function columnFor(column) {
    const { name, field, references } = column
    const type = sqlTypeOf(column, setup)
    const plain = { integer: kit.integer, text: kit.text }[type]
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

async function connect(setup, { database, models, log }) {
  const [{ kit }, tables, links] = [setup, {}, linksOf(models)]
  for (const model of models) tables[model.name] = tableOf(setup, model, tables)
  const logger = { logQuery: (...query) => log(JSON.stringify(query)) }
  const client = setup.openClient?.(database.url)
  const close = async () => (client?.end ? client.end() : client?.close())
  try {
    const options = { logger, ...optionsOf(kit, tables, links) }
    const db = kit.drizzle(client ?? database.connection, options)
    if (models.some(isEncrypted)) kit.protect(db)
    const parents = db.query[links[0]?.parent]
    return { table: (name) => ({ db, t: tables[name], query: db.query[name], parents }), close }
  } catch (error) {
    await close()
    throw error
  }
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
    if (!of) return { [column]: { [op]: value ?? true } }
    return op === 'not' ? { NOT: asObject(of[0]) } : { [op.toUpperCase()]: of.map(asObject) }
  }
  const orderBy = (t) => t.id
  const relational = (condition) => ({ where: isNew ? { RAW: condition } : condition, orderBy })
  const all = (db, t) => db.select().from(t)
  const only = (db, t, value) => db.select({ value }).from(t)
  const upsert = (insert, target, set) =>
    isMysql ? insert.onDuplicateKeyUpdate({ set }) : insert.onConflictDoUpdate({ target, set })
  const placeholders = (row) => mapValues(row, (_, name) => sql.placeholder(name))
  const named =
    (way) =>
    (table, { column }) =>
      way(table, sql.raw(columnOf(table.model, column).name))

  return {
    find: {
      select: ({ db, t }, { where }) => all(db, t).where(on(t, where)).orderBy(t.id),
      subquery({ db, t }, { where }) {
        const inner = all(db, t).where(kit.gt(t.id, -1)).as('inner')
        return all(db, inner).where(on(inner, where)).orderBy(inner.id)
      },
      with({ db, t }, { where }) {
        const some = db.$with('some').as(all(db, t).where(on(t, where)))
        return all(db.with(some), some).where(on(some, where)).orderBy(some.id)
      },
      inSubquery({ db, t }, { where }) {
        const ids = only(new kit.QueryBuilder(), t, t.id).where(on(t, where))
        return all(db, t).where(kit.inArray(t.id, ids)).orderBy(t.id)
      },
      findMany: ({ query }, { where }) => query.findMany(relational((t) => on(t, where))),
      object:
        isNew && (({ query }, { where }) => query.findMany({ where: asObject(where), orderBy })),
      transaction:
        !isSynchronous(setup) &&
        (({ db, t }, { where }) =>
          db.transaction((tx) => all(tx, t).where(on(t, where)).orderBy(t.id))),
      changedMeanwhile:
        !isSynchronous(setup) &&
        (({ db, t }, { where }) => {
          const query = all(db, t).where(on(t, where)).orderBy(t.id).$dynamic()
          const rows = query.execute()
          query.where(eq(t.id, 0))
          return rows
        }),
    },
    count: { $count: async ({ db, t }, { where }) => Number(await db.$count(t, on(t, where))) },
    insert: withoutResults({
      values: ({ db, t }, { rows }) => db.insert(t).values(rows),
      prepared: ({ db, t }, { rows: [row] }) =>
        db.insert(t).values(placeholders(row)).prepare().execute(row),
    }),
    insertOrIgnore: withoutResults({
      values: ({ db, t }, { rows }) =>
        isMysql
          ? db.insert(t).ignore().values(rows)
          : db.insert(t).values(rows).onConflictDoNothing(),
    }),
    upsert: withoutResults({
      values: ({ db, t }, { rows: [{ id, ...changes }], key = 'id' }) =>
        upsert(db.insert(t).values({ id, ...changes }), t[key], changes),
      proposed({ db, t }, { rows, key = 'id' }) {
        const { id, ...set } = mapValues(rows[0], (_, property) =>
          sql.raw(isMysql ? `values(${t[property].name})` : `excluded.${t[property].name}`),
        )
        return upsert(db.insert(t).values(rows), t[key], set)
      },
    }),
    update: withoutResults({
      set: ({ db, t }, { where, changes }) => db.update(t).set(changes).where(on(t, where)),
      transaction: ({ db, t }, { where, changes }) =>
        db.transaction((tx) => {
          const update = tx.update(t).set(changes).where(on(t, where))
          return isSynchronous(setup) ? update.run() : update
        }),
    }),
    save: withoutResults({
      set: ({ db, t }, { id, changes }) => db.update(t).set(changes).where(eq(t.id, id)),
    }),
    delete: {
      async afterCounting({ db, t }, { where }) {
        const filter = on(t, where)
        const counted = await db.$count(t, filter)
        await db.delete(t).where(filter)
        return counted
      },
    },
    wholeRows: {
      star: ({ db, t }) => only(db, t, sql`${t}.*`),
      longAlias: ({ db, t }) => only(db, t, sql`${t.ssn}`.mapWith(t.ssn).as('a'.repeat(70))),
      extras:
        isNew &&
        (({ db, t, parents }) => parents.findFirst({ extras: { ssn: () => only(db, t, t.ssn) } })),
      delete: !isMysql && (({ db, t }) => db.delete(t).returning()),
      insert:
        !isMysql &&
        (({ db, t }, { changes }) =>
          db
            .insert(t)
            .values({ id: 2, ...changes })
            .returning()),
    },
    order: {
      desc: ({ db, t }, { column }) => all(db, t).orderBy(t.id, kit.desc(t[column])),
      findMany: ({ query }, { column }) => query.findMany({ orderBy: (t) => t[column] }),
      object:
        isNew && (({ query }, { column }) => query.findMany({ orderBy: { [column]: 'asc' } })),
    },
    group: {
      groupBy: ({ db, t }, { column }) => only(db, t, count()).groupBy(t[column]),
      subquery({ db, t }, { column }) {
        const inner = only(db, t, t[column]).as('inner')
        return all(db, inner).groupBy(inner.value)
      },
    },
    distinct: {
      select: ({ db, t }, { column }) => db.selectDistinct({ value: t[column] }).from(t),
      count: ({ db, t }, { column }) => only(db, t, kit.countDistinct(t[column])),
      union: ({ db, t }, { column }) => only(db, t, t[column]).union(only(db, t, t[column])),
      subquery: ({ db, t }, { column }) =>
        all(db, new kit.QueryBuilder().selectDistinct({ value: t[column] }).from(t).as('once')),
      on:
        family === 'postgres' &&
        (({ db, t }, { column }) => db.selectDistinctOn([t[column]]).from(t)),
    },
    aggregate: { min: ({ db, t }, { column }) => only(db, t, kit.min(t[column])) },
    compare: {
      left: ({ db, t }, { column }) => all(db, t).where(eq(t[column], t.name)),
      right: ({ db, t }, { column }) => all(db, t).where(eq(t.name, t[column])),
      inPlain: ({ db, t }, { column }) =>
        all(db, t).where(kit.inArray(t[column], only(db, t, t.name))),
      plainIn: ({ db, t }, { column }) =>
        all(db, t).where(kit.inArray(t.name, only(db, t, t[column]))),
      join({ db, t }, { column }) {
        const other = alias(t, 'other')
        return all(db, t).innerJoin(other, eq(other[column], t[column]))
      },
    },
    compute: {
      increment: ({ db, t }, { column }) => db.update(t).set({ [column]: sql`${t[column]} + 1` }),
      insert: ({ db, t }, { column }) => db.insert(t).values({ id: 99, [column]: sql`upper('a')` }),
    },
    text: mapValues(
      {
        where: ({ db, t }, name) => all(db, t).where(sql`${name} like 'a%'`),
        group: ({ db, t }, name) => only(db, t, count()).groupBy(name),
        findManyWhere: ({ query }, name) =>
          query.findMany({ where: isNew ? { RAW: sql`${name} > 'a'` } : sql`${name} > 'a'` }),
        findManyOrder: ({ query }, name) => query.findMany({ orderBy: () => name }),
        findManyExtras: ({ query }, name) =>
          query.findMany({ extras: { loud: sql`upper(${name})`.as('loud') } }),
      },
      named,
    ),
    others: {
      countColumn: ({ db, t }, { where, column }) =>
        only(db, t, count(t[column])).where(on(t, where)),
      selectedCondition: ({ db, t }, { where }) => only(db, t, on(t, where)).orderBy(t.id),
      join({ db, t }, { where }) {
        const other = alias(t, 'other')
        return db
          .select({ id: t.id, ssn: t.ssn, other })
          .from(t)
          .leftJoin(other, and(eq(other.id, t.team), on(other, where)))
          .orderBy(t.id)
      },
      unionAll: ({ db, t }, { where }) =>
        all(db, t)
          .where(on(t, where))
          .unionAll(all(db, t).where(eq(t.team, 1)))
          .orderBy(sql`1`),
      // Drizzle loads relations with LATERAL, which MariaDB lacks.
      related:
        setup.name !== 'MariaDB' &&
        (({ parents }, { where }) =>
          parents.findMany({ orderBy, with: { children: relational((t) => on(t, where)) } })),
      returning:
        !isMysql &&
        (({ db, t }, { where, id, changes }) =>
          db
            .update(t)
            .set(changes)
            .where(and(eq(t.id, id), on(t, where)))
            .returning()),
      ...withoutResults({
        async writeBack({ db, t }, { id, changes }) {
          const [row] = await all(db, t).where(eq(t.id, id))
          await db
            .update(t)
            .set({ ...row, ...changes })
            .where(eq(t.id, id))
        },
        upsertOtherValues: ({ db, t }, { rows, changes }) =>
          upsert(db.insert(t).values(rows[0]), t.id, changes),
        insertSelect:
          version !== '0.36' &&
          (({ db, t }, { where, id }) => {
            const fields = { ...kit.getTableColumns(t), id: sql`${t.id} + 100000`.as('id') }
            const some = and(eq(t.id, id), on(t, where))
            return db.insert(t).select((qb) => qb.select(fields).from(t).where(some))
          }),
      }),
    },
  }
}

export default {
  name: 'Drizzle',
  setups: SETUPS,
  lacks: () => ({}),
  synchronous: (setup) => (isSynchronous(setup) ? ['insert: prepared', 'update: transaction'] : []),
  connect,
  ways,
}
