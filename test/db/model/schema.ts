// Random schemas, and random values for their columns.
import { bytesOf } from '../../support/helpers.js'
import { times } from '../support.js'

const pad = (n, length) => String(n).padStart(length, '0')

/** For each kind of key: its columns, its constraint, and the key of the nth row. */
export const KEYS = {
  integer: { sql: () => 'k0 integer PRIMARY KEY', of: (n) => [7 * n - 50] },
  bigint: { sql: () => 'k0 bigint PRIMARY KEY', of: (n) => [2n ** 53n + BigInt(n)] },
  uuid: {
    sql: ({ uuid }) => `k0 ${uuid} PRIMARY KEY`,
    of: (n) => [`${pad((n * 7919) % 1000, 7)}a-0000-4000-8000-${pad(n, 12)}`],
  },
  text: {
    sql: () => 'k0 varchar(30) PRIMARY KEY',
    of: (n) => [`${['a', 'B', 'é🔐', "o'", '\\'][n % 5]}${n}`],
  },
  bytes: {
    sql: ({ family }) =>
      `k0 ${{ sqlite: 'blob', postgres: 'bytea', mysql: 'varbinary(8)' }[family]} PRIMARY KEY`,
    of: (n) => [Uint8Array.of(255 - (n % 256), 0, n >> 8)],
  },
  composite: {
    sql: () => 'k1 integer, k0 varchar(10), PRIMARY KEY (k0, k1)',
    of: (n) => [`tenant ${n % 3}`, n],
  },
  unique: { sql: () => 'k0 varchar(30) NOT NULL UNIQUE', of: (n) => [`user ${n}`] },
}

const TYPES = [undefined, 'text', 'bytes', 'integer', 'number', 'boolean', 'date', 'json']
const DOCUMENT_TYPES = ['json', 'jsonb', 'text']
const PATHS = ['smtp.password', 'tokens.*.secret', 'vault.*']

/** Deals every card before it deals one again, so that a small schema has them all. */
function deckOf(random, cards) {
  let left = []
  return () => {
    if (left.length === 0) left = [...cards]
    return left.splice(random.below(left.length), 1)[0]
  }
}

export function randomSchema(random, { family, binary }, prefix) {
  const maybe = (value) => (random.below(3) === 0 ? value : undefined)
  const nextType = deckOf(random, TYPES)
  const nextDocument = deckOf(
    random,
    DOCUMENT_TYPES.flatMap((sql) => [
      [sql, true],
      [sql, false],
    ]),
  )
  const nextMode = deckOf(random, [
    {},
    { bindRow: true },
    { bindRow: true, pad: 32 },
    { pad: 7 },
    { deterministic: true },
    { deterministic: true },
  ])
  const nextIndexCount = deckOf(random, [0, 1, 2, 3])
  const outputOf = () => random.pick(['text', 'bytes'])

  function indexOf(type) {
    const normalisers = [undefined, 'trim', 'lowercase', 'digits', 'lastFour']
    return {
      normalize: type === 'bytes' ? undefined : random.pick(normalisers),
      bytes: maybe(1 + random.below(31)),
      output: outputOf(),
      label: maybe('another index'),
    }
  }

  function column(name) {
    const type = nextType()
    const output = type === 'bytes' ? 'bytes' : outputOf()
    const options = { type, output, label: maybe(`former.${name}`), ...nextMode() }
    const count = nextIndexCount()
    if (type === 'json') options.deterministic = undefined
    else if (count > 0)
      options.indexes = Object.fromEntries(times(count, (i) => [`${name}_i${i}`, indexOf(type)]))
    return { options, sql: output === 'text' ? random.pick(['text', 'varchar(400)']) : binary }
  }

  function document() {
    const [sql, bindRow] = nextDocument()
    return {
      options: { paths: PATHS, bindRow, pad: maybe(16) },
      sql: sql === 'jsonb' && family !== 'postgres' ? 'json' : sql,
    }
  }

  const tables = Object.keys(KEYS).map((key) => {
    const plain = times(2 + random.below(3), (i) => [`c${i}`, column(`c${i}`)])
    return [`${prefix}_${key}`, { key, columns: { ...Object.fromEntries(plain), doc: document() } }]
  })
  return Object.fromEntries(tables)
}

function randomText(random) {
  const pieces = ['Ann', ' ', 'é', '🔐', "'", '"', '\\', '555-01', '\n', 'x@y.org']
  return times(random.below(5), () => random.pick(pieces)).join('')
}

function randomJson(random) {
  const text = randomText(random)
  return random.pick([text, text, text, 5, -0.25, 1e21, false, [1, text], { pin: text, a: null }])
}

/** A value, how a database might have spelt it, and how it is spelt on the way out. */
export function randomValue(random, type, family) {
  const spelt = (value, plain, ...others) => ({
    value,
    plain,
    original: random.pick([plain, ...others]),
  })
  const n = random.below(2e6) - 1e6
  switch (type) {
    case 'bytes': {
      const bytes = bytesOf(random.bytes(random.below(12)))
      return spelt(bytes, bytes)
    }
    case 'integer':
      return spelt(n, `${n}`, `${n}.00`)
    case 'number':
      return spelt(n / 8, `${n / 8}`, (n / 8).toFixed(4), (n / 8).toExponential())
    case 'boolean': {
      const value = n > 0
      const plain = family === 'postgres' ? `${value}` : `${+value}`
      return spelt(value, plain, `${value}`[0], `${value}`.toUpperCase())
    }
    case 'date': {
      const iso = new Date(1000 * n * 1001 + 1).toISOString()
      const day = iso.slice(0, 10)
      if (n % 2 === 0) return spelt(new Date(day), day, `${day} 02:00:00+02`)
      const zoneless = iso.replace('T', ' ').slice(0, -1)
      const plain = family === 'mysql' ? zoneless.replace('.000', '') : iso
      return spelt(new Date(iso), plain, iso, `${zoneless}000`)
    }
    case 'json': {
      const value = randomJson(random)
      return spelt(value, JSON.stringify(value), JSON.stringify(value, null, 1))
    }
    default: {
      const text = randomText(random)
      return spelt(text, text)
    }
  }
}

const UNTOUCHED = [
  '12345678901234567890123',
  '1.10',
  '1E+2',
  '"\\u00e9\\/ \\"password\\": é🔐"',
  '{ "password" : "not at a path" }',
  '[ ]',
]

/** JSON text with a marker for each leaf, and the leaves by their markers. */
export function randomDocument(random) {
  const leaves = new Map()
  function leaf(...path) {
    if (random.below(8) === 0) return 'null'
    const marker = `"<${leaves.size}>"`
    leaves.set(marker, { path, value: randomJson(random) })
    return marker
  }
  const gap = () => random.pick(['', ' ', '\n\t'])
  const other = () => random.pick(UNTOUCHED)
  const tokens = () =>
    times(
      random.below(3),
      (i) => `{"secret":${gap()}${leaf('tokens', i, 'secret')},"n":${other()}}`,
    )
  const members = [
    () => `"z":${gap()}${other()}`,
    () => `"smtp"${gap()}:{"port":${other()},"pass\\u0077ord":${leaf('smtp', 'password')}${gap()}}`,
    () => `"tokens":[${tokens().join(`,${gap()}`)}]`,
    () => `"vault":{"a/b~":${leaf('vault', 'a/b~')},"":${leaf('vault', '')}}`,
    () => `"a":${other()}`,
  ].flatMap((member) => (random.below(4) === 0 ? [] : member()))
  return { skeleton: `${gap()}{${members.join(`,${gap()}`)}}${gap()}`, leaves }
}
