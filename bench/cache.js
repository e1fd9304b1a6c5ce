// What the derived-key cache costs when it is cold, when it is overrun, and over time.
import assert from 'node:assert/strict'
import { createKeyring, generateKey, generateSalt, suites } from '../dist/index.js'
import { CONTEXT, handWritten } from './contenders.js'
import { figure, median, printTable, seconds } from './measure.js'

const TEXT = 'x'.repeat(64)
const options = { context: CONTEXT }

export async function cold() {
  const rows = []
  for (const { id, name, secret } of suites.filter(({ id }) => id <= 6)) {
    const samples = []
    for (let i = 0; i < 5; i++) {
      const keys = [secret === 'password' ? 'an invented password' : generateKey()]
      samples.push(await seconds(() => createKeyring({ keys, suite: id }).encrypt(TEXT)))
    }
    rows.push([`${id} ${name}`, figure(1000 * median(samples))])
  }
  const path = process.env.EVERSEAL_NO_SODIUM ? ', without libsodium' : ''
  printTable(`A new keyring and its first envelope${path}`, ['suite', 'ms'], rows)
}

async function microsecondsEach(rows, read) {
  const samples = []
  for (let pass = 0; pass < 3; pass++) samples.push(await seconds(() => rows.forEach(read)))
  return (1e6 * median(samples)) / rows.length
}

export async function epochs() {
  const count = 100_000
  // A new keyring draws a new epoch. The writers' cost is low only to get the table written.
  const keys = [{ password: 'an invented password', salt: generateSalt() }]
  const writer = () => createKeyring({ keys, cost: { logN: 1 } })
  const only = writer()
  const tables = {
    'one epoch': Array.from({ length: count }, () => only.encryptSync(TEXT, options)),
    '100,000 epochs': Array.from({ length: count }, () => writer().encryptSync(TEXT, options)),
  }
  const handRows = Array.from({ length: count }, () => handWritten.seal(TEXT))
  const hand = await microsecondsEach(handRows, (row) => handWritten.open(row))

  const rows = []
  for (const [name, table] of Object.entries(tables)) {
    const reader = createKeyring({ keys })
    const each = await microsecondsEach(table, (row) => reader.decryptSync(row, options))
    const stats = reader.stats()
    rows.push([name, figure(each), figure(hand / each), stats.derivations, stats.epochs])
  }
  const head = ['table', 'µs a row', '× hand-written', 'slow derivations', 'epochs cached']
  printTable('Reading 100,000 rows of suite 2 under one salt', head, rows)
}

export function memory() {
  const keyring = createKeyring({ keys: [generateKey()] })
  const rows = []
  for (let millions = 2; millions <= 10; millions += 2) {
    for (let i = 0; i < 1e6; i++) {
      const bound = { context: [CONTEXT, i] }
      assert.equal(keyring.decryptSync(keyring.encryptSync(TEXT, bound), bound), TEXT)
    }
    globalThis.gc()
    const { heapUsed, rss } = process.memoryUsage()
    rows.push([`${millions} million`, figure(heapUsed / 2 ** 20), figure(rss / 2 ** 20)])
  }
  printTable('Memory over 10 million calls', ['calls', 'heap, MiB', 'resident, MiB'], rows)
}
