// The raw AES keyring of the AWS Encryption SDK: finds a message's data key and unwraps it.
import { type Limits, limitExceeded } from '../../../limits.js'
import { concat, equalBytes, matchesAt, uintBytes } from '../../../platform/bytes.js'
import { bytesToText, decipher } from '../../../platform/node/foreign.js'
import { knownCipher } from '../../engine/options.js'
import { type Header, IV_LENGTH, type KeyEntry, TAG_LENGTH } from './aws-message.js'

/** An entry's info is the key's name, the tag's length in bits, the IV's in bytes, and the IV. */
const LENGTHS = Uint8Array.of(0, 0, 0, TAG_LENGTH * 8, 0, 0, 0, IV_LENGTH)
const AFTER_NAME = LENGTHS.length + IV_LENGTH

export interface RawKeyring {
  readonly key: Uint8Array
  readonly keyNamespace: Uint8Array | undefined
  readonly keyName: Uint8Array | undefined
}

export function isRawAes({ info }: KeyEntry): boolean {
  return info.length >= AFTER_NAME && matchesAt(info, info.length - AFTER_NAME, LENGTHS)
}

function isFor({ keyNamespace, keyName }: RawKeyring, entry: KeyEntry): boolean {
  return (
    isRawAes(entry) &&
    (!keyNamespace || equalBytes(entry.provider, keyNamespace)) &&
    (!keyName || equalBytes(entry.info.subarray(0, -AFTER_NAME), keyName))
  )
}

/** The JavaScript keyring sorts the pairs with localeCompare, whatever order the header has. */
function* contextSpellings({ context, pairs }: Header): Generator<Uint8Array> {
  yield context
  if (pairs.length < 2) return
  const named = pairs.map((pair) => ({ pair, name: bytesToText(pair[0], 'utf8') }))
  // A server with no locale set sorts as English does. Failing that, the writer's may be ours.
  for (const locale of ['en', undefined]) {
    const { compare } = new Intl.Collator(locale)
    const sorted = named.toSorted((a, b) => compare(a.name, b.name))
    const stored = sorted.map(({ pair: [name, value] }) =>
      concat(uintBytes(name.length, 2), name, uintBytes(value.length, 2), value),
    )
    yield concat(uintBytes(pairs.length, 2), ...stored)
  }
}

export function unwrapDataKey(
  header: Header,
  keyring: RawKeyring,
  limits: Limits,
): Uint8Array | undefined {
  const { key } = keyring
  const { keyLength } = header.suite
  const entries = header.keys.filter(
    (entry) => isFor(keyring, entry) && entry.wrapped.length === keyLength + TAG_LENGTH,
  )
  // Each try reads the whole context, so a short header can ask for much work.
  if ((entries.length - 1) * header.context.length > limits.maxMessageBytes)
    throw limitExceeded(limits, 'maxMessageBytes', 'The context, counted once for each key,')

  const cipher = knownCipher(`aes-${key.length * 8}-gcm`)
  for (const aad of contextSpellings(header)) {
    for (const { info, wrapped } of entries) {
      const [ciphertext, tag] = [wrapped.subarray(0, keyLength), wrapped.subarray(keyLength)]
      const dataKey = decipher(cipher, { key, iv: info.subarray(-IV_LENGTH), ciphertext, tag, aad })
      if (dataKey !== undefined) return dataKey
    }
  }
  return undefined
}
