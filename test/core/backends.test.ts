import { createCipheriv } from 'node:crypto'
import { chacha20poly1305 } from '@noble/ciphers/chacha.js'
import fc from 'fast-check'
import { afterEach, expect, it, vi } from 'vitest'
import { portableArgon2 } from '../../src/platform/portable.js'
import { bytesOf, expectBytes, SEED } from '../support/helpers.js'

async function loadPlatform(noSodium) {
  vi.resetModules()
  vi.stubEnv('EVERSEAL_NO_SODIUM', noSodium)
  const { loadSodium } = await import('../../src/platform/node/sodium.js')
  expect(loadSodium() === null).toBe(noSodium !== '')
  return (await import('../../src/platform/index.js')).platform
}

afterEach(() => vi.unstubAllEnvs())

it('gets the same ChaCha20-Poly1305 bytes from libsodium, OpenSSL and @noble', async () => {
  const platforms = [await loadPlatform(''), await loadPlatform('1')]
  const sized = (length) => fc.uint8Array({ minLength: length, maxLength: length })
  const any = fc.uint8Array({ maxLength: 600, size: 'max' })
  fc.assert(
    fc.property(sized(32), sized(12), any, any, (key, nonce, aad, plain) => {
      const expected = chacha20poly1305(key, nonce, aad).encrypt(plain)
      for (const platform of platforms) {
        const aead = platform.aead('chacha20-poly1305', 32, 16)
        const sealed = new Uint8Array(expected.length)
        const opened = new Uint8Array(plain.length)
        aead.seal(key, nonce, aad, plain, sealed)
        expectBytes(sealed, expected)
        expect(aead.open(key, nonce, aad, sealed, opened)).toBe(true)
        expectBytes(opened, plain)
      }
    }),
    { seed: SEED },
  )
})

it.each([
  ['chacha20-poly1305', ''],
  ['chacha20-poly1305', '1'],
  ['gcm', ''],
  ['ccm', ''],
  ['ocb', ''],
])('releases nothing from %s when the tag is wrong', async (mode, noSodium) => {
  const aead = (await loadPlatform(noSodium)).aead(mode, 32, 16)
  const [key, nonce, aad] = [32, 12, 5].map((length) => new Uint8Array(length).fill(1))
  const name = mode.startsWith('chacha') ? mode : `aes-256-${mode}`
  const cipher = createCipheriv(name, key, nonce, { authTagLength: 16 })
  cipher.setAAD(aad, { plaintextLength: 40 })
  const sealed = Buffer.concat([cipher.update('s'.repeat(40)), cipher.final(), Buffer.alloc(16)])
  const opened = new Uint8Array(40)
  expect(aead.open(key, nonce, aad, sealed, opened)).toBe(false)
  expect(opened).toEqual(new Uint8Array(40))
})

it('gets the same Argon2id bytes from libsodium and @noble, sync and async', async () => {
  const platform = await loadPlatform('')
  const input = { password: bytesOf('pässword'), salt: new Uint8Array(16).fill(9), length: 32 }
  for (const memoryKiB of [8, 9, 63, 256]) {
    const cost = { memoryKiB, passes: 2, lanes: 1 }
    const expected = portableArgon2(input, cost).sync()
    expectBytes(await portableArgon2(input, cost).async(), expected)
    expectBytes(platform.argon2(input, cost).sync(), expected)
    expectBytes(await platform.argon2(input, cost).async(), expected)
  }
})
