// What the database commands read gives the right value or an EversealError, and shows no secret.
import { deepStrictEqual, ok, strictEqual } from 'node:assert/strict'
import { readFileSync, writeFileSync } from 'node:fs'
import Sqlite from 'better-sqlite3'
import { describe, expect, it } from 'vitest'
import { sign } from '../../src/auth/index.js'
import { walkOptions } from '../../src/cli/database/options.js'
import { parseEnvFile } from '../../src/cli/env-file.js'
import { readWhereFlags } from '../../src/cli/flag-values.js'
import { readPaths } from '../../src/columns/document.js'
import { createKeyring, EversealError, encryptSync } from '../../src/index.js'
import { defineColumns, migrate, plan, scan } from '../../src/jobs/index.js'
import { readJournal } from '../../src/jobs/migrate/journal.js'
import { Tracer } from '../../src/jobs/retire/traces.js'
import { findLeaves } from '../../src/jobs/shared/pieces.js'
import { doorOf } from '../../src/keyring/door.js'
import { readMysqlUrl } from '../../src/stores/mysql/connect.js'
import { readPostgresUrl } from '../../src/stores/postgres/connect.js'
import { sourceOf, tokensOf } from '../../src/stores/sql/scanner.js'
import { formulaOf } from '../../src/stores/sql/schema.js'
import { keyring, old, times } from '../db/support.js'
import { folderWith } from '../support/folder.js'
import { always, fuzz, mutateBytes, mutateText, mutateTree, randomFrom } from './mutate.js'

const SECRET = 'hunter2hunter2'

const some = (random, most, make) => times(1 + random.below(most), () => make(random))

describe('a database URL', () => {
  const OTHERS = ['schema=a', 'connect_timeout=5', 'pool_timeout=1', 'charset=utf8', 'x=1', '']
  it.each([
    [
      readPostgresUrl,
      'postgres',
      ['sslmode=verify-full', 'ssl=true&sslaccept=strict'],
      ['sslmode=disable', 'ssl=0', 'ssl=no-verify', 'uselibpqcompat=true', `password=${SECRET}`],
    ],
    [
      readMysqlUrl,
      'mysql',
      ['ssl-mode=VERIFY_IDENTITY', 'tls=true', 'ssl={"verifyIdentity":true}'],
      ['useSSL=false', 'tls=preferred', 'sslMode=required', `ssl={"passphrase":"${SECRET}"}`],
    ],
  ])('never loses a demand for TLS: %#', (read, scheme, demands, rivals) => {
    const parameter = (random) => {
      const text = random.pick([...OTHERS, ...rivals])
      return random.below(3) ? text : mutateText(random, text)
    }
    function generate(random) {
      const query = some(random, 3, parameter)
      query.splice(random.below(query.length + 1), 0, random.pick(demands))
      return `${scheme}://app:${SECRET}@db.invalid/shop?${query.join('&')}`
    }
    return fuzz(scheme, 1500, generate, async (url) => {
      const { tls } = await read(url).catch((error) => {
        // A parameter's name is shown, and a mutation can make one of anything.
        const isName = new RegExp(`[?&][^=&]*${SECRET}`).test(url)
        ok(isName || !error.message.includes(SECRET))
        throw error
      })
      deepStrictEqual([tls.encrypt, tls.check], [true, 'host'])
    })
  })
})

