// Needs PostgreSQL: run it as `.ci/servers npm run bench -- migrate`.
import pg from 'pg'
import { createKeyring, generateKey } from '../dist/index.js'
import { columnsUnder } from './columns.js'
import { here, measure, TIMED } from './command.js'
import { figure, printTable, seconds } from './measure.js'

const url = process.env.EVERSEAL_TEST_POSTGRES
const keys = [generateKey(), generateKey()]
const context = 'users.ssn'
const TABLE = 'everseal_bench'
const env = { DATABASE_URL: url, EVERSEAL_KEYS: keys.join() }

async function fill(client, count) {
  const writer = createKeyring({ keys: [keys[1]] })
  await client.query(
    `DROP TABLE IF EXISTS ${TABLE}; CREATE TABLE ${TABLE} (id bigserial PRIMARY KEY, ssn text)`,
  )
  for (let done = 0; done < count; done += 10_000) {
    const values = Array.from({ length: 10_000 }, () =>
      writer.encryptSync('078-05-1120', { context }),
    )
    await client.query(`INSERT INTO ${TABLE} (ssn) SELECT unnest($1::text[])`, [values])
  }
  await client.query(`VACUUM ANALYZE ${TABLE}`)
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
  const rows = []
  for (const count of [100_000, 1_000_000]) {
    await fill(client, count)
    const script = `${TIMED} node "$BIN" migrate --table ${TABLE} --column ssn --context ${context}`
    const run = measure(script, { env })
    await fill(client, count)
    const [ours, loop] = [count / run.seconds, await loopRate(client, 30_000)]
    rows.push([count, run.seconds, ours, loop, ours / loop, run.peak].map(figure))
  }
  const declared = [await declaredRow(client, 20_000), await declaredRow(client, 200_000)]
  await client.query(`DROP TABLE ${TABLE}`)
  await client.end()
  printTable(
    'migrate on PostgreSQL',
    ['rows', 's', 'rows/s', 'the loop, rows/s', '× the loop', 'resident, MiB'],
    rows,
  )
  printTable(
    'three declared columns and an index',
    ['rows', 's', 'rows/s', 'resident, MiB'],
    declared,
  )
}
