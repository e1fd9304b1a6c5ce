// The legacy vectors, for fixtures/legacy.js to read.
import { LEGACY_VECTORS } from '../support/legacy.js'

export const VECTORS = Object.values(LEGACY_VECTORS).flat()

export const LEGACY_INPUT = JSON.stringify(
  VECTORS.map(({ format, secret, options, blob, value }) => {
    const plaintext = typeof value === 'string' ? 'text' : 'bytes'
    return { format, blob, options: { secret, ...options, plaintext, allowUnauthenticated: true } }
  }),
  function (name, item) {
    return this[name] instanceof Uint8Array ? { $bytes: [...this[name]] } : item
  },
)

/** The vectors whose outcome is not their plaintext. */
export function unread(outcomes) {
  return VECTORS.flatMap(({ format, name, options, value }, i) => {
    const wanted = JSON.stringify(typeof value === 'string' ? value : [...value])
    return JSON.stringify(outcomes[i]) === wanted ? [] : { format, name, options, got: outcomes[i] }
  })
}
