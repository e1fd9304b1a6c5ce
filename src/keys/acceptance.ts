// Which stored keysets a process accepts. A store is not trusted, so it may offer any that ever existed.
import { EversealError, invalidArgument } from '../errors.js'
import type { KeysetDocument, Scope } from './document.js'
import { isReading, primaryOf } from './lifecycle.js'
import { ancestorOf, type Contents, openDocument } from './sealing.js'
import { includesSecret } from './secrets.js'
import type { Source } from './source.js'

export interface Opened extends Contents {
  readonly document: KeysetDocument
  readonly documentKey: Uint8Array
}

const RESTORE =
  'Put the latest version back with "everseal keys restore". Until then, do not restart processes that still work, as they may hold keys that the store has lost.'

function refused(problem: string, remedy: string): EversealError {
  return new EversealError('AUTH_FAILED', `The stored keyset is refused: ${problem}. ${remedy}`)
}

const rollbacks = new WeakSet<object>()

function wentBack(problem: string): EversealError {
  const error = refused(problem, RESTORE)
  rollbacks.add(error)
  return error
}

/** Whether a keyset was refused for lacking what this process has seen, and not for its pin or wrappers. */
export function showsRollback(error: EversealError): boolean {
  return rollbacks.has(error)
}

export function checkScope(stored: Scope, wanted: Scope): void {
  if (stored.tenant !== wanted.tenant) {
    if (stored.tenant === undefined)
      throw refused('it belongs to no tenant', 'Check the store, or open it with openKeyset().')
    if (wanted.tenant === undefined)
      throw refused('it belongs to a tenant', 'Check the store, or open it with createTenants().')
    throw refused('it belongs to another tenant', "Restore this tenant's own keyset from a backup.")
  }
  if (stored.name === wanted.name) return
  const spelt = ({ name }: Scope): string => (name === undefined ? 'no name' : `the name "${name}"`)
  throw refused(
    `it has ${spelt(stored)}, and the application gives ${spelt(wanted)}`,
    'Check that this is the right store, and the option "name".',
  )
}

export function checkTrusted({ fingerprint, revision }: KeysetDocument, source: Source): void {
  const { pins, minRevision } = source
  if (pins?.length === 0)
    throw invalidArgument('fingerprint is undefined: is its environment variable set?')
  if (pins !== undefined && !pins.includes(fingerprint))
    throw refused(
      'it does not have the pinned fingerprint, so it was rewrapped or replaced',
      'If you rewrapped it, pin the fingerprint that the rewrap gave you. Otherwise check the store, and restore the keyset from a backup.',
    )
  if (revision < minRevision)
    throw wentBack(`it has revision ${revision}, and at least ${minRevision} is expected`)
}

/** What can be told before a service is asked. Authentication later confirms these same fields. */
export function checkFollows(known: KeysetDocument, next: KeysetDocument): void {
  if (next.id !== known.id) throw wentBack('it is another keyset than the one that is open')
  if (next.revision < known.revision)
    throw wentBack(`it has gone back from revision ${known.revision} to ${next.revision}`)
  const isForked =
    (next.revision === known.revision && next.sealed !== known.sealed) ||
    next.generation < known.generation ||
    (next.generation === known.generation && next.fingerprint !== known.fingerprint)
  if (isForked) throw forked(known)
}

/** Whether `later` comes from `earlier` by a rewrap, made by someone who had opened it. */
export function isSuccessor(later: Opened, earlier: Opened): boolean {
  return later.ancestors[earlier.document.generation - 1] === ancestorOf(earlier.documentKey)
}

/** Whether `next` has every key and change of `known`. A restore may add a secret, and never take one away. */
export function descends(known: Opened, next: Opened): boolean {
  const entries = new Map(next.document.keys.map((key) => [key.id, key]))
  return known.document.keys.every(({ id, state, use, changed }) => {
    const entry = entries.get(id)
    if (entry === undefined || entry.use !== use || entry.changed < changed) return false
    if (entry.changed === changed && entry.state !== state) return false
    return (
      entry.state === 'destroyed' || includesSecret(next.secrets.get(id), known.secrets.get(id))
    )
  })
}

/** A backup that was restored and then changed can have a later revision, and lack a key or a change. */
export function checkDescends(known: Opened, next: Opened): void {
  if (next.document.generation > known.document.generation && !isSuccessor(next, known))
    throw refused(
      'it was rewrapped by someone who had not opened the keyset',
      `Find out who can write to the store. ${RESTORE}`,
    )
  if (!descends(known, next)) throw forked(known.document)
}

/**
 * Whether a process that starts from a stored keyset, which this one has refused, would get the key
 * that this one writes with, and no rotation there is retiring it. Whoever could fake that could
 * also delete the keyset, so one that was rewrapped is taken at its word.
 */
export function keepsPrimaryOf(known: Opened, stored: KeysetDocument): boolean {
  const own = primaryOf(known.document.keys)
  const current = stored.keys.slice(stored.keys.indexOf(primaryOf(stored.keys)))
  const isListed = current.some(
    (key) => key.id === own.id && key.created === own.created && isReading(key),
  )
  if (!isListed || stored.id !== known.document.id) return false
  try {
    if (stored.fingerprint === known.document.fingerprint) openDocument(stored, known.documentKey)
    return true
  } catch {
    return false
  }
}

function forked({ revision }: KeysetDocument): EversealError {
  return wentBack(
    `it does not follow from revision ${revision}, so an older copy was restored and changed`,
  )
}
