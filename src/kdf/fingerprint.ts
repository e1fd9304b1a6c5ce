import { utf8 } from '../platform/bytes.js'
import { toBase64Url } from '../platform/encoding.js'
import { platform } from '../platform/index.js'
import { randomBytes } from '../platform/random.js'

let processKey: Uint8Array | undefined

/** Names a secret within this process, so that a cache entry serves only the secret that made it. */
export function fingerprint(kind: string, material: Uint8Array): string {
  processKey ??= randomBytes(32)
  return toBase64Url(platform.hmac('sha256', processKey, utf8(`${kind}:`), material))
}
