// Each peer turns a string into stored text and back, bound to a context where it has a way.
import { randomBytes } from 'node:crypto'
import cloak from '@47ng/cloak'
import aws from '@aws-crypto/client-node'
import Cryptr from 'cryptr'
import { CompactEncrypt, compactDecrypt } from 'jose'
import sodium from 'sodium-native'
import stringCipher from 'string-cipher'
import { CONTEXT } from './hand-written.js'
import { PASSWORD } from './keyrings.js'

const key = randomBytes(32)

export const sodiumByHand = {
  name: 'sodium-native by hand',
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
