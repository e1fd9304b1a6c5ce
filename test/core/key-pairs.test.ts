import { execFileSync } from 'node:child_process'
import {
  createDecipheriv,
  createHash,
  createPrivateKey,
  createPublicKey,
  createSecretKey,
  generateKeyPairSync,
  hkdfSync,
  publicEncrypt,
} from 'node:crypto'
import { ml_kem768_x25519 } from '@noble/post-quantum/hybrid.js'
import { describe, expect, it } from 'vitest'
import {
  createKeyring,
  decrypt,
  decryptSync,
  encrypt,
  encryptSync,
  envelopeSize,
  generateKey,
  generateKeyPair,
  inspect,
} from '../../src/index.js'
import { decryptFile, encryptFile } from '../../src/stream/node.js'
import { sh } from '../support/command.js'
import { folderWith } from '../support/folder.js'
import { expectBytes, fails, pattern, rejects } from '../support/helpers.js'

const pem = { format: 'pem' }
function rsaPair(modulusLength = 2048) {
  return generateKeyPairSync('rsa', {
    modulusLength,
    publicKeyEncoding: { type: 'spki', ...pem },
    privateKeyEncoding: { type: 'pkcs8', ...pem },
  })
}

const hybrid = generateKeyPair({ id: 'pair' })
const rsa = rsaPair()
const key = generateKey()

describe.each([
  { suite: 7, ...hybrid, another: generateKeyPair({ id: 'pair' }), successor: generateKeyPair() },
  { suite: 8, ...rsa, another: rsaPair(), successor: rsaPair(3072) },
])('suite $suite', ({ suite, publicKey, privateKey, another, successor }) => {
  it('is written by either half, and read only by the private one', async () => {
    for (const writer of [publicKey, privateKey]) {
      const stored = await encrypt({ a: 1 }, writer, { context: 'c' })
      expect([inspect(stored).suite, decryptSync(stored, privateKey, { context: 'c' })]).toEqual([
        suite,
        { a: 1 },
      ])
      await rejects(
        decrypt(stored, publicKey, { context: 'c' }),
        'UNKNOWN_KEY',
        /only a public key/,
      )
      fails(() => decryptSync(stored, another.privateKey), 'WRONG_KEY')
      fails(() => decryptSync(stored, key), 'UNKNOWN_KEY')
    }
    expect(encryptSync('abc', publicKey)).toHaveLength(envelopeSize(3, { suite }))
  })

  it('encapsulates afresh each time, caches nothing, and vouches for no writer', () => {
    const keyring = createKeyring({ keys: `${publicKey},${privateKey}` })
    const rows = [0, 1].map(() => keyring.encryptSync('x', { output: 'bytes' }))
    expect(rows[0].subarray(20, 200)).not.toEqual(rows[1].subarray(20, 200))
    expect(keyring.openSync(rows[0])).toMatchObject({
      value: 'x',
      authenticated: false,
      needsUpgrade: false,
    })
    expect(keyring.stats()).toMatchObject({ roots: 0, epochs: 0 })
  })

  it('fails as a wrong key wherever its parameters are changed', () => {
    const stored = encryptSync('x', publicKey, { output: 'bytes' })
    const [start, end] = [suite === 7 ? 12 : 8, stored.length - 53]
    const messages = new Set()
    for (const damaged of [
      stored.with(start, stored[start] ^ 1),
      stored.slice().fill(0, end - 32, end),
      stored.slice().fill(255, start, end),
    ]) {
      messages.add(fails(() => decryptSync(damaged, privateKey), 'WRONG_KEY').message)
    }
    expect(messages.size).toBe(1)
  })

  it('rotates like any other secret', () => {
    const stored = encryptSync('x', publicKey)
    const keyring = createKeyring({ keys: [successor.publicKey, privateKey] })
    expect(keyring.needsUpgrade(stored)).toBe(true)
    const upgraded = keyring.upgradeSync(stored)
    expect(keyring.needsUpgrade(upgraded)).toBe(false)
    expect(decryptSync(upgraded, successor.privateKey)).toBe('x')
    expect(createKeyring({ keys: [successor.privateKey, privateKey] }).needsUpgrade(upgraded)).toBe(
      false,
    )
    expect(
      decryptSync(
        createKeyring({ keys: [publicKey, key] }).upgradeSync(encryptSync('y', key)),
        privateKey,
      ),
    ).toBe('y')
  })

  it('needs consent beside secrets that prove their writer', () => {
    const stored = encryptSync('x', publicKey)
    fails(
      () => createKeyring({ keys: [key, privateKey] }).decryptSync(stored),
      'UNSUPPORTED',
      /anyone with the public key/,
    )
    fails(
      () => createKeyring({ keys: [key], resolveKey: () => privateKey }).decryptSync(stored),
      'UNSUPPORTED',
    )
    fails(() => createKeyring({ resolveKey: () => privateKey }).decryptSync(stored), 'UNSUPPORTED')
    fails(() => createKeyring({ keys: [privateKey, key] }).encryptSync('x'), 'UNSUPPORTED')
    expect(createKeyring({ keys: [key, privateKey], accept: [5, suite] }).decryptSync(stored)).toBe(
      'x',
    )
  })

  it('refuses halves of different pairs under one id', () => {
    const keys = [publicKey, another.privateKey].map((half) => ({ id: 'pair', key: half }))
    fails(
      () => createKeyring({ keys: [keys[0], ...keys] }).encryptSync('x'),
      'INVALID_ARGUMENT',
      /two different/,
    )
    fails(
      () => createKeyring({ keys }).upgradeSync(encryptSync('x', keys[1])),
      'INVALID_ARGUMENT',
      /two different/,
    )
  })

  it('works in streams and the command', async () => {
    const { root, path, read } = folderWith({
      plain: pattern(200_000),
      public: `# ours\r\n${publicKey.replaceAll('\n', '\r\n')}`,
      private: privateKey,
    })
    await encryptFile(publicKey, path('plain'), path('a'))
    expectBytes(
      (await sh('everseal decrypt a --key-file private', { cwd: root })).bytes,
      read('plain'),
    )
    await sh('everseal encrypt plain -o b --key-file public', { cwd: root })
    await decryptFile(privateKey, path('b'), path('opened'))
    expectBytes(read('opened'), read('plain'))

    const env = { EVERSEAL_KEYS: `${key},${privateKey}` }
    expect(await sh('everseal decrypt a --key-file public', { cwd: root })).toMatchObject({
      code: 3,
      stderr: expect.stringMatching(/only a public key/),
    })
    expect((await sh('everseal decrypt a', { cwd: root, env })).stderr).toMatch(/--accept/)
    expect((await sh(`everseal decrypt a --accept 5,${suite}`, { cwd: root, env })).code).toBe(0)
  })
})

