// The changes that can be made to a stored keyset.
import { readCallback, readChoice, readFlag, readOptions } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { toBase64Url } from '../platform/encoding.js'
import { randomBytes } from '../platform/index.js'
import { type Header, type Identity, parseDocument } from './document.js'
import {
  added,
  asDistributed,
  firstKeys,
  type Keys,
  newSecret,
  type Transition,
} from './lifecycle.js'
import type { LoadedKeyset } from './loaded.js'
import { ancestorOf, fingerprintOf, newDocumentKey } from './sealing.js'
import { importSecrets, keyringOf, usableSecrets } from './secrets.js'
import { serviceError } from './service.js'
import { DEFAULT_REFRESH_MS, readWrappers, type Source } from './source.js'
import { checkWritable, makeRevision, type Revision, readText, shredded, timeAt } from './stored.js'
import { keyWrapper } from './wrappers/key.js'
import { unwrapWithAny, type Wrapper, wrapForAll } from './wrapping.js'

interface Protection {
  readonly documentKey: Uint8Array
  readonly fields: Identity & Pick<Header, 'fingerprint' | 'wrapped' | 'wrappings'>
}

async function protect(
  identity: Identity,
  wrappers: readonly Wrapper[],
  source: Source,
): Promise<Protection> {
  const documentKey = newDocumentKey(identity)
  const wrappings = await wrapForAll(wrappers, documentKey, identity, source)
  const [fingerprint, wrapped] = [fingerprintOf(documentKey), new Date().toISOString()]
  return { documentKey, fields: { ...identity, fingerprint, wrapped, wrappings } }
}

/** The application's pins were written before this process made the new document key. */
function trust(keyset: LoadedKeyset, fingerprint: string): void {
  const { pins } = keyset.source
  keyset.source = { ...keyset.source, pins: pins && [...pins, fingerprint] }
}

async function checkAbsent(source: Source): Promise<void> {
  const text = await readText(source)
  if (text === undefined) return
  const document = text.includes('"shredded"') ? parseDocument(text) : undefined
  if (document !== undefined && 'shredded' in document) throw shredded(document)
  throw invalidArgument(
    'The store holds something there already, and a keyset is never overwritten. Open the existing keyset, or choose another place for the new one.',
  )
}

/**
 * A wrapper with one of the keyset's own keys locks the keyset once that key is kept nowhere else,
 * and if it leaks, opens all its successors.
 */
async function checkNotSelfWrapped(
  { document, secrets }: Revision,
  { keyring, timeoutMs }: Source,
): Promise<void> {
  const { keys, indexKeys } = usableSecrets(document.keys, secrets)
  const own = keyringOf({ keys: [...keys, ...indexKeys], indexKeys: [] }, keyring)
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

export async function create(keyset: LoadedKeyset, options: unknown): Promise<void> {
  const { source } = keyset
  const { name, tenant, refreshMs = DEFAULT_REFRESH_MS } = source
  const given = readOptions(options, ['keys', 'indexKeys'])
  const encrypting = 'keys' in given ? importSecrets(given.keys) : new Map([newSecret()])
  const forIndexes = 'indexKeys' in given ? importSecrets(given.indexKeys) : []
  checkWritable(source)
  await checkAbsent(source)
  if (source.pins?.length || source.minRevision > 1)
    throw invalidArgument(
      'A fingerprint or a revision is known of this keyset, so it existed already. Restore it, or leave out fingerprint and minRevision.',
    )

  const identity = { id: toBase64Url(randomBytes(16)), name, tenant, generation: 1 }
  const { documentKey, fields } = await protect(identity, source.wrappers, source)
  trust(keyset, fields.fingerprint)
  const now = await timeAt(source)
  const { keys, secrets } = [...forIndexes].reduce(
    (all, secret) => added(all, secret, 'index', now),
    firstKeys(encrypting, now),
  )
  const header = { ...fields, revision: 1, refreshMs: refreshMs || null, keys }
  const first = makeRevision(header, { secrets, ancestors: [] }, documentKey, source)
  if ('keys' in given || 'indexKeys' in given) await checkNotSelfWrapped(first, source)
  if (await keyset.save(undefined, first)) return
  await checkAbsent(source)
  throw serviceError('The store did not take the new keyset. Try again.', true)
}

function successor(base: Revision, { keys, secrets }: Keys, source: Source): Revision {
  const header = { ...base.document, revision: base.document.revision + 1, keys }
  return makeRevision(header, { secrets, ancestors: base.ancestors }, base.documentKey, source)
}

/** All that a change of keys needs. */
export type Changeable = Pick<LoadedKeyset, 'source' | 'change'>

/** Lets `work` change that revision and no other, and says whether it did. */
export async function ifAt(
  keyset: LoadedKeyset,
  revision: number,
  work: (keyset: Changeable) => Promise<unknown>,
): Promise<boolean> {
  let isAt = true
  const change: Changeable['change'] = (edit) =>
    keyset.change((base, now) => {
      isAt = base.document.revision === revision
      return isAt ? edit(base, now) : base
    })
  await work({ source: keyset.source, change })
  return isAt
}

export async function add(keyset: Changeable, options: unknown): Promise<string> {
  const { use: given, ...rest } = readOptions(options, ['id', 'use'])
  const use = given === undefined ? undefined : readChoice(given, 'use', ['index'] as const)
  const secret = newSecret(rest)
  await keyset.change((base, now) =>
    successor(
      base,
      added({ keys: base.document.keys, secrets: base.secrets }, secret, use, now),
      keyset.source,
    ),
  )
  return secret[0]
}

export function move(keyset: Changeable, id: string, transition: Transition): Promise<void> {
  return keyset.change((base, now) => {
    const keys = transition(asDistributed(base.document, keyset.source), id, now)
    if (keys === base.document.keys) return base
    return successor(base, { keys, secrets: base.secrets }, keyset.source)
  })
}

/** For a change that waits for other processes, unless it is forced. */
export async function moveInTime(
  keyset: Changeable,
  id: string,
  transition: (isForced: boolean) => Transition,
  options: unknown,
): Promise<void> {
  await move(keyset, id, transition(readFlag(readOptions(options, ['force']).force, 'force')))
}

export async function rewrap(
  keyset: LoadedKeyset,
  given: unknown,
  options: unknown,
): Promise<string> {
  const wrappers = readWrappers(given)
  const beforeSave = readCallback(
    readOptions(options, ['beforeSave']).beforeSave as (fingerprint: string) => unknown,
    'beforeSave',
  )
  checkWritable(keyset.source)
  const { id, name, tenant, generation } = (await keyset.load()).document
  const identity = { id, name, tenant, generation: generation + 1 }
  const { documentKey, fields } = await protect(identity, wrappers, keyset.source)
  await beforeSave?.(fields.fingerprint)

  trust(keyset, fields.fingerprint)
  await keyset.change(async (base) => {
    const { document, secrets } = base
    if (document.generation !== generation)
      throw serviceError(
        'Someone else rewrapped the keyset meanwhile, so this change was not made. Try again.',
        true,
      )
    const header = { ...document, ...fields, revision: document.revision + 1 }
    const ancestors = [...base.ancestors, ancestorOf(base.documentKey)]
    const next = makeRevision(header, { secrets, ancestors }, documentKey, keyset.source)
    await checkNotSelfWrapped(next, keyset.source)
    return next
  })
  keyset.source = { ...keyset.source, wrappers }
  return fields.fingerprint
}
