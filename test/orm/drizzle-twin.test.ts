import { afterAll, beforeAll, describe, test } from 'vitest'
import { DATABASES } from '../support/databases.js'
import { kitOf, loadAll } from './drizzle-versions.js'
import { compareWithTwin, people, TABLES } from './twin.js'

function sideOf(kit, client, isEncrypted) {
  const { table, integer, text, encrypted } = kit
  const column = (name, plain) => (isEncrypted ? encrypted(name, people[name]) : plain(name))
  const rows = table(isEncrypted ? 'people' : 'twins', {
    id: integer('id').primaryKey(),
    team: integer('team'),
    email: column('email', text),
    phone: column('phone', text),
    age: column('age', integer),
    ssn: column('ssn', text),
    ...(isEncrypted && { phoneIndex: text('phone_index'), ageIndex: text('age_index') }),
  })
  const options = kit.defineRelations
    ? {
        relations: kit.defineRelations({ rows }, (r) => ({
          rows: { mates: r.many.rows({ from: r.rows.id, to: r.rows.team }) },
        })),
      }
    : {
        schema: {
          rows,
          links: kit.relations(rows, ({ one, many }) => ({
            lead: one(rows, { fields: [rows.team], references: [rows.id], relationName: 'team' }),
            mates: many(rows, { relationName: 'team' }),
          })),
        },
      }
  const db = kit.drizzle(client, options)
  return { db: isEncrypted ? kit.protect(db) : db, t: rows }
}

const withoutIndexes = (result) =>
  JSON.parse(JSON.stringify(result, (key, value) => (key.endsWith('Index') ? undefined : value)))

