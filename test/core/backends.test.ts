import { Cipheriv, createCipheriv, randomBytes } from 'node:crypto'
import { Worker } from 'node:worker_threads'
import fc from 'fast-check'
import { afterEach, describe, expect, it, vi } from 'vitest'
import { createKeyring, generateKey } from '../../src/index.js'
import { platform } from '../../src/platform/index.js'
import { loadEngine } from '../../src/platform/node/libsodium.js'
import { inJavaScript } from '../../src/platform/node/optional.js'
import { givesBlocksAtOnce } from '../../src/platform/node/siv.js'
import { wasmArgon2 } from '../../src/platform/node/wasm-argon2.js'
import { portable } from '../../src/platform/portable.js'
import { bytesOf, expectBytes, fails, SEED } from '../support/helpers.js'

/** Another copy of the library, which has not loaded libsodium. */
async function freshLibrary(noSodium = '') {
  vi.resetModules()
  vi.stubEnv('EVERSEAL_NO_SODIUM', noSodium)
  return import('../../src/index.js')
}

afterEach(() => {
  vi.unstubAllEnvs()
  vi.unstubAllGlobals()
  vi.restoreAllMocks()
})

describe('ChaCha20-Poly1305', () => {
  const keys = generateKey()
  const warm = createKeyring({ keys })

  it('is the same from libsodium and OpenSSL, at every length around the switch', async () => {
    const other = (await freshLibrary('1')).createKeyring({ keys })
    expect(other.stats().backEnds.chacha20Poly1305).toBe('node:crypto')
    const seals = vi.spyOn(loadEngine().sodium, 'seal')
    const lengths = fc.oneof(fc.nat(300), fc.integer({ min: 2040, max: 2056 }))
    const options = fc.record(
      {
        context: fc.string(),
        pad: fc.integer({ min: 1, max: 40 }),
        output: fc.constant('bytes'),
        metadata: fc.constant({ a: 1 }),
      },
      { requiredKeys: [], noNullPrototype: true },
    )
    const property = fc.property(lengths, options, (length, given) => {
      const [text, { context }] = ['x'.repeat(length), given]
      expect(other.decryptSync(warm.encryptSync(text, given), { context })).toBe(text)
      expect(warm.decryptSync(other.encryptSync(text, given), { context })).toBe(text)
    })
    fc.assert(property, { seed: SEED, numRuns: 300 })
    expect(seals.mock.calls.length).toBeGreaterThan(150)
  })

  it('refuses a change to any byte of an envelope whose epoch it knows', () => {
    const stored = warm.encryptSync('a value', { output: 'bytes', context: 'c' })
    for (let i = 0; i < stored.length; i++) {
      expect(warm.decryptSync(stored, { context: 'c' })).toBe('a value')
      fails(() => warm.decryptSync(stored.with(i, stored[i] ^ 1), { context: 'c' }))
    }
    fails(() => warm.decryptSync(stored), 'AUTH_FAILED')
    fails(
      () => warm.decryptSync(stored, { context: 'c', limits: { maxMessageBytes: 6 } }),
      'LIMIT_EXCEEDED',
    )
  })

  it('refuses an envelope of a known header that is cut short, whatever is left in scratch memory', () => {
    const stored = warm.encryptSync('', { output: 'bytes' })
    for (let length = 3; length < stored.length; length++) {
      expect(warm.decryptSync(stored)).toBe('')
      fails(() => warm.decryptSync(stored.slice(0, length)), 'MALFORMED')
    }
  })

  it("leaves neither the key nor the plaintext in libsodium's memory", () => {
    const { heap, sodium, slots } = loadEngine()
    const text = 'a value that nothing else here has, and that is over one block of 64 bytes'
    let key: Buffer
    const { seal } = sodium
    vi.spyOn(sodium, 'seal').mockImplementation((...args) => {
      key = Buffer.from(heap.slice(slots, slots + 32))
      return seal(...args)
    })
    const memory = Buffer.from(heap.buffer)
    const secrets = () => [
      key.subarray(0, 16),
      key.subarray(16),
      text.slice(0, 16),
      text.slice(-10),
    ]
    const stored = warm.encryptSync(text)
    expect(secrets().filter((secret) => memory.includes(secret))).toEqual([])
    expect(warm.decryptSync(stored)).toBe(text)
    expect(secrets().filter((secret) => memory.includes(secret))).toEqual([])
  })

  it('leaves nothing of a derivation in it either', () => {
    const { heap, slots } = loadEngine()
    const [secret, salt, info] = [32, 16, 46].map((length) => randomBytes(length))
    platform.hkdfSha256(secret, salt, info, 80)
    expect(heap.subarray(slots - 32_768, slots + 480).filter(Boolean).length).toBeLessThanOrEqual(4)
  })

  it('wipes as much of the stack as the longest message uses', () => {
    const { heap, slots } = loadEngine()
    const context = 'c'.repeat(5000)
    warm.decryptSync(warm.encryptSync('x'.repeat(2048), { context }), { context })
    expect(heap.subarray(slots - 32_768, slots - 8).some(Boolean)).toBe(false)
  })

  it('binds all of a context, at every length around the end of its buffer', () => {
    for (let length = 5435; length < 5455; length++) {
      const context = '€'.repeat(length)
      const stored = warm.encryptSync('x', { context })
      expect(warm.decryptSync(stored, { context })).toBe('x')
      fails(() => warm.decryptSync(stored, { context: `${context.slice(1)}₭` }), 'AUTH_FAILED')
    }
  })

  it('gives no envelope when libsodium refuses to seal', () => {
    vi.spyOn(loadEngine().sodium, 'seal').mockReturnValueOnce(-1)
    fails(() => warm.encryptSync('x'), 'UNSUPPORTED')
  })

  it('keeps its buffers after a call that failed while it filled them', () => {
    warm.encryptSync('x')
    vi.spyOn(Date, 'now').mockImplementationOnce(() => {
      throw new RangeError('Maximum call stack size exceeded')
    })
    expect(() => warm.encryptSync('x')).toThrow(RangeError)
    const seals = vi.spyOn(loadEngine().sodium, 'seal')
    warm.encryptSync('x')
    expect(seals).toHaveBeenCalledOnce()
  })

  it.each(['seal', 'open', 'sha256', 'expand', 'malloc'])(
    'leaves libsodium alone for good once its %s was cut short',
    async (name) => {
      const library = await freshLibrary()
      const { sodium } = (await import('../../src/platform/node/libsodium.js')).loadEngine()
      const calls = vi.spyOn(sodium, name).mockImplementation(() => {
        throw new RangeError('Maximum call stack size exceeded')
      })
      const roundTrip = () => {
        const keyring = library.createKeyring({ keys })
        expect(warm.decryptSync(keyring.encryptSync('x'))).toBe('x')
        expect(keyring.decryptSync(warm.encryptSync('x'))).toBe('x')
        return keyring
      }
      expect(roundTrip).toThrow(RangeError)
      expect(roundTrip().stats().backEnds.chacha20Poly1305).toBe('node:crypto')
      expect(calls).toHaveBeenCalledOnce()
    },
  )

  it('compiles libsodium only for a program that seals many values', async () => {
    const compile = vi.spyOn(WebAssembly.Module, 'imports')
    const keyring = (await freshLibrary()).createKeyring({ keys })
    const stored = Array.from({ length: 45 }, () => keyring.encryptSync('x'))
    expect(compile).not.toHaveBeenCalled()
    for (const one of [...stored, ...stored]) expect(keyring.decryptSync(one)).toBe('x')
    expect(compile).toHaveBeenCalledOnce()
  })

  it('goes on where there is no WebAssembly', async () => {
    const keyring = (await freshLibrary()).createKeyring({ keys })
    vi.stubGlobal('WebAssembly', undefined)
    for (let i = 0; i < 120; i++) expect(warm.decryptSync(keyring.encryptSync('x'))).toBe('x')
    expect(keyring.stats().backEnds.chacha20Poly1305).toBe('node:crypto')
  })
})

