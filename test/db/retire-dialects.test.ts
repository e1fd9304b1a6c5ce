// Where each database can keep an envelope, and how each can keep it out of sight.
import { randomUUID } from 'node:crypto'
import { PGlite } from '@electric-sql/pglite'
import { describe, expect, it, onTestFinished } from 'vitest'
import { encryptSync } from '../../src/index.js'
import { defineColumns } from '../../src/jobs/index.js'
import { DATABASES, HAS_SERVERS, openMysql, startServers } from '../support/databases.js'
import { needsOf, openShop, PROVED, stray, unseenOf } from './retire-support.js'
import { keyring, old, times } from './support.js'

const opener = (wanted) => DATABASES.find(({ name }) => name === wanted)?.open
const hex = () => Buffer.from(encryptSync('x', old, { output: 'bytes' })).toString('hex')
const uniqueName = () => `everseal_${randomUUID().slice(0, 8)}`
const asUser = (url, user) => url.replace(/\/\/\w+@/, `//${user}@`)
const once = (...places) => places.map((place) => `${place} envelope 1`).sort()

describe.each(DATABASES.filter(({ family }) => family === 'postgres'))('$name', ({ open }) => {
  it('searches every type that could hold text', async () => {
    const { runAll, retire, connection: db } = await openShop(open)
    const wrapped = `E'${stray().replace(/.{5}/g, '$&\\n')}'`
    const cells = {
      'char(200)': `'${stray()}'`,
      citext: `'${stray()}'`,
      json: `to_json(${wrapped}::text)`,
      jsonb: `jsonb_build_object(${wrapped}, 1)`,
      xml: `xmlelement(name a, xmlattributes(${wrapped} AS b))`,
      'text[][]': `ARRAY[['a'], [${wrapped}]]`,
      'bytea[]': `ARRAY['\\x00${hex()}'::bytea]`,
      'integer[]': `'{${[...Buffer.from(hex(), 'hex')]}}'`,
      varbit: `X'${hex()}'`,
      tsvector: `'${hex()}'`,
      blob: `'\\x${hex()}'`,
      'pair[]': `ARRAY[(1, to_jsonb(${wrapped}::text), NULL)::pair]`,
      pair: `(NULL, NULL, '\\x${hex()}')`,
      span: `span('${stray()}', NULL)`,
      'public.int4': `ROW('${stray()}')`,
    }
    await runAll(
      'CREATE EXTENSION citext',
      'CREATE DOMAIN inner_blob AS bytea',
      'CREATE DOMAIN blob AS inner_blob',
      'CREATE TYPE pair AS (n integer, j jsonb, b bytea)',
      'CREATE TYPE span AS RANGE (subtype = text)',
      'CREATE TYPE public.int4 AS (v text)',
      "CREATE FUNCTION masked(pair) RETURNS text RETURN '***'",
      'CREATE CAST (pair AS text) WITH FUNCTION masked',
      `CREATE TABLE odd (${Object.keys(cells).map((type) => `"${type}" ${type}`)})`,
      `INSERT INTO odd VALUES (${Object.values(cells)})`,
      'INSERT INTO odd DEFAULT VALUES',
      "SET bytea_output = 'escape'",
    )
    expect(needsOf(await retire({ db }))).toEqual(
      once(...Object.keys(cells).map((type) => `odd.${type}`)),
    )
  })

  it('searches every kind of relation, in every schema', async () => {
    const { runAll, retire } = await openShop(open)
    await runAll(
      'CREATE SCHEMA "Other One"',
      `CREATE TABLE "Other One".users AS SELECT '${stray()}' AS ssn`,
      `CREATE UNLOGGED TABLE "a""b" AS SELECT '${stray()}' AS "c""d"`,
      `CREATE MATERIALIZED VIEW kept AS SELECT '${stray()}' AS v`,
      'CREATE VIEW seen AS SELECT * FROM kept',
      'CREATE TABLE parent (v text)',
      'CREATE TABLE child (own text) INHERITS (parent)',
      `INSERT INTO child VALUES ('${stray()}', '${stray()}')`,
      'CREATE TABLE whole (id integer PRIMARY KEY, ssn text, v text) PARTITION BY RANGE (id)',
      'CREATE TABLE part PARTITION OF whole DEFAULT',
      `INSERT INTO whole VALUES (1, '${encryptSync('x', old, { context: 'whole.ssn' })}', '${stray()}')`,
      'SELECT lo_create(0) FROM generate_series(1, 120)',
      `SELECT lo_put(lo_create(0), ${2 ** 23 - 5}, '\\x${hex()}')`,
    )
    const columns = defineColumns(keyring, { users: { ssn: {} }, whole: { ssn: {} } })
    const found = await retire({ columns })
    expect(needsOf(found)).toEqual([
      ...once(
        'users.ssn',
        'a"b.c"d',
        'kept.v',
        'child.v',
        'child.own',
        'part.v',
        'pg_largeobject.data',
      ),
      'whole.ssn value 1',
    ])
    expect(found.needs.find(({ table }) => table === 'users').schema).toBe('Other One')
  })

  it('cannot see into a foreign table, or a view that is not populated', async () => {
    const { runAll, retire } = await openShop(open)
    await runAll(
      'CREATE FOREIGN DATA WRAPPER nothing',
      'CREATE SERVER nowhere FOREIGN DATA WRAPPER nothing',
      'CREATE FOREIGN TABLE far (v text) SERVER nowhere',
      "CREATE MATERIALIZED VIEW unfilled AS SELECT 'x' AS v WITH NO DATA",
    )
    expect(unseenOf(await retire())).toEqual(['FOREIGN_TABLE far', 'UNPOPULATED unfilled'])
  })
})

