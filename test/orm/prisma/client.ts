import { execFileSync } from 'node:child_process'
import { existsSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { afterAll } from 'vitest'
import { DATABASES } from '../../support/databases.js'
import { required } from '../../support/servers.js'

const MODULES = {
  7: fileURLToPath(new URL('../../../node_modules', import.meta.url)),
  6: fileURLToPath(new URL('../../versions/prisma/node_modules', import.meta.url)),
}

export const hasOtherVersions = () =>
  required('test/versions/prisma/node_modules', existsSync(MODULES[6]))

const load = (from, name) => import(pathToFileURL(join(from, name, 'dist/index.mjs')).href)

export const readReplicasFor = (version) =>
  load(MODULES[6], version === 6 ? '@prisma/extension-read-replicas' : 'read-replicas-7')

/** The driver adapter of that version of Prisma. */
async function adapterFor(version, provider, { url, schema }) {
  if (provider === 'postgresql') {
    const { PrismaPg } = await load(MODULES[version], '@prisma/adapter-pg')
    return new PrismaPg({ connectionString: url }, { schema })
  }
  if (provider === 'mysql') {
    const name = version === 6 ? '@prisma/adapter-mariadb' : 'adapter-mariadb-7'
    const { hostname: host, port, username: user, pathname } = new URL(url)
    const { PrismaMariaDb } = await load(MODULES[6], name)
    // Its pool opens all its connections at once, and a test has many clients.
    const options = { database: pathname.slice(1), connectionLimit: 2 }
    return new PrismaMariaDb({ host, port: Number(port), user, ...options })
  }
  const { PrismaBetterSqlite3 } = await load(MODULES[7], '@prisma/adapter-better-sqlite3')
  return new PrismaBetterSqlite3({ url: url.replace('sqlite:', 'file:') })
}

/** Generates a client in `folder`, and returns the path of its TypeScript entry point. */
export function generateClient(folder, provider, models, version = 7) {
  const modules = join(folder, 'node_modules')
  if (!existsSync(modules)) symlinkSync(MODULES[version], modules, 'junction')
  const schemas = [...models.matchAll(/@@schema\((.*)\)/g)].map(([, name]) => name)
  const schema = `generator client {
  provider = "prisma-client"
  output = "./generated"
  previewFeatures = ["strictUndefinedChecks"${version === 7 ? ', "partialIndexes"' : ''}]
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

/** Generating is slow, so each client is made once. These are their folders and modules. */
const generated = new Map()
afterAll(() => {
  for (const { folder } of generated.values()) rmSync(folder, { recursive: true })
})

/** A client that has no extension. `log` gets what it sends. */
export async function openClient(
  { version, family },
  models,
  database,
  log = (_text) => {},
  options = {},
) {
  const [key, provider] = [`${version} ${family} ${models}`, PROVIDERS[family]]
  if (!generated.has(key)) {
    const folder = mkdtempSync(join(tmpdir(), 'everseal-'))
    generated.set(key, {
      folder,
      loaded: import(generateClient(folder, provider, models, version)),
    })
  }
  const { PrismaClient, Prisma } = await generated.get(key).loaded
  const adapter = await adapterFor(version, provider, database)
  const plain = new PrismaClient({ adapter, log: [{ level: 'query', emit: 'event' }], ...options })
  plain.$on('query', ({ query, params }) => log(`${query} ${params}`))
  return { plain, Prisma }
}
