import { invalidArgument } from '../errors.js'
import { isKeyText, splitKeyTexts } from './key-text.js'
import { type HeldSecret, readSecret } from './secret.js'

/** Reads a keyring's `keys`, in order. */
export function readSecretList(keys: unknown): HeldSecret[] {
  const secrets = Array.from(listOf(keys), (secret, index) => readSecret(secret, `keys[${index}]`))
  const owners = new Map<string, string>()
  for (const { id, fingerprint } of secrets) {
    if (id === undefined) continue
    if ((owners.get(id) ?? fingerprint) !== fingerprint) {
      throw invalidArgument(`keys has two different secrets with the id "${id}". Keep one of them.`)
    }
    owners.set(id, fingerprint)
  }
  return secrets
}

function listOf(keys: unknown): readonly unknown[] {
  if (Array.isArray(keys)) return keys
  if (typeof keys !== 'string') {
    throw invalidArgument(
      'keys must be an array of secrets, or one string of key texts.' +
        (keys === undefined ? ' It is undefined: is its environment variable set?' : ''),
    )
  }
  const texts = splitKeyTexts(keys)
  const stray = texts.findIndex((text) => !isKeyText(text))
  if (stray === -1) return texts
  throw invalidArgument(
    `keys[${stray}] is not key text. A string of keys holds only keys from generateKey(); ` +
      'pass a password in an array.',
  )
}
