// What searches and signatures need of a keyring: one result for each of its keys. The keys that
// are derived for them never leave this file.
import { checkSealable, sealAtOnce } from '../envelope/crypt.js'
import { toPayload } from '../envelope/payload.js'
import type { Output, Stored } from '../envelope/stored.js'
import { advised, EversealError } from '../errors.js'
import { type CacheOptions, ExpiringLru } from '../kdf/cache.js'
import { deriveKey, ROOT_LENGTH } from '../kdf/schedule.js'
import { utf8 } from '../platform/bytes.js'
import { platform } from '../platform/index.js'
import { DETERMINISTIC_SUITE } from '../suites/registry.js'
import { runSync } from '../task.js'
import { type Core, readEncryptOptions } from './core.js'
import { Writer } from './data-keys.js'
import { checkHeld, type HeldSecret, isSameSecret } from './secrets.js'

/** The keys that tokens and signatures may have been made with, the writer first. */
export function liveKeys(core: Core): HeldSecret[] {
  core.checkAlive()
  const { writer, all } = core.secrets
  // A password's root changes with its salt and cost, so nothing stable can be derived from it.
  if (writer?.kind === 'key') return all.filter(({ kind }) => kind === 'key')
  const problem = 'Searching and signing need a keyring that writes with a key.'
  const text = 'Put a key from generateKey() first.'
  throw advised('INVALID_ARGUMENT', problem, { remedy: 'generate key', text })
}

/** There is more than one only in a keyset that was merged from two histories. */
export function indexKeysNamed(core: Core, id: string): HeldSecret[] {
  core.checkAlive()
  const { indexKeys, withheld } = core.secrets
  const found = indexKeys.filter((key) => key.id === id)
  if (found.length > 0) return found
  const remedy = withheld
    ? `If it is new, add it with "everseal keys add --index --id ${id}".`
    : 'List it in indexKeys.'
  throw new EversealError(
    'UNKNOWN_KEY',
    `There is no index key "${id}". ${withheld?.get(id) ?? remedy}`,
  )
}

export function searchForms(core: Core, value: unknown, context: string, output: Output): Stored[] {
  const call = readEncryptOptions({ context, output, suite: DETERMINISTIC_SUITE }, core.policy)
  const payload = toPayload(value, call.limits)
  checkSealable(call.target.suite, payload, call)

  core.checkAlive()
  core.searchWriters ??= searchedKeys(core).map(
    (key) => new Writer(key, call.target, core.settings.cache, 'keep'),
  )
  return core.searchWriters.map((writer) =>
    sealAtOnce(
      writer.keyFor(payload.length) ?? runSync(writer.obtainKey(payload.length)),
      payload,
      call,
    ),
  )
}

/** The id is part of the stored form, and a raw key also opens what it wrote before it had one. */
function searchedKeys(core: Core): HeldSecret[] {
  const keys = liveKeys(core)
  const unnamed = keys.filter(({ isRaw, id }) => isRaw && id !== undefined)
  const isListed = (key: HeldSecret): boolean =>
    keys.some((other) => other.id === undefined && isSameSecret(other, key))
  const earlier = unnamed.filter((key) => !isListed(key)).map((key) => ({ ...key, id: undefined }))
  return [...keys, ...earlier]
}

export type MacPurpose = 'index' | 'sign'

export class MacKeys {
  readonly #keys: ExpiringLru<Uint8Array>

  constructor(options: CacheOptions) {
    this.#keys = new ExpiringLru(options, { renewOnUse: true, onDrop: (key) => key.fill(0) })
  }

  /** HMAC-SHA256, under a key for this secret, purpose and scope alone. */
  mac(secret: HeldSecret, purpose: MacPurpose, scope: string, parts: Uint8Array[]): Uint8Array {
    checkHeld(secret)
    const name = `${secret.fingerprint()} ${purpose} ${scope}`
    let key = this.#keys.get(name)
    if (key === undefined) {
      key = deriveKey(secret.material, purpose, utf8(scope), ROOT_LENGTH)
      this.#keys.set(name, key)
    }
    return platform.hmac('sha256', key, ...parts)
  }

  wipe(): void {
    this.#keys.clear()
  }
}
