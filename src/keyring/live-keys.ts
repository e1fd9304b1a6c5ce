import { invalidArgument } from '../errors.js'
import type { KeyringCore } from './core.js'
import type { HeldSecret } from './secret.js'

/** The keys that tokens and signatures may have been made with, the writer first. */
export function liveKeys(core: KeyringCore): HeldSecret[] {
  core.checkAlive()
  // A password's root changes with its salt and cost, so nothing stable can be derived from it.
  if (core.secrets[0]?.kind === 'key') return core.secrets.filter(({ kind }) => kind === 'key')
  throw invalidArgument(
    'Searching and signing need a keyring that writes with a key from generateKey().',
  )
}
