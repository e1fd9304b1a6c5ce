// What fields and adapters parse: stored text, documents, Prisma's schema, and SQL.
import { expect, test } from 'vitest'
import { readPaths } from '../../src/columns/document.js'
import { createKeyring, generateKey } from '../../src/index.js'
import { defineColumns } from '../../src/jobs/index.js'
import { findLeaves } from '../../src/jobs/shared/pieces.js'
import { legacyReader } from '../../src/legacy/index.js'
import { TableGuard } from '../../src/orm/guard.js'
import { readSchema } from '../../src/orm/prisma/schema.js'
import { checkQuerySql, misusedColumn, namedTable, positionsIn } from '../../src/orm/sql-text.js'
import { fuzz, mutateText } from './mutate.js'

const keyring = createKeyring({ keys: [generateKey()] })
const fieldWith = (options) => defineColumns(keyring, { t: { c: options } }).t.c
const SECRET = 'hunter2'
const some = (random, most, make) => Array.from({ length: random.below(most + 1) }, make)

/** Runs `work`, and checks that what it throws does not quote the secret. */
function quietly(work) {
  try {
    return work()
  } catch (error) {
    expect(error.message).not.toContain(SECRET)
    throw error
  }
}

const STORED = {
  integer: ['-42', '9007199254740991', '+7.00'],
  number: ['1.5e300', '-0.25', 'NaN'],
  boolean: ['true', 'F', '1'],
  date: [
    '2024-02-29',
    '1815-12-10 23:59:59.123456+05:30',
    '9999-12-31T23:30Z',
    '0000-01-01 00:30+00',
  ],
  json: [`{"a":["${SECRET}",1e3,null]}`, '"text"', '[1e308]'],
}

test.each(Object.keys(STORED))('a plaintext %s is refused, or keeps its value', (type) => {
  const legacy = [legacyReader('plaintext', { allowUnauthenticated: true })]
  const field = fieldWith({ type, legacy, ...(type !== 'json' && { deterministic: true }) })
  const generate = (random) => {
    const text = random.pick(STORED[type])
    return random.below(2)
      ? mutateText(random, text)
      : text.replace(/\d/g, (digit) => (random.below(8) ? digit : random.below(10)))
  }
  return fuzz(type, 400, generate, (text) => {
    const value = quietly(() => field.decryptSync(text))
    if (type === 'integer' || type === 'number') expect(value + 0).toBe(Number(text) + 0)
    if (type === 'json') expect(value).toEqual(JSON.parse(text))
    const again = field.decryptSync(field.encryptSync(value))
    expect(JSON.stringify(again)).toBe(JSON.stringify(value))
  })
})

test.each(['trim', 'lowercase', 'digits', 'numerals'])(
  '%s gives one token to the spellings of a text',
  (normalize) => {
    const { token } = fieldWith({ indexes: { i: { normalize } } }).indexes.i
    const pieces = [
      SECRET,
      ' ',
      'É',
      'e\u0301',
      'İ',
      '٤٢',
      '𝟗',
      '７',
      '\ud800',
      '\u0301'.repeat(200),
      '-',
    ]
    const generate = (random) => some(random, 5, () => random.pick(pieces)).join('')
    const attempt = (text) => {
      const expected = quietly(() => token(text))
      expect(expected).toMatch(/^[\da-f]{64}$/)
      expect(token(`\t${text} `)).toBe(expected)
      if (normalize === 'lowercase') expect(token(text.toLowerCase())).toBe(expected)
      if (normalize === 'numerals')
        expect(token(text.replaceAll('٤٢', '42').replaceAll('𝟗', '9').replaceAll('７', '7'))).toBe(
          expected,
        )
      expect(token(`${text}1`)).not.toBe(expected)
    }
    return fuzz(normalize, 200, (random) => (random.below(20) ? generate(random) : {}), attempt)
  },
)

const NAMES = ['a', 'b', '0', 'a.b', '__proto__', 'x/~y', '']

function documentFrom(random, depth) {
  const child = () =>
    depth > 0 && random.below(3)
      ? documentFrom(random, depth - 1)
      : random.pick([SECRET, 5, null, `["${SECRET}"]`])
  if (!random.below(5)) return some(random, 2, child)
  return Object.fromEntries(some(random, 4, () => [random.pick(NAMES), child()]))
}