describe('an .env file', () => {
  const spellings = [
    (value) => (/^[\w:/@=-]*$/.test(value) ? value : `'${value}'`),
    (value) => `'${value}'`,
    (value) => (/[$"\\]/.test(value) ? `'${value}'` : `"${value.replaceAll('\n', '\\n')}"`),
  ]
  const PIECES = [...'ab1=:/@-# $"\\\né', '\u2028', SECRET, '\nB=2']
  function generate(random) {
    const value = () => some(random, 5, () => random.pick(PIECES)).join('')
    const values = times(3, (i) => [`V${i}`, value()])
    const line = ([name, value]) =>
      `${random.pick(['', 'export ', '  ', '# note\n', '\n \n'])}${name}=${random.pick(spellings)(value)}${random.pick(['', ' ', " # it's"])}`
    return [
      values,
      values
        .map(line)
        .join('\n')
        .replaceAll('\n', random.pick(['\n', '\r\n'])),
    ]
  }

  it('gives each value as it was written', () =>
    always('env', 1000, generate, ([values, file]) =>
      deepStrictEqual([...parseEnvFile(file, {})], values),
    ))

  it('quotes no value in a doubt', () => {
    const damaged = (random) => mutateText(random, `A=$${SECRET}\n${generate(random)[1]}`)
    always('damaged env', 2000, damaged, (file) => {
      for (const value of parseEnvFile(file, {}).values()) ok(!value.problem?.includes(SECRET))
    })
  })

  it.each([
    ['doubles', times(60, (i) => `V${i}=$V${i + 1}$V${i + 1}`).concat('V60=x')],
    ['goes deep', times(20_000, (i) => `V${i}=$V${i + 1}`).concat('V20000=x')],
  ])('doubts a chain of references that %s', (_, lines) => {
    expect(parseEnvFile(lines.join('\n'), {}).get('V0')).toHaveProperty('problem')
  })

  it('does not cut a value at a Unicode line separator', () => {
    expect(parseEnvFile('A=one\u2028two', {}).get('A')).toBe('one\u2028two')
  })
})

function tableOfSix() {
  const db = new Sqlite(':memory:')
  db.exec('CREATE TABLE t (id integer PRIMARY KEY, tenant integer, v text)')
  for (const id of times(6, (i) => i + 1))
    db.prepare('INSERT INTO t VALUES (?, ?, ?)').run(id, id % 3, SECRET)
  return { db, columns: defineColumns(keyring, { t: { v: {} } }) }
}

it('a damaged journal gives only the batches that were written', async () => {
  const path = folderWith().path('journal')
  await migrate({ ...tableOfSix(), journal: path, batchSize: 2 })
  const original = readFileSync(path)
  async function read() {
    const records = []
    for await (const record of readJournal(path, doorOf(keyring))) records.push(record)
    return records
  }
  const written = (await read()).map((batch) => JSON.stringify(batch))
  expect(written).toHaveLength(3)
  await fuzz(
    'journal',
    200,
    (random) => mutateBytes(random, original),
    async (bytes) => {
      writeFileSync(path, bytes)
      for (const record of await read()) {
        if (record instanceof EversealError) ok(!record.message.includes(SECRET))
        else ok(record === 'unfinished' || written.includes(JSON.stringify(record)))
      }
    },
  )
})

describe('a part of a table', () => {
  const job = tableOfSix()
  const rowsOf = async (options) => (await scan({ ...job, ...options })).columns[0]?.rows

  it('by --where has the rows with that value', () => {
    const generate = (random) => mutateText(random, random.pick(['tenant=1', 't.tenant=2']))
    return fuzz('where', 300, generate, async (flag) => {
      const rows = await rowsOf(readWhereFlags([flag], ['t']))
      const value = /^(?:t\.)?tenant=(.+)$/s.exec(flag)?.[1]
      strictEqual(rows, [0, 1, 2].includes(Number(value)) ? 2 : 0)
    })
  })

  it('by a range has the rows between its keys', () => {
    const range = { table: 't', after: [{ integer: '2' }], through: [{ integer: '5' }] }
    const boundOf = (key, otherwise) => (key ? Number(key[0].integer) : otherwise)
    return fuzz(
      'range',
      300,
      (random) => mutateTree(random, range),
      async (given) => {
        const rows = await rowsOf({ range: given })
        const [after, through] = [boundOf(given?.after, 0), boundOf(given?.through, 6)]
        // SQLite takes text for a key too, and has its own order for that.
        if (Number.isNaN(after + through)) return
        strictEqual(rows, times(6, (i) => i + 1).filter((id) => id > after && id <= through).length)
      },
    )
  })

  it('by --shard is the one that was typed', () =>
    fuzz(
      'shard',
      500,
      (random) => mutateText(random, '13/64'),
      (text) => {
        const { index, count } = walkOptions({ shard: text }).shard
        deepStrictEqual([index, count, true], [...text.split('/').map(Number), index < count])
      },
    ))
})

describe('the SQL of a catalogue', () => {
  const NAMES = ['a', 'b c', 'd"e', 'f`g', "h'(", 'é']
  const quote = (text, mark) => `${mark}${text.replaceAll(mark, mark + mark)}${mark}`
  function expression(random, mark, used, depth = 0) {
    const inner = () => expression(random, mark, used, depth + 1)
    const name = random.pick(NAMES)
    const forms = [
      () => used.add(name) && quote(name, mark),
      () => quote(`${name}) --`, "'"),
      () => `length(${inner()})`,
      () => `(${inner()} <> ${inner()})`,
      () => `CAST(${inner()} AS a)`,
    ]
    return random.pick(depth < 4 ? forms : forms.slice(0, 2))()
  }
  function generate(random) {
    const [syntax, used] = [random.pick(['postgres', 'mysql', 'sqlite']), new Set()]
    const sql = expression(random, syntax === 'mysql' ? '`' : '"', used)
    return { syntax, sql, used: NAMES.filter((name) => used.has(name)) }
  }

  it('names the columns that it uses, and no others', () =>
    always('formula', 2000, generate, ({ syntax, sql, used }) =>
      deepStrictEqual(formulaOf(sql, syntax, NAMES).columns, used),
    ))

  it('is read to its end, however damaged', () => {
    const damaged = (random) => {
      const { syntax, sql } = generate(random)
      return [mutateText(random, sql), syntax]
    }
    always('damaged sql', 2000, damaged, ([sql, syntax]) => {
      strictEqual(typeof sourceOf(tokensOf(sql, syntax)), 'string')
      ok(formulaOf(sql, syntax, NAMES).columns.every((name) => NAMES.includes(name)))
    })
  })

  it('lets plan foretell whether SQLite takes the envelopes', async () => {
    const random = randomFrom('plan')
    const TYPES = ['', 'text', 'varchar (9)', 'decimal(4, 2)', '"a, b"', 'text /* ) */', 'int']
    const CHECKS = [
      'length([v]) < 9',
      "`v` <> 'a)'",
      "v NOT LIKE '--%'",
      'id > 0 -- (v\n',
      "v < '9'",
    ]
    const columns = defineColumns(keyring, { t: { v: {} } })
    for (let run = 0; run < 30 * Number(process.env.FUZZ_SCALE ?? 1); run++) {
      const check = `${random.pick([' ', ', ', ', CONSTRAINT "c(" '])}CHECK (${random.pick(CHECKS)})`
      const sql = `CREATE TABLE "t" /* ( */ (id integer PRIMARY KEY, v ${random.pick(TYPES)}${check})`
      const db = new Sqlite(':memory:').exec(sql)
      db.prepare('INSERT INTO t VALUES (1, ?)').run('1')
      const { ready } = await plan({ db, columns })
      const { failed } = await migrate({ db, columns, journal: folderWith().path('journal') })
      expect(ready, sql).toBe(failed === 0)
      db.close()
    }
  })
})

it('the leaves of a document include all that JSON.parse finds', () => {
  const paths = readPaths(['a.*.s'], 'paths')
  const original = '{"x":[1e3,"]}\\""], "a" : [{"s":"one"},{"t":{},"\\u0073":[2,{"s":null}]},null]}'
  return fuzz(
    'leaves',
    3000,
    (random) => mutateText(random, original),
    (json) => {
      const found = findLeaves(json, paths).map(({ start, end }) => json.slice(start, end))
      const { a } = JSON.parse(json) ?? {}
      const leaves = Object.values(typeof a === 'object' ? (a ?? {}) : {}).map((one) => one?.s)
      // A name that is repeated counts each time, where JSON.parse keeps the last.
      const values = found.map((leaf) => JSON.stringify(JSON.parse(leaf)))
      ok(leaves.every((leaf) => leaf == null || values.includes(JSON.stringify(leaf))))
    },
  )
})

describe('the search for a key', () => {
  const hex = (byte) => byte.toString(16).padStart(2, '0')
  const each = (spell) => (bytes) => [...bytes].map(spell).join('')
  const isPrintable = (byte) =>
    byte > 32 && byte < 127 && !"=\\'".includes(String.fromCharCode(byte))
  const escaping = (spell) =>
    each((one) => (isPrintable(one) ? String.fromCharCode(one) : spell(one)))
  const envelope = Buffer.from(encryptSync('x', old, { output: 'bytes' }))
  const FORMS = [
    envelope,
    ...['base64url', 'base64', 'hex'].map((encoding) => envelope.toString(encoding)),
    envelope.toString('base64').replace(/.{7}/g, '$&\r\n'),
    sign(createKeyring({ keys: [old] }), 'x'),
  ].map((form) => Buffer.from(form))
  /** All that docs/rotation.md promises. */
  const SPELLINGS = {
    plain: (bytes) => bytes,
    json: (bytes) => JSON.stringify(bytes.toString('latin1')),
    xml: each((byte) => `&#${byte};`),
    url: each((byte) => `%${hex(byte)}`),
    mail: (bytes) =>
      escaping((byte) => `=${hex(byte).toUpperCase()}`)(bytes).replace(
        /.{70}(?=[^=]{2})/g,
        '$&=\r\n',
      ),
    escapes: each((byte) => `\\x${hex(byte)}`),
    python: escaping((byte) => `\\x${hex(byte)}`),
    buffer: (bytes) => JSON.stringify(bytes),
    signed: (bytes) => JSON.stringify([...new Int8Array(bytes)], null, 2),
    typed: (bytes) => JSON.stringify(new Uint8Array(bytes)),
    base64: (bytes) => bytes.toString('base64'),
    hex: (bytes) => bytes.toString('hex'),
  }
  const idsIn = (cell) => [...new Tracer().tracesIn(Buffer.from(cell))].map(({ keyId }) => keyId)

  it('finds each form in each spelling, amid anything', () => {
    const generate = (random) => {
      const noise = () => random.bytes(random.below(12)).toString('base64')
      const names = [
        random.pick(Object.keys(SPELLINGS)),
        random.pick(['plain', 'buffer', 'base64']),
      ]
      return { form: random.below(FORMS.length), names, around: times(4, noise) }
    }
    always('traces', 1000, generate, ({ form, names, around: [a, b, c, d] }) => {
      const amid = (before, cell, after) =>
        Buffer.concat([before, ' ', cell, ' ', after].map((part) => Buffer.from(part)))
      const inner = amid(c, SPELLINGS[names[0]](amid(a, FORMS[form], b)), d)
      ok(idsIn(SPELLINGS[names[1]](inner)).includes('old'))
    })
  })

  it('finds text in UTF-16, and in a list of its bytes', () => {
    for (const form of FORMS.slice(1)) {
      const wide = Buffer.from(form.toString(), 'utf16le')
      for (const cell of [wide, JSON.stringify(wide)]) expect(idsIn(cell)).toContain('old')
    }
  })

  it('lays nothing to a key that is not there', () => {
    const generate = (random) =>
      mutateText(random, random.pick(Object.values(SPELLINGS))(random.pick(FORMS)))
    always('damaged traces', 500, generate, (cell) => ok(!idsIn(cell).includes('new')))
  })
})
