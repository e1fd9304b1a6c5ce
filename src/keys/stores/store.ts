// Where keysets are kept.
import type { Place } from '../../stores/store.js'
import type { Scope } from '../document.js'

/** Holds a store's `InDatabase`. Registered, to work across the two builds. */
export const IN_DATABASE = Symbol.for('everseal.store.inDatabase')

/** What the command needs to know of a store in a database. */
export interface InDatabase {
  readonly schema: string | undefined
  readonly table: string
  currentDb(): Promise<unknown>
  sameTableIn(db: unknown): KeysetStore
  /** The name of its database, if a URL gives one, and whether that is certainly the one in which `db` has `place`. */
  locate(db: unknown, place: Place): Promise<{ name: string | undefined; isInside: boolean }>
}

/** Tells a store which keyset is meant, and when to give up. */
export interface StoreRequest extends Scope {
  /** Is aborted when the call has taken longer than `timeoutMs`. */
  readonly signal: AbortSignal
}

/**
 * Holds the text of keysets, which shows no secret. Implement it to keep them somewhere that the
 * built-in stores do not reach.
 */
export interface KeysetStore {
  /**
   * Set this to the text's location if other machines may have their own copy, as with a file.
   * `everseal rotate` and `everseal keys destroy` then name it, and ask before they go on.
   */
  readonly localPath?: string | undefined
  /**
   * Returns the keyset's latest text, or `undefined` if there is certainly none. For any other
   * failure it must throw.
   */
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
