import { protect } from '../../../src/orm/kysely.js'
import { CALLERS, fieldsOf, isEncrypted, LOGINS, nameOf, sqlTypeOf } from '../conformance/models.js'
import { mapValues, variantOf, withoutResults, wrapWays } from '../support.js'
import { hasOthers, logTo, open, SETUPS } from './versions.js'

const isCase = ({ name }) => name.startsWith('case')

/** Kysely's schema is the database, so a case's table must really be made. */
function creationOf(setup, model, models) {
  const { table, columns, unique, check, partialIndex, indexExpression, generated } = model
  const keys = columns.filter(({ primary }) => primary).map(({ name }) => name)
  const typeOf = (one) => sqlTypeOf({ width: one.type === 'text' && 255, ...one }, setup)
  const parts = [
    ...columns.map((one) => {
      const more = [one.array && '[]', 'default' in one && "DEFAULT 'a'", one.unique && 'UNIQUE']
      return [one.name, typeOf(one), ...more].filter(Boolean).join(' ')
    }),
    generated && `made text GENERATED ALWAYS AS (${generated}) STORED`,
    `PRIMARY KEY (${keys})`,
    unique && `UNIQUE (${unique.map((property) => nameOf(model, property))})`,
    check && `CHECK (${check})`,
    ...columns.map(({ name, references: [parent, key] = [] }) => {
      const other = models.find((one) => one.name === parent)
      return other && `FOREIGN KEY (${name}) REFERENCES ${parent} (${nameOf(other, key)})`
    }),
  ]
  return [
    `CREATE TABLE ${table} (${parts.filter(Boolean)})`,
    partialIndex && `CREATE INDEX ${table}_a ON ${table} (id) WHERE ${partialIndex}`,
    indexExpression && `CREATE INDEX ${table}_b ON ${table} ((${indexExpression}))`,
  ].filter(Boolean)
}

const madeUnique = new WeakMap()

async function addUniqueKey({ family }, database, { table, columns }) {
  const done = madeUnique.get(database) ?? madeUnique.set(database, new Set()).get(database)
  if (done.has(table)) return
  done.add(table)
  const { name } = columns.find(({ unique }) => unique)
  await database.run(
    `CREATE UNIQUE INDEX ${table}_key ON ${table} (${name}${family === 'mysql' ? '(100)' : ''})`,
  )
}

async function connect(setup, { database, models, log, protects }) {
  const hasParent = ({ columns }) => Number(columns.some(({ references }) => references))
  const cases = models.filter(isCase).sort((a, b) => hasParent(a) - hasParent(b))
  for (const sql of cases.flatMap((model) => creationOf(setup, model, models)))
    await database.run(sql)
  if ([LOGINS.name, CALLERS.name].includes(models[0].name))
    await addUniqueKey(setup, database, models[0])

  const { HandleEmptyInListsPlugin, replaceWithNoncontingentExpression: strategy } = setup.kit
  // Without it, only SQLite takes an empty list.
  const plugins = [new HandleEmptyInListsPlugin({ strategy })]
  let db = open(setup, database, { log: logTo(log), plugins })
  const encrypted = models.filter(isEncrypted)
  const names = {}
  for (const { table, columns } of encrypted)
    for (const { property, name } of columns.filter(isMoved))
      names[table] = { ...names[table], [property]: name }
  if (protects)
    db = protect(db, Object.fromEntries(encrypted.map((one) => [one.table, fieldsOf(one)])), {
      names,
    })
  for (const { table } of cases) await db.selectFrom(table).selectAll().execute()
  return { table: (t) => ({ db, t }), close: async () => {} }
}

/** It has taken an old column's place, and keeps that one's name in queries. */
const isMoved = ({ property, name }) => name === `${property}_sealed`

const OPERATORS = { eq: '=', ne: '!=', in: 'in', notIn: 'not in', gt: '>', like: 'like' }

