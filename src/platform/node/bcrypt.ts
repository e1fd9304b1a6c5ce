// bcrypt, in native code where that is installed, and otherwise in JavaScript.
import { Buffer } from 'node:buffer'
import type { Step } from '../../task.js'
import type { KdfInput } from '../types.js'
import { loadBcryptJs } from './on-demand/loaders.cjs'
import { loadAddon } from './optional.js'

export type BcryptCost = { logRounds: number }

const DIGITS = './ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789'
const BASE64_DIGITS = 'ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_'

const translate = (text: string, from: string, to: string): string =>
  Array.from(text, (digit) => to[from.indexOf(digit)]).join('')

/** The caller has checked the alphabet. Unused bits are ignored, as old writers left some set. */
export function fromBcrypt64(text: string): Uint8Array {
  return Buffer.from(translate(text, DIGITS, BASE64_DIGITS), 'base64url')
}

export function toBcrypt64(bytes: Uint8Array): string {
  return translate(Buffer.from(bytes).toString('base64url'), BASE64_DIGITS, DIGITS)
}

/** bcrypt reads no more of a password than this. */
export const BCRYPT_KEY_LENGTH = 72

const checksumOf = (hash: string): Uint8Array => fromBcrypt64(hash.slice(-31))

let lastInLine: Promise<unknown> = Promise.resolve()

/** The password is UTF-8, the salt has 16 bytes, and the result 23. */
export function bcrypt({ password, salt }: KdfInput, { logRounds }: BcryptCost): Step<Uint8Array> {
  const addon = loadAddon('@node-rs/bcrypt')
  if (addon !== null) {
    const args = [password.subarray(0, BCRYPT_KEY_LENGTH), logRounds, salt] as const
    return {
      sync: () => checksumOf(addon.hashSync(...args)),
      async: () => addon.hash(...args).then(checksumOf),
    }
  }

  const { hash, hashSync } = loadBcryptJs()
  // It takes only text, so the last character that it reads from must stay whole.
  const text = Buffer.from(password.subarray(0, BCRYPT_KEY_LENGTH + 3)).toString()
  const setting = `$2b$${String(logRounds).padStart(2, '0')}$${toBcrypt64(salt)}`
  return {
    sync: () => checksumOf(hashSync(text, setting)),
    async() {
      // It gives way every 100 ms. Side by side, the pauses of several would add up.
      const hashed = lastInLine.then(() => hash(text, setting))
      lastInLine = Promise.allSettled([hashed]).then(() => {})
      return hashed.then(checksumOf)
    },
  }
}
