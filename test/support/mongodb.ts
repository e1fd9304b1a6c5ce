// MongoDB for the tests: a database on the shared server, and servers of a test's own.
import { execFileSync, spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { MongoClient } from 'mongodb'
import { onTestFinished, vi } from 'vitest'
import { ROOT } from './application.js'
import { serverUrl } from './servers.js'

export const MONGODB = serverUrl('MONGODB')
export const PATIENTLY = { timeout: 120_000, interval: 100 }

/** A new database on the server at `url`, which goes when the test ends. */
export async function openMongo(url = MONGODB, Client = MongoClient) {
  const own = url.replace(/(?<=\/\/[^/]*\/)[^?]*/, `everseal_${randomBytes(6).toString('hex')}`)
  const client = await new Client(own).connect()
  const db = client.db()
  onTestFinished(() => db.dropDatabase().finally(() => client.close()))
  return { url: own, client, db }
}

/** Every document as its BSON in hex, so that types and the order of names count too. */
export async function bytesOf(collection) {
  const all = await collection.find({}, { raw: true, sort: { _id: 1 } }).toArray()
  return all.map((bytes) => bytes.toString('hex'))
}

/** Runs what a plan prints. Unlike the driver, mongosh waits for each call by itself. */
export async function runAsMongosh(db, statements) {
  for (const statement of statements) {
    const infos = await db.listCollections().toArray()
    const calls = []
    new Function('db', statement)({
      getCollectionInfos: ({ name }) => infos.filter((info) => info.name === name),
      runCommand: (command) => calls.push(db.command(command)),
      getCollection: (name) => ({
        createIndex: (...given) => calls.push(db.collection(name).createIndex(...given)),
        dropIndex: (index) => calls.push(db.collection(name).dropIndex(index)),
      }),
    })
    await Promise.all(calls)
  }
}

/** `stop` ends it for good, and `restart` kills it and starts it on the same files. */
export async function startMongo(flags = [], kind = 'mongodb') {
  const folder = mkdtempSync(join(tmpdir(), 'everseal-mongodb-'))
  const host = `127.0.0.1:${Number(execFileSync(`${ROOT}.ci/free-port`))}`
  const all = [kind, folder, host.split(':')[1], '--logpath', join(folder, 'log'), '--logappend']
  const url = `mongodb://${host}/test?directConnection=true`
  const start = () => spawn(`${ROOT}.ci/server`, [...all, ...flags], { stdio: 'ignore' })
  let child = start()
  const kill = () => child.kill('SIGKILL') && once(child, 'exit')
  const client = new MongoClient(url, { heartbeatFrequencyMS: 500 })
  const admin = (command) => client.db('admin').command(command)
  await vi.waitFor(() => admin({ ping: 1 }), PATIENTLY)
  return {
    ...{ host, url, admin },
    log: () => readFileSync(join(folder, 'log'), 'utf8'),
    async restart() {
      await kill()
      child = start()
      await vi.waitFor(() => admin({ ping: 1 }), PATIENTLY)
    },
    async stop() {
      await client.close()
      await kill()
      rmSync(folder, { recursive: true, force: true })
    },
  }
}

export async function startReplicaSet(size = 1, flags = [], name = 'set') {
  const members = await Promise.all(
    Array.from({ length: size }, () =>
      startMongo(['--replSet', name, '--oplogSize', '64', ...flags]),
    ),
  )
  await members[0].admin({
    replSetInitiate: {
      _id: name,
      members: members.map(({ host }, _id) => ({ _id, host })),
      settings: { heartbeatIntervalMillis: 200, electionTimeoutMillis: 3000 },
    },
  })
  const primary = () =>
    vi.waitUntil(async () => {
      const states = await Promise.all(members.map(({ admin }) => admin({ hello: 1 })))
      const isReady = states.every((one) => one.isWritablePrimary || one.secondary)
      return isReady && members[states.findIndex((one) => one.isWritablePrimary)]
    }, PATIENTLY)
  await primary()
  const hosts = members.map(({ host }) => host).join()
  return {
    ...{ members, primary, hosts },
    url: `mongodb://${hosts}/test?replicaSet=${name}`,
    stop: () => Promise.all(members.map((member) => member.stop())),
  }
}
