import { invalidArgument } from '../errors.js'
import type { KeyringCore } from '../keyring/core.js'
import type { HeldSecret } from '../keyring/secret.js'

/** The keys that a searchable value may be stored under, the writer first. */
export function liveKeys(core: KeyringCore): HeldSecret[] {
  core.checkAlive()
  // A password's root changes with its salt and cost, so nothing stable can be derived from it.
  if (core.secrets[0]?.kind === 'key') return core.secrets.filter(({ kind }) => kind === 'key')
  throw invalidArgument('Search needs a keyring that writes with a key from generateKey().')
}
