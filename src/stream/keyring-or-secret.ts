import { isRecord } from '../arguments.js'
import type { KeyringCore } from '../keyring/core.js'
import { coreOf, createKeyring } from '../keyring/keyring.js'
import type { Secret } from '../keyring/secret.js'
import type { Keyring } from '../keyring/types.js'

/** A keyring, or one secret that stands for a keyring of it. */
export type KeyringOrSecret = Keyring | Secret

export function coreFrom(given: KeyringOrSecret): KeyringCore {
  const isKeyringLike = isRecord(given) && 'encrypt' in given
  return coreOf(isKeyringLike ? given : createKeyring({ keys: [given as Secret] }))
}
