import { readList, readOptions } from '../arguments.js'
import { type Envelope, readStored } from '../envelope/envelope.js'
import { readKeyId } from '../envelope/header.js'
import { notAnEnvelope } from '../envelope/lookalike.js'
import { checkStoredSize, decodeStored, formOf } from '../envelope/text-form.js'
import { EversealError } from '../errors.js'
import { encodeParams } from '../kdf/cost.js'
import { perform, type Task } from '../task.js'
import type { KeyringCore } from './core.js'
import { RootSource } from './root.js'

export interface ReadyOptions {
  /** Keys to load afresh through `resolveKey`. They stay for `cache.ttlMs`. */
  keyIds?: readonly string[] | undefined
  /** Envelopes whose keys to derive, such as one from each writer that used its own salt. */
  envelopes?: readonly (string | Uint8Array)[] | undefined
}

export function* ready(core: KeyringCore, options: unknown): Task<void> {
  core.checkAlive()
  const given = readOptions(options, ['keyIds', 'envelopes'])
  const keyIds = readList(given.keyIds, 'keyIds').map((id, i) => readKeyId(id, `keyIds[${i}]`))
  const envelopes = readList(given.envelopes, 'envelopes').map((input) => capture(core, input))

  if (new Set(keyIds).size > (core.resolver?.capacity ?? Number.POSITIVE_INFINITY)) {
    throw new EversealError('LIMIT_EXCEEDED', 'keyIds has more keys than fit. Raise cache.max.')
  }

  // Where suite 7 loads lazily, this loads it.
  for (const { pair } of core.secrets) if (pair) yield* pair.publicKey()
  yield* deriveOwnRoots(core)
  for (const id of keyIds) yield* load(core, id)
  for (const envelope of envelopes) yield* core.finder.find(envelope, core.policy.limits)
}

function capture({ policy }: KeyringCore, input: unknown): Envelope {
  const stored = readStored(input)
  const form = formOf(stored)
  if (form === undefined) throw notAnEnvelope(stored)
  checkStoredSize(stored, policy.limits)
  const envelope = policy.admit(decodeStored(stored, form))
  envelope.detach()
  return envelope
}

/** The writer's root, and that of each password with a pinned salt, at the keyring's cost. */
function* deriveOwnRoots({ policy, writers, secrets, cache }: KeyringCore): Task<void> {
  if (policy.usual === undefined) return
  const target = policy.target(undefined, undefined, policy.limits)
  yield* writers.get(target).obtainKey(0)

  const kdf = target.suite.passwordKdf
  for (const secret of secrets) {
    if (kdf === undefined || secret.salt === undefined) continue
    const params = encodeParams(kdf, target.cost, secret.salt)
    const source = new RootSource(secret, target.suite, params, cache)
    source.remember(yield* source.obtain(), 'pin')
  }
}

function* load({ secrets, resolver }: KeyringCore, id: string): Task<void> {
  if (secrets.some((secret) => secret.id === id)) return
  const secret = resolver && (yield* perform(resolver.fetch(id)))
  if (resolver === undefined || secret === undefined) {
    throw new EversealError('UNKNOWN_KEY', `Neither "keys" nor resolveKey has the key "${id}".`)
  }
  resolver.preload(id, secret)
}
