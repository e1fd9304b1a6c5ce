// Values that need other cells of their row: its key, its tenant, or the parts of an old value.
// The cases are as those of queries.ts.
import { expect } from 'vitest'
import { generateKey } from '../../../src/index.js'
import { createTenants, keyWrapper, memoryStore, sqlStore } from '../../../src/keys/index.js'
import { functionReader } from '../../../src/legacy/index.js'
import { expectRefusal, keyring } from '../support.js'
import { fill, NOTES, PEOPLE, PLAINTEXT, rawOf, redeclared, storedIn, valuesIn } from './models.js'
import { compareWithTwin } from './twin.js'

export const ROW_CASES = []
const add = (title, run, options = {}) => ROW_CASES.push({ title, run, ...options })

const is = (column, value) => ({ op: 'eq', column, value })
const and = (...of) => ({ op: 'and', of })
const idsOf = (rows) => rows.map(({ id }) => id).sort()

async function tenantsOf(...ids) {
  const [store, wrappers] = [memoryStore(), [keyWrapper(generateKey())]]
  const tenants = createTenants({ store, wrappers })
  for (const id of ids) await tenants.create(id)
  const reads = []
  const counted = { ...store, read: (request) => reads.push(request.tenant) && store.read(request) }
  return { tenants, reads, another: () => createTenants({ store: counted, wrappers }) }
}

async function expectFailure(work, code, message, title?) {
  const error = await work().then(
    () => new Error('It did not fail.'),
    (thrown) => thrown,
  )
  expect([error.code, error.message], title).toEqual([code, expect.stringMatching(message)])
  expect(error.message).not.toMatch(PLAINTEXT)
}

/** An insert from a select would copy a value to another row, and a union cannot be given more columns. */
const APART = /insertSelect|unionAll|insertSome|prepared/

add(
  'random operations give what the twin does on values that are bound to their rows',
  async (context) => {
    const model = redeclared(PEOPLE, ({ name }) => name !== 'email' && { bindRow: true })
    const people = await context.connect(model)
    const answered = await compareWithTwin(context, {
      ...{ people, writers: [model], steps: 120 },
      mayRefuse: ({ title, operation }) =>
        APART.test(title) || /update|returning/i.test(title + operation),
    })
    expect(answered).toEqual(expect.arrayContaining(['find', 'insert', 'upsert', 'save', 'delete']))
  },
)

add(
  "random operations give what the twin does on rows under their tenants' keysets",
  async (context) => {
    const { tenants } = await tenantsOf(1, 2, 3)
    const shared = (name) => ({ indexes: { [name]: { key: 'lookup' } } })
    const more = {
      ssn: { bindRow: true },
      age: shared('age_index'),
      home_phone: shared('phone_index'),
    }
    const model = redeclared(
      PEOPLE,
      ({ name }) => more[name] && { tenant: 'team', ...more[name] },
      keyring,
      { tenants },
    )
    const people = await context.connect(model)
    const answered = await compareWithTwin(context, {
      ...{
        people,
        writers: [model],
        steps: 120,
        complete: ({ pick }) => ({ team: pick([1, 2, 3]) }),
      },
      mayRefuse: ({ title, operation }) =>
        APART.test(title) ||
        (!/^(find|count|delete)$/.test(operation) && !/join|related|include|page|raw/.test(title)),
    })
    expect(answered).toEqual(expect.arrayContaining(['find', 'insert', 'save', 'delete']))
  },
)

const notesOf = (tenants) => redeclared(NOTES, () => ({}), keyring, { tenants })
const ROWS = [
  { id: 'a', org: 'acme', ssn: '078.05', title: 'ada@x', email: 'ada@x' },
  { id: "o'b", org: 'acme', ssn: '219.09', title: 'bob@x', email: 'bob@x' },
  { id: 'z', org: 'zeta', ssn: '078.05', title: 'ada@x', email: 'ada@x' },
]
const EVERY = { op: 'isNotNull', column: 'ssn' }

async function withNotes(context) {
  const made = await tenantsOf('acme', 'zeta')
  const table = await context.connect(notesOf(made.tenants))
  await fill(context.database, table.model, [])
  await context.first('insert', table, { rows: ROWS })
  return { ...made, table, stored: () => valuesIn(context.database, table.model) }
}

