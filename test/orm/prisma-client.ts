import { execFileSync } from 'node:child_process'
import { existsSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { DATABASES } from '../support/databases.js'
import { required } from '../support/servers.js'

const MODULES = {
  7: fileURLToPath(new URL('../../node_modules', import.meta.url)),
  6: fileURLToPath(new URL('../versions/prisma/node_modules', import.meta.url)),
}

export const hasOtherVersions = () =>
  required('test/versions/prisma/node_modules', existsSync(MODULES[6]))

/** The driver adapter of that version of Prisma. */
export async function adapterFor(version, provider, url) {
  const load = (from, name) => import(pathToFileURL(join(from, name, 'dist/index.mjs')).href)
  if (provider === 'postgresql') {
    const { PrismaPg } = await load(MODULES[version], '@prisma/adapter-pg')
    return new PrismaPg({ connectionString: url })
  }
  if (provider === 'mysql') {
    const name = version === 6 ? '@prisma/adapter-mariadb' : 'adapter-mariadb-7'
    const { hostname: host, port, username: user, pathname } = new URL(url)
    const { PrismaMariaDb } = await load(MODULES[6], name)
    return new PrismaMariaDb({ host, port: Number(port), user, database: pathname.slice(1) })
  }
  const { PrismaBetterSqlite3 } = await load(MODULES[7], '@prisma/adapter-better-sqlite3')
  return new PrismaBetterSqlite3({ url: url.replace('sqlite:', 'file:') })
}

const MODELS = `
model User {
  id         Int     @id
  name       String? @default("anonymous")
  ssn        String? // no @default("here")
  email      String? @unique
  card       Bytes?
  phone      String?
  phoneIndex String? @map("phone_index")
  posts      Post[]

  @@unique([name, email])
  @@map("users")
}

model Post {
  id     Int     @id
  body   String?
  data   String?
  author Int?
  user   User?   @relation(fields: [author], references: [id])
  tags   Tag[]

  @@map("posts")
}

model Tag {
  id     Int   @id
  postId Int   @map("post")
  post   Post  @relation(fields: [postId], references: [id])

  @@map("tags")
}`

export const tablesFor = (provider) => [
  `CREATE TABLE users (id integer PRIMARY KEY, name text, ssn text, email text UNIQUE,
    card ${provider === 'sqlite' ? 'blob' : 'bytea'}, phone text, phone_index text)`,
  'CREATE TABLE posts (id integer PRIMARY KEY, body text, data text, author integer)',
  'CREATE TABLE tags (id integer PRIMARY KEY, post integer)',
]

/** Generates a client in `folder`, and returns the path of its TypeScript entry point. */
export function generateClient(folder, provider, models = MODELS, version = 7) {
  const modules = join(folder, 'node_modules')
  if (!existsSync(modules)) symlinkSync(MODULES[version], modules, 'junction')
  const schemas = [...models.matchAll(/@@schema\((.*)\)/g)].map(([, name]) => name)
  const schema = `generator client {
  provider = "prisma-client"
  output = "./generated"
  previewFeatures = ["strictUndefinedChecks"]
  ${version === 6 ? 'engineType = "client"' : ''}
}
datasource db {
  provider = "${provider}"
  ${version === 6 ? 'url = env("DATABASE_URL")' : ''}
  ${schemas.length > 0 ? `schemas = [${[...new Set(schemas)]}]` : ''}
}
${models}`
  writeFileSync(join(folder, 'schema.prisma'), schema)
  execFileSync(process.execPath, [join(MODULES[version], 'prisma/build/index.js'), 'generate'], {
    cwd: folder,
    stdio: 'pipe',
    env: {
      ...process.env,
      CHECKPOINT_DISABLE: '1',
      // Generating never runs the native engines, but downloads them unless these name a file.
      PRISMA_SCHEMA_ENGINE_BINARY: process.execPath,
      PRISMA_QUERY_ENGINE_LIBRARY: process.execPath,
      // Should it try all the same, this is no address.
      PRISMA_ENGINES_MIRROR: 'none:',
    },
  })
  return join(folder, 'generated', 'client.ts')
}

const PROVIDERS = { sqlite: 'sqlite', postgres: 'postgresql', mysql: 'mysql' }

/** Each version on each database that it has a driver adapter for here. */
export const TARGETS = [7, 6]
  .flatMap((version) => DATABASES.map((kind) => ({ ...kind, version })))
  .filter(({ isServer, family, version }) => isServer || (family === 'sqlite' && version === 7))
  .filter(({ family, version }) => (version === 7 && family !== 'mysql') || hasOtherVersions())

/** A new database, and a client for it that has no extension. `statements` collects what it sends. */
export async function connect({ version, family, open }, models, tables) {
  const [folder, provider] = [mkdtempSync(join(tmpdir(), 'everseal-')), PROVIDERS[family]]
  const { PrismaClient, Prisma } = await import(generateClient(folder, provider, models, version))
  const database = await open()
  for (const statement of tables) await database.run(statement)
  const adapter = await adapterFor(version, provider, database.url)
  const plain = new PrismaClient({ adapter, log: [{ level: 'query', emit: 'event' }] })
  const statements = []
  plain.$on('query', ({ query, params }) => statements.push(`${query} ${params}`))
  async function close() {
    await plain.$disconnect()
    await database.close()
    rmSync(folder, { recursive: true })
  }
  return { plain, Prisma, database, statements, close }
}
