// What every adapter does with a query. A case runs each way that the ORM has to spell its operation.
import { expect } from 'vitest'
import { createKeyring, generateKey, inspect } from '../../../src/index.js'
import { migrate, scan } from '../../../src/jobs/index.js'
import { create, freezeFor, newSource, open } from '../../keys/support.js'
import {
  before,
  during,
  expectRefusal,
  KEYS,
  keyring,
  legacyBlob,
  mapValues,
  PROFILE,
  refusal,
} from '../support.js'
import {
  CALLERS,
  codesWith,
  columnOf,
  declarationOf,
  declare,
  fill,
  LOGINS,
  NARROW,
  PEOPLE,
  PLAINTEXT,
  rawOf,
  storedIn,
  undeclared,
  under,
  valuesIn,
  withPlainBytes,
} from './models.js'

/** Each is `{ title, run, needs?, on? }`, and `run` takes the context that suite.ts makes. */
export const QUERY_CASES = []
const add = (title, run, options = {}) => QUERY_CASES.push({ title, run, ...options })

const onMysql = ({ family }) => family === 'mysql'
const oncePerFamily = ({ name }) => !['PGlite', 'MariaDB'].includes(name)

const filter = (op, column, value?) => ({ op, column, value })
const not = (inner) => ({ op: 'not', of: [inner] })
const idsOf = (rows) => rows.map(({ id }) => id)
const ADA = { email: 'ada@x', phone: '+1 555', age: 41, ssn: '078.05' }
const BOB = { email: 'bob@x', phone: '+44 20', age: 0, ssn: '' }
const NOBODY = { email: null, phone: null, age: null, ssn: null }
const [ENCRYPTED, INDEXES] = [Object.keys(ADA), ['phoneIndex', 'ageIndex']]
const OLD_PEOPLE = under([KEYS.old], PEOPLE)

/** For each write, whether its row is there already. */
const WRITES = {
  insert: [false],
  insertOrIgnore: [false],
  upsert: [false, true],
  update: [true],
  save: [true],
}
const writing = (changes, where = filter('eq', 'id', 1)) => ({
  rows: [{ id: 1, ...changes }],
  id: 1,
  changes,
  where,
})

/** Writes the row with the id 1 in every way, and calls `check` with each write. */
async function eachWrite({ database, ways }, table, previous, changes, check) {
  for (const { operation, title, run } of ways(...Object.keys(WRITES))) {
    for (const exists of WRITES[operation]) {
      await fill(database, table.model, exists ? [{ id: 1, ...previous }] : [])
      await check(() => run(table, writing(changes)), title)
    }
  }
}

/** A refusal shows no value, and comes before any statement but those that load a row to save. */
async function expectRefused({ ways, sent }, operations, table, given, message) {
  for (const { operation, title, run } of ways(...operations)) {
    const [start, when] = [sent.length, `${title} ${JSON.stringify(given).slice(0, 120)}`]
    const error = await expectRefusal(() => run(table, given), message, PLAINTEXT, when)
    const early = operation in WRITES ? /\b(insert|update)\b/i : table.model.table
    if (error.code === 'INVALID_ARGUMENT') expect(sent.slice(start).join(), when).not.toMatch(early)
  }
}

function expectSearchRefused(context, table, where, message) {
  const given = { where, changes: { id: 1 } }
  return expectRefused(context, ['find', 'count', 'update', 'delete'], table, given, message)
}

// Writing

for (const [title, previous, changes, wanted = changes] of [
  ['encrypts, keeps the empty string, and fills the tokens', ADA, BOB],
  ['keeps NULL, and clears the tokens', ADA, NOBODY],
  ['replaces a token that comes with its value', BOB, { ...ADA, phoneIndex: 'old' }, ADA],
]) {
  add(`a write ${title}`, (context) =>
    eachWrite(context, context.people, previous, changes, async (write, way) => {
      await write()
      const stored = await valuesIn(context.database, context.people.model)
      expect(stored, way).toMatchObject([wanted])
    }),
  )
}

add('equal values get different ciphertexts', async ({ database, people, first }) => {
  await fill(database, people.model, [])
  await first('insert', people, { rows: [1, 2, 3].map((id) => ({ id, ...ADA })) })
  expect(new Set((await storedIn(database, PEOPLE)).map(({ ssn }) => ssn)).size).toBe(3)
})

add('an index cannot be written alone', async (context) => {
  const { database, people } = context
  await fill(database, people.model, [{ id: 1, ...ADA }])
  await expectRefused(context, Object.keys(WRITES), people, writing({ phoneIndex: 'x' }), /alone/)
  await expectRefused(context, ['update', 'save'], people, writing({ phoneIndex: null }), /alone/)
})

