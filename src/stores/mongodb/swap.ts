// Compare-and-swap. The comparing is done here, since a filter ends up in the log and the profiler, and
// an old cell may be plaintext. A transaction then keeps the document from changing. A standalone
// server has none, so there the update is guarded by a hash that the server has made.
import { Buffer } from 'node:buffer'
import { randomUUID } from 'node:crypto'
import { EversealError } from '../../errors.js'
import { retry } from '../../retry.js'
import { AFTER_A_LOCK } from '../sql/errors.js'
import {
  areSameCells,
  type Cell,
  type Change,
  isList,
  isNative,
  type Refusal,
  type SwapResult,
  type TableOptions,
} from '../store.js'
import type { Element } from './element.js'
import type { Fields } from './fields.js'
import {
  type Command,
  DUPLICATE_KEY,
  DURABLY,
  Failure,
  Refused,
  type Server,
  type Session,
  untilElected,
} from './server.js'
import { boundIn, keyOf } from './values.js'

/** The application's writes to these documents wait for the commit. */
const MOST_DOCUMENTS = 100
/** Each write waits for a majority's disks, and those that wait together share one flush. */
const WRITES_AT_ONCE = 5
const MOST_BYTES = 2 ** 22
const LARGEST_DOCUMENT = 2 ** 24
const LOCK_POLL_MS = 50
const MOST_ANNOUNCED = 10
const HASH = '_eversealHash'

const CODES = {
  ...{ conflict: 112, lockTimeout: 24, noTransaction: 251 },
  ...{ invalid: 121, tooLarge: 10334, tooDeep: 15 },
}

const TOO_LARGE: Refusal = {
  code: 'LIMIT_EXCEEDED',
  message: 'With the new values, the document would be larger than MongoDB allows.',
}

const TOO_DEEP: Refusal = {
  code: 'LIMIT_EXCEEDED',
  message:
    'The document is nested too deeply for a standalone server to guard its update. Make the server a replica set, which needs only one member.',
}

const LOCKED: Refusal = {
  code: 'LOCKED',
  message: `Another transaction has written to the document. ${AFTER_A_LOCK}`,
}

const isLocked = (error: unknown): boolean =>
  error instanceof Failure &&
  [CODES.conflict, CODES.lockTimeout, CODES.noTransaction].includes(error.number as number)

/** Undefined unless the error is the fault of one document. */
function refusalOf(error: unknown): Refusal | undefined {
  if (isLocked(error)) return LOCKED
  if (!(error instanceof Refused))
    return error instanceof Failure && error.number === CODES.tooDeep ? TOO_DEEP : undefined
  const { number, code } = error
  if (number === DUPLICATE_KEY)
    return {
      code: 'DUPLICATE',
      message: 'A unique index has the new value already, for another document.',
    }
  if (number === CODES.tooLarge) return TOO_LARGE
  const cause =
    number === CODES.invalid ? "The collection's validator" : `With ${code}, the database`
  return { code: 'DATABASE_ERROR', message: `${cause} refused the new value.` }
}

function sizeOf(cell: Cell): number {
  if (isList(cell)) return cell.reduce<number>((sum, one) => sum + sizeOf(one), 0)
  if (isNative(cell)) return sizeOf(cell.text)
  return typeof cell === 'string' ? Buffer.byteLength(cell) : ((cell as Uint8Array)?.length ?? 0)
}

const depthOf = ({ children }: Element): number =>
  children.reduce((most, child) => Math.max(most, 1 + depthOf(child)), 0)

/** The server's hash takes every number for a whole one, so each is spelt out for it. */
function numbersIn(value: string, depth: number): unknown {
  const number = { $cond: [{ $isNumber: value }, [{ $type: value }, { $toString: value }], null] }
  if (depth === 0) return number
  const values = { $map: { input: { $objectToArray: value }, in: '$$this.v' } }
  const input = { $cond: [{ $isArray: value }, value, values] }
  const inside = { $map: { input, in: numbersIn('$$this', depth - 1) } }
  return { $cond: [{ $in: [{ $type: value }, ['array', 'object']] }, inside, number] }
}

/** After a failure nothing more is begun, and it is thrown once the other writes have ended. */
async function inLanes(
  changes: readonly Change[],
  write: (some: readonly Change[]) => Promise<void>,
): Promise<void> {
  const errors: unknown[] = []
  let next = 0
  async function lane(): Promise<void> {
    while (next < changes.length && errors.length === 0) {
      next += MOST_DOCUMENTS
      await write(changes.slice(next - MOST_DOCUMENTS, next)).catch((error) => errors.push(error))
    }
  }
  await Promise.all(Array.from({ length: WRITES_AT_ONCE }, lane))
  if (errors.length > 0) throw errors[0]
}

type Results = Map<Change, SwapResult>

export class Swapper {
  readonly #server: Server
  readonly #collection: string
  readonly #fields: Fields
  readonly #filter: Command
  readonly #options: TableOptions

  constructor(
    server: Server,
    collection: string,
    fields: Fields,
    filter: Command,
    options: TableOptions,
  ) {
    this.#server = server
    this.#collection = collection
    this.#fields = fields
    this.#filter = filter
    this.#options = options
  }

