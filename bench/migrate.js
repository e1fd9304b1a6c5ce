// Needs servers: run it as `.ci/servers npm run bench -- migrate`.
import assert from 'node:assert/strict'
import { migrate } from '../dist/db.js'
import { generateKey } from '../dist/index.js'
import { columnsUnder } from './columns.js'
import { here, measure, TIMED } from './command.js'
import { DATABASES, TABLE } from './databases.js'
import { figure, median, printTable, seconds } from './measure.js'

const keys = [generateKey(), generateKey()]
const VALUE = 'x'.repeat(64)
const ROUNDS = 3
const LOOPED_ROWS = 2000
const SEEDED_AT_ONCE = 5000

/** `share` is of the database's number of rows. */
const SHAPES = {
  one: {
    title: 'one column of 64 bytes',
    share: 1,
    rowOf: ({ ssn }, id) => ({ id, ssn: ssn.encryptSync(VALUE) }),
    written: ['ssn'],
  },
  three: {
    title: 'three columns and an index',
    share: 0.25,
    rowOf: ({ ssn, born, phone }, id) => ({
      id,
      ssn: ssn.encryptSync('078-05-1120', id),
      born: born.encryptSync(new Date(id)),
      phone: phone.encryptSync(`555-${id}`),
      phone_index: phone.indexes.phone_index.token(`555-${id}`),
    }),
    written: ['ssn', 'born', 'phone', 'phone_index'],
    index: 'phone_index',
  },
}

/** Makes the rows once, under the old key, so that every contender can start from the same. */
async function seed(server, shape, count) {
  const fields = columnsUnder([keys[1]], shape)[TABLE]
  await server.clear()
  for (let done = 0; done < count; done += SEEDED_AT_ONCE) {
    const length = Math.min(SEEDED_AT_ONCE, count - done)
    await server.add(Array.from({ length }, (_, i) => SHAPES[shape].rowOf(fields, done + i)))
  }
}

async function fill(server, shape, count) {
  await server.fill(count)
  if (SHAPES[shape].index) await server.index(SHAPES[shape].index)
}

/** Each contender in turn, on a fresh table. The CPU time is that of all this process's threads. */
async function round(server, db, shape, count) {
  await fill(server, shape, count)
  const update = await seconds(() => server.update(SHAPES[shape].written))
  await fill(server, shape, count)
  const start = process.cpuUsage()
  const call = await seconds(async () => {
    const { columns } = await migrate({ db, columns: columnsUnder(keys, shape) })
    assert.deepEqual(new Set(columns.map(({ migrated }) => migrated)), new Set([count]))
  })
  const { user, system } = process.cpuUsage(start)
  return [update, call, call / update, count / call, (user + system) / count]
}

async function speed(server, db, shape, count) {
  await seed(server, shape, count)
  const rounds = []
  while (rounds.length < ROUNDS) rounds.push(await round(server, db, shape, count))
  return [count, ...rounds[0].map((_, i) => median(rounds.map((one) => one[i])))].map(figure)
}

/** What one writes by hand. It is timed on the table's first rows, as the whole would take long. */
async function loopRate(server) {
  const { ssn: field } = columnsUnder(keys, 'one')[TABLE]
  await server.fill(LOOPED_ROWS)
  const elapsed = await seconds(async () => {
    for (const { id, ssn } of await server.first(LOOPED_ROWS))
      await server.set(id, field.encryptSync(field.decryptSync(ssn)))
  })
  return LOOPED_ROWS / elapsed
}

/** The command has a process of its own, and so a peak of memory that is its alone. */
async function command(server, db, count) {
  const env = { DATABASE_URL: db, EVERSEAL_KEYS: keys.join(), BENCH_SHAPE: 'one' }
  async function run(rows) {
    await server.fill(rows)
    const result = measure(`${TIMED} node "$BIN" migrate --config "${here('columns.js')}"`, { env })
    const [{ ssn }] = await server.first(1)
    assert.equal(columnsUnder([keys[0]], 'one')[TABLE].ssn.decryptSync(ssn), VALUE)
    return result
  }
  await seed(server, 'one', 10 * count)
  const [few, many] = [await run(count), await run(10 * count)]
  const [rate, loop] = [(10 * count) / many.seconds, await loopRate(server)]
  return [10 * count, rate, loop, rate / loop, many.peak, many.peak / few.peak].map(figure)
}

export async function migration() {
  const [speeds, commands] = [{ one: [], three: [] }, []]
  for (const [name, { variable, connect, rows }] of Object.entries(DATABASES)) {
    const db = process.env[variable]
    if (!db) {
      console.log(`\nmigrate on ${name} needs ${variable}, which .ci/servers sets.`)
      continue
    }
    const server = await connect(db)
    for (const [shape, { share }] of Object.entries(SHAPES))
      speeds[shape].push([name, ...(await speed(server, db, shape, share * rows))])
    commands.push([name, ...(await command(server, db, rows / 4))])
    await server.close()
  }
  if (commands.length === 0) return
  const head = [
    'plain update, s',
    'migrate, s',
    'migrate ÷ update',
    'rows/s',
    'client CPU a row, µs',
  ]
  for (const [shape, { title }] of Object.entries(SHAPES))
    printTable(`migrate, ${title}, medians of ${ROUNDS}`, ['', 'rows', ...head], speeds[shape])
  printTable(
    'the migrate command, against a loop that updates row by row',
    [
      '',
      'rows',
      'rows/s',
      'the loop, rows/s',
      'command ÷ loop',
      'resident, MiB',
      '÷ that for a tenth of the rows',
    ],
    commands,
  )
}
