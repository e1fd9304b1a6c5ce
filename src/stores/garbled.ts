// Tells UTF-8 that was put into a one-byte character set, as by an application that declares latin1.
import { isUtf8 } from 'node:buffer'

const FIRST_HIGH_BYTE = 0x80

export const HIGH_BYTES = Uint8Array.from({ length: 0x80 }, (_, i) => FIRST_HIGH_BYTE + i)

/** `characters` is what the server makes of `bytes`. Real text in such a set is almost never valid UTF-8. */
export function garbleTest(characters: string, bytes: Uint8Array): (text: string) => boolean {
  const byteOf = new Map(Array.from(characters, (character, i) => [character, bytes[i]]))
  return (text) => {
    const stored = Uint8Array.from(text, (character) => {
      const code = character.charCodeAt(0)
      return code < FIRST_HIGH_BYTE ? code : (byteOf.get(character) ?? 0xff)
    })
    const isGarbled = stored.some((byte) => byte >= FIRST_HIGH_BYTE) && isUtf8(stored)
    stored.fill(0)
    return isGarbled
  }
}
