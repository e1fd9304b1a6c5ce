// Each version of Kysely that is installed, on each database.
import { existsSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { DATABASES } from '../../support/databases.js'
import { required } from '../../support/servers.js'

export const OTHERS = fileURLToPath(new URL('../../versions/kysely/node_modules', import.meta.url))
export const hasOthers = required('test/versions/kysely/node_modules', existsSync(OTHERS))

const cursor = hasOthers && (await import(`${OTHERS}/pg-cursor/index.js`)).default

const PACKAGES = [
  { version: '0.28', main: 'kysely', helpers: (family) => `kysely/helpers/${family}` },
  hasOthers && {
    version: '0.29',
    main: `${OTHERS}/kysely-0.29/dist/index.js`,
    helpers: (family) => `${OTHERS}/kysely-0.29/dist/helpers/${family}.js`,
  },
].filter(Boolean)

/** Only 0.29 has a dialect for PGlite. */
const KINDS = PACKAGES.flatMap((one) =>
  DATABASES.filter(({ name }) => name !== 'PGlite' || one.version !== '0.28').map((kind) => [
    one,
    kind,
  ]),
)

export const SETUPS = await Promise.all(
  KINDS.map(async ([{ version, main, helpers }, kind]) => {
    const kit = { ...(await import(main)), ...(await import(helpers(kind.family))) }
    return { ...kind, version, kit }
  }),
)

/** An instance on the database's own connections, which is therefore never destroyed. */
export function open({ kit, name, family }, { connection }, options = {}) {
  const dialects = {
    sqlite: () => new kit.SqliteDialect({ database: connection }),
    postgres: () => new kit.PostgresDialect({ pool: connection, cursor }),
    mysql: () => new kit.MysqlDialect({ pool: connection.pool }),
  }
  const dialect =
    name === 'PGlite' ? new kit.PGliteDialect({ pglite: connection }) : dialects[family]()
  return new kit.Kysely({ dialect, ...options })
}

/** Kysely's option `log`, for all statements but those that ask the catalogue. */
export const logTo =
  (log) =>
  ({ query: { sql, parameters } }) => {
    if (!sql.startsWith('/* everseal */')) log(JSON.stringify([sql, parameters]))
  }
