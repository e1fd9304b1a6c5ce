// How hand-written code lays out and spells its IV, tag and ciphertext.
import { isBytes } from '../../../arguments.js'
import { LegacyBlob } from '../../engine/blob.js'
import {
  decodeFields,
  entriesOf,
  type Fields,
  type Layout,
  type Splitter,
  separated,
  sliceFields,
} from '../../engine/layout.js'
import { decodeText, printableText } from '../../engine/text.js'

export const PLAIN_LAYOUTS = ['iv:ct', 'iv|ct', 'ct'] as const
export const TAGGED_LAYOUTS = ['iv:tag:ct', 'iv:ct:tag', 'iv|tag|ct', 'iv|ct|tag'] as const

export const SPELLINGS = ['hex', 'base64', 'base64url', 'base64-spaces', 'base64-twice'] as const
type Spelling = (typeof SPELLINGS)[number]

/** What tutorials call the ciphertext in a record. */
const MAIN_NAMES = ['value', 'content', 'encryptedData', 'encrypted', 'ciphertext', 'data']

export function decodeSpelling(blob: LegacyBlob, spelling: Spelling): Uint8Array | undefined {
  if (spelling === 'base64-spaces') return decodeText(blob.withPluses(), 'base64')
  if (spelling !== 'base64-twice') return blob.bytes(spelling)
  const once = blob.text === undefined ? undefined : blob.bytes('base64')
  return once && decodeText(printableText(once), 'base64')
}

function decodePart(part: unknown, spelling: Spelling): Uint8Array | undefined {
  if (typeof part !== 'string' && !isBytes(part)) return undefined
  const blob = new LegacyBlob(part)
  // A binary column may hold the spelling, or bytes that happen to be text.
  return decodeSpelling(blob, spelling) ?? (isBytes(part) ? new Uint8Array(part) : undefined)
}

/** A tag that is no part of its own ends the ciphertext, as Java and WebCrypto leave it. */
function splitParts(blob: LegacyBlob, spelling: Spelling, layout: Layout): Fields | undefined {
  const parts = blob.record() ?? {}
  const names = Object.keys(parts)
  const main = MAIN_NAMES.find((name) => names.includes(name))
  const tagName = layout.tag ? ['tag', 'authTag'].find((name) => names.includes(name)) : undefined
  if (main === undefined || names.length !== (tagName ? 3 : 2)) return undefined

  const iv = decodePart(parts.iv, spelling)
  const apart = tagName ? decodePart(parts[tagName], spelling) : undefined
  const rest = sliceFields(decodePart(parts[main], spelling), {
    ciphertext: 'any',
    tag: tagName ? 0 : (layout.tag ?? 0),
  })
  if (!iv || !rest || (layout.iv !== 'any' && iv.length !== layout.iv)) return undefined
  return { iv, ciphertext: rest.ciphertext, tag: apart ?? rest.tag }
}

export function splitterOf(name: string, spelling: Spelling, layout: Layout): Splitter {
  if (name === 'parts') return (blob) => splitParts(blob, spelling, layout)
  if (!name.includes(':')) return (blob) => sliceFields(decodeSpelling(blob, spelling), layout)
  if (spelling !== 'base64-spaces')
    return separated(':', spelling === 'hex' ? 'hex' : 'base64', layout)
  return (blob) => {
    const texts = blob
      .untrimmed()
      ?.replaceAll(' ', '+')
      .split(':', entriesOf(layout).length + 1)
    return texts?.every(({ length }) => length % 4 === 0)
      ? decodeFields(texts, layout, 'base64')
      : undefined
  }
}