it('says what runs each primitive', () => {
  expect(createKeyring({ keys: generateKey() }).stats().backEnds).toEqual({
    chacha20Poly1305: 'WebAssembly',
    aesGcm: 'node:crypto',
    aesSiv: 'node:crypto',
    argon2id: expect.stringMatching(/^(native|node:crypto)$/),
  })
})

it.each(['chacha20-poly1305', 'gcm', 'ccm', 'ocb'])(
  'releases nothing from %s when the tag is wrong',
  (mode) => {
    const aead = platform.aead(mode, 32, 16)
    const [key, nonce, aad] = [32, 12, 5].map((length) => new Uint8Array(length).fill(1))
    const name = mode.startsWith('chacha') ? mode : `aes-256-${mode}`
    const cipher = createCipheriv(name, key, nonce, { authTagLength: 16 })
    cipher.setAAD(aad, { plaintextLength: 40 })
    const sealed = Buffer.concat([cipher.update('s'.repeat(40)), cipher.final(), Buffer.alloc(16)])
    const opened = new Uint8Array(40)
    expect(aead.open(key, nonce, aad, sealed, opened)).toBe(false)
    expect(opened).toEqual(new Uint8Array(40))
  },
)

it('takes no AES-SIV from a node:crypto that holds back the end of a message', () => {
  expect(givesBlocksAtOnce()).toBe(true)
  const { update } = Cipheriv.prototype
  vi.spyOn(Cipheriv.prototype, 'update').mockImplementation(function (data) {
    return update.call(this, data).subarray(0, data.length & ~15)
  })
  expect(givesBlocksAtOnce()).toBe(false)
})

