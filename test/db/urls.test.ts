import { realpathSync } from 'node:fs'
import { relative } from 'node:path'
import { pathToFileURL } from 'node:url'
import { describe, expect, it } from 'vitest'
import { migrate, scan, undo } from '../../src/jobs/index.js'
import { createTable, DATABASES } from '../support/databases.js'
import { folderWith } from '../support/folder.js'
import { rejects } from '../support/helpers.js'
import { job, keyring, underOld, useDatabase } from './support.js'

const PRISMA =
  'connection_limit=5&pool_timeout=10&connect_timeout=20&socket_timeout=30&pgbouncer=true'

describe.each(DATABASES)('finding the column on $name', ({ name, open, family, isServer }) => {
  const database = useDatabase(open)

  it('names it in every report', async () => {
    const { table, target } = await createTable(database, [underOld('x')])
    const own = database.url?.split('/').at(-1)
    const place = {
      SQLite: () => ({ database: realpathSync(database.connection.name), schema: 'main' }),
      PGlite: () => ({ database: 'postgres', schema: 'public' }),
      PostgreSQL: () => ({ database: own, schema: 'public' }),
      MariaDB: () => ({ database: own, schema: own }),
      MySQL: () => ({ database: own, schema: own }),
    }[name]()
    const journal = folderWith().path('journal')
    for (const report of [
      await scan({ ...target, ...job, table: `${place.schema}.${table}` }),
      await migrate({ ...target, ...job, journal }),
      await undo({ ...target, keyring, journal }),
    ])
      expect(report).toMatchObject({ ...place, table, column: 'v' })
  })

  it.runIf(isServer)("honours Prisma's schema, unless it is contradicted", async () => {
    const { table, target, read } = await createTable(database, ['not ours'])
    const schema = `${table}_app`
    await database.runAll(
      `CREATE SCHEMA ${schema}`,
      `CREATE TABLE ${schema}.${table} (id int PRIMARY KEY, v text)`,
      `INSERT INTO ${schema}.${table} VALUES (1, '${underOld('x')}')`,
    )
    const options = { ...target, ...job, db: `${database.url}?schema=${schema}&${PRISMA}` }
    expect(await migrate(options)).toMatchObject({ schema, migrated: 1 })
    expect(await scan({ ...options, schema })).toMatchObject({ schema, stale: 0 })
    expect(await read()).toEqual(['not ours'])
    await rejects(scan({ ...options, schema: 'public' }), 'INVALID_ARGUMENT', /in the URL/)
    await rejects(
      scan({ ...options, db: `${database.url}?schema=none` }),
      'INVALID_ARGUMENT',
      /no table/,
    )
    const usual = { ...options, db: `${database.url}?schema=public` }
    expect(await scan(usual)).toMatchObject({ stale: 1 })
    expect(await scan({ ...usual, table: `${schema}.${table}` })).toMatchObject({ schema })
    if (family === 'mysql') await database.run(`DROP SCHEMA ${schema}`)
  })

  it.runIf(isServer)('takes the URLs of other frameworks', async () => {
    const { target } = await createTable(database, [underOld('x')])
    const own = {
      postgres: 'charset=utf8&encoding=unicode&timezone=Asia/Kolkata',
      mysql: 'charset=utf8mb4&encoding=utf8mb4&useUnicode=true&characterEncoding=UTF-8&loc=Local',
    }[family]
    const db = `${database.url}?serverVersion=15&pool=5&serverTimezone=UTC&${own}`
    expect(await migrate({ ...target, ...job, db })).toMatchObject({ migrated: 1 })
  })

  it.runIf(isServer)('refuses a parameter that it would have to ignore', async () => {
    const { target } = await createTable(database, [])
    const own = {
      postgres: [
        'gssencmode=require',
        'require_auth=scram-sha-256',
        'sslcrl=x',
        'dbname=other',
        'hostaddr=127.0.0.1',
        'requirepeer=x',
        'ssl-ca=x',
      ],
      mysql: [
        'sslidentity=x',
        'tls=custom',
        'ssl={"rejectUnauthorised":true}',
        'ssl-crl=x',
        'tls-version=TLSv1.3',
        'debug=true',
        'host=127.0.0.1',
      ],
    }[family]
    const refuses = (query, message) =>
      rejects(
        scan({ ...target, ...job, db: `${database.url}?${query}` }),
        'INVALID_ARGUMENT',
        message,
      )
    for (const query of [
      ...own,
      'sslmode=yes',
      'sslaccept=',
      'sslcert=/nonesuch',
      'encrypt=true',
      'encoding=latin1',
      'connect_timeout=soon',
    ])
      await refuses(query, `"${query.split('=')[0]}"`)
    await refuses('sslmode=require&sslmode=disable', /twice/)
    await refuses('sslmode=disable&sslaccept=strict', /contradict/)
    await refuses('sslmode=verify-full&sslaccept=accept_invalid_certs', /contradict/)
    const libpq = family === 'postgres' ? '&uselibpqcompat=true' : ''
    await refuses(`sslmode=verify-ca${libpq}`, /does not check the server's name/)
    await refuses('schema=a#&sslmode=require', /not a clear URL/)
    expect((await refuses('password=hun&ter2')).message).not.toMatch(/hun|ter2/)
  })

  it.runIf(isServer)("keeps the password out of the server's complaint", async () => {
    const { protocol, host } = new URL(database.url)
    // For a user that it does not know, MySQL picks a plugin at random, and may lack it.
    if (name === 'MySQL')
      await database.run("CREATE USER IF NOT EXISTS 'hunter+2' IDENTIFIED BY 'other'")
    // The server quotes the user's name, which is here the password too.
    const db = `${protocol}//hunter%2B2:hunter%2B2@${host}/nowhere${name === 'MySQL' ? '?ssl-mode=REQUIRED' : ''}`
    const attempt = scan({ ...job, db, table: 't', column: 'v' })
    expect((await rejects(attempt, 'DATABASE_ERROR', /…/)).message).not.toMatch(/hunter/)
  })

  it.runIf(name === 'MySQL').each(['ssl-mode=REQUIRED', 'allowPublicKeyRetrieval=true'])(
    'sends a password only with %s, or the like',
    async (query) => {
      const { table, target } = await createTable(database, [])
      await database.runAll(
        `CREATE USER ${table} IDENTIFIED BY 'words'`,
        `GRANT SELECT ON ${table} TO ${table}`,
      )
      const db = database.url.replace('root', `${table}:words`)
      await rejects(
        scan({ ...target, ...job, db }),
        'DATABASE_ERROR',
        /TLS.*allowPublicKeyRetrieval/,
      )
      expect((await scan({ ...target, ...job, db: `${db}?${query}` })).rows).toBe(0)
      await database.run(`DROP USER ${table}`)
    },
  )

  it.runIf(name === 'PostgreSQL')('honours target_session_attrs', async () => {
    const { target } = await createTable(database, [])
    const census = (kind) =>
      scan({ ...target, ...job, db: `${database.url}?target_session_attrs=${kind}` })
    for (const kind of ['any', 'read-write', 'primary']) expect((await census(kind)).rows).toBe(0)
    for (const kind of ['read-only', 'standby'])
      await rejects(census(kind), 'DATABASE_ERROR', /target_session_attrs/)
  })

  it.runIf(family === 'sqlite')('opens file: URLs', async () => {
    const { target } = await createTable(database, [underOld('x')])
    const path = database.connection.name
    const census = (db) => scan({ ...target, ...job, db })
    for (const db of [
      `file:${path}`,
      `file:./${relative('.', path)}?${PRISMA}`,
      pathToFileURL(path).href,
    ])
      expect(await census(db)).toMatchObject({ rows: 1, database: realpathSync(path) })
    await rejects(census(`file:${path}?key=secret`), 'INVALID_ARGUMENT', /"key"/)
    await rejects(census(`sqlite:${path}?key=secret`), 'DATABASE_ERROR', /test\.db\?…, .* no such/)
  })
})