function valuesAt(node, [name, ...rest]) {
  if (node === null) return []
  if (name === undefined) return [node]
  const entries = typeof node === 'object' ? Object.entries(node) : []
  return entries.flatMap(([key, value]) =>
    name === '*' || name === key ? valuesAt(value, rest) : [],
  )
}

test('a document is refused, or has an envelope at every path and comes back whole', () => {
  const path = (random) =>
    [0, ...some(random, 2, () => 0)]
      .map(() => random.pick(['a', 'b', '*', '*', '0', '__proto__']))
      .join('.')
  const generate = (random) => ({
    paths: [path(random), ...some(random, 1, () => mutateText(random, path(random)))],
    document: documentFrom(random, 3),
  })
  return fuzz('documents', 600, generate, ({ paths, document }) => {
    const field = fieldWith({ paths })
    const text = JSON.stringify(document)
    const stored = JSON.stringify(quietly(() => field.encryptSync(document)))
    const sealed = paths.flatMap((one) => valuesAt(JSON.parse(stored), one.split('.')))
    for (const leaf of sealed) expect(leaf).toMatch(/^EVSL/)
    expect(findLeaves(stored, readPaths(paths, 'paths'))).toHaveLength(new Set(sealed).size)
    expect(JSON.stringify(field.decryptSync(stored))).toBe(text)
    expect(JSON.stringify(document)).toBe(text)
  })
})

