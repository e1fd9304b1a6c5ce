// Cuts a blob into its fields.
import type { Carrier, LegacyBlob } from './blob.js'
import { decodeText, type Encoding } from './text.js'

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