it('cannot see what a prepared transaction has written', async () => {
  const { connection, runAll, retire } = await openShop(async () => {
    const startParams = [...PGlite.defaultStartParams, '-c', 'max_prepared_transactions=1']
    const db = await PGlite.create({ startParams })
    return { connection: db, run: (sql) => db.query(sql), close: () => db.close() }
  })
  await runAll('CREATE TABLE notes (v text)')
  await connection.exec(`BEGIN; INSERT INTO notes VALUES ('${stray()}'); PREPARE TRANSACTION 'p'`)
  expect(unseenOf(await retire({ transactionTimeoutMs: 0 }))).toEqual(['PREPARED_TRANSACTION'])
})

describe.skipIf(!HAS_SERVERS)('a PostgreSQL server', () => {
  const open = opener('PostgreSQL')

  it('proves nothing to a role that cannot see everything', async () => {
    const { run, runAll, retire, url } = await openShop(open)
    const role = uniqueName()
    await runAll(
      `CREATE ROLE ${role} LOGIN`,
      'CREATE SCHEMA shut',
      ...['denied', 'partly', 'filtered', 'shut.away'].map(
        (name) => `CREATE TABLE ${name} (n integer, v text)`,
      ),
      'CREATE TABLE numbers (n integer)',
      'ALTER TABLE filtered ENABLE ROW LEVEL SECURITY',
      `GRANT SELECT ON users, filtered, shut.away TO ${role}`,
      `GRANT SELECT (n) ON partly TO ${role}`,
      "SELECT lo_from_bytea(4242, 'x')",
    )
    const db = asUser(url, role)
    expect(unseenOf(await retire({ db }))).toEqual([
      'NO_PERMISSION away',
      'NO_PERMISSION denied',
      'NO_PERMISSION partly',
      'READ_FAILED pg_largeobject',
      'ROW_SECURITY filtered',
    ])
    await runAll(
      `GRANT pg_read_all_data TO ${role}`,
      `ALTER ROLE ${role} BYPASSRLS`,
      `GRANT SELECT ON LARGE OBJECT 4242 TO ${role}`,
    )
    expect(await retire({ db })).toEqual(PROVED)
    await run(`INSERT INTO filtered VALUES (1, '${stray()}')`)
    expect(needsOf(await retire({ db }))).toEqual(once('filtered.v'))
  })

  it('searches hstore and its own temporary tables, but not those of others', async () => {
    const { runAll, retire, connect } = await openShop(open)
    const client = await connect()
    await runAll(
      'CREATE EXTENSION hstore',
      `CREATE TABLE pairs AS SELECT hstore('k', '${stray()}') AS v`,
    )
    await client.query(`CREATE TEMPORARY TABLE brief AS SELECT '${stray()}' AS v`)
    expect(needsOf(await retire({ db: client }))).toEqual(once('pairs.v', 'brief.v'))
    expect(unseenOf(await retire())).toEqual(['TEMPORARY_TABLE brief'])
    await client.end()
  })
})

