// From a definition's key recipe to its key.
import { isRecord } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import { checkCost, NODE_SCRYPT, scrypt } from '../../kdf/password-kdfs.js'
import { HIGHEST_LIMITS } from '../../limits.js'
import { platform } from '../../platform/index.js'
import { decodeText, ENCODINGS, printableText } from '../engine/blob.js'
import {
  evpKey,
  fitted,
  fixedKey,
  hashedKey,
  hkdfKey,
  type KeySource,
  pbkdf2Key,
  scryptKey,
  spelledHashKey,
} from '../engine/keys.js'
import {
  type Checked,
  checkOptions,
  choice,
  data,
  digest,
  integer,
  iterations,
  type KeyEncoding,
  type LegacySecret,
  optional,
  type Schema,
  text,
  withDefault,
} from '../engine/options.js'
import type { Definition, KeyRecipe } from './definition.js'

const NAME = 'definition.key'

type MakeKey = (secret: LegacySecret) => KeySource

interface Recipe {
  readonly makeKey: MakeKey
  /** The constant one, if the definition gives it. */
  readonly salt: Uint8Array | undefined
}

function recipe<S extends Schema>(
  schema: S,
  prepare: (given: Checked<S>, definition: Definition) => MakeKey,
): (definition: Definition) => Recipe {
  return (definition) => {
    const given = checkOptions({ ...schema, from: text }, definition.key, NAME)
    return { makeKey: prepare(given, definition), salt: given.salt as Recipe['salt'] }
  }
}

/** A secret of any length. */
function decoded(secret: LegacySecret, encoding: KeyEncoding): Uint8Array {
  if (encoding === 'utf8') return secret.bytes
  const bytes = decodeText((secret.text ?? printableText(secret.bytes))?.trim(), encoding)
  if (bytes !== undefined) return bytes
  throw invalidArgument(`definition.secret must be ${encoding} text, as ${NAME}.encoding says.`)
}

/** For the recipes that give no IV after the key. */
function requireIv({ cipher, layout, iv }: Definition): void {
  if (cipher.ivLength === 0 || layout.iv || iv !== undefined) return
  throw invalidArgument('The cipher needs an IV. Add an iv field to the layout, or a constant iv.')
}

const salt = optional(data)
const encoding = withDefault(choice('utf8', ...ENCODINGS), 'utf8')
const scryptPart = integer(1, 255)

const SECRET = { encoding, fit: optional(choice('zeros')) }
const HASH = { digest, spelling: optional(choice('hex', 'base64')) }
const EVP = { digest, iterations: withDefault(iterations, 1), salt }
const PBKDF2 = { digest, iterations, salt }
const HKDF = { digest, encoding, info: withDefault(data, ''), salt }
const SCRYPT = {
  salt,
  logN: withDefault(scryptPart, NODE_SCRYPT.logN),
  r: withDefault(scryptPart, NODE_SCRYPT.r),
  p: withDefault(scryptPart, NODE_SCRYPT.p),
}

/** Node's own limit. */
const LONGEST_HKDF_INFO = 1024

const RECIPES: Record<KeyRecipe['from'], (definition: Definition) => Recipe> = {
  secret: recipe(SECRET, ({ encoding, fit }, definition) => {
    requireIv(definition)
    const { keyLength } = definition.cipher
    if (fit) return (secret) => fixedKey(fitted(decoded(secret, encoding), keyLength))
    const hint = ` If the writer filled or cut it to that length, set ${NAME}.fit to 'zeros'.`
    return (secret) => {
      try {
        return fixedKey(secret.key([keyLength], encoding))
      } catch (error) {
        throw invalidArgument((error as Error).message + hint)
      }
    }
  }),

  hash: recipe(HASH, ({ digest, spelling }, definition) => {
    requireIv(definition)
    if (platform.hash(digest).length * (spelling === 'hex' ? 2 : 1) < definition.cipher.keyLength)
      throw invalidArgument(`${NAME}.digest is too short for the cipher's key.`)
    return ({ bytes }) =>
      spelling ? spelledHashKey(bytes, digest, spelling) : hashedKey(bytes, digest)
  }),

  evp: recipe(
    EVP,
    ({ digest, iterations, salt }) =>
      ({ bytes }) =>
        evpKey(bytes, digest, salt, iterations),
  ),

  pbkdf2: recipe(
    PBKDF2,
    ({ digest, iterations, salt }) =>
      ({ bytes }) =>
        pbkdf2Key(bytes, digest, iterations, salt),
  ),

  scrypt: recipe(SCRYPT, ({ logN, r, p, salt }) => {
    const cost = { logN, r, p }
    checkCost(scrypt, cost, HIGHEST_LIMITS, (problem) => invalidArgument(`${NAME}: ${problem}.`))
    return ({ bytes }) => scryptKey(bytes, salt, cost)
  }),

  hkdf: recipe(HKDF, ({ digest, encoding, info, salt }) => {
    if (info.length > LONGEST_HKDF_INFO)
      throw invalidArgument(`${NAME}.info must have at most ${LONGEST_HKDF_INFO} bytes.`)
    return (secret) => hkdfKey(decoded(secret, encoding), digest, info, salt)
  }),
}

/** Checks the recipe at once. The secret may come later. */
export function readKeyRecipe(definition: Definition): Recipe {
  const { key } = definition
  const kinds = Object.keys(RECIPES) as KeyRecipe['from'][]
  const kind = choice(...kinds)((isRecord(key) ? key.from : undefined) as 'hash', `${NAME}.from`)
  return RECIPES[kind](definition)
}
