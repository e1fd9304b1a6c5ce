// The servers that the migrate section runs on. Each keeps a seed, and copies it for every contender.
import { MongoClient } from 'mongodb'
import mysql from 'mysql2/promise'
import pg from 'pg'

export const TABLE = 'everseal_bench'
const SEED = 'everseal_bench_seed'
const COLUMNS = 'id bigint PRIMARY KEY, ssn text, born text, phone text, phone_index varchar(100)'

/** Each plain update gives every cell another value of about the same length. */
function sqlServer(client, { insert, settle, select, marks }) {
  const create = async (name) => {
    await client.query(`DROP TABLE IF EXISTS ${name}`)
    await client.query(`CREATE TABLE ${name} (${COLUMNS})`)
  }
  return {
    clear: () => create(SEED),
    add: insert,
    async fill(count) {
      await create(TABLE)
      await client.query(
        `INSERT INTO ${TABLE} SELECT * FROM ${SEED} WHERE id < ${count} ORDER BY id`,
      )
      for (const sql of settle) await client.query(sql)
    },
    index: (name) => client.query(`CREATE INDEX ${TABLE}_${name} ON ${TABLE} (${name})`),
    update: (names) =>
      client.query(`UPDATE ${TABLE} SET ${names.map((name) => `${name} = reverse(${name})`)}`),
    first: (count) => select(`SELECT id, ssn FROM ${TABLE} ORDER BY id LIMIT ${count}`),
    set: (id, ssn) =>
      client.query(`UPDATE ${TABLE} SET ssn = ${marks[0]} WHERE id = ${marks[1]}`, [ssn, id]),
    async close() {
      await client.query(`DROP TABLE ${TABLE}, ${SEED}`)
      await client.end()
    },
  }
}

async function postgres(url) {
  const client = new pg.Client(url)
  await client.connect()
  const sql = `INSERT INTO ${SEED} SELECT * FROM json_populate_recordset(NULL::${SEED}, $1)`
  return sqlServer(client, {
    insert: (rows) => client.query(sql, [JSON.stringify(rows)]),
    settle: [`VACUUM ANALYZE ${TABLE}`, 'CHECKPOINT'],
    select: async (query) => (await client.query(query)).rows,
    marks: ['$1', '$2'],
  })
}

async function mySql(url) {
  const client = await mysql.createConnection(url)
  const sql = `INSERT INTO ${SEED} (??) VALUES ?`
  return sqlServer(client, {
    insert: (rows) => client.query(sql, [Object.keys(rows[0]), rows.map(Object.values)]),
    settle: [`ANALYZE TABLE ${TABLE}`],
    select: async (query) => (await client.query(query))[0],
    marks: ['?', '?'],
  })
}

async function mongoDb(url) {
  const client = new MongoClient(url)
  const [table, seed] = [TABLE, SEED].map((name) => client.db().collection(name))
  return {
    clear: () => seed.drop(),
    add: (rows) => seed.insertMany(rows.map(({ id, ...fields }) => ({ _id: id, ...fields }))),
    async fill(count) {
      await table.drop()
      await seed.aggregate([{ $match: { _id: { $lt: count } } }, { $out: TABLE }]).toArray()
    },
    index: (name) => table.createIndex({ [name]: 1 }),
    update: (names) =>
      table.updateMany({}, [
        { $set: Object.fromEntries(names.map((name) => [name, { $toLower: `$${name}` }])) },
      ]),
    first: (limit) => table.find({}, { limit, projection: { id: '$_id', ssn: 1 } }).toArray(),
    set: (_id, ssn) => table.updateOne({ _id }, { $set: { ssn } }),
    async close() {
      await Promise.all([table.drop(), seed.drop()])
      await client.close()
    },
  }
}

/** A slower server gets fewer rows. */
export const DATABASES = {
  PostgreSQL: { variable: 'EVERSEAL_TEST_POSTGRES', connect: postgres, rows: 100_000 },
  MySQL: { variable: 'EVERSEAL_TEST_MYSQL', connect: mySql, rows: 40_000 },
  MongoDB: { variable: 'EVERSEAL_TEST_MONGODB', connect: mongoDb, rows: 20_000 },
}
