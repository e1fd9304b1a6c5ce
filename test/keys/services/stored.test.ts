// Frozen wrappings, and what each service is asked when one is unwrapped. Vault's is in its own test.
import { expect, it, vi } from 'vitest'
import { awsKms, azureKeyVault, gcpKms } from '../../../src/keys/index.js'
import { crc32c } from '../../../src/keys/wrappers/gcp.js'
import { CONTEXT, CONTEXT_TEXT, KEY, request } from './support.js'

const CIPHERTEXT = Uint8Array.of(1, 2, 3)

async function expectFrozen(wrapper, id, base64url) {
  const key = Buffer.from(await wrapper.wrap(KEY, request())).toString('base64url')
  expect([wrapper.id, key]).toEqual([id, base64url])
  const stored = new Uint8Array(Buffer.from(base64url, 'base64url'))
  expect(await wrapper.unwrap(stored, request())).toEqual(KEY)
}

it('stores nothing from AWS KMS under a name that could not be read back', async () => {
  const encrypt = async () => ({ KeyId: 'alias/app', CiphertextBlob: CIPHERTEXT })
  const wrapper = awsKms({ client: { encrypt, decrypt() {} }, keyId: 'alias/app' })
  await expect(wrapper.wrap(KEY, request())).rejects.toThrow(/unknown form/)
})

it('AWS KMS', async () => {
  const KeyId = 'arn:aws:kms:eu-west-1:111122223333:key/1234abcd-12ab-34cd-56ef-1234567890ab'
  const client = {
    encrypt: vi.fn(async () => ({ KeyId, CiphertextBlob: CIPHERTEXT })),
    decrypt: vi.fn(async () => ({ Plaintext: KEY })),
  }
  await expectFrozen(
    awsKms({ client, keyId: 'alias/app' }),
    'aws-kms:alias/app',
    'S2Fybjphd3M6a21zOmV1LXdlc3QtMToxMTExMjIyMjMzMzM6a2V5LzEyMzRhYmNkLTEyYWItMzRjZC01NmVmLTEyMzQ1Njc4OTBhYgECAw',
  )
  const input = {
    KeyId: 'alias/app',
    EncryptionAlgorithm: 'SYMMETRIC_DEFAULT',
    EncryptionContext: CONTEXT,
  }
  expect(client.encrypt.mock.calls[0][0]).toEqual({ ...input, Plaintext: KEY })
  expect(client.decrypt.mock.calls[0][0]).toEqual({ ...input, CiphertextBlob: CIPHERTEXT })
})

it('Google Cloud KMS', async () => {
  const name = 'projects/shop/locations/global/keyRings/ring/cryptoKeys/app'
  const encrypted = {
    name: `${name}/cryptoKeyVersions/1`,
    ciphertext: CIPHERTEXT,
    ciphertextCrc32c: { value: crc32c(CIPHERTEXT) },
    verifiedPlaintextCrc32c: true,
    verifiedAdditionalAuthenticatedDataCrc32c: true,
  }
  const client = {
    encrypt: async () => [encrypted],
    decrypt: vi.fn(async () => [{ plaintext: KEY, plaintextCrc32c: { value: crc32c(KEY) } }]),
  }
  await expectFrozen(gcpKms({ client, keyName: name }), `gcp-kms:${name}`, 'AQID')
  expect(client.decrypt.mock.calls[0][0]).toMatchObject({
    name,
    ciphertext: CIPHERTEXT,
    additionalAuthenticatedData: new TextEncoder().encode(CONTEXT_TEXT),
  })
})

it('Azure Key Vault', async () => {
  const version = '0123456789abcdef0123456789abcdef'
  const client = {
    vaultUrl: 'https://127.0.0.1',
    keyID: `https://127.0.0.1/keys/App/${version}`,
    wrapKey: async () => ({ result: CIPHERTEXT }),
    unwrapKey: vi.fn(async () => ({ result: KEY })),
  }
  await expectFrozen(
    azureKeyVault({ client }),
    `azure-key-vault:app/${version}`,
    'JGFwcC8wMTIzNDU2Nzg5YWJjZGVmMDEyMzQ1Njc4OWFiY2RlZgECAw',
  )
  expect(client.unwrapKey.mock.calls[0].slice(0, 2)).toEqual(['RSA-OAEP-256', CIPHERTEXT])
})
