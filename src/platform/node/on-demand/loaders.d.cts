import type { Noble } from '../../portable.js'
import type { Kem } from '../../types.js'

export function loadBcryptJs(): typeof import('bcryptjs')

export function loadCbor(): typeof import('cbor-x/index-no-eval')

export function loadLibsodium(): {
  base64: string
  names: Record<
    | 'random'
    | 'memory'
    | 'init'
    | 'malloc'
    | 'seal'
    | 'open'
    | 'sha256'
    | 'extract'
    | 'expand'
    | 'argon2',
    string
  >
}

export function loadNoble(): Noble &
  Pick<typeof import('@noble/ciphers/chacha.js'), 'xchacha20' | 'xchacha20poly1305'> &
  Pick<typeof import('@noble/ciphers/salsa.js'), 'xsalsa20poly1305'> &
  Pick<typeof import('@noble/hashes/blake2.js'), 'blake2b'>

export function loadXWing(): Kem
