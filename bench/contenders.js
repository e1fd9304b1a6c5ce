// Each contender turns a string into stored text and back, bound to a context where it has a way.
import { createCipheriv, createDecipheriv, generateKeyPairSync, randomBytes } from 'node:crypto'
import cloak from '@47ng/cloak'
import aws from '@aws-crypto/client-node'
import Cryptr from 'cryptr'
import { CompactEncrypt, compactDecrypt } from 'jose'
import sodium from 'sodium-native'
import stringCipher from 'string-cipher'
import * as everseal from '../dist/index.js'

export const CONTEXT = 'users.ssn'
const PASSWORD = 'an invented password'
const key = randomBytes(32)

function secretFor(suite, isPassword) {
  if (suite === 7) return everseal.generateKeyPair().privateKey
  if (suite === 8) return generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey
  return isPassword ? PASSWORD : everseal.generateKey()
}

export async function keyring(suite, { isAsync = false } = {}) {
  const isPassword = everseal.suites.find(({ id }) => id === suite).secret === 'password'
  const ring = everseal.createKeyring({
    keys: [secretFor(suite, isPassword)],
    suite,
  })
  await ring.ready()
  const { encrypt, decrypt } = isAsync
    ? ring
    : { encrypt: ring.encryptSync, decrypt: ring.decryptSync }
  return {
    name: `everseal suite ${suite}${isPassword ? ', warm' : ''}${isAsync ? ', async' : ''}`,
    isAsync,
    seal: (text) => encrypt(text, { context: CONTEXT }),
    open: (stored) => decrypt(stored, { context: CONTEXT }),
  }
}

export function oneCall() {
  const secret = everseal.generateKey()
  return {
    name: 'everseal suite 5, one-call form',
    seal: (text) => everseal.encryptSync(text, secret, { context: CONTEXT }),
    open: (stored) => everseal.decryptSync(stored, secret, { context: CONTEXT }),
  }
}

export const handWritten = {
  name: 'hand-written node:crypto',
  seal(text) {
    const iv = randomBytes(12)
    const cipher = createCipheriv('aes-256-gcm', key, iv).setAAD(Buffer.from(CONTEXT))
    const parts = [iv, cipher.update(text, 'utf8'), cipher.final(), cipher.getAuthTag()]
    return Buffer.concat(parts).toString('base64')
  },
  open(stored) {
    const bytes = Buffer.from(stored, 'base64')
    const decipher = createDecipheriv('aes-256-gcm', key, bytes.subarray(0, 12))
    decipher.setAAD(Buffer.from(CONTEXT)).setAuthTag(bytes.subarray(-16))
    const plain = decipher.update(bytes.subarray(12, -16))
    decipher.final()
    return plain.toString()
  },
}

export const sodiumByHand = {
  name: 'libsodium by hand',
  seal(text) {
    const plain = Buffer.from(text)
    const bytes = Buffer.allocUnsafe(12 + plain.length + 16)
    const nonce = bytes.subarray(0, 12)
    const aad = Buffer.from(CONTEXT)
    sodium.randombytes_buf(nonce)
    sodium.crypto_aead_chacha20poly1305_ietf_encrypt(
      bytes.subarray(12),
      plain,
      aad,
      null,
      nonce,
      key,
    )
    return bytes.toString('base64')
  },
  open(stored) {
    const bytes = Buffer.from(stored, 'base64')
    const plain = Buffer.allocUnsafe(bytes.length - 28)
    const nonce = bytes.subarray(0, 12)
    const aad = Buffer.from(CONTEXT)
    sodium.crypto_aead_chacha20poly1305_ietf_decrypt(
      plain,
      null,
      bytes.subarray(12),
      aad,
      nonce,
      key,
    )
    return plain.toString()
  },
}

/** The floor: the two cipher calls on ready buffers, with no nonce, no text and nothing stored. */
export function bareSodium(size) {
  const [plain, sealed, nonce] = [size, size + 16, 12].map((length) => Buffer.alloc(length))
  const aad = Buffer.from(CONTEXT)
  return () => {
    sodium.crypto_aead_chacha20poly1305_ietf_encrypt(sealed, plain, aad, null, nonce, key)
    sodium.crypto_aead_chacha20poly1305_ietf_decrypt(plain, null, sealed, aad, nonce, key)
  }
}

export function cloakPeer() {
  const parsed = cloak.parseKeySync(cloak.generateKey())
  return {
    name: '@47ng/cloak (no context)',
    seal: (text) => cloak.encryptStringSync(text, parsed),
    open: (stored) => cloak.decryptStringSync(stored, parsed),
  }
}

export async function josePeer() {
  const imported = await crypto.subtle.importKey('raw', key, 'AES-GCM', false, [
    'encrypt',
    'decrypt',
  ])
  const header = { alg: 'dir', enc: 'A256GCM', ctx: CONTEXT }
  return {
    name: 'jose (dir, A256GCM)',
    isAsync: true,
    seal: (text) =>
      new CompactEncrypt(Buffer.from(text)).setProtectedHeader(header).encrypt(imported),
    open: async (stored) =>
      Buffer.from((await compactDecrypt(stored, imported)).plaintext).toString(),
  }
}

export function awsPeer() {
  const client = aws.buildClient(aws.CommitmentPolicy.REQUIRE_ENCRYPT_REQUIRE_DECRYPT)
  const ring = new aws.RawAesKeyringNode({
    keyName: 'key',
    keyNamespace: 'bench',
    unencryptedMasterKey: new Uint8Array(key),
    wrappingSuite: aws.RawAesWrappingSuiteIdentifier.AES256_GCM_IV12_TAG16_NO_PADDING,
  })
  const options = {
    encryptionContext: { field: CONTEXT },
    // Its faster suite: the default adds an ECDSA signature, which nothing else here has.
    suiteId: aws.AlgorithmSuiteIdentifier.ALG_AES256_GCM_IV12_TAG16_HKDF_SHA512_COMMIT_KEY,
  }
  return {
    name: 'AWS Encryption SDK (raw AES, unsigned)',
    isAsync: true,
    seal: async (text) => (await client.encrypt(ring, text, options)).result.toString('base64'),
    open: async (stored) =>
      (await client.decrypt(ring, Buffer.from(stored, 'base64'))).plaintext.toString(),
  }
}

export function cryptrPeer() {
  const cryptr = new Cryptr(PASSWORD)
  return {
    name: 'cryptr (no context)',
    seal: (text) => cryptr.encrypt(text),
    open: (stored) => cryptr.decrypt(stored),
  }
}

export const stringCipherPeer = {
  name: 'string-cipher (no context)',
  seal: (text) => stringCipher.encryptStringSync(text, PASSWORD),
  open: (stored) => stringCipher.decryptStringSync(stored, PASSWORD),
}
