// What protects a keyset's document key.

export interface WrapRequest {
  /** Names the keyset, for a service that can bind it and log it. Unwrapping gets the same one. */
  readonly context: Readonly<Record<string, string>>
  /** Aborted when the call has run out of time. */
  readonly signal: AbortSignal
}

export interface UnwrapRequest extends WrapRequest {
  /** Whether the result will be held to a fingerprint that the application trusts. */
  readonly isPinned: boolean
}

/**
 * Encrypts and decrypts 64 bytes, usually by asking a key service. To say that trying again will
 * not help, throw an error with `retryable: false`.
 */
export interface Wrapper {
  /** Stored beside the wrapping, so that it is given back to the same wrapper. It is no secret. */
  readonly id: string
  /** Set this if anyone can wrap, as to a public key. It then opens a keyset only against a pinned fingerprint. */
  readonly forgeable?: boolean | undefined
  wrap(key: Uint8Array, request: WrapRequest): Uint8Array | Promise<Uint8Array>
  /**
   * `wrapped` comes from the store, so it must never choose the key or the address that is used.
   * It is left out where only the public half of a key is at hand.
   */
  unwrap?:
    | ((wrapped: Uint8Array, request: UnwrapRequest) => Uint8Array | Promise<Uint8Array>)
    | undefined
}

/** For a service that takes associated data as bytes. */
export function contextText(context: WrapRequest['context']): string {
  return JSON.stringify(Object.entries(context).sort(([a], [b]) => (a < b ? -1 : 1)))
}
