// The engine, offered for in-house layouts.
import { invalidArgument } from '../errors.js'
import type { LegacyReader } from '../keyring/door.js'
import { equalBytes, NO_BYTES } from '../platform/bytes.js'
import { platform } from '../platform/index.js'
import { accepts } from '../platform/node/foreign.js'
import { DEFINITION, type Definition, type LegacyDefinition } from './define/definition.js'
import { readKeyRecipe } from './define/key.js'
import { type Split, splittingOf } from './define/split.js'
import type { LegacyBlob } from './engine/blob.js'
import type { Reading } from './engine/format.js'
import { entriesOf, type Splitter } from './engine/layout.js'
import { lazily } from './engine/lazy.js'
import { checkOptions } from './engine/options.js'
import { createReader } from './engine/reader.js'
import { type Mac, reading } from './engine/scheme.js'
import type { LegacySecret } from './engine/secret.js'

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
