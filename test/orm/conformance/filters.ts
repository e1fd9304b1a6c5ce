// Patterns and ranges on columns that are declared with `filter`. The cases are as those of queries.ts.
import { expect } from 'vitest'
import { generateKey } from '../../../src/index.js'
import { createTenants, keyWrapper, memoryStore } from '../../../src/keys/index.js'
import { randomFrom } from '../../fuzz/mutate.js'
import { expectRefusal, keyring } from '../support.js'
import { fill, NOTES, PEOPLE, PLAINTEXT, redeclared } from './models.js'
import { compareWithTwin } from './twin.js'

export const FILTER_CASES = []
const add = (title, run, options = {}) => FILTER_CASES.push({ title, run, ...options })

const filtered = (maxRows) => redeclared(PEOPLE, () => ({ filter: { maxRows } }))
const like = (value, column = 'ssn') => ({ op: 'like', column, value })
const idsOf = (rows) => rows.map(({ id }) => id)

/** No statement can go first in a batch, and a subquery hides the rest of its rows. */
const CANNOT_READ_FIRST = /: (batch|subquery|with)$/

add('random filters give what the twin does', async (context) => {
  const people = await context.connect(filtered(100))
  const drawLeaf = ({ pick, below }) =>
    below(2)
      ? { op: 'gt', column: 'age', value: pick([-1, 0, 7, 40, 41]) }
      : like(pick(['%a@x', 'b_b@x', '%@x%', '', '%', '078.05%']), pick(['email', 'ssn']))
  const answered = await compareWithTwin(context, {
    ...{ people, drawLeaf, steps: 120 },
    mayRefuse: ({ title, operation }) =>
      CANNOT_READ_FIRST.test(title) ||
      /update|delete/.test(operation) ||
      /update|returning|increment|insertSelect/i.test(title),
  })
  expect(answered).toEqual(expect.arrayContaining(['find', 'count', 'others']))
})

/** The types that both tables' `ssn` are given in turn. The last is the one that it had. */
function typesFor({ family, name }) {
  const own = name === 'MariaDB' ? 'uca1400' : '0900'
  const collations = {
    postgres: ['"C"', 'pg_c_utf8', ...(name === 'PGlite' ? [] : ['pg_unicode_fast'])],
    mysql: ['bin', 'general_ci', 'unicode_ci', 'turkish_ci', `${own}_ai_ci`, `${own}_as_ci`].map(
      (rest) => `utf8mb4_${rest}`,
    ),
  }[family]
  const more = family === 'postgres' ? ['citext'] : []
  return [...(collations ?? []).map((one) => `text COLLATE ${one}`), ...more, 'text']
}

const refuses = (query) => expectRefusal(query, /as its collation does/, PLAINTEXT)

async function retype({ database, setup: { family } }, type) {
  if (type === 'citext') await database.run('CREATE EXTENSION IF NOT EXISTS citext')
  const change = { postgres: 'ALTER ssn TYPE', mysql: 'MODIFY ssn' }[family]
  for (const table of change ? ['people', 'twins'] : [])
    await database.run(`ALTER TABLE ${table} ${change} ${type}`)
}

