// Jest's jsdom has neither TextEncoder nor TextDecoder. There the URI functions stand in, as they
// escape text as strict UTF-8.

const encoder = typeof TextEncoder === 'function' ? new TextEncoder() : undefined
const decoder =
  typeof TextDecoder === 'function'
    ? new TextDecoder('utf-8', { fatal: true, ignoreBOM: true })
    : undefined

/** A lone surrogate becomes U+FFFD. */
export function utf8(text: string): Uint8Array {
  if (encoder !== undefined) return encoder.encode(text)
  const oneCharacterPerByte = encodeURIComponent(text.toWellFormed()).replace(/%../g, (escaped) =>
    String.fromCharCode(Number.parseInt(escaped.slice(1), 16)),
  )
  return Uint8Array.from(oneCharacterPerByte, (character) => character.charCodeAt(0))
}

/** Returns the number of bytes written. The caller has made room. */
export function encodeUtf8Into(text: string, target: Uint8Array): number {
  if (encoder !== undefined) return encoder.encodeInto(text, target).written
  const bytes = utf8(text)
  target.set(bytes)
  return bytes.fill(0).length
}

/** Keeps a leading BOM, and throws for invalid UTF-8. */
export function decodeUtf8(bytes: Uint8Array): string {
  if (decoder !== undefined) return decoder.decode(bytes)
  const escaped = Array.from(bytes, (byte) => `%${byte.toString(16).padStart(2, '0')}`)
  return decodeURIComponent(escaped.join(''))
}
