// The states of a keyset's keys, and the changes between them. Nothing here touches a store.
import { advised, EversealError, invalidArgument } from '../errors.js'
import { generateKey, readNewId } from '../keyring/door.js'
import type { Header, KeyEntry, KeyState } from './document.js'
import type { KeySecrets } from './sealing.js'
import type { Source } from './source.js'

export interface Keys {
  readonly keys: readonly KeyEntry[]
  readonly secrets: KeySecrets
}

/** It returns the same keys where there is nothing to do, so that every step can be repeated. */
export type Transition = (header: Header, id: string, now: number) => readonly KeyEntry[]

export const isReading = ({ state }: KeyEntry): boolean =>
  state !== 'disabled' && state !== 'destroyed'

type HasState = Pick<KeyEntry, 'state' | 'use'>

/** Whether it decrypts and does not encrypt. */
export const onlyReads = ({ state, use }: HasState): boolean =>
  !use && (state === 'staged' || state === 'enabled')

/** Every keyset has exactly one. */
export function primaryOf<Key extends HasState>(keys: readonly Key[]): Key {
  return keys.find(({ state }) => state === 'primary') as Key
}

function entry(id: string, kind: HasState, now: number): KeyEntry {
  const date = new Date(now).toISOString()
  return { id, ...kind, created: date, changed: date, published: date }
}

/** The first secret writes. The entries are oldest first, as later ones will be. */
export function firstKeys(secrets: KeySecrets, now: number): Keys {
  const keys = [...secrets.keys()].map((id, i) =>
    entry(id, { state: i === 0 ? 'primary' : 'enabled' }, now),
  )
  return { keys: keys.reverse(), secrets }
}

export function newSecret(options?: unknown): [id: string, secret: string] {
  const id = readNewId(options)
  return [id, generateKey({ id })]
}

export function added(
  { keys, secrets }: Keys,
  [id, secret]: readonly [string, string],
  use: KeyEntry['use'],
  now: number,
): Keys {
  if (keys.some((key) => key.id === id))
    throw invalidArgument(`The keyset has had a key "${id}" already. Choose another id.`)
  return {
    keys: [...keys, entry(id, use ? { state: 'enabled', use } : { state: 'staged' }, now)],
    secrets: new Map(secrets).set(id, secret),
  }
}

/** An application may know that a keyset reaches it only by deployment, whatever the keyset says. */
export function asDistributed(header: Header, { refreshMs }: Source): Header {
  return refreshMs === false ? { ...header, refreshMs: null } : header
}

/**
 * When every process has seen a change that was made at `time`: one interval for its next refresh,
 * and one more for a slow or failed refresh and for clocks that differ. Undefined if none refreshes.
 */
export function seenByAll({ refreshMs }: Header, time: string): Date | undefined {
  return refreshMs === null ? undefined : new Date(Date.parse(time) + 2 * refreshMs)
}

export function findKey<Key extends { readonly id: string }>(
  keys: readonly Key[],
  id: string,
): Key {
  const key = keys.find((one) => one.id === id)
  if (key !== undefined) return key
  // What was given may be a key, and not its id.
  const ids = keys.map((one) => one.id).join(', ')
  throw new EversealError('UNKNOWN_KEY', `The keyset has no key with that id. It has: ${ids}.`)
}

function refusal({ id, state }: Pick<KeyEntry, 'id' | 'state'>, advice: string): EversealError {
  return invalidArgument(
    `The key "${id}" is ${state}. ${state === 'destroyed' ? 'That cannot be undone.' : advice}`,
  )
}

export function withState(key: KeyEntry, state: KeyState, now: number): KeyEntry {
  // Whatever the clocks say, a key's date moves forwards: that is how a restored backup is noticed.
  const changed = new Date(Math.max(now, Date.parse(key.changed) + 1)).toISOString()
  const published = key.state === 'disabled' && state === 'enabled' ? changed : key.published
  return { ...key, state, changed, published }
}

function moved({ keys }: Header, now: number, ...changes: [KeyEntry, KeyState][]): KeyEntry[] {
  const states = new Map(changes)
  return keys.map((key) => {
    const state = states.get(key)
    return state === undefined ? key : withState(key, state, now)
  })
}

function checkSeen(header: Header, { id, published }: KeyEntry, now: number): void {
  const time = seenByAll(header, published)
  if (time !== undefined && time.getTime() <= now) return
  const problem =
    time === undefined
      ? `Processes get this keyset only by deployment, so nothing shows that all of them have the key "${id}".`
      : `Some processes may not have the key "${id}" before ${time.toISOString()}, and could not read what it writes.`
  const text = 'If you know that all have it, pass { force: true }.'
  throw advised('INVALID_ARGUMENT', problem, { remedy: 'force', text })
}

export function promote(isForced: boolean): Transition {
  return (header, id, now) => {
    const key = findKey(header.keys, id)
    if (key.state === 'primary') return header.keys
    if (key.use) throw invalidArgument(`The key "${id}" is an index key, which never encrypts.`)
    if (!isReading(key)) throw refusal(key, 'Enable it first.')
    if (!isForced) checkSeen(header, key, now)
    const earlier = primaryOf(header.keys)
    return moved(header, now, [earlier, 'enabled'], [key, 'primary'])
  }
}

export const disable: Transition = (header, id, now) => {
  const key = findKey(header.keys, id)
  if (key.state === 'disabled') return header.keys
  if (key.state === 'primary' || key.state === 'destroyed')
    throw refusal(key, 'Promote another first.')
  return moved(header, now, [key, 'disabled'])
}

export const enable: Transition = (header, id, now) => {
  const key = findKey(header.keys, id)
  if (key.state === 'destroyed') throw refusal(key, '')
  return key.state === 'disabled' ? moved(header, now, [key, 'enabled']) : header.keys
}

/** A promotion that did not wait was forced, and so says that there is no process to wait for. */
export function othersMayWriteUntil(header: Header, now: number): Date | undefined {
  const { changed, published } = primaryOf(header.keys)
  const [allowed, settled] = [seenByAll(header, published), seenByAll(header, changed)]
  const hasWaited = allowed !== undefined && allowed.getTime() <= Date.parse(changed)
  return hasWaited && settled !== undefined && settled.getTime() > now ? settled : undefined
}

/** No key may go until every process writes with the primary, which is so from `settled` on. */
export function checkNoneWrites(primaryId: string, settled: Date | undefined, now: number): void {
  if (settled !== undefined && settled.getTime() <= now) return
  const problem =
    settled === undefined
      ? `Processes get this keyset only by deployment, so nothing shows that all of them write with "${primaryId}".`
      : `Some processes may write with an earlier key than "${primaryId}" until ${settled.toISOString()}.`
  const text = 'If you know that none does, pass { force: true }.'
  throw advised('INVALID_ARGUMENT', problem, { remedy: 'force', text })
}

export function checkDestroyable(key: Pick<KeyEntry, 'id' | 'state'>): void {
  if (key.state !== 'disabled')
    throw refusal(key, 'Only a disabled key can be destroyed, so disable it first.')
}

export function destroy(isForced: boolean): Transition {
  return (header, id, now) => {
    const key = findKey(header.keys, id)
    if (key.state === 'destroyed') return header.keys
    checkDestroyable(key)
    const until = isForced ? undefined : othersMayWriteUntil(header, now)
    if (until) checkNoneWrites(primaryOf(header.keys).id, until, now)
    return moved(header, now, [key, 'destroyed'])
  }
}
