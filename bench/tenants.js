// What 10,000 tenants cost, in SQLite and under a master key.
import assert from 'node:assert/strict'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import Sqlite from 'better-sqlite3'
import { generateKey } from '../dist/index.js'
import { createTenants, keyWrapper, sqlStore } from '../dist/keys.js'
import { figure, printTable } from './measure.js'

const IDS = Array.from({ length: 10_000 }, (_, i) => `tenant-${i}`)

async function bytesInUse() {
  // What a WeakRef holds can be collected only in a later turn.
  await new Promise(setImmediate)
  globalThis.gc()
  const { heapUsed, arrayBuffers } = process.memoryUsage()
  return heapUsed + arrayBuffers
}

export async function tenants() {
  const folder = mkdtempSync(join(tmpdir(), 'everseal-'))
  const db = new Sqlite(join(folder, 'keysets.db'))
  db.pragma('journal_mode = WAL')
  const options = { store: sqlStore(db), wrappers: [keyWrapper(generateKey())] }
  const rows = []

  async function forEachTenant(step, work, bytesBefore) {
    const start = process.cpuUsage()
    for (const id of IDS) await work(id)
    const { user, system } = process.cpuUsage(start)
    const held = bytesBefore && ((await bytesInUse()) - bytesBefore) / 1000 / IDS.length
    rows.push([step, figure((user + system) / IDS.length), held ? figure(held) : ''])
  }

  try {
    const creator = createTenants({ ...options, cache: { max: 1 } })
    await forEachTenant('create', (id) => creator.create(id))
    const reader = createTenants(options)
    const before = await bytesInUse()
    await forEachTenant('fetch', (id) => reader.keyring(id), before)
    const use = async (id) => {
      const keyring = await reader.keyring(id)
      assert.equal(keyring.decryptSync(keyring.encryptSync(id)), id)
    }
    await forEachTenant('first encrypt and decrypt', use, before)
    await forEachTenant('a later one', use)
  } finally {
    db.close()
    rmSync(folder, { recursive: true })
  }
  printTable('Each of 10,000 tenants', ['step', 'CPU, µs', 'heap afterwards, KB'], rows)
}
