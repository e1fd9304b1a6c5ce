// Where keysets are kept.
import type { Scope } from '../document.js'

/** On a store in a database: gives the same table in another. Registered, to work across the two builds. */
export const IN_DATABASE = Symbol.for('everseal.store.inDatabase')

/** `name` and `tenant` say which keyset is meant. */
export interface StoreRequest extends Scope {
  /** Aborted when the call has run out of time. */
  readonly signal: AbortSignal
}

/** Holds the text of keysets. It need not be trusted with secrets, since that text shows none. */
export interface KeysetStore {
  /** Set this if other machines may have their own copy, as of a file. `everseal rotate` then asks first. */
  readonly localPath?: string | undefined
  /** The latest text, or `undefined` if there is certainly none. Any other failure must throw. */
  read(request: StoreRequest): string | undefined | Promise<string | undefined>
  /**
   * Stores `next` only if the text is still `expected`, which is `undefined` for a new keyset, and
   * says whether it did. It must be atomic, and durable once it returns. A read-only store has none.
   */
  swap?(
    expected: string | undefined,
    next: string,
    request: StoreRequest,
  ): boolean | Promise<boolean>
}
