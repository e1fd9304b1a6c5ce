// How a cipher that some other library used is described, and what it is given.

export interface ForeignCipher {
  /** The same for all its aliases, and in lower case. */
  readonly name: string
  /** The name that it was found by: workerd does not take all the names that it reports. */
  readonly alias: string
  readonly mode: string
  readonly keyLength: number
  /** The usual length, for a mode that allows others. */
  readonly ivLength: number
  readonly blockLength: number
  readonly isAead: boolean
  /** Whether it works on whole blocks, and so is padded. */
  readonly isBlockMode: boolean
}

export interface DecipherInput {
  readonly key: Uint8Array
  readonly iv: Uint8Array
  readonly ciphertext: Uint8Array
  readonly tag?: Uint8Array | undefined
  readonly aad?: Uint8Array | undefined
}
