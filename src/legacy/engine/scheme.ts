// The engine. Most formats are a layout that cuts a blob into fields, a key source and a cipher, with
// perhaps a MAC.
import { invalidArgument } from '../../errors.js'
import { concat, matchesAt, NO_BYTES } from '../../platform/bytes.js'
import { type Digest, platform } from '../../platform/index.js'
import { accepts, decipher, type ForeignCipher } from '../../platform/node/foreign.js'
import type { Task } from '../../task.js'
import { type Carrier, decodeText, type Encoding, type LegacyBlob } from './blob.js'
import type { Attempt, LeadingIv, Plain, Reading } from './format.js'
import type { Deriver, KeySource } from './keys.js'

export const FIELD_NAMES = ['header', 'salt', 'iv', 'aad', 'tag', 'ciphertext', 'mac'] as const
export type FieldName = (typeof FIELD_NAMES)[number]

/** The fields in their stored order, each with its length in bytes. Zero leaves a field out. */
export type Layout = { readonly [Name in FieldName]?: number | 'any' }

export type Fields = { readonly [Name in FieldName]?: Uint8Array | undefined } & {
  readonly ciphertext: Uint8Array
  /** Set where nothing but its length parts the IV from the ciphertext after it. */
  readonly isIvLeading?: boolean
}

export function entriesOf(layout: Layout): [FieldName, number | 'any'][] {
  return (Object.entries(layout) as [FieldName, number | 'any'][]).filter(([, size]) => size !== 0)
}

/** Exactly one field has the length `any`. */
export function sliceFields(bytes: Uint8Array | undefined, layout: Layout): Fields | undefined {
  const entries = entriesOf(layout)
  const fixed = entries.reduce((sum, [, size]) => sum + (size === 'any' ? 0 : size), 0)
  if (bytes === undefined || bytes.length < fixed) return undefined

  const fields: Partial<Record<FieldName, Uint8Array>> = {}
  let offset = 0
  for (const [name, size] of entries) {
    const end = offset + (size === 'any' ? bytes.length - fixed : size)
    fields[name] = bytes.subarray(offset, end)
    offset = end
  }
  const names = entries.map(([name]) => name)
  return { ...fields, isIvLeading: names[names.indexOf('ciphertext') - 1] === 'iv' } as Fields
}

/** For fields that were encoded one by one. */
export function decodeFields(
  texts: readonly string[],
  layout: Layout,
  encoding: Encoding,
): Fields | undefined {
  const entries = entriesOf(layout)
  if (texts.length !== entries.length) return undefined
  const fields: Partial<Record<FieldName, Uint8Array>> = {}
  for (const [i, [name, size]] of entries.entries()) {
    const bytes = decodeText(texts[i], encoding)
    if (bytes === undefined || (size !== 'any' && bytes.length !== size)) return undefined
    fields[name] = bytes
  }
  return fields as Fields
}

export type Splitter = (blob: LegacyBlob) => Fields | undefined

/** The fields one after another, then carried as a whole. */
export function joined(carrier: Carrier, layout: Layout): Splitter {
  return (blob) => sliceFields(blob.bytes(carrier), layout)
}

/** Each field encoded, with `separator` between them. */
export function separated(
  separator: string,
  encoding: Encoding,
  layout: Layout,
  prefix = '',
): Splitter {
  const tooMany = entriesOf(layout).length + 1
  return ({ text }) => {
    if (!text?.startsWith(prefix)) return undefined
    return decodeFields(text.slice(prefix.length).split(separator, tooMany), layout, encoding)
  }
}

export interface Mac {
  readonly digest: Digest
  /** In bytes. */
  readonly length: number
  readonly key: Uint8Array
  covers(fields: Fields): Uint8Array[]
}

export const PADDINGS = ['pkcs7', 'zero', 'none'] as const
export type Padding = (typeof PADDINGS)[number]

export interface Scheme {
  readonly cipher: ForeignCipher
  /** Where there is no other IV and the cipher needs one, it follows the key. */
  readonly key: KeySource
  /** For a writer that stored no IV, and always used the same. */
  readonly constantIv?: ((key: Uint8Array) => Uint8Array) | undefined
  /** For an AEAD, in bytes. Default 16. A blob whose tag has another length is not claimed. */
  readonly tagLength?: number | undefined
  /** Used where the fields have none. */
  readonly aad?: Uint8Array | undefined
  readonly mac?: Mac | undefined
  /** What is removed from the end. Default: PKCS#7 in CBC and ECB, and otherwise none. */
  readonly padding?: Padding | undefined
  /** For a writer whose mode departs from the standard. */
  readonly decipher?: typeof decipher | undefined
  /** Runs on what has been decrypted and verified. */
  finish?(bytes: Uint8Array, fields: Fields): Plain | undefined
}

export function reading(split: Splitter, scheme: Scheme): Reading {
  const { cipher, tagLength = 16 } = scheme
  if (cipher.isAead && !accepts(cipher, cipher.ivLength, tagLength)) {
    throw invalidArgument(`${cipher.name} has no tag of ${tagLength} bytes. Check the tag length.`)
  }
  return {
    authenticates: cipher.isAead || scheme.mac !== undefined,
    parse: (blob) => attempt(split(blob), scheme),
    nearMiss: (blob) => misfitOf(split(blob), scheme),
  }
}

