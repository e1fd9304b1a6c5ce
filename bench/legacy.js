// What legacy readers cost an envelope, and how they compare with the library that they read.
import assert from 'node:assert/strict'
import { availableParallelism } from 'node:os'
import Cryptr from 'cryptr'
import { createKeyring, generateKey } from '../dist/index.js'
import { legacyReader } from '../dist/legacy.js'
import { PASSWORD as secret, TEXT } from './keyrings.js'
import { figure, interleave, printTable, seconds } from './measure.js'

export async function legacy() {
  const keys = [generateKey()]
  const readers = ['cryptr', 'cryptr-ctr', 'crypto-js', 'string-cipher', 'iron'].map((format) =>
    legacyReader(format, { secret, allowUnauthenticated: true }),
  )
  const [bare, withReaders] = [[], readers].map((legacy) => createKeyring({ keys, legacy }))
  const stored = bare.encryptSync(TEXT)
  const [without, withFive] = await interleave(
    [bare, withReaders].map((ring) => ({ run: () => ring.decryptSync(stored), expected: TEXT })),
  )

  const cryptr = new Cryptr(secret)
  const texts = Array.from({ length: 20 }, (_, i) => `row ${i}`)
  const rows = texts.map((text) => cryptr.encrypt(text))
  const timeWith = (decrypt) =>
    seconds(async () => assert.deepEqual(await Promise.all(rows.map(decrypt)), texts))
  const own = await timeWith((row) => cryptr.decrypt(row))
  const ours = await timeWith((row) => withReaders.decrypt(row))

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
        `${rows.length} cryptr rows at once, ${availableParallelism()} cores; peer: cryptr`,
        `${figure(ours)} s`,
        `${figure(own)} s`,
        figure(own / ours),
      ],
    ],
  )
}
