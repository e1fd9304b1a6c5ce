import { existsSync } from 'node:fs'
import { createRequire } from 'node:module'
import { Sequelize } from 'sequelize'
import { DATABASES } from '../support/databases.js'

const versions = new URL('../versions/sequelize/', import.meta.url)
const hasSqlite = existsSync(new URL('node_modules/sqlite3', versions))
if (!hasSqlite && process.env.EVERSEAL_TEST_EVERYTHING)
  throw new Error('test/versions/sequelize is not installed')

export const TARGETS = DATABASES.filter(
  ({ family, isServer }) => isServer || (family === 'sqlite' && hasSqlite),
)

export function connect({ url }, options) {
  const common = { logging: false, define: { timestamps: false }, ...options }
  if (!url.startsWith('sqlite:')) return new Sequelize(url, common)
  const dialectModule = createRequire(versions)('sqlite3')
  return new Sequelize({ dialect: 'sqlite', storage: url.slice(7), dialectModule, ...common })
}