describe.skipIf(!HAS_SERVERS).each(['MariaDB', 'MySQL'])('%s', (server) => {
  const [open, isMariaDb] = [opener(server), server === 'MariaDB']

  it('searches every type and character set, and the history of a table', async () => {
    const { runAll, retire } = await openShop(open)
    const cells = {
      json: `JSON_OBJECT('k', TO_BASE64(X'${hex()}'))`,
      'text CHARSET utf16': `'${stray()}'`,
      'text CHARSET utf32': `'${stray()}'`,
      'text CHARSET latin1': `X'${hex()}'`,
      'binary(200)': `X'${hex()}'`,
      [isMariaDb ? 'text COMPRESSED' : 'mediumtext']: `CONCAT(REPEAT('.', 999), '${stray()}')`,
      'text INVISIBLE': `'${stray()}'`,
    }
    const [names, label] = [Object.keys(cells).map((type) => `"${type}"`), stray()]
    await runAll(
      `CREATE TABLE odd (${Object.keys(cells).map((type) => `"${type}" ${type}`)})`,
      `INSERT INTO odd (${names}) VALUES (${Object.values(cells)})`,
      `CREATE TABLE "a\`?" (":b?" enum('${label}'))`,
      'INSERT INTO "a`?" VALUES (1)',
      `CREATE TABLE past (v text) ${isMariaDb ? 'WITH SYSTEM VERSIONING' : ''}`,
      `INSERT INTO past VALUES ('${stray()}')`,
      'CREATE VIEW seen AS SELECT * FROM odd',
    )
    if (isMariaDb) await runAll("UPDATE past SET v = ''", 'CREATE SEQUENCE counter')
    expect(needsOf(await retire())).toEqual(
      once(...Object.keys(cells).map((type) => `odd.${type}`), 'a`?.:b?', 'past.v'),
    )
  })

  it("searches the URL's database, and those that are declared", async () => {
    const [own, other] = [await openShop(open), await openShop(open)]
    const name = other.url.split('/').at(-1)
    await own.run(`CREATE TABLE here AS SELECT '${stray()}' AS v`)
    await other.run(`CREATE TABLE there AS SELECT '${stray()}' AS v`)
    expect(needsOf(await own.retire())).toEqual(once('here.v'))
    const columns = defineColumns(keyring, { [`${name}.users`]: { ssn: { label: 'users.ssn' } } })
    expect(needsOf(await own.retire({ columns }))).toEqual(once('here.v', 'there.v'))
  })

  it('proves nothing to a user who may not read the whole database', async () => {
    const { run, runAll, retire, url } = await openShop(open)
    const [name, role, database] = [uniqueName(), uniqueName(), url.split('/').at(-1)]
    const [user, db] = [`${name}@'127.0.0.1'`, asUser(url, name)]
    await runAll(`CREATE USER ${user}`, 'CREATE TABLE notes (n integer, v text)')
    if (!isMariaDb) await run(`GRANT REPLICATION CLIENT ON *.* TO ${user}`)
    for (const grant of ['SELECT ON users', 'SELECT (n) ON notes', `INSERT ON ${database}.*`]) {
      await run(`GRANT ${grant} TO ${user}`)
      expect(unseenOf(await retire({ db }))).toContain('NO_PERMISSION')
    }
    await runAll(
      `CREATE ROLE ${role}`,
      `GRANT SELECT ON ${database}.* TO ${role}`,
      `GRANT ${role} TO ${user}`,
    )
    expect(unseenOf(await retire({ db }))).toContain('NO_PERMISSION')
    await run(`SET DEFAULT ROLE ${role} ${isMariaDb ? 'FOR' : 'TO'} ${user}`)
    expect(await retire({ db })).toEqual(PROVED)
  })

  it('cannot see a table without snapshots, or one behind a temporary table', async () => {
    const { runAll, retire, connect } = await openShop(open)
    const db = await connect()
    await runAll(
      'CREATE TABLE loose (v text) ENGINE = MyISAM',
      'CREATE TABLE numbers (n integer) ENGINE = MyISAM',
      `CREATE TABLE behind AS SELECT '${stray()}' AS v`,
    )
    await db.query('CREATE TEMPORARY TABLE behind (v text)')
    expect(unseenOf(await retire({ db }))).toEqual(['NO_SNAPSHOT loose', 'READ_FAILED behind'])
    await db.end()
  })

  it('fails, and does not hang, if the connection is lost in mid-table', async () => {
    const { run, retire, dropOtherConnections } = await openShop(open)
    const some = `(${times(40, (i) => `SELECT ${i}`).join(' UNION ')})`
    await run(
      `CREATE TABLE notes AS SELECT REPEAT('.', 1000) AS v FROM ${some} a, ${some} b, ${some} c`,
    )
    let dropping = null
    function onProgress({ table }) {
      if (table === 'notes') dropping ??= dropOtherConnections()
    }
    await expect(retire({ onProgress, rowsPerSecond: 20_000 })).rejects.toMatchObject({
      code: 'DATABASE_ERROR',
    })
    await dropping
  })

  it("sees past the server's limits, but proves nothing on a read-only one", async () => {
    const servers = await startServers({ SERVERS: server.toLowerCase() })
    onTestFinished(servers.stop)
    const { runAll, retire } = await openShop(() => openMysql(servers[server.toLowerCase()]))
    await runAll(
      'CREATE TABLE big (t longtext, b longblob)',
      `INSERT INTO big SELECT v, v FROM (SELECT CONCAT(REPEAT('.', 3000000), '${stray()}') AS v) AS one`,
      'CREATE TABLE many (a integer, b integer, c integer, d integer, e integer, v text)',
      `INSERT INTO many (v) VALUES ${times(9, () => "('')")}, ('${stray()}')`,
      'SET GLOBAL max_allowed_packet = 1048576, GLOBAL sql_select_limit = 4',
    )
    expect(needsOf(await retire())).toEqual(once('big.t', 'big.b', 'many.v'))
    await runAll('DROP TABLE big, many', 'SET GLOBAL read_only = ON')
    expect(unseenOf(await retire())).toEqual(['REPLICA'])
  }, 120_000)
})

