// Nothing works under a key that was wiped, whatever was set up from it before.
import { describe, expect, it } from 'vitest'
import { ChunkCipher } from '../../src/envelope/chunks.js'
import { seal, unseal } from '../../src/envelope/crypt.js'
import { descriptorOf, readEnvelope, sharedHeader } from '../../src/envelope/format.js'
import { readValue, toPayload } from '../../src/envelope/payload.js'
import { createKeyring, generateKey, generateKeyPair } from '../../src/index.js'
import { DEFAULT_CACHE, KeyCache } from '../../src/kdf/cache.js'
import { Writer } from '../../src/keyring/data-keys.js'
import { readSecret, wipeSecret } from '../../src/keyring/secrets.js'
import { MacKeys } from '../../src/keyring/tokens.js'
import { DEFAULT_LIMITS as limits } from '../../src/limits.js'
import { NO_BYTES } from '../../src/platform/bytes.js'
import { platform, randomBytes } from '../../src/platform/index.js'
import { suitesWith } from '../../src/suites/custom.js'
import { runAsync, runSync } from '../../src/task.js'
import { fails, PASSWORD, pattern, rejects } from '../support/helpers.js'

const WIPED = ['INVALID_ARGUMENT', /has been wiped/]
const SUITES = suitesWith([{ id: 128, kdf: 'none', cipher: 'aes-256-ctr-hmac-sha256' }])
const COST = { logN: 4, r: 8, p: 1 }
const OPTIONS = { context: [], limits, output: 'bytes' }

describe.each([
  ['sync', async (start) => runSync(start())],
  ['async', async (start) => runAsync(start())],
])('%s', (_, run) => {
  // Each cipher changes its ways somewhere between these lengths.
  describe.each([10, 300, 3000])('with %i bytes', (length) => {
    it.each([4, 5, 6, 128])(
      'suite %i neither seals nor opens under a wiped data key',
      async (id) => {
        const suite = SUITES.get(id)
        const dataKey = randomBytes(suite.keyLength)
        const header = sharedHeader(descriptorOf(id, '', NO_BYTES, new Uint8Array(8)), pattern(16))
        const sealing = () =>
          seal({ suite, header, dataKey }, toPayload(pattern(length), limits), OPTIONS)
        const stored = await run(sealing)
        const envelope = readEnvelope(stored, stored.length, SUITES)
        const opening = () =>
          unseal({
            ...OPTIONS,
            space: platform.wrap(stored.slice()),
            envelope,
            dataKey,
            read: readValue,
          })
        expect(await run(opening)).toEqual(pattern(length))

        dataKey.fill(0)
        await rejects(run(sealing), ...WIPED)
        await rejects(run(opening), ...WIPED)
      },
    )
  })

  it.each([4, 5, 128])("a stream's cipher in suite %i ends when it is wiped", async (id) => {
    const suite = SUITES.get(id)
    const cipher = new ChunkCipher(suite, randomBytes(suite.keyLength), pattern(48), [])
    const [plain, sealed] = [pattern(10), new Uint8Array(26)]
    await run(() => cipher.seal(0, true, plain, sealed))
    cipher.wipe()
    await rejects(
      run(() => cipher.seal(1, true, plain, new Uint8Array(26))),
      ...WIPED,
    )
    await rejects(
      run(() => cipher.open(0, true, sealed, plain)),
      ...WIPED,
    )
  })

  it.each([
    ['key', 5, generateKey],
    ['password', 2, () => PASSWORD],
    ['private key', 7, () => generateKeyPair().privateKey],
  ])('a wiped %s gives no data key', async (_, id, make) => {
    const secret = readSecret(make(), 'secret', limits)
    const target = { suite: SUITES.get(id), cost: COST }
    const writer = new Writer(secret, target, new KeyCache(DEFAULT_CACHE), 'keep')
    await runAsync(writer.obtainKey(0))
    wipeSecret(secret)
    writer.wipe()
    await rejects(
      run(() => writer.obtainKey(0)),
      ...WIPED,
    )
  })
})

it('gives no data key of a password that is wiped while its derivation waits', async () => {
  const secret = readSecret(PASSWORD, 'secret', limits)
  const cache = new KeyCache(DEFAULT_CACHE)
  const writer = new Writer(secret, { suite: SUITES.get(2), cost: COST }, cache, 'keep')
  const pending = runAsync(writer.obtainKey(0))
  wipeSecret(secret)
  await rejects(pending, ...WIPED)
  expect(cache.roots.size).toBe(0)
})

it('begins no stream under a wiped data key', () => {
  fails(() => new ChunkCipher(SUITES.get(5), new Uint8Array(32), pattern(48), []), ...WIPED)
})

it('takes a data key that only begins with zeros', () => {
  const cipher = new ChunkCipher(SUITES.get(5), new Uint8Array(32).with(31, 1), pattern(48), [])
  expect(cipher.tagLength).toBe(16)
})

it('makes no MAC under a wiped key', () => {
  const [secret, keys] = [readSecret(generateKey(), 'secret', limits), new MacKeys(DEFAULT_CACHE)]
  keys.mac(secret, 'index', 'cached', [])
  wipeSecret(secret)
  for (const scope of ['cached', 'new']) fails(() => keys.mac(secret, 'index', scope, []), ...WIPED)
})

it('does not take a raw key of zeros for a wiped one', () => {
  const keyring = createKeyring({ keys: [new Uint8Array(32)] })
  for (const suite of [4, 5, 6])
    expect(keyring.decryptSync(keyring.encryptSync('x', { suite }))).toBe('x')
})