/** A model in the spellings that Prisma accepts, and what is true of its fields. */
function modelFrom(random) {
  const gap = () => random.pick(['', '', ' ', '\t'])
  const spaced = (text) => text.replace(/@@|[@()[\],:]/g, (mark) => `${gap()}${mark}${gap()}`)
  const decoy = () => random.pick(['@id', '@unique', '@default(1)', '@@unique([a])', 'model X {'])
  const comment = () => random.pick(['', '', ` // ${decoy()} "`, ` /* ${decoy()} */`])
  const fields = ['a', 'model', 'größe', 'fields'].map((name) => {
    const [isList, hasDefault, isKey, isUnique] = [0, 1, 2, 3].map(() => !random.below(3))
    const mysqlType = random.pick(['varchar(191)', 'VarChar(90)', 'Text'])
    return { name, isList, hasDefault, isKey, isUnique, mysqlType }
  })
  const lines = fields.flatMap(({ name, isList, hasDefault, isKey, isUnique, mysqlType }) => {
    const list = () =>
      spaced(random.pick([name, `[${name}]`, `[other(sort:Desc),${name}(length:9)]`]))
    const [own, others] = [[`${name} String${isList ? spaced('[]') : random.pick(['', '?'])}`], []]
    const declare = (kind) => {
      if (random.below(2)) return own.push(spaced(`@${kind}`))
      others.push(
        `${spaced(`@@${kind}(`)}${random.pick(['', 'fields: ', `name: "]${name}", fields: `])}${list()})`,
      )
    }
    if (hasDefault) own.push(`${spaced('@default(')}"// \\" /*")`)
    if (isUnique) declare('unique')
    if (isKey && random.below(2)) declare('id')
    else if (isKey)
      others.push(`link Other? ${spaced('@relation(')}"x", fields: ${list()}, references: [id])`)
    if (mysqlType !== 'varchar(191)') own.push(spaced(`@db.${mysqlType}`))
    own.push(`@map("${decoy()}")`)
    const before = random.pick(['', '', `/* ${decoy()}\n${name} Int ${decoy()} */ `])
    return [before + own.join(' '), ...others].map((line) => line + comment())
  })
  const heading = random.pick(['model M {', 'enum E {\n a\n} model  M{', 'view M {'])
  return { fields, text: [heading, ...lines, '}'].join(random.pick(['\n', '\r\n'])) }
}

test("a Prisma schema is read rightly however it is spelt, and a damaged one doesn't crash", () => {
  const generate = (random) => {
    const { fields, text } = modelFrom(random)
    return { fields, text, damaged: mutateText(random, text) }
  }
  return fuzz('prisma', 300, generate, ({ fields, text, damaged }) => {
    const read = (inlineSchema) =>
      readSchema({
        _clientVersion: '7.0.0',
        _activeProvider: 'mysql',
        _engineConfig: { inlineSchema },
        _runtimeDataModel: {
          models: { M: { fields: fields.map(({ name }) => ({ name, type: 'String' })) } },
        },
      })
    expect(() => read(text)).not.toThrow()
    const [model] = read(text)
    const found = [...model.fields.values()].map((field) => ({
      ...field,
      isUnique: [...model.uniqueKeys.values()].flat().includes(field.name),
    }))
    expect(found).toMatchObject(fields)
    read(damaged)
  })
})

const { columns } = new TableGuard([
  { name: 'email', field: fieldWith({ indexes: { token: {} } }) },
  { name: 'token' },
])
const SCOPE = { tables: [namedTable(['users', 'u'], columns), namedTable(['posts'], [])] }
const HARMLESS = [
  "note = 'email'",
  "note = 'it''s email'",
  `note = '${SECRET} "'`,
  "/* email ' */ id = 1",
  "id = 1 -- email's\n",
  'posts.email = :email',
  'email IS NOT NULL',
  'COUNT( u."email" ) > 1',
  'count(users.*) > 1',
  'token IN ($1, $2)',
  'emails = email_sent',
  'email(id)',
  'id::email = 1',
  'EXISTS (SELECT * FROM users)',
  'id IN (SELECT id FROM (SELECT * FROM users) AS x)',
  'id * 2 = :...email',
]
const HARMFUL = [
  'email = ?',
  '"u"."email" LIKE ?',
  '`EMAIL`>1',
  'lower(public.users.email) IS NULL',
  'count(DISTINCT email) > 1',
  'u.token = posts.token',
  'id IN (SELECT x.email FROM users AS x)',
  'json_agg(u) IS NULL',
  'id IN (SELECT users.*)',
  'id IS DISTINCT FROM email',
  'extract(year FROM email) = 1',
  'EXISTS (SELECT email FROM users INTERSECT SELECT note FROM posts)',
]

test('SQL is refused if, and only if, it asks something of an encrypted column', () => {
  // Only one dialect reads each of these as it is meant, so they can hide a name from the other.
  const traps = [
    ["note = 'it\\'s'", "id = 1 # it's\n"],
    ["note = '\\'", "id = 1 --it's\n"],
  ]
  const generate = (random) => {
    const isHarmful = random.below(2) === 0
    const others = isHarmful ? [...HARMLESS, ...random.pick(traps)] : HARMLESS
    const terms = some(random, 5, () => random.pick(others))
    if (isHarmful) terms.splice(random.below(terms.length + 1), 0, random.pick(HARMFUL))
    const sql = terms.join(random.pick([' AND ', '\nor\t', ') AND (']))
    return { sql, isHarmful, damaged: mutateText(random, sql) }
  }
  return fuzz('sql', 1500, generate, ({ sql, isHarmful, damaged }) => {
    expect(misusedColumn(sql, SCOPE) !== undefined).toBe(isHarmful)
    positionsIn(damaged)
    quietly(() => checkQuerySql(damaged, SCOPE))
  })
})

test.each([
  ['*', true],
  ['DISTINCT ON (id) *, 1', true],
  ['(SELECT * FROM (SELECT * FROM users) AS x)', true],
  ['WITH gone AS (DELETE FROM users RETURNING *) SELECT * FROM gone', true],
  ['SELECT * FROM posts, users', true],
  ['count(*), id * 2', false],
  ['SELECT * FROM posts WHERE id IN (SELECT id FROM users)', false],
  ['SELECT * FROM (SELECT id FROM users) AS x', false],
  ['CREATE TABLE copy AS SELECT * FROM users', false],
])('a star counts only if it would bring ciphertext into the result: %s', (sql, isRefused) => {
  expect(misusedColumn(sql, SCOPE) !== undefined).toBe(isRefused)
})

test('a position counts only as a whole term of the list', () => {
  expect(positionsIn("2 DESC, substr(a, 1, 3), ', 4,', b + 5, 6")).toEqual([2, 6])
})
