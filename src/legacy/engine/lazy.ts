// A reading whose secret is not asked for until a blob needs it.
import type { Reading } from './format.js'
import { type LegacySecret, NO_SECRET, type SecretSource } from './secret.js'

/** The options are checked at once. If a function gives no usable secret, it is asked again. */
export function lazily(source: SecretSource, read: (secret: LegacySecret) => Reading): Reading {
  if (typeof source !== 'function') return read(source)
  const { authenticates, caveat } = read(NO_SECRET)
  let real: Reading | undefined
  const reading = (): Reading => {
    real ??= read(source())
    return real
  }
  return {
    authenticates,
    caveat,
    isMarked: (blob) => reading().isMarked?.(blob) ?? false,
    parse: (blob) => reading().parse(blob),
    nearMiss: (blob) => reading().nearMiss?.(blob),
  }
}