add('a value must be of its declared type', async (context) => {
  const { database, people } = context
  await fill(database, people.model, [{ id: 1, ...ADA }])
  await expectRefused(context, Object.keys(WRITES), people, writing({ age: 'ada@x' }), /integer/)
})

for (const [role, unique, key, changes] of [
  ['an encrypted column', LOGINS, 'email', { email: ADA.email }],
  ['an index', CALLERS, 'phoneIndex', { phone: ADA.phone }],
]) {
  const refused = (operation, given) => async (context) => {
    const table = await context.connect(declare(keyring, unique))
    await expectRefused(context, [operation], table, given, /upsert|unique key|blind index/)
    // With no value, there is no duplicate to miss.
    if (!given.key)
      await context.first(operation, table, {
        rows: [{ id: 2, ...mapValues(changes, () => null) }],
      })
  }
  add(`an upsert cannot find its row by ${role}`, refused('upsert', { ...writing(changes), key }))
  add(`an upsert on MySQL cannot meet a key on ${role}`, refused('upsert', writing(changes)), {
    on: onMysql,
    needs: 'an upsert that any key may stop',
  })
  add(`duplicates cannot be ignored by ${role}`, refused('insertOrIgnore', writing(changes)), {
    needs: 'insertOrIgnore',
  })
}

for (const [what, changes, message] of [
  ['a value', { ssn: '1'.repeat(90) }, /ssn holds 100 bytes/],
  ['a value in a TEXT column', { email: '1'.repeat(60_000) }, /email holds 65535 bytes/],
  ['a token', { phone: ADA.phone }, /phone_?index holds 20 bytes/i],
]) {
  const run = async (context) => {
    const table = await context.connect(declare(keyring, NARROW))
    await fill(context.database, NARROW, [])
    await context.first('insertOrIgnore', table, writing({ ssn: '1' }))
    await expectRefused(context, Object.keys(WRITES), table, writing(changes), message)
    expect(await valuesIn(context.database, table.model)).toMatchObject([{ ssn: '1' }])
  }
  add(`${what} that MySQL would cut short is refused`, run, { on: onMysql })
}

// Kinds of value

add('every kind of value comes back, can be found, and suits scan and migrate', async (context) => {
  const { database, connect, ways, first, records } = context
  const kinds = records.columns.filter(({ declared }) => declared)
  const row = Object.fromEntries(kinds.map(({ property, value }) => [property, value]))
  const [old, current] = await Promise.all(
    [KEYS.old, KEYS.new].map((key) => connect(under([key], records))),
  )
  await eachWrite(context, old, {}, row, async (write, way) => {
    await write()
    expect(await valuesIn(database, old.model), way).toEqual([{ id: 1, ...row }])
  })
  const [stored] = await storedIn(database, records)
  const settings =
    typeof stored.settings === 'string' ? JSON.parse(stored.settings) : stored.settings
  expect(settings.smtp.host, 'a plain part of the document').toBe('mail')
  expect(stored.card).toBeInstanceOf(Uint8Array)
  expect(JSON.stringify(stored)).not.toMatch(PLAINTEXT)

  async function expectFound(table) {
    for (const { title, run } of ways('find')) {
      const found = await run(table, writing({}))
      expect(found.map(withPlainBytes), title).toMatchObject([row])
    }
    const searchable = kinds.filter(({ declared }) => declared.deterministic || declared.indexes)
    for (const [column, value] of [
      ...searchable.map(({ property, value }) => [property, value]),
      ['zip', '(219) 09'],
    ])
      expect(await first('count', table, { where: filter('eq', column, value) }), column).toBe(1)
  }
  await expectFound(old)
  const job = { db: database.connection, columns: declarationOf(keyring, records) }
  // Past the first few, the binary tokens of a long list are literals.
  const zips = [...Array.from({ length: 99 }, (_, i) => `${i}`), row.zip]
  const both = await connect(declare(keyring, records))
  expect(await first('count', both, { where: filter('in', 'zip', zips) })).toBe(1)
  expect(await scan(job)).toMatchObject({ stale: kinds.length, unreadable: 0 })
  expect(await migrate({ ...job, allowOlderKey: true })).toMatchObject({ failed: 0 })
  await expectFound(current)
})

