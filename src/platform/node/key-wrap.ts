// AES key wrap (RFC 3394), for legacy readers.
import { createDecipheriv } from 'node:crypto'
import { EversealError } from '../../errors.js'
import { concat } from '../bytes.js'

const CHECK_BYTE = 0xa6

function start(key: Uint8Array): ReturnType<typeof createDecipheriv> {
  const name = `id-aes${key.length * 8}-wrap`
  try {
    return createDecipheriv(name, key, new Uint8Array(8).fill(CHECK_BYTE))
  } catch (cause) {
    throw new EversealError('UNSUPPORTED', `This runtime has no ${name}. Use Node.`, { cause })
  }
}

/** `key` has 16, 24 or 32 bytes. Undefined if it is the wrong one. */
export function unwrapKey(key: Uint8Array, wrapped: Uint8Array): Uint8Array | undefined {
  const state = start(key)
  let head: Uint8Array | undefined
  try {
    head = state.update(wrapped)
    return concat(head, state.final())
  } catch {
    return undefined
  } finally {
    head?.fill(0)
  }
}
