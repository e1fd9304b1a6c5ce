// Keysets in a database of any kind. The code that speaks to one is loaded at the first call.
import { invalidArgument } from '../../errors.js'
import type { Place, TableName } from '../../stores/store.js'
import type { Scope } from '../document.js'
import { ageOf, type Moment, now } from '../service.js'
import {
  CLOCK,
  type Clock,
  IN_DATABASE,
  type InDatabase,
  type KeysetStore,
  type StoreRequest,
} from './store.js'

/** The table or collection of keysets, on a connection. */
export interface Keysets {
  /** What a standby holds may be of any age, and would pass for a successful refresh. */
  checkNotStandby(): Promise<void>
  /** The server's time comes with it, if that costs nothing. */
  read(scope: Scope): Promise<{ text: string | undefined; time: number | undefined }>
  tenants(name?: string): Promise<string[]>
  now(): Promise<number>
  swap(expected: string | undefined, next: string, request: StoreRequest): Promise<boolean>
}

export interface Call {
  readonly db: unknown
  readonly table: TableName
  readonly action: 'read' | 'written'
  readonly signal: AbortSignal
}

interface Engine {
  isOfKind(db: unknown): boolean
  withKeysets<T>(call: Call, work: (keysets: Keysets) => Promise<T>): Promise<T>
  /** As `InDatabase.locate`, for the keysets that `db` holds in `table`. */
  locate(
    db: unknown,
    table: TableName,
    other: unknown,
    placeOfTable: () => Promise<Place>,
  ): ReturnType<InDatabase['locate']>
}

interface Settings {
  readonly kind: InDatabase['kind']
  readonly table: TableName
  readonly allowReplica: boolean
  load(): Promise<Engine>
}

const TIME_KEEPS_MS = 1000

/** `db` may be a function that gives it. */
export function databaseStore(db: unknown, settings: Settings): KeysetStore {
  const { kind, table, allowReplica, load } = settings
  const current = async (): Promise<unknown> => (typeof db === 'function' ? db() : db)

  async function use<T>(
    action: 'read' | 'written',
    { signal }: Pick<StoreRequest, 'signal'>,
    work: (keysets: Keysets) => Promise<T>,
  ): Promise<T> {
    const connection = await current()
    if (!connection)
      throw invalidArgument(`${kind}'s db is missing: is its environment variable set?`)
    const { withKeysets } = await load()
    return withKeysets({ db: connection, table, action, signal }, work)
  }

  let lastTime: { time: number; at: Moment } | undefined
  const store: KeysetStore = {
    read: (request) =>
      use('read', request, async (keysets) => {
        if (!allowReplica) await keysets.checkNotStandby()
        const { text, time } = await keysets.read(request)
        lastTime = time === undefined ? undefined : { time, at: now() }
        return text
      }),
    swap: (expected, next, request) =>
      use('written', request, (keysets) => keysets.swap(expected, next, request)),
    list: (request) =>
      use('read', request, async (keysets) => {
        if (!allowReplica) await keysets.checkNotStandby()
        return keysets.tenants(request.name)
      }),
  }
  const value: InDatabase = {
    ...table,
    kind,
    currentDb: current,
    sameTableIn: async (other) =>
      (await load()).isOfKind(other) ? databaseStore(other, settings) : undefined,
    locate: async (other, placeOfTable) =>
      (await load()).locate(await current(), table, other, placeOfTable),
  }
  // A change has just read the keyset, so it seldom needs a connection to learn the time.
  const clock: Clock = async (request) =>
    lastTime && ageOf(lastTime.at) < TIME_KEEPS_MS
      ? Math.floor(lastTime.time + now().steady - lastTime.at.steady)
      : use('read', request, (keysets) => keysets.now())
  return Object.defineProperties(store, { [IN_DATABASE]: { value }, [CLOCK]: { value: clock } })
}
