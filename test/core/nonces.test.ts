import { afterEach, describe, expect, it, vi } from 'vitest'
import { inspect } from '../../src/index.js'
import { Writer } from '../../src/keyring/data-keys.js'
import { platform } from '../../src/platform/index.js'
import { keyringFor } from '../support/helpers.js'

afterEach(() => vi.restoreAllMocks())

it('never repeats a nonce, across refills of the pool', () => {
  const keyring = keyringFor(5)
  const nonces = Array.from({ length: 5000 }, () =>
    keyring.encryptSync('', { output: 'bytes' }).subarray(36, 48).join(),
  )
  expect(new Set(nonces).size).toBe(5000)
})

it.each([
  [999, 0],
  [1000, 1],
  [-999, 0],
  [-1000, 1],
])('after the clock moves %i ms, refills the pool %i times', (move, refills) => {
  const keyring = keyringFor(5)
  const start = 1e12 + move * 1e4
  const now = vi.spyOn(Date, 'now').mockReturnValue(start)
  keyring.encryptSync('x')
  const fill = vi.spyOn(platform, 'fillRandom')
  now.mockReturnValue(start + move)
  keyring.encryptSync('x')
  expect(fill).toHaveBeenCalledTimes(refills)
})

describe('an epoch', () => {
  /** Writes one envelope, and hands back the writer so that a test can use up its epoch. */
  function begin(suite) {
    const keyring = keyringFor(suite)
    const keyFor = vi.spyOn(Writer.prototype, 'keyFor')
    const first = keyring.encryptSync('a')
    const [writer] = keyFor.mock.contexts
    keyFor.mockRestore()
    return { keyring, first, writer }
  }

  it.each([
    [
      '2^24 messages',
      (writer) => {
        for (let i = 0; i < 2 ** 24 - 2; i++) writer.keyFor(0)
      },
    ],
    ['2^36 bytes', (writer) => writer.keyFor(2 ** 36 - 2)],
  ])('rolls over after %s, without a slow derivation', (_, useUp) => {
    const { keyring, first, writer } = begin(2)
    useUp(writer)
    const rows = [
      first,
      keyring.encryptSync('b'),
      keyring.encryptSync('c'),
      keyring.encryptSync('d'),
    ]
    const [a, b, c, d] = rows.map((row) => inspect(row).epoch)
    expect([a === b, b === c, c === d]).toEqual([true, false, true])
    expect(rows.map((row) => keyring.decryptSync(row))).toEqual(['a', 'b', 'c', 'd'])
    expect(keyring.stats().derivations).toBe(1)
  })

  it('never rolls in the deterministic suite', () => {
    const { keyring, first, writer } = begin(6)
    writer.keyFor(2 ** 37)
    expect(keyring.encryptSync('a')).toBe(first)
  })
})
