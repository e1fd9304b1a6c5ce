import { createCipheriv, generateKeyPairSync, randomBytes } from 'node:crypto'
import fc from 'fast-check'
import { describe, expect, it } from 'vitest'
import { sign } from '../../src/auth/index.js'
import { createKeyring, defineSuite, encryptSync, generateKey } from '../../src/index.js'
import { RetiringKey } from '../../src/jobs/retire/retiring-key.js'
import { Tracer } from '../../src/jobs/retire/traces.js'
import { doorOf } from '../../src/keyring/door.js'
import { inBytes, inText } from './retire-forms.js'
import { current, old } from './support.js'

const raw = randomBytes(32)
const sealed = (secret, options) => encryptSync('x', secret, { output: 'bytes', ...options })

/** The strongest verdict on anything in the cell, which is given in pieces. */
async function verdict(keyring, name, ...pieces) {
  const [key, tracer] = [new RetiringKey(doorOf(keyring), name), new Tracer()]
  const verdicts = new Set()
  for (const piece of pieces)
    for (const trace of tracer.tracesIn(Buffer.from(piece)))
      verdicts.add(await key.isNeededBy(trace))
  return ['yes', 'maybe', 'no'].find((one) => verdicts.has(one)) ?? 'nothing'
}

describe('an envelope inside a cell', () => {
  const keyring = createKeyring({ keys: [current, old, raw] })

  it('is found in any form at any place, and laid to its own key alone', async () => {
    const writers = fc.constantFrom([old, 'old', 'keys[2]'], [raw, 'keys[2]', 'old'])
    const options = fc.constantFrom({}, { suite: 4, pad: 64 }, { suite: 6 }, { metadata: { a: 1 } })
    await fc.assert(
      fc.asyncProperty(
        fc.oneof(inText, inBytes),
        writers,
        options,
        fc.nat(),
        async (hide, [secret, name, other], given, cut) => {
          const cell = Buffer.from(hide(sealed(secret, given)))
          const pieces = [cell.subarray(0, cut % cell.length), cell.subarray(cut % cell.length)]
          expect(await verdict(keyring, name, ...pieces)).toBe('yes')
          expect(await verdict(keyring, other, cell)).toBe('no')
        },
      ),
      { seed: 11, numRuns: 3000 },
    )
  })

  const hex = (byte) => `\\x${byte.toString(16).padStart(2, '0')}`
  const python = (byte) =>
    ({ 9: '\\t', 10: '\\n', 13: '\\r', 39: "\\'", 92: '\\\\' })[byte] ??
    (byte >= 32 && byte < 127 ? String.fromCharCode(byte) : hex(byte))
  it.each([
    ['signed bytes', (bytes) => JSON.stringify([...new Int8Array(bytes)])],
    ['an Int8Array', (bytes) => JSON.stringify(new Int8Array(bytes), null, 1)],
    ['escapes', (bytes) => [...bytes].map(hex).join('')],
    ["Python's bytes in JSON", (bytes) => JSON.stringify(`b'${[...bytes].map(python).join('')}'`)],
    ['quoted-printable', (bytes) => bytes.toString('base64url').replace(/.{7}/g, '$&=\r\n')],
  ])('is found as %s', async (_, spell) => {
    for (let i = 0; i < 50; i++) {
      const cell = spell(Buffer.from(sealed(raw)))
      expect(await verdict(keyring, 'keys[2]', cell)).toBe('yes')
      expect(await verdict(keyring, 'old', cell)).toBe('no')
    }
  })

  it('is found across the edge of a window, and across any indentation', async () => {
    const text = encryptSync('x', raw)
    for (const before of [2 ** 20 - 20, 2 ** 20 - 2])
      for (const cell of [Buffer.from(text), sealed(raw)])
        expect(
          await verdict(keyring, 'keys[2]', Buffer.concat([Buffer.alloc(before, '. '), cell])),
        ).toBe('yes')
    const indented = `${text.slice(0, 9)}\n${' '.repeat(3 * 2 ** 20)}${text.slice(9)}`
    expect(keyring.decryptSync(indented)).toBe('x')
    expect(await verdict(keyring, 'keys[2]', indented)).toBe('yes')
  })

  it('is found after the envelopes of other keys', async () => {
    const cell = [current, current, old].map((key) => encryptSync('xy', key)).join('')
    expect(await verdict(keyring, 'old', cell)).toBe('yes')
    expect(await verdict(keyring, 'keys[2]', cell)).toBe('no')
  })

  it('is not seen in noise, or in the mere mention of one', async () => {
    const zeros = Buffer.alloc(2 ** 21)
    const noise = createCipheriv(
      'aes-128-ctr',
      zeros.subarray(0, 16),
      zeros.subarray(0, 16),
    ).update(zeros)
    const prose = 'An envelope begins with EVSL or 11548b and a signature with evsg1 as you know'
    const number = Buffer.concat([Buffer.from('11548b', 'hex'), Buffer.alloc(60)])
    for (const cell of [noise, noise.toString('base64'), prose, number])
      expect(await verdict(keyring, 'keys[2]', cell)).toMatch(/^(no|nothing)$/)
  })
})

