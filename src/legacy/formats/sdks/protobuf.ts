// Just enough of protocol buffers to read a Tink keyset. It trusts no length.
import { NO_BYTES } from '../../../platform/bytes.js'

const VARINT = 0
const DELIMITED = 2
const LONGEST_VARINT = 10

/** A field that is absent reads as zero or as empty, which is how writers store those. */
export interface Proto {
  uint(field: number): number
  bytes(field: number): Uint8Array
  repeated(field: number): Uint8Array[]
}

/** Undefined unless the bytes are a whole message of integers and delimited fields. */
export function readProto(bytes: Uint8Array): Proto | undefined {
  let offset = 0
  function varint(): number | undefined {
    let value = 0
    for (let i = 0; i < LONGEST_VARINT && offset < bytes.length; i++) {
      const byte = bytes[offset++] as number
      // Only the low 32 bits count: some writers extend a key id's top bit as a sign.
      if (i < 5) value |= (byte & 0x7f) << (7 * i)
      if (byte < 0x80) return value >>> 0
    }
    return undefined
  }

  const integers = new Map<number, number>()
  const delimited: { field: number; content: Uint8Array }[] = []
  while (offset < bytes.length) {
    const [key, value] = [varint(), varint()]
    if (key === undefined || value === undefined) return undefined
    const [field, wireType] = [key >>> 3, key & 7]
    if (wireType === VARINT) integers.set(field, value)
    else if (wireType === DELIMITED && value <= bytes.length - offset) {
      delimited.push({ field, content: bytes.subarray(offset, offset + value) })
      offset += value
    } else return undefined
  }

  const repeated = (wanted: number): Uint8Array[] =>
    delimited.filter(({ field }) => field === wanted).map(({ content }) => content)
  return {
    uint: (field) => integers.get(field) ?? 0,
    bytes: (field) => repeated(field).at(-1) ?? NO_BYTES,
    repeated,
  }
}