  async swap(changes: readonly Change[]): Promise<SwapResult[]> {
    const results: Results = new Map()
    // These may have been written, though no answer said so.
    const unsure = new Set<Change>()
    const locked: Change[] = []
    const attempt = (some: readonly Change[]): Promise<void> =>
      untilElected(() =>
        this.#server.inSession((session) => this.#write(some, session, results, unsure)),
      )
    const refuse = (change: Change, error: unknown): void => {
      const refusal = refusalOf(error)
      if (refusal === undefined) throw error
      results.set(change, refusal)
    }

    // One failure undoes a whole transaction, so halves are tried until it stands alone.
    async function write(some: readonly Change[]): Promise<void> {
      const size = sizeOf(some.map(({ after }) => after))
      const [only] = some.length === 1 ? some : []
      if (only && size > LARGEST_DOCUMENT) return void results.set(only, TOO_LARGE)
      try {
        if (only || size <= MOST_BYTES) return await attempt(some)
      } catch (error) {
        if (only) return isLocked(error) ? void locked.push(only) : refuse(only, error)
        if (refusalOf(error) === undefined) throw error
      }
      const half = some.length >> 1
      for (const part of [some.slice(0, half), some.slice(half)]) await write(part)
    }

    await inLanes(changes, write)
    const { lockTimeoutMs = 10_000, onWait } = this.#options
    const deadline = performance.now() + lockTimeoutMs
    for (const [i, change] of locked.entries()) {
      if (i < MOST_ANNOUNCED) onWait?.(change.key)
      const timeoutMs = deadline - performance.now()
      const policy = { ifError: isLocked, pauseMs: () => LOCK_POLL_MS, timeoutMs }
      await retry(() => attempt([change]), policy).catch((error) => refuse(change, error))
    }
    return changes.map((change) => results.get(change) as SwapResult)
  }

  async #write(
    changes: readonly Change[],
    session: Session,
    results: Results,
    unsure: Set<Change>,
  ): Promise<void> {
    const [server, fields] = [this.#server, this.#fields]
    const isAlone = server.kind === 'standalone'
    if (!isAlone)
      session.startTransaction({
        readConcern: { level: 'snapshot' },
        writeConcern: DURABLY,
        readPreference: 'primary',
      })
    const { found, hash } = await this.#find(changes, session, isAlone)
    const due: Change[] = []
    const updates: Command[] = []
    for (const change of changes) {
      const document = found.get(change.key[0])
      const cells = document && fields.cellsOf(document)
      const holds = (wanted: readonly Cell[]): boolean => !!cells && areSameCells(cells, wanted)
      results.set(change, unsure.has(change) && holds(change.after) ? 'written' : 'changed')
      if (!document || !holds(change.before)) continue
      results.set(change, 'written')
      if (holds(change.after)) continue
      const guard = hash && {
        $expr: { $eq: [hash, server.values.of(document.get(HASH) as Element)] },
      }
      const q = { _id: { $eq: server.values.of(boundIn(change.key)) }, ...this.#filter, ...guard }
      try {
        // Two shards may each have a document with this id, which the count then shows.
        updates.push({ q, multi: true, u: fields.updateOf(document, change.before, change.after) })
        due.push(change)
      } catch (error) {
        if (!(error instanceof EversealError)) throw error
        results.set(change, error)
      }
    }
    if (due.length === 0) return

    for (const change of due) unsure.add(change)
    const n = await server.write(
      { update: this.#collection, updates },
      isAlone ? undefined : session,
    )
    if (n === due.length) {
      if (!isAlone) await server.send('commitTransaction', () => session.commitTransaction())
    } else if (!isAlone)
      throw new Refused({ code: 0, codeName: 'several documents for one _id' }, 'update')
    else {
      // The count does not say which have changed.
      const now = (await this.#find(due, session, false)).found
      for (const change of due) {
        const document = now.get(change.key[0])
        if (!document || !areSameCells(fields.cellsOf(document), change.after))
          results.set(change, 'changed')
      }
    }
  }

  async #find(
    changes: readonly Change[],
    session: Session,
    withHash: boolean,
  ): Promise<{ found: Map<unknown, Element>; hash: Command | undefined }> {
    const [server, { projection, roots, paths }] = [this.#server, this.#fields]
    const ids = changes.map(({ key }) => server.values.of(boundIn(key)))
    const filter = { ...this.#filter, _id: { $in: ids } }
    const held = roots.map((root) => `$${root}`)
    for (let depth = Math.max(...paths.map((path) => path.split('.').length)); ; ) {
      const numbers = { $let: { vars: { held }, in: numbersIn('$$held', depth) } }
      const hash = withHash
        ? { $toHashedIndexKey: { salt: randomUUID(), held, numbers } }
        : undefined
      const command = {
        find: this.#collection,
        filter,
        projection: { ...projection, [HASH]: hash },
      }
      const documents = await server.all(command, { session })
      const needed = withHash ? Math.max(...documents.map(depthOf)) : 0
      if (needed <= depth)
        return {
          found: new Map(documents.map((one) => [keyOf(one.get('_id') as Element)[0], one])),
          hash,
        }
      depth = needed
    }
  }
}
