// Each supported TypeORM, with a copy of the adapter that is bound to it.
import { existsSync } from 'node:fs'
import { createRequire } from 'node:module'
import { vi } from 'vitest'
import { DATABASES } from '../../support/databases.js'

const OLD = new URL('../../versions/typeorm/', import.meta.url)
const hasOld = existsSync(new URL('node_modules', OLD)) || process.env.EVERSEAL_TEST_EVERYTHING

async function load(version, orm) {
  vi.resetModules()
  vi.doMock('typeorm', () => ({ ...orm }))
  return { version, orm, ...(await import('../../../src/orm/typeorm.js')) }
}

export const VERSIONS = [await load('1', createRequire(import.meta.url)('typeorm'))]
for (const version of hasOld ? ['0.3', '0.3.20'] : [])
  VERSIONS.push(await load(version, createRequire(OLD)(`typeorm-${version}`)))

const TYPES = {
  SQLite: 'better-sqlite3',
  PostgreSQL: 'postgres',
  MariaDB: 'mariadb',
  MySQL: 'mysql',
}

/** Every version on every database that TypeORM has a driver for. */
export const SETUPS = VERSIONS.flatMap((version) =>
  DATABASES.filter(({ name }) => name in TYPES).map((kind) => ({ ...version, ...kind })),
)

export function optionsFor(name, { url }) {
  const place = name === 'SQLite' ? { database: url.slice('sqlite:'.length) } : { url }
  return { type: TYPES[name], ...place }
}
