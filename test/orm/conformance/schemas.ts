// The schemas that every adapter refuses, and their neighbours that it accepts.
import { createKeyring } from '../../../src/index.js'
import { defineColumns } from '../../../src/jobs/index.js'
import { keyring } from '../support.js'
import { date, id, integer, model, text } from './models.js'

const DECLARED = {
  ssn: {},
  email: { deterministic: true },
  phone: { indexes: { phone_index: {} } },
  zip: { indexes: { zip_index: { output: 'bytes' } } },
  card: { type: 'bytes', output: 'bytes' },
  bound: { bindRow: true },
  born_sealed: { type: 'date', from: 'born' },
}
const { t: fields } = defineColumns(keyring, { t: DECLARED })
const { t: unread } = defineColumns(
  createKeyring({
    keys() {
      throw new Error('A key was read.')
    },
  }),
  { t: DECLARED },
)
const [ssn, email, phone] = ['ssn', 'email', 'phone'].map((name) => text({ field: fields[name] }))

/**
 * Each is `{ title, models, refusal?, needs?, on? }`. No two cases share a name or a table, so an
 * ORM that generates its client can put them all into one.
 */
export const SCHEMA_CASES = []

/** `build` gets the names for its models, and gives the arguments of `model` for each. */
function add(title, refusal, build, options = {}) {
  const names = ['a', 'b'].map((letter) => `case${SCHEMA_CASES.length}${letter}`)
  const models = build(...names).map(([columns, more], i) => model(names[i], columns, more))
  SCHEMA_CASES.push({ title, refusal, models, ...options })
}
const refuses = (title, ...rest) => add(`refuses ${title}`, ...rest)
const accepts = (title, ...rest) => add(`accepts ${title}`, undefined, ...rest)
const one = (columns, more?) => () => [[{ id, ...columns }, more]]

const KEY = /primary or foreign key/
const TYPE = /type|must be/
const TYPED = { needs: 'a type that limits what a column holds' }
const DEFAULT = { needs: 'a default that the database fills' }
const onPostgres = { on: ({ family }) => family === 'postgres' }

for (const [role, property, columnsWith] of [
  ['an encrypted column', 'email', (more) => ({ email: { ...email, ...more } })],
  ['an index', 'phoneIndex', (more) => ({ phone, phoneIndex: text(more) })],
]) {
  refuses(`a primary key on ${role}`, KEY, () => [[columnsWith({ primary: true })]])
  refuses(`a primary key that includes ${role}`, KEY, one(columnsWith({ primary: true })))
  refuses(`a foreign key on ${role}`, KEY, (_, other) => [
    [{ id, ...columnsWith({ references: [other, 'code'] }) }],
    [{ id, code: text({ unique: true }) }],
  ])
  refuses(
    `a foreign key to ${role}`,
    KEY,
    (own) => [
      [{ id, ...columnsWith({ unique: true }) }],
      [{ id, code: text({ references: [own, property] }) }],
    ],
    { needs: 'a foreign key to another column' },
  )
  refuses(
    `a default on ${role}`,
    /default/,
    one(columnsWith({ default: '' })),
    property === 'email' ? DEFAULT : {},
  )
  refuses(`${role} of a type that holds no text`, TYPE, one(columnsWith(integer())), TYPED)
  refuses(
    `${role} that is an array`,
    /array|list|type/,
    one(columnsWith({ array: true })),
    onPostgres,
  )
  accepts(`a unique key on ${role} that can be searched`, one(columnsWith({ unique: true })))
}

refuses(
  'binary envelopes in a text column',
  TYPE,
  one({ card: text({ field: fields.card }) }),
  TYPED,
)
refuses(
  'binary tokens in a text column',
  TYPE,
  one({ zip: text({ field: fields.zip }), zipIndex: text() }),
  TYPED,
)
refuses('a unique randomised column', /duplicates/, one({ ssn: { ...ssn, unique: true } }))
refuses(
  'a unique key that includes a randomised column',
  /duplicates/,
  one({ ssn, name: text() }, { unique: ['name', 'ssn'] }),
)
accepts(
  'a unique randomised column beside its unique index',
  one({ phone: { ...phone, unique: true }, phoneIndex: text({ unique: true }) }),
)
refuses(
  'a unique randomised column whose index is unique only with another column',
  /duplicates/,
  one(
    { phone: { ...phone, unique: true }, phoneIndex: text(), name: text() },
    { unique: ['name', 'phoneIndex'] },
  ),
)
refuses('a missing index column', /"phone_index"/, one({ phone }), {
  needs: 'an index that the schema must have',
})
refuses(
  'one indexed field on two columns',
  /of its own/,
  one({ phone, fax: phone, phoneIndex: text() }),
)
refuses('a value that is bound to a date', /must be an integer, a UUID or text/, () => [
  [{ id: date({ primary: true }), a: text({ field: fields.bound }) }],
])
accepts(
  'a keyring that cannot be read yet',
  one({ phone: text({ field: unread.phone }), phoneIndex: text() }),
)

const bornSealed = text({ field: fields.born_sealed })
accepts('a column beside the one that it replaces', one({ born: date(), bornSealed }))
refuses('a column without the one that it replaces', /replaces "born"/, one({ bornSealed }))
refuses(
  'a default on a column that is being replaced',
  /being replaced.*default/,
  one({ born: text({ default: '' }), bornSealed }),
  DEFAULT,
)
accepts(
  'the check that admits only envelopes',
  one({ ssn }, { check: "substr(ssn, 1, 4) = 'EVSL'" }),
  {
    needs: 'a check',
  },
)

const SECOND = { needs: 'a second definition of a table' }
const twice = (first, second) => (table) => [[{ id, ...first }], [{ id, ...second }, { table }]]
for (const [how, first, second] of [
  ['without the field', { ssn }, { ssn: text() }],
  ['that alone has the field', { ssn: text() }, { ssn }],
  ['with another field', { ssn }, { ssn: email }],
  [
    'without the index',
    { phone, phoneIndex: text() },
    { phone: text({ field: defineColumns(keyring, { t: { phone: {} } }).t.phone }) },
  ],
])
  refuses(`a second definition ${how}`, /same column/, twice(first, second), SECOND)
accepts('a second definition with the same field', twice({ ssn }, { ssn }), SECOND)
accepts('a second definition without the column', twice({ ssn }, { name: text() }), SECOND)

for (const [needs, key, sql] of [
  ['a check', 'check', "ssn <> ''"],
  ['a partial index', 'partialIndex', "ssn <> ''"],
  ['an index on an expression', 'indexExpression', 'lower(ssn)'],
  ['a generated column', 'generated', 'lower(ssn)'],
]) {
  const options = { needs, on: ({ family }) => key !== 'partialIndex' || family !== 'mysql' }
  const reading = (text) => one({ ssn }, { [key]: text })
  refuses(`${needs} that reads the column`, /ssn is encrypted.*(SQL|range)/, reading(sql), options)
  accepts(`${needs} that tests the column for NULL`, reading('(ssn IS NOT NULL)'), options)
}
