// The changes that can be made to a stored keyset.
import { readCallback, readFlag, readOptions } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { toBase64Url } from '../platform/encoding.js'
import { randomBytes } from '../platform/random.js'
import { type Header, type Identity, parseDocument } from './document.js'
import {
  asDistributed,
  firstKeys,
  type Keys,
  newSecret,
  promote,
  staged,
  type Transition,
} from './lifecycle.js'
import type { LoadedKeyset } from './loaded.js'
import { fingerprintOf, newDocumentKey } from './sealing.js'
import { importSecrets, isSymmetric } from './secrets.js'
import { serviceError } from './service.js'
import { DEFAULT_REFRESH_MS, readWrappers, type Source } from './source.js'
import { checkWritable, makeRevision, type Revision, readText, shredded } from './stored.js'
import type { Wrapper } from './wrappers/wrapper.js'
import { wrapForAll } from './wrapping.js'

interface Protection {
  readonly documentKey: Uint8Array
  readonly fields: Identity & Pick<Header, 'fingerprint' | 'wrappings'>
}

async function protect(
  identity: Identity,
  wrappers: readonly Wrapper[],
  source: Source,
): Promise<Protection> {
  const documentKey = newDocumentKey(identity)
  const wrappings = await wrapForAll(wrappers, documentKey, identity, source)
  return {
    documentKey,
    fields: { ...identity, fingerprint: fingerprintOf(documentKey), wrappings },
  }
}

async function checkAbsent(source: Source): Promise<void> {
  const text = await readText(source)
  if (text === undefined) return
  const document = text.includes('"shredded"') ? parseDocument(text) : undefined
  if (document !== undefined && 'shredded' in document) throw shredded(document)
  throw invalidArgument(
    'The store holds something there already, and a keyset is never overwritten.',
  )
}

export async function create(keyset: LoadedKeyset, options: unknown): Promise<void> {
  const { source } = keyset
  const { name, tenant, refreshMs = DEFAULT_REFRESH_MS } = source
  const given = readOptions(options, ['keys'])
  const { keys, secrets } = firstKeys(
    'keys' in given ? importSecrets(given.keys) : new Map([newSecret()]),
  )
  checkWritable(source)
  await checkAbsent(source)
  if (source.pins?.length || source.minRevision > 1)
    throw invalidArgument(
      'fingerprint or minRevision says that the keyset exists already. Restore it, or leave them out.',
    )

  const identity = { id: toBase64Url(randomBytes(16)), name, tenant, generation: 1 }
  const { documentKey, fields } = await protect(identity, source.wrappers, source)
  const header = { ...fields, revision: 1, refreshMs: refreshMs || null, keys }
  if (await keyset.save(undefined, makeRevision(header, secrets, documentKey, source))) return
  await checkAbsent(source)
  throw serviceError('The store did not take the new keyset.', true)
}

function successor(base: Revision, { keys, secrets }: Keys, source: Source): Revision {
  const header = { ...base.document, revision: base.document.revision + 1, keys }
  return makeRevision(header, secrets, base.documentKey, source)
}

export async function add(keyset: LoadedKeyset, options: unknown): Promise<string> {
  const [id, secret] = newSecret(options)
  await keyset.change((base) => {
    const { document, secrets } = base
    if (![...secrets.values()].some(isSymmetric) && keyset.source.keyring.accept === undefined) {
      throw invalidArgument(
        'Beside a new key, the key pairs in this keyset would read only the suites in keyring.accept. Set that in every process first.',
      )
    }
    return successor(base, staged({ keys: document.keys, secrets }, id, secret), keyset.source)
  })
  return id
}

export function move(keyset: LoadedKeyset, id: string, transition: Transition): Promise<void> {
  return keyset.change((base) => {
    const keys = transition(asDistributed(base.document, keyset.source), id)
    if (keys === base.document.keys) return base
    return successor(base, { keys, secrets: base.secrets }, keyset.source)
  })
}

export async function promoteKey(
  keyset: LoadedKeyset,
  id: string,
  options: unknown,
): Promise<void> {
  await move(keyset, id, promote(readFlag(readOptions(options, ['force']).force, 'force')))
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

  await keyset.change(({ document, secrets }) => {
    if (document.generation !== generation)
      throw serviceError(
        'Someone else rewrapped the keyset meanwhile, so this change was not made.',
        true,
      )
    const header = { ...document, ...fields, revision: document.revision + 1 }
    return makeRevision(header, secrets, documentKey, keyset.source)
  })
  keyset.source = { ...keyset.source, wrappers }
  return fields.fingerprint
}