function operationsOf(kit, { family, name: server }, version) {
  const { eq, sql, alias, count } = kit
  const operators = { ...kit, in: kit.inArray, notIn: kit.notInArray }
  const where = (t, { op, of, column, value }) =>
    of ? operators[op](...of.map((inner) => where(t, inner))) : operators[op](t[column], value)
  const filtered = (work) => (draw) => {
    const [filter, changes, id, column] = [
      draw.filter(),
      draw.changes(),
      draw.id(),
      draw.encryptedColumn(),
    ]
    const on = (t) => where(t, filter)
    return async (side) =>
      withoutIndexes((await work({ ...side, on, changes, id, column })) ?? null)
  }
  const written = (work) => filtered(async (given) => void (await work(given)))
  const impossible = (work) => (draw) => draw.impossible(filtered(work)(draw))
  const relational = (on) => (version === '1.0' ? { RAW: on } : on)
  const byId = (t) => t.id
  const upsert = (insert, t, set) =>
    family === 'mysql'
      ? insert.onDuplicateKeyUpdate({ set })
      : insert.onConflictDoUpdate({ target: t.id, set })
  const proposed = (name) => sql.raw(family === 'mysql' ? `values(${name})` : `excluded.${name}`)

  return {
    select: filtered(({ db, t, on }) => db.select().from(t).where(on(t)).orderBy(t.id)),
    count: filtered(async ({ db, t, on, column }) => [
      await db.$count(t, on(t)),
      await db
        .select({ n: count(t[column]) })
        .from(t)
        .where(on(t)),
    ]),
    selectedCondition: filtered(({ db, t, on }) =>
      db
        .select({ hit: on(t) })
        .from(t)
        .orderBy(t.id),
    ),
    join: filtered(({ db, t, on }) => {
      const other = alias(t, 'other')
      return db
        .select({ id: t.id, ssn: t.ssn, other })
        .from(t)
        .leftJoin(other, kit.and(eq(other.id, t.team), on(other)))
        .orderBy(t.id)
    }),
    subquery: filtered(({ db, t, on }) => {
      const inner = db.select().from(t).where(kit.gt(t.id, 2)).as('inner')
      return db.select().from(inner).where(on(inner)).orderBy(inner.id)
    }),
    with: filtered(({ db, t, on }) => {
      const some = db.$with('some').as(db.select().from(t).where(on(t)))
      return db.with(some).select().from(some).where(on(some)).orderBy(some.id)
    }),
    inSubquery: filtered(({ db, t, on }) => {
      const teams = new kit.QueryBuilder().select({ team: t.team }).from(t).where(on(t))
      return db.select().from(t).where(kit.inArray(t.id, teams)).orderBy(t.id)
    }),
    unionAll: filtered(({ db, t, on }) =>
      db
        .select()
        .from(t)
        .where(on(t))
        .unionAll(db.select().from(t).where(eq(t.team, 1)))
        .orderBy(sql`1`),
    ),
    findMany: filtered(({ db, on }) =>
      db.query.rows.findMany({ where: relational(on), orderBy: byId }),
    ),
    // Drizzle loads relations with LATERAL, which MariaDB lacks.
    ...(server !== 'MariaDB' && {
      related: filtered(({ db, on }) =>
        db.query.rows.findMany({
          orderBy: byId,
          with: { mates: { where: relational(on), orderBy: byId } },
        }),
      ),
    }),
    ...(family !== 'mysql' && {
      returning: filtered(({ db, t, on, id, changes }) =>
        db
          .update(t)
          .set(changes)
          .where(kit.and(eq(t.id, id), on(t)))
          .returning(),
      ),
    }),
    insert: written(({ db, t, id, changes }) =>
      db.insert(t).values([{ id: id + 100, ...changes }, { id: id + 200 }]),
    ),
    prepared: written(({ db, t, id, changes }) => {
      const set = Object.fromEntries(
        Object.keys(changes).map((name) => [name, sql.placeholder(name)]),
      )
      return db
        .insert(t)
        .values({ id: id + 300, ...set })
        .prepare()
        .execute(changes)
    }),
    update: written(({ db, t, on, changes }) => db.update(t).set(changes).where(on(t))),
    writeBack: written(async ({ db, t, id, changes }) => {
      const [row] = await db.select().from(t).where(eq(t.id, id))
      await db
        .update(t)
        .set({ ...row, ...changes })
        .where(eq(t.id, id))
    }),
    upsert: written(({ db, t, id, changes }) =>
      upsert(db.insert(t).values({ id, phone: '+1 555' }), t, changes),
    ),
    upsertProposed: written(({ db, t, id, changes }) => {
      const set = Object.fromEntries(Object.keys(changes).map((name) => [name, proposed(name)]))
      return upsert(db.insert(t).values({ id, ...changes }), t, set)
    }),
    ...(version !== '0.36' && {
      insertSelect: written(({ db, t, on, id }) => {
        const fields = { ...kit.getTableColumns(t), id: sql`${t.id} + 1000`.as('id') }
        return db.insert(t).select((qb) =>
          qb
            .select(fields)
            .from(t)
            .where(kit.and(eq(t.id, id), on(t))),
        )
      }),
    }),
    reusedFilter: filtered(async ({ db, t, on }) => {
      const filter = on(t)
      const counted = await db.$count(t, filter)
      await db.delete(t).where(filter)
      return counted
    }),
    transaction: written(({ db, t, on, changes }) =>
      db.transaction((tx) => {
        const update = tx.update(t).set(changes).where(on(t))
        return family === 'sqlite' ? update.run() : update
      }),
    ),
    order: impossible(({ db, t, column }) => db.select().from(t).orderBy(t[column], t.id)),
    distinct: impossible(({ db, t, column }) => db.selectDistinct({ v: t[column] }).from(t)),
    max: impossible(({ db, t, column }) => db.select({ v: kit.max(t[column]) }).from(t)),
    increment: impossible(({ db, t }) => db.update(t).set({ age: sql`${t.age} + 1` })),
  }
}

const versions = await loadAll()

describe.each(DATABASES)('protected Drizzle on $name', (target) => {
  let database = null
  beforeAll(async () => {
    database = await target.open()
    for (const statement of TABLES) await database.run(statement)
  })
  afterAll(() => database.close())

  test.each(versions)(
    '$version answers as the twin does, or refuses',
    async ({ version, bundle }) => {
      const kit = kitOf(bundle, target)
      const side = (isEncrypted) => sideOf(kit, database.connection, isEncrypted)
      await compareWithTwin({
        run: database.run,
        sides: { encrypted: side(true), plain: side(false) },
        operations: operationsOf(kit, target, version),
        count: 240,
      })
    },
  )
})
