// The keys of blind indexes and signatures. They never leave this file.
import { type CacheOptions, ExpiringLru } from '../../kdf/expiring-lru.js'
import { deriveKey, ROOT_LENGTH } from '../../kdf/schedule.js'
import { utf8 } from '../../platform/bytes.js'
import { platform } from '../../platform/index.js'
import type { HeldSecret } from '../secrets/secret.js'

export type MacPurpose = 'index' | 'sign'

export class MacKeys {
  readonly #keys: ExpiringLru<Uint8Array>

  constructor(options: CacheOptions) {
    this.#keys = new ExpiringLru(options, { renewOnUse: true, onDrop: (key) => key.fill(0) })
  }

  /** HMAC-SHA256, under a key for this secret, purpose and scope alone. */
  mac(secret: HeldSecret, purpose: MacPurpose, scope: string, parts: Uint8Array[]): Uint8Array {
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
