// Proof by difference: the same random operations on an encrypted table, half-way through a rotation,
// and on a twin in plaintext. Each gives the twin's result, or is refused and changes nothing.
import { expect } from 'vitest'
import { createKeyring, generateKey } from '../../src/index.js'
import { defineColumns } from '../../src/jobs/index.js'
import { randomFrom } from '../fuzz/mutate.js'

export const KEYS = { old: generateKey({ id: 'old' }), new: generateKey({ id: 'new' }) }
export const DEFINITIONS = {
  email: { deterministic: true },
  phone: { indexes: { phone_index: {} } },
  age: { type: 'integer', indexes: { age_index: {} } },
  ssn: {},
}
const fieldsUnder = (...keys) =>
  defineColumns(createKeyring({ keys }), { people: DEFINITIONS }).people
/** The fields of the table `people`. Its twin is `twins`. */
export const people = fieldsUnder(KEYS.new, KEYS.old)

// Few values, so that filters match. No base64 or hex can contain one of the texts.
const VALUES = {
  team: [1, 2, 3],
  email: ['ada@x', 'bob@x', 'cy@x', ''],
  phone: ['+1 555', '+1 556', '+44 20'],
  age: [0, 7, 41],
  ssn: ['078.05', '219.09'],
}
const ENCRYPTED = Object.keys(DEFINITIONS)
const SEARCHABLE = ['team', 'email', 'phone', 'age']
const ROWS = 16

const times = (count, make) => Array.from({ length: count }, (_, i) => make(i))

/** The parts of one operation. `isPossible` turns false once it has one that ciphertext rules out. */
class Draw {
  isPossible = true

  constructor(random) {
    Object.assign(this, { below: random.below.bind(random), pick: random.pick.bind(random) })
  }

  /** Marks the operation as one that may be refused, and gives `value` back. */
  impossible(value) {
    this.isPossible = false
    return value
  }

  value = (column) => this.pick(VALUES[column])
  encryptedColumn = () => this.pick(ENCRYPTED)
  /** Of a row that may or may not exist. */
  id = () => 1 + this.below(ROWS + 4)

  /** New values for some columns, NULL among them. */
  changes(columns = Object.keys(VALUES)) {
    const some = [this.pick(columns), ...columns.filter(() => this.below(2))]
    return Object.fromEntries(some.map((name) => [name, this.below(6) ? this.value(name) : null]))
  }

  /**
   * `{ op: 'and' | 'or' | 'not', of }`, or `{ op, column, value }` with the op eq, ne, in, notIn,
   * isNull, isNotNull, gt or like. The value of in and notIn is a list.
   */
  filter(depth = 2) {
    if (depth > 0 && this.below(2)) {
      const op = this.pick(['and', 'or', 'not'])
      return { op, of: times(op === 'not' ? 1 : 2, () => this.filter(depth - 1)) }
    }
    if (this.below(5) === 0)
      return { op: this.pick(['isNull', 'isNotNull']), column: this.encryptedColumn() }
    if (this.below(15) === 0) {
      const [op, column] = this.pick([
        ['like', 'email'],
        ['gt', 'age'],
        ['eq', 'ssn'],
        ['ne', 'ssn'],
      ])
      return this.impossible({ op, column, value: this.value(column) })
    }
    const [op, column] = [this.pick(['eq', 'ne', 'in', 'notIn']), this.pick(SEARCHABLE)]
    const list = () => times(1 + this.below(3), () => this.value(column))
    return { op, column, value: ['in', 'notIn'].includes(op) ? list() : this.value(column) }
  }
}

export const TABLES = [
  'CREATE TABLE people (id integer PRIMARY KEY, team integer, email text, phone text, phone_index text, age text, age_index text, ssn text)',
  'CREATE TABLE twins (id integer PRIMARY KEY, team integer, email text, phone text, age integer, ssn text)',
]

function cellsOf(fields, row) {
  const { phone, age } = fields
  return {
    ...row,
    ...Object.fromEntries(ENCRYPTED.map((name) => [name, fields[name].encryptSync(row[name])])),
    phone_index: phone.indexes.phone_index.token(row.phone),
    age_index: age.indexes.age_index.token(row.age),
  }
}

async function refill(run, draw) {
  const writers = [fieldsUnder(KEYS.old), people]
  const blank = Object.fromEntries(Object.keys(VALUES).map((name) => [name, null]))
  const rows = times(ROWS, (i) => ({ id: i + 1, ...blank, ...draw.changes(), ...draw.changes() }))
  const tables = { twins: rows, people: rows.map((row) => cellsOf(draw.pick(writers), row)) }
  for (const [table, all] of Object.entries(tables)) {
    await run(`DELETE FROM ${table}`)
    await run(
      `INSERT INTO ${table} (${Object.keys(all[0])}) VALUES ${all.map((row) => `(${Object.values(row).map(() => '?')})`)}`,
      all.flatMap(Object.values),
    )
  }
}

/** The fields have no readers, so a plain cell fails here. */
async function expectSameTables(run, when) {
  const opened = (await run('SELECT * FROM people ORDER BY id')).map((row) => {
    const { phone_index, age_index, ...rest } = row
    for (const name of ENCRYPTED) rest[name] = people[name].decryptSync(row[name])
    for (const [name, token] of Object.entries({ phone: phone_index, age: age_index })) {
      const index = people[name].indexes[`${name}_index`]
      expect(rest[name] === null ? [null] : index.tokens(rest[name]), when).toContain(token)
    }
    return rest
  })
  expect(opened, when).toEqual(await run('SELECT * FROM twins ORDER BY id'))
}

/**
 * `run` is that of a database in support/databases.ts, which has the `TABLES`. Each of the `operations`
 * takes a `Draw`, and gives a function that does its work on one of the two `sides` and returns what is
 * to be compared.
 */
export async function compareWithTwin({ run, sides, operations, count = 400 }) {
  const random = randomFrom('twin')
  const answered = new Set()
  for (let step = 0; step < count * Number(process.env.FUZZ_SCALE ?? 1); step++) {
    if (step % 20 === 0) await refill(run, new Draw(random))
    const [name, draw] = [random.pick(Object.keys(operations)), new Draw(random)]
    const [work, when] = [operations[name](draw), `step ${step}: ${name}`]
    const attempt = async (side) => work(side)
    const [got] = await Promise.allSettled([attempt(sides.encrypted)])
    if (got.reason?.code === 'INVALID_ARGUMENT') {
      expect(draw.isPossible, `${when} was refused: ${got.reason.message}`).toBe(false)
    } else {
      const [wanted] = await Promise.allSettled([attempt(sides.plain)])
      const why = `${when} ${got.reason ?? ''} ${wanted.reason ?? ''}`
      expect([got.status, got.value], why).toEqual([wanted.status, wanted.value])
    }
    if (got.status === 'fulfilled' || !draw.isPossible) answered.add(name)
    await expectSameTables(run, when)
  }
  // An operation that fails on both sides every time would prove nothing.
  expect([...answered].sort()).toEqual(Object.keys(operations).sort())
}
