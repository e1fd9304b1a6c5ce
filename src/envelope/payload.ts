// Between a caller's value and the bytes that are encrypted.
import { isBytes } from '../arguments.js'
import { invalidArgument, malformed } from '../errors.js'
import { checkStringLength, type Limits } from '../limits.js'
import { copyOf } from '../platform/bytes.js'
import { platform, type Workspace } from '../platform/index.js'
import { decodeCbor } from './cbor/decode.js'
import { encodeCbor } from './cbor/encode.js'
import type { PayloadType } from './format.js'

export interface Payload {
  readonly type: PayloadType
  /** Text stays a string until it is written where it will be encrypted. */
  readonly data: string | Uint8Array
  /** In bytes. */
  readonly length: number
  /** Whether `data` is our own copy, to wipe after use, and not the caller's. */
  readonly owned: boolean
}

export function toPayload(value: unknown, limits: Limits): Payload {
  if (typeof value === 'string') {
    if (!value.isWellFormed()) {
      throw invalidArgument('value has a lone surrogate. Use toWellFormed(), or encrypt bytes.')
    }
    const length = platform.utf8Length(value)
    checkStringLength(length)
    return { type: 'text', data: value, length, owned: false }
  }
  if (isBytes(value)) return { type: 'bytes', data: value, length: value.length, owned: false }
  if (value === undefined) throw invalidArgument('value is undefined. Pass null for "no value".')
  return ownedPayload('value', encodeCbor(value, 'value', limits))
}

function ownedPayload(type: PayloadType, data: Uint8Array): Payload {
  return { type, data, length: data.length, owned: true }
}

/** A payload that the caller can no longer change. */
export function capturePayload(payload: Payload): Payload {
  const { type, data, owned } = payload
  return typeof data === 'string' || owned ? payload : ownedPayload(type, copyOf(data))
}

export function wipePayload({ data, owned }: Payload): void {
  if (owned && typeof data !== 'string') data.fill(0)
}

/** Reads verified plaintext, which is wiped afterwards: the result must not be a view of it. */
export type PayloadReader<T> = (
  type: PayloadType,
  space: Workspace,
  start: number,
  end: number,
  limits: Limits,
) => T

export const readValue: PayloadReader<unknown> = (type, space, start, end, limits) => {
  if (type === 'bytes') return copyOf(space.view(start, end))
  if (type === 'value') return decodeCbor(space.view(start, end), limits)
  checkStringLength(end - start)
  const text = space.readUtf8(start, end)
  if (text === undefined) throw malformed('its text is not UTF-8')
  return text
}

/** Keeps the bytes as they are, for encrypting again, once they have proved readable. */
export const readPayload: PayloadReader<Payload> = (type, space, start, end, limits) => {
  const payload = ownedPayload(type, copyOf(space.view(start, end)))
  if (type !== 'bytes') readValue(type, space, start, end, limits)
  return payload
}
