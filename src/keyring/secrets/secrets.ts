import type { Envelope } from '../../envelope/format.js'
import type { Suite } from '../../suites/suite.js'
import type { HeldSecret } from './secret.js'

/** A keyring's secrets. The value never changes: a keyring with other secrets gets a new one. */
export class Secrets {
  readonly all: readonly HeldSecret[]
  /** The one that writes. Undefined for a keyring that only reads. */
  readonly writer: HeldSecret | undefined
  readonly #byId = new Map<string | undefined, HeldSecret[]>()

  constructor(all: readonly HeldSecret[]) {
    this.all = Object.freeze([...all])
    this.writer = all[0]
    for (const secret of all) {
      this.#byId.set(secret.id, [...(this.#byId.get(secret.id) ?? []), secret])
    }
  }

  /** Those that may have written the envelope, and can open it. */
  candidates({ header: { keyId }, suite }: Envelope): HeldSecret[] {
    const fitting = (secrets: readonly HeldSecret[] = []): HeldSecret[] =>
      secrets.filter((secret) => canOpen(secret, suite))
    if (keyId === undefined) return fitting(this.all)
    const named = fitting(this.#byId.get(keyId))
    return named.length > 0 ? named : fitting(this.#byId.get(undefined))
  }
}

export function canOpen({ kind, pair }: HeldSecret, suite: Suite): boolean {
  return kind === suite.secret && pair?.isPrivate !== false
}