/** Undefined unless the fields have lengths that the scheme could have written. */
export function attempt(fields: Fields | undefined, scheme: Scheme): Attempt | undefined {
  if (fields === undefined || !fits(fields, scheme)) return undefined
  return {
    cost: scheme.key.cost,
    ciphertextLength: fields.ciphertext.length,
    ...(scheme.cipher.isBlockMode && { blockLength: scheme.cipher.blockLength }),
    isBare: fields.iv === undefined && fields.salt === undefined,
    leadingIv: leadingIvOf(fields, scheme),
    sharedLength: /-(ctr|cfb|ofb)$/.test(scheme.cipher.name) ? scheme.cipher.ivLength : undefined,
    open: (deriver) => openFields(fields, scheme, deriver),
  }
}

function leadingIvOf({ isIvLeading, iv, salt }: Fields, scheme: Scheme): LeadingIv | undefined {
  const { cipher, key } = scheme
  if (!isIvLeading || iv === undefined) return undefined
  return {
    block: iv,
    *decrypt(deriver) {
      if (cipher.mode !== 'cbc') return undefined
      const fields = { salt, iv: new Uint8Array(iv.length), ciphertext: iv }
      return (yield* openFields(fields, { cipher, key, padding: 'none' }, deriver))?.bytes
    },
  }
}

function paddingOf({ padding, cipher }: Scheme): Padding {
  return padding ?? (cipher.isBlockMode ? 'pkcs7' : 'none')
}

function fits(fields: Fields, scheme: Scheme): boolean {
  if (misfitOf(fields, scheme) !== undefined) return false
  const { length } = fields.ciphertext
  const padding = paddingOf(scheme)
  if (padding === 'none' && !scheme.cipher.isBlockMode) return true
  return length % blockLengthOf(scheme.cipher) === 0 && (length > 0 || padding !== 'pkcs7')
}

/** Says which of the fields beside the ciphertext has a length that the scheme does not write. */
export function misfitOf(fields: Fields | undefined, scheme: Scheme): string | undefined {
  if (fields === undefined) return undefined
  const { cipher, mac, tagLength = 16 } = scheme
  const differs = (
    name: string,
    field: Uint8Array | undefined,
    wanted: number,
  ): string | undefined =>
    field?.length === wanted
      ? undefined
      : `its ${name} has ${field?.length ?? 'no'} bytes, not ${wanted}`
  const isIvFree = cipher.isAead && cipher.mode !== 'nacl' && fields.iv?.length !== 0
  const tag = cipher.isAead ? differs('tag', fields.tag, tagLength) : undefined
  return (
    (mac && differs('MAC', fields.mac, mac.length)) ??
    (tag && `${tag}. If the writer cut its tags, and the format has authTagLength, set that`) ??
    (fields.iv && !isIvFree ? differs('IV', fields.iv, cipher.ivLength) : undefined)
  )
}

/** OpenSSL reports a block of one byte for the stream modes, whose IV is a real block. */
function blockLengthOf(cipher: ForeignCipher): number {
  return cipher.isBlockMode ? cipher.blockLength : cipher.ivLength
}

export function* openFields(
  fields: Fields,
  scheme: Scheme,
  deriver: Deriver,
): Task<Plain | undefined> {
  const { cipher, mac, constantIv } = scheme
  if (mac !== undefined && !isMacRight(mac, fields)) return undefined

  const derivedIvLength = fields.iv === undefined && !constantIv ? cipher.ivLength : 0
  const derived = yield* scheme.key.get(cipher.keyLength + derivedIvLength, fields.salt, deriver)
  const key = derived.subarray(0, cipher.keyLength)
  const decrypted = (scheme.decipher ?? decipher)(cipher, {
    key,
    iv: fields.iv ?? constantIv?.(key) ?? derived.subarray(cipher.keyLength),
    ciphertext: fields.ciphertext,
    tag: fields.tag,
    aad: fields.aad ?? scheme.aad,
  })
  const padding = paddingOf(scheme)
  const bytes = decrypted && UNPAD[padding](decrypted, blockLengthOf(cipher))
  if (bytes === undefined) return undefined
  return scheme.finish ? scheme.finish(bytes, fields) : { bytes, isZeroPadded: padding === 'zero' }
}

function isMacRight(mac: Mac, fields: Fields): boolean {
  const expected = platform.hmac(mac.digest, mac.key, concat(...mac.covers(fields)))
  return matchesAt(fields.mac ?? NO_BYTES, 0, expected.subarray(0, mac.length))
}

/** Removes PKCS#7 padding, looking at the whole last block whatever it holds. */
export function unpad(bytes: Uint8Array, blockLength: number): Uint8Array | undefined {
  const count = bytes.at(-1) ?? 0
  let wrong = Number(count === 0) | Number(count > blockLength)
  for (let i = 1; i <= blockLength; i++) {
    wrong |= Number(i <= count) & Number(bytes[bytes.length - i] !== count)
  }
  return wrong === 0 ? bytes.subarray(0, bytes.length - count) : undefined
}

function withoutZeros(bytes: Uint8Array, blockLength: number): Uint8Array {
  const end = bytes.findLastIndex((byte) => byte !== 0) + 1
  return bytes.subarray(0, Math.max(end, bytes.length - blockLength))
}

const UNPAD: Record<Padding, typeof unpad> = {
  pkcs7: unpad,
  zero: withoutZeros,
  none: (bytes) => bytes,
}

/** The first of several attempts that opens, for a writer whose settings only a tag can tell apart. */
export function firstOf(attempts: readonly (Attempt | undefined)[]): Attempt | undefined {
  const possible = attempts.filter((one) => one !== undefined)
  const [first] = possible
  return (
    first && {
      ...first,
      *open(deriver) {
        for (const one of possible) {
          const plain = yield* one.open(deriver)
          if (plain !== undefined) return plain
        }
        return undefined
      },
    }
  )
}

/** The tag's length in a layout: none for a cipher without one. */
export function tagField(cipher: ForeignCipher, length = 16): number {
  return cipher.isAead ? length : 0
}
