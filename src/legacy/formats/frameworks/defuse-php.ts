// Version 2 of defuse/php-encryption, under a saved key, a protected key or a password.
import { invalidArgument } from '../../../errors.js'
import { equalBytes, matchesAt, NO_BYTES, utf8 } from '../../../platform/bytes.js'
import { fromHex } from '../../../platform/encoding.js'
import { platform } from '../../../platform/index.js'
import { hkdf } from '../../../platform/node/foreign.js'
import type { Task } from '../../../task.js'
import { type LegacyBlob, printableText } from '../../engine/blob.js'
import { format, type Plain } from '../../engine/format.js'
import { type Deriver, fixedKey, type KeySource, pbkdf2Key } from '../../engine/keys.js'
import { data, knownCipher, optional } from '../../engine/options.js'
import { type Fields, type Mac, openFields, sliceFields } from '../../engine/scheme.js'
import { refuseOptions } from '../shared.js'

const HEADER = Uint8Array.of(0xde, 0xf5, 0x02, 0x00)
const SAVED_KEY = 'def00000'
const PROTECTED_KEY = 'def10000'
/** Of keys, salts, MACs and checksums alike. */
const LENGTH = 32

const sha256 = (bytes: Uint8Array): Uint8Array => platform.hash('sha256', bytes)

function fieldsOf(bytes: Uint8Array = NO_BYTES): Fields | undefined {
  if (!matchesAt(bytes, 0, HEADER)) return undefined
  const layout = {
    header: HEADER.length,
    salt: LENGTH,
    iv: 16,
    ciphertext: 'any',
    mac: LENGTH,
  } as const
  return sliceFields(bytes, layout)
}

function isMarked(blob: LegacyBlob): boolean {
  return (
    /^(def50200|DEF50200|3vUCA[A-P])/.test(blob.text ?? '') ||
    matchesAt(blob.bytes('bytes') ?? NO_BYTES, 0, HEADER)
  )
}

function* open(fields: Fields, master: Uint8Array, deriver: Deriver): Task<Plain | undefined> {
  const { salt = NO_BYTES, iv = NO_BYTES, ciphertext } = fields
  const keyFor = (purpose: string): Uint8Array =>
    hkdf('sha256', master, salt, utf8(`DefusePHP|V2|KeyFor${purpose}`), LENGTH)
  const mac: Mac = {
    digest: 'sha256',
    length: LENGTH,
    key: keyFor('Authentication'),
    covers: () => [HEADER, salt, iv, ciphertext],
  }
  const key = fixedKey(keyFor('Encryption'))
  return yield* openFields(fields, { cipher: knownCipher('aes-256-ctr'), key, mac }, deriver)
}

/** What lies between the header and the checksum of a saved secret. Undefined if it is damaged. */
function savedContent(saved: Uint8Array, header: string): Uint8Array | undefined {
  const hex = printableText(saved)?.trim() ?? ''
  const bytes = hex.startsWith(header) ? fromHex(hex) : undefined
  if (bytes === undefined) return undefined
  const isWhole = equalBytes(sha256(bytes.subarray(0, -LENGTH)), bytes.subarray(-LENGTH))
  return isWhole ? bytes.subarray(header.length / 2, -LENGTH) : undefined
}

function passwordKey(password: Uint8Array, fixedSalt?: Uint8Array): KeySource {
  return pbkdf2Key(sha256(password), 'sha256', 100_000, fixedSalt)
}

/** Where the key for a blob with this salt comes from. It has none under a wrong password. */
interface MasterKey {
  readonly cost: number
  get(length: number, salt: Uint8Array | undefined, deriver: Deriver): Task<Uint8Array | undefined>
}

function protectedKey(fields: Fields, password: Uint8Array): MasterKey {
  const outer = passwordKey(sha256(password), fields.salt)
  return {
    cost: outer.cost,
    *get(length, _, deriver) {
      const saved = yield* open(fields, yield* outer.get(length, undefined, deriver), deriver)
      return saved && savedContent(saved.bytes, SAVED_KEY)
    },
  }
}

function masterKeyOf(secret: Uint8Array, password: Uint8Array | undefined): MasterKey {
  const begins = (header: string): boolean => matchesAt(secret, 0, utf8(header))
  const damaged = 'secret begins like a key that defuse saved, but is cut or changed.'
  if (begins(PROTECTED_KEY)) {
    const fields = fieldsOf(savedContent(secret, PROTECTED_KEY))
    if (fields === undefined) throw invalidArgument(damaged)
    if (password === undefined)
      throw invalidArgument('secret is a protected key, so give its password.')
    return protectedKey(fields, password)
  }
  // A secret that a function will give is empty while the options are checked.
  if (secret.length > 0) refuseOptions({ password }, 'unless secret is a protected key')
  if (!begins(SAVED_KEY)) return passwordKey(secret)
  const key = savedContent(secret, SAVED_KEY)
  if (key?.length !== LENGTH) throw invalidArgument(damaged)
  return fixedKey(key)
}

const OPTIONS = { password: optional(data) }

export const defusePhp = format({
  plaintext: 'text',
  options: OPTIONS,
  secretOption: 'password',
  read(secret, { password }) {
    const source = masterKeyOf(secret.bytes, password)
    return {
      authenticates: true,
      isMarked,
      parse(blob) {
        const fields = fieldsOf(blob.bytes('bytes'))
        return (
          fields && {
            cost: source.cost,
            ciphertextLength: fields.ciphertext.length,
            *open(deriver) {
              const master = yield* source.get(LENGTH, fields.salt, deriver)
              return master && (yield* open(fields, master, deriver))
            },
          }
        )
      },
    }
  },
})
