// The engine, offered for in-house layouts: checks a definition as a whole, and cuts blobs by it.
import { isBytes } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import type { LegacyParts, LegacyReader } from '../../keyring/door.js'
import { copyOf, equalBytes, NO_BYTES, utf8 } from '../../platform/bytes.js'
import { platform } from '../../platform/index.js'
import { accepts } from '../../platform/node/foreign.js'
import { LegacyBlob } from '../engine/blob.js'
import { lazily, type Reading } from '../engine/format.js'
import { checkOptions, type LegacySecret } from '../engine/options.js'
import { createReader } from '../engine/reader.js'
import {
  entriesOf,
  type FieldName,
  type Fields,
  joined,
  type Layout,
  type Mac,
  reading,
  type Splitter,
  separated,
} from '../engine/scheme.js'
import { DEFINITION, type Definition, type LegacyDefinition } from './definition.js'
import { readKeyRecipe } from './key.js'

function macOf({ mac, layout }: Definition): Mac | undefined {
  if (mac === undefined && !layout.mac) return undefined
  const size = Number(layout.mac)
  if (mac === undefined || !(size >= 8 && size <= platform.hash(mac.digest).length)) {
    throw invalidArgument('mac and a mac field, of 8 bytes up to the whole digest, go together.')
  }
  const covered = entriesOf(layout).filter(([name]) => name !== 'mac')
  return {
    ...mac,
    length: size,
    covers: (fields) => covered.map(([name]) => fields[name] ?? NO_BYTES),
  }
}

const hasUnusedAad = ({ cipher, layout, aad }: Definition): boolean =>
  aad !== undefined && !cipher.isAead && !layout.aad

function checkCipher(definition: Definition): void {
  const { cipher, layout, iv, aad, padding } = definition
  if (iv !== undefined && layout.iv)
    throw invalidArgument('Give a constant iv or an iv field, not both.')
  const ivLength = iv?.length ?? (Number(layout.iv) || cipher.ivLength)
  if (!accepts(cipher, ivLength, 16))
    throw invalidArgument(`${cipher.name} takes no IV of ${ivLength} bytes.`)
  if (cipher.isAead !== Boolean(layout.tag))
    throw invalidArgument('The layout must have a tag field if, and only if, the cipher has a tag.')
  if (
    (cipher.name === 'xchacha20' && hasUnusedAad(definition)) ||
    (cipher.name === 'xsalsa20-poly1305' && (aad !== undefined || layout.aad))
  )
    throw invalidArgument(`${cipher.name} takes no associated data, so leave aad out.`)
  if ((padding ?? 'none') !== 'none' && !/-(cbc|ecb|ctr|cfb|ofb)|^des-ede3?$/.test(cipher.name))
    throw invalidArgument(`${cipher.name} is not padded, so leave padding out.`)
}

/** These settings do nothing. The first release took them and read the right values, so they only warn. */
function warnOfUnused(definition: Definition, salt: Uint8Array | undefined): void {
  const { format, cipher, layout } = definition
  const warn = (setting: string, reason: string): void =>
    process.emitWarning(`The reader "${format}" ignores ${setting}, as ${reason}. Leave it out.`, {
      type: 'EversealWarning',
      code: 'EVERSEAL_UNUSED_SETTING',
    })
  if (salt !== undefined && layout.salt) warn('key.salt', 'each value has its own salt')
  if (hasUnusedAad(definition)) warn('aad', `${cipher.name} takes no associated data`)
}

const OTHER_AAD =
  "its aad differs from the definition's constant one. If each value has its own, leave the constant out"

/**
 * Makes a reader from a description of how your own code encrypted its data. If you have a working
 * `decrypt` function for Node, `functionReader` is simpler.
 *
 * @throws INVALID_ARGUMENT for a definition that is incomplete, or contradicts itself.
 * @example
 * defineLegacyReader({
 *   format: 'ours', secret, cipher: 'aes-256-gcm', encoding: 'base64',
 *   key: { from: 'pbkdf2', digest: 'sha512', iterations: 2145 },
 *   layout: { salt: 64, iv: 16, tag: 16, ciphertext: 'any' },
 * })
 */
export function defineLegacyReader(definition: LegacyDefinition): LegacyReader {
  const checked = checkOptions(DEFINITION, definition, 'definition')
  const { format, cipher, layout, aad, padding } = checked
  const splitting = splittingOf(checked)
  checkCipher(checked)
  const { makeKey, salt } = readKeyRecipe(checked)
  const scheme = { cipher, tagLength: Number(layout.tag), aad, padding, mac: macOf(checked) }
  warnOfUnused(checked, salt)

  function split(blob: LegacyBlob): Split {
    const fields = splitting.split(blob)
    const own = typeof fields === 'object' && fields.aad
    return own && aad && !equalBytes(own, aad) ? OTHER_AAD : fields
  }
  const fieldsOf: Splitter = (blob) => {
    const fields = split(blob)
    return typeof fields === 'string' ? undefined : fields
  }
  const read = (secret: LegacySecret): Reading => ({
    ...reading(fieldsOf, { ...scheme, key: makeKey(secret) }),
    // A MAC under a key of its own says nothing of the cipher's.
    caveat: cipher.isAead ? undefined : 'key unproven',
    isMarked: splitting.isMarked,
    nearMiss(blob) {
      const problem = split(blob)
      return typeof problem === 'string' ? problem : undefined
    },
  })
  return createReader(format, lazily(checked.secret, read), 'text', checked)
}

type Parts = NonNullable<Definition['parts']>
type Source = NonNullable<Parts['iv']>

/** A string says why a record has the right properties and still gives no fields. */
export type Split = Fields | string | undefined

interface Splitting {
  split(blob: LegacyBlob): Split
  isMarked(blob: LegacyBlob): boolean
}

