// Text that would work as a password but was surely meant as something else. A public key taken as
// a password would protect nothing, and a damaged key would write data that the real one cannot open.
import { NO_BYTES } from '../../platform/bytes.js'
import { fromBase64, fromUtf8 } from '../../platform/encoding.js'

const MISTAKES: readonly [RegExp, string][] = [
  [/BEGIN [A-Z ]*KEY|END [A-Z ]*KEY--/, 'damaged or encoded PEM'],
  [/^(MII[\w+/]{200}|MIG[\w+/]{150}|MFkwEw|MHYwEA|MCowBQ|MC4CAQ)/, 'a DER key in base64'],
  [/^(308[12][0-9a-f]{300}|3059301306|302a3005)/i, 'a DER key in hex'],
  [/^[\w-]{1627}$/, 'a damaged everseal key'],
  [/\\?"kty\\?"\s*:/, 'a JWK'],
  [/(ssh-(rsa|dss|ed25519)|ecdsa-sha2-nistp\d+)\S{0,40}\s+AAAA/, 'an SSH key'],
  [/---- BEGIN SSH2|PuTTY-User-Key-File/, 'an SSH key'],
  [/\bage1[a-z0-9]{58}|AGE-(SECRET-KEY|PLUGIN)-/i, 'an age key'],
  [/\bev(sk|pk|pr)\W?[\w-]{0,64}\W?[\w-]{40}/i, 'a damaged everseal key'],
  [/^["']?([\w-]{0,4}\.)?[\w-]{1,64}\.([\w-]{48}|[\w-]{1627})["']?$/, 'a damaged everseal key'],
]

/** Long enough to reach the telling part of each, and short enough to bound the patterns' time. */
const EXAMINED_LENGTH = 8192

export function describeMistake(text: string): string | undefined {
  const start = text.trim().slice(0, EXAMINED_LENGTH)
  const compact = start.replace(/\\[rn]|[\s"']/g, '')
  // A Kubernetes secret, for one, holds its key in base64.
  const decoded = fromBase64(compact.slice(0, Math.min(400, compact.length & ~3))) ?? NO_BYTES
  const readings = [start, compact, fromUtf8(decoded) ?? '']
  return MISTAKES.find(([pattern]) => readings.some((reading) => pattern.test(reading)))?.[1]
}
