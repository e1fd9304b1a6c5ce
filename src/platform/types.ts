// What the rest of the library needs from a runtime.
import type { Step } from '../task.js'

/** `output` may start at the same address as `input`, to work in place. They differ by the tag. */
export type AeadCall<Result> = (
  key: Uint8Array,
  nonce: Uint8Array,
  aad: Uint8Array,
  input: Uint8Array,
  output: Uint8Array,
) => Result

/** A message that lies in a workspace, followed by room for its tag, and its AAD at the start of another. */
export interface Message {
  readonly space: Workspace
  readonly nonceStart: number
  readonly bodyStart: number
  /** Of the plaintext. */
  readonly length: number
  /** Where the tag ends. */
  readonly end: number
  readonly aad: Workspace
  readonly aadLength: number
}

/** Says whether it succeeded. Undefined, with nothing done, for a message that it does not take. */
export type DirectCall = (
  direction: 'seal' | 'open',
  key: Uint8Array,
  message: Message,
) => boolean | undefined

export interface Aead {
  /** A quicker way, for messages in `cipherMemory`. */
  readonly direct?: DirectCall
  readonly seal: AeadCall<void>
  /** Returns false for a wrong tag, and then leaves no plaintext in the output. */
  readonly open: AeadCall<boolean>
  /**
   * The same, where the runtime has a better form for async calls. It takes in the key, the nonce and
   * the AAD at once. The input and the output must stay untouched until it has finished.
   */
  readonly background?: {
    readonly seal: AeadCall<Promise<void>>
    readonly open: AeadCall<Promise<boolean>>
  }
}

export type AeadMode = 'gcm' | 'ccm' | 'ocb' | 'chacha20-poly1305'
/** Envelopes use only SHA-256. The rest are for other libraries' formats. */
export type Digest = 'md5' | 'ripemd160' | 'sha1' | `sha${'' | '3-'}${224 | 256 | 384 | 512}`

export type Pbkdf2Cost = {
  /** The number of PBKDF2 iterations. The default is 600,000. */
  iterations: number
}
export type ScryptCost = {
  /** Sets scrypt's N to 2 to this power. Each step doubles time and memory. The default is 17. */
  logN: number
  /** The block size of scrypt. The default is 8. */
  r: number
  /** The parallelism of scrypt. The default is 1. */
  p: number
}
export type Argon2Cost = {
  /** The memory that Argon2 uses, in KiB. The default is 65,536. */
  memoryKiB: number
  /** How many times Argon2 passes over its memory. The default is 3. */
  passes: number
  /** The parallelism of Argon2. The default is 1. */
  lanes: number
}

export interface Kem {
  getPublicKey(seed: Uint8Array): Uint8Array
  encapsulate(publicKey: Uint8Array): { cipherText: Uint8Array; sharedSecret: Uint8Array }
  decapsulate(cipherText: Uint8Array, seed: Uint8Array): Uint8Array
}

/** For OAEP with SHA-256. */
export interface RsaKey {
  readonly isPrivate: boolean
  /** Without a leading zero. */
  readonly modulus: Uint8Array
  readonly exponent: Uint8Array
  /** Undefined where the key's numbers are not those of a key. */
  wrap(root: Uint8Array): Step<Uint8Array | undefined>
  /** Undefined where the decoding fails. */
  unwrap(wrapped: Uint8Array): Step<Uint8Array | undefined>
}

export interface KdfInput {
  readonly password: Uint8Array
  readonly salt: Uint8Array
  readonly length: number
}

/** Bytes, with the runtime's fastest ways to move text in and out of them. */
export interface Workspace {
  readonly bytes: Uint8Array
  /** Where it begins in the cipher's own memory, if it is there. */
  readonly address?: number | undefined
  view(start: number, end: number): Uint8Array
  /** Returns the number of bytes written. The caller has made room. */
  writeUtf8(text: string, start: number): number
  /** Keeps a leading BOM. Returns undefined for invalid UTF-8. */
  readUtf8(start: number, end: number): string | undefined
  /**
   * Decodes unpadded base64 of either alphabet to the start, ignoring trailing bits. Returns false
   * if the text holds any other character.
   */
  writeBase64(text: string): boolean
  /** Returns false unless the text is whole bytes of hex. */
  writeHex(text: string): boolean
  readBase64Url(start: number, end: number): string
  readHex(start: number, end: number): string
}

/** What runs an algorithm. `native` is an optional package, and `WebAssembly` is libsodium. */
export type BackEnd = 'node:crypto' | 'native' | 'WebAssembly' | 'WebCrypto' | 'JavaScript'

/** Which implementation runs each algorithm. */
export interface BackEnds {
  /** What runs ChaCha20-Poly1305 for short values. Long ones use node:crypto where it exists. */
  chacha20Poly1305: BackEnd
  /** What runs AES-GCM. Where this is `WebCrypto`, sync calls use JavaScript. */
  aesGcm: BackEnd
  /** What runs AES-SIV, the deterministic cipher. */
  aesSiv: BackEnd
  /** What runs Argon2id when its cost has one lane. */
  argon2id: BackEnd
}

export interface Platform {
  wrap(bytes: Uint8Array): Workspace
  utf8Length(text: string): number
  fillRandom(bytes: Uint8Array): void

  hash(digest: Digest, ...parts: Uint8Array[]): Uint8Array
  /** The key schedule's hash, which has a quicker way. */
  sha256(data: Uint8Array): Uint8Array
  hmac(digest: Digest, key: Uint8Array, ...parts: Uint8Array[]): Uint8Array
  /** It returns a plain array, and never a Buffer. */
  hkdfSha256(secret: Uint8Array, salt: Uint8Array, info: Uint8Array, length: number): Uint8Array

  pbkdf2(input: KdfInput, cost: Pbkdf2Cost, digest: Digest): Step<Uint8Array>
  scrypt(input: KdfInput, cost: ScryptCost): Step<Uint8Array>
  /** Argon2id, in its current version. */
  argon2(input: KdfInput, cost: Argon2Cost): Step<Uint8Array>
  /** How many async derivations can usefully run side by side. */
  parallelism(): number

  aead(mode: AeadMode, keyLength: number, tagLength: number): Aead
  /** With one associated string. */
  readonly aesSiv: Aead
  /** Memory in which an `Aead`'s `direct` form can work. Undefined while there is none. */
  cipherMemory(length: number): Workspace | undefined
  /** It loads them, to find out. */
  backEnds(): BackEnds
  aesCtr(key: Uint8Array, counter: Uint8Array, data: Uint8Array): Uint8Array

  /** Loads it on first use. */
  cbor(): Pick<typeof import('cbor-x/index-no-eval'), 'Decoder' | 'Encoder' | 'Tag'>
  /** Loads it on first use. */
  readonly xWing: Step<Kem>
  /** From PEM or a `KeyObject`. Undefined for anything but an RSA key that `passphrase` unlocks. */
  rsaKey(source: unknown, passphrase?: string): RsaKey | undefined
}

export interface Timer {
  unref?(): void
}
