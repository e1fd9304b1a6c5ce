// Anything but Argon2id in its current version, as other libraries' password hashes may have.
import * as noble from '@noble/hashes/argon2.js'
import { argon2id, type PasswordKdf } from '../kdf/password-kdfs.js'
import type { Argon2Cost } from '../platform/index.js'
import { argon2Options } from '../platform/portable.js'

export interface Argon2Variant {
  readonly type: keyof typeof FUNCTIONS
  readonly version: number
  readonly associatedData: Uint8Array
}

const FUNCTIONS = {
  argon2id: [noble.argon2id, noble.argon2idAsync],
  argon2i: [noble.argon2i, noble.argon2iAsync],
  argon2d: [noble.argon2d, noble.argon2dAsync],
} as const

export function argon2({ type, version, associatedData }: Argon2Variant): PasswordKdf<Argon2Cost> {
  const [sync, async] = FUNCTIONS[type]
  return {
    ...argon2id,
    name: type,
    derive({ password, salt, length }, cost) {
      const options = { ...argon2Options(cost, length), version, personalization: associatedData }
      return {
        sync: () => sync(password, salt, options),
        async: async () => async(password, salt, options),
      }
    },
  }
}
