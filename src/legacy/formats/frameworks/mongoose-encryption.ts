// The plugin mongoose-encryption, which encrypts fields together in `_ct`. In `_ac` it signs some
// fields of the document, as JSON with sorted keys.
import { isBytes, isRecord } from '../../../arguments.js'
import { invalidArgument } from '../../../errors.js'
import type { LegacyParts } from '../../../keyring/door.js'
import { NO_BYTES, utf8 } from '../../../platform/bytes.js'
import { fromUtf8 } from '../../../platform/encoding.js'
import { platform } from '../../../platform/index.js'
import { bytesToText } from '../../../platform/node/foreign.js'
import { decodeText, parseJson, parseJsonObject, printableText } from '../../engine/blob.js'
import { explained, format, type Plain } from '../../engine/format.js'
import { fixedKey } from '../../engine/keys.js'
import { data, knownCipher, type LegacySecret, optional, text } from '../../engine/options.js'
import { attempt, type Fields, type Mac, sliceFields } from '../../engine/scheme.js'
import { quietly } from '../../engine/value.js'
import { cellOf } from '../shared.js'

/** MongoDB nests no deeper. */
const MAX_DEPTH = 100

/** An ObjectId gives its hex, a Date its ISO string and a Binary its base64. Bytes are as a Binary. */
function toJsonValue(value: unknown): unknown {
  if (isBytes(value)) return bytesToText(value, 'base64')
  const { toJSON } = (value ?? {}) as { toJSON?: unknown }
  return typeof toJSON === 'function' ? quietly(() => toJSON.call(value)) : value
}

function sortedJson(given: unknown, depth: number): string | undefined {
  if (depth > MAX_DEPTH) throw new RangeError('The document is nested too deeply.')
  const value = toJsonValue(given)
  if (typeof value !== 'object' || value === null) return JSON.stringify(value)
  if (Array.isArray(value)) return `[${value.map((item) => sortedJson(item, depth + 1) ?? 'null')}]`
  const members = Object.keys(value)
    .sort()
    .flatMap((name) => {
      const json = sortedJson((value as LegacyParts)[name], depth + 1)
      return json === undefined ? [] : `${JSON.stringify(name)}:${json}`
    })
  return `{${members}}`
}

/** A path with dots picks from inside a field. */
function picked(source: unknown, paths: string[][]): LegacyParts {
  const byName = new Map<string, string[][]>()
  for (const [name = '', ...rest] of paths) {
    const rests = byName.get(name) ?? []
    byName.set(name, rests)
    rests.push(rest)
  }
  return Object.fromEntries(
    Array.from(byName, ([name, rests]) => {
      const value = isRecord(source) && Object.hasOwn(source, name) ? source[name] : undefined
      return [name, rests.some((rest) => rest.length === 0) ? value : picked(value, rests)]
    }),
  )
}

/** Undefined for a document that MongoDB could not have held. */
function signedJson(document: LegacyParts, names: readonly string[]): string | undefined {
  const paths = names.map((name) => name.split('.', MAX_DEPTH))
  return quietly(() => sortedJson(picked(document, paths), 0))
}

const VERSION = utf8('a')
const MAC_LENGTH = 32
const SIGNING_KEY_LENGTH = 64

/** A binary field in any of its spellings, or in the driver's `Binary`. */
function binaryOf(part: unknown): Uint8Array | undefined {
  return (cellOf(part) ?? cellOf(toJsonValue(part)))?.bytes('bytes')
}

function fieldsOf(ct: Uint8Array | undefined): Fields | undefined {
  if (ct?.[0] !== VERSION[0]) return undefined
  return sliceFields(ct, { header: 1, iv: 16, ciphertext: 'any' })
}

interface Signature {
  readonly mac: Uint8Array
  /** What the MAC covers, after the collection's id. */
  readonly covered: Uint8Array[]
}

/** `_ac` is the version, the MAC, and a JSON list of the fields that it covers. */
function signatureOf(document: LegacyParts): Signature | undefined {
  const ac = binaryOf(document._ac) ?? NO_BYTES
  const list = ac.subarray(1 + MAC_LENGTH)
  const { names } = parseJsonObject(`{"names":${fromUtf8(list)}}`) ?? {}
  if (ac[0] !== VERSION[0] || !Array.isArray(names)) return undefined
  if (!names.includes('_id') || !names.includes('_ct')) return undefined
  const json = names.every((name) => typeof name === 'string') && signedJson(document, names)
  if (!json) return undefined
  return { mac: ac.subarray(1, 1 + MAC_LENGTH), covered: [VERSION, utf8(json), list] }
}

function keysOf(
  secret: LegacySecret,
  signingKey: Uint8Array | undefined,
): [Uint8Array, Uint8Array] {
  const derive = (purpose: string): Uint8Array =>
    platform.hmac('sha512', secret.bytes, utf8(purpose))
  if (signingKey === undefined) return [derive('enc'), derive('sig')]
  const isRaw = signingKey.length === SIGNING_KEY_LENGTH && printableText(signingKey) === undefined
  const signing = isRaw ? signingKey : decodeText(printableText(signingKey)?.trim(), 'base64')
  if (signing?.length === SIGNING_KEY_LENGTH) return [secret.key([32], 'base64'), signing]
  throw invalidArgument(
    `signingKey must be ${SIGNING_KEY_LENGTH} bytes, as base64 or a Uint8Array.`,
  )
}

function finish(bytes: Uint8Array): Plain | undefined {
  return isRecord(parseJson(fromUtf8(bytes))) ? { bytes } : undefined
}

/** The plugin's default: `users` holds the model `User`. */
function modelNames(collection: string): string[] {
  const stems = [
    collection.replace(/s$/, ''),
    collection.replace(/ies$/, 'y').replace(/es$/, ''),
    collection,
  ]
  return [...new Set(stems.flatMap((stem) => [stem.charAt(0).toUpperCase() + stem.slice(1), stem]))]
}

const OPTIONS = { collectionId: optional(text), signingKey: optional(data) }

export const mongooseEncryption = format({
  plaintext: 'text',
  options: OPTIONS,
  secretOption: 'signingKey',
  fromNames: (table) => modelNames(table).map((collectionId) => ({ collectionId })),
  read(secret, { collectionId, signingKey }) {
    const [key, signing] = keysOf(secret, signingKey)
    const scheme = { cipher: knownCipher('aes-256-cbc'), key: fixedKey(key), finish }
    const authenticates = collectionId !== undefined
    return {
      authenticates,
      caveat: signingKey === undefined ? undefined : 'key unproven',
      ...explained((blob) => {
        const document = blob.record('_ct')
        const _ct = document === undefined ? blob.bytes('bytes') : binaryOf(document._ct)
        const fields = fieldsOf(_ct)
        const unsigned = attempt(fields, scheme)
        if (fields === undefined || unsigned === undefined) return undefined
        if (Object.keys(document ?? {}).every((name) => name === '_ct' || name === '_id'))
          return { ...unsigned, isDowngraded: authenticates }

        const signature = signatureOf({ ...document, _ct })
        if (signature === undefined) return 'it has no _ac that signs _id and _ct'
        if (!authenticates) return 'its _ac cannot be checked without the option collectionId'
        const covers = (): Uint8Array[] => [utf8(collectionId), ...signature.covered]
        const mac: Mac = { digest: 'sha512', length: MAC_LENGTH, key: signing, covers }
        return attempt({ ...fields, mac: signature.mac }, { ...scheme, mac })
      }),
    }
  },
})
