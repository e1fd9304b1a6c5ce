// One keyset in its store: reading and opening it, and writing its next revision.

import { EversealError, invalidArgument } from '../errors.js'
import { retry } from '../retry.js'
import { checkDescends, checkFollows, checkScope, checkTrusted, type Opened } from './acceptance.js'
import {
  formatDocument,
  type Header,
  type KeysetDocument,
  parseDocument,
  type Scope,
  type Tombstone,
} from './document.js'
import { type Contents, openDocument, sealDocument } from './sealing.js'
import { checkReadable, usableSecrets } from './secrets.js'
import { callService, type Deadline, serviceError } from './service.js'
import { type Common, DEFAULT_REFRESH_MS, type Source } from './source.js'
import { CLOCK, type Clock } from './stores/store.js'
import { unwrapWithAny } from './wrapping.js'

type Place = Common & Scope

export interface Revision extends Opened {
  /** As the store holds it. */
  readonly text: string
}

export interface Found<Document = KeysetDocument | Tombstone> {
  readonly text: string
  readonly document: Document
}

export async function readText(
  place: Place,
  deadline: Deadline = place,
): Promise<string | undefined> {
  const { store, name, tenant } = place
  const text = await callService('The store', deadline, (signal) =>
    store.read({ name, tenant, signal }),
  )
  if (text === undefined || typeof text === 'string') return text
  throw invalidArgument("The store's read must return text, or undefined if there is no keyset.")
}

/**
 * The time for a key's dates and waits. Where this host's clock is further from the store's than a
 * wait allows for, it is the store's. Otherwise it stays the one that callers compare `settled` with.
 */
export async function timeAt(source: Source): Promise<number> {
  const { store, name, tenant, refreshMs } = source
  const clock: Clock | undefined = Reflect.get(store, CLOCK)
  if (clock === undefined) return Date.now()
  const time = await callService('The store', source, (signal) => clock({ name, tenant, signal }))
  const isRight = Math.abs(time - Date.now()) <= (refreshMs || DEFAULT_REFRESH_MS) / 4
  return isRight ? Date.now() : time
}

/** It is not authenticated yet. */
export async function findDocument(place: Place, deadline?: Deadline): Promise<Found | undefined> {
  const text = await readText(place, deadline)
  if (text === undefined) return undefined
  const document = parseDocument(text)
  checkScope(document, place)
  return { text, document }
}

export function noKeyset({ tenant }: Scope): EversealError {
  const problem =
    tenant === undefined
      ? 'The store holds no keyset. If there was one, check the store and the option "name", or restore it, because a new one cannot read your data. If there never was one, make it with createKeyset() or "everseal keys init".'
      : 'The store holds no keyset for this tenant. If it had one, check its id, the store and the option "name", or restore the keyset. If it is a new tenant, create it first.'
  return new EversealError('UNKNOWN_KEY', problem)
}

export function shredded({ shredded: date }: Tombstone): EversealError {
  return new EversealError(
    'SHREDDED',
    `This tenant's keys were shredded on ${date}, so its data is gone for good.`,
  )
}

export interface Opening extends Deadline {
  /** What this process has seen already. */
  readonly known: Revision | undefined
}

export async function openRevision(
  { text, document }: Found<KeysetDocument>,
  source: Source,
  how: Opening,
): Promise<Revision> {
  const { known } = how
  const { wrappers, report, pins, tenant } = source
  if (known !== undefined) checkFollows(known.document, document)
  checkTrusted(document, source)
  // A tenant's wrapper is asked every time, so that a tenant can withdraw its permission.
  const isKeyAtHand = known?.document.fingerprint === document.fingerprint && tenant === undefined
  if (isKeyAtHand && text === known.text) return known
  const documentKey = isKeyAtHand
    ? known.documentKey
    : await unwrapWithAny(document, { ...how, wrappers, report, isPinned: pins !== undefined })
  const next = { text, document, documentKey, ...openDocument(document, documentKey) }
  if (known !== undefined) checkDescends(known, next)
  return next
}

/** Opens its own result, and makes a keyring of it, so that nothing unusable is ever written. */
export function makeRevision(
  header: Header,
  contents: Contents,
  documentKey: Uint8Array,
  { keyring }: Common,
): Revision {
  const text = formatDocument(sealDocument(header, contents, documentKey))
  const document = parseDocument(text) as KeysetDocument
  const made = { text, document, documentKey, ...openDocument(document, documentKey) }
  checkDescends({ ...made, secrets: contents.secrets }, made)
  checkReadable(usableSecrets(document.keys, made.secrets), keyring)
  return made
}

export function checkWritable({ store }: Common): void {
  if (store.swap === undefined)
    throw invalidArgument(
      'The store is read-only. Change the keyset where it is kept, and deploy that.',
    )
}

export async function swapText(
  place: Place,
  expected: string | undefined,
  next: string,
): Promise<boolean> {
  const { store, name, tenant } = place
  const swap = (from: string | undefined): Promise<unknown> =>
    callService('The store', place, (signal) => store.swap?.(from, next, { name, tenant, signal }))
  const isSwapped = await swap(expected).catch(async (error) => {
    // Only the answer may have been lost. Storing the text over itself shows that, and that it is durable.
    if ((await swap(next).catch(() => false)) === true) return true
    throw error
  })
  if (typeof isSwapped === 'boolean') return isSwapped
  throw invalidArgument("The store's swap must return whether it stored the text.")
}

/** `attempt` reads, changes and swaps, and says whether it was the first to do so. */
export async function untilSwapped(place: Place, attempt: () => Promise<boolean>): Promise<void> {
  checkWritable(place)
  const isSwapped = await retry(attempt, {
    ifResult: (wasFirst) => !wasFirst,
    pauseMs: (tries) => Math.min(2 ** tries, 100),
    maxTries: 50,
  })
  if (isSwapped) return
  throw serviceError(
    'Others kept changing the keyset, so this change was not made. Try again.',
    true,
  )
}
