// Text as editors and shells save it.
import { matchesAt } from '../platform/bytes.js'
import { fromUtf8 } from '../platform/encoding.js'

/** PowerShell writes UTF-16. Without a BOM, it shows as ASCII with every other byte zero. */
function utf16Order(bytes: Uint8Array): 'utf-16le' | 'utf-16be' | undefined {
  const [a, b, c, d] = bytes
  if (matchesAt(bytes, 0, Uint8Array.of(0xff, 0xfe)) || (a && b === 0 && c && d === 0))
    return 'utf-16le'
  if (matchesAt(bytes, 0, Uint8Array.of(0xfe, 0xff)) || (a === 0 && b && c === 0 && d))
    return 'utf-16be'
  return undefined
}

export function decodeUtf16(bytes: Uint8Array): string | undefined {
  const order = utf16Order(bytes)
  try {
    const text = order && new TextDecoder(order, { fatal: true }).decode(bytes)
    return text?.includes('\0') ? undefined : text
  } catch {
    return undefined
  }
}

/** UTF-8 or UTF-16, without its BOM. Undefined for any other encoding, which could only be guessed. */
export function decodeSavedText(bytes: Uint8Array): string | undefined {
  let text = decodeUtf16(bytes) ?? fromUtf8(bytes)
  while (text?.startsWith('\ufeff')) text = text.slice(1)
  return text?.includes('\0') ? undefined : text
}

/** The same, but of a legacy code page it gives the ASCII, with U+FFFD for every other byte. */
export function decodeAsciiOf(bytes: Uint8Array): string | undefined {
  const text = decodeSavedText(bytes)
  if (text !== undefined || bytes.includes(0)) return text
  const unmarked = Buffer.from(bytes)
    .toString('latin1')
    .replace(/^\xef\xbb\xbf/, '')
  return unmarked.replace(/[\x80-\xff]/g, '\ufffd')
}

export function splitLines(text: string): string[] {
  return text.split(/\r*\n|\r/)
}
