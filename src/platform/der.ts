// Just enough DER to take a structure apart. It trusts no length.
import { concat, readUint, uintBytes } from './bytes.js'

export const INTEGER = 0x02
export const BIT_STRING = 0x03
export const OCTET_STRING = 0x04
export const SEQUENCE = 0x30

export interface Element {
  /** As stated. The content is shorter if the bytes were cut. */
  readonly length: number
  readonly content: Uint8Array
  readonly rest: Uint8Array
}

export function readElement(bytes: Uint8Array | undefined, tag: number): Element | undefined {
  const first = bytes?.[1]
  if (bytes?.[0] !== tag || first === undefined) return undefined
  const lengthSize = first < 0x80 ? 0 : first - 0x80
  const start = 2 + lengthSize
  if (lengthSize > 4 || start > bytes.length) return undefined
  const length = first < 0x80 ? first : readUint(bytes, 2, lengthSize)
  return {
    length,
    content: bytes.subarray(start, start + length),
    rest: bytes.subarray(start + length),
  }
}

/** The two numbers at the start of a PKCS#1 key, and the bytes that they take up. */
export function readRsaNumbers(
  bytes: Uint8Array | undefined,
): { modulus: Uint8Array; exponent: Uint8Array; encoded: Uint8Array } | undefined {
  const n = readElement(bytes, INTEGER)
  const e = readElement(n?.rest, INTEGER)
  if (!bytes || !n || !e) return undefined
  return {
    modulus: n.content.subarray(n.content[0] === 0 ? 1 : 0),
    exponent: e.content,
    encoded: bytes.subarray(0, bytes.length - e.rest.length),
  }
}

/** For content of 256 to 65,535 bytes, as every RSA key that we take has. */
export function writeElement(tag: number, ...parts: Uint8Array[]): Uint8Array {
  const content = concat(...parts)
  return concat(Uint8Array.of(tag, 0x82), uintBytes(content.length, 2), content)
}
