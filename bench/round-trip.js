// A string goes to stored text and back, in everseal and in its peers.
import { randomBytes } from 'node:crypto'
import { handWritten } from './hand-written.js'
import { keyring } from './keyrings.js'
import { figure, interleave, printTable, roundTripOf } from './measure.js'
import * as peers from './peers.js'

/** For each contender: its microseconds, its speed against each baseline, and what it stores. */
async function compare(field, size, baselines) {
  const text = randomBytes(size / 2).toString('hex')
  const times = await interleave(field.map((one) => roundTripOf(one, text)))
  const cells = []
  for (const [i, { seal }] of field.entries()) {
    const ratios = baselines.map((base) => times[field.indexOf(base)] / times[i])
    const stored = (await seal(text)).length.toLocaleString('en-US')
    cells.push([...[times[i], ...ratios].map(figure), stored])
  }
  return cells
}

export async function roundTrip() {
  const cloak = peers.cloakPeer()
  const ours = [5, 4, 6].map((suite) => keyring(suite))
  const theirs = [peers.sodiumByHand, handWritten, cloak, await peers.josePeer(), peers.awsPeer()]

  const all = [
    ...ours,
    keyring(5, { isAsync: true }),
    keyring(7),
    keyring(8),
    ...theirs,
    peers.stringCipherPeer,
    peers.cryptrPeer(),
  ]
  const short = await compare(all, 64, [handWritten, cloak])
  printTable(
    '64 bytes',
    ['', 'µs', '× hand-written', '× cloak', 'stored'],
    all.map(({ name }, i) => [name, ...short[i]]),
  )

  const fewer = [...ours, ...theirs]
  const medium = await compare(fewer, 1024, [handWritten])
  const long = await compare(fewer, 65_536, [handWritten])
  printTable(
    'Larger values',
    ['', ...['1 KiB', '64 KiB'].flatMap((size) => [`${size}: µs`, '× hand-written', 'stored'])],
    fewer.map(({ name }, i) => [name, ...medium[i], ...long[i]]),
  )
}