/** Opens an envelope from its root, as SUITES.md says. */
function openByHand(stored, idLength, cipher, unwrap) {
  const paramsEnd = 8 + idLength + stored.readUInt16BE(6 + idLength)
  const root = unwrap(stored.subarray(8 + idLength, paramsEnd))
  const info = Buffer.concat([
    Buffer.from('everseal/1 key'),
    createHash('sha256')
      .update(stored.subarray(4, paramsEnd + 8))
      .digest(),
  ])
  const dataKey = Buffer.from(hkdfSync('sha256', root, '', info, 48)).subarray(16)
  const decipher = createDecipheriv(
    cipher,
    dataKey,
    stored.subarray(paramsEnd + 24, paramsEnd + 36),
    { authTagLength: 16 },
  )
  decipher.setAAD(stored.subarray(0, paramsEnd + 24)).setAuthTag(stored.subarray(-16))
  return (
    decipher.update(stored.subarray(paramsEnd + 36, -16), undefined, 'utf8') +
    decipher.final('utf8')
  )
}

describe('suite 7', () => {
  it('is X-Wing over the seed in the key text', () => {
    const seed = Buffer.from(hybrid.privateKey.split('.')[2], 'base64url').subarray(0, 32)
    const stored = Buffer.from(encryptSync('hello', hybrid.publicKey), 'base64url')
    expect(
      openByHand(stored, 4, 'chacha20-poly1305', (params) =>
        ml_kem768_x25519.decapsulate(params, seed),
      ),
    ).toBe('hello')
  })

  it('never takes a damaged public key as a password', () => {
    for (const text of [
      hybrid.publicKey.slice(0, -1),
      hybrid.publicKey.slice(1),
      hybrid.publicKey.replace('evpk', 'evpr'),
    ]) {
      fails(() => encryptSync('x', text), 'INVALID_ARGUMENT', /damaged/)
    }
  })

  it('comes from keygen --pair', async () => {
    const { root, read, mode } = folderWith()
    expect((await sh('everseal keygen --pair --id a')).stdout).toMatch(
      /^evpk\.a\.[\w-]{1627}\nevpr\.a\.[\w-]{48}\n$/,
    )
    const script =
      'everseal keygen --pair -o private > public; printf x | everseal encrypt --key-file public | everseal decrypt --key-file private'
    expect((await sh(script, { cwd: root })).stdout).toBe('x')
    expect([read('public', 'utf8').includes('evpr'), mode('private')]).toEqual([false, 0o600])
  })
})

