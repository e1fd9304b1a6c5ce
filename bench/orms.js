// Each ORM reads a table of SQLite: protected and with two encrypted columns, against plain and bare.
import { execFileSync } from 'node:child_process'
import { symlinkSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { PrismaBetterSqlite3 } from '@prisma/adapter-better-sqlite3'
import Sqlite from 'better-sqlite3'
import { drizzle } from 'drizzle-orm/better-sqlite3'
import { integer, sqliteTable, text } from 'drizzle-orm/sqlite-core'
import { buildSync } from 'esbuild'
import { DataTypes, Sequelize } from 'sequelize'
import { DataSource, EntitySchema } from 'typeorm'
import { defineColumns } from '../dist/db.js'
import * as forDrizzle from '../dist/drizzle.js'
import { createKeyring, generateKey } from '../dist/index.js'
import { encryptedFields } from '../dist/prisma.js'
import * as forSequelize from '../dist/sequelize.js'
import * as forTypeorm from '../dist/typeorm.js'
import { here, scratchFolder } from './command.js'
import { figure, interleave, printTable } from './measure.js'

const USERS = Array.from({ length: 10_000 }, (_, id) => ({
  id,
  email: `user${id}@example.com`,
  note: String(id).padEnd(64, '.'),
}))
const columns = defineColumns(createKeyring({ keys: generateKey() }), {
  users: { email: {}, note: {} },
})
const folder = scratchFolder()

function fill(isEncrypted) {
  const file = join(folder, isEncrypted ? 'encrypted.db' : 'plain.db')
  const db = new Sqlite(file)
  db.exec('CREATE TABLE users (id integer PRIMARY KEY, email text, note text)')
  const insert = db.prepare('INSERT INTO users VALUES (?, ?, ?)')
  const stored = (user, name) =>
    isEncrypted ? columns.users[name].encryptSync(user[name]) : user[name]
  db.transaction(() => {
    for (const user of USERS) insert.run(user.id, stored(user, 'email'), stored(user, 'note'))
  })()
  db.close()
  return file
}

async function prismaClient() {
  symlinkSync(here('../node_modules'), join(folder, 'node_modules'))
  const schema = [
    'generator client {\nprovider = "prisma-client"\noutput = "generated"\nmoduleFormat = "esm"\n}',
    'datasource db {\nprovider = "sqlite"\n}',
    'model users {\nid Int @id\nemail String\nnote String\n}',
  ]
  writeFileSync(join(folder, 'schema.prisma'), schema.join('\n'))
  // No telemetry, and no download of an engine that generating does not run.
  const env = {
    CHECKPOINT_DISABLE: '1',
    PRISMA_SCHEMA_ENGINE_BINARY: process.execPath,
    PRISMA_ENGINES_MIRROR: 'none:',
  }
  const command = ['node_modules/prisma/build/index.js', 'generate']
  execFileSync(process.execPath, command, { cwd: folder, env, stdio: 'pipe' })
  const [source, outfile] = ['generated/client.ts', 'client.mjs'].map((name) => join(folder, name))
  buildSync({
    entryPoints: [source],
    outfile,
    bundle: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
  })
  return (await import(pathToFileURL(outfile))).PrismaClient
}
const PrismaClient = await prismaClient()

/** Each returns a function that reads the whole table. */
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
    return () => db.select().from(users)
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
    return () => users.find()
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
    return () => User.findAll()
  },

  Prisma(file, isEncrypted) {
    const bare = new PrismaClient({ adapter: new PrismaBetterSqlite3({ url: `file:${file}` }) })
    const prisma = isEncrypted ? bare.$extends(encryptedFields(columns)) : bare
    return () => prisma.users.findMany()
  },
}

export async function orms() {
  const files = [true, false].map((isEncrypted) => [fill(isEncrypted), isEncrypted])
  const plainRows = (users) => users.map(({ id, email, note }) => ({ id, email, note }))
  const rows = []
  for (const [name, connect] of Object.entries(ORMS)) {
    const reads = await Promise.all(files.map((file) => connect(...file)))
    const jobs = reads.map((read) => ({
      isAsync: true,
      run: read,
      expected: USERS,
      view: plainRows,
    }))
    const [encrypted, plain] = await interleave(jobs)
    const each = (encrypted - plain) / (2 * USERS.length)
    rows.push([name, ...[encrypted / 1000, plain / 1000, encrypted / plain, each].map(figure)])
  }
  const head = ['ORM', 'encrypted, ms', 'plain, ms', "× plain's time", 'µs more a value']
  printTable('Reading 10,000 rows with two encrypted columns', head, rows)
}