describe('SQLite', () => {
  const open = opener('SQLite')

  it('searches columns of any type, in tables of any kind', async () => {
    const { runAll, retire, connection: db } = await openShop(open)
    const numbers = 'WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 2500)'
    await runAll(
      "CREATE TABLE loose (untyped, n integer, rowid, j, made AS (unhex(replace(n, 'z', ''))))",
      `INSERT INTO loose VALUES (X'${hex()}', '${hex()}z', '${stray()}', jsonb('["${stray()}"]'))`,
      'CREATE TABLE keyed (a, b text, v, PRIMARY KEY (a DESC, b COLLATE NOCASE)) WITHOUT ROWID',
      `${numbers} INSERT INTO keyed SELECT iif(i % 2, i % 7, X'00'), char(65 + i % 2 * 32) || i, iif(i = 2498, '${stray()}', i) FROM n`,
      'CREATE VIRTUAL TABLE words USING fts5(v)',
      `INSERT INTO words VALUES ('${stray()}')`,
      "ATTACH ':memory:' AS more",
      `CREATE TABLE more.beside AS SELECT '${stray()}' AS v`,
      `CREATE TEMPORARY TABLE brief AS SELECT '${stray()}' AS v`,
    )
    const inFile = ['untyped', 'n', 'rowid', 'j', 'made'].map((column) => `loose.${column}`)
    inFile.push('keyed.v', 'words.v', 'words_content.c0')
    expect(needsOf(await retire())).toEqual(once(...inFile))
    expect(needsOf(await retire({ db }))).toEqual(once(...inFile, 'beside.v', 'brief.v'))
  })

  it('finds an envelope that is kept as a list of bytes in JSONB', async () => {
    const { run, retire } = await openShop(open)
    const [binary, text] = [Buffer.from(stray(), 'base64url'), Buffer.from(stray())]
    const lists = [
      binary,
      text,
      new Uint8Array(binary),
      [...new Int8Array(binary)],
      { deep: [[...text]] },
    ]
    await run('CREATE TABLE notes (v blob)')
    for (const list of lists)
      await run('INSERT INTO notes VALUES (jsonb(?))', [JSON.stringify(list)])
    expect(needsOf(await retire())).toEqual([`notes.v envelope ${lists.length}`])
  })

  it('searches a database that is kept in UTF-16', async () => {
    const { run, retire } = await openShop(async () => {
      const database = await open()
      await database.run("PRAGMA encoding = 'UTF-16be'")
      return database
    })
    await run(`CREATE TABLE notes AS SELECT json_quote('${stray().replace(/.{5}/g, '$&\n')}') AS v`)
    expect(await run('PRAGMA encoding')).toEqual([{ encoding: 'UTF-16be' }])
    expect(needsOf(await retire())).toEqual(once('notes.v'))
  })

  it('cannot see a virtual table without its module, or rows that it cannot page by', async () => {
    const { runAll, retire, connection } = await openShop(open)
    connection.table('own', () => ({ columns: ['v'], *rows() {} }))
    await runAll(
      'CREATE VIRTUAL TABLE strange USING own',
      'CREATE TABLE masked (rowid, _rowid_, OID)',
      'CREATE TABLE garbled (v text PRIMARY KEY) WITHOUT ROWID',
      "INSERT INTO garbled VALUES (CAST(x'fe' AS text)), (CAST(x'ff' AS text))",
    )
    expect(unseenOf(await retire())).toEqual(
      ['garbled', 'masked', 'strange'].map((table) => `READ_FAILED ${table}`),
    )
  })
})