describe('the key that something needs', () => {
  it('is the one that it names, though it be damaged or from a newer writer', async () => {
    const keyring = createKeyring({ keys: [current, old] })
    const newer = Buffer.from(sealed(old)).fill(0xff, 3, 4).fill(99, 4, 5)
    expect(await verdict(keyring, 'old', newer)).toBe('yes')
    expect(await verdict(keyring, 'keys[1]', sealed(old).subarray(0, 31))).toBe('yes')
    expect(await verdict(keyring, 'old', sealed(generateKey({ id: 'older' })))).toBe('no')
  })

  it('is found by the key check, where the id is missing or falls to a key without one', async () => {
    const named = createKeyring({ keys: [current, { id: 'named', key: raw }] })
    expect(await verdict(named, 'named', sealed(raw))).toBe('yes')
    expect(await verdict(named, 'named', sealed(randomBytes(32)))).toBe('no')
    const unnamed = createKeyring({ keys: [current, raw] })
    expect(await verdict(unnamed, 'keys[1]', sealed({ id: 'named', key: raw }))).toBe('yes')
    expect(await verdict(unnamed, 'keys[1]', sealed(old))).toBe('no')
  })

  it('is the same key under each of its names', async () => {
    const keyring = createKeyring({ keys: [current, { id: 'a', key: raw }, { id: 'b', key: raw }] })
    for (const secret of [raw, { id: 'a', key: raw }])
      expect(await verdict(keyring, 'b', sealed(secret))).toBe('yes')
  })

  it('can be a password, or a key pair', async () => {
    const cheap = { suite: 1, cost: { iterations: 1000 } }
    const pair = generateKeyPairSync('rsa', {
      modulusLength: 2048,
      publicKeyEncoding: { type: 'spki', format: 'pem' },
      privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
    })
    const keyring = createKeyring({ keys: [current, 'correct horse', pair.privateKey] })
    expect(await verdict(keyring, 'keys[1]', sealed('correct horse', cheap))).toBe('yes')
    expect(await verdict(keyring, 'keys[1]', sealed('battery staple', cheap))).toBe('no')
    expect(await verdict(keyring, 'keys[2]', sealed(pair.publicKey))).toMatch(/yes|maybe/)
    const half = createKeyring({ keys: [current, pair.publicKey] })
    expect(await verdict(half, 'keys[1]', sealed(pair.publicKey))).toMatch(/yes|maybe/)
  })

  it('may be any, if the check cannot be made', async () => {
    const suite = defineSuite({
      id: 128,
      name: 'own',
      kdf: 'none',
      cipher: 'aes-256-gcm',
      tagLength: 16,
    })
    const own = createKeyring({ keys: [raw], suites: [suite], suite }).encryptSync('x')
    expect(await verdict(createKeyring({ keys: [current, raw] }), 'keys[1]', own)).toBe('maybe')
    const strict = createKeyring({ keys: [current, raw], accept: [5] })
    expect(await verdict(strict, 'keys[1]', sealed(raw, { suite: 4 }))).toBe('maybe')
  })

  it('is the one that a signature names, or may be any if it names none', async () => {
    const keyring = createKeyring({ keys: [current, old, raw] })
    const signed = (key) => `https://example.org/?s=${sign(createKeyring({ keys: [key] }), 'x')}`
    expect(await verdict(keyring, 'old', signed(old))).toBe('yes')
    expect(await verdict(keyring, 'old', btoa(signed(old)))).toBe('yes')
    expect(await verdict(keyring, 'old', signed(current))).toBe('no')
    expect(await verdict(keyring, 'old', signed(raw))).toBe('maybe')
    expect(await verdict(keyring, 'keys[2]', signed(old))).toBe('no')
    expect(await verdict(keyring, 'keys[2]', signed({ id: 'once', key: raw }))).toBe('maybe')
  })
})
