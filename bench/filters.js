// Each ORM searches a table of SQLite: protected and with two encrypted columns, against plain and bare.
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { PrismaBetterSqlite3 } from '@prisma/adapter-better-sqlite3'
import Sqlite from 'better-sqlite3'
import { like } from 'drizzle-orm'
import { drizzle } from 'drizzle-orm/better-sqlite3'
import { integer, sqliteTable, text } from 'drizzle-orm/sqlite-core'
import { DataTypes, Op, Sequelize } from 'sequelize'
import { DataSource, EntitySchema, Like } from 'typeorm'
import { defineColumns } from '../dist/db.js'
import * as forDrizzle from '../dist/drizzle.js'
import { createKeyring, generateKey } from '../dist/index.js'
import { encryptedFields } from '../dist/prisma.js'
import * as forSequelize from '../dist/sequelize.js'
import * as forTypeorm from '../dist/typeorm.js'
import { here, scratchFolder } from './command.js'
import { figure, median, printTable, seconds } from './measure.js'
import { prismaClient } from './prisma-client.js'

const userOf = (_, id) => ({ id, email: `user${id}@example.com`, note: String(id).padEnd(64, '.') })
const SEARCHED = 100_000
const columns = defineColumns(createKeyring({ keys: generateKey() }), {
  users: { email: { filter: { maxRows: SEARCHED } }, note: {} },
})
const folder = scratchFolder()

function fill(isEncrypted, users) {
  const file = join(folder, isEncrypted ? 'encrypted.db' : 'plain.db')
  const db = new Sqlite(file)
  db.exec('CREATE TABLE users (id integer PRIMARY KEY, email text, note text)')
  const insert = db.prepare('INSERT INTO users VALUES (?, ?, ?)')
  const stored = (user, name) =>
    isEncrypted ? columns.users[name].encryptSync(user[name]) : user[name]
  db.transaction(() => {
    for (const user of users) insert.run(user.id, stored(user, 'email'), stored(user, 'note'))
  })()
  db.close()
  return file
}

const PrismaClient = await prismaClient('sqlite', [
  'model users {\nid Int @id\nemail String\nnote String\n}',
])

/** Each returns a function that reads the rows whose address has a text in it. */
const ORMS = {
  Drizzle(file, isEncrypted) {
    const column = (name) =>
      isEncrypted ? forDrizzle.sqliteEncrypted(name, columns.users[name]) : text(name)
    const users = sqliteTable('users', {
      id: integer('id').primaryKey(),
      email: column('email'),
      note: column('note'),
    })
    const db = drizzle(new Sqlite(file))
    if (isEncrypted) forDrizzle.protect(db)
    return (part) =>
      db
        .select()
        .from(users)
        .where(like(users.email, `%${part}%`))
  },

  async TypeORM(database, isEncrypted) {
    const column = (name) => ({
      type: 'text',
      ...(isEncrypted && { transformer: forTypeorm.encrypted(columns.users[name]) }),
    })
    const User = new EntitySchema({
      name: 'users',
      columns: {
        id: { type: 'integer', primary: true },
        email: column('email'),
        note: column('note'),
      },
    })
    const source = new DataSource({ type: 'better-sqlite3', database, entities: [User] })
    if (isEncrypted) forTypeorm.protect(source)
    const users = (await source.initialize()).getRepository(User)
    return (part) => users.find({ where: { email: Like(`%${part}%`) } })
  },

  Sequelize(storage, isEncrypted) {
    // Its driver is slow to install, so it is the tests' copy: `npm ci --prefix test/versions/sequelize`.
    const dialectModule = createRequire(here('../test/versions/sequelize/'))('sqlite3')
    const sequelize = new Sequelize({ dialect: 'sqlite', dialectModule, storage, logging: false })
    const User = sequelize.define(
      'users',
      { email: DataTypes.TEXT, note: DataTypes.TEXT },
      { timestamps: false },
    )
    if (isEncrypted) forSequelize.protect(User, columns.users)
    return (part) => User.findAll({ where: { email: { [Op.substring]: part } } })
  },

  Prisma(file, isEncrypted) {
    const bare = new PrismaClient({ adapter: new PrismaBetterSqlite3({ url: `file:${file}` }) })
    const prisma = isEncrypted ? bare.$extends(encryptedFields(columns)) : bare
    return (part) => prisma.users.findMany({ where: { email: { contains: part } } })
  },
}

/** The longest that a timer was kept waiting during `work`, in ms, and the most heap that was alive, in bytes. */
async function watch(work, collects) {
  let [last, longest, heap] = [performance.now(), 0, 0]
  function tick() {
    longest = Math.max(longest, performance.now() - last)
    if (collects) globalThis.gc()
    heap = Math.max(heap, process.memoryUsage().heapUsed)
    last = performance.now()
  }
  const timer = setInterval(tick, collects ? 50 : 1)
  await work()
  clearInterval(timer)
  tick()
  return { longest, heap }
}

export async function filters() {
  const files = [true, false].map((isEncrypted) => [
    fill(isEncrypted, Array.from({ length: SEARCHED }, userOf)),
    isEncrypted,
  ])
  const rows = []
  for (const [name, connect] of Object.entries(ORMS)) {
    const reads = await Promise.all(files.map((file) => connect(...file)))
    const [encrypted, plain] = reads.map((read) => async () => {
      if ((await read('777@')).length !== SEARCHED / 1000)
        throw new Error(`${name} found other rows.`)
    })
    const turns = []
    await encrypted()
    for (let turn = 0; turn < 5; turn++)
      turns.push([await seconds(encrypted), await seconds(plain), (await watch(encrypted)).longest])
    const [time, plainTime, longest] = [0, 1, 2].map((i) => median(turns.map((one) => one[i])))
    const [before, during] = [await watch(() => {}, true), await watch(encrypted, true)]
    const heap = Math.max(0, during.heap - before.heap) / 2 ** 20
    rows.push([
      name,
      ...[time * 1000, plainTime * 1000, time / plainTime, longest, heap].map(figure),
    ])
  }
  const head = [
    'ORM',
    'encrypted, ms',
    'plain, ms',
    "× plain's time",
    'longest hold, ms',
    'more heap, MiB',
  ]
  printTable('A contains over 100,000 rows', head, rows)
}
