// The adapter, bundled against each version of Drizzle that is installed.
import { existsSync, mkdtempSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'

const root = fileURLToPath(new URL('../..', import.meta.url))
const others = join(root, 'test/versions/drizzle')
const hasOthers = existsSync(join(others, 'node_modules'))
if (!hasOthers && process.env.EVERSEAL_TEST_EVERYTHING)
  throw new Error('Run npm ci in test/versions/drizzle.')

const VERSIONS = [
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
const CORES = { sqlite: 'sqlite', postgres: 'pg', mysql: 'mysql' }

async function load({ name, folder, zod }) {
  const modules = [
    'sqlite-proxy',
    ...new Set(Object.values(DRIVERS)),
    ...Object.values(CORES).map((core) => `${core}-core`),
  ]
  const contents = `
    export * as orm from 'drizzle-orm'
    export * as adapter from './src/orm/drizzle.ts'
    ${zod ? `export * as zod from '${zod}'` : ''}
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
export function kitOf(bundle, { name, family }) {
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
      bundle[DRIVERS[name]].drizzle({ client, mode: 'default', ...options }),
  }
}

export async function loadAll() {
  return Promise.all(VERSIONS.map(async (one) => ({ ...one, bundle: await load(one) })))
}
