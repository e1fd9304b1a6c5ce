import { execFileSync } from 'node:child_process'
import { X509Certificate } from 'node:crypto'
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, afterEach, beforeAll, describe, expect, it, vi } from 'vitest'
import { scan } from '../../src/jobs/index.js'
import {
  createTable,
  DATABASES,
  HAS_SERVERS,
  openMysql,
  openPostgres,
  startServers,
} from '../support/databases.js'
import { rejects } from '../support/helpers.js'
import { job, useDatabase } from './support.js'

describe.runIf(HAS_SERVERS)('TLS', () => {
  let folder = ''
  let servers = {}
  const file = (name) => join(folder, name)

  beforeAll(async () => {
    folder = mkdtempSync(join(tmpdir(), 'everseal-'))
    const openssl = (words) =>
      execFileSync('openssl', words.split(' '), { cwd: folder, stdio: 'pipe' })
    const certify = (name, subject, more = '') =>
      openssl(
        `req -x509 -newkey rsa:2048 -nodes -subj /CN=${subject} -keyout ${name}.key -out ${name}.pem${more}`,
      )
    const signed = ' -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:false'
    certify('ca', 'authority')
    certify('other', 'another')
    // It names the address and not "localhost", which is the same server.
    certify('server', 'server', `${signed} -addext subjectAltName=IP:127.0.0.1`)
    certify('client', 'certified', signed)
    openssl('pkcs12 -export -in client.pem -inkey client.key -out client.p12 -passout pass:words')
    servers = await startServers({ SERVER_CERTIFICATES: folder })
  })
  afterAll(async () => {
    await servers.stop?.()
    rmSync(folder, { recursive: true })
  })
  afterEach(() => vi.unstubAllEnvs())

  /** `@name` in a query stands for that file. */
  function attempts(database) {
    let target = {}
    beforeAll(async () => {
      target = (await createTable(database, [null])).target
    })
    const census = (query, { user, host = '127.0.0.1' } = {}) => {
      const url = new URL(database.url)
      const login = user ?? url.username
      const parameters = query.replace(/@([\w.]+)/g, (_, name) => file(name))
      return scan({
        ...target,
        ...job,
        db: `${url.protocol}//${login}@${host}:${url.port}${url.pathname}?${parameters}`,
      })
    }
    return {
      connects: async (...given) => expect((await census(...given)).rows).toBe(1),
      fails: (message, ...given) => rejects(census(...given), 'DATABASE_ERROR', message),
      refuses: (message, ...given) => rejects(census(...given), 'INVALID_ARGUMENT', message),
    }
  }
  const usual = (name) => useDatabase(DATABASES.find((one) => one.name === name)?.open)

  describe('with a PostgreSQL that has none', () => {
    const { connects, fails, refuses } = attempts(usual('PostgreSQL'))

    it.each([
      ...['allow', 'prefer', 'require', 'verify-ca', 'verify-full', 'no-verify'].map(
        (mode) => `sslmode=${mode}`,
      ),
      ...[
        'ssl=true',
        'sslaccept=strict',
        'sslrootcert=@ca.pem',
        'sslcert=@ca.pem',
        'channel_binding=require',
        'requiressl=1',
        'sslMode=require',
      ],
    ])('%s fails, and says what to change', (query) => fails(/sslmode=disable/, query))

    it.each([
      '',
      'sslmode=disable',
      'ssl=false',
      'sslaccept=accept_invalid_certs',
      'gssencmode=prefer&channel_binding=prefer',
    ])('"%s" connects', (query) => connects(query))

    it("takes libpq's variables as defaults", async () => {
      vi.stubEnv('PGSSLMODE', 'require')
      await fails(/does not support SSL/, '')
      await connects('sslmode=disable')
      vi.stubEnv('PGSSLMODE', 'required')
      await refuses(/PGSSLMODE/, '')
      vi.stubEnv('PGCONNECT_TIMEOUT', 'soon')
      await refuses(/PGCONNECT_TIMEOUT/, 'sslmode=disable')
      vi.stubEnv('PGCONNECT_TIMEOUT', '20')
      vi.stubEnv('PGREQUIREAUTH', 'scram-sha-256')
      await refuses(/PGREQUIREAUTH/, 'sslmode=disable')
    })
  })

  describe('with a MariaDB that has none', () => {
    const { connects, fails } = attempts(usual('MariaDB'))

    it.each([
      ...[
        'sslaccept=strict',
        'ssl-mode=REQUIRED',
        'ssl_mode=verify_ca&ssl-ca=@ca.pem',
        'sslMode=VERIFY_IDENTITY',
        'sslmode=require',
      ],
      ...[
        'ssl=true',
        'ssl={}',
        'ssl=Amazon RDS',
        'sslcert=@ca.pem',
        'ssl-ca=@ca.pem',
        'tls=true',
        'tls=skip-verify',
      ],
      ...['useSSL=true', 'requireSSL=true', 'verifyServerCertificate=true'],
    ])('%s fails, and says what to change', (query) => fails(/ssl-mode=DISABLED/, query))

    it.each([
      '',
      'ssl-mode=DISABLED',
      'ssl-mode=PREFERRED',
      'useSSL=false',
      'sslaccept=accept_invalid_certs',
      'charset=utf8mb4&connectTimeout=20000',
    ])('"%s" connects', (query) => connects(query))
  })

  describe('with a PostgreSQL that has a private authority', () => {
    const database = useDatabase(() => openPostgres(servers.postgres))
    const { connects, fails } = attempts(database)
    const secured = { user: 'secured:words' }

    beforeAll(async () => {
      const rules = [
        'host all postgres all trust',
        'hostssl all secured all scram-sha-256',
        'hostssl all careless all password',
        'hostssl all certified all cert',
      ]
      writeFileSync(join(servers.folder, 'postgres', 'data', 'pg_hba.conf'), rules.join('\n'))
      await database.runAll(
        ...['secured', 'careless', 'certified'].map(
          (role) => `CREATE ROLE ${role} LOGIN SUPERUSER PASSWORD 'words'`,
        ),
        'SELECT pg_reload_conf()',
      )
      await vi.waitFor(() => fails(/no encryption/, '', secured), 30_000)
    })

    it.each([
      ...[
        'sslmode=no-verify',
        'sslmode=require&sslaccept=accept_invalid_certs',
        'sslaccept=accept_invalid_certs',
      ],
      ...[
        'sslmode=require&uselibpqcompat=true',
        'sslmode=verify-full&sslrootcert=@ca.pem',
        'sslaccept=strict&sslcert=@ca.pem',
      ],
      'sslmode=require&sslrootcert=@ca.pem&channel_binding=require',
    ])('%s encrypts', (query) => connects(query, secured))

    it.each(['sslmode=require', 'sslmode=prefer', 'sslaccept=strict', 'sslrootcert=system'])(
      '%s does not trust it, and says what to add',
      (query) => fails(/sslrootcert=FILE.*sslmode=no-verify/, query),
    )

    it('says what is wrong with a file of authorities', async () => {
      for (const mode of ['', 'sslmode=require&uselibpqcompat=true&'])
        await fails(/the right file/, `${mode}sslrootcert=@other.pem`)
      const pem = readFileSync(file('ca.pem'), 'utf8')
      for (const saved of [Buffer.from(pem, 'utf16le'), new X509Certificate(pem).raw, '']) {
        writeFileSync(file('saved'), saved)
        await fails(/no certificate in PEM/, 'sslrootcert=@saved')
      }
    })

    it("checks the server's name unless told not to", async () => {
      const host = 'localhost'
      await fails(/uselibpqcompat/, 'sslmode=require&sslrootcert=@ca.pem', { host })
      await connects('sslmode=verify-ca&uselibpqcompat=true&sslrootcert=@ca.pem', { host })
    })

    it('takes the authority from the environment', async () => {
      vi.stubEnv('PGSSLMODE', 'verify-full')
      vi.stubEnv('PGSSLROOTCERT', file('ca.pem'))
      await connects('', secured)
    })

    it.each(['postgres', 'careless:words'])('insists on channel binding for %s', async (user) => {
      await connects('sslmode=no-verify', { user })
      await fails(/channel_binding/, 'sslmode=no-verify&channel_binding=require', { user })
    })

    it("presents a client's certificate", async () => {
      const user = 'certified'
      await fails(/client certificate/, 'sslrootcert=@ca.pem', { user })
      await connects('sslrootcert=@ca.pem&sslcert=@client.pem&sslkey=@client.key', { user })
      await connects('sslcert=@ca.pem&sslidentity=@client.p12&sslpassword=words', { user })
    })
  })

  describe('with a MySQL that made its own certificate, as it does by default', () => {
    const { connects, fails } = attempts(usual('MySQL'))

    it.each(['', 'ssl-mode=DISABLED', 'ssl-mode=REQUIRED'])('"%s" connects', (query) =>
      connects(query),
    )

    it('does not trust it unless told to', () =>
      fails(/ssl-ca=FILE.*ssl-mode=REQUIRED/, 'sslaccept=strict'))
  })

  describe.each(['MariaDB', 'MySQL'])('with a %s that has a private authority', (name) => {
    const database = useDatabase(() => openMysql(servers[name.toLowerCase()]))
    const { connects, fails, refuses } = attempts(database)
    const secured = { user: 'secured' }

    beforeAll(async () => {
      await database.runAll(
        'CREATE USER secured@localhost REQUIRE SSL',
        'CREATE USER certified@localhost REQUIRE X509',
        'GRANT SELECT ON *.* TO secured@localhost, certified@localhost',
      )
      await fails(/Access denied/, '', secured)
    })

    it.each([
      ...[
        'ssl-mode=REQUIRED',
        'ssl-mode=PREFERRED',
        'sslaccept=accept_invalid_certs',
        'tls=skip-verify',
      ],
      ...['useSSL=true&verifyServerCertificate=false', 'ssl={"rejectUnauthorized":false}'],
      ...['ssl-mode=VERIFY_IDENTITY&ssl-ca=@ca.pem', 'sslaccept=strict&sslcert=@ca.pem'],
    ])('%s encrypts', (query) => connects(query, secured))

    it.each(['sslaccept=strict', 'ssl=true', 'tls=true', 'ssl={"rejectUnauthorized":true}'])(
      '%s does not trust it, and says what to add',
      (query) => fails(/ssl-ca=FILE.*ssl-mode=REQUIRED/, query),
    )

    it("checks the server's name unless told not to", async () => {
      const host = 'localhost'
      await fails(/the right file/, 'ssl-mode=REQUIRED&ssl-ca=@other.pem', { host })
      await fails(/VERIFY_CA/, 'ssl-mode=VERIFY_IDENTITY&ssl-ca=@ca.pem', { host })
      await connects('ssl-mode=VERIFY_CA&ssl-ca=@ca.pem', { host })
    })

    it("presents a client's certificate", async () => {
      const user = 'certified'
      await fails(/Access denied/, 'ssl-ca=@ca.pem', { user })
      await refuses(/go together/, 'ssl-ca=@ca.pem&ssl-cert=@client.pem', { user })
      await connects('ssl-ca=@ca.pem&ssl-cert=@client.pem&ssl-key=@client.key', { user })
    })
  })
})
