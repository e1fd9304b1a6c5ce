// Refuses a keyset that is wrapped with one of its own keys.
import { invalidArgument } from '../errors.js'
import { keyringOf, usableSecrets } from './secrets.js'
import type { Source } from './source.js'
import type { Revision } from './stored.js'
import { keyWrapper } from './wrappers/key.js'
import { unwrapWithAny } from './wrapping.js'

/** Such a key locks the keyset once it is kept nowhere else, and if it leaks, opens all its successors. */
export async function checkNotSelfWrapped(
  { document, secrets }: Revision,
  { keyring, timeoutMs }: Source,
): Promise<void> {
  const own = keyringOf(usableSecrets(document.keys, secrets), keyring)
  const wrappers = document.wrappings.map(({ wrapper: id }) => keyWrapper(own, { id }))
  const how = { wrappers, isPinned: true, timeoutMs, report() {} }
  const documentKey = await unwrapWithAny(document, how).catch(() => undefined)
  own.destroy()
  if (documentKey === undefined) return
  documentKey.fill(0)
  throw invalidArgument(
    'A wrapper uses a key that is in the keyset itself. Give it a master key of its own, from generateKey() or "everseal keygen".',
  )
}