function ways(setup) {
  const { kit, family, name: server } = setup
  const { sql, jsonArrayFrom, jsonObjectFrom, jsonBuildObject } = kit
  const [isMysql, isPostgres] = [family === 'mysql', family === 'postgres']
  const eb = kit.expressionBuilder()
  const parsing = new kit.ParseJSONResultsPlugin()

  /** Adds short forms. `c` is the column, `on` makes the filter, and `out` gives rows the model's names. */
  function translate(given) {
    const { db, t, model, where, column } = given
    const columnOf = (property) => model.columns.find((one) => one.property === property)
    const named = (property) => {
      const found = columnOf(property)
      return found && !isMoved(found) ? found.name : property
    }
    const stored = (row) =>
      Object.fromEntries(
        Object.entries(row).map(([property, value]) => {
          const isJson =
            value &&
            columnOf(property)?.type === 'json' &&
            !isMoved(columnOf(property)) &&
            !columnOf(property).field
          return [named(property), isJson ? JSON.stringify(value) : value]
        }),
      )
    const propertyOf = (key) =>
      model.columns.find(({ property }) => named(property) === key && !property.endsWith('Old'))
        ?.property ?? key
    const out = (rows) =>
      rows.map((row) =>
        Object.fromEntries(Object.entries(row).map(([key, value]) => [propertyOf(key), value])),
      )

    function on(table = t, filter = where) {
      const { op, of, value } = filter
      if (op === 'not') return eb.not(eb.parens(on(table, of[0])))
      if (of) return eb[op](of.map((part) => on(table, part)))
      const name = `${table}.${named(filter.column)}`
      if (op.startsWith('is')) {
        const operator = op === 'isNull' ? 'is' : 'is not'
        return variantOf(filter, [
          eb(name, operator, null),
          sql`${sql.raw(`${name} ${operator}`)} null`,
        ])
      }
      const [operator, isList] = [OPERATORS[op], Array.isArray(value)]
      const operand = isList ? sql`(${sql.join(value)})` : value
      const nullSafe = { postgres: 'is not distinct from', mysql: '<=>', sqlite: 'is' }[family]
      return variantOf(
        filter,
        [
          eb(name, operator, value),
          sql`${sql.ref(name)} ${sql.raw(operator)} ${operand}`,
          eb(sql.raw(name), operator, value),
          op === 'eq' && eb(name, nullSafe, value),
          op === 'ne' && eb(eb.val(value), '<>', eb.ref(name)),
          op === 'in' && isPostgres && eb(name, '=', eb.fn.any(eb.val(value))),
        ].filter(Boolean),
      )
    }
    const from = (through = db) => through.selectFrom(t)
    const all = (through = db) => from(through).selectAll()
    const some = (through = db) => all(through).where(on())
    const rowsOf = async (query) => out(await query.execute())
    const set = (values = stored(given.changes), through = db) => through.updateTable(t).set(values)
    const add = (rows = given.rows) => db.insertInto(t).values(rows.map(stored))
    return { ...given, c: named(column), named, stored, out, on, from, all, some, rowsOf, set, add }
  }

  const upsert = (insert, key, set) =>
    isMysql
      ? insert.onDuplicateKeyUpdate(set)
      : insert.onConflict((clause) => clause.column(key).doUpdateSet(set))
  const proposed = (name) => (isMysql ? sql`values(${sql.ref(name)})` : eb.ref(`excluded.${name}`))
  const countAll = eb.fn.countAll().as('count')
  const byId = (a, b) => a.id - b.id
  const FIELDS = ['id', 'email', 'home_phone', 'ssn']

  const operations = {
    find: {
      select: ({ some, rowsOf }) => rowsOf(some().orderBy('id')),
      alias: ({ db, t, on, rowsOf }) =>
        rowsOf(db.selectFrom(`${t} as a`).selectAll('a').where(on('a')).orderBy('a.id')),
      subquery: ({ db, all, on, rowsOf }) =>
        rowsOf(db.selectFrom(all().as('a')).selectAll().where(on('a')).orderBy('id')),
      with: ({ db, some, on, rowsOf }) =>
        rowsOf(
          db
            .with('a', () => some())
            .selectFrom('a')
            .selectAll()
            .where(on('a'))
            .orderBy('id'),
        ),
      inSubquery: ({ all, from, on, rowsOf }) =>
        rowsOf(all().where('id', 'in', from().select('id').where(on())).orderBy('id')),
      transaction: ({ db, some, rowsOf }) =>
        db.transaction().execute((trx) => rowsOf(some(trx).orderBy('id'))),
      compiled: async ({ db, some, out }) =>
        out((await db.executeQuery(some().orderBy('id').compile())).rows),
      stream:
        (!isPostgres || (hasOthers && server !== 'PGlite')) &&
        (async ({ some, out }) => {
          const rows = []
          for await (const row of some().orderBy('id').stream(2)) rows.push(row)
          return out(rows)
        }),
    },
    only: {
      select: ({ from, c, on }) => from().select(c).where(on()).execute(),
      join: ({ from, t, c, on }) =>
        from().innerJoin(`${t} as b`, 'b.id', `${t}.id`).select(`b.${c}`).where(on()).execute(),
      nested: ({ db, from, c, on }) =>
        db
          .with('a', () => from().select(`${c} as x`).where(on()))
          .selectFrom((eb) => eb.selectFrom('a').selectAll().as('b'))
          .select(`x as ${c}`)
          .execute(),
      unionAll: ({ from, c, on }) =>
        from()
          .select(c)
          .where(on())
          .unionAll(from().select(c).where('id', 'is', null))
          .execute(),
      async json({ db, from, c, on }) {
        const one = jsonObjectFrom(from().select(c).where(on())).as('one')
        return [(await db.withPlugin(parsing).selectNoFrom(one).executeTakeFirst()).one]
      },
      returning:
        !isMysql && (({ db, t, c, on }) => db.deleteFrom(t).where(on()).returning(c).execute()),
    },
    count: {
      countAll: async ({ from, on }) =>
        Number((await from().select(countAll).where(on()).executeTakeFirst()).count),
    },
    insert: withoutResults({
      values: ({ add }) => add().execute(),
      templates: ({ db, t, rows, stored }) =>
        db
          .insertInto(t)
          .values(rows.map((row) => mapValues(stored(row), (value) => sql`${value}`)))
          .execute(),
    }),
    insertOrIgnore: withoutResults({
      ignore: !isPostgres && (({ add }) => add()[isMysql ? 'ignore' : 'orIgnore']().execute()),
      doNothing:
        !isMysql &&
        (({ add }) =>
          add()
            .onConflict((clause) => clause.doNothing())
            .execute()),
    }),
    upsert: withoutResults({
      values: ({ add, named, stored, rows: [row], key = 'id' }) =>
        upsert(add([row]), named(key), stored(row)).execute(),
      proposed({ add, named, stored, rows, key = 'id' }) {
        const { id, ...set } = mapValues(stored(rows[0]), (_, name) => proposed(name))
        return upsert(add(), named(key), set).execute()
      },
    }),
    update: withoutResults({
      set: ({ set, on }) => set().where(on()).execute(),
      transaction: ({ db, set, on }) =>
        db.transaction().execute((trx) => set(undefined, trx).where(on()).execute()),
    }),
    save: withoutResults({
      set: ({ set, id }) => set().where('id', '=', id).execute(),
      oneByOne: ({ db, t, id, stored, changes }) =>
        Object.entries(stored(changes))
          .reduce((query, [name, value]) => query.set(name, value), db.updateTable(t))
          .where((eb) => eb.and({ id }))
          .execute(),
    }),
    delete: {
      where: async ({ db, t, on }) =>
        (await db.deleteFrom(t).where(on()).executeTakeFirst()).numDeletedRows,
    },
    wholeRows: {
      star: ({ from }) => from().select(sql`*`).execute(),
      tableStar: ({ from, t }) =>
        from()
          .select(sql`${sql.table(t)}.*`)
          .execute(),
      text: ({ db, t }) => db.selectFrom(sql.raw(t).as('a')).selectAll().execute(),
      longAlias: ({ from }) =>
        from()
          .select(`ssn as ${'a'.repeat(70)}`)
          .execute(),
      composite: ({ from, t }) => from().select(eb.table(t).as('row')).execute(),
      toJson: isPostgres && (({ from, t }) => from().select(eb.fn.toJson(t).as('row')).execute()),
      embedded: ({ db, all }) => sql`select * from ${all()} as a`.execute(db),
      delete: !isMysql && (({ db, t }) => db.deleteFrom(t).returningAll().execute()),
      insert:
        !isMysql &&
        (({ add, changes }) =>
          add([{ id: 2, ...changes }])
            .returningAll()
            .execute()),
    },
    order: {
      desc: ({ all, c }) => all().orderBy('id').orderBy(c, 'desc').execute(),
      alias: ({ from, c }) => from().select(`${c} as name`).orderBy('name').execute(),
      position: ({ from, c }) => from().select(['id', c]).orderBy(sql`2 desc`).execute(),
      window: ({ from, c }) =>
        from()
          .select(
            eb.fn
              .agg('rank')
              .over((over) => over.orderBy(c))
              .as('n'),
          )
          .execute(),
    },
    group: {
      groupBy: ({ from, c }) => from().select(countAll).groupBy(c).execute(),
      position: ({ from, c }) => from().select(c).groupBy(eb.lit(1)).execute(),
      subquery: ({ db, from, c }) =>
        db
          .selectFrom(from().select(`${c} as x`).as('a'))
          .select(countAll)
          .groupBy('x')
          .execute(),
      partition: ({ from, c }) =>
        from()
          .select(
            eb.fn
              .countAll()
              .over((over) => over.partitionBy(c))
              .as('n'),
          )
          .execute(),
    },
    groups: {
      groupBy: ({ from, c }) =>
        from()
          .select([`${c} as value`, countAll])
          .groupBy(c)
          .execute(),
      alias: ({ from, c }) =>
        from()
          .select([`${c} as value`, countAll])
          .groupBy('value')
          .execute(),
      subquery: ({ db, from, c }) =>
        db
          .selectFrom(from().select(`${c} as value`).as('a'))
          .select(['value', countAll])
          .groupBy('a.value')
          .execute(),
    },
    lookUp: {
      fn: ({ all, c, value, isNegated }) =>
        all()
          .where(eb.fn('lower', [c]), isNegated ? '!=' : '=', value)
          .execute(),
      text: ({ all, c, value, isNegated }) =>
        all()
          .where(sql`lower(${sql.raw(c)})`, isNegated ? '<>' : '=', value)
          .execute(),
      template: ({ all, c, value, isNegated }) =>
        all()
          .where(sql`LOWER(${sql.ref(c)}) ${sql.raw(isNegated ? '!=' : '=')} LOWER(${value})`)
          .execute(),
      ilike: ({ all, c, value, isNegated }) =>
        all()
          .where(c, isNegated ? 'not ilike' : 'ilike', value.toUpperCase())
          .execute(),
    },
    distinct: {
      select: ({ from, c }) => from().select(c).distinct().execute(),
      on: ({ all, c }) => all().distinctOn(c).execute(),
      count: ({ from, c }) => from().select(eb.fn.count(c).distinct().as('n')).execute(),
      union: ({ from, c }) => from().select(c).union(from().select(c)).execute(),
      except: ({ from, c }) => from().select('name').exceptAll(from().select(c)).execute(),
    },
    aggregate: {
      min: ({ from, c }) => from().select(eb.fn.min(c).as('n')).execute(),
      list: ({ from, c }) =>
        from()
          .select(eb.fn.agg('json_agg', [c]).as('n'))
          .execute(),
    },
    compare: {
      left: ({ all, c }) => all().whereRef(c, '=', 'name').execute(),
      right: ({ all, c }) => all().whereRef('name', '=', c).execute(),
      inPlain: ({ all, from, c }) => all().where(c, 'in', from().select('name')).execute(),
      plainIn: ({ all, from, c }) => all().where('name', 'in', from().select(c)).execute(),
      join: ({ all, t, c }) => all().innerJoin(`${t} as b`, `b.${c}`, `${t}.${c}`).execute(),
    },
    compute: {
      increment: ({ set, c }) => set({ [c]: eb(c, '+', 1) }).execute(),
      insert: ({ add, column }) => add([{ id: 99, [column]: sql`upper('a')` }]).execute(),
      copy: ({ set, c }) => set({ name: eb.ref(c) }).execute(),
    },
    text: {
      where: ({ all, c }) =>
        all()
          .where(sql`${sql.raw(c)} like 'a%'`)
          .execute(),
      ref: ({ from, c }) =>
        from()
          .select(sql`upper(${sql.ref(c)})`.as('n'))
          .execute(),
      id: ({ all, t, c }) =>
        all()
          .orderBy(sql`length(${sql.id(t, c)})`)
          .execute(),
      modifier: ({ all, c }) =>
        all()
          .modifyEnd(sql`order by ${sql.raw(c)}`)
          .execute(),
      otherTable: ({ db, t, c }) =>
        db
          .selectFrom('teams')
          .select(sql.raw(`(select max(${c}) from ${t})`).as('n'))
          .execute(),
    },
    others: {
      countColumn: ({ from, c, on }) => from().select(eb.fn.count(c).as('n')).where(on()).execute(),
      selectedCondition: ({ from, on }) =>
        from().select(eb.parens(on()).as('hit')).orderBy('id').execute(),
      join: ({ from, t, on }) =>
        from()
          .leftJoin(`${t} as b`, (join) => join.onRef('b.id', '=', `${t}.team`).on(on('b')))
          .select([`${t}.id`, `${t}.ssn`, 'b.ssn as other', 'b.age'])
          .orderBy(`${t}.id`)
          .execute(),
      exists: ({ db, t, on, all, rowsOf }) =>
        rowsOf(
          all()
            .where(
              eb.exists(
                db
                  .selectFrom(`${t} as b`)
                  .selectAll()
                  .whereRef('b.id', '=', `${t}.team`)
                  .where(on('b')),
              ),
            )
            .orderBy('id'),
        ),
      unionAll: ({ all, some, rowsOf }) =>
        rowsOf(
          some()
            .unionAll(all().where('team', '=', 1))
            .orderBy(sql`1`),
        ),
      // Kysely's helper for lists does not run on MariaDB.
      related:
        server !== 'MariaDB' &&
        (async ({ db, t, on, from }) => {
          const children = jsonArrayFrom(
            from().select(FIELDS).whereRef(`${t}.team`, '=', 'teams.id').where(on()),
          )
          const teams = await db
            .withPlugin(parsing)
            .selectFrom('teams')
            .select(['id', children.as('children')])
            .orderBy('id')
            .execute()
          return teams.map(({ children }) => children.sort(byId))
        }),
      object: ({ db, from, on }) =>
        from(db.withPlugin(parsing))
          .select(
            jsonBuildObject({
              secret: eb.ref('ssn'),
              inner: jsonBuildObject({ age: eb.ref('age') }),
            }).as('o'),
          )
          .where(on())
          .orderBy('id')
          .execute(),
      returning:
        !isMysql &&
        (async ({ set, on, rowsOf }) =>
          (await rowsOf(set().where(on()).returningAll())).sort(byId)),
      ...withoutResults({
        async writeBack({ all, set, id, stored, changes }) {
          const row = await all().where('id', '=', id).executeTakeFirst()
          await set({ ...row, ...stored(changes) })
            .where('id', '=', id)
            .execute()
        },
        upsertOtherValues: ({ add, rows, stored, changes }) =>
          upsert(add([rows[0]]), 'id', stored(changes)).execute(),
        insertSelect: ({ db, t, from, on, id }) =>
          db
            .insertInto(t)
            .columns(FIELDS)
            .expression(
              from()
                .select([eb('id', '+', 100_000).as('id'), ...FIELDS.slice(1)])
                .where('id', '=', id)
                .where(on()),
            )
            .execute(),
      }),
    },
  }
  return wrapWays(operations, (way) => (given) => way(translate(given)))
}

export default {
  name: 'Kysely',
  setups: SETUPS,
  lacks: ({ name, family }) => ({
    'columns without protect': 'Kysely has no column types',
    'a second definition of a table': 'the database has the only one',
    ...(family === 'sqlite' && {
      'a type that limits what a column holds': 'SQLite keeps text and bytes in any column',
    }),
    ...(name === 'MariaDB' && { 'an index on an expression': 'MariaDB has none' }),
  }),
  connect,
  ways,
}
