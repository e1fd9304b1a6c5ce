// Where keysets are kept: the interface, and the store for one that is deployed as text.

import { invalidArgument } from '../../errors.js'
import { unquote } from '../../keyring/door.js'
import { fromBase64, fromUtf8 } from '../../platform/encoding.js'
import type { Place } from '../../stores/store.js'
import type { Scope } from '../document.js'

/** Holds a store's `InDatabase`. Registered, to work across the two builds. */
export const IN_DATABASE = Symbol.for('everseal.store.inDatabase')

/** What `rotate` and the command need to know of a store in a database. */
export interface InDatabase {
  readonly kind: 'sqlStore' | 'mongoStore'
  readonly schema: string | undefined
  readonly table: string
  currentDb(): Promise<unknown>
  /** Undefined for a database of another kind. */
  sameTableIn(db: unknown): Promise<KeysetStore | undefined>
  /** The name of its database, if a URL gives one, and whether that is certainly the one in which `db` has a table. */
  locate(
    db: unknown,
    placeOfTable: () => Promise<Place>,
  ): Promise<{ name: string | undefined; isInside: boolean }>
}

export function inDatabaseOf(store: KeysetStore): InDatabase | undefined {
  return Reflect.get(store, IN_DATABASE)
}

/** Holds the `Clock` of a store that has one. Registered, to work across the two builds. */
export const CLOCK = Symbol.for('everseal.store.clock')

/** Gives milliseconds since 1970. */
export type Clock = (request: StoreRequest) => Promise<number>

/** Tells a store which keyset is meant, and when to give up. */
export interface StoreRequest extends Scope {
  /** Is aborted when the call has taken longer than `timeoutMs`. */
  readonly signal: AbortSignal
}

/**
 * Holds the text of keysets, which shows no secret. Implement it to keep them somewhere that the
 * built-in stores do not reach.
 *
 * Compare names, tenants and texts exactly, including their case, accents and spaces. An error that
 * you throw becomes the `cause` of a KEY_SERVICE_ERROR, which is retryable unless yours has
 * `retryable: false`.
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
   *
   * If it throws, it is called once more with `next` as both texts, to learn whether the first call
   * got through.
   */
  swap?(
    expected: string | undefined,
    next: string,
    request: StoreRequest,
  ): boolean | Promise<boolean>
  /**
   * Returns the ids of all the tenants under a name, including those that were shredded. It must
   * throw rather than leave one out. Without it, nothing can be done to all tenants at once.
   */
  list?(request: Omit<StoreRequest, 'tenant'>): readonly string[] | Promise<readonly string[]>
}

type Text = string | undefined

/**
 * Makes a read-only store from the text of one keyset, or from that text in base64. If you pass a
 * function, it is called at every refresh. Missing text is an error when the keyset is opened.
 *
 * @example
 * const store = textStore(() => process.env.EVERSEAL_KEYSET)
 */
export function textStore(text: Text | (() => Text | Promise<Text>)): KeysetStore {
  return {
    async read() {
      const given = await (typeof text === 'function' ? text() : text)
      if (typeof given !== 'string' || given.trim() === '')
        throw invalidArgument("textStore's text is missing: is its environment variable set?")
      const tidy = unquote(given)
      const bytes = fromBase64(tidy.replace(/\s/g, ''))
      return (bytes && fromUtf8(bytes)) ?? tidy
    },
  }
}
