// What protects a keyset's document key.

/** What a wrapper is told when it wraps. */
export interface WrapRequest {
  /**
   * Identifies the keyset. Pass it on if your service can authenticate it. `unwrap` gets the same
   * context.
   */
  readonly context: Readonly<Record<string, string>>
  /** Is aborted when the call has taken longer than `timeoutMs`. */
  readonly signal: AbortSignal
}

/** What a wrapper is told when it unwraps. */
export interface UnwrapRequest extends WrapRequest {
  /** Whether the result will be checked against a fingerprint that the application trusts. */
  readonly isPinned: boolean
}

/**
 * Encrypts (wraps) and decrypts the 64 bytes that open a keyset, usually by asking a key service.
 * An error of your own that it throws becomes the `cause` of a KEY_SERVICE_ERROR. To say that
 * trying again will not help, give that error `retryable: false`.
 */
export interface Wrapper {
  /**
   * The wrapper's name, by which a keyset gives each wrapped key back to the right wrapper. It is
   * not secret.
   */
  readonly id: string
  /**
   * Set this if anyone can wrap, as with a public key. The wrapper then opens a keyset only if the
   * application gives its `fingerprint`.
   */
  readonly forgeable?: boolean | undefined
  /** Encrypts `key`, and returns up to 6,144 bytes to store in the keyset. */
  wrap(key: Uint8Array, request: WrapRequest): Uint8Array | Promise<Uint8Array>
  /**
   * Decrypts what `wrap` returned. `wrapped` comes from the store, so never let it choose the key
   * or the address that is used. Leave this method out if you have only a public key.
   */
  unwrap?:
    | ((wrapped: Uint8Array, request: UnwrapRequest) => Uint8Array | Promise<Uint8Array>)
    | undefined
}

/** For a service that takes associated data as bytes. */
export function contextText(context: WrapRequest['context']): string {
  return JSON.stringify(Object.entries(context).sort(([a], [b]) => (a < b ? -1 : 1)))
}