add('a value with toJSON is never stored in clear', async (context) => {
  class Wrapped {
    constructor(readonly inner) {}
    toJSON() {
      return this.inner
    }
  }
  const table = await context.connect(declare(keyring, context.records))
  const smtp = { password: 'hunter.2' }
  for (const changes of [
    { settings: new Wrapped({ smtp }) },
    { settings: { smtp: new Wrapped(smtp) } },
    { settings: { toJSON: () => ({ smtp }) } },
    { ssn: new Wrapped(ADA.ssn) },
  ]) {
    for (const { operation, title, run } of ['insert', 'update'].map(
      (one) => context.ways(one)[0],
    )) {
      await fill(context.database, table.model, operation === 'update' ? [{ id: 1 }] : [])
      // The ORM's own validation may be the one to refuse it.
      await Promise.allSettled([run(table, writing(changes))])
      const stored = await storedIn(context.database, table.model)
      expect.soft(JSON.stringify(stored), title).not.toMatch(PLAINTEXT)
    }
  }
})

// Reading

add('whole rows come in plaintext, or are refused', async ({ database, people, ways }) => {
  for (const { title, run } of ways('wholeRows')) {
    await fill(database, people.model, [{ id: 1, team: 1, ...ADA }])
    const result = await run(people, writing(ADA)).then(JSON.stringify, (error) => error)
    if (result instanceof Error) expect.soft(result, title).toEqual(refusal(/./))
    else expect.soft(result, title).toMatch(/^(?!.*EVSL).*078\.05/)
  }
})

add('a legacy row is read, and a value from another column is not', async (context) => {
  const { database, connect, first } = context
  const table = await connect(declare(during, PEOPLE))
  await fill(database, table.model, [{ id: 1, ...ADA }])
  const find = () => first('find', table, { where: filter('isNotNull', 'ssn') })
  await rawOf(database).set('people', 1, 'ssn', legacyBlob('219.09'))
  expect(await find()).toMatchObject([{ ssn: '219.09' }])
  await rawOf(database).set('people', 1, 'ssn', (await storedIn(database, PEOPLE))[0].email)
  await expect(find()).rejects.toMatchObject({ code: 'AUTH_FAILED' })
})

add('a long list is opened as its rows would be one by one', async (context) => {
  const { database, connect, first } = context
  const own = createKeyring({ keys: [KEYS.new, KEYS.old] })
  const table = await connect(declare(own, PEOPLE))
  const rows = Array.from({ length: 12 }, (_, i) => ({
    id: i + 1,
    ssn: i % 5 ? `078.05 ${i}` : null,
  }))
  await fill(database, table.model, rows, ({ id }) => (id % 3 ? table.model : OLD_PEOPLE))
  const find = () => first('find', table, { where: filter('isNull', 'email') })
  // By the last time, both headers are known.
  for (let time = 0; time < 3; time++) expect(await find()).toMatchObject(rows)
  expect(own.stats().reads).toEqual({ new: 3 * 6, old: 3 * 3 })

  const { ssn } = (await storedIn(database, PEOPLE))[7]
  const changed = ssn.slice(0, -5) + (ssn.at(-5) === 'A' ? 'B' : 'A') + ssn.slice(-4)
  await rawOf(database).set('people', 8, 'ssn', changed)
  await expect(find()).rejects.toMatchObject({
    code: 'AUTH_FAILED',
    message: expect.stringMatching(/id "8"/),
  })
  expect(own.stats().failures).toEqual({ AUTH_FAILED: 1 })
})

// Searching

/** Rows 1 and 3 are under the old key. */
async function fillHalfRotated({ database, people, twins }) {
  const rows = [ADA, ADA, BOB, NOBODY].map((row, i) => ({ id: i + 1, ...row }))
  await fill(database, people.model, rows, ({ id }) => (id % 2 ? OLD_PEOPLE : people.model))
  await fill(database, twins.model, rows)
}

const searches = (filtersOf) => async (context) => {
  const { first, people, twins } = context
  await fillHalfRotated(context)
  for (const column of ['email', 'phone', 'age']) {
    const on = (op, value?) => filter(op, column, value)
    for (const [where, wanted] of filtersOf(on, ADA[column], BOB[column])) {
      for (const table of [twins, people]) {
        const when = `${table.model.name} ${JSON.stringify(where)}`
        expect(idsOf(await first('find', table, { where })), when).toEqual(wanted)
      }
    }
  }
}
add(
  'equality, lists, NULL and their negations find rows under both keys',
  searches((on, ada, bob) => [
    [on('eq', ada), [1, 2]],
    [on('ne', ada), [3]],
    [not(on('eq', bob)), [1, 2]],
    [on('in', [ada, bob]), [1, 2, 3]],
    [on('notIn', [ada]), [3]],
    [on('in', []), []],
    [on('notIn', []), [1, 2, 3, 4]],
    [on('isNull'), [4]],
    [on('isNotNull'), [1, 2, 3]],
  ]),
)
add(
  'NULL in a list means what it does in SQL',
  searches((on, ada) => [
    [on('in', [ada, null]), [1, 2]],
    [on('notIn', [ada, null]), []],
  ]),
  { needs: 'NULL in a list' },
)