it('does not blame the data for a package that fails to load', async () => {
  const missing = () => {
    throw new Error('Cannot find module')
  }
  const [key, none, sealed] = [64, 0, 16].map((length) => new Uint8Array(length))
  expect(() => portable(missing).aesSiv.open(key, none, none, sealed, none)).toThrow(/Cannot find/)

  const library = await freshLibrary()
  const fresh = await import('../../src/platform/index.js')
  vi.spyOn(fresh.platform, 'cbor').mockImplementation(missing)
  expect(() => library.encryptSync({ a: 1 }, generateKey())).toThrow(/Cannot find/)
})

describe('Argon2id', () => {
  const input = { password: bytesOf('pässword'), salt: new Uint8Array(16).fill(9), length: 32 }

  it.each([8, 9, 63, 8192])(
    'is the same from every back end at %i KiB, sync and async',
    async (memoryKiB) => {
      const cost = { memoryKiB, passes: 2, lanes: 1 }
      const expected = inJavaScript.argon2(input, cost).sync()
      expectBytes(await inJavaScript.argon2(input, cost).async(), expected)
      const fallback = vi.spyOn(inJavaScript, 'argon2')
      for (const step of [platform.argon2(input, cost), wasmArgon2(input, cost)]) {
        expectBytes(step.sync(), expected)
        expectBytes(await step.async(), expected)
      }
      expect(fallback).not.toHaveBeenCalled()
    },
  )

  it('is not given to libsodium with lanes or a salt that it would ignore', () => {
    const cost = { memoryKiB: 16, passes: 1, lanes: 1 }
    expect(wasmArgon2(input, { ...cost, lanes: 2 })).toBeUndefined()
    for (const length of [15, 17])
      expect(wasmArgon2({ ...input, salt: new Uint8Array(length) }, cost)).toBeUndefined()
  })

  it('has ended its worker by the time that it answers', async () => {
    const listens = vi.spyOn(Worker.prototype, 'once')
    await wasmArgon2(input, { memoryKiB: 8, passes: 1, lanes: 1 }).async()
    expect(listens.mock.contexts.at(-1).threadId).toBe(-1)
  })

  it('gives no key of zeros where libsodium refuses, as it does an empty password', async () => {
    const args = [
      { ...input, password: new Uint8Array(0) },
      { memoryKiB: 8, passes: 1, lanes: 1 },
    ]
    const expected = inJavaScript.argon2(...args).sync()
    expectBytes(wasmArgon2(...args).sync(), expected)
    expectBytes(await wasmArgon2(...args).async(), expected)
  })

  it('falls back to JavaScript where there are no workers', async () => {
    const cost = { memoryKiB: 8, passes: 1, lanes: 1 }
    vi.spyOn(process, 'getBuiltinModule').mockReturnValue(undefined)
    expectBytes(await wasmArgon2(input, cost).async(), platform.argon2(input, cost).sync())
  })
})
