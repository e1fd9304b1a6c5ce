// The plugin mongoose-encryption, which encrypts fields together in `_ct`, and signs them in `_ac`.

import { isRecord } from '../../../arguments.js'
import { invalidArgument } from '../../../errors.js'
import type { LegacyParts } from '../../../keyring/door.js'
import { NO_BYTES, utf8 } from '../../../platform/bytes.js'
import { fromUtf8 } from '../../../platform/encoding.js'
import { platform } from '../../../platform/index.js'
import { explained, format, type Plain } from '../../engine/format.js'
import { fixedKey } from '../../engine/keys.js'
import { type Fields, sliceFields } from '../../engine/layout.js'
import { data, knownCipher, optional, text } from '../../engine/options.js'
import { attempt, type Mac } from '../../engine/scheme.js'
import type { LegacySecret } from '../../engine/secret.js'
import { decodeText, parseJson, parseJsonObject, printableText } from '../../engine/text.js'
import { cellOf } from '../row.js'
import { signedJson, toJsonValue } from './mongoose-signed-json.js'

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
