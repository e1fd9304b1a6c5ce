// What an application does with the column that it finds its users by: through an index key, and while
// the column still has rows in an older form. The cases are as those of queries.ts.
import { expect } from 'vitest'
import { isEnvelope } from '../../../src/index.js'
import { before, expectRefusal, FIXED_IV, fixedIv, PLAIN, RANDOM_IV } from '../support.js'
import {
  declare,
  fill,
  LOOKUP,
  MEMBERS,
  PEOPLE,
  PLAINTEXT,
  rawOf,
  redeclared,
  storedIn,
  valuesIn,
} from './models.js'
import { compareWithTwin } from './twin.js'

export const LOOKUP_CASES = []
const add = (title, run, options = {}) => LOOKUP_CASES.push({ title, run, ...options })

/** The plaintext reader sends what is searched for, which the suite would take for a leak. */
const withPlaintext = (run) => async (context) => {
  await run(context)
  context.sent.length = 0
}

const members = (more, under?) => redeclared(MEMBERS, ({ name }) => name === 'email' && more, under)
const FILLED = { indexes: { email_index: { ...LOOKUP, filled: true } } }

const is = (value) => ({ op: 'eq', column: 'email', value })
const idsOf = (rows) => rows.map(({ id }) => id).sort()
const EMAILS = ['ada@x', 'Ada_L@x', 'adaXl@x', null, 'evslin@x', "$1 o'b\\%@x"]
const ROWS = EMAILS.map((email, i) => ({ id: i + 1, email }))

/** Each row is written in turn by one of the models. */
const fillBy = ({ database }, writers, rows = ROWS, spoil?) =>
  fill(database, writers[0], rows, ({ id }) => writers[id % writers.length], spoil)

async function expectLookUps(context, table) {
  for (const { title, run } of context.ways('lookUp')) {
    const found = async (value, isNegated = false) =>
      idsOf(await run(table, { column: 'email', value, isNegated }))
    expect([await found('ada@x'), await found('ada_l@x'), await found('evslin@x')], title).toEqual([
      [1],
      [2],
      [5],
    ])
    expect(await found('ada_l@x', true), title).toEqual([1, 3, 5, 6])
  }
}

add('a look-up that ignores case goes through an index that does', async (context) => {
  const table = await context.connect(members({}))
  await fillBy(context, [members({}, before), table.model])
  await expectLookUps(context, table)
  await expectRefusal(
    () => context.first('lookUp', context.people, { column: 'email', value: 'a@x' }),
    /lowercase/,
    PLAINTEXT,
  )

  await fillBy(
    context,
    [table.model],
    [
      { id: 1, city: 'Åkerö' },
      { id: 2, city: 'Aker' },
    ],
  )
  expect(await context.first('lookUp', table, { column: 'city', value: 'akero' })).toMatchObject([
    { city: 'Åkerö' },
  ])
})

add(
  'a look-up that ignores case finds plain rows too',
  withPlaintext(async (context) => {
    const table = await context.connect(members({ legacy: [PLAIN] }))
    const plain = members({ legacy: [PLAIN], write: 'legacy' })
    for (const writers of [
      [plain, table.model],
      [table.model, plain],
    ]) {
      await fillBy(context, writers, ROWS, (cells) => {
        if (!isEnvelope(cells.email ?? '')) cells.email_index = null
      })
      await expectLookUps(context, table)
    }
  }),
  { needs: 'ignoring case in plaintext' },
)

add(
  'a plain row is judged by its value, and an envelope never by its text',
  withPlaintext(async (context) => {
    const { connect, database, ways, first } = context
    const legacy = [PLAIN, FIXED_IV]
    const table = await connect(members({ legacy, write: 'legacy' }))
    const stale = table.model.columns[2].field.indexes.email_index.token('gone@x')
    await fillBy(context, [table.model], ROWS, (cells) => {
      cells.email_index = cells.id === 1 ? stale : null
    })
    const sealed = members({}).columns[2].field
    const hidden = [sealed.encryptSync('bob@x'), fixedIv.encrypt('cy@x')]
    const token = sealed.indexes.email_index.token('bob@x')
    await rawOf(database).insert('members', [
      { id: 7, email: hidden[0], email_index: token },
      { id: 8, email: hidden[1], email_index: null },
    ])

    const cases = [
      ...[...ROWS, { id: 7, email: 'bob@x' }, { id: 8, email: 'cy@x' }].flatMap(({ id, email }) =>
        email ? [[email, [id]]] : [],
      ),
      ...['gone@x', ...hidden, hidden[0].toLowerCase()].map((text) => [text, []]),
    ]
    for (const { title, run } of ways('find'))
      for (const [email, ids] of cases)
        expect(idsOf(await run(table, { where: is(email) })), `${title} ${email}`).toEqual(ids)
    await first('update', table, { where: is(EMAILS[5]), changes: { name: 'odd' } })
    expect((await storedIn(database, MEMBERS)).filter(({ name }) => name)).toMatchObject([
      { id: 6 },
    ])
  }),
)

