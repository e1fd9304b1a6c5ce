import { isBytes, readList, readOptions } from '../arguments.js'
import {
  associatedData,
  type Context,
  type ContextParts,
  readContext,
} from '../envelope/context.js'
import { invalidArgument } from '../errors.js'
import { derivePurposeKey } from '../kdf/schedule.js'
import type { KeyringCore } from '../keyring/core.js'
import { coreOf } from '../keyring/keyring.js'
import { liveKeys } from '../keyring/live-keys.js'
import type { HeldSecret } from '../keyring/secret.js'
import type { Keyring } from '../keyring/types.js'
import { checkMessageSize } from '../limits.js'
import { equalBytes, NO_BYTES, uintBytes, utf8 } from '../platform/bytes.js'
import { toBase64Url } from '../platform/encoding.js'
import { platform } from '../platform/index.js'
import { bareVerifier, type LegacySignature } from './crypto-shelf.js'

export interface SignOptions {
  /** What the signature is for, so that it cannot be used for anything else. */
  context?: Context | undefined
}

export interface VerifyOptions extends SignOptions {
  /** Bare HMACs to accept as well. The context does not apply to them. */
  legacy?: readonly LegacySignature[] | undefined
}

export interface SignatureCheck {
  valid: boolean
  /** Of the key that signed, if the signature is valid and names one. */
  keyId: string | undefined
  /** It is valid, but under an old key or in a legacy form. */
  needsResign: boolean
}

const PREFIX = 'evsg1'
const LONGEST_SIGNATURE = 256
const signingKeys = new WeakMap<HeldSecret, Uint8Array>()

function messageOf(data: unknown, { policy }: KeyringCore): Uint8Array {
  const message = typeof data === 'string' && data.isWellFormed() ? utf8(data) : data
  if (!isBytes(message)) throw invalidArgument('data must be well-formed text or a Uint8Array.')
  checkMessageSize(message.length, policy.limits)
  return message
}

function signWith(
  core: KeyringCore,
  secret: HeldSecret,
  id: string,
  message: Uint8Array,
  context: ContextParts,
): string {
  const key =
    signingKeys.get(secret) ??
    core.wipeOnDestroy(derivePurposeKey(secret.material, 'sign', NO_BYTES))
  signingKeys.set(secret, key)
  const label = `${PREFIX}.${id}.`
  const header = utf8(label)
  const bound = associatedData(header, header.length, context)
  return (
    label + toBase64Url(platform.hmac('sha256', key, uintBytes(bound.length, 4), bound, message))
  )
}

/** An HMAC-SHA256 under the keyring's first key, as `evsg1.<key id>.<mac>`. It is safe in a URL. */
export function sign(keyring: Keyring, data: string | Uint8Array, options?: SignOptions): string {
  const core = coreOf(keyring)
  const context = readContext(readOptions(options, ['context']).context)
  const [writer] = liveKeys(core) as [HeldSecret]
  return signWith(core, writer, writer.id ?? '', messageOf(data, core), context)
}

/** Test `valid`: the result itself is always truthy. A signature of any other form is not valid. */
export function verifySignature(
  keyring: Keyring,
  data: string | Uint8Array,
  signature: string,
  options?: VerifyOptions,
): SignatureCheck {
  const core = coreOf(keyring)
  const given = readOptions(options, ['context', 'legacy'])
  const context = readContext(given.context)
  const legacy = readList(given.legacy, 'legacy').map((one, i) => bareVerifier(one, `legacy[${i}]`))
  const message = messageOf(data, core)
  const keys = liveKeys(core)
  if (typeof signature !== 'string') throw invalidArgument('signature must be a string.')
  if (signature.length > LONGEST_SIGNATURE)
    return { valid: false, keyId: undefined, needsResign: false }

  const [prefix, id = ''] = signature.split('.')
  const candidates =
    prefix === PREFIX ? keys.filter((key) => id === '' || (key.id ?? id) === id) : []
  const signer = candidates.find((key) =>
    equalBytes(utf8(signWith(core, key, id, message, context)), utf8(signature)),
  )
  if (signer !== undefined) {
    return {
      valid: true,
      keyId: id || undefined,
      needsResign: signer !== keys[0] || id !== (signer.id ?? ''),
    }
  }
  const valid = legacy.some((verify) => verify(message, signature))
  return { valid, keyId: undefined, needsResign: valid }
}