add('one client serves all tenants, and loads each keyset once', async (context) => {
  const { another, reads, stored } = await withNotes(context)
  expect(await stored()).toMatchObject(ROWS)
  const table = await context.connect(notesOf(another()))
  expect(await context.first('find', table, { where: EVERY })).toMatchObject(ROWS)
  expect(reads.sort()).toEqual(['acme', 'zeta'])
})

add('a read brings the cells that it needs, and keeps them out of its result', async (context) => {
  const { table } = await withNotes(context)
  for (const { title, run } of context.ways('only')) {
    const rows = await run(table, { column: 'ssn', where: is('org', 'zeta') })
    expect(JSON.parse(JSON.stringify(rows)), title).toEqual([{ ssn: '078.05' }])
  }
})

add(
  'a value that is copied to another row or tenant fails, and the error names its row',
  async (context) => {
    const { database, first } = context
    const { table } = await withNotes(context)
    const [{ ssn, title }] = await storedIn(database, NOTES)
    const read = (id) => () => first('find', table, { where: is('id', id) })
    await rawOf(database).set('notes', "o'b", 'ssn', ssn)
    await expectFailure(read("o'b"), 'AUTH_FAILED', /notes\.ssn .* _?id "o'b"/)
    await rawOf(database).set('notes', 'z', 'title', title)
    await expectFailure(read('z'), expect.stringMatching(/_KEY$/), /notes\.title .* _?id "z"/)

    await fill(database, context.people.model, [{ id: 7, email: 'ada@x' }])
    await rawOf(database).set('people', 7, 'ssn', (await storedIn(database, PEOPLE))[0].email)
    for (const { title, run } of context.ways('find'))
      await expectFailure(
        () => run(context.people, { where: is('id', 7) }),
        'AUTH_FAILED',
        /\.ssn .* _?id "7"/,
        title,
      )
  },
)

add('an erased tenant fails beside a living one', async (context) => {
  const { table, tenants } = await withNotes(context)
  await tenants.shred('zeta')
  const find = (where) => context.first('find', table, { where })
  expect(await find(is('org', 'acme'))).toMatchObject(ROWS.slice(0, 2))
  await expectFailure(() => find(EVERY), 'SHREDDED', /id "z"/)
  const insert = (org) => () =>
    context.first('insert', table, { rows: [{ ...ROWS[0], id: 'n', org }] })
  await expectFailure(insert('zeta'), 'SHREDDED', /shredded/)
  await expectFailure(insert('nobody'), 'UNKNOWN_KEY', /tenant/)
})

add("a search needs the tenant, unless its index's key is shared", async (context) => {
  const { table } = await withNotes(context)
  const ada = is('title', 'ada@x')
  const cases = [
    [and(is('org', 'zeta'), ada), ['z']],
    [and({ op: 'not', of: [ada] }, is('org', 'acme')), ["o'b"]],
    [and({ op: 'in', column: 'org', value: ['acme', 'zeta'] }, ada), ['a', 'z']],
    [
      { op: 'or', of: [and(is('org', 'acme'), ada), and(is('org', 'zeta'), is('title', 'bob@x'))] },
      ['a'],
    ],
    [is('email', 'ada@x'), ['a', 'z']],
  ]
  for (const { title, run } of context
    .ways('find')
    .filter((way) => !/subquery$|with$/.test(way.title))) {
    for (const [where, ids] of cases) expect(idsOf(await run(table, { where })), title).toEqual(ids)
    for (const where of [ada, { op: 'or', of: [is('org', 'acme'), ada] }])
      await expectRefusal(() => run(table, { where }), /needs the tenant/, PLAINTEXT, title)
  }
})