add(
  'random operations give what the twin does while rows are in three forms',
  withPlaintext(async (context) => {
    const legacy =
      (...readers) =>
      ({ name }) => ({ legacy: name === 'age' ? [PLAIN] : readers })
    const writing = (...readers) =>
      redeclared(PEOPLE, (column) => ({ ...legacy(...readers)(column), write: 'legacy' }))
    const people = await context.connect(redeclared(PEOPLE, legacy(FIXED_IV, PLAIN)))
    const { phone_index } = people.model.columns.find(({ name }) => name === 'home_phone').field
      .indexes
    function spoil(cells, { pick }) {
      if (!isEnvelope(cells.home_phone ?? ''))
        cells.phone_index = pick([null, phone_index.token('+1 555')])
      if (!isEnvelope(cells.age ?? '')) cells.age_index = null
    }
    const writers = [writing(PLAIN), writing(FIXED_IV), declare(before, PEOPLE)]
    await compareWithTwin(context, { people, writers, spoil, steps: 60 })
  }),
)

add(
  'plain bytes are found beside binary envelopes',
  withPlaintext(async (context) => {
    const { database, records, connect, first } = context
    const declared = (more) =>
      redeclared(records, ({ name }) => name === 'card' && { legacy: [PLAIN], ...more })
    const [table, card] = [await connect(declared({})), Uint8Array.of(0x11, 0x54, 0x8a)]
    const rows = [card, card, Uint8Array.of(1)].map((one, i) => ({ id: i + 1, card: one }))
    await fillBy(context, [table.model, declared({ write: 'legacy' })], rows)
    const found = async (op, value) =>
      idsOf(await first('find', table, { where: { op, column: 'card', value } }))
    const { card: envelope } = (await storedIn(database, records))[1]
    expect([await found('eq', card), await found('ne', card)]).toEqual([[1, 2], [3]])
    // Its token is of the envelope's own bytes, and so differs from it.
    expect(await found('eq', Uint8Array.from(envelope))).toEqual([])
  }),
  { needs: 'a range of bytes' },
)

add('randomised old values are searched only through an index that is filled', async (context) => {
  const legacy = { legacy: [RANDOM_IV], write: 'legacy' }
  const table = await context.connect(members({ ...legacy, ...FILLED }))
  const rows = ROWS.slice(0, 2)
  await fillBy(context, [table.model, members({})], rows)
  for (const { id, email } of rows)
    expect(idsOf(await context.first('find', table, { where: is(email) }))).toEqual([id])
  const unfilled = await context.connect(members(legacy))
  await expectRefusal(
    () => context.first('find', unfilled, { where: is('ada@x') }),
    /filled: true/,
    PLAINTEXT,
  )
})

/** The table has its unique keys only here, so that elsewhere nothing but an adapter can refuse a write. */
const withUniqueKeys = (run) => async (context) => {
  const { database, setup } = context
  await fill(database, MEMBERS, [])
  for (const name of ['email', 'email_index']) await rawOf(database).addUnique('members', name)
  await run(context).finally(async () => {
    for (const name of ['email', 'email_index'])
      await rawOf(database).dropUnique('members', name, setup)
  })
}

add(
  'an upsert finds its row by an index key, under any encryption key',
  withUniqueKeys(async (context) => {
    const table = await context.connect(members({}))
    for (const { title, run } of context.ways('upsert')) {
      await fillBy(context, [members({}, before)], [{ id: 1, email: 'ada@x', name: 'old' }])
      await run(table, { rows: [{ id: 2, email: 'ada@x', name: 'new' }], key: 'email' })
      await run(table, { rows: [{ id: 3, email: 'bob@x', name: 'other' }], key: 'email' })
      expect(await valuesIn(context.database, table.model), title).toMatchObject([
        { email: 'ada@x', name: 'new' },
        { email: 'bob@x', name: 'other' },
      ])
    }
  }),
)

add(
  'a duplicate is ignored, or refused by the database, under any encryption key',
  withUniqueKeys(async (context) => {
    const table = await context.connect(members({}))
    await fillBy(context, [members({}, before)], [{ id: 1, email: 'ada@x' }])
    const rows = [
      { id: 2, email: 'Ada@x' },
      { id: 3, email: 'bob@x' },
    ]
    await expect(context.first('insert', table, { rows })).rejects.not.toHaveProperty(
      'code',
      'INVALID_ARGUMENT',
    )
    await context.first('insertOrIgnore', table, { rows })
    expect(idsOf(await storedIn(context.database, MEMBERS))).toEqual([1, 3])
  }),
  { needs: 'insertOrIgnore' },
)

add(
  'an upsert is refused while its index may be unfilled, and envelopes are written',
  withUniqueKeys(async (context) => {
    const table = await context.connect(members({ legacy: [PLAIN] }))
    for (const { title, run } of context.ways('upsert'))
      await expectRefusal(
        () => run(table, { rows: [ROWS[0]], key: 'email' }),
        /filled/,
        PLAINTEXT,
        title,
      )
  }),
)

add('grouping goes by an index key', async (context) => {
  const table = await context.connect(members({}))
  const rows = ['ada@x', 'ada@x', 'bob@x', null].map((email, i) => ({ id: i + 1, email }))
  await fillBy(context, [members({}, before), table.model], rows)
  for (const { title, run } of context.ways('groups')) {
    const groups = (await run(table, { column: 'email' })).map(
      ({ value, count }) => `${value} ${count}`,
    )
    expect(groups.sort(), title).toEqual(['ada@x 2', 'bob@x 1', 'null 1'])
  }
})