add('a pattern means what it does to the database', async (context) => {
  const { database, setup, twins, first, ways } = context
  const people = await context.connect(filtered(100))
  const { pick, below } = randomFrom('patterns')
  const textOf = (letters) => Array.from({ length: below(4) }, () => pick(letters)).join('')
  const signs = ['a', 'A', 'é', 'E', '%', '_', '.', '\n', '😀']
  const letters = [...'eÉsßoøiIıİσςΣ😁𝐀％']
  const texts = [
    null,
    ...signs,
    ...letters,
    'ΑΣ',
    ...Array.from({ length: 40 }, () => textOf(signs)),
  ]
  const rows = texts.map((ssn, i) => ({ id: i + 1, ssn }))
  for (const { model } of [people, twins]) await fill(database, model, rows)
  async function expectSame(run, given, type) {
    const [got, wanted] = [await run(people, given), await run(twins, given)]
    expect(idsOf(got), `${type}: ${JSON.stringify(given)}`).toEqual(idsOf(wanted))
  }
  const find = (...given) => first('find', ...given)
  // Only TypeORM's is for every database.
  const ilike = ways('lookUp').find(({ title }) =>
    (setup.family === 'postgres' ? /ilike/i : /ILike/).test(title),
  )
  // A look-up asks for no order.
  const lookUp = async (...given) => (await ilike.run(...given)).sort((a, b) => a.id - b.id)

  for (const type of typesFor(setup)) {
    await retype(context, type)
    for (const letter of [...'aEsoiΣ😀％'])
      await expectSame(find, { where: like(`%${letter}%`) }, type)
    for (const given of ilike ? ['é', 'i', 'ασ'].map((value) => ({ column: 'ssn', value })) : []) {
      if (type.includes('turkish')) await refuses(() => ilike.run(people, given))
      else await expectSame(lookUp, given, type)
    }
  }
  for (let step = 0; step < 40; step++) {
    const pattern = like(textOf([...signs, '%', '%', '\\%', '\\_']))
    await expectSame(find, { where: step % 4 ? pattern : { op: 'not', of: [pattern] } }, 'text')
  }
})

add(
  'a pattern is refused in a collation that it cannot follow',
  async (context) => {
    const { database, first, ways } = context
    const people = await context.connect(filtered(100))
    await database.run(
      "CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false)",
    )
    await database.run("CREATE COLLATION turkish (provider = icu, locale = 'tr')")
    const ilike = ways('lookUp').find(({ title }) => /ilike/i.test(title))
    for (const [collation, query] of [
      ['loose', () => first('find', people, { where: like('%078.05%') })],
      ['turkish', ilike && (() => ilike.run(people, { column: 'ssn', value: '078.05' }))],
    ]) {
      await retype(context, `text COLLATE ${collation}`)
      if (query) await refuses(query)
    }
    await retype(context, 'text')
  },
  { on: ({ name }) => name === 'PostgreSQL' },
)

add(
  'a filter reads only the rows that its plain conditions leave, and no more than maxRows',
  async (context) => {
    const { database, ways, first, sent } = context
    const people = await context.connect(filtered(1200))
    const rows = Array.from({ length: 1300 }, (_, i) => ({
      id: i + 1,
      team: i < 1100 ? 1 : 2,
      ssn: `078.05 ${i + 1}.`,
    }))
    await fill(database, people.model, rows)
    const narrowed = {
      op: 'and',
      of: [{ op: 'eq', column: 'team', value: 1 }, like('%078.05 1_00.%')],
    }
    for (const { title, run } of ways('find').filter((way) => !CANNOT_READ_FIRST.test(way.title)))
      expect(idsOf(await run(people, { where: narrowed })), title).toEqual([1000, 1100])

    sent.length = 0
    await expect(first('count', people, { where: like('%078.05%') })).rejects.toMatchObject({
      code: 'LIMIT_EXCEEDED',
    })
    expect(sent.filter((statement) => !statement.includes(' AS answer'))).toHaveLength(2)
    const changes = { name: 'A' }
    await expectRefusal(
      () => first('update', people, { where: narrowed, changes }),
      /only in .* a read/,
      PLAINTEXT,
    )
  },
)

add(
  "a filter goes through rows with keys of text, each under its tenant's keyset",
  async (context) => {
    const tenants = createTenants({ store: memoryStore(), wrappers: [keyWrapper(generateKey())] })
    for (const id of ['acme', 'zeta']) await tenants.create(id)
    const model = redeclared(NOTES, () => ({ filter: { maxRows: 9 } }), keyring, { tenants })
    const ids = ['$1', "o'b\\", 'é?', 'z']
    const rows = ids.map((id, i) => ({
      id,
      org: i % 2 ? 'acme' : 'zeta',
      ssn: i < 3 ? '078.05' : '219.09',
    }))
    await fill(context.database, model, rows)
    const found = await context.first('find', await context.connect(model), {
      where: like('%078.05%'),
    })
    expect(idsOf(found).sort()).toEqual(ids.slice(0, 3))
  },
)
