// A keyring's list of secrets, and which of them count as one.
import type { Envelope } from '../envelope/format.js'
import { invalidArgument } from '../errors.js'
import type { KeyPair } from '../kdf/key-pairs.js'
import type { Limits } from '../limits.js'
import { equalBytes } from '../platform/bytes.js'
import type { Suite } from '../suites/registry.js'
import type { Task } from '../task.js'
import { isKeyText, isPem, splitKeyTexts } from './key-text.js'
import { type HeldSecret, ifUnset, readSecret } from './secret.js'

/** Why a key is not among a keyring's secrets, by its id. */
export type Withheld = ReadonlyMap<string | undefined, string | undefined>

/** A keyring's secrets. The value never changes: a keyring with other secrets gets a new one. */
export class Secrets {
  readonly all: readonly HeldSecret[]
  /** The one that writes. Undefined for a keyring that only reads. */
  readonly writer: HeldSecret | undefined
  readonly withheld: Withheld | undefined
  readonly #byId = new Map<string | undefined, HeldSecret[]>()

  constructor(all: readonly HeldSecret[], withheld?: Withheld) {
    this.withheld = withheld
    this.all = Object.freeze([...all])
    this.writer = all[0]
    for (const secret of all) this.#byId.set(secret.id, [...this.withId(secret.id), secret])
  }

  withId(id: string | undefined): readonly HeldSecret[] {
    return this.#byId.get(id) ?? []
  }

  /** Those that may have written the envelope, and can open it. */
  candidates({ header: { keyId }, suite }: Envelope): HeldSecret[] {
    const fits = (secret: HeldSecret): boolean => canOpen(secret, suite)
    if (keyId === undefined) return this.all.filter(fits)
    const named = this.withId(keyId).filter(fits)
    return named.length > 0 ? named : this.withId(undefined).filter(fits)
  }
}

export function canOpen({ kind, pair }: HeldSecret, suite: Suite): boolean {
  return kind === suite.secret && pair?.isPrivate !== false
}

/**
 * Reads a keyring's `keys`, and makes sure that no id stands for two secrets. Only a keyset, which
 * alone has `withheld`, may give two keys one id: it was merged from histories that both had it.
 */
export function readSecrets(keys: unknown, limits: Limits, withheld?: Withheld): Secrets {
  const read = (secret: unknown, i: number): HeldSecret => readSecret(secret, `keys[${i}]`, limits)
  const given = new Secrets(Array.from(listOf(keys), read))
  const checked = given.all.map((secret) => {
    const twins = secret.id === undefined ? [] : given.withId(secret.id)
    const mayShare = withheld !== undefined && twins.every(({ kind }) => kind === 'key')
    if (!mayShare && !twins.every((twin) => isSameSecret(twin, secret))) throw sharedId(secret)
    if (secret.pair === undefined || twins.length < 2) return secret
    const halves = twins.map(({ pair }) => pair as KeyPair)
    return { ...secret, pair: checkedAgainst(secret.pair, halves, () => sharedId(secret)) }
  })
  return new Secrets(checked, withheld)
}

/** The halves of a key pair count as one. Only their id shows that without loading suite 7. */
export function isSameSecret(a: HeldSecret, b: HeldSecret): boolean {
  const areHalves =
    a.kind === 'key pair' && b.kind === a.kind && a.pair?.isPrivate !== b.pair?.isPrivate
  return areHalves ? a.id === b.id : a.kind === b.kind && equalBytes(a.material, b.material)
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
      `keys must be an array of secrets, or one string of key texts.${ifUnset(keys)}`,
    )
  }
  const texts = splitKeyTexts(keys)
  const stray = texts.findIndex((text) => !isKeyText(text) && !isPem(text))
  if (stray === -1) return texts
  throw invalidArgument(
    `keys[${stray}] is not key text, and a string of keys holds only keys from generateKey(). ` +
      "For 32 bytes in hex or base64, pass [{ key, encoding: 'hex' }], or 'base64'.",
  )
}
