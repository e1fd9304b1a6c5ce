// Needs PostgreSQL: run it as `.ci/servers npm run bench -- migrate`.
import pg from 'pg'
import { migrate } from '../dist/db.js'
import { createKeyring, generateKey } from '../dist/index.js'
import { columnsUnder } from './columns.js'
import { here, measure, TIMED } from './command.js'
import { figure, median, printTable, seconds } from './measure.js'

const url = process.env.EVERSEAL_TEST_POSTGRES
const keys = [generateKey(), generateKey()]
const context = 'users.ssn'
const TABLE = 'everseal_bench'
const SEED = 'everseal_bench_seed'
const VALUE = 'x'.repeat(64)
const ROUNDS = 3
const env = { DATABASE_URL: url, EVERSEAL_KEYS: keys.join() }

/** Makes the rows once, so that every contender can start from the same. */
async function seed(client, count) {
  const writer = createKeyring({ keys: [keys[1]] })
  await client.query(`DROP TABLE IF EXISTS ${SEED}; CREATE TABLE ${SEED} (id bigserial, ssn text)`)
  for (let done = 0; done < count; done += 10_000) {
    const values = Array.from({ length: 10_000 }, () => writer.encryptSync(VALUE, { context }))
    await client.query(`INSERT INTO ${SEED} (ssn) SELECT unnest($1::text[])`, [values])
  }
}

async function fill(client) {
  await client.query(`DROP TABLE IF EXISTS ${TABLE};
    CREATE TABLE ${TABLE} (id bigint PRIMARY KEY, ssn text);
    INSERT INTO ${TABLE} SELECT * FROM ${SEED} ORDER BY id`)
  await client.query(`VACUUM ANALYZE ${TABLE}`)
  await client.query('CHECKPOINT')
}

/** Each contender in turn, on a fresh table. The UPDATE gives every row another value of the same length. */
async function round(client, count) {
  await fill(client)
  const update = await seconds(() => client.query(`UPDATE ${TABLE} SET ssn = reverse(ssn)`))
  await fill(client)
  const script = `${TIMED} node "$BIN" migrate --table ${TABLE} --column ssn --context ${context}`
  const command = measure(script, { env })
  await fill(client)
  const call = await seconds(async () => {
    const keyring = createKeyring({ keys })
    const { migrated } = await migrate({ db: url, table: TABLE, column: 'ssn', keyring, context })
    if (migrated !== count) throw new Error(`Only ${migrated} of ${count} rows were migrated.`)
  })
  return { update, command: command.seconds, call, peak: command.peak }
}

async function singleRow(client, count) {
  await seed(client, count)
  const rounds = []
  while (rounds.length < ROUNDS) rounds.push(await round(client, count))
  const [update, command, call, peak] = ['update', 'command', 'call', 'peak'].map((name) =>
    median(rounds.map((one) => one[name])),
  )
  await fill(client)
  const loop = await loopRate(client, 30_000)
  const ratios = [command / update, call / update]
  return [count, update, command, call, ...ratios, count / command, loop, peak].map(figure)
}

/** What one writes by hand. It is timed on the table's first rows, as the whole would take long. */
async function loopRate(client, count) {
  const keyring = createKeyring({ keys })
  const elapsed = await seconds(async () => {
    const { rows } = await client.query(`SELECT id, ssn FROM ${TABLE} ORDER BY id LIMIT ${count}`)
    for (const { id, ssn } of rows) {
      await client.query(`UPDATE ${TABLE} SET ssn = $1 WHERE id = $2`, [
        keyring.upgradeSync(ssn, { context }),
        id,
      ])
    }
  })
  return count / elapsed
}

async function fillDeclared(client, count) {
  const { ssn, born, phone } = columnsUnder(keys[1])[TABLE]
  await client.query(`DROP TABLE IF EXISTS ${TABLE};
    CREATE TABLE ${TABLE} (id bigint PRIMARY KEY, ssn text, born text, phone text, phone_index text)`)
  for (let done = 0; done < count; done += 10_000) {
    const ids = Array.from({ length: 10_000 }, (_, i) => done + i)
    await client.query(
      `INSERT INTO ${TABLE} SELECT * FROM unnest($1::bigint[], $2::text[], $3::text[], $4::text[], $5::text[])`,
      [
        ids,
        ids.map((id) => ssn.encryptSync('078-05-1120', id)),
        ids.map((id) => born.encryptSync(new Date(id))),
        ids.map((id) => phone.encryptSync(`555-${id}`)),
        ids.map((id) => phone.indexes.phone_index.token(`555-${id}`)),
      ],
    )
  }
  await client.query(`VACUUM ANALYZE ${TABLE}`)
}

async function declaredRow(client, count) {
  await fillDeclared(client, count)
  const run = measure(`${TIMED} node "$BIN" migrate --config "${here('columns.js')}"`, { env })
  return [count, run.seconds, count / run.seconds, run.peak].map(figure)
}

export async function migration() {
  if (!url)
    return console.log(
      '\nThe migrate section needs EVERSEAL_TEST_POSTGRES, which .ci/servers sets.',
    )
  const client = new pg.Client(url)
  await client.connect()
  const rows = [await singleRow(client, 100_000)]
  const declared = [await declaredRow(client, 20_000), await declaredRow(client, 200_000)]
  await client.query(`DROP TABLE ${TABLE}, ${SEED}`)
  await client.end()
  printTable(
    `migrate on PostgreSQL, 64 bytes, medians of ${ROUNDS}`,
    [
      'rows',
      'UPDATE, s',
      'command, s',
      'function, s',
      'command ÷ UPDATE',
      'function ÷ UPDATE',
      'command, rows/s',
      'the loop, rows/s',
      'resident, MiB',
    ],
    rows,
  )
  printTable(
    'three declared columns and an index',
    ['rows', 's', 'rows/s', 'resident, MiB'],
    declared,
  )
}
