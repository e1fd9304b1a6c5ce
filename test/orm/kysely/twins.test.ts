// Proof by difference, for what only Kysely can say: two databases have the same tables, one in plaintext.
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { defineColumns } from '../../../src/jobs/index.js'
import { protect } from '../../../src/orm/kysely.js'
import { randomFrom } from '../../fuzz/mutate.js'
import { PLAINTEXT } from '../conformance/models.js'
import { before, expectRefusal, keyring } from '../support.js'
import { drawQuery } from './nestings.js'
import { ANSWERED, REFUSED } from './queries.js'
import { logTo, open, SETUPS } from './versions.js'

const filter = { maxRows: 99 }
const DECLARED = {
  users: {
    email: { deterministic: true },
    phone: { indexes: { phone_index: {} } },
    ssn: { filter },
    age: { type: 'integer', filter },
    settings: { paths: ['smtp.password'] },
  },
  notes: { body: { bindRow: true } },
}
const settings = JSON.stringify({ smtp: { host: 'mail', password: 'hunter.1' } })
const ROWS = {
  users: [
    { id: 1, name: 'Ada', email: 'ada@x', phone: '+1 555', ssn: '078.05', age: 41, settings },
    { id: 2, name: 'Bob', boss: 1, email: 'bob@x', phone: '+44 20', ssn: '219.09', age: 7 },
    { id: 3, name: 'Cy', boss: 2, email: 'cy@x', phone: '+1 555', ssn: '078.05', age: 0 },
    { id: 4, name: 'Dee' },
  ],
  notes: [1, 1, 2].map((user_id, i) => ({ id: i + 1, user_id, body: `hunter.${i}` })),
  invites: [
    { id: 2, user_id: 1, email: 'eve' },
    { id: 7, user_id: 2, email: 'ada@x' },
  ],
}

/** Without tokens, with the rows in one order, and with JSON the same whether or not it came as text. */
function comparable(result) {
  const tidy = (key, value) => {
    if (key === 'phone_index') return undefined
    if (typeof value === 'bigint') return Number(value)
    const parsed = typeof value === 'string' && /^[[{]/.test(value) ? JSON.parse(value) : value
    return parsed?.constructor === Object
      ? Object.fromEntries(Object.entries(parsed).sort(([a], [b]) => a.localeCompare(b)))
      : parsed
  }
  return (result.rows ?? result).map((row) => JSON.stringify(row, tidy)).sort()
}

describe.for(SETUPS)('Kysely $version on $name', (setup) => {
  const [databases, sent, sides] = [[], [], {}]
  const run = async (query, db) => {
    const built = await query(db, setup.kit)
    return built.execute ? built.execute() : built
  }

  beforeAll(async () => {
    const json = { postgres: 'jsonb', mysql: 'json', sqlite: 'text' }[setup.family]
    for (const age of ['integer', 'text']) {
      const database = await setup.open()
      databases.push(database)
      const index = age === 'text' ? ', phone_index text' : ''
      for (const table of [
        `users (id integer PRIMARY KEY, name text, boss integer, email text, phone text, ssn text, age ${age}, settings ${json}${index})`,
        'notes (id integer PRIMARY KEY, user_id integer, body text)',
        'invites (id integer PRIMARY KEY, user_id integer, email text)',
      ])
        await database.run(`CREATE TABLE ${table}`)
    }
    const bare = open(setup, databases[1], { log: logTo((text) => sent.push(text)) })
    sides.plain = open(setup, databases[0])
    sides.old = protect(bare, defineColumns(before, DECLARED))
    sides.db = protect(bare, defineColumns(keyring, DECLARED))
    await fill()
  })
  afterAll(() => Promise.all(databases.map((database) => database.close())))

  async function fill() {
    for (const [table, rows] of Object.entries(ROWS)) {
      for (const { run } of databases) await run(`DELETE FROM ${table}`)
      await sides.plain.insertInto(table).values(rows).execute()
      await sides.old.insertInto(table).values(rows.slice(0, 1)).execute()
      await sides.db.insertInto(table).values(rows.slice(1)).execute()
    }
  }
  const contentsOf = (db) =>
    Promise.all(
      [
        ...Object.keys(ROWS).map((table) => db.selectFrom(table).selectAll()),
        ...['+1 555', '+1 559', '+44 20'].map((one) =>
          db.selectFrom('users').select('id').where('phone', '=', one),
        ),
      ].map((query) => query.execute().then(comparable)),
    )
  const here = (queries) =>
    Object.entries(queries).filter(([, { on }]) => on?.test(setup.name) ?? true)

  test.for(here(ANSWERED))('answers %s', async ([, query]) => {
    sent.length = 0
    const wanted = comparable(await run(query, sides.plain))
    try {
      expect(wanted).not.toEqual([])
      expect(comparable(await run(query, sides.db))).toEqual(wanted)
      // Only the invitations have an address in plaintext.
      const leaks = sent.filter((text) =>
        PLAINTEXT.test(text.includes('invites') ? text.replace('ada@x', '') : text),
      )
      expect(leaks).toEqual([])
      if (/\b(insert|update|delete|replace|merge) /.test(sent.join()))
        expect(await contentsOf(sides.db)).toEqual(await contentsOf(sides.plain))
    } finally {
      if (/\b(insert|update|delete|replace|merge) /.test(sent.join())) await fill()
    }
  })

  test('random nestings give what the twin does, or are refused', async () => {
    const random = randomFrom('nestings')
    let answered = 0
    const count = 150 * Number(process.env.FUZZ_SCALE ?? 1)
    for (let i = 0; i < count; i++) {
      const { build } = drawQuery(random, setup)
      const [query, twin] = [build(sides.db), build(sides.plain)]
      const wanted = comparable(await twin.execute())
      const got = await query.execute().then(comparable, (error) => error)
      if (got.code === 'INVALID_ARGUMENT') continue
      expect.soft(got, twin.compile().sql).toEqual(wanted)
      answered++
    }
    expect(answered).toBeGreaterThan(count * 0.7)
  })

  test.for(here(REFUSED))('refuses %s', async ([title, query]) => {
    sent.length = 0
    await expectRefusal(() => run(query, sides.db), /is encrypted/, PLAINTEXT, title)
    expect(sent).toEqual([])
  })
})
