// Puts a saved keyset back into its store, and joins it to the stored one so that no key of either is lost.
import { readFlag, readOptions } from '../arguments.js'
import { advised, type EversealError, invalidArgument, located } from '../errors.js'
import { checkScope, checkTrusted, descends, isSuccessor, type Opened } from './acceptance.js'
import { type KeyEntry, type KeyState, type KeysetDocument, parseDocument } from './document.js'
import { isReading, type Keys, withState } from './lifecycle.js'
import { openDocument } from './sealing.js'
import { joinSecrets } from './secrets.js'
import type { Source } from './source.js'
import {
  type Found,
  findDocument,
  makeRevision,
  type Revision,
  shredded,
  swapText,
  timeAt,
  untilSwapped,
} from './stored.js'
import { unwrapWithAny } from './wrapping.js'

/** It leaves the pins to the caller. */
async function open({ text, document }: Found, source: Source): Promise<Revision> {
  if ('shredded' in document) throw shredded(document)
  checkScope(document, source)
  const isPinned = source.pins !== undefined
  const documentKey = await unwrapWithAny(document, { ...source, isPinned })
  return { text, document, documentKey, ...openDocument(document, documentKey) }
}

function failAs(where: string): (error: unknown) => never {
  return (error) => {
    throw located(where, error)
  }
}

function anotherKeyset(): EversealError {
  const problem =
    'The store holds another keyset than the saved one: one of them is from another environment, or the keyset was made afresh after it was lost.'
  const text = 'To add the saved keys to it all the same, pass { force: true }.'
  return advised('INVALID_ARGUMENT', problem, { remedy: 'force', text })
}

/**
 * The stored primary stays, since only that is known to every process, and the stored rows may
 * have gone back with it. A saved primary that is newer is staged again, for `rotate` to go on with.
 */
function mergeKeys(stored: Opened, saved: Opened, now: number): Keys {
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
    if (own && own.use !== other.use)
      throw invalidArgument(
        `The key "${id}" is an index key in only one of the two keysets, so they cannot be merged. Keep the saved one, which textStore() can open.`,
      )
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

function merged(stored: Revision, saved: Revision, source: Source, now: number): Revision {
  // The later wrapping stays, or the stored one if both were rewrapped. It vouches for its ancestors.
  const [kept, other] = isSuccessor(saved, stored) ? [saved, stored] : [stored, saved]
  for (const { document } of isSuccessor(kept, other) ? [kept] : [kept, other])
    checkTrusted(document, { ...source, minRevision: 1 })

  const { keys, secrets } = mergeKeys(stored, saved, now)
  const [own, revision] = [stored.document, saved.document.revision]
  const isUnchanged = keys.every((key, i) => key === own.keys[i]) && kept === stored
  if (isUnchanged && (own.revision > revision || own.sealed === saved.document.sealed))
    return stored
  const header: KeysetDocument = {
    ...kept.document,
    keys,
    revision: Math.max(own.revision, revision) + 1,
  }
  return makeRevision(header, { secrets, ancestors: kept.ancestors }, kept.documentKey, source)
}

export async function restore(source: Source, text: unknown, options: unknown): Promise<void> {
  const isForced = readFlag(readOptions(options, ['force']).force, 'force')
  if (typeof text !== 'string') throw invalidArgument('restore takes the text that export() gave.')
  const openSaved = async (): Promise<Revision> =>
    open({ text, document: parseDocument(text) }, source)
  const saved = await openSaved().catch(failAs('The saved keyset cannot be restored.'))

  await untilSwapped(source, async () => {
    const openStored = async (found: Found | undefined) => found && open(found, source)
    const stored = await findDocument(source)
      .then(openStored)
      .catch(failAs('What the store holds may have keys of its own, and so was not replaced.'))
    if (stored === undefined) checkTrusted(saved.document, { ...source, minRevision: 1 })
    else if (stored.document.id !== saved.document.id && !isForced) throw anotherKeyset()
    const next = stored ? merged(stored, saved, source, await timeAt(source)) : saved
    return next === stored || swapText(source, stored?.text, next.text)
  })
}
