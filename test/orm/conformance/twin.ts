// Proof by difference: the same random operations on an encrypted table, half-way through a rotation,
// and on a twin in plaintext. Each gives the twin's result, or is refused and changes nothing.
import { expect } from 'vitest'
import { randomFrom } from '../../fuzz/mutate.js'
import { KEYS } from '../support.js'
import { fill, PEOPLE, PLAINTEXT, under, valuesIn } from './models.js'

// Few values, so that filters match.
const VALUES = {
  team: [1, 2, 3],
  email: ['ada@x', 'bob@x', 'cy@x', ''],
  phone: ['+1 555', '+1 556', '+44 20'],
  age: [0, 7, 41],
  ssn: ['078.05', '219.09'],
}
const COLUMNS = Object.keys(VALUES)
const ENCRYPTED = ['email', 'phone', 'age', 'ssn']
const SEARCHABLE = ['team', 'email', 'phone', 'age']
const IMPOSSIBLE = [
  ['like', 'email'],
  ['gt', 'age'],
  ['eq', 'ssn'],
  ['ne', 'ssn'],
]
const READS = ['find', 'count']
const OPERATIONS = [...READS, 'insert', 'insertOrIgnore', 'upsert', 'update', 'save', 'delete']
const [ROWS, SCALE] = [16, Number(process.env.FUZZ_SCALE ?? 1)]

const times = (count, make) => Array.from({ length: count }, (_, i) => make(i))

/** New values for some columns, NULL among them. */
function drawChanges({ below, pick }) {
  const some = [pick(COLUMNS), ...COLUMNS.filter(() => below(2))]
  return Object.fromEntries(some.map((name) => [name, below(6) ? pick(VALUES[name]) : null]))
}

function drawFilter(random, drawLeaf, depth = 2) {
  const { below, pick } = random
  if (depth > 0 && below(2)) {
    const op = pick(['and', 'or', 'not'])
    const of = times(op === 'not' ? 1 : 2, () => drawFilter(random, drawLeaf, depth - 1))
    return { op, of, isImpossible: of.some((part) => part.isImpossible) }
  }
  if (drawLeaf && below(2)) return drawLeaf(random)
  const form = below(60)
  if (below(5) === 0) return { op: pick(['isNull', 'isNotNull']), column: pick(ENCRYPTED), form }
  const isImpossible = below(15) === 0
  const [op, column] = isImpossible
    ? pick(IMPOSSIBLE)
    : [pick(['eq', 'ne', 'in', 'notIn']), pick(SEARCHABLE)]
  const list = times(1 + below(3), () => pick(VALUES[column]))
  return { op, column, form, isImpossible, value: ['in', 'notIn'].includes(op) ? list : list[0] }
}

/** The row that `id` names may or may not exist. Those of an insert do not. */
function drawArguments(random, operation, step, { drawLeaf, complete }) {
  const id = 1 + random.below(ROWS + 4)
  const ids = operation === 'insert' ? [100 + 2 * step, 101 + 2 * step] : [id, 30 + random.below(3)]
  const rows = ids.map((id) => ({ id, ...drawChanges(random), ...complete?.(random) }))
  const [where, changes] = [drawFilter(random, drawLeaf), drawChanges(random)]
  return { id, rows, where, changes, column: random.pick(ENCRYPTED) }
}

const comparable = (key, value) =>
  /index$/i.test(key) ? undefined : typeof value === 'bigint' ? Number(value) : value
const withoutTokens = (result) => JSON.parse(JSON.stringify(result ?? null, comparable))

/**
 * `writers` are the models that its first rows are written with, and `spoil` may then change their
 * cells. `complete` draws what every new row has, `drawLeaf` other conditions, and `mayRefuse` says
 * which ways may be refused. It gives the operations that were answered.
 */
export async function compareWithTwin(context, table = {}) {
  const { database, twins, ways, sentByTwin } = context
  const {
    people = context.people,
    writers = [under([KEYS.old], PEOPLE)],
    spoil,
    complete,
    mayRefuse,
    steps = 200,
  } = table
  const random = randomFrom('twin')
  // With hooks, an update is one statement for each row, so a refusal may come after some are sent.
  const isWhole = ({ title }) => !mayRefuse || title !== 'update: hooks'
  const all = ways(...OPERATIONS, 'others').filter(isWhole)
  const unanswered = new Map(all.map(({ title }) => [title, 'not tried']))

  for (let step = 0; step < steps * SCALE; step++) {
    if (step % 15 === 0) {
      const some = () => drawChanges(random)
      const rows = times(ROWS, (i) => ({ id: i + 1, ...some(), ...some(), ...complete?.(random) }))
      await fill(
        database,
        people.model,
        rows,
        () => random.pick([...writers, people.model]),
        (cells) => spoil?.(cells, random),
      )
      await fill(database, twins.model, rows)
    }
    const { operation, title, run } = all[step % all.length]
    // Both sides get the same objects, so one that the first use changed would show.
    const given = drawArguments(random, operation, step, table)
    const attempt = async (table) =>
      (await Promise.allSettled([run(table, given).then(withoutTokens)]))[0]
    const [got, when] = [await attempt(people), `step ${step}, ${title} ${JSON.stringify(given)}`]
    if (got.reason?.code === 'INVALID_ARGUMENT') {
      const isAllowed = given.where.isImpossible || mayRefuse?.({ operation, title })
      expect(isAllowed, `${when} was refused: ${got.reason.message}`).toBe(true)
    } else {
      const wanted = await attempt(twins)
      const why = `${when} ${got.reason ?? ''} ${wanted.reason ?? ''}`
      expect([got.status, got.value], why).toEqual([wanted.status, wanted.value])
    }
    if (got.status === 'fulfilled') unanswered.delete(title)
    else if (unanswered.has(title)) unanswered.set(title, got.reason.message)
    if (READS.includes(operation)) continue
    const stored = [people, twins].map(({ model }) => valuesIn(database, model, Boolean(spoil)))
    expect(await stored[0], when).toEqual(await stored[1])
  }
  // A way that fails on both sides every time would prove nothing, and nor would an empty log.
  if (!spoil && !mayRefuse) expect([...unanswered].join('\n')).toBe('')
  expect(sentByTwin.join()).toMatch(PLAINTEXT)
  return all.filter(({ title }) => !unanswered.has(title)).map(({ operation }) => operation)
}
