import { availableParallelism } from 'node:os'
import Cryptr from 'cryptr'
import { createKeyring, generateKey } from '../dist/index.js'
import { legacyReader } from '../dist/legacy.js'
import { figure, interleave, printTable, seconds } from './measure.js'

const secret = 'an invented password'

export async function legacy() {
  const keys = [generateKey()]
  const readers = ['cryptr', 'cryptr-ctr', 'crypto-js', 'string-cipher', 'iron'].map((format) =>
    legacyReader(format, { secret, allowUnauthenticated: true }),
  )
  const [bare, withReaders] = [[], readers].map((legacy) => createKeyring({ keys, legacy }))
  const stored = bare.encryptSync('x'.repeat(64))
  const [without, withFive] = await interleave(
    [bare, withReaders].map((ring) => ({ run: () => ring.decryptSync(stored) })),
  )

  const cryptr = new Cryptr(secret)
  const rows = Array.from({ length: 100 }, (_, i) => cryptr.encrypt(`row ${i}`))
  const own = await seconds(() => rows.map((row) => cryptr.decrypt(row)))
  const ours = await seconds(() => Promise.all(rows.map((row) => withReaders.decrypt(row))))

  printTable(
    'Legacy readers',
    ['', 'time', 'peer', '× peer'],
    [
      [
        'an envelope with five readers listed; peer: with none',
        `${figure(withFive)} µs`,
        `${figure(without)} µs`,
        figure(without / withFive),
      ],
      [
        `100 cryptr rows at once, ${availableParallelism()} cores; peer: cryptr`,
        `${figure(ours)} s`,
        `${figure(own)} s`,
        figure(own / ours),
      ],
    ],
  )
}
