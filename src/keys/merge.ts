// Joins a saved keyset to the stored one, so that no key of either is lost. Nothing here touches a store.
import { descends, type Opened } from './acceptance.js'
import type { KeyEntry, KeyState } from './document.js'
import { isReading, type Keys, withState } from './lifecycle.js'
import { joinSecrets } from './secrets.js'

/**
 * The stored primary stays, since only that is known to every process, and the stored rows may
 * have gone back with it. A saved primary that is newer is staged again, for `rotate` to go on with.
 */
export function mergeKeys(stored: Opened, saved: Opened, now: number): Keys {
  const byId = ({ document }: Opened): Map<string, KeyEntry> =>
    new Map(document.keys.map((key) => [key.id, key]))
  const [inStore, inSaved] = [byId(stored), byId(saved)]
  const isRelated = stored.document.id === saved.document.id
  // Then the store's states are the later word on every key.
  const isOutdated = isRelated && descends(saved, stored)

  function stateOf(own: KeyEntry | undefined, other: KeyEntry): KeyState {
    if (own && isReading(own)) return own.state
    if (isReading(other) && !isOutdated)
      return isRelated && !own && other.state !== 'enabled' ? 'staged' : 'enabled'
    return other.state === 'destroyed' ? (own ?? other).state : 'disabled'
  }

  const secrets = new Map(stored.secrets)
  const ids = isRelated
    ? [...inStore.keys(), ...inSaved.keys()]
    : [...inSaved.keys(), ...inStore.keys()]
  const keys = [...new Set(ids)].map((id): KeyEntry => {
    const [own, other] = [inStore.get(id), inSaved.get(id)]
    if (other === undefined) return own as KeyEntry
    const secret = joinSecrets(stored.secrets.get(id), saved.secrets.get(id))
    if (secret) secrets.set(id, secret)
    const state = stateOf(own, other)
    const isSame = state === own?.state && secrets.get(id) === stored.secrets.get(id)
    if (
      isSame &&
      (own.changed > other.changed || (own.changed === other.changed && state === other.state))
    )
      return own
    // A process accepts it only with a date that is later than the one it knows, from either history.
    const changed = own && own.changed > other.changed ? own.changed : other.changed
    const key = withState({ ...(own ?? other), changed }, state, now)
    return isSame ? key : { ...key, published: key.changed }
  })
  return { keys, secrets }
}
