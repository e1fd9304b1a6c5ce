// Strict UTF-8, base64 and hex. Node's own decoders skip what they don't understand.
import { allocate, platform, type Workspace } from './index.js'

/** Returns undefined for invalid UTF-8. */
export function fromUtf8(bytes: Uint8Array): string | undefined {
  return platform.wrap(bytes).readUtf8(0, bytes.length)
}

export function toBase64Url(bytes: Uint8Array): string {
  return platform.wrap(bytes).readBase64Url(0, bytes.length)
}

export function toHex(bytes: Uint8Array): string {
  return platform.wrap(bytes).readHex(0, bytes.length)
}

export function base64Length(byteLength: number): number {
  return Math.ceil((byteLength * 4) / 3)
}

export function decodedBase64Length(text: { length: number }): number {
  return Math.floor((text.length * 3) / 4)
}

/** By length modulo 4, the last characters that leave the unused bits zero. */
const CLEAN_ENDINGS = [undefined, '', 'AQgw', 'AEIMQUYcgkosw048']

/** Decodes unpadded base64 of either alphabet into `target`, or returns false. */
export function decodeBase64Into(target: Workspace, text: string): boolean {
  const endings = CLEAN_ENDINGS[text.length % 4]
  if (endings !== undefined && !endings.includes(text.charAt(text.length - 1))) return false
  return target.writeBase64(text)
}

/** Takes either alphabet, with correct padding or none. */
export function fromBase64(text: string): Uint8Array | undefined {
  let end = text.length
  if (end % 4 === 0 && text.endsWith('=')) end -= text.endsWith('==') ? 2 : 1
  const unpadded = text.slice(0, end)
  const target = allocate(decodedBase64Length(unpadded))
  return decodeBase64Into(target, unpadded) ? target.view(0, target.bytes.length) : undefined
}

export function fromHex(text: string): Uint8Array | undefined {
  const target = allocate(Math.floor(text.length / 2))
  return target.writeHex(text) ? target.view(0, target.bytes.length) : undefined
}
