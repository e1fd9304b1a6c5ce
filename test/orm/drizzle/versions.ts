// The adapter, bundled against each version of Drizzle that is installed.
import { existsSync, mkdtempSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'
import { DATABASES } from '../../support/databases.js'
import { required } from '../../support/servers.js'

const root = fileURLToPath(new URL('../../..', import.meta.url))
const others = join(root, 'test/versions/drizzle')
const hasOthers = required(
  'test/versions/drizzle/node_modules',
  existsSync(join(others, 'node_modules')),
)

const PACKAGES = [
  { version: '0.45', name: 'drizzle-orm', folder: root, zod: 'drizzle-zod' },
  hasOthers && { version: '0.36', name: 'drizzle-0.36', folder: others },
  hasOthers && { version: '1.0', name: 'drizzle-1', folder: others, zod: 'drizzle-orm/zod' },
].filter(Boolean)

const DRIVERS = {
  SQLite: 'better-sqlite3',
  PGlite: 'pglite',
  PostgreSQL: 'node-postgres',
  MariaDB: 'mysql2',
  MySQL: 'mysql2',
}
/** By the database that each is tried on, with the newest Drizzle. */
const OTHER_DRIVERS = {
  PostgreSQL: {
    variant: 'postgres-js',
    open: ({ postgres }, url) => postgres(url, { max: 2, onnotice() {} }),
  },
  SQLite: {
    variant: 'libsql',
    open: ({ libsqlClient }, url) =>
      libsqlClient.createClient({ url: url.replace('sqlite:', 'file:') }),
  },
}
const CORES = { sqlite: 'sqlite', postgres: 'pg', mysql: 'mysql' }

async function load({ version, name, folder, zod }) {
  const hasOtherDrivers = version === '1.0'
  const modules = [
    'sqlite-proxy',
    ...new Set(Object.values(DRIVERS)),
    ...(hasOtherDrivers ? Object.values(OTHER_DRIVERS).map(({ variant }) => variant) : []),
    ...Object.values(CORES).map((core) => `${core}-core`),
  ]
  const contents = `
    export * as orm from 'drizzle-orm'
    export * as adapter from './src/orm/drizzle.ts'
    ${zod ? `export * as zod from '${zod}'` : ''}
    ${hasOtherDrivers ? `export { default as postgres } from 'postgres'` : ''}
    ${hasOtherDrivers ? `export * as libsqlClient from '@libsql/client'` : ''}
    ${modules.map((path) => `export * as '${path}' from 'drizzle-orm/${path}'`).join('\n')}`
  const resolve = (from, path) => createRequire(join(from, 'package.json')).resolve(path)
  const plugin = {
    name: 'version',
    setup(bundler) {
      bundler.onResolve({ filter: /^[^./]/ }, ({ path }) => {
        if (path.startsWith('drizzle-orm'))
          return {
            path: resolve(folder, path.replace('drizzle-orm', name)).replace(/\.cjs$/, '.js'),
          }
        if (path === 'postgres') return { path: resolve(others, path) }
        if (path.startsWith('@libsql')) return { path: resolve(others, path), external: true }
        if (/^(drizzle-zod|@noble)/.test(path)) return undefined
        return { path: resolve(root, path), external: true }
      })
    },
  }
  const output = mkdtempSync(join(tmpdir(), 'everseal-'))
  const outfile = join(output, 'bundle.cjs')
  try {
    await build({
      stdin: { contents, resolveDir: root },
      outfile,
      bundle: true,
      platform: 'node',
      define: { 'import.meta.url': JSON.stringify(import.meta.url) },
      plugins: [plugin],
      logLevel: 'error',
    })
    return createRequire(import.meta.url)(outfile)
  } finally {
    rmSync(output, { recursive: true })
  }
}

/** The same names for every dialect. */
export function kitOf(bundle, { name, family, variant }) {
  const prefix = CORES[family]
  const core = bundle[`${prefix}-core`]
  return {
    ...bundle.orm,
    ...core,
    ...bundle.adapter,
    table: core[`${prefix}Table`],
    view: core[`${prefix}View`],
    integer: core.integer ?? core.int,
    encrypted: bundle.adapter[`${prefix}Encrypted`],
    drizzle: (client, options) =>
      bundle[variant ?? DRIVERS[name]].drizzle({ client, mode: 'default', ...options }),
  }
}

export const VERSIONS = await Promise.all(
  PACKAGES.map(async (one) => ({ version: one.version, bundle: await load(one) })),
)

export const SETUPS = VERSIONS.flatMap(({ version, bundle }) =>
  DATABASES.flatMap((kind) => {
    const { variant, open } = (bundle.libsql && OTHER_DRIVERS[kind.name]) ?? {}
    const other = variant && { ...kind, variant, openClient: (url) => open(bundle, url) }
    return [kind, other]
      .filter(Boolean)
      .map((one) => ({ ...one, version, kit: kitOf(bundle, one) }))
  }),
)