add('a write finds out which row it is for, or is refused', async (context) => {
  const { table, stored } = await withNotes(context)
  const update = (where, changes) => context.first('update', table, { where, changes })
  const insert = (row) => context.first('insert', table, { rows: [row] })
  const before = await storedIn(context.database, NOTES)
  for (const [work, message] of [
    [() => insert({ id: 'n', title: 'cy@x' }), /must give that column/],
    // MongoDB's client makes the ids, and they are kept exactly.
    ...(context.setup.family === 'mongodb'
      ? []
      : [
          [() => insert({ org: 'acme', ssn: '078.05' }), /randomUUID/],
          [() => insert({ id: 'n ', org: 'acme', ssn: '078.05' }), /spelt/],
        ]),
    [() => update(is('org', 'acme'), { ssn: '078.05' }), /must name one row/],
    [() => update(EVERY, { title: 'cy@x' }), /one tenant/],
    [() => update(is('id', 'a'), { id: 'b', ssn: '078.05' }), /cannot change/],
    [() => update(is('id', 'a'), { org: 'zeta' }), /cannot change/],
    [() => update(is('id', 'a'), { org: 'zeta', ssn: '078.05' }), /cannot change/],
  ])
    await expectRefusal(work, message, PLAINTEXT)
  await update(is('id', 'none'), { ssn: '078.05', title: 'cy@x' })
  expect(await storedIn(context.database, NOTES)).toEqual(before)

  // MySQL finds the row under this spelling too, and the value must then be bound to the row's own.
  await update(is('id', 'A'), { ssn: '078.05' })
  await update(is('id', "o'b"), { org: 'acme', title: 'cy@x' })
  await update(is('org', 'zeta'), { title: 'dee@x' })
  const { id, ...moved } = { ...ROWS[0], org: 'zeta' }
  await update(is('id', id), moved)
  expect(await stored()).toMatchObject([moved, { title: 'cy@x' }, { title: 'dee@x' }])
})

add("an upsert never leaves a value under another tenant's keyset", async (context) => {
  for (const { run } of context.ways('upsert')) {
    const { table, stored } = await withNotes(context)
    const upsert = (row) =>
      run(table, { rows: [row] }).catch((error) => expect(error.code).toBe('INVALID_ARGUMENT'))
    await upsert({ id: 'a', org: 'zeta', title: 'cy@x' })
    await upsert({ id: 'A', org: 'acme', ssn: '219.09' })
    await run(table, { rows: [{ ...ROWS[2], title: 'dee@x' }] }).catch((error) => {
      // There, the row that it finds may be spelt otherwise than the one that it brings.
      expect([context.setup.family, error.code]).toEqual(['mysql', 'INVALID_ARGUMENT'])
    })
    expect((await stored()).find(({ id }) => id === 'a')).toMatchObject({
      org: 'acme',
      title: 'ada@x',
    })
  }
})

add('old rows are read with their parts, and through a reader that is async', async (context) => {
  const reader = (format, matches, decrypt) =>
    functionReader({ format, matches, decrypt, authenticated: true, validate: () => true })
  const legacy = {
    ssn: {
      parts: { iv: 'name' },
      legacy: [
        reader(
          'parted',
          ({ iv }) => iv === 'iv',
          ({ value, iv }) => `${value} ${iv}`,
        ),
      ],
    },
    email: {
      legacy: [
        reader(
          'slow',
          (stored) => stored === 'old',
          async () => 'ada@x',
        ),
      ],
    },
  }
  const table = await context.connect(redeclared(PEOPLE, ({ name }) => legacy[name]))
  await fill(context.database, table.model, [{ id: 2, name: 'stale', ssn: '219.09' }])
  await rawOf(context.database).insert('people', [{ id: 1, name: 'iv', ssn: 'old', email: 'old' }])
  for (const { title, run } of context.ways('find')) {
    expect(await run(table, { where: EVERY }), title).toMatchObject([
      { ssn: 'old iv', email: 'ada@x' },
      { ssn: '219.09' },
    ])
  }
  for (const { title, run } of context.ways('only')) {
    const rows = await run(table, { column: 'ssn', where: is('id', 1) })
    expect(JSON.parse(JSON.stringify(rows)), title).toEqual([{ ssn: 'old iv' }])
  }
})

add(
  "a keyset is loaded inside a transaction, but never through the application's own pool",
  async (context) => {
    const { database, ways, connect } = context
    const wrappers = [keyWrapper(generateKey())]
    const tenantsIn = (db) => createTenants({ store: sqlStore(db), wrappers })
    await tenantsIn(database.url).create('acme')
    await fill(database, notesOf(tenantsIn(database.url)), [ROWS[0]])
    const { run } = ways('update', 'save').find(({ title }) => /transaction|loaded/.test(title))
    const given = { id: 'a', where: is('id', 'a'), changes: { title: 'cy@x' } }

    const apart = await connect(notesOf(tenantsIn(database.url)))
    await run(apart, given)
    expect(await valuesIn(database, apart.model)).toMatchObject([{ title: 'cy@x' }])
    const sharing = await connect(notesOf(tenantsIn(database.connection)))
    await expectRefusal(() => run(sharing, given), /connections of its own/, PLAINTEXT)
  },
  { on: ({ isServer }) => isServer === true },
)
