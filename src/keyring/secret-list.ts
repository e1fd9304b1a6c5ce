import { invalidArgument } from '../errors.js'
import { checkedAgainst } from '../kdf/key-pairs.js'
import { isKeyText, isPem, splitKeyTexts } from './key-text.js'
import { type HeldSecret, isSameSecret, readSecret } from './secret.js'

/** Reads a keyring's `keys`, in order. */
export function readSecretList(keys: unknown): HeldSecret[] {
  const secrets = Array.from(listOf(keys), (secret, index) => readSecret(secret, `keys[${index}]`))
  const owners = new Map<string, HeldSecret[]>()
  for (const secret of secrets) {
    if (secret.id === undefined) continue
    const others = owners.get(secret.id) ?? []
    if (!others.every((other) => isSameSecret(other, secret))) throw sharedId(secret)
    owners.set(secret.id, [...others, secret])
  }
  return secrets.map((secret) => {
    const twins = (owners.get(secret.id ?? '') ?? []).flatMap(({ pair }) => pair ?? [])
    if (secret.pair === undefined || twins.length < 2) return secret
    return { ...secret, pair: checkedAgainst(secret.pair, twins, () => sharedId(secret)) }
  })
}

function sharedId({ id }: HeldSecret): Error {
  return invalidArgument(`keys has two different secrets with the id "${id}". Keep one of them.`)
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
  const stray = texts.findIndex((text) => !isKeyText(text) && !isPem(text))
  if (stray === -1) return texts
  throw invalidArgument(
    `keys[${stray}] is not key text. A string of keys holds only keys from generateKey(); ` +
      'pass a password in an array.',
  )
}
