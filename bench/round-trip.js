import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import * as contenders from './contenders.js'
import { figure, interleave, printTable } from './measure.js'

const SIZES = { '64 B': 64, '1 KiB': 1024, '64 KiB': 65_536 }

async function compare(title, field, size, baselines) {
  const text = randomBytes(size / 2).toString('hex')
  const storedSizes = []
  for (const { seal, open } of field) {
    const stored = await seal(text)
    assert.equal(await open(stored), text)
    storedSizes.push(stored.length)
  }
  const jobs = field.map(({ seal, open, isAsync }) => ({
    isAsync,
    run: isAsync ? async () => open(await seal(text)) : () => open(seal(text)),
  }))
  const names = field.map(({ name }) => name)
  if (field.includes(contenders.sodiumByHand)) {
    jobs.push({ run: contenders.bareSodium(size) })
    names.push('bare libsodium: the two cipher calls alone')
  }
  const times = await interleave(jobs)
  const baseTimes = Object.values(baselines).map((base) => times[field.indexOf(base)])
  printTable(
    title,
    ['', 'µs', ...Object.keys(baselines).map((name) => `× ${name}`), 'stored'],
    names.map((name, i) => [
      name,
      figure(times[i]),
      ...baseTimes.map((base) => figure(base / times[i])),
      storedSizes[i]?.toLocaleString('en-US') ?? '',
    ]),
  )
}

export async function roundTrip() {
  const { handWritten, sodiumByHand, keyring } = contenders
  const cloak = contenders.cloakPeer()
  const field = [
    ...(await Promise.all([5, 2, 3, 4, 1, 6, 7, 8].map((suite) => keyring(suite)))),
    await keyring(5, { isAsync: true }),
    await keyring(4, { isAsync: true }),
    contenders.oneCall(),
    sodiumByHand,
    handWritten,
    cloak,
    await contenders.josePeer(),
    contenders.awsPeer(),
    contenders.stringCipherPeer,
    contenders.cryptrPeer(),
  ]
  const baselines = { 'hand-written': handWritten, cloak }
  for (const [label, size] of Object.entries(SIZES)) {
    await compare(`Round trip, ${label}`, field, size, baselines)
  }
}

export async function withoutSodium() {
  const { handWritten, keyring } = contenders
  const field = [await keyring(5), await keyring(2), handWritten]
  await compare('Round trip without libsodium, 64 B', field, 64, { 'hand-written': handWritten })
}
