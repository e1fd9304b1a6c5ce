// Just enough DER to take a structure apart. It trusts no length.
import { concat, matchesAt, readUint, uintBytes } from './bytes.js'

export const INTEGER = 0x02
export const BIT_STRING = 0x03
export const OCTET_STRING = 0x04
export const SEQUENCE = 0x30

/** The AlgorithmIdentifier of rsaEncryption. */
export const RSA_ENCRYPTION = Uint8Array.of(48, 13, 6, 9, 42, 134, 72, 134, 247, 13, 1, 1, 1, 5, 0)
export const VERSION_ZERO = Uint8Array.of(INTEGER, 1, 0)

interface Element {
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

/** The content of a PKCS#1 key, which SPKI and PKCS#8 wrap. `label` is that of its PEM form. */
export function unwrapRsaKey(label: string, der: Uint8Array | undefined): Uint8Array | undefined {
  let content = readElement(der, SEQUENCE)?.content
  if (label.startsWith('RSA ')) return content
  if (label === 'PRIVATE KEY') content = content?.subarray(VERSION_ZERO.length)
  if (content === undefined || !matchesAt(content, 0, RSA_ENCRYPTION)) return undefined
  const wrapped = content.subarray(RSA_ENCRYPTION.length)
  const inner =
    readElement(wrapped, OCTET_STRING)?.content ??
    readElement(wrapped, BIT_STRING)?.content.subarray(1)
  return readElement(inner, SEQUENCE)?.content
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
