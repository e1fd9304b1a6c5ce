import { unbundledRequire } from './unbundled.js'

type PasswordHashArguments = [
  output: Uint8Array,
  password: Uint8Array,
  salt: Uint8Array,
  passes: number,
  memoryBytes: number,
  algorithm: number,
]

/** The part of sodium-native that we call. Its functions throw on failure. */
interface Sodium {
  crypto_aead_chacha20poly1305_ietf_encrypt(
    sealed: Uint8Array,
    plain: Uint8Array,
    aad: Uint8Array,
    unused: null,
    nonce: Uint8Array,
    key: Uint8Array,
  ): number
  crypto_aead_chacha20poly1305_ietf_decrypt(
    plain: Uint8Array,
    unused: null,
    sealed: Uint8Array,
    aad: Uint8Array,
    nonce: Uint8Array,
    key: Uint8Array,
  ): number
  crypto_pwhash(...args: PasswordHashArguments): void
  crypto_pwhash_async(...args: PasswordHashArguments): Promise<void>
  readonly crypto_pwhash_ALG_ARGON2ID13: number
  readonly crypto_pwhash_SALTBYTES: number
  readonly crypto_pwhash_BYTES_MIN: number
}

let loaded: Sodium | null | undefined

/** libsodium, loaded on first use, or null where it is missing or switched off. */
export function loadSodium(): Sodium | null {
  if (loaded !== undefined) return loaded
  try {
    // Its async calls go straight to libuv, which crashes runtimes that only imitate Node.
    const isUsable =
      !process.versions.deno && !process.versions.bun && !process.env.EVERSEAL_NO_SODIUM
    loaded = isUsable ? (unbundledRequire()('sodium-native') as Sodium) : null
  } catch {
    loaded = null
  }
  return loaded
}