add("an index's own column can be compared with tokens and NULL", async (context) => {
  const { first, people } = context
  await fillHalfRotated(context)
  const { phone_index } = declarationOf(keyring, PEOPLE).people.home_phone.indexes
  const tokens = phone_index.tokens(ADA.phone)
  for (const [op, value, wanted] of [
    ['in', tokens, [1, 2]],
    ['notIn', tokens, [3]],
    ['eq', tokens[0], [2]],
    ['isNull', undefined, [4]],
  ]) {
    const where = filter(op, 'phoneIndex', value)
    expect(idsOf(await first('find', people, { where })), op).toEqual(wanted)
  }
})

add(
  'a long list that works under one key works under three',
  async (context) => {
    await fillHalfRotated(context)
    const length = Math.ceil(context.maxParameters / 3) + 10
    const list = [ADA.phone, ...Array.from({ length }, (_, i) => `${i}`)]
    const count = (table, op) => context.first('count', table, { where: filter(op, 'phone', list) })
    expect(await count(await context.connect(OLD_PEOPLE), 'notIn')).toBe(2)
    const keys = [generateKey({ id: 'next' }), KEYS.new, KEYS.old]
    const table = await context.connect(under(keys, PEOPLE))
    const outcome = (op) => count(table, op).catch(({ message }) => message.slice(-100))
    expect.soft(await outcome('in')).toBe(2)
    expect.soft(await outcome('notIn')).toBe(1)
  },
  { on: oncePerFamily },
)

add(
  'a search prefers an exact index, and uses none that may match other values',
  async (context) => {
    const { database, connect, first } = context
    const indexed = (indexes) => connect(declare(keyring, codesWith(indexes)))
    const where = filter('eq', 'code', 'a')
    const table = await indexed({ a: { bytes: 4 }, b: { normalize: 'trim' }, c: {} })
    await fill(database, table.model, [])
    await first('insert', table, { rows: ['a', ' a'].map((code, id) => ({ id, code })) })
    expect(await valuesIn(database, table.model)).toHaveLength(2)
    expect(await first('find', table, { where })).toMatchObject([{ code: 'a' }])
    for (const indexes of [
      { a: { bytes: 31 } },
      { a: { normalize: (text) => text } },
      { a: { normalize: 'trim' }, b: { normalize: 'digits' } },
    ])
      await expectSearchRefused(context, await indexed(indexes), where, /no index for equality/)
  },
)

add('a search is refused where it could miss rows', async (context) => {
  const resolving = createKeyring({ keys: [KEYS.new], resolveKey: () => undefined })
  for (const [partial, message] of [
    [during, /legacy readers/],
    [resolving, /resolveKey/],
  ]) {
    const table = await context.connect(declare(partial, PEOPLE))
    for (const where of [filter('eq', 'email', ADA.email), filter('notIn', 'phone', [ADA.phone])])
      await expectSearchRefused(context, table, where, message)
  }
  for (const op of ['eq', 'ne'])
    await expectSearchRefused(context, context.people, filter(op, 'ssn', ADA.ssn), /ssn.*no index/)
  const records = await context.connect(declare(keyring, context.records))
  const where = filter('eq', 'settings', { a: 1 })
  await expectRefused(context, ['count'], records, { where }, /settings/)
})

// What only plaintext could answer

