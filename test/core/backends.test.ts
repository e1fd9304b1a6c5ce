import { createCipheriv, randomBytes } from 'node:crypto'
import fc from 'fast-check'
import { afterEach, describe, expect, it, vi } from 'vitest'
import { createKeyring, generateKey } from '../../src/index.js'
import { platform } from '../../src/platform/index.js'
import { loadEngine } from '../../src/platform/node/engine.js'
import { inJavaScript } from '../../src/platform/node/noble.js'
import { wasmArgon2 } from '../../src/platform/node/wasm-argon2.js'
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

  it('falls back to JavaScript where there are no workers', async () => {
    const cost = { memoryKiB: 8, passes: 1, lanes: 1 }
    vi.spyOn(process, 'getBuiltinModule').mockReturnValue(undefined)
    expectBytes(await wasmArgon2(input, cost).async(), platform.argon2(input, cost).sync())
  })
})