describe('suite 8', () => {
  const privateObject = createPrivateKey(rsa.privateKey)
  const altered = (change) =>
    createPublicKey({
      format: 'jwk',
      key: { ...createPublicKey(rsa.publicKey).export({ format: 'jwk' }), ...change },
    })
  const locked = (type) =>
    privateObject.export({ type, ...pem, cipher: 'aes-256-cbc', passphrase: 'open sesame' })

  it('wraps a root that openssl pkeyutl unwraps', () => {
    const { path } = folderWith({ key: rsa.privateKey })
    const options = ['rsa_padding_mode:oaep', 'rsa_oaep_md:sha256', 'rsa_mgf1_md:sha256'].flatMap(
      (option) => ['-pkeyopt', option],
    )
    const unwrap = (input) =>
      execFileSync('openssl', ['pkeyutl', '-decrypt', '-inkey', path('key'), ...options], { input })
    expect(
      openByHand(
        Buffer.from(encryptSync('hello', rsa.publicKey), 'base64url'),
        0,
        'aes-256-gcm',
        unwrap,
      ),
    ).toBe('hello')
  })

  it('takes a root of another length for a wrong key', () => {
    const stored = encryptSync('x', rsa.publicKey, { output: 'bytes' })
    stored.set(publicEncrypt({ key: rsa.publicKey, oaepHash: 'sha256' }, Buffer.alloc(31)), 8)
    fails(() => decryptSync(stored, rsa.privateKey), 'WRONG_KEY')
  })

  it.each([
    privateObject,
    privateObject.export({ type: 'pkcs1', ...pem }),
    Buffer.from(rsa.privateKey),
    JSON.stringify(rsa.privateKey),
    { key: locked('pkcs8'), passphrase: 'open sesame' },
    { key: locked('pkcs1'), passphrase: 'open sesame' },
  ])('takes its keys in every form (%#)', (secret) => {
    for (const publicKey of [
      createPublicKey(rsa.publicKey),
      createPublicKey(rsa.publicKey).export({ type: 'pkcs1', ...pem }),
    ]) {
      expect(decryptSync(encryptSync('x', publicKey), secret)).toBe('x')
    }
  })

  it.each([
    locked('pkcs8'),
    { key: locked('pkcs8'), passphrase: 'wrong' },
    rsaPair(2047).publicKey,
    rsa.publicKey.slice(0, -60),
    rsa.publicKey.slice(1),
    generateKeyPairSync('ec', { namedCurve: 'P-256' }).publicKey,
    { key, passphrase: 'needless' },
    altered({ e: 'AQ' }),
    createPrivateKey({
      format: 'jwk',
      key: {
        ...privateObject.export({ format: 'jwk' }),
        n: Buffer.alloc(256, 0xff).toString('base64url'),
      },
    }),
    altered({ e: 'Ag' }),
    altered({ n: Buffer.alloc(256, 0xfe).toString('base64url') }),
  ])('refuses what is not a usable RSA key (%#)', (secret) =>
    fails(() => encryptSync('x', secret), 'INVALID_ARGUMENT'),
  )

  it('is unlocked by the command', async () => {
    const options = {
      cwd: folderWith({ key: locked('pkcs1') }).root,
      env: { PHRASE: 'open sesame' },
      input: encryptSync('x', rsa.publicKey),
    }
    expect(
      (await sh('everseal decrypt --key-file key --passphrase-env PHRASE', options)).stdout,
    ).toBe('x')
    expect(await sh('everseal decrypt --key-file key', options)).toMatchObject({
      code: 2,
      stderr: expect.stringMatching(/--passphrase-env/),
    })
  })
})

it.each([
  rsa.publicKey.split('\n').slice(1, -2).join('\n'),
  JSON.stringify(rsa.publicKey.split('\n').slice(1, -2).join('\n')),
  `"${btoa(`\n${rsa.publicKey}`)}"`,
  createPublicKey(rsa.publicKey).export({ type: 'spki', format: 'der' }).toString('hex'),
  btoa(hybrid.publicKey),
  hybrid.publicKey.split('.')[2],
])('never takes a public key in another spelling as a password (%#)', (text) => {
  fails(() => encryptSync('x', text), 'INVALID_ARGUMENT', /not taken as a password/)
})

it('takes a secret KeyObject as a raw key', () => {
  expect(
    decryptSync(encryptSync('x', createSecretKey(Buffer.alloc(32, 1))), Buffer.alloc(32, 1)),
  ).toBe('x')
})
