import { randomUUID } from 'node:crypto'
import { existsSync } from 'node:fs'
import { createRequire } from 'node:module'
import { MongoClient } from 'mongodb'
import current from 'mongoose'
import { startReplicaSet } from '../../support/mongodb.js'
import { required, serverUrl } from '../../support/servers.js'

const older = new URL('../../versions/mongoose/', import.meta.url)
const hasOlder = required('test/versions/mongoose', existsSync(new URL('node_modules', older)))
export const server = serverUrl('MONGODB')

/** A new database, whose `raw` shows `_id` as `id`. */
export async function openDatabase(base = server) {
  const url = base.replace(/\/\w*(\?|$)(?!.*\/)/, `/everseal_${randomUUID().slice(0, 8)}$1`)
  const client = await MongoClient.connect(url, { promoteBuffers: true })
  const db = client.db()
  const raw = {
    create: () => {},
    clear: (table) => db.collection(table).deleteMany({}),
    insert: (table, rows) =>
      db.collection(table).insertMany(rows.map(({ id, ...cells }) => ({ _id: id, ...cells }))),
    set: (table, _id, name, cell) =>
      db.collection(table).updateOne({ _id }, { $set: { [name]: cell } }),
    all: async (table) =>
      (await db.collection(table).find().sort('_id').toArray()).map(({ _id, ...cells }) => ({
        id: _id,
        ...cells,
      })),
    addUnique: (table, name) => db.collection(table).createIndex(name, { unique: true }),
    dropUnique: (table, name) => db.collection(table).dropIndex(`${name}_1`),
  }
  async function close() {
    await db.dropDatabase()
    await client.close()
  }
  return { url, connection: db, raw, close }
}

/** A standalone server gives no proof while an application writes. */
async function openForProof() {
  const { url, stop } = await startReplicaSet()
  const database = await openDatabase(url)
  return { ...database, close: () => database.close().finally(stop) }
}

export const SETUPS = (server ? [current, hasOlder && createRequire(older)('mongoose')] : [])
  .filter(Boolean)
  .map((library) => ({
    ...{ name: 'MongoDB', family: 'mongodb', open: openDatabase, openForProof },
    ...{ library, version: library.version.split('.')[0] },
  }))

/** In a Mongoose of its own. `log` gets each command. */
export async function connect({ library }, { url }, log = (_command) => {}) {
  const mongoose = new library.Mongoose({ autoIndex: false, autoCreate: false })
  await mongoose.connect(url, { monitorCommands: true })
  mongoose.connection.getClient().on('commandStarted', ({ command }) => log(command))
  return mongoose
}
