// Reads a keyring's `keys`, and makes sure that no id stands for two secrets.
import { invalidArgument } from '../../errors.js'
import type { KeyPair } from '../../kdf/key-pairs.js'
import type { Limits } from '../../limits.js'
import { equalBytes } from '../../platform/bytes.js'
import type { Task } from '../../task.js'
import { isKeyText, isPem, splitKeyTexts } from './key-text.js'
import { type HeldSecret, readSecret } from './secret.js'

export function readSecretList(keys: unknown, limits: Limits): HeldSecret[] {
  const secrets = Array.from(listOf(keys), (secret, i) => readSecret(secret, `keys[${i}]`, limits))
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

/** The halves of a key pair count as one. Only their id shows that without loading suite 7. */
export function isSameSecret(a: HeldSecret, b: HeldSecret): boolean {
  const areHalves =
    a.kind === 'key pair' && b.kind === a.kind && a.pair?.isPrivate !== b.pair?.isPrivate
  return areHalves ? a.id === b.id : a.fingerprint === b.fingerprint
}

/** Before each use, makes sure that `twins` are halves of the same pair. That may need suite 7 loaded. */
function checkedAgainst(pair: KeyPair, twins: readonly KeyPair[], mismatch: () => Error): KeyPair {
  function* publicKey(): Task<Uint8Array> {
    const own = yield* pair.publicKey()
    for (const twin of twins) if (!equalBytes(own, yield* twin.publicKey())) throw mismatch()
    return own
  }
  return {
    isPrivate: pair.isPrivate,
    publicKey,
    *encapsulate() {
      yield* publicKey()
      return yield* pair.encapsulate()
    },
    *decapsulate(params) {
      yield* publicKey()
      return yield* pair.decapsulate(params)
    },
  }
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
