import { existsSync } from 'node:fs'
import { createRequire } from 'node:module'
import * as current from 'sequelize'
import { DATABASES } from '../../support/databases.js'

const versions = new URL('../../versions/sequelize/', import.meta.url)
export const load = createRequire(versions)
export const isInstalled = existsSync(new URL('node_modules', versions))
if (!isInstalled && process.env.EVERSEAL_TEST_EVERYTHING)
  throw new Error('test/versions/sequelize is not installed')

const SQLITE = isInstalled && { dialect: 'sqlite', dialectModule: load('sqlite3') }
const on = (name, variant?, more?) =>
  DATABASES.filter((one) => one.name === name).map((one) => ({
    ...one,
    variant,
    version: '6.37',
    library: current,
    ...more,
  }))

export const TARGETS = [
  ...on('PostgreSQL'),
  ...on('MariaDB'),
  ...on('MySQL'),
  ...(isInstalled ? on('SQLite', '', { options: SQLITE }) : []),
]

export const VARIANTS = [
  ...on('PostgreSQL', 'minifyAliases', { options: { minifyAliases: true } }),
  ...(isInstalled
    ? [
        ...on('SQLite', '', { version: '6.19', library: load('sequelize-old'), options: SQLITE }),
        ...on('MariaDB', 'its own driver', {
          options: { dialect: 'mariadb', dialectModule: load('mariadb') },
        }),
      ]
    : []),
]

export function connect({ library: { Sequelize }, options }, { url }, more?) {
  const all = { logging: false, define: { timestamps: false }, ...options, ...more }
  if (all.dialect === 'sqlite') return new Sequelize({ ...all, storage: url.slice(7) })
  return new Sequelize(all.dialect ? url.replace(/^\w+/, all.dialect) : url, all)
}
