// All the cryptography of a keyset: its document key, what that is bound to, and the sealed secrets.
import { isRecord } from '../arguments.js'
import { associatedData } from '../envelope/index.js'
import { EversealError } from '../errors.js'
import { createKeyring, type Keyring } from '../keyring/door.js'
import { concat, equalBytes, NO_BYTES } from '../platform/bytes.js'
import { toBase64Url } from '../platform/encoding.js'
import { platform, randomBytes } from '../platform/index.js'
import {
  damaged,
  type Header,
  type Identity,
  type KeysetDocument,
  parseJsonQuietly,
} from './document.js'

const KEY_LENGTH = 32
const AES_256_GCM = 4

/** The secret of each key that is not destroyed, by its id. */
export type KeySecrets = ReadonlyMap<string, string>

/** All that is sealed. */
export interface Contents {
  readonly secrets: KeySecrets
  /** For each earlier generation, a proof that its document key was known. */
  readonly ancestors: readonly string[]
}

function hashOf(...parts: (string | Uint8Array)[]): Uint8Array {
  return platform.hash('sha256', associatedData(NO_BYTES, parts))
}

function identityParts({ id, name = '', tenant = '', generation }: Identity): string[] {
  return [id, name, tenant, String(generation)]
}

const bindingOf = (identity: Identity): Uint8Array =>
  hashOf('everseal/1 keyset binding', ...identityParts(identity))

/**
 * A key, followed by a hash of the keyset's identity. Both are wrapped together, so that no wrapping
 * can be moved to another keyset, even under a service that has no associated data.
 */
export function newDocumentKey(identity: Identity): Uint8Array {
  return concat(randomBytes(KEY_LENGTH), bindingOf(identity))
}

export function fingerprintOf(documentKey: Uint8Array): string {
  return `evfp.${toBase64Url(hashOf('everseal/1 keyset fingerprint', documentKey))}`
}

/** Unlike the fingerprint it is secret, so someone who can only wrap cannot pass for a successor. */
export function ancestorOf(documentKey: Uint8Array): string {
  return toBase64Url(hashOf('everseal/1 keyset ancestor', documentKey))
}

export function isKeyOf(header: Header, documentKey: Uint8Array): boolean {
  const isBound = equalBytes(documentKey.subarray(KEY_LENGTH), bindingOf(header))
  return isBound && fingerprintOf(documentKey) === header.fingerprint
}

/** It goes by the values, so a formatter or a change of line endings does a keyset no harm. */
function contextOf(header: Header): Uint8Array {
  const { revision, refreshMs, fingerprint, wrapped, keys, wrappings } = header
  return hashOf(
    'everseal/1 keyset',
    ...identityParts(header),
    ...[revision, refreshMs ?? '', fingerprint, wrapped, keys.length].map(String),
    ...keys.flatMap(({ id, state, use, created, changed, published }) => {
      return [id, use ? `${state} ${use}` : state, created, changed, published]
    }),
    ...wrappings.flatMap((wrapping) => [wrapping.wrapper, wrapping.key]),
  )
}

export function notAuthentic(): EversealError {
  return new EversealError(
    'AUTH_FAILED',
    'The keyset was changed by something other than everseal. Restore it from a backup.',
  )
}

function withKeyring<T>(header: Header, documentKey: Uint8Array, use: (keyring: Keyring) => T): T {
  // This also keeps a key that was wiped in the meantime from sealing anything.
  if (!isKeyOf(header, documentKey)) throw notAuthentic()
  const keys = [documentKey.subarray(0, KEY_LENGTH)]
  const keyring = createKeyring({ keys, suite: AES_256_GCM, accept: [AES_256_GCM] })
  try {
    return use(keyring)
  } finally {
    keyring.destroy()
  }
}

function idsWithSecrets({ keys }: Header): string[] {
  return keys.filter(({ state }) => state !== 'destroyed').map(({ id }) => id)
}

export function sealDocument(
  header: Header,
  { secrets, ancestors }: Contents,
  documentKey: Uint8Array,
): KeysetDocument {
  const json = JSON.stringify({
    secrets: idsWithSecrets(header).map((id) => secrets.get(id)),
    ancestors,
  })
  const sealed = withKeyring(header, documentKey, (keyring) =>
    keyring.encryptSync(json, { context: contextOf(header) }),
  )
  return { ...header, sealed }
}

/** Once this returns, every field of the document is authentic. */
export function openDocument(document: KeysetDocument, documentKey: Uint8Array): Contents {
  const json = withKeyring(document, documentKey, (keyring) => {
    try {
      return keyring.decryptSync(document.sealed, { context: contextOf(document) })
    } catch {
      throw notAuthentic()
    }
  })
  const contents = typeof json === 'string' ? parseJsonQuietly(json) : undefined
  const { secrets, ancestors, ...unknown } = isRecord(contents) ? contents : { contents }
  const ids = idsWithSecrets(document)
  const isWhole = areStrings(secrets, ids.length) && areStrings(ancestors, document.generation - 1)
  if (!isWhole || Object.keys(unknown).length > 0)
    throw damaged('its sealed part does not fit the rest')
  return { secrets: new Map(ids.map((id, i) => [id, secrets[i] as string])), ancestors }
}

function areStrings(list: unknown, count: number): list is string[] {
  return (
    Array.isArray(list) && list.length === count && list.every((one) => typeof one === 'string')
  )
}