for (const [role, columns, messageOf] of [
  ['an encrypted column', ENCRYPTED, (column, use) => RegExp(`${column} is encrypted.*(${use})`)],
  ['an index', INDEXES, () => /index is a blind index/i],
]) {
  const forEachColumn = (check) => async (context) => {
    for (const column of columns) await check(context, column)
  }
  for (const [title, op, use] of [
    ['a pattern', 'like', 'LIKE|in SQL'],
    ['a range', 'gt', 'range|in SQL'],
  ]) {
    const check = (context, column) =>
      expectSearchRefused(
        context,
        context.people,
        filter(op, column, 'a@x'),
        messageOf(column, use),
      )
    add(`${title} is refused on ${role}`, forEachColumn(check))
  }
  for (const [title, operation, use] of [
    ['ordering', 'order', 'ordering'],
    ['grouping', 'group', 'grouping'],
    ['DISTINCT', 'distinct', 'DISTINCT'],
    ['an aggregate', 'aggregate', 'aggregate'],
    ['a comparison with another column', 'compare', 'another column|condition'],
    ['a value that the database works out', 'compute', 'expression|another column'],
    ['SQL text', 'text', 'SQL'],
  ]) {
    const check = (context, column) =>
      expectRefused(context, [operation], context.people, { column }, messageOf(column, use))
    add(`${title} is refused on ${role}`, forEachColumn(check), { needs: operation })
  }
}

// Without protect, where an ORM's column types encrypt by themselves

async function encryptsUnprotected(context) {
  const { database, ways, first } = context
  const table = await context.connect(undeclared(during), { protects: false })
  const row = { email: ADA.email, pin: 'hunter.2', profile: PROFILE }
  for (const changes of [row, { email: '', pin: null, profile: null }]) {
    await eachWrite(context, table, { profile: 'gone' }, changes, async (write, way) => {
      await write()
      expect(await valuesIn(database, table.model), way).toEqual([{ id: 1, ...changes }])
    })
  }

  const rows = [row, row, { email: BOB.email }].map((one, i) => ({ id: i + 1, ...one }))
  await fill(database, table.model, rows, ({ id }) => (id === 1 ? undeclared(before) : table.model))
  await database.run('UPDATE records SET profile = ? WHERE id = 3', [legacyBlob('old')])
  const fieldOf = (column) => columnOf(table.model, column).field
  const matches = (column, value) => ({ op: 'matches', column, value, field: fieldOf(column) })
  const [isAda, isBob] = [ADA, BOB].map(({ email }) => matches('email', email))
  for (const { title, run } of ways('find')) {
    const found = await run(table, { where: { op: 'or', of: [isAda, isBob] } })
    expect(found, title).toMatchObject([row, row, { profile: 'old' }])
  }
  const ids = async (where) => idsOf(await first('find', table, { where }))
  expect(await ids(matches('pin', row.pin))).toEqual([1, 2])
  expect(await ids(not(isAda))).toEqual([3])
  expect(await ids(filter('eq', 'email', ADA.email))).toEqual([2])
  expect(await ids(filter('in', 'email', [ADA.email]))).toEqual([2])
  expect(await ids(filter('eq', 'profile', 'old'))).toEqual([])
  expect(await ids(filter('like', 'email', 'ada%'))).toEqual([])
  await first('update', table, { where: isAda, changes: { pin: null } })
  expect(await ids(filter('isNotNull', 'pin'))).toEqual([])
  await first('delete', table, { where: isAda })
  expect(await ids(filter('isNull', 'pin'))).toEqual([3])
}
add(
  'without protect, values are encrypted and only matches() sees every key',
  encryptsUnprotected,
  { needs: 'columns without protect' },
)

// Keys

add(
  'a process that wakes after a rotation uses the new key in its first query',
  async ({ database, connect, ways, first, synchronous }) => {
    const source = newSource({ maxStaleMs: 120_000 })
    const other = await create(source)
    const table = await connect(declare((await open(source)).keyring, PEOPLE))
    const elsewhere = declare(other.keyring, PEOPLE)
    const given = writing({ email: BOB.email }, filter('eq', 'email', ADA.email))

    // MariaDB's pool cannot open its first connection while the clock stands still.
    await first('count', table, given)
    for (const way of ways('find', 'count', 'insert', 'upsert', 'update', 'save', 'delete')) {
      if (synchronous.includes(way.title)) continue
      const id = await other.add()
      await other.promote(id, { force: true })
      await fill(database, elsewhere, way.operation === 'insert' ? [] : [{ id: 1, ...ADA }])
      freezeFor(600_000)
      const result = await way.run(table, given)
      await other.refresh()
      const stored = await storedIn(database, PEOPLE)
      if (way.operation in WRITES) {
        expect(inspect(stored[0].email).keyId, way.title).toBe(id)
        expect(await valuesIn(database, elsewhere), way.title).toMatchObject([given.changes])
      } else if (way.operation === 'delete') expect(stored, way.title).toEqual([])
      else expect(result.length ?? result, way.title).toBe(1)
    }
    expect(source.onError).not.toHaveBeenCalled()
  },
  { on: ({ name }) => !['PGlite', 'MySQL'].includes(name) },
)
