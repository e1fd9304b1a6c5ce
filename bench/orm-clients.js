// The same queries through each ORM. A client is for SQLite in memory, unless it is given a server's URL,
// and is protected if it is given `columns`. Each encrypted table has a blind index in `token`.
import { createRequire } from 'node:module'
import { PrismaBetterSqlite3 } from '@prisma/adapter-better-sqlite3'
import { PrismaPg } from '@prisma/adapter-pg'
import Sqlite from 'better-sqlite3'
import { eq } from 'drizzle-orm'
import { drizzle as sqliteDrizzle } from 'drizzle-orm/better-sqlite3'
import { drizzle as pgDrizzle } from 'drizzle-orm/node-postgres'
import * as pgCore from 'drizzle-orm/pg-core'
import * as sqliteCore from 'drizzle-orm/sqlite-core'
import { Kysely, PostgresDialect, SqliteDialect, sql } from 'kysely'
import { Mongoose } from 'mongoose'
import pg from 'pg'
import { DataTypes, Sequelize } from 'sequelize'
import { DataSource, EntitySchema } from 'typeorm'
import * as forDrizzle from '../dist/drizzle.js'
import * as forKysely from '../dist/kysely.js'
import * as forMongoose from '../dist/mongoose.js'
import * as forPrisma from '../dist/prisma.js'
import * as forSequelize from '../dist/sequelize.js'
import * as forTypeorm from '../dist/typeorm.js'
import { here } from './command.js'
import { prismaClient } from './prisma-client.js'

export const PLAIN = 'everseal_plain'
export const TABLES = [PLAIN, 'everseal_keyring', 'everseal_keyset']
export const VALUES = ['email', 'ssn', 'phone']

export const namesIn = (table) => (table === PLAIN ? VALUES : [...VALUES, 'token'])
const each = (names, make) => Object.fromEntries(names.map((name) => [name, make(name)]))
const tablesFor = (columns) => (columns ? TABLES : [PLAIN])
const prismaClients = {}

export const SQL_CLIENTS = {
  Drizzle(url, columns) {
    const { integer, text, pgTable, sqliteTable } = url ? pgCore : sqliteCore
    const encrypted = url ? forDrizzle.pgEncrypted : forDrizzle.sqliteEncrypted
    const db = url ? pgDrizzle(url) : sqliteDrizzle(new Sqlite())
    if (columns) forDrizzle.protect(db)
    const tables = each(tablesFor(columns), (name) => {
      const fields = columns?.[name] ?? {}
      const table = (pgTable ?? sqliteTable)(name, {
        id: integer('id').primaryKey(),
        ...each(namesIn(name), (key) => (fields[key] ? encrypted(key, fields[key]) : text(key))),
      })
      return {
        find: (email) => db.select().from(table).where(eq(table.email, email)),
        insert: (row) => db.insert(table).values(row),
        list: () => db.select({ ssn: table.ssn, phone: table.phone }).from(table),
      }
    })
    return { tables, run: (text) => db.run(text), close: () => db.$client.end?.() }
  },

  async TypeORM(url, columns) {
    const entities = tablesFor(columns).map((name) => {
      const fields = columns?.[name] ?? {}
      const column = (key) => ({
        type: 'text',
        nullable: true,
        ...(fields[key] && { transformer: forTypeorm.encrypted(fields[key]) }),
      })
      const id = { type: 'integer', primary: true }
      return new EntitySchema({ name, columns: { id, ...each(namesIn(name), column) } })
    })
    const place = url ? { type: 'postgres', url } : { type: 'better-sqlite3', database: ':memory:' }
    const source = new DataSource({ ...place, entities })
    if (columns) forTypeorm.protect(source)
    await source.initialize()
    const tables = each(tablesFor(columns), (name) => {
      const table = source.getRepository(name)
      return {
        find: (email) => table.findBy({ email }),
        insert: (row) => table.insert(row),
        list: () => table.find({ select: { id: true, ssn: true, phone: true } }),
      }
    })
    return { tables, run: (text) => source.query(text), close: () => source.destroy() }
  },

  Sequelize(url, columns) {
    const dialectModule = url ? pg : createRequire(here('../test/versions/sequelize/'))('sqlite3')
    const options = { dialectModule, logging: false }
    const sequelize = url
      ? new Sequelize(url, options)
      : new Sequelize({ dialect: 'sqlite', ...options })
    const tables = each(tablesFor(columns), (name) => {
      const attributes = each(namesIn(name), () => DataTypes.TEXT)
      const table = sequelize.define(name, attributes, { timestamps: false, tableName: name })
      if (name !== PLAIN) forSequelize.protect(table, columns[name])
      return {
        find: (email) => table.findAll({ where: { email } }),
        insert: (row) => table.create(row),
        list: () => table.findAll({ attributes: ['ssn', 'phone'] }),
      }
    })
    return { tables, run: (text) => sequelize.query(text), close: () => sequelize.close() }
  },

  async Prisma(url, columns) {
    const provider = url ? 'postgresql' : 'sqlite'
    const fieldsOf = (name) => namesIn(name).map((key) => `${key} String?\n`)
    const models = TABLES.map((name) => `model ${name} {\nid Int @id\n${fieldsOf(name).join('')}}`)
    prismaClients[provider] ??= await prismaClient(provider, models)
    const adapter = url
      ? new PrismaPg({ connectionString: url })
      : new PrismaBetterSqlite3({ url: ':memory:' })
    const bare = new prismaClients[provider]({ adapter })
    const prisma = columns ? bare.$extends(forPrisma.encryptedFields(columns)) : bare
    const tables = each(tablesFor(columns), (name) => ({
      find: (email) => prisma[name].findMany({ where: { email } }),
      insert: (data) => prisma[name].create({ data }),
      list: () => prisma[name].findMany({ select: { ssn: true, phone: true } }),
    }))
    return { tables, run: (text) => bare.$executeRawUnsafe(text), close: () => bare.$disconnect() }
  },

  Kysely(url, columns) {
    const dialect = url
      ? new PostgresDialect({ pool: new pg.Pool({ connectionString: url }) })
      : new SqliteDialect({ database: new Sqlite() })
    const bare = new Kysely({ dialect })
    const db = columns ? forKysely.protect(bare, columns) : bare
    const tables = each(tablesFor(columns), (name) => ({
      find: (email) => db.selectFrom(name).selectAll().where('email', '=', email).execute(),
      insert: (row) => db.insertInto(name).values(row).execute(),
      list: () => db.selectFrom(name).select(['ssn', 'phone']).execute(),
    }))
    return { tables, run: (text) => sql.raw(text).execute(bare), close: () => bare.destroy() }
  },
}

export async function mongooseClient(url, columns) {
  const mongoose = new Mongoose({ autoCreate: false, autoIndex: false })
  await mongoose.connect(url)
  const tables = each(tablesFor(columns), (name) => {
    const schema = new mongoose.Schema({ id: Number, ...each(namesIn(name), () => String) })
    if (name !== PLAIN) schema.plugin(forMongoose.encryptedFields(columns[name]))
    const table = mongoose.model(name, schema, name)
    return {
      find: (email) => table.find({ email }),
      insert: (row) => table.create(row),
      list: () => table.find({}, { ssn: 1, phone: 1 }).lean(),
    }
  })
  return { tables, db: mongoose.connection.db, close: () => mongoose.disconnect() }
}
