// A store for unit tests, whose keys are gone when the process ends.
import { readFlag, readList, readOptions } from '../../arguments.js'
import { isKeyId } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { generateKey } from '../../keyring/door.js'
import { create } from '../changes.js'
import { FILL, type Fill } from '../loaded.js'
import { readText } from '../stored.js'
import type { KeysetStore, StoreRequest } from './store.js'

/** The options of `memoryStore`. */
export interface MemoryStoreOptions {
  /** The ids of the index keys that your declaration names. A keyset that the store makes gets them. */
  indexKeyIds?: readonly string[] | undefined
  /**
   * Says that nothing which this process encrypts has to be read after it ends. The store needs
   * this unless Vitest, Jest or `node --test` has started the process.
   */
  throwaway?: boolean | undefined
}

/** The command sets this on `globalThis`. Registered, since the config may load the other build. */
export const IN_COMMAND = Symbol.for('everseal.command')

/** NODE_ENV is not among them: servers that keep real data run with every value of it. */
const SET_BY_TEST_RUNNERS = ['VITEST', 'JEST_WORKER_ID', 'NODE_TEST_CONTEXT']

function checkNothingIsKept(isThrowaway: boolean): void {
  const problem = 'The keys in a memoryStore are gone when the process ends'
  // A test may start the command, which then inherits its variables.
  if (IN_COMMAND in globalThis)
    throw invalidArgument(
      `${problem}, so the command refuses it. Use fileStore, sqlStore or mongoStore.`,
    )
  if (isThrowaway || SET_BY_TEST_RUNNERS.some((name) => globalThis.process?.env?.[name])) return
  throw invalidArgument(
    `${problem}, and this process does not look like a test. If it is one, pass { throwaway: true }.`,
  )
}

/**
 * Keeps keysets in memory, for unit tests. If you open a keyset that it lacks, it makes one with new
 * keys. Tenants must be created, as in any store.
 *
 * For fixed keys, call `createKeyset` before anything opens the keyset.
 *
 * @throws INVALID_ARGUMENT outside a test, or in the command, since its keys cannot be got back.
 * @example
 * const keyset = await openKeyset({ store: memoryStore(), wrappers: [keyWrapper(generateKey())] })
 */
export function memoryStore(
  options?: MemoryStoreOptions,
): KeysetStore & { list(request: Omit<StoreRequest, 'tenant'>): readonly string[] } {
  const given = readOptions(options, ['indexKeyIds', 'throwaway'])
  const indexKeyIds = readList(given.indexKeyIds, 'indexKeyIds') as string[]
  if (!indexKeyIds.every(isKeyId))
    throw invalidArgument('indexKeyIds must list the ids of index keys. Never pass a key itself.')
  checkNothingIsKept(readFlag(given.throwaway, 'throwaway'))
  const byName = new Map<string | undefined, Map<string | undefined, string>>()

  const fill: Fill = (keyset) => {
    const indexKeys = [...new Set(indexKeyIds)].map((id) => generateKey({ id }))
    return create(keyset, indexKeys.length > 0 ? { indexKeys } : {}).catch(async (error) => {
      // Another keyset on this store may have been first.
      if ((await readText(keyset.source)) === undefined) throw error
    })
  }
  const store: ReturnType<typeof memoryStore> = {
    read: async ({ name, tenant }) => byName.get(name)?.get(tenant),
    async swap(expected, next, { name, tenant, signal }) {
      signal.throwIfAborted()
      const texts = byName.get(name) ?? new Map<string | undefined, string>()
      if (texts.get(tenant) !== expected) return false
      byName.set(name, texts.set(tenant, next))
      return true
    },
    list: ({ name }) => [...(byName.get(name)?.keys() ?? [])].filter((id) => id !== undefined),
  }
  // Hidden, so that a lasting store which is spread from this one never makes a keyset unasked.
  return Object.defineProperty(store, FILL, { value: fill })
}
