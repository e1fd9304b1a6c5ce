// Anything but Argon2id in its current version, as other libraries' password hashes may have.
import * as noble from '@noble/hashes/argon2.js'
import { argon2id, type PasswordKdf } from '../kdf/password-kdfs.js'
import { inThisRealm } from '../platform/bytes.js'
import type { Argon2Cost } from '../platform/index.js'
import { type Argon2Variant, nativeArgon2 } from '../platform/node/kdf.js'
import { argon2Options } from '../platform/portable.js'

const FUNCTIONS = {
  argon2id: [noble.argon2id, noble.argon2idAsync],
  argon2i: [noble.argon2i, noble.argon2iAsync],
  argon2d: [noble.argon2d, noble.argon2dAsync],
} as const

export function argon2(variant: Argon2Variant): PasswordKdf<Argon2Cost> {
  const { type, version, associatedData } = variant
  const [now, later] = FUNCTIONS[type]
  return {
    ...argon2id,
    name: type,
    derive(input, cost) {
      const personalization = inThisRealm(associatedData)
      const options = { ...argon2Options(cost, input.length), version, personalization }
      const args = [inThisRealm(input.password), inThisRealm(input.salt), options] as const
      const portable = { sync: () => now(...args), async: async () => later(...args) }
      return nativeArgon2(input, cost, variant) ?? portable
    },
  }
}
