// Each adapter, in a process that wakes after a rotation: its first query must already use the new key.
import { expect, it, onTestFinished } from 'vitest'
import { inspect } from '../../src/index.js'
import { defineColumns } from '../../src/jobs/index.js'
import { encryptedFields } from '../../src/orm/prisma.js'
import { protect as protectModel } from '../../src/orm/sequelize.js'
import { create, freezeFor, newSource, open } from '../keys/support.js'
import { DATABASES } from '../support/databases.js'
import { kitOf, loadAll } from './drizzle-versions.js'
import * as prisma from './prisma-client.js'
import * as sequelize from './sequelize-support.js'
import { optionsFor, SETUPS } from './typeorm-versions.js'

const TABLE = 'CREATE TABLE users (id integer PRIMARY KEY, email text)'
const [ADA, BOB] = ['ada@example.com', { id: 2, email: 'bob@example.com' }]
const declare = ({ keyring }) =>
  defineColumns(keyring, { users: { email: { deterministic: true } } })
const isOneOf =
  (...names) =>
  ({ name }) =>
    names.includes(name)

async function openDatabase(kind) {
  const database = await kind.open()
  onTestFinished(() => database.close())
  await database.run(TABLE)
  return database
}

/** `connect` gives queries that find Ada and say how often, and writes that leave Bob alone in the table, or with her. */
async function wakeBeforeEach(database, connect) {
  const source = newSource({ maxStaleMs: 120_000 })
  const other = await create(source)
  const { finds, writes } = await connect(declare(await open(source)))
  const { email } = declare(other).users

  for (const [name, query] of Object.entries({ ...finds, ...writes })) {
    const id = await other.add()
    await other.promote(id, { force: true })
    await database.run('DELETE FROM users')
    await database.run('INSERT INTO users VALUES (1, ?)', [email.encryptSync(ADA)])
    freezeFor(600_000)
    const result = await query()
    await other.refresh()
    if (name in finds) expect(result.length ?? Number(result), name).toBe(1)
    const [last] = await database.run('SELECT email FROM users ORDER BY id DESC')
    expect([inspect(last.email).keyId, email.decryptSync(last.email)], name).toEqual([
      id,
      name in finds ? ADA : BOB.email,
    ])
  }
  expect(source.onError).not.toHaveBeenCalled()
}

const DRIZZLES = (await loadAll()).flatMap((version) =>
  DATABASES.filter(isOneOf('SQLite', 'PostgreSQL', 'MariaDB')).map((kind) => ({
    ...version,
    ...kind,
  })),
)

it.each(DRIZZLES)('Drizzle $version on $name', async (kind) => {
  const database = await openDatabase(kind)
  const { table, integer, encrypted, drizzle, protect, eq, sql, defineRelations } = kitOf(
    kind.bundle,
    kind,
  )
  await wakeBeforeEach(database, (columns) => {
    const users = table('users', {
      id: integer('id'),
      email: encrypted('email', columns.users.email),
    })
    const schema = defineRelations
      ? { relations: defineRelations({ users }) }
      : { schema: { users } }
    const db = protect(drizzle(database.connection, schema))
    const isAda = eq(users.email, ADA)
    const prepared = db
      .insert(users)
      .values({ id: 2, email: sql.placeholder('email') })
      .prepare('bob')
    const ofAsync = (queries) => kind.isServer && queries
    return {
      finds: {
        select: () => db.select().from(users).where(isAda),
        count: () => db.$count(users, isAda),
        relational: () =>
          db.query.users.findMany({ where: defineRelations ? { email: ADA } : isAda }),
        with: () => db.with().select().from(users).where(isAda),
        ...ofAsync({
          transaction: () => db.transaction((tx) => tx.select().from(users).where(isAda)),
          changedMeanwhile() {
            const query = db.select().from(users).where(isAda).$dynamic()
            const rows = query.execute()
            query.where(eq(users.id, 0))
            return rows
          },
        }),
      },
      writes: {
        insert: () => db.insert(users).values(BOB),
        update: () => db.update(users).set(BOB).where(isAda),
        ...ofAsync({ prepared: () => prepared.execute(BOB) }),
      },
    }
  })
})

it.each(SETUPS.filter(isOneOf('SQLite')))('TypeORM $version', async (kind) => {
  const { orm, protect, encrypted } = kind
  const database = await openDatabase(kind)
  await wakeBeforeEach(database, async ({ users: { email } }) => {
    const columns = {
      id: { type: 'integer', primary: true },
      email: { type: 'text', transformer: encrypted(email) },
    }
    const entities = [new orm.EntitySchema({ name: 'users', columns })]
    const source = await protect(
      new orm.DataSource({ ...optionsFor(kind.name, database), entities }),
    ).initialize()
    onTestFinished(() => source.destroy())
    const [users, where] = [source.getRepository('users'), { email: ADA }]
    const builder = () => users.createQueryBuilder('u').where(where)
    return {
      finds: {
        find: () => users.findBy(where),
        count: () => users.countBy(where),
        exists: () => users.existsBy(where),
        page: async () => (await users.findAndCount({ where, take: 5 }))[1],
        raw: () => builder().getRawMany(),
        changedMeanwhile() {
          const query = builder()
          const count = query.getCount()
          query.andWhere('u.id = 0')
          return count
        },
      },
      writes: {
        insert: () => users.insert(BOB),
        save: () => users.save({ ...BOB }),
        update: () => users.update(where, BOB),
      },
    }
  })
})

it.each(sequelize.TARGETS.filter(isOneOf('PostgreSQL')))('Sequelize', async (kind) => {
  const database = await openDatabase(kind)
  await wakeBeforeEach(database, (columns) => {
    const connection = sequelize.connect(kind, database)
    onTestFinished(() => connection.close())
    const model = connection.define('users', { email: kind.library.DataTypes.TEXT })
    const [User, where] = [protectModel(model, columns.users), { email: ADA }]
    return {
      finds: { findAll: () => User.findAll({ where }), count: () => User.count({ where }) },
      writes: {
        create: () => User.create(BOB),
        bulkCreate: () => User.bulkCreate([BOB]),
        upsert: () => User.upsert(BOB),
        update: () => User.update(BOB, { where }),
        save: () => User.build({ id: 1 }, { isNewRecord: false }).update({ email: BOB.email }),
        destroy: async () => (await User.destroy({ where })) && User.create(BOB),
      },
    }
  })
})

it('Prisma', async () => {
  const models = 'model users {\n id Int @id\n email String?\n}'
  const { plain, database, close } = await prisma.connect(prisma.TARGETS[0], models, [TABLE])
  onTestFinished(close)
  await wakeBeforeEach(database, (columns) => {
    const client = plain.$extends(encryptedFields(columns))
    const find = () => client.users.findMany({ where: { email: ADA } })
    return {
      finds: { find, batch: async () => (await client.$transaction([find(), find()]))[1] },
      writes: { create: () => client.users.create({ data: BOB }) },
    }
  })
})
