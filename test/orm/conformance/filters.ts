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

add('a pattern means what it does to the database', async (context) => {
  const { database, twins, first } = context
  const people = await context.connect(filtered(100))
  const { pick, below } = randomFrom('patterns')
  const textOf = (letters) => Array.from({ length: below(4) }, () => pick(letters)).join('')
  const letters = ['a', 'A', 'é', 'E', '%', '_', '.', '\n', '😀']
  const rows = Array.from({ length: 60 }, (_, i) => ({
    id: i + 1,
    ssn: i ? textOf(letters) : null,
  }))
  for (const { model } of [people, twins]) await fill(database, model, rows)
  for (let step = 0; step < 40; step++) {
    const pattern = like(textOf([...letters, '%', '%', '\\%', '\\_']))
    const where = step % 4 ? pattern : { op: 'not', of: [pattern] }
    const [got, wanted] = [
      await first('find', people, { where }),
      await first('find', twins, { where }),
    ]
    expect(idsOf(got), JSON.stringify(where)).toEqual(idsOf(wanted))
  }
})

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
    expect(sent).toHaveLength(2)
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