/** A salt or associated data that has a property to itself needs no fixed length. */
const MAY_VARY: readonly string[] = ['salt', 'aad']

function checkLayout({ layout, parts, encoding, separator, prefix }: Definition): void {
  if (encoding === 'bytes' && (separator !== undefined || prefix !== ''))
    throw invalidArgument('separator and prefix are for text. Give an encoding, or a header field.')
  for (const [field, size] of entriesOf(layout)) {
    const mayVary = field === 'ciphertext' || (MAY_VARY.includes(field) && parts?.[field])
    if (size === 'any' && !mayVary)
      throw invalidArgument(`definition.layout.${field} must be a length in bytes.`)
  }
  const stray = Object.keys(parts ?? {}).find((field) => !layout[field as FieldName])
  if (stray) throw invalidArgument(`definition.parts names ${stray}, which the layout lacks.`)
  if (parts?.ciphertext?.encoding !== undefined)
    throw invalidArgument('definition.encoding says how the ciphertext is spelt, not its part.')
}

function unwrapped(blob: LegacyBlob, { outerEncoding }: Definition): LegacyBlob | undefined {
  if (outerEncoding === undefined) return blob
  const bytes = blob.bytes(outerEncoding)
  return bytes && new LegacyBlob(bytes)
}

/** For the fields of `layout`, all in one string or byte array. */
function together(layout: Layout, { encoding, separator, prefix }: Definition): Splitter {
  if (separator !== undefined && encoding !== 'bytes')
    return separated(separator, encoding, layout, prefix)
  const split = joined(encoding, layout)
  if (prefix === '') return split
  return ({ text }) =>
    text?.startsWith(prefix) ? split(new LegacyBlob(text.slice(prefix.length))) : undefined
}

function bytesOf(part: unknown, encoding: Definition['encoding'] | 'utf8'): Uint8Array | undefined {
  if (typeof part !== 'string' && !isBytes(part)) return undefined
  if (encoding === 'utf8') return isBytes(part) ? copyOf(part) : utf8(part)
  return new LegacyBlob(part).bytes(encoding)
}

/** A binary column may hold a field itself or its spelling. The length tells, or else `encoding` must. */
function isUnspelt(part: unknown, size: number | 'any', source: Source): part is Uint8Array {
  return isBytes(part) && (size === 'any' ? source.encoding === undefined : part.length === size)
}

/** Such a reader would cut an IV out of any row whose IV column is empty, and lose a block unnoticed. */
function mayLoseBlock({ cipher, mac, layout, separator }: Definition): boolean {
  return !cipher.isAead && mac === undefined && separator === undefined && Boolean(layout.iv)
}

/** Without `parts`, a record must spell out its fields: an IV that it lacked would be cut from the ciphertext. */
function partsByName(record: LegacyParts, layout: Layout): Parts | undefined {
  const names = Object.keys(record)
  if (names.length < 2 || !names.every((name) => Object.hasOwn(layout, name))) return undefined
  return Object.fromEntries(names.map((name) => [name, { name, encoding: undefined }]))
}

function splitRecord(blob: LegacyBlob, definition: Definition, isWrapped: boolean): Split {
  const { layout } = definition
  const main = definition.parts?.ciphertext?.name ?? 'ciphertext'
  const record = blob.record(main)
  const stored = record?.[main]
  if (record === undefined || (typeof stored !== 'string' && !isBytes(stored))) return undefined
  const parts = definition.parts ?? partsByName(record, layout)
  if (parts === undefined)
    return 'its properties are not the fields of the layout. Name them in parts'
  if (definition.parts === undefined && parts.iv && mayLoseBlock(definition))
    return "without a tag, one reader cannot take the IV both from a record and from the value. Set parts: { iv: 'iv' }"

  const apart: Partial<Record<FieldName, Uint8Array>> = {}
  const rest: Record<string, number | 'any'> = {}
  for (const [field, size] of entriesOf(layout)) {
    const source = field === 'ciphertext' ? undefined : parts[field]
    if (source === undefined) {
      rest[field] = size
      continue
    }
    const encoding = source.encoding ?? definition.encoding
    const part = record[source.name]
    const bytes = isUnspelt(part, size, source) ? copyOf(part) : bytesOf(part, encoding)
    if (bytes === undefined) return `its "${source.name}" is missing, or is not ${encoding}`
    if (size !== 'any' && bytes.length !== size)
      return `its "${source.name}" has ${bytes.length} bytes, and the layout says ${size}`
    apart[field] = bytes
  }
  const inner = isWrapped ? unwrapped(new LegacyBlob(stored), definition) : new LegacyBlob(stored)
  const fields = inner && together(rest, definition)(inner)
  return fields ? { ...fields, ...apart } : `its "${main}" does not fit the layout and encoding`
}

function splittingOf(definition: Definition): Splitting {
  checkLayout(definition)
  const { layout, parts, prefix, iv, ciphertextEncoding } = definition
  const whole: Splitter = parts ? () => undefined : together(layout, definition)

  function split(given: LegacyBlob): Split {
    // Around JSON text the outer layer covers everything, and in a record only the ciphertext.
    const blob = given.record() ? given : unwrapped(given, definition)
    const fields = blob && (whole(blob) ?? splitRecord(blob, definition, blob === given))
    if (typeof fields !== 'object') return fields
    const ciphertext = ciphertextEncoding
      ? new LegacyBlob(fields.ciphertext).bytes(ciphertextEncoding)
      : fields.ciphertext
    return ciphertext && { iv, ...fields, ciphertext }
  }

  return {
    split,
    isMarked: (blob) =>
      parts
        ? split(blob) !== undefined
        : prefix !== '' && unwrapped(blob, definition)?.startsWith(prefix) === true,
  }
}
