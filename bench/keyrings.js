// everseal as a contender. The server bundle takes this file too, so it imports no peer.
import { generateKeyPairSync } from 'node:crypto'
import { createKeyring, generateKey, generateKeyPair } from '../dist/index.js'
import { CONTEXT } from './hand-written.js'
import { median, seconds } from './measure.js'

export const PASSWORD = 'an invented password'
export const TEXT = '0123456789abcdef'.repeat(4)

function secretFor(suite) {
  if (suite === 7) return generateKeyPair().privateKey
  if (suite === 8) return generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey
  return suite <= 3 ? PASSWORD : generateKey()
}

export function keyring(suite, { isAsync = false } = {}) {
  const ring = createKeyring({ keys: [secretFor(suite)], suite })
  const { encrypt, decrypt } = isAsync
    ? ring
    : { encrypt: ring.encryptSync, decrypt: ring.decryptSync }
  return {
    name: `everseal suite ${suite}${isAsync ? ', async' : ''}`,
    isAsync,
    seal: (value) => encrypt(value, { context: CONTEXT }),
    open: (stored) => decrypt(stored, { context: CONTEXT }),
  }
}

/** The milliseconds for a new keyring to write its first envelope, which comes with them. */
export async function firstEnvelope(suite, options) {
  const samples = []
  let envelope
  for (let i = 0; i < 3; i++)
    samples.push(
      await seconds(async () => {
        envelope = await keyring(suite, options).seal(TEXT)
      }),
    )
  return { ms: 1000 * median(samples), envelope }
}
